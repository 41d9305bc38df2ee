"""Missing entries (*holes*) and outliers. The matrix is replaced by a complete one with the same
signal and noise, which the later steps can solve."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from .. import flags
from ..linalg import squares
from ..noise.models import are_counts
from ..noise.select import stated_pattern
from ..noise.whitening import of_levels
from ..problem import Answer, Problem, Solution
from ..refine.step import refined
from . import regression, suspects
from .completion import Completion, Fit
from .lines import agree_by_chance, merge_copies
from .steps import Undo, unchanged

_RECHECKS = 4  # a cap on the refits after outliers were removed; one or two are usual
# With these shares of the entries present, the noise that is drawn for the holes does no harm, and
# does less harm than a fit that ignores a signal's weak end.
_NEARLY_WHOLE, _MOSTLY_WHOLE = 0.97, 0.75
_HIGH_RANK = 0.25  # of the shorter side; if a signal fades past it, regression fills holes better
# A last value this far over the edge is clear; under this share, entries are scarce.
_CLEAR, _SCARCE = 1.1, 0.4
_LOST_TOGETHER = 8  # given entries of a row; even at 40% missing, under 1 row in 1,000 lacks all


def fill(problem: Problem) -> tuple[Problem, Undo]:
    """A step of the pipeline. Each matrix is repaired on the CPU, by itself."""
    if not (problem.remove_outliers or problem.Y.sum().isnan()):
        return problem, unchanged
    repairs = [_repair(problem.take([i]).mapped(Tensor.cpu)) for i in range(len(problem.Y))]
    whole, raw = problem.Y.clone(), problem.raw.clone()
    for i, repair in enumerate(repairs):
        if repair:
            whole[i] = repair.whole.to(whole.device)
            raw[i, repair.outliers[:, 0], repair.outliers[:, 1]] = torch.nan

    def undo(answer: Answer) -> Answer:
        for i, (repair, solution) in enumerate(zip(repairs, answer.solutions, strict=True)):
            if problem.remove_outliers:
                solution = replace(solution, outliers=repair.outliers if repair else None)
            if repair and answer.clean is not None:
                given = problem.Y[i].masked_fill(raw[i].isnan(), torch.nan).cpu()
                answer.clean[i] = repair.mend(given, answer.clean[i].cpu(), solution)
            answer.solutions[i] = repair.finish(solution, problem.beta) if repair else solution
        return answer

    return replace(problem, Y=whole, raw=raw), undo


@dataclass(frozen=True)
class _Repair:
    """`whole` stands in for the matrix. `clean` is fitted to the real entries alone."""

    whole: Tensor
    clean: Tensor
    ranks: tuple[int, ...]  # that of `clean`, without and with its means
    outliers: Array
    share: float  # of the entries that were used
    dof: float
    doubts: tuple[flags.Flag | None, ...]
    only: Tensor | None = None  # the entries that `clean` speaks for, if not all

    def finish(self, solution: Solution, beta: int) -> Solution:
        fit = solution.fit
        if fit.error:
            fit = replace(fit, error=max(fit.error, (2 * beta * max(self.dof, 1)) ** -0.5))
        ignored = solution.kind == "correlated" and self.share < _NEARLY_WHOLE and self.only is None
        solution = replace(solution, fit=fit)
        return solution.flagged(*self.doubts, flags.CORRELATED_HOLES if ignored else None)

    def mend(self, Y: Tensor, denoised: Tensor, solution: Solution) -> Tensor:
        """The clean copy of `Y`, from that of `whole`. Where a column has kept what `clean` takes
        for noise, it keeps that of `Y`, and not the noise that was drawn for `whole`."""
        given = ~Y.isnan()
        noise, left = ((M - self.clean) * given for M in (self.whole, denoised))
        products, sizes = (left * noise.conj()).real, squares(noise)
        kept = products.sum(0) / sizes.sum(0)
        if len(Y) < Y.shape[1]:  # the variables may be its rows
            kept = torch.fmax(kept, (products.sum(1) / sizes.sum(1))[:, None])
        kept = kept.nan_to_num().clamp(0, 1)  # near 0, or near 1 for a component of its own
        stays = given & ((kept > 0.5) | solution.spared)
        best = self._best(denoised, solution)
        return torch.where(stays, denoised + kept * (Y - self.whole), best)

    def _best(self, denoised: Tensor, solution: Solution) -> Tensor:
        """The better of `clean` and the `denoised` whole, which had fresh noise in its holes."""
        clean, fit = self.clean, solution.fit
        if self.only is not None:
            return torch.where(self.only, clean, denoised)
        if solution.kind == "correlated":  # which `clean` does not allow for
            return denoised
        agree = fit.rank in self.ranks and not fit.crowded
        enough = _NEARLY_WHOLE if agree else _MOSTLY_WHOLE
        return clean if self.share < enough or (agree and solution.kind == "white") else denoised


def _repair(problem: Problem) -> _Repair | None:
    """For one matrix, with NaN in its holes. None if it needs no repair.

    Repeated rows or columns of the shorter side are repaired as one, so that they stay copies.
    """
    Y, holes = problem.Y[0], problem.Y[0].isnan()
    if not (holes.any() or problem.remove_outliers):
        return None
    axis = int(Y.shape[1] <= len(Y))
    lines, first = merge_copies(Y.movedim(axis, 0))
    distinct = [np.ones(size, bool) for size in Y.shape]
    distinct[axis] = first == np.arange(len(first))
    repair = _repair_distinct(problem, lines.movedim(0, axis), distinct)
    if repair is None or not (holes.any() or len(repair.outliers)):
        return None
    whole, clean = (M.index_select(axis, torch.tensor(first)) for M in (repair.whole, repair.clean))
    removed = np.zeros(Y.shape, bool)
    removed[tuple(repair.outliers.T)] = True
    return replace(
        repair, whole=whole, clean=clean, outliers=np.argwhere(removed.take(first, axis))
    )


def _repair_distinct(problem: Problem, Y: Tensor, distinct: list[Array]) -> _Repair | None:
    remove, present = problem.remove_outliers, ~Y.isnan()
    # A row of zeros and a constant column have no noise, and are taken to go on so in their holes.
    noisy = (Y.nan_to_num() != 0).any(1).numpy() | agree_by_chance(Y, len(Y))
    rows = np.flatnonzero(noisy & distinct[0])
    first = (
        Y[rows].gather(0, present[rows].to(torch.uint8).argmax(0, keepdim=True))
        if len(rows)
        else Y[:1]
    )
    columns = np.flatnonzero(((Y[rows] != first) & present[rows]).any(0).numpy() & distinct[1])
    if min(len(rows), len(columns)) < 2:
        return _by_regression(Y, np.zeros((0, 2), int))
    if problem.sample and problem.level is not None:
        removed = suspects.candidates(Y, present) if remove else torch.zeros_like(present)
        model = partial(problem.sample.model, rows=len(Y), level=float(problem.level[0]))
        return _by_regression(Y, removed.nonzero().numpy(), model)
    live = torch.from_numpy(rows[:, None]), torch.from_numpy(columns)
    core, present = Y[live], present[live]
    levels, variance = None, None if problem.level is None else float(problem.level[0]) ** 2
    if pattern := stated_pattern(problem):
        levels, variance = (pattern.rows[0, rows], pattern.columns[0, columns]), 1.0
    fit_levels = problem.model != "white" and variance is None

    def solve(removed: Tensor) -> tuple[Tensor, Completion, Fit]:
        used = present & ~removed
        means = _lone_means(core, used)
        if len(core) < core.shape[1]:  # the variables may be its rows
            means = means + _lone_means((core - means).mT, used.mT)[:, None]
        completion = Completion(core - means, used)
        return means, completion, completion.solve(levels, fit_levels)

    removed = suspects.candidates(core, present) if remove else torch.zeros_like(present)
    means, completion, fit = solve(removed)
    counts = remove and problem.model != "white" and are_counts(core)
    for _ in range(_RECHECKS * remove):
        again = suspects.outliers_of(core, present, removed, means, fit, counts)
        if torch.equal(again, removed):
            break
        removed = again
        means, completion, fit = solve(removed)
    if not (removed.any() or problem.Y.isnan().any()):
        return None

    places = removed.nonzero().numpy()
    places = np.c_[rows[places[:, 0]], columns[places[:, 1]]]
    fades = fit.rank > 2 and completion.last_over_edge(fit) < _CLEAR
    levelled = fit_levels and bool(np.ptp(fit.rows) or np.ptp(fit.columns))
    high = fit.rank > _HIGH_RANK * min(core.shape)
    if fit.rank >= completion.most or (high and ((fades and levelled) or not fit.converged)):
        if len(core) >= 2 * core.shape[1] and levels is None:
            return _by_regression(Y, places)
        if levelled:  # without a floor, fitted levels run away
            fit = completion.solve(completion.first_levels(), False)

    whole, seen = Y.nan_to_num(), completion.seen(fit.rank)
    whole[rows] = first.nan_to_num()
    clean = whole.clone()
    whole[live] = means + completion.whole(fit, fit.variance if variance is None else variance)
    signal = fit.signal() * fit.scale
    if problem.refine and fit.variance and fit.rank < completion.most:
        # The vectors are those of a whole matrix with more noise, in proportion to the share that
        # is missing.
        noise_std = float((fit.scale.square().mean() * fit.variance / seen).sqrt())
        known = torch.where(completion.present, completion.Y, torch.nan)
        signal = refined(known, signal, fit.rank, of_levels(fit.rows, fit.columns), noise_std)
    clean[live] = means + signal
    doubts = [
        None if fit.converged else flags.HOLES_NOT_CONVERGED,
        flags.FADES_UNSEEN if fades and seen < _SCARCE else None,
        flags.TOO_FEW_ENTRIES if fit.rank >= completion.most else None,
    ]
    for axis, entries in enumerate(completion.counts):
        if entries.min() < fit.rank + axis:
            index = int((rows, columns)[axis][entries.argmin()])
            doubts.append(flags.thin_line(problem.line(axis, index), fit.rank))
    dof = seen * (completion.p - fit.rank) * (completion.d - fit.rank)
    ranks = fit.rank, fit.rank + bool(means.any())
    return _Repair(whole, clean, ranks, places, completion.share, dof, tuple(doubts))


def _lone_means(Y: Tensor, present: Tensor) -> Tensor:
    """The columns' means that the rest of a row may not predict, and 0 for the others.

    A low-rank fit draws what it cannot predict toward zero. With each mean t in standard deviations
    of its column, the error is ``t / sqrt(1 + sum of t^2 over the entries that the row has)``.
    """
    counts = present.sum(0).clamp_min(1)
    means = torch.where(present, Y, 0).sum(0) / counts
    variances = squares(torch.where(present, Y - means, 0)).sum(0) / counts
    sizes = squares(means) / variances.clamp_min(1e-300)
    return means * (sizes > 1 + sizes.sort().values[:-_LOST_TOGETHER].sum())


def _by_regression(Y: Tensor, places: Array, model: regression.Model | None = None) -> _Repair:
    """Each hole, and each of these `places`, is predicted from the rest of its row.

    Without a `model` of the covariance, that is for tables that no low rank describes.
    """
    Y = Y.index_put(tuple(torch.from_numpy(places).T), Y.new_tensor(torch.nan))
    filled, holes = regression.fill(Y, model=model), Y.isnan()
    unsettled = None if filled.converged else flags.HOLES_NOT_CONVERGED
    count, doubts = float((~holes).sum()), (unsettled if model else flags.BY_REGRESSION,)
    return _Repair(
        filled.drawn,
        filled.expected,
        (0,),
        places,
        count / Y.numel(),
        count,
        doubts,
        holes & (not model),
    )
