"""Chooses among the models of the noise: the one that needs the fewest components is taken.

Noise that a model misses shows as components. But a fitted pattern can also take in signal, so one
that is flagged must do better by a margin.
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
# changes by at most 7% for 2 to 10 components, factors of 1.6 to 2.5, or powers of 4 to 7.
_FEW, _MARGIN, _SMOOTH = 5, 2.0, 5.0
_UNITS = 0.1  # a level this far under another model's is that of the columns in the smallest unit
_TEXTURE = 0.3  # a slightly noisy photograph's correlations have strengths of 0.35 to 0.75
ALIKE = 0.6  # and are closer than this ratio
# Another model's noise variance over ours, beyond which the denoised matrix is in doubt too.
_FAR_APART = (0.1, 2.0)


def best(
    contenders: Iterable[T], solutions_of: Callable[[T], list[Solution]]
) -> tuple[T | None, flags.Flag | None]:
    """The choice, and a flag if a model that was passed over gives another rank."""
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
    """Whether no richer model need be tried.

    What a fitted model or a narrow bulk gets wrong comes out as weak components, or as many.
    """
    fit = solution.fit
    if fit.noise_std and (solution.fitted or fit.narrow):
        return _is_clear(solution) and not fit.high
    return not solution.rejected


def _is_image(solution: Solution, tried: list[Solution]) -> bool:
    """Whether a fitted pattern is more likely the content of an image than noise.

    That is smooth along both axes. Under strong white noise it leaves a wide floor, and passes for
    a correlation. Under slight noise it does not, and every fit to it fails its tests.
    """
    white = tried[0]
    if white.fitted or not solution.fitted:
        return False
    if white.has_floor and 3 * white.fit.rank <= len(white.fit.s):
        return min(solution.smoothness) > 0
    strengths = (sorted(other.smoothness) for other in tried)
    return solution.rejected and any(low > max(_TEXTURE, ALIKE * high) for low, high in strengths)


def _cost(solutions: list[Solution], tried: list[Solution]) -> tuple[bool, float, bool]:
    """An image goes last, and a tie to a model that passed its tests."""
    first, ranks = solutions[0], [s.fit.rank if s.noise_std else math.inf for s in solutions]
    cost, alone = float(np.median(ranks)) + _FEW, len(solutions) == 1  # a batch pins a pattern down
    dwarfed = not first.has_floor and first.noise_std < _UNITS * max(s.noise_std for s in tried)
    # If one good fit sees the signal fade, a gap that another opens is chance.
    fades = any(flags.FADES in other.flags and not other.rejected for other in tried)
    if alone and ((first.flags or fades) if first.fitted else dwarfed):
        cost *= _MARGIN * math.exp(_SMOOTH * min(first.smoothness))
    elif alone and first.fitted and not _is_clear(first):
        cost *= _MARGIN**0.5
    return alone and _is_image(first, tried), cost, first.rejected


def _is_clear(solution: Solution) -> bool:
    """Whether a model passed its tests, and has no component near the edge."""
    return not solution.rejected and not solution.fit.count_under(CLEAR)


def _rival(ours: Solution, solutions: list[Solution]) -> flags.Flag | None:
    """A model with another rank that finds more noise, or passes its tests; or, if ours fails its
    own, one that finds far less noise."""
    for other in sorted(solutions, key=lambda solution: -solution.noise_std):
        ratio = (other.noise_std / ours.noise_std) ** 2 if ours.noise_std else 1
        rank, its_rank = ours.fit.rank, other.fit.rank
        lower = ratio < _FAR_APART[0] and ours.fitted and ours.rejected
        differs = other.has_floor and abs(rank - its_rank) > max(2, its_rank / 5)
        if differs and (ratio > 1 or lower or not other.rejected):
            far = lower or (ratio > _FAR_APART[1] and not other.rejected)
            return flags.rivals(ours.kind, rank, other.kind, its_rank, far)
    return None
