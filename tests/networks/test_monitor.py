import copy
import pickle
import re
import warnings
from unittest import mock

import pytest
import torch
from helpers import events
from tensorboard.plugins.custom_scalar import layout_pb2
from torch import nn

import torchcnl


def test_the_log(tmp_path):
    network = nn.Sequential(nn.Linear(40, 40), nn.ReLU(inplace=True), nn.Linear(40, 2))
    nn.init.orthogonal_(network[0].weight)
    x = torch.randn(500, 3) @ torch.randn(3, 40) + 0.01 * torch.randn(500, 40)
    with torchcnl.SpectrumMonitor(network, tmp_path, every=2, activations="0") as monitor:
        network(x), pickle.dumps(network), copy.deepcopy(network)
        assert monitor.step()["0.output"].rank == 3
        assert not network[0]._forward_hooks
        monitor.step()
    assert not network[0]._forward_hooks
    tags = events(tmp_path).Tags()
    assert {"rank/0.weight", "alpha/0.output", "stable_rank/0.weight"} <= set(tags["scalars"])
    assert "singular_values/0.weight" in tags["histograms"] and "density/0.weight" in tags["images"]
    assert "flag/0.weight/text_summary" in tags["tensors"]


def test_a_fault_never_stops_training():
    writer = mock.Mock(**{"add_histogram.side_effect": OSError("the disk is full")})
    monitor = torchcnl.SpectrumMonitor(nn.Linear(30, 30), writer, every=1)
    with pytest.warns(match="the disk is full"):
        assert monitor.step()["weight"].rank == 0
    with warnings.catch_warnings(action="error"):
        monitor.step()


def test_only_the_first_rank_writes(tmp_path):
    with mock.patch.multiple(torch.distributed, is_initialized=lambda: True, get_rank=lambda: 1):
        assert torchcnl.SpectrumMonitor(nn.Linear(9, 9), tmp_path / "log").step() == {}
    assert not (tmp_path / "log").exists()


def test_filters_that_match_nothing(tmp_path):
    for option in ("include", "activations"):
        with pytest.raises(ValueError, match=r"none|no module"):
            torchcnl.SpectrumMonitor(nn.Linear(9, 9), tmp_path, **{option: "attention"})


def test_without_a_folder():
    network = nn.ModuleDict({"a$x^^$": nn.Linear(30, 30).double()})
    nn.init.orthogonal_(network["a$x^^$"].weight)
    monitor = torchcnl.SpectrumMonitor(network, every=2)
    assert monitor.step().scalars["stable_rank/a$x^^$.weight"] == pytest.approx(30)
    assert monitor.step().scalars == {}
    writer = mock.Mock()
    with warnings.catch_warnings(record=True, action="always") as caught:
        torchcnl.SpectrumMonitor(network, writer).step()
    assert not caught and writer.add_image.call_args.args[1].shape == (3, 180, 360)


@pytest.mark.parametrize(
    ("layers", "shape"),
    [
        ((nn.Conv1d(4, 12, 3), nn.ReLU()), (8, 4, 14)),
        ((nn.ConvTranspose1d(4, 12, 3), nn.Dropout()), (4, 50)),
        ((nn.Linear(4, 12), nn.GELU()), (2, 12, 5, 4)),
        ((nn.Conv2d(4, 12, 1), nn.MaxPool2d(2), nn.Flatten(2)), (2, 4, 10, 10)),
    ],
)
def test_the_feature_axis(layers, shape):
    network, x, name = nn.Sequential(*layers), torch.randn(shape), f"{len(layers) - 1}"
    with torchcnl.SpectrumMonitor(network, activations=name) as monitor:
        rows = network(x).numel() // 12
        found = monitor.step()[f"{name}.output"]
    assert found.shape == (rows, 12)


def test_normalised_embeddings():
    network = nn.LayerNorm(48)
    with torchcnl.SpectrumMonitor(network, activations=True) as monitor:
        network(torch.randn(600, 5) @ torch.randn(5, 48) + 0.1 * torch.randn(600, 48))
        assert monitor.step()["output"].rank == 5


