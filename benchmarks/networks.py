"""Layers of networks: a real transformer beside WeightWatcher, and cases with a known answer."""

from __future__ import annotations

import logging
import tempfile
from collections.abc import Iterator

import numpy as np
import torch
from safetensors.torch import load_file
from sklearn.datasets import load_digits
from torch import nn

import torchcnl

from . import real
from .measure import percent, race, table


def transformer_rows() -> Iterator[list[object]]:
    import weightwatcher

    logging.getLogger("weightwatcher").setLevel(logging.ERROR)
    weights = load_file(real.transformer())
    network = nn.Sequential()
    for name, weight in weights.items():
        if weight.dim() == 2 and name.startswith("encoder"):
            network.append(nn.Linear(*weight.shape[::-1], bias=False))
            network[-1].weight.data = weight
    jobs = (
        lambda: torchcnl.inspect_weights(network, progress=False),
        lambda: weightwatcher.WeightWatcher(model=network).analyze(),
    )
    ours, theirs = jobs[0]().to_dataframe(), jobs[1]()
    close = np.abs(ours.alpha.to_numpy() / theirs.alpha.to_numpy() - 1) < 0.1
    floorless = int((~ours.noise_floor).sum())
    yield [len(ours), floorless, percent(close), f"{np.divide(*race(*jobs, rounds=2)):.2f}"]


def update_rows() -> Iterator[list[object]]:
    """An update of a hundredth of the weights' size is added to each of the encoder's matrices."""
    weights = {
        n: w for n, w in load_file(real.transformer()).items() if "layer.0" in n or "layer.5" in n
    }
    weights = {name: weight for name, weight in weights.items() if weight.dim() == 2}
    for dtype in (torch.float32, torch.float16, torch.bfloat16):
        right = []
        for rank in (1, 8, 32):
            tuned = {}
            for name, W in weights.items():
                update = torch.randn(len(W), rank) @ torch.randn(rank, W.shape[1])
                tuned[name] = (W + 0.01 * W.std() * update / rank**0.5).to(dtype)
            base = {name: W.to(dtype) for name, W in weights.items()}
            found = torchcnl.inspect_weights(tuned, base=base, progress=False)
            right.append(percent(np.array([layer.rank == rank for layer in found])))
        yield [str(dtype).removeprefix("torch."), *right]


def trained(steps: int = 300) -> nn.Sequential:
    """A classifier of digits from torch's initialisation, of level ``(3 inputs) ** -0.5``."""
    X, y = (torch.tensor(part) for part in load_digits(return_X_y=True))
    X, network = (
        X.float() / 16,
        nn.Sequential(
            nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU(), nn.Linear(256, 10)
        ),
    )
    optimizer = torch.optim.SGD(network.parameters(), 0.05, 0.9)
    for rows in torch.randint(len(X), (steps, 128)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(X[rows]), y[rows]).backward()
        optimizer.step()
    return network


def initialisation_rows() -> Iterator[list[object]]:
    for layer in torchcnl.inspect_weights(trained(1000)):
        ratio = layer.noise_std * (3 * layer.shape[1]) ** 0.5
        yield [" x ".join(map(str, layer.shape)), layer.rank, f"{ratio:.3f}", layer.reliable]


def picture_rows() -> Iterator[list[object]]:
    for width in (64, 256, 1024):
        network = nn.Sequential(*(nn.Linear(width, width) for _ in range(3)))
        with tempfile.TemporaryDirectory() as folder:
            monitors = [
                torchcnl.SpectrumMonitor(network, folder, every=1, images_every=n) for n in (1, 0)
            ]
            drawn, plain = race(*(monitor.step for monitor in monitors))
            for monitor in monitors:
                monitor.close()
        yield [width, f"{1e3 * plain:.0f} ms", f"{drawn / plain:.2f}"]


def run(seed: int) -> None:
    torch.manual_seed(seed)
    table(
        "The encoder of all-MiniLM-L6-v2, beside WeightWatcher",
        ["matrices", "with no noise floor", "alpha within 10%", "time over theirs"],
        transformer_rows(),
    )
    table("A log of three layers", ["width", "without pictures", "with, over that"], picture_rows())
    table("Exact rank of a planted update", ["stored as", "1", "8", "32"], update_rows())
    header = ["layer", "rank", "noise level over the initialisation's", "reliable"]
    table("A trained classifier", header, initialisation_rows())
