"""Missing values and outliers."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
from sklearn.datasets import load_digits
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

import torchcnl
from torchcnl._estimators.signal.options import Options
from torchcnl._estimators.signal.sources import run as estimate_and_denoise

from .measure import percent, table
from .noises import low_rank
from .problems import Array

SHAPES = ((200, 100), (100, 50), (500, 60), (100, 100))


def alternating_svd(Y: Array, rank: int, steps: int = 200) -> Array:
    """Fill the holes with the best approximation of this rank, and repeat."""
    holes = np.isnan(Y)
    filled = np.where(holes, np.nanmean(Y, 0), Y)
    for _ in range(steps):
        V = np.linalg.eigh(filled.T @ filled)[1][:, -rank:]
        filled = np.where(holes, filled @ V @ V.T, Y)
    return filled


def imputers(Y: Array) -> list[Array]:
    with warnings.catch_warnings(action="ignore"):
        return [
            imputer.fit_transform(Y) for imputer in (IterativeImputer(max_iter=5), KNNImputer())
        ]


def holes(rng: np.random.Generator, shape: tuple[int, int], pattern: str, share: float) -> Array:
    if pattern == "at random":
        return rng.random(shape) < share
    if pattern == "in blocks":
        return np.kron(rng.random((shape[0] // 10, shape[1] // 5)) < share, np.ones((10, 5))) > 0
    late = rng.random(shape[1]) < 2 * share
    return np.arange(shape[0])[:, None] < late * rng.uniform(0.2, 0.8, shape[1]) * shape[0]


def missing_rows(rng: np.random.Generator, repeats: int = 2) -> Iterator[list[str]]:
    patterns = [("at random", s) for s in (0.05, 0.2, 0.4)] + [
        ("in blocks", 0.15),
        ("columns that start late", 0.15),
    ]
    for pattern, share in patterns:
        found, others = [], []
        for m, n in SHAPES * repeats:
            for rank in (round(part * min(m, n)) for part in (0.04, 0.15, 0.3)):
                A, hidden = low_rank(rng, m, n, rank), holes(rng, (m, n), pattern, share)
                Y = np.where(hidden, np.nan, A + rng.normal(size=A.shape))
                estimate, clean, _ = estimate_and_denoise(Y, Options(missing="impute"), True)
                fills = [clean, alternating_svd(Y, rank), *(imputers(Y) if n == 50 else [])]
                errors = np.array([np.mean((fill - A)[hidden] ** 2) for fill in fills])
                found.append(
                    [estimate.rank == rank, abs(estimate.noise_std - 1), errors[0] / errors[1]]
                )
                others += [errors[2:] / errors[1]] * (n == 50)
        exact, level, error = np.array(found).T
        rivals = (f"{ratio:.2f}" for ratio in np.mean(others, 0))
        yield [
            f"{share:.0%} {pattern}",
            percent(exact),
            percent(level),
            f"{error.mean():.2f} ({error.max():.2f})",
            *rivals,
        ]


def digit_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    A = load_digits().data
    for share in (0.1, 0.4):
        hidden = rng.random(A.shape) < share
        Y = np.where(hidden, np.nan, A)
        fills = [torchcnl.denoise(Y, missing="impute"), *imputers(Y), np.nanmean(Y, 0)]
        yield [
            f"{share:.0%}",
            *(f"{np.sqrt(np.mean((fill - A)[hidden] ** 2)):.2f}" for fill in fills),
        ]


def spike_rows(rng: np.random.Generator, repeats: int = 3) -> Iterator[list[str]]:
    for share, low, high in ((0, 0, 0), (0.001, 8, 30), (0.01, 8, 30), (0.01, 30, 1000)):
        found = []
        for m, n in SHAPES * repeats * (1 if share else 4):
            for rank in (3, n // 5):
                hit = rng.random((m, n)) < share
                spikes = hit * rng.uniform(low, high, (m, n)) * rng.choice([-1, 1, 1], (m, n))
                Y = low_rank(rng, m, n, rank) + rng.normal(size=(m, n)) + spikes
                estimate = torchcnl.estimate_signal(Y, outliers="remove")
                right = hit[tuple(estimate.outliers.T)]
                found.append([estimate.rank == rank, right.sum(), hit.sum(), right.all()])
        exact, right, hits, careful = np.array(found).T
        recall = f"{right.sum() / hits.sum():.1%}" if share else "-"
        yield [
            f"{share:.1%}, of {low} to {high} noise levels" if share else "none",
            percent(exact),
            recall,
            percent(careful),
        ]


def run(seed: int) -> None:
    rng = np.random.default_rng(seed)
    table(
        "Missing values: squared error in the holes, over that of alternating SVD told the rank",
        [
            "missing",
            "exact rank",
            "noise level error",
            "torchcnl (worst)",
            "`IterativeImputer`",
            "`KNNImputer`",
        ],
        missing_rows(rng),
    )
    table(
        "The digits with holes: root mean square error there",
        ["missing", "torchcnl", "`IterativeImputer`", "`KNNImputer`", "column means"],
        digit_rows(rng),
    )
    table(
        "Outliers",
        ["entries hit", "exact rank", "outliers found", "nothing else removed"],
        spike_rows(rng),
    )