def test_activations_under_compile():
    inner, x, passes = nn.Sequential(nn.Linear(9, 9), nn.ReLU()), torch.randn(40, 9), []

    def backend(graph, _):
        return lambda *inputs: (passes.append(1), graph(*inputs))[1]

    network = torch.compile(inner, backend=backend, fullgraph=True)
    network(x)
    with torchcnl.SpectrumMonitor(network, every=2, activations=True) as monitor:
        found = [(network(x), monitor.step())[1] for _ in range(4)]
    assert ["1.output" in each for each in found] == [True, False] * 2 and len(passes) == 3
    with torchcnl.SpectrumMonitor(inner, activations=True) as monitor:
        network(x)
        with pytest.warns(match="that torch.compile returned"):
            monitor.step()


def test_every_position_of_a_sequence_is_sampled():
    network, x = nn.Identity(), torch.zeros(8192, 4, 8)
    x[:, 1:] = torch.randn(8192, 3, 8)
    with torchcnl.SpectrumMonitor(network, activations=True) as monitor:
        network(x)
        energy = monitor.step()["output"].observed_singular_values.square().mean()
    assert energy == pytest.approx(0.75 * 8192, rel=0.05)


def watched(batches, log_dir=None):
    network = nn.Sequential(nn.Identity(), nn.Linear(batches[0].shape[1], 4))
    with torchcnl.SpectrumMonitor(
        network, log_dir, every=1, activations="0", images_every=0
    ) as monitor:
        return [monitor.step() for batch in batches if network(batch) is not None]


def test_the_populations_ranks_do_not_depend_on_the_batch():
    b = 1 / torch.arange(1.0, 129)
    for found in watched([torch.randn(n, 128) * b.sqrt() for n in (64, 2000)]):
        for tag, weights in (("effective_rank", b), ("rankme", b.sqrt())):
            truth = torch.special.entr(weights / weights.sum()).sum().exp().item()
            assert found.scalars[f"population_{tag}/0.output"] == pytest.approx(truth, rel=0.15)
        assert found.scalars["dead_share/0.output"] == 0 and not found.collapsing


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda X: X * (torch.arange(64) < 16), "48 of its 64 units are dead"),
        (lambda X: 0 * X, "64 of its 64 units are dead"),
        (lambda X: 1 + 0.01 * X, "nearly the same output"),
        (lambda X: X[:, :3] @ torch.randn(3, 64), "down from"),
    ],
)
def test_a_collapse_is_put_in_words_once(change, words, tmp_path):
    X = torch.randn(4, 100, 64)
    with pytest.warns(UserWarning, match=f"at step 2, 0.output is collapsing: .*{words}") as caught:
        logs = watched([X[0], X[1, :, :20] @ torch.randn(20, 64), *map(change, X[2:])], tmp_path)
    assert len(caught) == 1 and [bool(log.collapsing) for log in logs] == [False, False, True, True]
    last = events(tmp_path).Tensors("flag/0.output/text_summary")[-1]
    assert last.step == 2 and words in last.tensor_proto.string_val[0].decode()


def test_one_page_has_a_curve_for_each_layer(tmp_path):
    (found,) = watched([torch.randn(50, 20)], tmp_path)
    (event,) = events(tmp_path).Tensors("custom_scalars__config__")
    page = layout_pb2.Layout.FromString(event.tensor_proto.string_val[0])
    charts = [chart.multiline.tag[0] for group in page.category for chart in group.chart]
    shown = [[tag.split("/")[1] for tag in found.scalars if re.match(c, tag)] for c in charts]
    assert shown == [["0.output"]] * 3 + [["1.weight"]] * 2


def test_a_deep_network_at_its_start_is_not_collapsing():
    layers = [part for _ in range(5) for part in (nn.Linear(128, 128), nn.ReLU())]
    network = nn.Sequential(*layers)
    with torchcnl.SpectrumMonitor(network, activations=["1", "5", "9"], include="0.*") as monitor:
        network(torch.randn(100, 128))
        assert not monitor.step().collapsing
