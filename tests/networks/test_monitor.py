import copy
import pickle
import warnings
from unittest import mock

import pytest
import torch
from helpers import events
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
