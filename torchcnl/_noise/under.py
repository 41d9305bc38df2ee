"""A few singular values under the noise's bulk: directions in which the noise was damped."""

from __future__ import annotations

import numpy as np

from .._checks import Array
from .evidence import Posterior, posterior
from .law import lower_edge

_SHARE = 8  # at most one value in this many
_ABOVE = 6  # gaps that say what is usual
_GAP = 2.5  # times the usual; the lowest gap of noise itself is 1.6 times those above it
_TRIES = 3


def gap_ratios(s: Array) -> Array:
    """For descending (batch, d): the gap above the lowest 1, 2, ... values, over the next few."""
    most = s.shape[-1] // _SHARE if s.shape[-1] > _ABOVE + 3 else 0
    rising = s[:, ::-1]
    usual = (rising[:, 1 + _ABOVE :][:, :most] - rising[:, 1 : most + 1]) / _ABOVE
    return np.diff(rising[:, : most + 1]) / np.maximum(usual, 1e-300)


def may_have_some(s: Array) -> Array:
    return gap_ratios(s).max(-1, initial=0) > _GAP


def count_under_bulk(s: Array, p: float, beta: int, variance: float | None = None) -> int:
    """How many of one descending spectrum lie under a far larger bulk, of `variance` if known.

    They could instead be the whole noise, under a signal of nearly full rank. But a signal's lowest
    values do not have the exact width and the rigid spacing of noise.
    """
    d, ratios = len(s), gap_ratios(s[None])[0]
    candidates = np.argsort(-ratios)[:_TRIES]
    for count in np.sort(candidates[ratios[candidates] > _GAP])[::-1] + 1:
        unit = s[(d - count) // 2]
        found = posterior(s[None, : d - count] / unit, p, beta)
        rank, level = int(found.rank[0]), variance or float(found.variance[0]) * unit**2
        large = d - count - rank >= max(4 * count, d // 10, 8)
        least = level * lower_edge(p - rank, d - rank, beta)
        # If the rest is far under a known level too, it is that level which is wrong.
        fits = variance is None or s[d - count - 1] ** 2 > least / 2
        if large and fits and s[d - count] ** 2 < least:
            # A chance gap inside a bulk leaves a rest that is less likely than the whole.
            return int(count) * bool(found.evidence > posterior(s[None] / unit, p, beta).evidence)
    return 0


def guarded_posterior(s: Array, p: float) -> Posterior:
    """`posterior` for any singular values (..., d), with exact zeros or values under the bulk."""
    d, found = s.shape[-1], []
    for row in -np.sort(-s.reshape(-1, d)):
        top = row[0] or 1e-3
        row = np.maximum(row / top, 1e-7)
        if d > 2:  # a lone zero is a lost degree of freedom, not a noise value
            row[-1] = max(row[-1], row[-2] * (1 - 0.9 * np.sqrt(d / p)))
        one = posterior(row[None, : d - count_under_bulk(row, p, 1)], p, 1)
        found.append((one.rank, one.variance * top**2, one.doubt, one.low, one.high, one.evidence))
    return Posterior(*(np.reshape(part, s.shape[:-1]) for part in zip(*found, strict=True)))
