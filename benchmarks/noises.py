"""Signals under noise that is not white. Each noise is ``rows @ Z @ columns.T``, if it can be."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage, signal

from .problems import Array, orthonormal


class Case(NamedTuple):
    clean: Array
    noisy: Array
    rank: int
    mixers: tuple[Array, Array] | None = None


def low_rank(rng: np.random.Generator, m: int, n: int, rank: int, weakest: float = 2.0) -> Array:
    """From `weakest` to 10 detection thresholds of unit noise."""
    a = (m * n) ** 0.25 * rng.uniform(weakest, 10, rank)
    return (orthonormal(rng, m, rank) * a) @ orthonormal(rng, n, rank).T


def autoregressive(size: int, rho: float) -> Array:
    return np.linalg.cholesky(linalg.toeplitz(rho ** np.arange(size)))


def mixed(
    rng: np.random.Generator, rank: int, rows: Array, columns: Array, weakest: float = 2.0
) -> Case:
    """The signal is mixed like the noise, so that its strength is known once both are whitened."""
    A = low_rank(rng, len(rows), len(columns), rank, weakest)
    clean, noisy = (rows @ M @ columns.T for M in (A, A + rng.normal(size=A.shape)))
    return Case(clean, noisy, rank, (rows, columns))


def levels(rng: np.random.Generator, size: int, spread: float) -> Array:
    return np.diag(spread ** rng.uniform(size=size))


def standardised(rng: np.random.Generator, m: int, n: int, rank: int) -> Case:
    case = mixed(rng, rank, np.eye(m), np.eye(n))
    scale = 1 / case.noisy.std(0)
    clean, noisy = ((M - M.mean(0)) * scale for M in case[:2])
    return Case(clean, noisy, rank, (np.eye(m), np.diag(scale)))


def unmixed_signal(rng: np.random.Generator, rank: int, rows: Array, columns: Array) -> Case:
    """The signal ignores the noise's pattern, and stands out at the noise's mean level."""
    noise = rows @ rng.normal(size=(len(rows), len(columns))) @ columns.T
    A = low_rank(rng, *noise.shape, rank) * noise.std()
    return Case(A, A + noise, rank, (rows, columns))


Maker = Callable[[np.random.Generator, int, int, int], Case]
# Each kind with its highest rank, as a share of the shorter side.
COVERED: dict[str, tuple[float, Maker]] = {
    "column levels, spread 3": (0.6, lambda r, m, n, k: mixed(r, k, np.eye(m), levels(r, n, 3))),
    "column levels, spread 1e6": (
        0.6,
        lambda r, m, n, k: mixed(r, k, np.eye(m), levels(r, n, 1e6)),
    ),
    "a tenth of the columns 20 times louder": (
        0.6,
        lambda r, m, n, k: mixed(r, k, np.eye(m), np.diag(np.where(np.arange(n) % 10, 1, 20.0))),
    ),
    "standardised columns": (0.6, standardised),
    "row and column levels, spread 10": (
        0.25,
        lambda r, m, n, k: mixed(r, k, levels(r, m, 10), levels(r, n, 10)),
    ),
    "the same, under an even signal": (
        0.25,
        lambda r, m, n, k: unmixed_signal(r, k, levels(r, m, 10), levels(r, n, 10)),
    ),
    "rows correlated 0.5": (
        0.25,
        lambda r, m, n, k: unmixed_signal(r, k, autoregressive(m, 0.5), np.eye(n)),
    ),
    "rows correlated 0.9": (
        0.25,
        lambda r, m, n, k: mixed(r, k, autoregressive(m, 0.9), np.eye(n)),
    ),
    "columns correlated 0.9": (
        0.25,
        lambda r, m, n, k: unmixed_signal(r, k, np.eye(m), autoregressive(n, 0.9)),
    ),
    "both correlated 0.9": (
        0.25,
        lambda r, m, n, k: mixed(r, k, autoregressive(m, 0.9), autoregressive(n, 0.9)),
    ),
    "rows correlated 0.7, column levels": (
        0.25,
        lambda r, m, n, k: mixed(r, k, autoregressive(m, 0.7), levels(r, n, 100)),
    ),
}


def plus(rng: np.random.Generator, noise: Array, rank: int) -> Case:
    A = low_rank(rng, *noise.shape, rank, 3) * noise.std()
    return Case(A, A + noise, rank)


def low_passed(rng: np.random.Generator, m: int, n: int, rank: int) -> Case:
    case = mixed(rng, rank, np.eye(m), np.eye(n), 3)
    design = signal.butter(4, rng.uniform(0.3, 0.7), output="sos")
    return Case(*(signal.sosfiltfilt(design, M, axis=0) for M in case[:2]), rank)


def resampled(rng: np.random.Generator, m: int, n: int, rank: int) -> Case:
    case, order = mixed(rng, rank, np.eye(m // 2), np.eye(n)), rng.choice([1, 3, 0])
    if not order:
        return Case(*(signal.resample(M, m) for M in case[:2]), rank)
    return Case(*(ndimage.zoom(M, (2, 1), order=order) for M in case[:2]), rank)


def projected(rng: np.random.Generator, m: int, n: int, rank: int) -> Case:
    case, basis = mixed(rng, rank, np.eye(m), np.eye(n), 3), orthonormal(rng, n, n // 5)
    return Case(*(M - M @ basis @ basis.T for M in case[:2]), rank)


def smoothed(rng: np.random.Generator, m: int, n: int, rank: int) -> Case:
    side, width = round(m ** (1 / 3)), rng.uniform(0.5, 1)
    noise = ndimage.gaussian_filter(
        rng.normal(size=(side, side, side, n)), (*[width] * 3, 0), mode="wrap"
    )
    return plus(rng, noise.reshape(-1, n), rank)


def time_delay(rng: np.random.Generator, m: int, n: int, rank: int) -> Case:
    time, tones = np.arange(m + n - 1), np.linspace(0.2, 2.9, rank // 2 + 2)[1:-1, None]
    series = np.sin(tones * time + rng.uniform(0, 6, tones.shape)).sum(0)
    windows = np.lib.stride_tricks.sliding_window_view
    return Case(windows(series, n), windows(series + rng.normal(size=len(time)), n), 2 * len(tones))


def not_separable(rng: np.random.Generator, m: int, n: int, rank: int) -> Case:
    variance = rng.lognormal(0, 1, (m, 3)) @ rng.lognormal(0, 1, (3, n))
    return plus(rng, rng.normal(size=(m, n)) * variance**0.5, rank)


OTHERS: dict[str, tuple[float, Maker]] = {
    "low-passed": (0.25, low_passed),
    "resampled to twice the rows": (0.25, resampled),
    "a fifth of the directions projected out": (0.25, projected),
    "smoothed in three dimensions": (0.25, smoothed),
    "a time-delay matrix": (0.25, time_delay),
    "variances that are not separable": (0.25, not_separable),
    "row and column levels, high rank": (0.7, COVERED["row and column levels, spread 10"][1]),
    "both correlated 0.9, high rank": (0.7, COVERED["both correlated 0.9"][1]),
    "column levels, nearly full rank": (0.9, COVERED["column levels, spread 3"][1]),
}


def ratings(
    rng: np.random.Generator, people: int, factors: int, items: int, points: int, skew: float
) -> Array:
    """Answers from 1 to `points`, on `items` for each factor. `skew` shifts all thresholds."""
    loadings = np.repeat(np.eye(factors), items, 1) * rng.uniform(0.55, 0.8, factors * items)
    latent = rng.normal(size=(people, factors)) @ loadings
    latent += np.sqrt(1 - (loadings**2).sum(0)) * rng.normal(size=latent.shape)
    return 1.0 + np.digitize(latent + skew, (np.arange(1, points) / points - 0.5) * 5)


def genotypes(rng: np.random.Generator, people: int, sites: int, populations: int) -> Array:
    """Unlinked sites under the Balding-Nichols model, with a fixation index of 0.05."""
    common = rng.uniform(0.05, 0.95, sites)
    frequency = rng.beta(19 * common, 19 * (1 - common), (populations, sites))
    return rng.binomial(2, frequency[np.arange(people) % populations])


SHAPES = ((100, 50), (300, 100), (1000, 40), (120, 120), (60, 200))


def ranks(top: float, m: int, n: int) -> list[int]:
    return [max(2, round(share * top * min(m, n))) for share in (0.1, 0.5, 1)]
