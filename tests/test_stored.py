"""Files that commits 529b24e (data/v1) and 8845814 (data/v2) wrote.

Checkpoints are in training/test_train_script.py.
"""

import json

import pytest
import torch
from helpers import ROOT

import torchcnl
from torchcnl._cli.main import main
from torchcnl.polynomial import Diagonal, PolynomialModel, Scalar, Wigner

FOLDER = ROOT / "tests/data/v1"


def test_state_dicts():
    spn, cw = (torch.load(FOLDER / name, weights_only=True) for name in ("spn.pt", "cw.pt"))
    for model in (torchcnl.SPN(6, 4), torchcnl.SPN.from_matrix(torch.randn(6, 4))):
        model.load_state_dict(spn)
        assert [*model.a.tolist(), model.sigma.item()] == pytest.approx([3, 2, 0.5, 0, 0.25])
    model = torchcnl.CW(3, 5)
    model.load_state_dict(cw)
    assert model.b.tolist() == [4, 1, -0.5]


def test_state_dicts_from_a_matrix_and_of_a_polynomial():
    def load(model, name):
        model.load_state_dict(torch.load(ROOT / f"tests/data/v2/{name}.pt", weights_only=True))
        return model

    Y = torch.randn(6, 4)
    for model in (torchcnl.SPN.from_matrix(Y), torchcnl.SPN(6, 4), torchcnl.SPN(6, 4, learn=False)):
        load(model, "spn")
        assert [*model.a.tolist(), model.noise_std] == pytest.approx([30, 20, 5, 1, 1.25], rel=1e-5)
    model = load(torchcnl.CW.from_matrix(Y, center=False), "cw")
    assert model.b.tolist() == pytest.approx([4, 3, 2, 1], rel=1e-5)
    level, first, second = (
        Scalar(1, name="level"),
        Diagonal([0] * 3),
        Diagonal([0] * 3, learn=False),
    )
    load(PolynomialModel(level * Wigner(3) + first + second), "polynomial")
    assert [level.value, *first.values, *second.values] == [0.5, 1, 2, 3, 4, 5, 6]


def outline(value):
    if isinstance(value, dict):
        return {(key, *rest) for key, item in value.items() for rest in outline(item)}
    return {(type(value).__name__.replace("int", "float"),)}


@pytest.mark.parametrize("command", ["rank", "covariance -o out.csv", "fit --steps 3"])
def test_json_keeps_every_key_and_type(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    name, *flags = command.split()
    assert main([name, str(FOLDER / "matrix.csv"), "--json", *flags]) == 0
    new, old = (
        json.loads(t) for t in (capsys.readouterr().out, (FOLDER / f"{name}.json").read_text())
    )
    assert outline(old) <= outline(new) and new["format_version"] == 1
