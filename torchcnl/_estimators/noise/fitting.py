"""Fits a whitening map together with the rank.

Ridge regression gives a first estimate of the noise that needs no rank. Then two steps alternate:
count the singular values above the noise edge, and update the map from the residual that those
components leave. For column variances alone, that is maximum-likelihood factor analysis.
"""

from __future__ import annotations

import itertools

import numpy as np

from ..._checks import Array
from ..._noise.evidence import posterior, variance_at
from ..._noise.law import count_above_edge, edge
from ..linalg import energy, squares
from ..spectrum.fitting import unbias
from ..spectrum.result import CLEAR
from . import refit
from .candidate import Candidate
from .evidence import STRONG
from .refit import Task
from .stages.levels import Levels
from .view import View
from .whitening import Side, Whitening

_RIDGE_ROUNDS, _ROUGH_ROUNDS, _ROUNDS = 3, 6, 14  # a clear signal takes about 2, 3 and 6
# While the map is rough its errors widen the bulk. These shares of the bulk's half-width are added
# to the edge in the first rounds; a signal of twice the threshold stands out by 3/4 or more.
_SLACK = (0.5, 0.25, 0.1)
_HIGH = 0.6  # a rank over this share of d comes more often from a rough map than from a signal
_LONG = 48  # rows a column, from which the bulk is narrower than the map's first errors
_RUNAWAY = 14.0  # in log variance: the first estimate is never off by a factor of 1,000
_ISOLATED = 2.5  # a level over all others', at which it alone looks like a component
_SPIKY = 4.0  # a kurtosis over the others', at which a quarter of the entries hold the energy
# Changes of the map that count as converged, in standard errors of one level.
_SETTLED, _NEARLY_SETTLED = 0.5, 2.0


def fit(task: Task, start: Whitening | None = None) -> Candidate | None:
    """None if the noise is white, or if no noise floor shows."""
    if task.problem.Y.shape[-1] < 3:
        return None
    whitening = start or (Whitening() if task.filtered else _in_one_unit(task))
    beta = task.problem.beta
    for _ in range(0 if start else _RIDGE_ROUNDS):
        whitening = refit.by_ridge(task, view := task.view(whitening, vectors=False))
        if task.filtered and whitening.rows.has_band == whitening.columns.has_band:
            return None
        if refit.distance(view, whitening) < _NEARLY_SETTLED:
            break
    first, change, rank = np.ptp(refit.log_variances(whitening.rows.levels)), np.inf, np.array(-1)
    sound: tuple[View, Array, Array] | None = None
    on_trial = task.problem.model == "auto" and not any(task.correlated)
    for step, slack in enumerate(np.pad(_SLACK, (0, _ROUNDS - len(_SLACK)))):
        view, before, settled = task.view(whitening), rank, change < _SETTLED
        rank, variance = _count(
            view, beta, slack * (not settled), step < _ROUGH_ROUNDS and not settled
        )
        floorless = rank.min() >= view.s.shape[-1] - 2
        if floorless and sound:  # the last update went astray
            (view, rank, variance), change = sound, np.inf
            break
        if floorless and step > len(_SLACK) and before.min() >= view.s.shape[-1] - 2:
            return None
        sound = (view, rank, variance) if 2 * rank.max() < view.s.shape[-1] else None
        if on_trial and not step and view.residual(rank).correlation() > STRONG:
            return None
        if settled and np.mean(rank == before) >= 0.9:
            break
        whitening = refit.by_residual(task, view, rank, variance)
        change = refit.distance(view, whitening)
    # Rows of discrete values can be fitted exactly, and their level then falls without end.
    runaway = np.ptp(refit.log_variances(view.whitening.rows.levels)) > first + _RUNAWAY
    if runaway or view.whitening.kind == "white":
        return None
    view, level = _without_signal(task, view, rank, variance), np.sqrt(variance)
    # A fit to a whole batch cannot absorb signal, so its level counts as exact.
    return Candidate(
        view, view.whitening.kind, level, len(level) > 1, True, change < _NEARLY_SETTLED
    )


def _in_one_unit(task: Task) -> Whitening:
    """The ridge would not see columns in far smaller units."""
    Y = task.problem.Y
    sizes = np.sqrt(energy(Y - Y.mean(1, keepdim=True) * (not task.problem.extra_rows), 1).sum(0))
    mixed = 0 < sizes.min() < 0.1 * sizes.max()
    return Whitening(columns=Side(Levels(sizes / sizes.max()) if mixed else None))


