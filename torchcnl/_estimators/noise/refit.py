"""One update of a whitening map, from a ridge regression or from a residual."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from .. import ridge
from ..linalg import energy, squares
from ..problem import Problem, Solution
from .stages.correlation import Correlation, cosines, from_cosines
from .stages.levels import Levels
from .stages.measured import Measured, before_mixing, from_residual
from .stages.mixing import Mixing
from .view import View
from .whitening import Lost, Side, Whitening

_FEWEST_TO_COMPARE = 8  # matrices needed to see how a row's or column's variance differs among them
_DENSE = 160  # the longest axis whose levels, under a correlation, are fitted with dense matrices
_ROUGH_LEVELS = 0.4  # the error of the ridge's log variances that a signal's leverage can cause


@dataclass(frozen=True)
class Task:
    """Matrices (batch, p, d) on the CPU, and the corrections to consider along their two axes.

    Attributes:
        rows: Whether the rows are modelled at all. With `extra_rows` they cannot be.
        correlated: Whether the noise may be correlated between rows, and between columns.
        filtered: Whether the noise was white until a filter along one axis removed some
            frequencies.
        rivalled: Whether to give up as soon as it is plain that another model does better.
    """

    Y: Tensor
    lost: Lost
    extra_rows: int
    rows: bool
    correlated: tuple[bool, bool] = (False, False)
    filtered: bool = False
    rivalled: bool = False

    @classmethod
    def of(cls, problem: Problem, lost: Lost, white: Solution) -> Task:
        """If white noise passed its tests, only the columns can still differ, so rows are not
        fitted."""
        rows = not problem.extra_rows and (white.rejected or problem.model != "auto")
        return cls(problem.Y, lost, problem.extra_rows, rows)

    @property
    def beta(self) -> int:
        return 2 if self.Y.is_complex() else 1

    def is_short(self, size: int) -> bool:
        return size <= self.Y.shape[-1]

    def view(self, whitening: Whitening, vectors: bool = True) -> View:
        return View(self.Y, whitening, self.lost, self.extra_rows, vectors)


def _usable(task: Task, rows: Side, columns: Side) -> Whitening:
    """The map without what cannot be estimated: a pass band hardly wider than the directions that
    were projected out, or levels under a filter."""

    def usable(side: Side, lost: Tensor) -> Side:
        if side.correlation and side.correlation.kept.sum() < lost.shape[-1] + 4:
            return Side(side.levels)
        return Side(None, side.correlation) if task.filtered and side.has_band else side

    return Whitening(*map(usable, (rows, columns), task.lost))


def balanced(task: Task) -> Whitening:
    """Scales rows and columns to one size, if their units differ so much that the ridge regression
    would not see the small ones."""
    Y, sides = task.Y - task.Y.mean(-2, keepdim=True) * (not task.extra_rows), []
    for dim in (-2, -1):
        size = np.sqrt(energy(Y, dim).sum(0))
        size = np.maximum(size, 1e-30 * size.max()) / size.max()
        wanted = size.min() < 0.1 and (dim == -2 or task.rows)
        sides.append(Side(Levels(size)) if wanted else Side())
        Y = sides[-1].whiten(Y.mT).mT if dim == -2 else Y
    return Whitening(sides[1], sides[0])


def log_variances(stage: Levels | Correlation | None, size: int) -> Array:
    return 2 * np.log(stage.std) if stage else np.zeros(size)


def distance(task: Task, before: Whitening, after: Whitening) -> float:
    """The largest rms change of a stage's log variances, in standard errors of one of them."""
    (_, p, d), changes = task.Y.shape, [0.0]
    for old, new, size, other in (
        (before.rows, after.rows, p, d),
        (before.columns, after.columns, d, p + task.extra_rows),
    ):
        kept = new.correlation.kept if new.correlation else slice(None)
        steps = [
            log_variances(new.levels, size) - log_variances(old.levels, size),
            (log_variances(new.correlation, size) - log_variances(old.correlation, size))[kept],
        ]
        if new.mixing:
            steps.append(2 * np.log(new.mixing.std / (old.mixing.std if old.mixing else 1)))
        # What widens the bulk is the error's size against the aspect ratio, on either side.
        changes += [float(step.std()) * np.sqrt(max(other, p / 2, 50) / 2) for step in steps]
    return max(changes)


