"""What a model of the noise is."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from ...._checks import Array
from ...problem import Pattern, Problem, Solution
from ..candidate import Candidate
from ..whitening import Lost


class Margins(NamedTuple):
    """The means of the values and of their squares, (2, batch, size), in each row and column."""

    rows: Array
    columns: Array
    largest: float
    length: int  # the number of rows, in all processes

    @classmethod
    def of(cls, Y: Tensor) -> Margins:
        """NaN is left out."""
        rows, columns = (
            np.stack([M.nanmean(dim).cpu().numpy() for M in (Y, Y * Y)]) for dim in (-1, -2)
        )
        return cls(rows, columns, float(Y.nan_to_num().max()), Y.shape[-2])


def are_counts(Y: Tensor) -> bool:
    """Whether all that is known of `Y` is whole numbers, none negative."""
    if Y.is_complex():
        return False
    return all(bool((((M >= 0) & (M.round() == M)) | M.isnan()).all()) for M in (Y[..., :2, :], Y))


def separable(rows: Array, columns: Array, length: int) -> tuple[Array, Array]:
    """Standard deviations whose products have these mean variances in each row and column.

    A row or column with no count gets half of one, or its weight would be infinite.
    """
    columns = np.maximum(columns, 0.5 / length)
    rows = np.maximum(rows, 0.5 / columns.shape[-1])
    return np.sqrt(rows / columns.mean(-1, keepdims=True)), np.sqrt(columns)


class NoiseModel:
    """A model of counts defines `pattern`. Any other defines `fit`."""

    name: ClassVar[str]
    description: ClassVar[str]
    of_counts: ClassVar[bool] = False
    exact: ClassVar[bool] = False  # whether `pattern` gives the level too

    def require(self, values: Tensor) -> None:
        """Raise a ValueError if this model was named, and the data cannot have such noise."""

    def pattern(self, margins: Margins) -> Pattern | None:
        """The noise levels that follow from the values themselves."""
        return None

    def named(self, solution: Solution, problem: Problem) -> Solution:
        """A solution as it is reported if the user named this model, even if the noise is white."""
        return replace(solution, kind=self.name) if solution.kind == "white" else solution

    def fit(self, problem: Problem, lost: Lost) -> Iterator[Candidate | None]:
        """This model's whitenings of tall matrices on the CPU, the likeliest first."""
        applies = not problem.extra_rows and (problem.model == self.name or are_counts(problem.raw))
        if applies and (pattern := self.pattern(Margins.of(problem.raw))):
            yield Candidate.of_pattern(problem, lost.if_projected(), pattern)
