"""What the steps of the signal estimator hand to each other."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..._checks import Array

_WEAK = 1.6  # detection thresholds


@dataclass(frozen=True)
class Request:
    """`rounding` is relative. `hidden` rows belong to the matrix, but are only in its spectrum."""

    beta: int
    rounding: float
    denoise: bool
    noise: str = "white"
    shared: bool = False
    hidden: int = 0
    diagnose: bool = True  # whether white noise that was asked for is checked
    need_gap: bool = False  # whether a signal of over half the rank must end in a gap


class Known(NamedTuple):
    """What the user knows of the noise: a level for each matrix, or for each row and column."""

    level: Array | None = None
    rows: Array | None = None
    columns: Array | None = None

    def take(self, matrices: Any) -> Known:
        return Known(*(None if part is None else part[matrices] for part in self))

    def transposed(self) -> Known:
        return Known(self.level, self.columns, self.rows)


@dataclass(frozen=True)
class Outcome:
    """The estimate for one spectrum `s` of white noise whose longer side is `p`, in its units.

    `a` is the model's clean spectrum, which goes on past `rank` if the signal fades into the noise.
    `kept` is the share of each value that denoising keeps, if that was asked for. `crowded` says
    that no gap parts signal from noise. `error` is the standard error of log `noise_std`, and
    `under` counts the values under the noise's bulk, which are not in `s`.
    """

    s: Array
    p: int
    rank: int
    noise_std: float
    a: Array
    ranks: tuple[int, int]
    kept: Array | None = None
    crowded: bool = False
    reason: str | None = None
    error: float = 0.0
    under: int = 0

    @classmethod
    def noise_free(cls, s: Array, p: int, rank: int, noise_std: float = 0.0) -> Outcome:
        a = np.where(np.arange(len(s)) < rank, s, 0)
        return cls(s, p, rank, noise_std, a, (rank, rank), np.ones_like(s))

    @property
    def clear(self) -> bool:
        return not (self.reason or (self.crowded and self.weak))

    @property
    def strength(self) -> float:
        """The last component, in detection thresholds of the noise that is left."""
        threshold = self.noise_std * ((self.p - self.rank) * (len(self.s) - self.rank)) ** 0.25
        return float(self.a[self.rank - 1] / threshold) if self.rank and threshold else np.inf

    @property
    def weak(self) -> bool:
        """Whether the last component is so near the edge that more may lie under it."""
        return self.strength < _WEAK

    def scaled(self, factor: float) -> Outcome:
        return replace(
            self, s=self.s * factor, a=self.a * factor, noise_std=self.noise_std * factor
        )


@dataclass(frozen=True)
class Analysis:
    """One matrix: the estimate, its full observed spectrum, and what is reported of the signal.

    `rows` and `columns` are each line's noise over `noise_std`; None if all are 1. `spikes` holds
    the row and the column of each.
    """

    outcome: Outcome
    observed: Array
    values: Array  # as many as the rank
    numerical_rank: int
    kind: str = "white"
    rows: Array | None = None
    columns: Array | None = None
    spikes: Array | None = None
    share: float = 1.0  # of the directions that have noise

    @classmethod
    def of(cls, outcome: Outcome, observed: Array, numerical_rank: int) -> Analysis:
        return cls(outcome, observed, outcome.a[: outcome.rank], numerical_rank)

    def doubted(self, reason: str | None) -> Analysis:
        return replace(self, outcome=replace(self.outcome, reason=reason)) if reason else self

    def transposed(self) -> Analysis:
        if self.rows is None and self.columns is None and self.spikes is None:
            return self
        spikes = None if self.spikes is None else self.spikes[:, ::-1]
        return replace(self, rows=self.columns, columns=self.rows, spikes=spikes)

    def scaled(self, factor: float) -> Analysis:
        if factor == 1:
            return self
        outcome = self.outcome.scaled(factor)
        return replace(
            self, outcome=outcome, observed=self.observed * factor, values=self.values * factor
        )


class Separation(NamedTuple):
    """For a batch: the analyses and, if they were asked for, the denoised matrices."""

    analyses: list[Analysis]
    clean: Tensor | None