def by_ridge(task: Task, view: View) -> Whitening:
    found = ridge.Ridge.of(view.tall, view.s, view.decomposition.gram)
    parts = [(found.W, ridge.row_levels), (found.M, ridge.column_levels)]
    sides = []
    for axis, side in enumerate((view.whitening.rows, view.whitening.columns)):
        M, levels_of = parts[axis ^ view.flipped]
        size = view.full.shape[1 + axis]
        # Frequencies that were left out show only in a residual.
        if not (axis or task.rows) or M.shape[-2] < size:
            sides.append(side)
            continue
        variance = np.full(size, 4 / (task.beta * len(M) * view.sides[1 - axis]))
        lines, waves = (from_cosines(M), M) if side.correlation else (M, None)
        value = log_variances(side.levels, size) + levels_of(lines).mean(0)
        lines_measured = Measured(value, variance, np.ones(size))
        levels, correlation = Levels.fit(lines_measured), None
        if task.correlated[axis]:
            value = log_variances(side.correlation, size) + levels_of(
                cosines(M) if waves is None else waves
            ).mean(0)
            # A mean is one strong frequency, and is signal. A running median ignores it.
            windows = np.lib.stride_tricks.sliding_window_view(np.pad(value, 2, "reflect"), 5)
            value = np.minimum(value, np.median(windows, -1) + 1)
            correlation = Correlation.fit(
                Measured(value, 3 * variance, np.ones(size)), task.is_short(size), task.filtered
            )
        # Uneven leverage passes for a slight correlation here, and a strong correlation for high
        # variances at the axis's ends.
        strength = correlation.strength if correlation else 0.0
        correlation = correlation if strength > _ROUGH_LEVELS else None
        if correlation and levels and strength > log_variances(levels, size).std():
            levels = Levels.fit(lines_measured._replace(variance=variance + _ROUGH_LEVELS**2))
        sides.append(Side(levels, correlation))
    return _usable(task, *sides)


def by_residual(task: Task, view: View, rank: Array, variance: Array, damped: bool) -> Whitening:
    _, R, U, V = view.residual(rank)
    R.div_(torch.from_numpy(variance**0.5)[:, None, None])
    rows, columns = view.whitening.rows, view.whitening.columns
    tails = 1.0 if task.extra_rows else _tails(R[:, rows.kept][:, :, columns.kept], task.beta)
    dof = [np.maximum(side - rank, 1).astype(float) for side in view.sides]
    if task.rows:
        rows = _refit(task, 0, rows, R[:, :, columns.kept], U, dof[1], tails, damped)
    R = R[:, view.whitening.rows.kept].mT
    return _usable(task, rows, _refit(task, 1, columns, R, V.conj(), dof[0], tails, damped))


def _tails(R: Tensor, beta: int) -> float:
    """How much more a sum of these squares varies than it would for Gaussian entries, once the
    rows' and columns' variances are divided out."""
    power = squares(R)
    for dim in (-1, -2):
        power /= power.mean(dim, keepdim=True).clamp_min(1e-300)
    return max(1.0, (float(energy(power).sum()) / power.numel() - 1) * beta / 2)


def _without_unshared(lines: Measured, R: Tensor, dof: Array) -> Measured:
    """A high variance that differs from matrix to matrix is signal, not the noise that they share.

    The unweighted image of a diffusion scan is an example. Given the usual noise level, it becomes
    a component.
    """
    usual, sizes = np.median(lines.value), np.log(np.maximum(energy(R), 1e-300))
    spread = (sizes - np.median(sizes, -1, keepdims=True)).var(0)
    unshared = (lines.value > usual + np.log(2)) & (
        spread > 4 * max(np.median(spread), 2 / dof.mean())
    )
    return lines._replace(value=np.where(unshared, usual, lines.value))


def _refit(
    task: Task, axis: int, side: Side, R: Tensor, U: Tensor, dof: Array, tails: float, damped: bool
) -> Side:
    """Updates the levels, the correlation and any free covariance along dimension -2."""
    size, correlation = R.shape[-2], side.correlation

    def measure(
        stage: Levels | Correlation | None, R: Tensor, U: Tensor, reference: Array | float
    ) -> Measured:
        current = log_variances(stage, size)
        found = from_residual(R, U, dof, task.beta, current, reference)
        # A rank or a stage at its threshold can go in and out for ever; half steps settle it.
        return found._replace(value=(found.value + current) / 2) if damped and stage else found

    if side.mixing:  # a free covariance absorbs whatever the other two leave
        return replace(side, mixing=Mixing.fit(R, U, dof, side.mixing))
    if correlation and size <= _DENSE:
        eye, kept = torch.eye(size, dtype=torch.float64), side.kept
        maps = correlation.whiten(eye)[kept], correlation.restore(eye).T[kept]
        lines = before_mixing(
            R[:, kept], U[:, kept], dof, task.beta, log_variances(side.levels, size), *maps
        )
        lines = lines._replace(variance=lines.variance * 2)
    elif correlation:  # on a long side, each row's or column's plain variance will do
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
    if not task.correlated[axis]:
        return Side(levels)
    waves = (R, U) if correlation else (cosines(R), cosines(U) if U.shape[-1] else U)
    found = Side(
        levels,
        Correlation.fit(measure(correlation, *waves, 1.0), task.is_short(size), task.filtered),
    )
    whole = not (side.has_band or found.has_band)
    if whole and size == max(task.Y.shape[1:]) and (mixing := Mixing.fit(R, U, dof, None)):
        return replace(side, mixing=mixing)
    return found
