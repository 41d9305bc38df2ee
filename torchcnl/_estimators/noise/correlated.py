"""Noise that is stationary along the rows, the columns or both, with levels too."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from ..problem import Problem, Solution
from . import fitting
from .candidate import Candidate
from .model import NoiseModel
from .refit import Task
from .whitening import Lost, Side, Whitening

# Fitted to a photograph, the weaker axis's correlation is over this share of the stronger's.
_ALIKE = 0.6


class Correlated(NoiseModel):
    name = "correlated"
    description = "correlated between neighbours"

    def candidates(
        self, problem: Problem, lost: Lost, tried: list[Solution]
    ) -> Iterator[Candidate]:
        task = replace(Task.of(problem, lost, tried[0]), correlated=(True, True))
        # If a simpler model passed its tests, a correlation can only be hiding in many of its
        # components.
        passed = [solution.fit for solution in tried if not solution.rejected]
        # otherwise their tests did not look for correlation
        tested = len(problem.Y) == 1 and not problem.extra_rows
        if tested and any(3 * fit.rank <= len(fit.s) for fit in passed):
            return
        if fitted := fitting.fit(replace(task, rivalled=bool(passed))):
            yield Candidate.of_fit(fitted)
            # A smooth signal passes for a correlation, about as much along both axes. If one is far
            # stronger, it may be that of the noise, and is fitted alone.
            rows, columns = fitted.view.whitening.rows, fitted.view.whitening.columns
            weaker, stronger = sorted(tried[-1].smoothness)
            if 0 < weaker < _ALIKE * stronger:
                down = tried[-1].smoothness[0] == stronger
                sides = (rows, Side(columns.levels)) if down else (Side(rows.levels), columns)
                if fitted := fitting.fit(
                    replace(task, correlated=(down, not down)), Whitening(*sides)
                ):
                    yield Candidate.of_fit(fitted)
        white = tried[0].fit  # a filter would have given it many components, or no floor
        if white.noise_std and white.clear and not white.high:
            return
        # Zero singular values may be frequencies that resampling has removed.
        resampled = lost.columns.shape[-1] > 1 and not problem.extra_rows
        if resampled:
            task = replace(task, lost=lost._replace(columns=lost.columns[:, :0]))
        for filtered in [False] * resampled + [True]:
            unexplained = all(solution.rejected for solution in tried)
            if unexplained and (fitted := fitting.fit(replace(task, filtered=filtered))):
                yield Candidate.of_fit(fitted)
