"""What the choice of a noise model rests on: a record of numbers for each model that was tried."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from ..flags import Code
from ..spectrum.result import CLEAR, WEAK, SpectrumFit

# Up to this share of the singular values, exact zeros may be exact relations between noisy columns
# (a total, say). More of them mean that there is no noise, unless the rest clearly shows it.
RELATIONS = 1 / 8
# A correlation under the first widens no bulk noticeably. Over the second it doubles the bulk's
# own spread on a matrix of usual shape, so noise is left in the denoised copy.
SLIGHT, STRONG = 0.05, 0.25
_WIDER = 3.0  # standard errors by which the remaining spectrum may be wider than noise's


@dataclass(frozen=True)
class Evidence:
    """Of one matrix, once a model has whitened its noise.

    Attributes:
        size: The number of singular values.
        weak, near: How many components are under `WEAK`, and under `CLEAR`, detection thresholds.
        crowded: Whether the weakest lie as close to the noise as to each other.
        only_mean: Whether the signal has no component but a mean.
        levels_off: Whether the singular values end in a noise floor.
        misfit: Whether the singular values, or the levels, are not those that the model predicts.
        correlation: The residual's largest autocorrelation; NaN if it was not tested.
        excess: The standard errors by which the floor is wider than that of noise.
        convincing: Whether a wide gap and a floor of the right width leave no other reading.
        fitted, shared: Whether the model was fitted; and whether to a whole batch at once.
        of_counts: Whether the noise's variance follows from the signal, as that of counts does.
        smoothness: The strength of the noise's correlation down the rows and across the columns.
        span: How many neighbours count as one, along the axis where they are most.
    """

    kind: str
    rank: int
    size: int
    noise_std: float
    weak: int = 0
    near: int = 0
    crowded: bool = False
    very_tall: bool = False
    only_mean: bool = False
    levels_off: bool = True
    misfit: bool = False
    correlation: float = math.nan
    excess: float = 0.0
    convincing: bool = False
    fitted: bool = False
    shared: bool = False
    of_counts: bool = False
    converged: bool = True
    smoothness: tuple[float, ...] = (0.0, 0.0)
    span: float = 1.0

    @classmethod
    def of(cls, fit: SpectrumFit, kind: str, misfit: bool, **more: Any) -> Evidence:
        floor = fit.noise_std > 0 and not (fit.flag and fit.flag.code == Code.NO_FLOOR)
        weak, near = fit.count_under(WEAK), fit.count_under(CLEAR)
        more |= {"very_tall": fit.is_very_tall, "levels_off": floor, "misfit": misfit}
        return cls(kind, fit.rank, len(fit.s), fit.noise_std, weak, near, fit.crowded, **more)

    @property
    def may_absorb(self) -> bool:
        """Whether the model can have taken this matrix's signal for noise."""
        return self.fitted and not self.shared

    @property
    def is_identified(self) -> bool:
        """Ledermann's bound: past it there are more levels to fit than correlations to fit to."""
        left = self.size - self.rank
        return not self.fitted or (left**2 >= self.size + self.rank and 8 * left >= self.size)

    @property
    def has_floor(self) -> bool:
        return self.levels_off and self.is_identified

    @property
    def shows_counts(self) -> bool:
        """Whole numbers need not be counts. Those that are have a floor under a model of counts."""
        return self.of_counts and self.has_floor

    @property
    def fades(self) -> bool:
        return self.crowded and self.weak > 0

    @property
    def is_too_wide(self) -> bool:
        return self.excess > _WIDER * (1 + self.shared) and not self.fades

    @property
    def passes(self) -> bool:
        """Whether what the signal leaves passes the tests for this model's noise."""
        fails = self.misfit or self.correlation > SLIGHT or self.is_too_wide
        return self.converged and self.is_identified and not fails

    @property
    def has_gap(self) -> bool:
        return self.passes and not self.near

    @property
    def stands_clear(self) -> bool:
        """One weak component under strong ones leaves a gap. More show a signal that fades."""
        return self.passes and self.weak <= (not self.crowded)
