"""A layer's matrix is the one that it computes with, in a module and in a checkpoint."""

import argparse
import collections
import copy
import json
import zipfile
from unittest import mock

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch import nn
from torch.nn.utils import parametrizations, prune

from benchmarks.measure import threads
from torchcnl import inspect_weights
from torchcnl._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def planted(m, n, rank=3):
    return 0.02 * (torch.randn(m, n) + torch.randn(m, rank) @ torch.randn(rank, n))


def holds(row, matrix, tolerance=1e-5):
    expected = torch.linalg.svdvals(matrix.detach().double()).numpy()
    np.testing.assert_allclose(row.singular_values, expected, atol=tolerance * expected[0])


@pytest.fixture
def weights(capsys):
    def run(*words):
        status = main(["weights", *map(str, words), "--json"])
        out, error = capsys.readouterr()
        return (error if status else {row["name"]: row for row in json.loads(out)["layers"]}), error

    return run


@pytest.mark.parametrize(
    "wrap",
    [
        parametrizations.weight_norm,
        parametrizations.spectral_norm,
        parametrizations.orthogonal,
        nn.utils.weight_norm,
        nn.utils.spectral_norm,
        lambda layer: prune.random_unstructured(layer, "weight", 0.5),
    ],
)
def test_reparametrised_layers(wrap):
    layer = wrap(nn.Linear(20, 30, bias=False))
    for parameter in layer.parameters():  # as after an optimiser's step
        parameter.data *= 1 + 0.3 * torch.rand_like(parameter)
    state = copy.deepcopy(layer.state_dict())
    (row,), (stored,) = inspect_weights(layer), inspect_weights(state)
    assert row.name == stored.name == "weight" and layer.training
    torch.testing.assert_close(layer.state_dict(), state, rtol=0, atol=0)
    holds(row, matrix := layer.eval()(torch.eye(20)))
    if wrap is parametrizations.orthogonal:
        assert "inspect the module" in stored.reason
    else:
        holds(stored, matrix)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_pruning_over_the_older_weight_norm():
    layer = nn.utils.weight_norm(nn.Linear(20, 30, bias=False))
    prune.l1_unstructured(layer, "weight_v", 0.5)
    (row,) = inspect_weights(layer)
    assert row.name == "weight"
    holds(row, layer(torch.eye(20)))


def test_chance_components_are_flagged_however_they_are_stored():
    noise = torch.randn(400, 40, 20)
    stacked = inspect_weights({"experts": noise})
    chance = [i for i, row in enumerate(stacked) if row.rank]
    apart = inspect_weights({str(i): noise[i] for i in chance})
    assert [row.reason for row in apart] == [stacked[i].reason for i in chance]
    assert sum(row.reliable for row in apart) < len(chance) / 2


