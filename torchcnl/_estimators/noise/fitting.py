"""Fits the stages of a whitening map together with the rank.

Ridge regression gives a start that owes nothing to a rank. Then rank and noise take turns: count
the values above the noise's edge, and score the stages on what those components leave. For levels
of columns that is maximum-likelihood factor analysis. Each stage stays only while it is
significant, so what comes out is the simplest model that the data does not reject.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from ..._noise.evidence import posterior, variance_at
from ..._noise.law import count_above_edge, edge
from . import ridge
from .correlation import Correlation, cosines, from_cosines
from .levels import Levels
from .measured import Measured, before_mixing, energy, from_residual
from .mixing import Mixing
from .view import View
from .whitening import Lost, Side, Whitening

_RIDGE_ROUNDS, _ROUGH_ROUNDS, _ROUNDS = 3, 6, 14
# While the map is rough its errors widen the bulk. These shares of the bulk's half-width are added
# to the edge in the first rounds; a signal of twice the threshold stands out by 3/4 or more.
_SLACK = (0.5, 0.25, 0.1)
_FEWEST_TO_COMPARE, _HIGH, _LONG = 8, 0.6, 48
_DENSE, _ROUGH_LEVELS = 160, 0.4
_CONCENTRATED = 0.5  # of a component's energy
_SETTLED = 0.5  # a change of the map, in standard errors of a line's level


@dataclass(frozen=True)
class Fitted:
    """One map for all matrices, and each one's rank and whitened noise variance."""

    view: View
    rank: Array
    variance: Array
    converged: bool


@dataclass(frozen=True)
class Task:
    """Matrices (batch, p, d) on the host. With `hidden` rows, only the columns can be modelled."""

    Y: Tensor
    lost: Lost
    hidden: int
    correlated: bool  # whether to consider more than levels

    @property
    def beta(self) -> int:
        return 2 if self.Y.is_complex() else 1

    def is_short(self, size: int) -> bool:
        return size <= self.Y.shape[-1]

    def view(self, whitening: Whitening, vectors: bool = True) -> View:
        return View(self.Y, whitening, self.lost, self.hidden, vectors)


def fit(task: Task) -> Fitted:
    whitening = _balanced(task)
    for _ in range(_RIDGE_ROUNDS):
        whitening, before = (
            _usable(task, _by_ridge(task, task.view(whitening, vectors=False))),
            whitening,
        )
        if _change(task, before, whitening) < 4 * _SETTLED:
            break
    last, change, sound = None, np.inf, None
    for round_ in range(_ROUNDS):
        view = task.view(whitening)
        rank, variance = _count(
            view, task.beta, _SLACK[round_] if round_ < len(_SLACK) else 0, round_ < _ROUGH_ROUNDS
        )
        if rank.min() < view.s.shape[-1] - 2:
            sound = Fitted(view, rank, variance, False)
        elif sound and 2 * sound.rank.max() < view.s.shape[-1]:  # the last step lost the noise
            return sound
        if last is not None and change < _SETTLED and np.mean(rank == last) >= 0.9:
            rank, variance = _count(view, task.beta, 0, rough=False)
            if np.mean(rank == last) >= 0.9:
                return _pruned(task, Fitted(view, rank, variance, True))
        whitening, last = _usable(task, _by_residual(task, view, rank, variance, round_ > 6)), rank
        change = _change(task, view.whitening, whitening)
    return Fitted(view, rank, variance, change < 4 * _SETTLED)


def _pruned(task: Task, fitted: Fitted) -> Fitted:
    """Without last components that live on one or two columns, if their levels can do as well.

    Such a component and too low a level sustain each other: a Heywood case.
    """
    view, rank = fitted.view, int(fitted.rank[0])
    if len(task.Y) > 1 or not (rank and view.whitening.columns.levels):
        return fitted
    shares = np.sort(view.vectors(fitted.rank)[1][0].abs().square().numpy(), 0)[-2:].sum(0)
    spread = np.flatnonzero(shares < max(_CONCENTRATED, 12 / view.sides[1]))
    fewer = np.array([spread.max(initial=-1) + 1])
    if fewer[0] == rank:
        return fitted
    variance = fitted.variance
    for _ in range(_RIDGE_ROUNDS + 1):
        view = task.view(_usable(task, _by_residual(task, view, fewer, variance, damped=False)))
        variance = (
            variance_at(view.s / view.s[:, :1], view.length, task.beta, fewer) * view.s[:, 0] ** 2
        )
    counted, variance = _count(view, task.beta, 0, rough=False)
    return Fitted(view, counted, variance, True) if counted[0] < rank else fitted


