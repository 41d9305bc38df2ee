"""What the steps of the signal estimator hand to each other: a problem, and its answer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import Tensor

from .._checks import Array
from .flags import Code, Flag
from .noise.evidence import Evidence
from .spectrum.result import SpectrumFit

if TYPE_CHECKING:
    from .noise.sample import NoiseSample
    from .noise.whitening import Whitening

_UNTESTED = Evidence("white", 0, 0, 0.0, misfit=True)


class Pattern(NamedTuple):
    """Noise whose standard deviation is a row's factor (batch, m) times a column's (batch, n).

    Unless it is `exact`, it is known only up to one factor. The signal lies within `bounds`.
    """

    rows: Array
    columns: Array
    kind: str = "map"
    exact: bool = True
    bounds: tuple[float, float] | None = None


@dataclass(frozen=True)
class Problem:
    """Matrices (batch, m, n) in double precision, and what is asked about them.

    Attributes:
        raw: `Y` before it was centred and its missing entries were filled. Rounding errors and the
            variances of counts follow these values.
        rounding: The relative precision in which they were stored.
        model: The name of a noise model, or ``"auto"``.
        level: The noise level of each matrix, if it is known.
        pattern: That of each row and column, if it is known.
        mean_dim: The dimension along which the means are to be subtracted, if any.
        denoise: Whether the denoised matrices are wanted.
        shared: Whether all matrices have the same noise model and levels.
        extra_rows: Rows removed by QR compression. They still count as degrees of freedom.
        line: The name of a row (axis 0) or a column of the user's matrix, for messages.
        rough: Assume white noise without a test, and do not fit a spectrum that has no gap.
        sample: What rows of noise alone say of its covariance. `level` is then given too.
        refine: Whether the singular vectors are to be denoised too.
        major: Whether the major rank is wanted.
        spares: Whether to put back what a chosen model removes, and is not noise.
        turned: Whether the rows are the user's columns.
    """

    Y: Tensor
    raw: Tensor
    rounding: float
    model: str = "auto"
    level: Array | None = None
    pattern: Pattern | None = None
    mean_dim: int | None = None
    denoise: bool = False
    shared: bool = False
    remove_outliers: bool = False
    extra_rows: int = 0
    line: Callable[[int, int], str] = lambda axis, index: f"{('row', 'column')[axis]} {index}"
    rough: bool = False
    sample: NoiseSample | None = None
    refine: bool = False
    major: bool = False
    spares: bool = False
    turned: bool = False

    @property
    def beta(self) -> int:
        return 2 if self.Y.is_complex() else 1

    @property
    def noise_is_known(self) -> bool:
        return self.level is not None or self.pattern is not None

    def mapped(self, function: Callable[[Tensor], Tensor], **changes: Any) -> Problem:
        """With `function` applied to both `Y` and `raw`."""
        Y = function(self.Y)
        return replace(self, Y=Y, raw=Y if self.raw is self.Y else function(self.raw), **changes)

    def noise_of(self, members: list[int] | slice) -> Problem:
        """With what is known of the noise of some matrices."""
        level, pattern = None if self.level is None else self.level[members], self.pattern
        if pattern:
            pattern = pattern._replace(rows=pattern.rows[members], columns=pattern.columns[members])
        return replace(self, level=level, pattern=pattern)

    def take(self, members: list[int]) -> Problem:
        if len(members) == len(self.Y):
            return self
        return self.noise_of(members).mapped(lambda Y: Y[members])

    def transposed(self) -> Problem:
        pattern, dim = self.pattern, self.mean_dim and -3 - self.mean_dim
        pattern = pattern and pattern._replace(rows=pattern.columns, columns=pattern.rows)
        sample = self.sample and self.sample.transposed()
        return self.mapped(
            lambda Y: Y.mT, pattern=pattern, mean_dim=dim, sample=sample, turned=not self.turned
        )


@dataclass(frozen=True)
class Solution:
    """What is known of one matrix.

    Attributes:
        fit: Of its spectrum, once its noise is white.
        observed: Its own singular values.
        values: Those of its signal, as many as the rank.
        kind: The noise model.
        rows, columns: The noise level of each, over `noise_std`; None if all are 1.
        share: The noise's variance over all entries, as a share of that of `fit`.
        outliers: The row and the column of each.
        evidence: What the choice of its noise model rested on.
        steps: The answers under white noise and under the model whose noise may be removed.
        spared: Whether some of what that model takes for noise was put back.
        remover: The solution whose noise was removed, or most of it, if that is another one.
        bounds: Those of the signal's entries, if the noise model has any.
        whitening: The map that made its noise white, if that is more than `rows` and `columns`.
        major: The major rank, if it was asked for.
    """

    fit: SpectrumFit
    observed: Array
    values: Array
    numerical_rank: int
    kind: str = "white"
    rows: Array | None = None
    columns: Array | None = None
    share: float = 1.0
    outliers: Array | None = None
    evidence: Evidence = _UNTESTED
    steps: tuple[Answer, ...] = ()
    spared: bool = False
    remover: Solution | None = None
    bounds: tuple[float, float] | None = None
    doubts: tuple[Flag, ...] = ()
    whitening: Whitening | None = None
    major: int | None = None

    @classmethod
    def of(cls, fit: SpectrumFit, observed: Array, numerical_rank: int) -> Solution:
        return cls(fit, observed, fit.a[: fit.rank], numerical_rank)

    @property
    def noise_std(self) -> float:
        return self.fit.noise_std * float(np.sqrt(self.share))

    @property
    def flags(self) -> tuple[Flag, ...]:
        return (*self.doubts, self.fit.flag) if self.fit.flag else self.doubts

    def with_evidence(self, **changes: Any) -> Solution:
        return replace(self, evidence=replace(self.evidence, **changes))

    def has(self, code: Code) -> bool:
        return any(flag.code == code for flag in self.flags)

    def flagged(self, *flags: Flag | None) -> Solution:
        return replace(self, doubts=(*self.doubts, *filter(None, flags))) if any(flags) else self

    def transposed(self) -> Solution:
        if (
            self.rows is None
            and self.columns is None
            and self.outliers is None
            and not self.remover
        ):
            return self
        outliers = None if self.outliers is None else self.outliers[:, ::-1]
        whitening = self.whitening and self.whitening.transposed()
        turned = replace(self, rows=self.columns, columns=self.rows, outliers=outliers)
        return replace(
            turned, whitening=whitening, remover=self.remover and self.remover.transposed()
        )

    def scaled(self, factor: float) -> Solution:
        fit, remover = self.fit.scaled(factor), self.remover and self.remover.scaled(factor)
        observed, values = self.observed * factor, self.values * factor
        scaled = replace(self, fit=fit, remover=remover, observed=observed, values=values)
        return scaled.with_evidence(noise_std=fit.noise_std)


class Answer(NamedTuple):
    """A solution for each matrix and, if they were asked for, the denoised matrices.

    `gram` is that of the problem's matrices, centred if it asks for that. A step that changes them
    otherwise does not pass it on.
    """

    solutions: list[Solution]
    clean: Tensor | None
    gram: Tensor | None = None

    @property
    def evidence(self) -> Evidence:
        """Of matrices that share their noise: that of the one with the median rank."""
        return sorted((s.evidence for s in self.solutions), key=lambda e: e.rank)[
            len(self.solutions) // 2
        ]

    def transposed(self) -> Answer:
        solutions = [solution.transposed() for solution in self.solutions]
        return Answer(solutions, None if self.clean is None else self.clean.mT)

    def put(self, members: list[int], part: Answer) -> None:
        """Overwrite some matrices. If `part` has no denoised ones, those stay as they are."""
        for i, solution in zip(members, part.solutions, strict=True):
            self.solutions[i] = solution
        if self.clean is not None and part.clean is not None:
            self.clean[members] = part.clean.to(self.clean.device)
