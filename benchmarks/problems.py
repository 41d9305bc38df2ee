"""Simulated matrices whose answer is known."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
SIGMA = 0.1
SMALLEST = (0.05, 0.1, 0.15, 0.2, 0.3, 0.4)


def noise(rng: np.random.Generator, shape: tuple[int, ...], law: str = "normal") -> Array:
    """Entries of variance 1."""
    if law == "uniform":
        return rng.uniform(-(3**0.5), 3**0.5, shape)
    return rng.standard_t(8, shape) * 0.75**0.5 if law == "t(8)" else rng.normal(size=shape)


def orthonormal(rng: np.random.Generator, rows: int, columns: int) -> Array:
    return np.linalg.qr(rng.normal(size=(rows, columns)))[0]


def signal_plus_noise(
    rng: np.random.Generator, p: int, d: int, a: Array, law: str = "normal"
) -> tuple[Array, Array]:
    """The clean and the noisy matrix, with the paper's sigma."""
    A = (orthonormal(rng, p, len(a)) * a) @ orthonormal(rng, d, len(a)).T
    return A, A + SIGMA / d**0.5 * noise(rng, (p, d), law)


def paper_grid() -> Iterator[tuple[int, int, float]]:
    """(p, rank, smallest signal), with d = 50."""
    return itertools.product((50, 100), (10, 20, 30, 40), SMALLEST)


def population(name: str, p: int) -> Array:
    """A covariance's spectrum, descending."""
    t = (np.arange(p) + 0.5) / p
    return {
        "flat": np.ones(p),
        "clustered": np.select([t < 0.4, t < 0.8], [10.0, 3.0], 1.0),
        "uniform": 10 - 9 * t,
        "power law": 1 / np.arange(1, p + 1),
        "spiked": np.r_[30, 15, 8, 5, 3, np.ones(p - 5)],
    }[name]


def sparse_signal(rng: np.random.Generator, m: int, n: int, rank: int, share: float) -> Array:
    """This `share` of each vector's entries are Gaussian, and the rest zero. The components are 2
    to 6 detection thresholds strong, under noise of level 1."""
    U, V = (
        rng.permuted(np.tile(np.arange(size) < share * size, (rank, 1)), axis=1)
        * rng.normal(size=(rank, size))
        for size in (m, n)
    )
    values = rng.uniform(2, 6, rank) * (m * n) ** 0.25
    return (U.T * values / np.linalg.norm(U, axis=1) / np.linalg.norm(V, axis=1)) @ V
