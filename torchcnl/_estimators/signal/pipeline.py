"""The signal estimator from top to bottom: reduce, choose the noise and shrink, undo."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch

from .. import major
from ..noise import select, spare
from ..problem import Answer, Problem
from ..reduce import holes, lines, steps
from ..refine.step import refine


def solve(problem: Problem) -> Answer:
    return _through((steps.rescale, holes.fill, major.count, steps.turn), _by_groups, problem)


def _by_groups(problem: Problem) -> Answer:
    """What is left of a matrix without its constant and repeated rows or columns may be wide
    again."""
    rest = steps.centre, steps.turn, spare.step, refine
    parts = [
        (members, _through((step, *rest), select.solve, problem.take(members)))
        for members, step in lines.groups(problem)
    ]
    if len(parts) == 1:
        return parts[0][1]
    clean = torch.empty_like(problem.Y) if problem.denoise else None
    answer = Answer(parts[0][1].solutions[:1] * len(problem.Y), clean)
    for members, part in parts:
        answer.put(members, part)
    return answer


def _through(
    reductions: Sequence[steps.Step], last: Callable[[Problem], Answer], problem: Problem
) -> Answer:
    if not reductions:
        return last(problem)
    simpler, undo = reductions[0](problem)
    return undo(_through(reductions[1:], last, simpler))
