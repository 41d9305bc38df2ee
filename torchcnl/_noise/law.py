"""The singular values of pure noise. `beta` is 1 for real entries and 2 for complex ones."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import Array

# With this many degrees of freedom, a standard deviation is known to 10%.
FEWEST_FREEDOMS = 50
# Quantiles of the Tracy-Widom laws.
TRACY_WIDOM = {
    0.5: {1: -1.2686, 2: -1.8049},
    0.9: {1: 0.4501, 2: -0.5969},
    0.99: {1: 2.0234, 2: 0.4776},
    0.999: {1: 3.2722, 2: 1.3144},
}


def edge(p: Any, d: Any, beta: int, level: float = 0.99) -> Any:
    """The noise edge: a quantile of the top squared singular value of p x d noise of variance 1."""
    shift = 0.5 if beta == 1 else 0.0  # makes the real law accurate at small sizes
    rows, columns = np.sqrt(p - shift), np.sqrt(d - shift)
    scale = (rows + columns) * np.cbrt(1 / rows + 1 / columns)
    return (rows + columns) ** 2 + TRACY_WIDOM[level][beta] * scale


def lower_edge(p: Any, d: Any, beta: int) -> Any:
    """What the least squared singular value is under once in a thousand. A square matrix has 0."""
    rows, columns = np.sqrt(p), np.sqrt(np.minimum(d, p))
    scale = (rows - columns) * np.cbrt(1 / columns - 1 / rows)
    return np.maximum((rows - columns) ** 2 - TRACY_WIDOM[0.999][beta] * scale, 0)


def count_above_edge(s: Array, variance: Array, p: float, beta: int, level: float = 0.99) -> Array:
    """The first k at which value k + 1 is under the edge of a (p - k) x (d - k) noise matrix."""
    d = s.shape[-1]
    k = np.arange(d)
    above = s**2 > variance[:, None] * edge(p - k, d - k, beta, level)
    return np.where(above.all(-1), d, above.argmin(-1))


def typical_values(p: float, d: int) -> Array:
    """The Marchenko-Pastur quantiles of the d singular values of unit noise, descending."""
    angle = (np.arange(1024) + 0.5) * (np.pi / 1024)
    squares = p + d + 2 * np.sqrt(p * d) * np.cos(angle)
    mass = np.sin(angle) ** 2 / squares
    level = (np.cumsum(mass) - mass / 2) / mass.sum()
    return np.interp((np.arange(d) + 0.5) / d, level, np.sqrt(squares))
