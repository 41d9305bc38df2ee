"""Fits a whitening map together with the rank.

Ridge regression gives a first estimate of the noise that needs no rank. Then two steps alternate:
count the singular values above the noise edge, and update the map from the residual that those
components leave. For column variances alone, that is maximum-likelihood factor analysis. A
correction for levels or correlation is kept only if its test rejects at 0.1%.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import chdtri

from ..._checks import Array
from ..._noise.evidence import posterior, variance_at
from ..._noise.law import count_above_edge, edge
from ..linalg import energy, squares
from ..spectrum.fitting import unbias
from ..spectrum.result import CLEAR, WEAK
from . import refit
from .refit import Task
from .residuals import STRONG
from .stages.levels import FALSE_ALARM, Levels
from .view import View
from .whitening import Lost, Whitening

_RIDGE_ROUNDS, _ROUGH_ROUNDS, _ROUNDS = 3, 6, 14  # a clear signal takes about 2, 3 and 6
_DAMPED = 7  # the round from which a fit that is still moving takes half steps
# While the map is rough its errors widen the bulk. These shares of the bulk's half-width are added
# to the edge in the first rounds; a signal of twice the threshold stands out by 3/4 or more.
_SLACK = (0.5, 0.25, 0.1)
_HIGH = 0.6  # a rank over this share of d comes more often from a rough map than from a signal
_LONG = 48  # rows a column, from which the bulk is narrower than the map's first errors
_RUNAWAY = 14.0  # in log variance: the first estimate is never off by a factor of 1,000
# A row's or column's noise level over the others', at which it alone looks like a component.
_ISOLATED = 2.5
_LOUD = 1.25  # the same ratio, at which it exceeds the error of the fit
_SPIKY = 4.0  # its kurtosis over the others'; a quarter of its entries then hold its energy
# Changes of the map that count as converged, in standard errors of one level.
_SETTLED, _NEARLY_SETTLED = 0.5, 2.0


@dataclass(frozen=True)
class Fitted:
    """One map for all matrices, and each one's rank and whitened noise variance."""

    view: View
    rank: Array
    variance: Array
    converged: bool

    @property
    def has_floor(self) -> bool:
        return bool(self.rank.min() < self.view.s.shape[-1] - 2)


def fit(task: Task, start: Whitening | None = None) -> Fitted | None:
    """None if the noise is white, or if there are only two columns to tell it from a signal."""
    if task.Y.shape[-1] < 3:
        return None
    if task.rows or task.extra_rows:
        fitted = _fit(task, start)
    else:  # the columns alone can be fitted on a triangular factor
        R = torch.linalg.qr(task.lost.remove(task.Y), mode="r").R
        extra_rows = task.Y.shape[-2] - task.lost.rows.shape[-1] - R.shape[-2]
        lost = Lost(R[0, :, :0], task.lost.columns)
        fitted = _fit(replace(task, Y=R, lost=lost, extra_rows=extra_rows), start)
        fitted = fitted and replace(fitted, view=task.view(fitted.view.whitening))
    return fitted and _without_signal_lines(task, fitted)


def _fit(task: Task, start: Whitening | None) -> Fitted | None:
    whitening = start or (Whitening() if task.filtered else refit.balanced(task))
    for _ in range(0 if start else _RIDGE_ROUNDS):
        whitening, before = refit.by_ridge(task, task.view(whitening, vectors=False)), whitening
        if task.filtered and whitening.rows.has_band == whitening.columns.has_band:
            return None
        if refit.distance(task, before, whitening) < _NEARLY_SETTLED:
            break
    if task.rivalled and any(task.correlated) and whitening.kind != "correlated":
        return None
    fitted = _alternate(task, whitening)
    if not fitted or fitted.view.whitening.kind == "white":
        return None
    # Rows of discrete values can be fitted exactly, and their level then falls without end.
    first, last = (
        np.ptp(refit.log_variances(w.rows.levels, 1)) for w in (whitening, fitted.view.whitening)
    )
    return None if last > first + _RUNAWAY else fitted


