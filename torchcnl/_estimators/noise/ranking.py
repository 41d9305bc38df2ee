"""Chooses among the models of the noise: the one that needs the fewest components is taken.

Noise that a model misses shows as components. But a fitted pattern can also take in signal, so one
that is in doubt must do better by a margin. A failed test never rules a model out.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from .. import flags
from ..problem import Solution
from ..spectrum.result import CLEAR

T = TypeVar("T")

# Added to each rank, since a few components more or less say little; and the margin, as a factor
# and as a power of e for each unit of the weaker correlation, since a picture is smooth along both
# axes. They were chosen on about 110 real tables under added noise, whose mean squared error
# changes by at most 6% for 2 to 10 components, factors of 1.6 to 2.5, or powers of 4 to 7.
_FEW, _MARGIN, _SMOOTH = 5, 2.0, 5.0
# Another model's noise variance over ours, beyond which the denoised matrix is in doubt too.
_FAR_APART = (0.1, 2.0)


def best(
    contenders: Iterable[T], solutions_of: Callable[[T], list[Solution]]
) -> tuple[T | None, flags.Flag | None]:
    """The choice, and a flag if a model that was passed over gives another rank."""
    tried: list[T] = []
    firsts: list[Solution] = []
    costs = []
    for contender in contenders:
        solutions = solutions_of(contender)
        tried.append(contender)
        firsts.append(solutions[0])
        picture = _is_picture(solutions[0], firsts[0])
        if np.mean([settles(s) for s in solutions]) > 0.5 and not picture:
            return contender, None
        costs.append(_cost(solutions, picture))
    if not tried:
        return None, None
    chosen = tried[costs.index(min(costs))]
    ours, *more = solutions_of(chosen)
    return chosen, None if more or _is_clear(ours) else _rival(ours, firsts)


def settles(solution: Solution) -> bool:
    """Whether no richer model need be tried.

    What a fitted model or a narrow bulk gets wrong comes out as weak components, or as many.
    """
    fit = solution.fit
    if fit.noise_std and (solution.fitted or fit.narrow):
        return _is_clear(solution) and not fit.high
    return not solution.rejected


def _is_picture(solution: Solution, white: Solution) -> bool:
    """Correlation along both axes is more likely an image than noise, if white noise leaves a
    floor of two thirds of the singular values."""
    wide = not white.fitted and white.has_floor and 3 * white.fit.rank <= len(white.fit.s)
    return wide and min(solution.smoothness) > 0


def _cost(solutions: list[Solution], picture: bool) -> tuple[float, bool]:
    """The rank, times any margin. A tie goes to a model that passed its tests."""
    first, ranks = solutions[0], [s.fit.rank if s.noise_std else math.inf for s in solutions]
    cost = float(np.median(ranks)) + _FEW
    doubtful = first.fitted and (first.flags or picture)
    if doubtful and len(solutions) == 1:  # a batch pins its pattern down
        cost *= _MARGIN * math.exp(_SMOOTH * min(first.smoothness))
    return cost, first.rejected


def _is_clear(solution: Solution) -> bool:
    """Whether a model passed its tests, and has no component near the edge."""
    return not solution.rejected and not solution.fit.count_under(CLEAR)


def _rival(ours: Solution, solutions: list[Solution]) -> flags.Flag | None:
    """A model with another rank that finds more noise, or passes its tests; or, if ours fails its
    own, one that finds far less noise."""
    for other in sorted(solutions, key=lambda solution: -solution.noise_std):
        ratio = (other.noise_std / ours.noise_std) ** 2 if ours.noise_std else 1
        rank, its_rank = ours.fit.rank, other.fit.rank
        lower = ratio < _FAR_APART[0] and ours.rejected
        differs = other.has_floor and abs(rank - its_rank) > max(2, its_rank / 5)
        if differs and (ratio > 1 or lower or not other.rejected):
            far = lower or (ratio > _FAR_APART[1] and not other.rejected)
            return flags.rivals(ours.kind, rank, other.kind, its_rank, far)
    return None
