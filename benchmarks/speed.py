"""The estimators' cost, against the decomposition that any method needs."""

from __future__ import annotations

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

import torchcnl

from .measure import footprint, race, table
from .problems import Array, population, signal_plus_noise

# Two fifths of signal above the quantiles of noise: a simulation this large would need an SVD.
SPECTRUM = """
from torchcnl._noise.law import typical_values
def spectrum(d):
    rng, k = np.random.default_rng(0), 2 * d // 5
    return np.r_[d**0.5 * rng.uniform(4, 12, k), typical_values(2 * d - k, d - k)], (2 * d, d)
torchcnl.estimate_signal_from_spectrum(*spectrum(20))
arguments = spectrum({d})
"""


def patches(rng: np.random.Generator, a: Array) -> torch.Tensor:
    return torch.tensor(np.stack([signal_plus_noise(rng, 125, 64, a)[1] for _ in range(1000)]))


def rows(rng: np.random.Generator) -> Iterator[list[str]]:
    Y = torch.tensor(signal_plus_noise(rng, 2000, 1000, rng.uniform(0.2, 1, 400))[1])
    X = torch.tensor(rng.normal(size=(2000, 1000)) * population("clustered", 1000) ** 0.5)
    sharp, fading = patches(rng, np.linspace(1, 0.3, 8)), patches(rng, 2 / np.arange(1, 65))
    signal, svdvals = torchcnl.estimate_signal, torch.linalg.svdvals
    svd = partial(torch.linalg.svd, full_matrices=False)
    for name, ours, floor, data in (
        ("`estimate_signal`, 2,000 x 1,000, rank 400, over `svdvals`", signal, svdvals, Y),
        ("the same in float32", signal, svdvals, Y.float()),
        (
            "`estimate_covariance`, 2,000 x 1,000, over the product and `eigh`",
            torchcnl.estimate_covariance,
            lambda X: torch.linalg.eigh(X.T @ X),
            X,
        ),
        (
            "`estimate_signal`, 1,000 patches of 125 x 64, rank 8, over `svdvals`",
            signal,
            svdvals,
            sharp,
        ),
        ("`denoise`, the same patches, over `svd`", torchcnl.denoise, svd, sharp),
        ("`estimate_signal`, patches whose signal fades into the noise", signal, svdvals, fading),
        ("`denoise`, those patches", torchcnl.denoise, svd, fading),
    ):
        mine, theirs = race(partial(ours, data), partial(floor, data))
        yield [name, f"{mine:.3f} s", f"{mine / theirs:.2f}"]

    small = signal_plus_noise(rng, 50, 50, rng.uniform(0.2, 1, 30))[1]
    (mine,), start = race(partial(signal, small)), time.perf_counter()
    torchcnl.fit(torchcnl.SPN(50, 50), np.linalg.eigvalsh(small.T @ small), preset="paper")
    preset = time.perf_counter() - start
    yield [
        "the paper's preset over `estimate_signal`, 50 x 50",
        f"{preset:.1f} s",
        f"{preset / mine:.0f}",
    ]


def growth_rows() -> Iterator[list[str]]:
    job = "assert torchcnl.estimate_signal_from_spectrum(*arguments).rank == 2 * {d} // 5"
    for d in (1000, 10_000, 100_000):
        seconds, megabytes = footprint(SPECTRUM.format(d=d), job.format(d=d))
        yield [f"{d:,}", f"{seconds:.3f}", f"{megabytes:.1f}"]


def run(seed: int) -> None:
    table("Estimators", ["measure", "time", "ratio"], rows(np.random.default_rng(seed)))
    table("From singular values alone", ["d", "seconds", "peak MB"], growth_rows())
