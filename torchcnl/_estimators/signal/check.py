"""The final check of an answer, as the user will get it, however the matrix was read."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .. import flags, survey
from ..inputs import Data
from ..problem import Solution
from ..processes import from_all
from ..spectrum.estimate import quick_rank
from .options import Options

# What a level may exceed the spread by: the bias of a fitted one, and three standard errors, which
# are 1 / sqrt(entries) with the tails of counts. A noise sample adds its own.
_BIAS, _ERRORS = 0.02, 3.0
# A product without noise rarely has over this share of the full rank, unless it is tiny.
_NEARLY_FULL, _TINY = 0.8, 10


def against_the_data(
    solutions: list[Solution], data: Data, size: int, holes: bool, options: Options
) -> list[Solution]:
    """For matrices with `size` entries in all processes. Raises if the answer has overflowed."""
    allowed, checked = 1 + _BIAS + _ERRORS / math.sqrt(size), []
    center, group = options.center, options.group
    codes = [None] * len(solutions) if options.rough else survey.gap_codes(data, group)
    for i, code in enumerate(codes):
        solution, doubts = solutions[i], [code]
        if not math.isfinite(solution.observed[0]):
            cause = code.message if code else "divide it by a constant"
            raise ValueError(
                f"{data.name} is too large for its singular values to be held: {cause}"
            )
        if solution.observed[0] > 1 and not data.can_hold(solution.observed[:1]):
            doubts.append(flags.OUT_OF_RANGE)
        if level := solution.noise_std * _noisy_share(solution, group) ** 0.5:
            # A mean is one component, so the others bound the spread from below.
            others = solution.observed[1:] / level
            most = allowed + _ERRORS * solution.fit.error * (solution.kind == "sample")
            if holes or others @ others * most**2 < size:
                fits = survey.spread(data, i, level, center, group) * most >= 1
                doubts.append(None if fits else flags.EXCESS)
            if group is None and survey.is_symmetric(data, i):
                doubts.append(flags.SYMMETRIC)
        checked.append(solution.flagged(*doubts))
    return checked


def _noisy_share(solution: Solution, group: Any) -> float:
    """The share of the entries that are outside constant rows and columns, and so have noise."""
    if solution.rows is None and solution.columns is None:
        return 1.0
    rows, columns = (np.ones(1) if v is None else v**2 for v in (solution.rows, solution.columns))
    total, count = np.sum(from_all((rows.sum(), len(rows)), group), 0)
    return float(total / count * columns.mean())


def against_its_spectrum(solution: Solution, told: bool, beta: int) -> Solution:
    """Adds the flags that follow from the singular values. If the user `told` the noise, no noise
    floor is needed."""
    fit, size = solution.fit, len(solution.fit.s)
    if fit.crowded and fit.weak:  # the next value is as likely to be signal as the last
        ranks = min(fit.ranks[0], fit.rank - 1), max(fit.ranks[1], fit.rank + 1)
        solution = replace(solution, fit=replace(fit, ranks=ranks))
    if told:
        if not (fit.noise_std and fit.rank > _TINY and (fit.crowded or fit.rank == size)):
            return solution
        (rank,), (crowded,) = quick_rank(fit.s[None], fit.p, beta)
        lower = not crowded and 2 * rank < fit.rank
        return solution.flagged(flags.too_low(rank, fit.rank) if lower else None)
    if not solution.noise_std:
        nearly_full = _NEARLY_FULL * size < fit.rank > _TINY
        return solution.flagged(flags.LACKS_DIRECTIONS if nearly_full else None)
    left = size - fit.rank
    return solution.flagged(flags.few_noise_values(left, size) if left < 2 else None)