def _without_signal(task: Task, view: View, rank: Array, variance: Array) -> View:
    """Lowers the level of a row or column whose size is more likely signal: a mean that no other
    shares, a few large entries or, if the signal has no gap, one far louder than all others."""
    k, (batch, d) = rank[0], view.s.shape
    clean = unbias(view.s / variance[:, None] ** 0.5, view.length, np.ones(batch), rank)[0, k - 1]
    fades = batch == 1 and k and clean < CLEAR * ((view.length - k) * (d - k)) ** 0.25
    whitening, single = view.whitening, batch == 1 and not view.extra_rows
    power = squares(view.residual(rank).R[0]) if single else None
    for axis, (own, other) in enumerate(zip(view.whitening, view.whitening[::-1], strict=True)):
        Y = task.problem.Y if axis else task.problem.Y.mT
        Y, ones = (other.whiten(M)[..., other.kept, :] for M in (Y, Y.new_ones(Y.shape[1], 1)))
        along = ones @ (ones.mH @ Y) / float(energy(ones).sum())
        level = own.variances(Y.shape[2]) * variance.sum() * (Y.shape[1] + axis * view.extra_rows)
        mean, spread = (energy(M, 1).sum(0) / level for M in (along, Y - along))
        if not own.levels:
            continue
        std, (second, top) = own.levels.std, np.sort(own.levels.std)[-2:]
        mistaken = (spread > 0) & (2 * spread < np.minimum(2 * mean, 1))
        lower = std * np.where(mistaken, spread, 1) ** 0.5
        lower = np.minimum(lower, second) if fades and top > _ISOLATED * second else lower
        if power is not None and not own.correlation:
            kurtosis = (power.square().mean(1 - axis) / power.mean(1 - axis).square()).numpy()
            spiky = kurtosis > _SPIKY * np.median(kurtosis)
            lower = np.where(spiky, np.minimum(lower, np.median(std)), lower)
        if (lower < std).any():
            side = own._replace(levels=Levels(lower))
            whitening = whitening._replace(**{whitening._fields[axis]: side})
    return task.view(whitening) if whitening is not view.whitening else view


def _count(view: View, beta: int, slack: float, rough: bool) -> tuple[Array, Array]:
    """The rank at which the next value is under the edge of the noise that the rest implies.

    The rank's posterior alone fails here: fitted levels leave a bulk that is narrower than that of
    true white noise.
    """
    unit = view.s[:, view.s.shape[-1] // 2]
    s, p, d = view.s / unit[:, None], view.length, view.s.shape[-1]
    rank = posterior(s, p, beta).rank
    for _ in range(d):
        variance = variance_at(s, p, beta, rank)
        reach = 1 - (p - rank) / edge(p - rank, d - rank, beta)
        counted = np.minimum(count_above_edge(s, variance * (1 + slack * reach), p, beta), d - 1)
        if (counted == rank).all():
            break
        rank = counted
    if rough and (rank > _HIGH * d).any():
        # A rough map passes for a signal of nearly full rank in two ways. A row or column that was
        # scaled down too far leaves a value under the bulk, and on a long matrix the bulk is that
        # of fewer rows.
        lengths = [p // 4**j for j in range(6) if j == 0 or p // 4**j >= 3 * d]
        failed, bulk = rank > _HIGH * d, d - rank
        for kept, length in itertools.product((d, d - d // 8, d - d // 4), lengths):
            found = posterior(s[:, :kept], length, beta)
            better = failed & (kept - found.rank > bulk + 1)
            bulk = np.where(better, kept - found.rank, bulk)
            rank = np.where(better, found.rank, rank)
            variance = np.where(better, found.variance * length / p, variance)
    if slack and p >= _LONG * d:
        # Such a bulk is far narrower than the map's first errors, which would all count as signal
        # and then stay. So here the slack is a share of the bulk's height.
        floor = s[:, 3 * d // 4]
        for _ in range(3):
            above = (s > (1 + slack) * floor[:, None]).sum(-1)
            floor = np.take_along_axis(s, (above[:, None] + d) // 2, -1)[:, 0]
        variance = np.where(above < rank, floor**2 / p, variance)
        rank = np.minimum(rank, above)
    return rank, variance * unit**2