@pytest.mark.parametrize("kind", [nn.Conv1d, nn.ConvTranspose1d])
@pytest.mark.parametrize("groups", [1, 2])
def test_convolutions(kind, groups):
    layer = kind(8, 12, 3, groups=groups, bias=False)
    responses = layer(torch.eye(24).reshape(24, 8, 3))
    matrix = responses[..., responses.shape[-1] // 2].T
    rows = inspect_weights(layer)
    assert len(rows) == groups and not rows[0].layout_guessed
    for i, row in enumerate(rows):
        holds(row, matrix.chunk(groups)[i].chunk(groups, 1)[i])


def test_guessed_layouts_say_so_and_can_be_overridden():
    W, stack = planted(32, 144), torch.stack([planted(40, 30, rank) for rank in (1, 2, 3)])
    kernel = W.reshape(32, 16, 3, 3)
    state = {
        "first": kernel,
        "last": kernel.permute(2, 3, 1, 0).numpy(),
        "1d/kernel": W.reshape(32, 48, 3).permute(2, 1, 0),
        "up": kernel.transpose(0, 1),
        "point": W.T[None, None],
        "experts": stack,
        "attn.bias": torch.ones(1, 1, 9, 9).tril(),
    }
    table = inspect_weights(state, layout={"up": "transposed"})
    for row in table[:5]:
        holds(row, W)
    assert [row.layout_guessed for row in table] == [True] * 3 + [False] * 2 + [True] * 3
    assert [(row.name, row.rank) for row in table[5:]] == [
        (f"experts[{i}]", i + 1) for i in range(3)
    ]
    assert "layout guessed: channels_last" in repr(table)
    with pytest.raises(ValueError, match="layout must be one of"):
        inspect_weights(state, layout="last")


@pytest.mark.parametrize(
    ("dtype", "name", "block"),
    [
        (torch.int8, "weight_scale", (1, 32)),
        (torch.int8, "SCB", (1, 192)),
        (torch.float8_e4m3fn, "weight_scale", (160, 192)),
        (torch.float8_e4m3fn, "weight_scale_inv", (128, 128)),
    ],
)
def test_stored_scales(dtype, name, block, tmp_path, weights):
    W, top = planted(160, 192), 127 if dtype == torch.int8 else 448
    scale = nn.functional.max_pool2d(W.abs()[None], block, ceil_mode=True)[0] / top
    full = scale.repeat_interleave(block[0], 0).repeat_interleave(block[1], 1)[:160, :192]
    stored = ((W / full).round() if top == 127 else W / full).to(dtype)
    state = {"a.weight": stored, f"a.{name}": scale[:, 0] * 127 if name == "SCB" else scale}
    (row,) = inspect_weights(state)
    holds(row, stored.float() * full)
    save_file(state, tmp_path / "a.safetensors")
    ((_, found),) = weights(tmp_path / "a.safetensors")[0].items()
    assert (found["rank"], found["noise_std"]) == (3, pytest.approx(0.02, rel=0.05))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_quantised_modules():
    network = nn.Sequential(nn.Linear(40, 30), nn.LSTM(30, 10))
    quantised = torch.ao.quantization.quantize_dynamic(network)
    table = inspect_weights(quantised)
    assert [row.name for row in table] == [row.name for row in inspect_weights(network)]
    for row in (table[0], inspect_weights(quantised.state_dict())["0.weight"]):
        holds(row, network[0].weight, 0.01)


def test_what_cannot_be_read_gets_a_reason():
    state = {
        "lazy.weight": nn.LazyLinear(4).state_dict()["weight"],
        "gptq.qweight": torch.ones(9, 9, dtype=torch.int32),
        "gptq.scales": torch.ones(9, 9),
        "bare.weight": torch.ones(9, 9, dtype=torch.int8),
        "odd.weight": torch.ones(9, 9, dtype=torch.int8),
        "odd.weight_scale": torch.ones(7, 11),
        "good.weight": torch.randn(9, 9),
    }
    rows = inspect_weights(state)
    for row, cause in zip(rows[:-1], ("lazy", "packed", "no scale", "does not fit"), strict=True):
        assert cause in row.reason and row.rank is None
    assert rows[-1].rank == 0


def test_pairing_and_rounding():
    base = nn.Sequential(*(nn.Linear(100, 120) for _ in range(2))).bfloat16().float()
    tuned = copy.deepcopy(base).requires_grad_(False)
    for layer in tuned:
        layer.weight += 1e-3 * torch.randn(120, 2) @ torch.randn(2, 100)
    faint = {
        name: W + 1e-6 * torch.randn(120, 1) for name, W in list(base.state_dict().items())[::2]
    }
    assert [row.rank for row in inspect_weights(faint, base=base)] == [1, 1]
    tuned[1] = torch.compile(tuned.bfloat16().float()[1])
    state = tuned.state_dict()
    for source in (tuned, {"state_dict": {"model": state}, "ema": {"module": state}}):
        assert {row.rank for row in inspect_weights(source, base={"net": base.state_dict()})} == {2}


def test_shards_and_folders(tmp_path, weights):
    W, index = planted(40, 30), tmp_path / "model.safetensors.index.json"
    names = {"l.10.weight": "1.safetensors", "l.2.weight": "2.safetensors"}
    save_file(
        {"l.10.weight": W, "l.2.weight_scale": torch.tensor(1e-2)}, tmp_path / "1.safetensors"
    )
    save_file({"l.2.weight": (W / 1e-2).round().to(torch.int8)}, tmp_path / "2.safetensors")
    found, _ = weights(tmp_path)
    assert [(name, row["rank"]) for name, row in found.items()] == [
        (n, 3) for n in list(names)[::-1]
    ]
    save_file({"l.10.weight": W}, tmp_path / "3.safetensors")
    assert "both hold 'l.10.weight'" in weights(tmp_path)[0]
    index.write_text(json.dumps({"weight_map": names}))
    assert list(weights(tmp_path)[0]) == list(weights(index)[0]) == list(found)
    for target, cause in (("../1.safetensors", "its own folder"), ("4.safetensors", "no such")):
        index.write_text(json.dumps({"weight_map": {"w": target}}))
        assert cause in weights(index)[0]


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_settings_beside_the_weights_are_not_run(tmp_path, weights):
    settings = argparse.Namespace(lr=0.1, folder=tmp_path, best=np.float64(1), seen=np.ones(3))
    counts, path = collections.defaultdict(list, a=[1]), tmp_path / "run.ckpt"
    counts["recent"] = collections.deque([0.5, 0.4], maxlen=9)
    torch.save(
        {"args": settings, "n": counts, "x": Touch(tmp_path / "ran"), "w": planted(40, 30)}, path
    )
    found, said = weights(path)
    assert found["w"]["rank"] == 3 and not (tmp_path / "ran").exists() and "left unread" in said
    for version, warns in (("2.9.1", True), ("2.10.0+cpu", False)):
        with mock.patch.object(torch, "__version__", version):
            assert ("GHSA-63cw-57p8-fm3p" in weights(path)[1]) == warns


def test_the_size_limit(tmp_path, weights):
    torch.save({"huge": torch.ones(1).expand(10**5, 10**5), "w": planted(9, 9)}, tmp_path / "a.pt")
    assert "--max-mb" in weights(tmp_path / "a.pt")[0]
    assert list(weights(tmp_path / "a.pt", "--exclude", "huge")[0]) == ["w"]
    torch.save({"bias": torch.zeros(10**6), "w": planted(9, 9)}, tmp_path / "a.pt")
    with (
        zipfile.ZipFile(tmp_path / "a.pt") as plain,
        zipfile.ZipFile(tmp_path / "b.pt", "w", zipfile.ZIP_DEFLATED) as packed,
    ):
        for name in plain.namelist():
            packed.writestr(name, plain.read(name))
    assert list(weights(tmp_path / "a.pt", "--max-mb", 1)[0]) == list(weights(tmp_path / "b.pt")[0])
    assert "unpacked file" in weights(tmp_path / "b.pt", "--max-mb", 1)[0]


def test_square_weights_do_not_hide_which_side_is_which():
    layer = parametrizations.spectral_norm(nn.ConvTranspose2d(8, 8, 3)).eval()
    (row,) = inspect_weights(layer.state_dict(), layout="transposed")
    holds(row, layer.weight.transpose(0, 1).flatten(1))
    scale = (W := planted(40, 40)).abs().amax(0) / 127
    for stored in (scale, 1 / scale):
        state = {"d/kernel": (W / scale).round().to(torch.int8), "d/kernel_scale": stored}
        holds(*inspect_weights(state), W, 0.01)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_no_layer_vanishes():
    state = torch.ao.quantization.quantize_dynamic(nn.Sequential(nn.LSTM(9, 9))).state_dict()
    state |= {"depthwise_kernel": torch.randn(3, 3, 32, 1), "q.weight._scale": torch.tensor(0.1)}
    state["q.weight._data"] = torch.randint(-9, 9, (20, 20), dtype=torch.int8)
    packed, depthwise, scaled = inspect_weights(state)
    assert "inspect the module" in packed.reason and len(depthwise.singular_values) == 9
    holds(scaled, 0.1 * state["q.weight._data"])


def test_threads_change_nothing():
    state = {f"{i}.weight": planted(40, 30, i) for i in range(1, 6)}
    with threads(2):
        assert [row.rank for row in inspect_weights(state)] == [1, 2, 3, 4, 5]
        assert torch.get_num_threads() == 2
