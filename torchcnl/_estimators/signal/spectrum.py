"""From positive singular values to rank, noise level and fitted model, with reasons to doubt."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._checks import Array
from ..._noise.evidence import posterior
from ..._noise.law import count_above_edge, lower_edge, typical_values
from ..._noise.under import count_under_bulk, may_have_some
from . import fitting
from .fitting import Grid, Signal
from .outcome import Outcome

_CHUNK_VALUES = 1 << 14  # singular values fitted at once: keeps the tables in cache
_SMALLEST_FIT = 8  # fewer values have no density to fit
# In log-likelihood units: what a fading signal must gain over one that stops, and Akaike's price
# for each value that the latter calls signal although it is under the edge.
_FADING_MARGIN, _PRICE_PER_VALUE = 2.0, 0.5
# Under the model a misfit is about half a chi-squared with fewer than 48 degrees of freedom.
_POOR_MISFIT = 60.0
# With 50 degrees of freedom, a standard deviation is known to 10%.
_FEWEST_FREEDOMS = 50
_LARGEST_DOUBT = 0.2
POOR_FIT = "the model fits the singular values poorly"
NO_FLOOR = "no noise floor was found"
NO_GAP = (
    f"{NO_FLOOR}: the singular values run into the bulk with no gap, so the rank and the noise "
    "level mean little"
)
# Past half the rank, a floor must show as a heap: as many values just above it must span this many
# times its own width. More is asked without a gap, and past nine tenths, where a few values can
# heap up by chance.
_HEAP, _CROWDED_HEAP, _SMALL_HEAP = 1.6, 3.0, 4.0


def estimate(s: Array, p: int, beta: int, noise_std: Array | None, shrink: bool) -> list[Outcome]:
    """For descending `s` of shape (batch, d)."""
    size = max(1, _CHUNK_VALUES // s.shape[-1])
    outcomes = []
    for rows in (slice(start, start + size) for start in range(0, len(s), size)):
        outcomes += _estimate(
            s[rows], p, beta, None if noise_std is None else noise_std[rows], shrink
        )
    for i in np.flatnonzero(may_have_some(s)):
        found, known = outcomes[i], None if noise_std is None else noise_std[i : i + 1]
        left = s.shape[-1] - found.rank
        inside = s[i, -1] ** 2 >= found.noise_std**2 * lower_edge(p - found.rank, left, beta)
        if found.clear and inside and 4 * left > s.shape[-1]:
            continue
        if under := count_under_bulk(s[i], p, beta, None if known is None else known[0] ** 2):
            outcomes[i] = replace(
                _estimate(s[i : i + 1, :-under], p, beta, known, shrink)[0], under=under
            )
    return outcomes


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
            fit, rank, fading = _try_fading(grid, rows, fit, rank, beta, known)

    a = -np.sort(-fit.a)
    kept = None
    if shrink:
        used = d if fading.any() else int(rank.max())
        kept = fitting.best_values(s[:, :used], p, a, fit.variance) / s[:, :used]
        kept *= (np.arange(used) < rank[:, None]) | fading[:, None]
    level = np.sqrt(fit.variance) * unit if noise_std is None else noise_std
    doubt = np.where(fading, 0, doubt)
    reasons = _reasons(s, p, beta, rank, fit, doubt, crowded, known)

    # Where the level is taken as known, only the edge's own wandering leaves the rank in doubt.
    low, high = (count_above_edge(s, fit.variance, p, beta, level) for level in (0.999, 0.9))
    error = np.zeros(batch)
    if not known:
        low, high = np.where(fading, low, found.low), np.where(fading, high, found.high)
        sampling = 1 / np.maximum(2 * beta * (p - rank) * (d - rank), 1)
        error = np.sqrt(
            sampling + (np.pi / 2) * doubt**2 + np.log(fit.variance / variance) ** 2 / 4
        )
    low, high = np.minimum(low, rank), np.where(fading, d, np.maximum(high, rank))
    columns = (rank, level, a * unit[:, None], low, high, crowded, error)
    return [
        Outcome(
            observed[i], p, int(k), float(std), values, (int(least), int(most)),
            None if kept is None else kept[i], bool(dense), reasons[i], float(spread),
        )
        for i, (k, std, values, least, most, dense, spread) in enumerate(zip(*columns, strict=True))
    ]  # fmt: skip


def quick_rank(s: Array, p: int, beta: int) -> tuple[Array, Array]:
    """The rank without a fit, and whether signal and noise run into each other."""
    s = s / s[:, s.shape[-1] // 2, None]
    found = posterior(s, p, beta)
    return found.rank, _crowded(Grid.over(s, p, found.variance), found.rank)


def gapless(s: Array, p: int, beta: int) -> Outcome | None:
    """A rough answer, without a fit, if most of one spectrum would be signal with no gap under it.

    The level is that of the noise with the same median, and the rank counts what exceeds its edge.
    """
    d = len(s)
    if d < 4 * _SMALLEST_FIT:
        return None
    (found,), (crowded,) = quick_rank(s[None], p, beta)
    if 2 * found <= d or not (crowded or d - found < 5):
        return None
    # A gap over the last few values may only part them from a bulk that lies above.
    if not crowded and (under := count_under_bulk(s, p, beta, None)):
        (found,), (crowded,) = quick_rank(s[None, :-under], p, beta)
        if 2 * found <= d - under or not (crowded or d - under - found < 5):
            return None
    level = s[d // 2] / typical_values(p, d)[d // 2]
    ratios, unit = s[None] / level, np.ones(1)
    rank = count_above_edge(ratios, unit, p, beta)
    a = level * fitting.unbias(ratios, p, unit, rank)[0]
    return Outcome(s, p, int(rank[0]), level, a, (0, d), crowded=True, reason=NO_GAP)


def _crowded(grid: Grid, rank: Array) -> Array:
    """Whether the last signal values lie close together, and the gap under them is like theirs."""
    d = grid.s.shape[-1]
    span = np.clip(rank - 1, 1, 8)
    index = np.clip(np.stack([rank - 1 - span, rank - 3, rank - 1, rank], -1), 0, d - 1)
    higher, third, last, below = np.take_along_axis(grid.s, index, -1).T
    # One weak value under a few strong ones is no sign of more under the edge.
    dense = np.maximum((third - last) / 2, last - below) < grid.scale
    return (rank >= 3) & (rank < d) & dense & (last - below < 4 * (higher - last) / span)


def _try_fading(
    grid: Grid, rows: Array, fit: Signal, rank: Array, beta: int, known: bool
) -> tuple[Signal, Array, Array]:
    """The fit and the rank, with a fading signal wherever it explains `rows` better; and where."""
    grid = grid.take(rows)
    tail = fitting.fit_fading(grid, fit.variance[rows] if known else None)
    visible = count_above_edge(grid.s, tail.variance, grid.p, beta)
    visible = np.minimum(visible, grid.s.shape[-1] - 1)
    rival = fitting.fit_values(grid, tail.variance, visible, tail.a)
    price = _PRICE_PER_VALUE * np.maximum(rank[rows] - visible, 0)
    wins = tail.converged & (rival.misfit + _FADING_MARGIN < fit.misfit[rows] + price)

    def merged(old: Array, new: Array) -> Array:
        both = old.copy()
        both[rows[wins]] = new[wins]
        return both

    fields = (
        merged(old, new) for old, new in zip(vars(fit).values(), vars(rival).values(), strict=True)
    )
    return Signal(*fields), merged(rank, visible), merged(np.zeros(len(rank), bool), wins)


def _lacks_floor(s: Array, rank: Array, crowded: Array) -> Array:
    """Whether what is called noise is merely the low end of a smooth spectrum."""
    d = s.shape[-1]
    left = np.maximum(d - rank, 1)
    index = np.stack([np.maximum(rank - left, 0), d - left, np.full_like(rank, d - 1)], -1)
    higher, top, lowest = np.take_along_axis(s, index, -1).T
    heap = np.where(10 * left <= d, _SMALL_HEAP, np.where(crowded, _CROWDED_HEAP, _HEAP))
    return (2 * rank > d) & (higher - top < heap * (top - lowest))


def _reasons(
    s: Array, p: int, beta: int, rank: Array, fit: Signal, doubt: Array, crowded: Array, known: bool
) -> list[str | None]:
    d = s.shape[-1]
    left = d - rank
    few = (beta * left * (p - rank) < _FEWEST_FREEDOMS) | (
        left < np.clip(d // 10, 2 + (d >= 10), 5)
    )
    reasons: list[str | None] = [None] * len(s)
    for i in np.flatnonzero(doubt > _LARGEST_DOUBT):
        reasons[i] = (
            "very different ranks and noise levels explain the singular values about equally "
            "well; pass noise_std if it is known"
        )
    for i in np.flatnonzero(fit.misfit > _POOR_MISFIT):
        cause = "noise_std may be wrong, or " if known else ""
        reasons[i] = (
            f"{POOR_FIT}: {cause}the noise may be correlated or differ between rows or columns"
        )
    for i in np.flatnonzero(~fit.converged):
        reasons[i] = "the fit did not converge"
    for i in np.flatnonzero(_lacks_floor(s, rank, crowded) & (not known)):
        reasons[i] = (
            f"{NO_FLOOR}: the singular values fall smoothly to the last, so the rank and the noise "
            "level mean little; pass noise_std if it is known"
        )
    for i in np.flatnonzero(few & (not known)):
        reasons[i] = (
            f"{NO_FLOOR}: too few noise values to tell the noise level ({left[i]} of {d} singular "
            "values); pass noise_std if it is known"
        )
    return reasons
