"""From positive singular values to rank, noise level and fitted model, with reasons to doubt."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._checks import Array
from ..._noise.evidence import posterior
from ..._noise.law import count_above_edge
from . import fitting
from .fitting import Grid, Signal

_CHUNK_VALUES = 1 << 13  # singular values fitted at once: keeps the tables in cache
_SMALLEST_FIT = 8  # fewer values have no density to fit
# In log-likelihood units: what a fading signal must gain over one that stops, and Akaike's price
# for each value that the latter calls signal although it is under the edge.
_FADING_MARGIN, _PRICE_PER_VALUE = 2.0, 0.5
# Under the model a misfit is about half a chi-squared with fewer than 48 degrees of freedom.
_POOR_MISFIT = 60.0
# With 50 degrees of freedom, a standard deviation is known to 10%.
_FEWEST_FREEDOMS = 50
_LARGEST_DOUBT = 0.2


@dataclass
class Outcome:
    """The estimate for one spectrum `s` of a matrix whose longer side is `p`, in its units.

    `a` is the model's clean spectrum, which goes on past `rank` if the signal fades into the noise.
    `kept` is the share of each value that denoising keeps, if that was asked for. `crowded` says
    that no gap parts signal from noise.
    """

    s: Array
    p: int
    rank: int
    noise_std: float
    a: Array
    kept: Array | None = None
    crowded: bool = False
    reason: str | None = None

    @classmethod
    def noise_free(cls, s: Array, p: int, rank: int) -> Outcome:
        return cls(s, p, rank, 0.0, np.where(np.arange(len(s)) < rank, s, 0), np.ones_like(s))


def estimate(s: Array, p: int, beta: int, noise_std: Array | None, shrink: bool) -> list[Outcome]:
    """For descending `s` of shape (batch, d)."""
    size = max(1, _CHUNK_VALUES // s.shape[-1])
    chunks = [slice(start, start + size) for start in range(0, len(s), size)]
    return [
        outcome
        for rows in chunks
        for outcome in _estimate(
            s[rows], p, beta, None if noise_std is None else noise_std[rows], shrink
        )
    ]


def _estimate(
    observed: Array, p: int, beta: int, noise_std: Array | None, shrink: bool
) -> list[Outcome]:
    batch, d = observed.shape
    unit = observed[:, d // 2]
    s, known = observed / unit[:, None], noise_std is not None
    if noise_std is None:
        found = posterior(s, p, beta)
        rank, variance, doubt = found.rank, found.variance, found.doubt
    else:
        variance = np.clip(noise_std / unit, 1e-30, 1e30) ** 2
        rank, doubt = count_above_edge(s, variance, p, beta), np.zeros(batch)

    grid = Grid.over(s, p, variance)
    crowded, fading = _crowded(grid, rank), np.zeros(batch, bool)
    if d < _SMALLEST_FIT:
        a = fitting.unbias(s, p, variance, rank)
        fit = Signal(a, variance, np.zeros(batch), np.ones(batch, bool))
    else:
        fit = fitting.fit_values(grid, variance, rank)
        # No other model can gain more than the whole misfit.
        price = _PRICE_PER_VALUE * (not known) * rank
        rows = np.flatnonzero(crowded & (fit.misfit + price > _FADING_MARGIN))
        if len(rows):
            fading[_try_fading(grid.take(rows), rows, fit, rank, beta, known)] = True

    a = -np.sort(-fit.a)
    kept = None
    if shrink:
        kept = fitting.best_values(s, p, a, fit.variance) / s
        kept *= (np.arange(d) < rank[:, None]) | fading[:, None]
    level = np.sqrt(fit.variance) * unit if noise_std is None else noise_std
    reasons = _reasons(s, p, beta, rank, fit, np.where(fading, 0, doubt), known)
    return [
        Outcome(
            observed[i],
            p,
            int(rank[i]),
            float(level[i]),
            a[i] * unit[i],
            None if kept is None else kept[i],
            bool(crowded[i]),
            reasons[i],
        )
        for i in range(batch)
    ]


def quick_rank(s: Array, p: int, beta: int) -> tuple[Array, Array]:
    """The rank without a fit, and whether signal and noise run into each other."""
    s = s / s[:, s.shape[-1] // 2, None]
    found = posterior(s, p, beta)
    return found.rank, _crowded(Grid.over(s, p, found.variance), found.rank)


def _crowded(grid: Grid, rank: Array) -> Array:
    """Whether the last signal values lie close together, and the gap under them is like theirs."""
    d = grid.s.shape[-1]
    span = np.clip(rank - 1, 1, 8)
    index = np.clip(np.stack([rank - 1 - span, rank - 3, rank - 1, rank], -1), 0, d - 1)
    higher, third, last, below = np.take_along_axis(grid.s, index, -1).T
    # One weak value under a few strong ones is no sign of more under the edge.
    dense = np.maximum((third - last) / 2, last - below) < grid.scale
    return (rank >= 3) & (rank < d) & dense & (last - below < 4 * (higher - last) / span)


def _try_fading(grid: Grid, rows: Array, fit: Signal, rank: Array, beta: int, known: bool) -> Array:
    """Where a fading signal explains `rows` better, write it into `fit` and `rank`; return them."""
    tail = fitting.fit_fading(grid, fit.variance[rows] if known else None)
    visible = count_above_edge(grid.s, tail.variance, grid.p, beta)
    visible = np.minimum(visible, grid.s.shape[-1] - 1)
    rival = fitting.fit_values(grid, tail.variance, visible, tail.a)
    price = _PRICE_PER_VALUE * np.maximum(rank[rows] - visible, 0)
    wins = tail.converged & (rival.misfit + _FADING_MARGIN < fit.misfit[rows] + price)
    rows = rows[wins]
    rank[rows] = visible[wins]
    for field in ("a", "variance", "misfit", "converged"):
        getattr(fit, field)[rows] = getattr(rival, field)[wins]
    return rows


def _reasons(
    s: Array, p: int, beta: int, rank: Array, fit: Signal, doubt: Array, known: bool
) -> list[str | None]:
    d = s.shape[-1]
    left = d - rank
    few = (beta * left * (p - rank) < _FEWEST_FREEDOMS) | (left < np.clip(d // 10, 2, 5))
    reasons: list[str | None] = [None] * len(s)
    for i in np.flatnonzero(doubt > _LARGEST_DOUBT):
        reasons[i] = (
            "very different ranks and noise levels explain the singular values about equally "
            "well; pass noise_std if it is known"
        )
    for i in np.flatnonzero(fit.misfit > _POOR_MISFIT):
        cause = "noise_std may be wrong, or " if known else ""
        reasons[i] = (
            f"the model fits the singular values poorly: {cause}the noise may be correlated or "
            "differ between rows or columns"
        )
    for i in np.flatnonzero(~fit.converged):
        reasons[i] = "the fit did not converge"
    for i in np.flatnonzero(few & (not known)):
        reasons[i] = (
            f"too few noise values to tell the noise level ({left[i]} of {d} singular values); "
            "pass noise_std if it is known"
        )
    return reasons
