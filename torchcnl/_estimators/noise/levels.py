"""Independent noise with a level for each row, each column or both."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from ..problem import Problem, Solution
from . import fitting
from .candidate import Candidate
from .model import NoiseModel
from .refit import Task
from .whitening import Lost


class Levels(NoiseModel):
    name = "levels"
    description = "independent, with levels that differ"

    def candidates(
        self, problem: Problem, lost: Lost, tried: list[Solution]
    ) -> Iterator[Candidate]:
        task = replace(Task.of(problem, lost), rivalled=problem.model == "auto")
        # The level of a short row is poorly measured, so the columns' alone are tried first.
        in_two_steps = task.rows and tried[0].fit.narrow
        if in_two_steps and (fitted := fitting.fit(replace(task, rows=False))):
            yield Candidate.of_fit(fitted)
        if (fitted := fitting.fit(task)) and (
            fitted.view.whitening.rows.levels or not in_two_steps
        ):
            yield Candidate.of_fit(fitted)
