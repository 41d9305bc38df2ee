"""Counts out of a fixed number n, such as genotypes or yes-or-no answers.

The variance is ``mean (1 - mean / n)``, and ``Y (n - Y) / (n - 1)`` estimates it without bias.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from ..._checks import Array
from ..problem import Pattern, Problem, Solution
from .candidate import Candidate
from .levels import Levels
from .model import Margins, NoiseModel, are_counts, separable
from .whitening import Lost


class Binomial(NoiseModel):
    name = "binomial"
    description = "that of counts out of a fixed number"
    of_counts = True

    def require(self, values: Tensor) -> None:
        if not are_counts(values):
            raise ValueError(
                'Y has entries that are negative or not whole, but noise="binomial" is for raw '
                'counts out of a fixed number; pass those, or use noise="auto"'
            )

    def pattern(self, margins: Margins) -> Pattern:
        """The largest count stands for n. It may fall short, so the level is not exact."""
        n = margins.largest

        def variance(mean: Array, square: Array) -> Array:
            return (n * mean - square) / (n - 1) if n > 1 else mean * (1 - mean)

        levels = separable(variance(*margins.rows), variance(*margins.columns), margins.length)
        return Pattern(*levels, self.name, self.exact, (0, n))

    def named(self, solution: Solution, problem: Problem) -> Solution:
        bounds = None if problem.extra_rows else (0, float(problem.raw.nan_to_num().max()))
        return replace(solution, kind=self.name, bounds=bounds)

    def candidates(
        self, problem: Problem, lost: Lost, tried: list[Solution]
    ) -> Iterator[Candidate]:
        yield from super().candidates(problem, lost, tried)
        # With one trial, the margins cannot separate the noise's variance from the signal's, so
        # fitted levels are tried too.
        if problem.model == self.name:
            yield from Levels().candidates(problem, lost, tried)
