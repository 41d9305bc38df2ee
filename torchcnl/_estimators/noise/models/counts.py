"""Counts, whose variance follows from their mean."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from ...._checks import Array
from ...problem import Pattern, Problem, Solution
from ..candidate import Candidate
from ..whitening import Lost
from .base import Margins, NoiseModel, are_counts, separable
from .fitted import Unequal


class Poisson(NoiseModel):
    name, description = "poisson", "that of counts"
    of_counts = exact = True

    def require(self, values: Tensor) -> None:
        if values.is_complex() or (values < 0).any():
            raise ValueError(
                'Y has negative or complex entries, but noise="poisson" is for raw counts; pass '
                'them before any centring or logarithm, or use noise="auto"'
            )

    def pattern(self, margins: Margins) -> Pattern:
        levels = separable(margins.rows[0], margins.columns[0], margins.length)
        return Pattern(*levels, self.name, self.exact, (0, math.inf))


class Binomial(NoiseModel):
    """Out of n trials, ``Y (n - Y) / (n - 1)`` estimates the variance without bias."""

    name, description = "binomial", "that of counts out of a fixed number"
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

    def fit(self, problem: Problem, lost: Lost) -> Iterator[Candidate | None]:
        yield from super().fit(problem, lost)
        # With one trial, the margins cannot separate the noise's variance from the signal's.
        if problem.model == self.name:
            yield from Unequal().fit(problem, lost)
