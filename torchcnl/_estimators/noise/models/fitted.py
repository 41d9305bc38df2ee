"""Noise whose levels, or whose correlation between neighbours, are fitted to the matrix."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from ...problem import Problem
from ..candidate import Candidate
from ..fitting import fit
from ..refit import Task
from ..whitening import Lost, Side, Whitening
from .base import NoiseModel

# Fitted to a photograph, the weaker axis's correlation is over this share of the stronger's.
_ALIKE = 0.6


class Unequal(NoiseModel):
    name, description = "levels", "independent, with levels that differ"

    def fit(self, problem: Problem, lost: Lost) -> Iterator[Candidate | None]:
        """If the rows' levels cannot be fitted, as for discrete values, the columns' still may."""
        yield (both := fit(Task(problem, lost, not problem.extra_rows)))
        if not (problem.extra_rows or (both and both.converged)):
            yield fit(Task(problem, lost, False))


class Correlated(NoiseModel):
    name, description = "correlated", "correlated between neighbours"

    def fit(self, problem: Problem, lost: Lost) -> Iterator[Candidate | None]:
        task = Task(problem, lost, not problem.extra_rows, (True, True))
        yield (both := fit(task))
        # A smooth signal passes for a correlation along both axes. The stronger may be the noise's.
        rows, columns = both.view.whitening if both else Whitening()
        weaker, stronger = sorted([rows.smoothness, columns.smoothness])
        if 0 < weaker < _ALIKE * stronger:
            down = rows.smoothness == stronger
            sides = (rows, Side(columns.levels)) if down else (Side(rows.levels), columns)
            yield fit(replace(task, correlated=(down, not down)), Whitening(*sides))
        # Zero singular values may be frequencies that resampling has removed.
        if lost.columns.shape[-1] > 1 and not problem.extra_rows:
            yield fit(task := replace(task, lost=lost._replace(columns=lost.columns[:, :0])))
        yield fit(replace(task, filtered=True))
