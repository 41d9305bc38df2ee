"""Chooses among the noise models: the one that needs the fewest signal components is taken.

Noise that a model misses shows up as extra components. But a model that is fitted to the data can
also absorb real signal, and so lower the rank. The data cannot always tell these two apart, so a
doubtful fit must beat the others by a margin, and the answer that removes less is preferred.
docs/method.md states the rule, under "Choosing the noise model".
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from .. import flags
from ..problem import Solution
from ..spectrum.result import CLEAR, WEAK

T = TypeVar("T")

# The cost of a model is (rank + _FEW) * margin, since a few components more or less say little.
# Both were chosen on over 100 real tables under added noise.
_FEW, _MARGIN = 5, 2.0
# Fitted to a slightly noisy photograph, the correlation along the weaker axis has over this
# strength, and over this share of the other's. A filter in time is far stronger than the sharing of
# noise by neighbouring sensors.
_TEXTURE, _SHARE = 0.3, 0.25
# White noise this far under another model's level is only that of the columns in the smallest unit.
_UNITS = 0.1
# Another model's noise variance over ours, outside which the denoised matrix is in doubt too.
_FAR_APART = (0.1, 2.0)


def best(
    contenders: Iterable[T], solutions_of: Callable[[T], list[Solution]]
) -> tuple[T | None, flags.Flag | None]:
    """The choice, and a flag if a model that was passed over gives another rank.

    `contenders` go from the simplest model to the richest, and are computed only as far as needed.
    Each has a solution for every matrix that shares its noise; usually that is one matrix.
    """
    tried: list[T] = []
    firsts: list[Solution] = []
    for contender in contenders:
        solutions = solutions_of(contender)
        tried.append(contender)
        firsts.append(solutions[0])
        if np.mean([settles(s) for s in solutions]) > 0.5 and not _is_image(firsts[-1], firsts):
            return contender, None
    if not tried:
        return None, None
    chosen = min(tried, key=lambda each: _cost(solutions_of(each), firsts))
    ours, *more = solutions_of(chosen)
    return chosen, None if more or _is_clear(ours) else _rival(ours, firsts)


def settles(solution: Solution) -> bool:
    """Whether this model explains the data so well that no richer one need be tried.

    Passing the tests is not enough for a fitted model, or for a very tall matrix. Their errors come
    out as weak components, or as many, so there must be neither.
    """
    fit = solution.fit
    if fit.noise_std and (solution.fitted or fit.narrow):
        return _is_clear(solution) and not fit.high
    return not solution.rejected


def _is_clear(solution: Solution) -> bool:
    """Whether a model passed its tests, and has no component near the noise edge."""
    return not solution.rejected and not solution.fit.count_under(CLEAR)


def _cost(solutions: list[Solution], tried: list[Solution]) -> tuple[bool, float, bool]:
    """A sort key. A fit to image content goes last, and a tie to a model that passed its tests."""
    first, ranks = solutions[0], [s.fit.rank if s.noise_std else math.inf for s in solutions]
    cost = float(np.median(ranks)) + _FEW
    if len(solutions) > 1:  # a fit to a whole batch cannot absorb the signal of one matrix
        return False, cost, first.rejected
    return _is_image(first, tried), cost * _margin(first, tried), first.rejected


def _margin(solution: Solution, tried: list[Solution]) -> float:
    """How many times fewer components this model must need than one that is not in doubt.

    A fitted model may have absorbed signal, unless a clear gap shows that none lies near its noise.
    """
    if solution.fitted:
        return 1.0 if _is_clear(solution) else _MARGIN
    dwarfed = solution.noise_std < _UNITS * max(other.noise_std for other in tried)
    return _MARGIN if dwarfed and not solution.has_floor else 1.0


def _is_image(solution: Solution, tried: list[Solution]) -> bool:
    """Whether what a model calls noise is more likely a signal that is smooth along both axes.

    In such a matrix, no fit is trusted that fails its tests. A correlation along both axes counts
    as noise only if it also has a gap, and white noise explains little. One weak component under
    strong ones leaves a gap; more show a signal that fades.
    """
    weaker, stronger = next((sorted(s.smoothness) for s in tried if all(s.smoothness)), (0, 0))
    if solution.fitted and solution.rejected and weaker > max(_TEXTURE, _SHARE * stronger):
        return True
    white = tried[0]
    wide_floor = not white.fitted and white.has_floor and 3 * white.fit.rank <= len(white.fit.s)
    doubtful = wide_floor or solution.rejected or solution.fit.count_under(WEAK) > 1
    return min(solution.smoothness) > 0 and doubtful


def _rival(ours: Solution, solutions: list[Solution]) -> flags.Flag | None:
    """A flag for a credible model with another rank: one that finds more noise or passes its tests
    or, if ours fails its own, one that finds far less noise. Of several, the gravest."""
    found = []
    for other in sorted(solutions, key=lambda solution: -solution.noise_std):
        ratio = (other.noise_std / ours.noise_std) ** 2 if ours.noise_std else 1
        rank, its_rank = ours.fit.rank, other.fit.rank
        lower = ratio < _FAR_APART[0] and ours.fitted and ours.rejected
        differs = other.has_floor and abs(rank - its_rank) > max(2, its_rank / 5)
        if differs and (ratio > 1 or lower or not other.rejected):
            far = lower or (ratio > _FAR_APART[1] and not other.rejected)
            found.append(flags.rivals(ours.kind, rank, other.kind, its_rank, far))
    return flags.gravest(found)
