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
from .residuals import bulk_excess
from .whitening import Lost

_SMALLEST_BULK = 10  # values, from which a bulk's width can be tested
_ROUNDED = 100  # a floor this far under a bulk is the rounding of a file with few digits
_LARGEST_EXCESS, _GAP = 3.5, 6  # standard errors of the bulk's width; its mean spacings


def confined(fit: SpectrumFit, s: Array, rank: int, beta: int, shrink: bool) -> SpectrumFit | None:
    """The estimate under confined noise, if the spectrum `s` of this numerical rank shows it."""
    if fit.noise_std > 0 and rank < len(s):
        return fit  # few zeros, which were left out already
    if fit.noise_std > 0:
        rank = fit.rank
        if not (0 < rank < len(s) and s[rank - 1] > _ROUNDED * s[rank]):
            return None
    if not _SMALLEST_BULK < rank < len(s):
        return None
    # The subspace may lie along either side. Along the long one, a product of two random factors
    # looks the same unless the sides are alike.
    for p in (fit.p, len(s))[: 1 + (rank * len(s) > 12 * fit.p)]:
        (found,) = spectrum.estimate(s[None, :rank], p, beta, None, shrink)
        if is_convincing(found, beta):
            return found
    return None


def is_convincing(found: SpectrumFit, beta: int, fitted: bool = False) -> bool:
    """Whether a spectrum shows a signal, a gap and a bulk of the right width. After `fitted`
    levels, the bulk may be narrower."""
    bulk = found.s[found.rank :]
    if not (found.clear and found.rank > 0 and len(bulk) >= _SMALLEST_BULK):
        return False
    if found.weak or found.s[found.rank - 1] - bulk[0] < _GAP * np.ptp(bulk) / len(bulk):
        return False
    excess = bulk_excess(bulk, found.p - found.rank, beta)
    return excess < _LARGEST_EXCESS and (fitted or excess > -_LARGEST_EXCESS)


def describe(solution: Solution, lost: Lost, size: int) -> Solution:
    """With the noise's level taken over all entries, of which the `lost` directions have none."""
    fit = solution.fit
    share = (len(fit.s) + fit.under) / size
    columns = np.sqrt(np.maximum(1 - energy(lost.columns), 0))
    columns /= np.sqrt(np.mean(columns**2))
    return replace(solution, kind="subspace", columns=columns, share=share)