def _alternate(task: Task, whitening: Whitening) -> Fitted | None:
    """None if the rounds leave no noise floor, or levels alone leave a plain correlation."""
    now: Fitted | None = None
    sound, changes = None, [np.inf] * 3
    for step, slack in enumerate(np.pad(_SLACK, (0, _ROUNDS - len(_SLACK)))):
        view, before, late = task.view(whitening), now, step > len(_SLACK)
        now = Fitted(view, *_count(view, task.beta, slack, rough=step < _ROUGH_ROUNDS), False)
        if now.has_floor:
            sound = now
        elif sound and 2 * sound.rank.max() < view.s.shape[-1]:  # the last update went astray
            return sound
        elif late and before and not before.has_floor:
            return None
        probe = not step and task.rivalled and not any(task.correlated)
        if probe and view.residual(now.rank).correlation() > STRONG:
            return None
        if before and _agree(now.rank, before.rank):
            # Without a gap, the rank hardly depends on the last digits of the map.
            fades = late and _last(now) < WEAK
            if fades and changes[-1] > changes[-3]:  # and those digits are not converging
                break
            if changes[-1] < (_NEARLY_SETTLED if fades else _SETTLED):
                now = Fitted(view, *_count(view, task.beta, 0, rough=False), True)
                if _agree(now.rank, before.rank):
                    return now
        whitening = refit.by_residual(task, view, now.rank, now.variance, step >= _DAMPED)
        changes.append(refit.distance(task, view.whitening, whitening))
    return now and replace(now, converged=changes[-1] < _NEARLY_SETTLED)


def _last(fitted: Fitted) -> float:
    """The last component of a single matrix, in detection thresholds."""
    view, k, (batch, d) = fitted.view, int(fitted.rank[0]), fitted.view.s.shape
    if batch > 1 or not k:
        return np.inf
    clean = unbias(view.s / fitted.variance**0.5, view.length, np.ones(1), fitted.rank)[0, k - 1]
    return float(clean / max((view.length - k) * (d - k), 1) ** 0.25)


def _agree(rank: Array, last: Array) -> bool:
    return bool(np.mean(rank == last) >= 0.9)


def _without_signal_lines(task: Task, fitted: Fitted) -> Fitted:
    """The fit, with a high-variance row or column counted as signal wherever that is as likely.

    One whose energy lies in a few entries has outliers, not a high noise level. And if the signal
    has no gap, a single one that is far larger than all others cannot be told from one more
    component. The unweighted image of a diffusion scan is such a column. A clear mean is signal.
    """
    view, sides = fitted.view, [fitted.view.whitening.rows, fitted.view.whitening.columns]
    fades, power, changed = _last(fitted) < CLEAR, None, False
    for axis, side in enumerate(sides):
        if not side.levels:
            continue
        std, (second, top) = side.levels.std, np.sort(side.levels.std)[-2:]
        capped = np.minimum(std, second) if fades and top > _ISOLATED * second else std
        loud = std > _LOUD * np.median(std)
        if loud.any() and not (len(task.Y) > 1 or task.extra_rows or side.correlation):
            power = squares(view.residual(fitted.rank).R[0]) if power is None else power
            kurtosis = (power.square().mean(1 - axis) / power.mean(1 - axis).square()).numpy()
            capped = np.where(
                loud & (kurtosis > _SPIKY * np.median(kurtosis)), np.median(std), capped
            )
        capped = np.minimum(capped, std * _share_without_mean(task, fitted, axis))
        if (capped != std).any():
            sides[axis], changed = replace(side, levels=Levels(capped)), True
    if not changed:
        return fitted
    view = task.view(Whitening(*sides))
    rank = count_above_edge(view.s, fitted.variance, view.length, task.beta)
    return Fitted(view, rank, fitted.variance, fitted.converged)


def _share_without_mean(task: Task, fitted: Fitted, axis: int) -> Array:
    """The factor that takes each row's or column's own mean out of its noise level; mostly 1.

    A mean that no other row or column shares is fitted as noise. The level then exceeds the spread
    about that mean by more than chance allows, and the mean makes up the rest.
    """
    sides = fitted.view.whitening.rows, fitted.view.whitening.columns
    own, other, Y = sides[axis], sides[1 - axis], task.Y if axis else task.Y.mT
    Y, ones = (other.whiten(M)[..., other.kept, :] for M in (Y, Y.new_ones(Y.shape[1], 1)))
    along = ones @ (ones.mH @ Y) / float(energy(ones).sum())
    size, count = Y.shape[2], Y.shape[1] + axis * task.extra_rows
    level, freedom = own.variances(size) * fitted.variance.sum(), len(Y) * (count - 1)
    mean = energy(along, 1).sum(0) / count / level
    variance = energy(Y - along, 1).sum(0) / (count - 1) / level
    by_chance = chdtri(freedom, 1 - FALSE_ALARM / size) / freedom
    mistaken = (_LOUD**2 * variance < by_chance) & (_LOUD**2 * (mean + variance) > 1)
    return np.where(mistaken, variance**0.5, 1)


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
