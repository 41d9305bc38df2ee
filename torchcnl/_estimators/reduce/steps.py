"""What a step is, and the three small ones: units, orientation and means."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .. import inputs
from ..linalg import unit_of
from ..problem import Answer, Problem

Undo = Callable[[Answer], Answer]
# A step returns a simpler problem, and what turns its answer into that of the one it was given.
Step = Callable[[Problem], tuple[Problem, Undo]]


def unchanged(answer: Answer) -> Answer:
    return answer


def rescale(problem: Problem) -> tuple[Problem, Undo]:
    """Entries whose squares would overflow or underflow are brought near 1."""
    scale = unit_of(problem.Y)[:, None, None]
    units, pattern = scale.flatten().cpu().numpy(), problem.pattern
    if (units == 1).all():
        return problem, unchanged

    def undo(answer: Answer) -> Answer:
        with np.errstate(over="ignore", invalid="ignore"):  # the final check names an overflow
            solutions = [s.scaled(unit) for s, unit in zip(answer.solutions, units, strict=True)]
        return Answer(solutions, None if answer.clean is None else answer.clean * scale)

    level = None if problem.level is None else problem.level / units
    pattern = pattern and pattern._replace(rows=pattern.rows / units[:, None])
    return problem.mapped(lambda Y: Y / scale, level=level, pattern=pattern), undo


def turn(problem: Problem) -> tuple[Problem, Undo]:
    """A wide matrix is transposed."""
    if problem.Y.shape[-2] + problem.extra_rows >= problem.Y.shape[-1]:
        return problem, unchanged
    return problem.transposed(), Answer.transposed


def centre(problem: Problem) -> tuple[Problem, Undo]:
    """The means are subtracted, if that was asked for."""
    if problem.mean_dim is None:
        return problem, unchanged
    mean, centred = inputs.subtract_mean(problem.Y, problem.mean_dim)

    def undo(answer: Answer) -> Answer:
        return answer if answer.clean is None else answer._replace(clean=answer.clean + mean)

    return replace(problem, Y=centred, mean_dim=None), undo
