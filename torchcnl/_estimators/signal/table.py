"""The outermost step: what holds for a table as its user knows it, with named columns.

A cause is named only if the answer is another one without it. A table with too few rows, and a
column of identifiers, are returned as they are.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch

from ..._checks import Array
from .. import causes, flags
from ..noise.spare import FEWEST_ROWS
from ..problem import Answer, Problem, Solution

_WIDE = 50  # columns a row, from which the rows may be a few sensors, and the columns samples
_SAMPLED, _MOST_ROWS, _MOST_COLUMNS = 2048, 20_000, 500  # caps on the cost of the search

Solve = Callable[[Problem], Answer]


def solved(problem: Problem, solve: Solve, names: Sequence[str] | None, alone: bool) -> Answer:
    """`alone` says that the matrix is not one of a batch."""
    answer = solve(problem)
    if problem.spares and problem.Y.shape[1] < FEWEST_ROWS and not problem.shared:
        for i, solution in enumerate(answer.solutions):
            if not _shows_a_floor(solution, problem.Y.shape[1:]):
                _put_back(problem, answer, i, slice(None))
                answer.solutions[i] = answer.solutions[i].flagged(flags.FEW_ROWS)
    if not alone or problem.rough or problem.beta > 1 or problem.Y.shape[1] < FEWEST_ROWS:
        return answer

    def listed(columns: Sequence[int]) -> str:
        return flags.listed([problem.line(1, j) for j in columns])

    Y, doubts = problem.Y[0].cpu().numpy(), []
    if columns := causes.identifiers(Y, names):
        _put_back(problem, answer, 0, columns)
        doubts.append(flags.identifiers(listed(columns)))
    sample = Y[:: 1 + len(Y) // _SAMPLED]
    if columns := causes.zeros_for_gaps(sample):
        doubts.append(flags.zeros(listed(columns)))
    found = answer.solutions[0]
    if not (problem.noise_is_known or _is_plain(found)):
        doubts += _that_matter(problem, found, solve, sample[~np.isnan(sample).any(1)], listed)
    answer.solutions[0] = found.flagged(*doubts)
    return answer


def _is_plain(found: Solution) -> bool:
    """A clear signal over white noise. A total or a repeat would leave a value under that noise."""
    fit = found.fit
    if found.kind != "white" or not found.noise_std or found.flags or fit.weak or fit.under:
        return False
    lowest = fit.noise_std * (fit.p**0.5 - len(fit.s) ** 0.5)
    return 4 * fit.rank <= len(fit.s) and 2 * fit.s[-1] > lowest


def _shows_a_floor(found: Solution, shape: Sequence[int]) -> bool:
    """Few rows of any table are nearly independent, as those of noise are. Only very many columns
    can show that a signal stands over a floor; or that there is no noise."""
    clear = found.evidence.has_gap and not found.evidence.fitted
    is_wide = shape[1] >= _WIDE * shape[0] and found.fit.rank > 0
    return not found.noise_std or (clear and is_wide)


def _put_back(problem: Problem, answer: Answer, i: int, columns: slice | list[int]) -> None:
    """Holes, and outliers that were removed, stay filled."""
    if answer.clean is None:
        return
    given, found = ~problem.Y[i].isnan(), answer.solutions[i]
    if problem.remove_outliers and found.outliers is not None:
        given[found.outliers[:, 0].copy(), found.outliers[:, 1].copy()] = False
    answer.clean[i][:, columns] = torch.where(given, problem.Y[i], answer.clean[i])[:, columns]
    answer.solutions[i] = replace(found, spared=True, bounds=None)


def _that_matter(
    problem: Problem, found: Solution, solve: Solve, whole: Array, listed: Callable[..., str]
) -> list[flags.Flag]:
    """Flags for one-hot groups, derived columns and repeats. `whole` has rows without holes."""
    rank, (count, width) = len(found.values), problem.Y.shape[1:]
    if len(whole) < FEWEST_ROWS:
        return []

    def without(rows: Sequence[int] | Array, columns: Sequence[int]) -> Solution | None:
        """The answer for the rest, if its rank is lower by a quarter."""
        down, across = np.delete(np.arange(count), rows), np.delete(np.arange(width), columns)
        rest = problem.mapped(lambda Y: Y[:, down.tolist()][..., across.tolist()])
        if len(across) < 2 or not (~rest.Y.isnan()).any(-1).all():
            return None
        (other,) = solve(
            replace(rest, denoise=False, spares=False, refine=False, major=False)
        ).solutions
        return other if 4 * len(other.values) <= 3 * rank else None

    groups = causes.one_hot(whole)
    if groups and rank and (len(groups) > width - 2 or without([], groups)):
        return [flags.one_hot(listed(groups))]
    columns = causes.derived(whole) if width <= _MOST_COLUMNS else []
    if columns and rank and (other := without([], columns)):
        return [flags.derived(listed(columns), len(other.values), rank, not other.flags)]
    Y = problem.Y[0, :_MOST_ROWS].cpu().numpy()
    complete = np.flatnonzero(~np.isnan(Y).any(1))
    rows = complete[causes.near_repeats(Y[complete])]
    if len(rows) and rank and (other := without(rows, [])) and not other.has(flags.Code.NO_FLOOR):
        return [flags.repeats(len(rows), problem.line(0, rows[0]), len(other.values), rank)]
    return []