def _usable(task: Task, whitening: Whitening) -> Whitening:
    """Without a pass band that the lost directions would use up."""
    rows, columns = (
        Side(side.levels)
        if side.correlation and side.correlation.kept.sum() < lost.shape[-1] + 4
        else side
        for side, lost in zip((whitening.rows, whitening.columns), task.lost, strict=True)
    )
    return Whitening(rows, columns)


def _balanced(task: Task) -> Whitening:
    """Lines of one size, where units are so far apart that the ridge could not see the small."""
    Y, sides = task.Y - task.Y.mean(-2, keepdim=True) * (not task.hidden), []
    for dim in (-2, -1):
        size = np.sqrt(energy(Y, dim).sum(0))
        size = np.maximum(size, 1e-30 * size.max()) / size.max()
        wanted = size.min() < 0.1 and not (dim == -1 and task.hidden)
        sides.append(Side(Levels(size)) if wanted else Side())
        Y = sides[-1].whiten(Y.mT).mT if dim == -2 else Y
    return Whitening(sides[1], sides[0])


def _count(view: View, beta: int, slack: float, rough: bool) -> tuple[Array, Array]:
    """The rank at which the next value is under the edge of the noise that the rest implies.

    The posterior alone misfires here, as fitted levels leave a bulk that is too narrow for it.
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
        # A rough map passes for a signal of nearly full rank in two ways. A line that was made too
        # quiet leaves a value under the bulk, and on a long matrix the bulk is that of fewer rows.
        lengths = [p // 4**j for j in range(6) if j == 0 or p // 4**j >= 3 * d]
        failed, bulk = rank > _HIGH * d, d - rank
        for kept, length in itertools.product((d, d - d // 8, d - d // 4), lengths):
            found = posterior(s[:, :kept], length, beta)
            better = failed & (kept - found.rank > bulk + 1)
            bulk, rank = (
                np.where(better, kept - found.rank, bulk),
                np.where(better, found.rank, rank),
            )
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


def _log(stage: Levels | Correlation | None, size: int) -> Array:
    return 2 * np.log(stage.std) if stage else np.zeros(size)


def _change(task: Task, before: Whitening, after: Whitening) -> float:
    """The largest rms change of a stage's log variances, in standard errors of one of them."""
    (_, p, d), changes = task.Y.shape, [0.0]
    for old, new, size, other in (
        (before.rows, after.rows, p, d),
        (before.columns, after.columns, d, p + task.hidden),
    ):
        kept = new.correlation.kept if new.correlation else slice(None)
        steps = [
            _log(new.levels, size) - _log(old.levels, size),
            (_log(new.correlation, size) - _log(old.correlation, size))[kept],
        ]
        if new.mixing:
            steps.append(2 * np.log(new.mixing.std / (old.mixing.std if old.mixing else 1)))
        # What widens the bulk is the error's size against the aspect ratio, on either side.
        changes += [float(step.std()) * np.sqrt(max(other, p / 2, 50) / 2) for step in steps]
    return max(changes)


def _by_ridge(task: Task, view: View) -> Whitening:
    found = ridge.Ridge.of(view.tall, view.s, view.decomposition.gram)
    parts = [(found.W, ridge.row_levels), (found.M, ridge.column_levels)]
    sides = []
    for axis, side in enumerate((view.whitening.rows, view.whitening.columns)):
        M, levels_of = parts[axis ^ view.flipped]
        size = view.full.shape[1 + axis]
        if (axis == 0 and task.hidden) or M.shape[
            -2
        ] < size:  # only a residual sees what was dropped
            sides.append(side)
            continue
        variance = np.full(size, 4 / (task.beta * len(M) * view.sides[1 - axis]))
        lines, waves = (from_cosines(M), M) if side.correlation else (M, None)
        value = _log(side.levels, size) + levels_of(lines).mean(0)
        lines_measured = Measured(value, variance, np.ones(size))
        levels, correlation = Levels.fit(lines_measured), None
        if task.correlated:
            value = _log(side.correlation, size) + levels_of(
                cosines(M) if waves is None else waves
            ).mean(0)
            # A mean is one loud frequency. Neighbours' medians ignore it.
            windows = np.lib.stride_tricks.sliding_window_view(np.pad(value, 2, "reflect"), 5)
            value = np.minimum(value, np.median(windows, -1) + 1)
            correlation = Correlation.fit(
                Measured(value, 3 * variance, np.ones(size)), task.is_short(size)
            )
        # Uneven leverage passes for a slight correlation here, and a strong one for loud ends.
        strength = float(_log(correlation, size).std())
        correlation = correlation if strength > _ROUGH_LEVELS else None
        if correlation and levels and strength > _log(levels, size).std():
            levels = Levels.fit(lines_measured._replace(variance=variance + _ROUGH_LEVELS**2))
        sides.append(Side(levels, correlation))
    return Whitening(*sides)


