"""One update of a whitening map, from a ridge regression or from a residual."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from ..._checks import Array
from .. import ridge
from ..problem import Problem
from .stages.correlation import Correlation, cosines, from_cosines
from .stages.levels import Levels, Measured
from .stages.mixing import Mixing
from .view import View
from .whitening import Lost, Side, Whitening

_DENSE = 160  # the longest axis whose levels, under a correlation, are fitted with dense matrices
_ROUGH = 0.4  # the error of the ridge's log variances that a signal's leverage can cause


@dataclass(frozen=True)
class Task:
    """What to fit: levels for the `rows` too, a correlation along either axis, and whether the
    noise was white until it was `filtered` along one."""

    problem: Problem
    lost: Lost
    rows: bool
    correlated: tuple[bool, bool] = (False, False)
    filtered: bool = False

    def view(self, whitening: Whitening, vectors: bool = True) -> View:
        return View(self.problem.Y, whitening, self.lost, self.problem.extra_rows, vectors)

    def side(self, axis: int, lines: Measured, waves: Measured | None) -> Side:
        """Without what cannot be estimated: a pass band hardly wider than the directions that were
        projected out, or levels under a filter."""
        short = len(lines.value) <= self.problem.Y.shape[-1]
        side = Side(Levels.fit(lines), waves and Correlation.fit(waves, short, self.filtered))
        if side.correlation and side.correlation.kept.sum() < self.lost[axis].shape[-1] + 4:
            return Side(side.levels)
        return Side(None, side.correlation) if self.filtered and side.has_band else side


def log_variances(stage: Levels | Correlation | Mixing | None) -> Array:
    return 2 * np.log(stage.std) if stage else np.zeros(1)


def distance(view: View, after: Whitening) -> float:
    """The largest root mean square change of a stage's log variances, in their standard errors.
    What widens the bulk is that error against the aspect ratio, on either side."""
    changes, (_, p, d) = [], view.full.shape
    for old, new, other in zip(view.whitening, after, (d, p + view.extra_rows), strict=True):
        steps = [log_variances(a) - log_variances(b) for a, b in zip(old, new, strict=True)]
        steps[1] = steps[1][new.correlation.kept] if new.correlation else steps[1]
        changes += [step.std() * np.sqrt(max(other, p / 2, 50) / 2) for step in steps]
    return float(max(changes))


def by_ridge(task: Task, view: View) -> Whitening:
    found, sides = ridge.Ridge.of(view.tall, view.s, view.decomposition.gram), list(view.whitening)
    parts = [(found.W, ridge.row_levels), (found.M, ridge.column_levels)]
    for axis in range(not task.rows, 2):
        (M, levels_of), size = parts[axis ^ view.flipped], view.full.shape[1 + axis]
        (levels, correlation, _), waves = sides[axis], None
        if M.shape[-2] < size:  # frequencies that were left out show only in a residual
            continue
        variance = np.full(size, 4 / (task.problem.beta * len(M) * view.sides[1 - axis]))
        lines = log_variances(levels) + levels_of(from_cosines(M) if correlation else M).mean(0)
        if task.correlated[axis]:
            value = log_variances(correlation) + levels_of(M if correlation else cosines(M)).mean(0)
            # A mean is one strong frequency, and is signal. A running median ignores it.
            value = np.minimum(value, scipy.ndimage.median_filter(value, 5, mode="mirror") + 1)
            waves = Measured(value, 3 * variance, np.ones(size))
        side = task.side(axis, Measured(lines, variance, np.ones(size)), waves)
        # Uneven leverage passes for a slight correlation here, and a strong one for high variances
        # at the axis's ends.
        if side.levels and side.smoothness > max(_ROUGH, log_variances(side.levels).std()):
            side = task.side(axis, Measured(lines, variance + _ROUGH**2, np.ones(size)), waves)
        sides[axis] = side if side.smoothness > _ROUGH else Side(side.levels)
    return Whitening(*sides)


def by_residual(task: Task, view: View, rank: Array, variance: Array) -> Whitening:
    (_, R, U, V), (rows, columns) = view.residual(rank), view.whitening
    R.div_(torch.from_numpy(variance**0.5)[:, None, None])
    dof = [np.maximum(side - rank, 1).astype(float) for side in view.sides]
    down = _refit(task, 0, rows, R[:, :, columns.kept], U, dof[1]) if task.rows else rows
    return Whitening(down, _refit(task, 1, columns, R[:, rows.kept].mT, V.conj(), dof[0]))


def _refit(task: Task, axis: int, side: Side, R: Tensor, U: Tensor, dof: Array) -> Side:
    """Updates the levels, the correlation and any free covariance along dimension -2."""
    (levels, correlation, mixing), beta, waves = side, task.problem.beta, None
    if mixing:  # a free covariance absorbs whatever the other two leave
        return side._replace(mixing=Mixing.fit(R, U, dof, mixing))
    current, kept = log_variances(levels), side.kept
    if correlation and R.shape[1] <= _DENSE:
        eye = torch.eye(R.shape[1], dtype=torch.float64)
        maps = correlation.whiten(eye)[kept], correlation.restore(eye).T[kept]
        lines = Measured.before(*maps, R[:, kept], U[:, kept], dof, beta, current)
    elif correlation:  # on a long side, each line's plain variance will do, but is less sure
        plain = correlation.restore(R * torch.from_numpy(correlation.kept[:, None]))
        usual = np.mean(correlation.std**2 * correlation.kept)
        lines = Measured.of(plain, correlation.restore(U), dof, beta, current, usual)
        lines = lines._replace(variance=1.5 * lines.variance)
    else:
        lines = Measured.of(R, U, dof, beta, current)
    if task.correlated[axis]:
        pair = (R, U) if correlation else (cosines(R), cosines(U))
        waves = Measured.of(*pair, dof, beta, log_variances(correlation))
    found = task.side(axis, lines, waves)
    free = waves and R.shape[1] == max(task.problem.Y.shape[1:]) and not side.has_band
    mixing = Mixing.fit(R, U, dof, None) if free and not found.has_band else None
    return side._replace(mixing=mixing) if mixing else found
