"""The models that follow white noise, from the simplest. Each sees only the problem."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._checks import Array
from ..problem import Pattern, Problem
from .candidate import Candidate
from .fitting import fit
from .refit import Task
from .whitening import Lost, Side, Whitening

# Fitted to a photograph, the weaker axis's correlation is over this share of the stronger's.
_ALIKE = 0.6
_ROUNDS, _SETTLED = 200, 1e-6  # of balancing
_FEW_COUNTS = 30  # give a line's variance to a fifth, which is about what the margins miss it by


class NoiseModel(NamedTuple):
    """It has a way to `fit` whitenings or, for counts, a line's `variance` from its mean, its mean
    square and the largest count. That is known only up to one factor, unless it is `exact`.
    Counts that are `capped` are out of a fixed number."""

    description: str
    fit: Callable[[Problem, Lost], Iterator[Candidate | None]] | None = None
    variance: Callable[[Array, Array, float], Array] | None = None
    exact: bool = False
    capped: bool = False

    def bounds(self, largest: float) -> tuple[float, float] | None:
        """Of the signal's entries."""
        return (0, largest if self.capped else math.inf) if self.variance else None


class Margins(NamedTuple):
    """The means of the values and of their squares, (2, batch, size), in each row and column."""

    rows: Array
    columns: Array
    largest: float
    length: int  # the number of rows, in all processes

    @classmethod
    def of(cls, Y: Tensor) -> Margins:
        means = [np.stack([M.nanmean(dim).cpu().numpy() for M in (Y, Y * Y)]) for dim in (-1, -2)]
        return cls(means[0], means[1], float(Y.nan_to_num().max()), Y.shape[-2])

    def pattern(self, kind: str) -> Pattern | None:
        """For a model of counts, levels whose products have its variance in each row and column.
        A line with no count gets half of one, or its weight would be infinite."""
        model = MODELS[kind]
        if not (variance := model.variance):
            return None
        rows, columns = (variance(M[0], M[1], self.largest) for M in (self.rows, self.columns))
        columns, bounds = np.maximum(columns, 0.5 / self.length), model.bounds(self.largest)
        rows = np.maximum(rows, 0.5 / columns.shape[-1]) / columns.mean(-1, keepdims=True)
        return Pattern(np.sqrt(rows), np.sqrt(columns), kind, model.exact, bounds)


def of_counts(Y: Tensor, kind: str) -> Pattern | None:
    """The margins' levels are right only if the variances are a product. So the entries' own are
    balanced, and the margins stand in where entries are missing or a line has few counts."""
    margins, variance = Margins.of(Y), MODELS[kind].variance
    if not ((first := margins.pattern(kind)) and variance):
        return None
    product, X = (first.rows[..., None] * first.columns[:, None]) ** 2, Y.cpu().numpy()
    own = np.where(np.isnan(X), product, variance(X, X * X, margins.largest))
    doubt = sum(_FEW_COUNTS / np.maximum(own.sum(axis, keepdims=True), 1e-9) for axis in (-1, -2))
    rows, columns = balance((own + doubt * product) / (1 + doubt))
    # A few very large counts make the margins' product too small for all the other entries.
    level = np.mean(own / (rows[..., None] * columns[:, None]) ** 2, (-1, -2))[:, None] ** 0.5
    return first._replace(rows=rows * np.maximum(level, 1), columns=columns)


def are_counts(Y: Tensor) -> bool:
    """Whether all that is known of `Y` is whole numbers, none negative."""
    whole = ((((M >= 0) & (M.round() == M)) | M.isnan()).all() for M in (Y[..., :2, :], Y))
    return not Y.is_complex() and all(whole)


def require(name: str, values: Tensor) -> None:
    """Raises if the data cannot be the counts that were named."""
    capped = MODELS[name].capped
    if values.is_complex() or (values < 0).any() or (capped and not are_counts(values)):
        what = "entries that are negative or not whole" if capped else "negative or complex entries"
        raise ValueError(
            f'Y has {what}, but noise="{name}" is for raw counts; pass them before any centring, '
            'scaling or logarithm, or use noise="auto"'
        )


def balance(variance: Array) -> tuple[Array, Array]:
    """Levels (..., p) and (..., d) whose product leaves each row and column of a map the mean 1.

    That is enough for the spectrum of white noise. Dividing by the map itself would not keep the
    signal's rank. A line without noise gets a level far under the others'.
    """
    least = max(1e-12 * variance[variance > 0].min(), 1e-300)
    variance, rows = np.maximum(variance, least), np.ones(variance.shape[:-1])
    for _ in range(_ROUNDS):
        columns = ((1 / rows)[..., None, :] @ variance)[..., 0, :] / variance.shape[-2]
        rows, before = (variance @ (1 / columns)[..., None])[..., 0] / columns.shape[-1], rows
        if np.abs(rows / before - 1).max() < _SETTLED:
            break
    return np.sqrt(rows), np.sqrt(columns)


def whitenings(kind: str, problem: Problem, lost: Lost) -> Iterator[Candidate | None]:
    """For tall matrices on the CPU, the likeliest first."""
    model, is_named = MODELS[kind], problem.model == kind
    if model.variance and not problem.extra_rows and (is_named or are_counts(problem.raw)):
        yield Candidate.of_pattern(replace(problem, pattern=of_counts(problem.raw, kind)), lost)
    if model.fit and (is_named or not model.variance):
        yield from model.fit(problem, lost)


def _out_of(mean: Array, square: Array, n: float) -> Array:
    """Unbiased for n trials. The largest count stands for n, and may fall short."""
    return (n * mean - square) / (n - 1) if n > 1 else mean * (1 - mean)


def _levels(problem: Problem, lost: Lost) -> Iterator[Candidate | None]:
    """If the rows' levels cannot be fitted, as for discrete values, the columns' still may."""
    yield (both := fit(Task(problem, lost, not problem.extra_rows)))
    if not (problem.extra_rows or (both and both.converged)):
        yield fit(Task(problem, lost, False))


def _correlated(problem: Problem, lost: Lost) -> Iterator[Candidate | None]:
    task = Task(problem, lost, not problem.extra_rows, (True, True))
    yield (both := fit(task))
    # A smooth signal passes for a correlation along both axes. The stronger may be the noise's.
    rows, columns = both.view.whitening if both else Whitening()
    weaker, stronger = sorted([rows.smoothness, columns.smoothness])
    if 0 < weaker < _ALIKE * stronger:
        down = rows.smoothness == stronger
        sides = (rows, Side(columns.levels)) if down else (Side(rows.levels), columns)
        yield fit(replace(task, correlated=(down, not down)), Whitening(*sides))
    if lost.columns.shape[-1] > 1 and task.rows:  # they may be frequencies that resampling removed
        found = fit(task := replace(task, lost=lost._replace(columns=lost.columns[:, :0])))
        yield found if found and found.kind == "correlated" else None
    yield fit(replace(task, filtered=True))


MODELS = {
    "poisson": NoiseModel("that of counts", variance=lambda mean, square, n: mean, exact=True),
    # With one trial the margins cannot part the noise from the signal, so levels may be fitted.
    "binomial": NoiseModel("that of counts out of a fixed number", _levels, _out_of, capped=True),
    "levels": NoiseModel("independent, with levels that differ", _levels),
    "correlated": NoiseModel("correlated between neighbours", _correlated),
}
