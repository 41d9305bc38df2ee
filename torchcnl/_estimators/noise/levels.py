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
        task = replace(Task.of(problem, lost, tried[0]), rivalled=problem.model == "auto")
        # A short row's variance is poorly measured, and its fit may not converge. So column levels
        # alone are tried first on a very tall matrix, and as a last resort on any other.
        early = task.rows and tried[0].fit.narrow
        if early and (fitted := fitting.fit(replace(task, rows=False))):
            yield Candidate.of_fit(fitted)
        if (fitted := fitting.fit(task)) and (fitted.view.whitening.rows.levels or not early):
            yield Candidate.of_fit(fitted)

    def last_resort(self, problem: Problem, lost: Lost, tried: list[Solution]) -> Candidate | None:
        task, white = Task.of(problem, lost, tried[0]), tried[0]
        done = white.fit.narrow or any(solution.kind == self.name for solution in tried)
        if done or white.has_floor or not task.rows:
            return None
        fitted = fitting.fit(replace(task, rows=False))
        return Candidate.of_fit(fitted) if fitted else None
