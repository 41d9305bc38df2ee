"""Numbers that sum up a spectrum, with no model of the noise."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from .._checks import Array

_SHORTEST_TAIL = 5
_CUT_OFFS = 1024  # more candidates than these are thinned, evenly in the tail's logarithm
_CELLS = 1 << 14  # of a table that stays in cache


class Tail(NamedTuple):
    """The density ``x ** -alpha`` of the `size` largest eigenvalues, and its distance."""

    alpha: float
    size: int
    distance: float


def stable_rank(s: Array) -> float:
    """For descending singular values: the energy over the largest one's."""
    return float(np.sum((s / s[0]) ** 2)) if s[0] else 0.0


def effective_rank(s: Array) -> float:
    """The exponential of the singular values' entropy (Roy and Vetterli, 2007)."""
    return math.exp(entr(s / s.sum()).sum()) if s[0] else 0.0


def power_law(s: Array) -> Tail | None:
    """The tail of the eigenvalues, from descending positive singular values; None if too few.

    As in Clauset, Shalizi and Newman (2009), the exponent is the likeliest for each cut-off, and
    the cut-off is the one with the least Kolmogorov-Smirnov distance.
    """
    logs, counts = 2 * np.log(s), np.arange(_SHORTEST_TAIL, len(s) + 1)
    if len(counts) > _CUT_OFFS:
        counts = np.unique(np.geomspace(_SHORTEST_TAIL, len(s), _CUT_OFFS).round().astype(int))
    spread = np.cumsum(logs)[counts - 1] / counts - logs[counts - 1]
    counts, rates = counts[spread > 1e-5], 1 / spread[spread > 1e-5]  # equal values have no tail
    if not len(counts):
        return None
    distances = np.empty(len(counts))
    parts = min(-(-len(counts) * len(s) // _CELLS), len(counts))
    # Single precision halves the time, and is far finer than the distances differ.
    gaps, slopes = (logs - logs[len(s) // 2]).astype(np.float32), rates.astype(np.float32)
    for part in np.array_split(np.arange(len(counts)), parts):
        n, places = counts[part, None], np.arange(1, counts[part[-1]] + 1, dtype=np.float32)
        above = np.exp(slopes[part, None] * np.minimum(gaps[n - 1] - gaps[: len(places)], 0))
        # Past a tail's end both shares are 1.
        distances[part] = np.abs(above - np.minimum(places / n.astype(np.float32), 1)).max(1)
    best = int(distances.argmin())
    return Tail(1 + float(rates[best]), int(counts[best]), float(distances[best]))
