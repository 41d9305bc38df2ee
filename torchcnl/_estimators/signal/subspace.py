"""Noise that is confined to a subspace, as it is after a projection or a resampling.

The matrix then lacks rank, like one without noise. The difference is in the nonzero values: they
show a signal, a gap, and a bulk of exactly the width of noise.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._checks import Array
from ..._noise.evidence import posterior
from ..noise.checks import bulk_excess
from ..noise.measured import energy
from ..noise.whitening import Lost
from . import spectrum
from .outcome import Analysis, Outcome, Request

_SMALLEST_BULK = 10
_ROUNDED = 100  # a floor this far under a bulk is the rounding of a file with few digits
_NEARLY_FULL = 0.8
_LARGEST_EXCESS, _GAP = 3.5, 6  # standard errors of the bulk's width; its mean spacings
_SHORTER = (0.75, 0.5, 0.25)  # shares of the long side that are tried
UNDECIDED = (
    "the matrix lacks a few directions, and no noise floor was found in the others: it has no "
    "noise, or its noise is confined to a subspace and is no smaller than its weakest signal"
)


def reconsider(outcome: Outcome, s: Array, rank: int, request: Request) -> Outcome | None:
    """The estimate under confined noise, if the spectrum `s` of this numerical rank shows it."""
    if outcome.noise_std > 0 and rank < len(s):
        return outcome  # few zeros, which were left out already
    if outcome.noise_std > 0:
        rank = outcome.rank
        if not (0 < rank < len(s) and s[rank - 1] > _ROUNDED * s[rank]):
            return None
    if not _SMALLEST_BULK < rank < len(s):
        return None
    # The subspace may lie along either side. Along the long one, a product of two random factors
    # looks the same unless the sides are alike.
    for p in (outcome.p, len(s))[: 1 + (rank * len(s) > 12 * outcome.p)]:
        (found,) = spectrum.estimate(s[None, :rank], p, request.beta, None, request.denoise)
        if is_convincing(found, request.beta):
            return found
    return None


def along_the_length(analysis: Analysis, request: Request) -> Analysis:
    """Noise confined to part of the long side lacks no rank. Its bulk is that of fewer rows, and
    the part beyond the usual edge passes for a signal that fades."""
    outcome = analysis.outcome
    s, d = outcome.s[None] / np.median(outcome.s), len(outcome.s)
    for p in (round(share * outcome.p) for share in _SHORTER if share * outcome.p >= d):
        rank = int(posterior(s, p, request.beta).rank[0])
        bulk = s[0, rank:] ** 2
        if len(bulk) < 2 * _SMALLEST_BULK or outcome.rank - rank <= 2 or 3 * rank > d:
            continue
        # The length at which John's statistic is zero.
        fewer = (
            round((len(bulk) + 2 - request.beta) / (np.mean(bulk**2) / np.mean(bulk) ** 2 - 1))
            + rank
        )
        if d <= fewer < outcome.p:
            (found,) = spectrum.estimate(
                outcome.s[None], fewer, request.beta, None, request.denoise
            )
            if is_convincing(found, request.beta) and found.rank < outcome.rank - 2:
                return replace(
                    analysis,
                    outcome=found,
                    values=found.a[: found.rank],
                    kind="subspace",
                    share=fewer / outcome.p,
                )
    return analysis


def is_convincing(found: Outcome, beta: int, fitted: bool = False) -> bool:
    """`fitted` levels leave a bulk that is too narrow."""
    bulk = found.s[found.rank :]
    if not (found.clear and found.rank > 0 and len(bulk) >= _SMALLEST_BULK):
        return False
    if found.weak or found.s[found.rank - 1] - bulk[0] < _GAP * np.ptp(bulk) / len(bulk):
        return False
    excess = bulk_excess(bulk, found.p - found.rank, beta)
    return excess < _LARGEST_EXCESS and (fitted or excess > -_LARGEST_EXCESS)


def describe(analysis: Analysis, lost: Lost, size: int) -> Analysis:
    """With the noise's level taken over all entries, of which the `lost` directions have none."""
    outcome = analysis.outcome
    share = (len(outcome.s) + outcome.under) / size
    columns = np.sqrt(np.maximum(1 - energy(lost.columns), 0))
    columns /= np.sqrt(np.mean(columns**2))
    return replace(analysis, kind="subspace", columns=columns, share=share)


def undecided(analysis: Analysis) -> Analysis:
    """Flag "no noise" where it rests on a few zeros alone."""
    outcome = analysis.outcome
    if outcome.noise_std == 0 and _NEARLY_FULL * len(outcome.s) < outcome.rank > _SMALLEST_BULK:
        return analysis.doubted(UNDECIDED)
    return analysis
