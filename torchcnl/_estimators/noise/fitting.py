"""Fits a whitening map together with the rank.

Ridge regression gives a first estimate of the noise that needs no rank. Then two steps alternate:
count the singular values above the noise edge, and update the map from the residual that those
components leave. For column variances alone, that is maximum-likelihood factor analysis.
"""

from __future__ import annotations

import numpy as np

from ..._checks import Array
from ..._noise.evidence import posterior, variance_at
from ..._noise.law import count_above_edge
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

# While the map is rough, its errors widen the bulk and would stay on as signal. So the squared edge
# is raised by these shares in the first rounds. Until the map has settled once, and for six rounds
# at most, the count also starts no higher than `_HIGH` d.
_SLACK, _ROUGH_ROUNDS, _HIGH = (0.5, 0.25, 0.1), 6, 0.6
_LONG = 48  # rows a column, from which the bulk is narrower than the map's first errors
_RIDGE_ROUNDS, _ROUNDS = 3, 14  # a clear signal takes about 2 and 6
_ISOLATED = 2.5  # a level over all others', at which it alone looks like a component
_SPIKY = 4.0  # a kurtosis over the others', at which a quarter of the entries hold the energy
# Changes of the map that count as converged, in standard errors of one level.
_SETTLED, _NEARLY_SETTLED = 0.5, 2.0


def fit(task: Task, start: Whitening | None = None) -> Candidate | None:
    """None if the noise is white or of another kind, or if no noise floor shows."""
    if task.problem.Y.shape[-1] < 3 or not (whitening := start or _by_ridge(task)):
        return None
    on_trial = task.problem.model == "auto" and not any(task.correlated)
    change, rank, rough = np.inf, np.array(-1), True
    for step, slack in enumerate(np.pad(_SLACK, (0, _ROUNDS - len(_SLACK)))):
        view, before, settled = task.view(whitening), rank, change < _SETTLED
        rough = rough and step < _ROUGH_ROUNDS and not settled
        rank, variance = _count(view, task.problem.beta, slack * rough, rough)
        if not slack * rough and min(rank.min(), before.min()) >= view.s.shape[-1] - 2:
            return None
        if on_trial and not step and view.residual(rank).correlation() > STRONG:
            return None
        if settled and np.mean(rank == before) >= 0.9:
            break
        whitening = refit.by_residual(task, view, rank, variance)
        change = refit.distance(view, whitening)
    if view.whitening.kind == "white":
        return None
    view, shared = _without_signal(task, view, rank, variance), len(rank) > 1
    # A fit to a whole batch cannot absorb signal, so its level counts as exact.
    return Candidate(
        view, view.whitening.kind, variance**0.5, shared, True, change < _NEARLY_SETTLED
    )


def _by_ridge(task: Task) -> Whitening | None:
    """The columns start in one unit, or the ridge would not see the smallest."""
    Y = task.problem.Y
    sizes = np.sqrt(energy(Y - Y.mean(1, keepdim=True) * (not task.problem.extra_rows), 1).sum(0))
    mixed = 0 < sizes.min() < 0.1 * sizes.max() and not task.filtered
    whitening = Whitening(columns=Side(Levels(sizes / sizes.max()) if mixed else None))
    for _ in range(_RIDGE_ROUNDS):
        whitening = refit.by_ridge(task, view := task.view(whitening, vectors=False))
        if task.filtered and whitening.rows.has_band == whitening.columns.has_band:
            return None
        if refit.distance(view, whitening) < _NEARLY_SETTLED:
            break
    return whitening


def _count(view: View, beta: int, slack: float, rough: bool) -> tuple[Array, Array]:
    """The rank at which the next value is under the edge of the noise that the rest implies. The
    rank's posterior is only the start: fitted levels leave a narrower bulk than white noise has."""
    unit = view.s[:, view.s.shape[-1] // 2]
    s, p, d = view.s / unit[:, None], view.length, view.s.shape[-1]
    rank = np.minimum(posterior(s, p, beta).rank, int(_HIGH * d) if rough else d)
    for _ in range(d):
        variance, before = variance_at(s, p, beta, rank), rank
        rank = np.minimum(count_above_edge(s, variance * (1 + slack), p, beta), d - 1)
        if (rank == before).all():
            break
    if slack and p >= _LONG * d:  # the slack is then a share of the bulk's height
        floor = s[:, 3 * d // 4]
        for _ in range(3):
            above = (s > (1 + slack) * floor[:, None]).sum(-1)
            floor = np.take_along_axis(s, (above[:, None] + d) // 2, -1)[:, 0]
        variance, rank = np.where(above < rank, floor**2 / p, variance), np.minimum(rank, above)
    return rank, variance * unit**2


def _without_signal(task: Task, view: View, rank: Array, variance: Array) -> View:
    """Lowers the level of a row or column whose size is more likely signal: a mean that no other
    shares, a few large entries or, if the signal has no gap, one far louder than all others."""
    k, (batch, d) = rank[0], view.s.shape
    clean = unbias(view.s / variance[:, None] ** 0.5, view.length, np.ones(batch), rank)[0, k - 1]
    fades = batch == 1 and k and clean < CLEAR * ((view.length - k) * (d - k)) ** 0.25
    sides, single = list(view.whitening), batch == 1 and not view.extra_rows
    power = squares(view.residual(rank).R[0]) if single else None
    for axis, (own, other) in enumerate(zip(view.whitening, view.whitening[::-1], strict=True)):
        if not own.levels:
            continue
        Y, std = task.problem.Y if axis else task.problem.Y.mT, own.levels.std
        Y, ones = (other.whiten(M)[..., other.kept, :] for M in (Y, Y.new_ones(Y.shape[1], 1)))
        along = ones @ (ones.mH @ Y) / float(energy(ones).sum())
        level = own.variances(Y.shape[2]) * variance.sum() * (Y.shape[1] + axis * view.extra_rows)
        mean, spread = (energy(M, 1).sum(0) / level for M in (along, Y - along))
        lower = std * np.where((spread > 0) & (spread < np.minimum(mean, 0.5)), spread, 1) ** 0.5
        second, top = np.sort(std)[-2:]
        lower = np.minimum(lower, second) if fades and top > _ISOLATED * second else lower
        if power is not None and not own.correlation:
            kurtosis = (power.square().mean(1 - axis) / power.mean(1 - axis).square()).numpy()
            spiky = kurtosis > _SPIKY * np.median(kurtosis)
            lower = np.where(spiky, np.minimum(lower, np.median(std)), lower)
        sides[axis] = own._replace(levels=Levels(lower)) if (lower < std).any() else own
    is_same = all(new is old for new, old in zip(sides, view.whitening, strict=True))
    return view if is_same else task.view(Whitening(*sides))
