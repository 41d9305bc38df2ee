import json

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch import nn

import torchcnl
from benchmarks.networks import trained
from torchcnl._cli.main import main
from torchcnl._networks import figures


def with_spectrum(s, rows):
    U, V = (torch.linalg.qr(torch.randn(n, len(s))).Q for n in (rows, len(s)))
    return U * s @ V


def test_figures_of_known_spectra(rng):
    assert figures.stable_rank(np.array([2.0, 1, 1])) == pytest.approx(1.5)
    assert figures.effective_rank(np.array([3.0, 3, 3, 0])) == pytest.approx(3)
    eigenvalues = np.r_[1 + rng.pareto(2, 2000), rng.uniform(0, 1, 1000)]
    tail = figures.power_law(np.sort(eigenvalues)[::-1] ** 0.5)
    assert tail.alpha == pytest.approx(3, rel=0.07) and tail.size > 500
    assert figures.power_law(np.ones(50)) is None


def test_a_trained_network_keeps_the_noise_of_its_initialisation():
    layer = torchcnl.inspect_weights(trained())["2.weight"]
    assert layer.noise_std == pytest.approx((3 * 256) ** -0.5, rel=0.04)
    assert layer.reliable and layer.noise_floor and 5 <= layer.rank <= 14
    assert 0.01 < layer.signal_share < 0.5


def test_layers_that_have_no_floor_or_no_numbers():
    weights = {
        "smooth": with_spectrum(torch.arange(1, 129.0) ** -0.5, 400) @ torch.randn(128, 128),
        "damped": torch.randn(400, 100) * torch.tensor([0.3] + [1] * 99),
        "zero": torch.zeros(9, 9),
        "broken": torch.full((9, 9), torch.nan),
        "meta": torch.empty(9, 9, device="meta"),
        "kernel": torch.randn(32, 16, 3, 3).to(torch.float8_e4m3fn),
        "bias": torch.randn(9),
        "mask": torch.ones(9, 9, dtype=torch.long),
    }
    table = torchcnl.inspect_weights(weights)
    assert [layer.name for layer in table] == list(weights)[:6]
    assert not (table["smooth"].noise_floor or table["smooth"].reliable)
    assert (table["damped"].rank, table["damped"].under_noise, table["kernel"].rank) == (0, 1, 0)
    assert all(note in repr(table) for note in ("no noise floor", "all zero", "NaN", "1 under"))
    assert table.to_dataframe().shape[0] == 6 and len(table.plot().axes) == 3


def test_filters():
    network = nn.Sequential(*(nn.Linear(8, 8) for _ in range(3)))
    found = torchcnl.inspect_weights(torch.compile(network), ["weight"], "1.*")
    assert [layer.name for layer in found] == ["0.weight", "2.weight"]
    with pytest.raises(ValueError, match="leave none of the 3"):
        torchcnl.inspect_weights(network, "attention")
    with pytest.raises(TypeError, match="module or a state dict"):
        torchcnl.inspect_weights("model.pt")


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_rank_of_an_update_from_two_checkpoints(dtype, tmp_path, capsys):
    W = torch.randn(200, 100) * torch.randn(100).exp()
    before = {"a.10": W.to(dtype), "a.9": W.to(dtype).clone()}
    after = before | {"a.10": (W + 0.05 * torch.randn(200, 4) @ torch.randn(4, 100)).to(dtype)}
    torch.save({f"module.{name}": weight for name, weight in before.items()}, tmp_path / "0.bin")
    save_file(after | {"new": torch.randn(5, 5)}, tmp_path / "1.safetensors")
    files = [str(tmp_path / name) for name in ("0.bin", "1.safetensors", "out.png")]
    assert main(["weights", *files[:2], "--json", "--plot", files[2]]) == 0
    layers = json.loads(capsys.readouterr().out)["layers"]
    assert [(row["name"], row["rank"], row["reliable"]) for row in layers] == [
        ("a.9", 0, True),
        ("a.10", 4, True),
        ("new", None, False),
    ]


def test_checkpoints_with_more_or_less_than_weights(tmp_path, capsys):
    layer = nn.Linear(20, 20)
    adam = torch.optim.Adam(layer.parameters())
    layer(torch.ones(20)).sum().backward(), adam.step()
    torch.save({"model": layer.state_dict(), "adam": adam.state_dict()}, tmp_path / "run.pt")
    assert main(["weights", str(tmp_path / "run.pt")]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()[1:]] == [
        "model.weight"
    ]
    torch.save(layer, tmp_path / "whole.pt")
    (tmp_path / "cut.safetensors").write_bytes(b"12345")
    for name, cause in (
        ("whole.pt", "state dict"),
        ("cut.safetensors", "read"),
        ("no.pt", "no such"),
    ):
        assert main(["weights", str(tmp_path / name)]) == 1 and cause in capsys.readouterr().err


def test_a_sharded_weight_is_not_read():
    weight = torch.randn(9, 9)
    weight.device_mesh = None  # the mark of a DTensor
    assert "sharded" in torchcnl.inspect_weights({"weight": weight})[0].reason
