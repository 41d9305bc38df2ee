"""Rank and noise level."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import torchcnl

from . import rivals
from .measure import percent, table
from .problems import SIGMA, Array, noise, paper_grid, signal_plus_noise

SIZES = [  # p, d, matrices for each rank
    (20, 20, 40), (40, 20, 40), (2000, 20, 20), (200, 200, 10), (2000, 200, 4),
    (20000, 200, 1), (600, 600, 3), (2000, 2000, 1),
]  # fmt: skip


def answers(Y: Array, names: list[str]) -> list[tuple[int, float]]:
    """Each method's rank and relative error of the noise level; torchcnl's first."""
    (p, d), ours = Y.shape, torchcnl.estimate_signal(Y)
    found = [(ours.rank, ours.noise_std)]
    found += [rivals.RANK_RULES[name](ours.observed_singular_values, p) for name in names]
    return [(rank, abs(level * d**0.5 / SIGMA - 1)) for rank, level in found]


def grid_rows(rng: np.random.Generator, law: str, names: list[str]) -> Iterator[list[str]]:
    cells = [cell for cell in paper_grid() for _ in range(10)]
    matrices = (
        signal_plus_noise(rng, p, 50, rng.uniform(low, 1, r), law)[1] for p, r, low in cells
    )
    found = np.array([answers(Y, names) for Y in matrices])
    pure = (SIGMA / 50**0.5 * noise(rng, (p, 50), law) for p in (50, 100) * 150)
    null = np.array([answers(Y, names) for Y in pure])[..., 0]
    _, ranks, smallest = np.array(cells).T
    error = np.abs(found[..., 0] - ranks[:, None])
    for i, name in enumerate([f"torchcnl, {law} noise", *names]):
        exact = percent(error[smallest >= 0.2, i] == 0)
        yield [
            name,
            f"{error[:, i].mean():.2f}",
            exact,
            percent(null[:, i] == 0),
            percent(found[:, i, 1]),
        ]


def size_rows(rng: np.random.Generator, names: list[str]) -> Iterator[list[str]]:
    for p, d, repeats in SIZES:
        # The paper's range, in multiples of the detection threshold.
        unit = (p / d) ** 0.25
        ranks = np.repeat([int(share * d) for share in (0, 0.2, 0.4, 0.6, 0.8)], repeats)
        matrices = (signal_plus_noise(rng, p, d, unit * rng.uniform(0.2, 1, r))[1] for r in ranks)
        found = np.array([answers(Y, names) for Y in matrices])
        error = np.abs(found[..., 0] - ranks[:, None])
        errors = [f"{value:.2f}" for value in error.mean(0)]
        yield [
            f"{p} x {d}",
            len(ranks),
            percent(error[:, 0] == 0),
            percent(found[:, 0, 1]),
            *errors,
        ]


def run(seed: int) -> None:
    rng, names = np.random.default_rng(seed), list(rivals.RANK_RULES)
    table(
        "The paper's rank grid",
        [
            "method",
            "mean rank error",
            "exact, signal >= 0.2",
            "rank 0 on noise",
            "noise level error",
        ],
        [
            *grid_rows(rng, "normal", names),
            *grid_rows(rng, "uniform", []),
            *grid_rows(rng, "t(8)", []),
        ],
    )
    table(
        "Other sizes, ranks 0 to 0.8 d: mean rank error",
        ["size", "matrices", "exact", "noise level error", "torchcnl", *names[:-1]],
        size_rows(rng, names[:-1]),
    )