def _by_residual(task: Task, view: View, rank: Array, variance: Array, damped: bool) -> Whitening:
    U, V = view.vectors(rank)
    R = view.residual(U, V) / torch.from_numpy(variance**0.5)[:, None, None]
    (U, V), (rows, columns) = view.with_lost(U, V), (view.whitening.rows, view.whitening.columns)
    tails = 1.0 if task.hidden else _tails(R[:, rows.kept][:, :, columns.kept], task.beta)
    dof = [np.maximum(side - rank, 1).astype(float) for side in view.sides]
    return Whitening(
        rows
        if task.hidden
        else _refit(task, rows, R[:, :, columns.kept], U, dof[1], tails, damped),
        _refit(task, columns, R[:, rows.kept].mT, V.conj(), dof[0], tails, damped),
    )


def _tails(R: Tensor, beta: int) -> float:
    """How much more a sum of these squares varies than Gaussians' does, lines' sizes apart."""
    squares = R.abs().square_()
    for dim in (-1, -2):
        squares /= squares.mean(dim, keepdim=True).clamp_min(1e-300)
    return max(1.0, (float(squares.square_().mean()) - 1) * beta / 2)


def _without_unshared(lines: Measured, R: Tensor, dof: Array) -> Measured:
    """A loud line whose loudness differs from matrix to matrix is signal, not the shared noise.

    The unweighted image of a diffusion scan is one. At the usual level it becomes a component.
    """
    usual, sizes = np.median(lines.value), np.log(np.maximum(energy(R), 1e-300))
    spread = (sizes - np.median(sizes, -1, keepdims=True)).var(0)
    unshared = (lines.value > usual + np.log(2)) & (
        spread > 4 * max(np.median(spread), 2 / dof.mean())
    )
    return lines._replace(value=np.where(unshared, usual, lines.value))


def _refit(
    task: Task, side: Side, R: Tensor, U: Tensor, dof: Array, tails: float, damped: bool
) -> Side:
    """One step for each stage of the side along dimension -2."""
    size, correlation = R.shape[-2], side.correlation

    def measure(
        stage: Levels | Correlation | None, R: Tensor, U: Tensor, reference: Array | float
    ) -> Measured:
        current = _log(stage, size)
        found = from_residual(R, U, dof, task.beta, current, reference)
        # A rank or a stage at its threshold can go in and out for ever; half steps settle it.
        return found._replace(value=(found.value + current) / 2) if damped and stage else found

    if side.mixing:  # it can take up whatever the stages before it leave
        return replace(side, mixing=Mixing.fit(R, U, dof, side.mixing))
    if correlation and size <= _DENSE:
        eye, kept = torch.eye(size, dtype=torch.float64), side.kept
        maps = correlation.whiten(eye)[kept], correlation.restore(eye).T[kept]
        lines = before_mixing(
            R[:, kept], U[:, kept], dof, task.beta, _log(side.levels, size), *maps
        )
        lines = lines._replace(variance=lines.variance * 2)
    elif correlation:  # on a long side, each line's plain variance will do
        inside = torch.from_numpy(correlation.kept[:, None])
        lines = measure(
            side.levels,
            correlation.restore(R * inside),
            correlation.restore(U),
            correlation.diagonal(),
        )
        lines = lines._replace(variance=lines.variance * 1.5)
    else:
        lines = measure(side.levels, R, U, 1.0)
    if len(R) >= _FEWEST_TO_COMPARE and side.levels:
        lines = _without_unshared(
            lines, R if not correlation else correlation.restore(R), dof * task.beta / tails
        )
    levels = Levels.fit(lines._replace(variance=lines.variance * tails))
    if not task.correlated:
        return Side(levels)
    waves = (R, U) if correlation else (cosines(R), cosines(U) if U.shape[-1] else U)
    found = Side(levels, Correlation.fit(measure(correlation, *waves, 1.0), task.is_short(size)))
    whole = isinstance(side.kept, slice) and isinstance(found.kept, slice)
    if whole and size == max(task.Y.shape[1:]) and (mixing := Mixing.fit(R, U, dof, None)):
        return replace(side, mixing=mixing)
    return found
