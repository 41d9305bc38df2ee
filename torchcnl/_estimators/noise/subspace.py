"""Noise that is confined to a subspace, as it is after a projection or a resampling.

The matrix is then rank-deficient, like one without noise. The difference is in the nonzero values:
they show a signal, a gap, and a bulk of exactly the width of noise.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._checks import Array
from ..linalg import energy
from ..problem import Solution
from ..spectrum import estimate as spectrum
from ..spectrum.result import SpectrumFit
from .whitening import Lost

_SMALLEST_BULK = 10  # values, from which a bulk's width can be tested
_ROUNDED = 100  # a floor this far under a bulk is the rounding of a file with few digits
_LARGEST_EXCESS, _GAP = 3.5, 6  # standard errors of the bulk's width; its mean spacings


def confined(fit: SpectrumFit, s: Array, rank: int, beta: int, shrink: bool) -> SpectrumFit | None:
    """The estimate under confined noise, if the spectrum `s` of this numerical rank shows it."""
    is_rounding = 0 < fit.rank < rank == len(s) and s[fit.rank - 1] > _ROUNDED * s[fit.rank]
    if fit.noise_std and not is_rounding:
        return None
    rank = fit.rank if fit.noise_std else rank
    # The subspace may lie along either side. Along the long one, a product of two random factors
    # looks the same unless the sides are alike.
    lengths = (fit.p, len(s))[: 1 + (rank * len(s) > 12 * fit.p)]
    for p in lengths if _SMALLEST_BULK < rank < len(s) else ():
        (found,) = spectrum.estimate(s[None, :rank], p, beta, None, shrink)
        if has_wide_gap(found) and abs(bulk_excess(found, beta)) < _LARGEST_EXCESS:
            return found
    return None


def has_wide_gap(fit: SpectrumFit) -> bool:
    """Whether a signal stands well apart from a bulk that is large enough to test."""
    bulk = fit.s[fit.rank :]
    if fit.flag or fit.crowded or fit.weak or not fit.rank or len(bulk) < _SMALLEST_BULK:
        return False
    return bool(fit.s[fit.rank - 1] - bulk[0] >= _GAP * np.ptp(bulk) / len(bulk))


def bulk_excess(fit: SpectrumFit, beta: int) -> float:
    """John's test of sphericity: a standard normal if the bulk is as wide as that of noise."""
    power = fit.s[min(fit.rank, len(fit.s) - 1) :] ** 2
    spread = np.mean(power**2) / np.mean(power) ** 2 - 1
    return float(((fit.p - fit.rank) * spread - len(power) - (beta == 1)) / np.sqrt(4 / beta))


def describe(solution: Solution, lost: Lost, size: int) -> Solution:
    """With the noise's level taken over all entries, of which the `lost` directions have none."""
    fit = solution.fit
    share = (len(fit.s) + fit.under) / size
    columns = np.sqrt(np.maximum(1 - energy(lost.columns), 0))
    columns /= np.sqrt(np.mean(columns**2))
    return replace(solution, kind="subspace", columns=columns, share=share)
