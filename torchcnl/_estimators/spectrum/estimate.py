"""From positive singular values to rank, noise level and fitted model, with reasons to doubt."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._checks import Array
from ..._noise.evidence import posterior
from ..._noise.law import FEWEST_FREEDOMS, count_above_edge, edge, lower_edge, typical_values
from ..._noise.under import count_under_bulk, may_have_some
from .. import flags
from . import fitting
from .fitting import Grid, Signal
from .result import SpectrumFit

_CHUNK_VALUES = 1 << 14  # singular values fitted at once: keeps the tables in cache
_SMALLEST_FIT = 8  # fewer values have no density to fit
# In log-likelihood units: what a fading signal must gain over one that stops, and Akaike's price
# for each value that the latter calls signal although it is under the edge.
_FADING_MARGIN, _PRICE_PER_VALUE = 2.0, 0.5
# Under the model a misfit is about half a chi-squared with fewer than 48 degrees of freedom.
_POOR_MISFIT = 60.0
_LARGEST_DOUBT = 0.2  # the posterior's mean error of the log level: twice what is allowed
# If over half of the values are signal, the rest count as a noise floor only if they lie closer
# together than those above: as many values just above must span this many times their range. More
# is asked if there is no gap, and if under a tenth are left, since a few can be close by chance.
_HEAP, _CROWDED_HEAP, _SMALL_HEAP = 1.6, 3.0, 4.0


def estimate(
    s: Array, p: int, beta: int, noise_std: Array | None, shrink: bool, exact: bool = True
) -> list[SpectrumFit]:
    """For descending `s` of shape (batch, d).

    A `noise_std` that is not `exact` was itself estimated, and gives way if the signal fades.
    """

    def of(rows: slice, size: int) -> list[SpectrumFit]:
        level = None if noise_std is None else noise_std[rows]
        return _estimate(s[rows, :size], p, beta, level, shrink, exact and level is not None)

    (batch, d), step = s.shape, max(1, _CHUNK_VALUES // s.shape[-1])
    fits = [fit for start in range(0, batch, step) for fit in of(slice(start, start + step), d)]
    for i in np.flatnonzero(may_have_some(s)):
        fit, left = fits[i], d - fits[i].rank
        ordinary = fit.clear and 4 * left > d
        if ordinary and s[i, -1] ** 2 >= fit.noise_std**2 * lower_edge(p - fit.rank, left, beta):
            continue
        if under := count_under_bulk(
            s[i], p, beta, None if noise_std is None else noise_std[i] ** 2
        ):
            fits[i] = replace(of(slice(i, i + 1), d - under)[0], under=under)
    return fits


def _estimate(
    observed: Array, p: int, beta: int, noise_std: Array | None, shrink: bool, known: bool
) -> list[SpectrumFit]:
    batch, d = observed.shape
    unit = observed[:, d // 2]
    s = observed / unit[:, None]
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
        # A fitted whitening can open a gap by chance, and the bulk is then too wide for its level.
        too_wide = (fit.misfit > _POOR_MISFIT) & (rank >= 3) & (noise_std is not None and not known)
        rows = np.flatnonzero((crowded | too_wide) & (fit.misfit + price > _FADING_MARGIN))
        if len(rows):
            fit, rank, fading = _try_fading(grid, rows, fit, rank, beta, known)

    a = -np.sort(-fit.a)
    kept = None
    if shrink:
        used = d if fading.any() else int(rank.max())
        kept = fitting.best_values(s[:, :used], p, a, fit.variance) / s[:, :used]
        kept *= (np.arange(used) < rank[:, None]) | fading[:, None]
    level = noise_std if known and noise_std is not None else np.sqrt(fit.variance) * unit
    doubt = np.where(fading, 0, doubt)
    doubts = _doubts(s, p, beta, rank, fit, doubt, crowded, known)

    # Where the level is taken as known, only the edge's own fluctuation leaves the rank in doubt.
    low, high = (count_above_edge(s, fit.variance, p, beta, level) for level in (0.999, 0.9))
    error = np.zeros(batch)
    if noise_std is None:
        low, high = np.where(fading, low, found.low), np.where(fading, high, found.high)
    if not known:
        sampling = 1 / np.maximum(2 * beta * (p - rank) * (d - rank), 1)
        error = np.sqrt(
            sampling + (np.pi / 2) * doubt**2 + np.log(fit.variance / variance) ** 2 / 4
        )
    low, high = np.minimum(low, rank), np.where(fading, d, np.maximum(high, rank))
    columns = (rank, level, a * unit[:, None], low, high, crowded, error)
    return [
        SpectrumFit(
            observed[i], p, int(k), float(std), values, (int(least), int(most)),
            None if kept is None else kept[i], bool(dense), doubts[i], float(spread),
        )
        for i, (k, std, values, least, most, dense, spread) in enumerate(zip(*columns, strict=True))
    ]  # fmt: skip


def quick_rank(s: Array, p: int, beta: int) -> tuple[Array, Array]:
    """The rank without a fit, and whether signal and noise run into each other."""
    s = s / s[:, s.shape[-1] // 2, None]
    found = posterior(s, p, beta)
    return found.rank, _crowded(Grid.over(s, p, found.variance), found.rank)


def gapless(s: Array, p: int, beta: int) -> SpectrumFit | None:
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
    return SpectrumFit(s, p, int(rank[0]), level, a, (0, d), crowded=True, flag=flags.GAPLESS)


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


def _lacks_floor(s: Array, p: int, beta: int, rank: Array, crowded: Array) -> Array:
    """Whether what is called noise is merely the low end of a smooth spectrum."""
    d = s.shape[-1]
    left = np.maximum(d - rank, 1)
    index = np.stack([np.maximum(rank - left, 0), d - left, np.full_like(rank, d - 1)], -1)
    ends = np.take_along_axis(s, index, -1).T
    # Values that fall by a steady factor always lie closer together than those above. So where
    # they span a greater ratio than noise can, it is the ratios that are compared.
    size = p - d + left, left, beta
    too_wide = ends[1] ** 2 * lower_edge(*size) > ends[2] ** 2 * edge(*size, 0.999)
    higher, top, lowest = np.where(too_wide, np.log(ends), ends)
    heap = np.where(10 * left <= d, _SMALL_HEAP, np.where(crowded, _CROWDED_HEAP, _HEAP))
    return (2 * rank > d) & (higher - top < heap * (top - lowest))


def _doubts(
    s: Array, p: int, beta: int, rank: Array, fit: Signal, doubt: Array, crowded: Array, known: bool
) -> list[flags.Flag | None]:
    """The gravest flag of each spectrum."""
    d = s.shape[-1]
    left = d - rank
    few = (beta * left * (p - rank) < FEWEST_FREEDOMS) | (left < np.clip(d // 10, 2 + (d >= 10), 5))
    found: list[flags.Flag | None] = [None] * len(s)
    for raised, flag in (
        (doubt > _LARGEST_DOUBT, flags.TWO_RANKS),
        (fit.misfit > _POOR_MISFIT, flags.WRONG_LEVEL if known else flags.POOR_FIT),
        (~fit.converged, flags.NOT_CONVERGED),
        (_lacks_floor(s, p, beta, rank, crowded) & (not known), flags.SMOOTH),
    ):
        for i in np.flatnonzero(raised):
            found[i] = flag
    for i in np.flatnonzero(few & (not known)):
        found[i] = flags.few_noise_values(left[i], d)
    return found
