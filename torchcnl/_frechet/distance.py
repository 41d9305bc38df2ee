"""The distance as a number, with its interval."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .._devices import ignoring_default_device
from .._errors import ReliabilityWarning, warn
from .._memory import naming_shortages
from . import summary
from .pair import Pair, Side

_FEWEST_TRUSTED = 12  # with fewer rows, their scatter is not known to a third


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FrechetEstimate:
    """The Fréchet distance between two populations. Like FID, it is in squared units.

    Attributes:
        value: The estimate, corrected for the numbers of samples. It is never negative.
        plug_in: The usual formula on the same samples.
        samples: The numbers of rows of `X` and `Y`; ``math.inf`` for exact moments.
    """

    value: float
    plug_in: float
    samples: tuple[float, float]
    _pair: Pair

    @cached_property
    @ignoring_default_device
    def interval(self) -> tuple[float, float]:
        """A 90% confidence interval. It is computed when first read, at a few times the cost."""
        return self._pair.interval()

    @ignoring_default_device
    def at(self, n: float) -> float:
        """What the usual formula would give on average from `n` samples of `X`, with `Y` as it is.

        ``at(50_000)`` is the figure to set beside a published FID-50k.
        """
        if isinstance(n, bool) or not isinstance(n, numbers.Real):
            raise TypeError(f"n must be a number of samples, got {n!r}")
        if not float(n) >= 2:
            raise ValueError(f"n must be at least 2, got {n}")
        return max(self._pair.usual(float(n)), 0.0)

    def __float__(self) -> float:
        return self.value

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else repr(self)

    def __repr__(self) -> str:
        return (
            f"FrechetEstimate(value={self.value:.4g}, "
            f"interval=({self.interval[0]:.4g}, {self.interval[1]:.4g}), "
            f"plug_in={self.plug_in:.4g}, samples={self.samples})"
        )


def compare(X: Side, Y: Side) -> FrechetEstimate:
    samples, pair = (X.summary.samples, Y.summary.samples), Pair(X, Y)
    if min(samples) < _FEWEST_TRUSTED:
        warn(
            f"a side has only {min(samples)} rows, too few to trust the distance or its interval",
            ReliabilityWarning,
        )
    if not math.isfinite(pair.value):
        raise ValueError("the distance overflows; rescale the features")
    plug_in = max(float(pair.found.plug_in), 0.0)
    return FrechetEstimate(value=max(pair.value, 0.0), plug_in=plug_in, samples=samples, _pair=pair)


@ignoring_default_device
@naming_shortages()
def frechet_distance(X: Any, Y: Any) -> FrechetEstimate:
    """The Fréchet distance (FID, for Inception's features) without the bias of few samples.

    It is ``|m1 - m2|^2 + tr(C1 + C2 - 2 (C1 C2)^(1/2))`` for the means and covariances of the
    populations that the rows are drawn from, independently. To compare many samples with one
    reference, `FrechetDistance` decomposes that once.

    Args:
        X: Samples ``(samples, features)``, as a tensor, an array or a DataFrame. Or exact moments:
            a tuple ``(mean, covariance)``, or the path of an .npz file with `mu` and `sigma`.
        Y: The same, for the other population.

    Example:
        >>> import numpy as np
        >>> variances = 1 / np.arange(1, 301)
        >>> X = np.random.default_rng(0).normal(size=(100, 300)) * variances**0.5
        >>> distance = frechet_distance(X, (np.zeros(300), np.diag(variances)))
        >>> distance.value < 0.1 < 1 < distance.plug_in  # the truth is 0
        True
    """
    x, y = Side.read("X", X), Side.read("Y", Y)
    summary.require_width("X", x.summary.features, "Y", y.summary.features)
    return compare(x, y)
