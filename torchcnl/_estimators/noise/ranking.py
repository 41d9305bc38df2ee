"""Ranks the models of the noise that were tried, from the simplest on.

The first whose residual passes its tests, and whose signal stands clear of the noise, is taken. If
there is none, the one that explains most of the matrix as noise is; but a pattern that was fitted
may have taken in signal, and is charged for that. A failed test never rules a model out.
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

# Charges on the log variance. Each is about the most that a wrong model gained in that way, on 30
# real tables and two photographs under added noise of a known kind.
_REJECTED = 0.3  # for a failed test
_PER_RANK = 3.0  # times the rank over the shorter side: the more signal, the more lies under it
_PER_SMOOTHNESS = 12.0  # times the weaker of two correlations: a picture is smooth along both axes
_NO_GAP = 0.6  # for components that crowd the noise's edge, and so go on under it
# What a wrong model can gain has no bound as the noise gets small. So a fit that fails its tests is
# credited with at most this ratio to the variance of a floor that shows without fitting.
_CREDIBLE = 3.5
_SMOOTH = 0.5  # the strength of a correlation of 0.35 between neighbours
_HIGH_RANK = 0.4  # of the shorter side; past it, a gap under `CLEAR` is no sign that a signal ends
# A rival's variance over ours, beyond which the denoised matrix is in doubt too.
_FAR_APART = (0.1, 2.0)


def best(
    contenders: Iterable[T], solutions_of: Callable[[T], list[Solution]]
) -> tuple[T | None, flags.Flag | None]:
    """The choice, and a flag if a model that was passed over gives another rank."""
    tried: list[T] = []
    floors: list[Solution] = []
    for contender in contenders:
        solutions = solutions_of(contender)
        if np.mean([settles(s) and not _is_picture(s, floors) for s in solutions]) > 0.5:
            return contender, None
        tried.append(contender)
        floors += [s for s in solutions[:1] if s.has_floor and not s.fitted]
    if not tried:
        return None, None
    firsts = [solutions_of(contender)[0] for contender in tried]
    passed = [s for s in firsts if s.fitted and not s.rejected]
    fading = max((s.noise_std for s in passed if _fades(s)), default=0)
    chosen = max(tried, key=lambda each: np.median(_merits(solutions_of(each), floors, fading)))
    ours, *more = solutions_of(chosen)
    return chosen, None if more or _is_clear(ours) else _rival(ours, firsts)


def settles(solution: Solution) -> bool:
    """Whether no richer model need be tried.

    What a fitted model or a narrow bulk gets wrong comes out as weak components, or as many.
    """
    fit = solution.fit
    if fit.noise_std and (solution.fitted or fit.narrow):
        return _is_clear(solution) and 4 * fit.rank <= len(fit.s)
    return not solution.rejected


def _merits(solutions: list[Solution], floors: list[Solution], fading: float) -> list[float]:
    """The log variance of the noise that a model finds, less what of it may be signal.

    `floors` have a noise floor without fitting. `fading` is the highest level at which a good fit
    sees the signal fade; a gap under that level is chance.
    """
    credible = _CREDIBLE * max((floor.noise_std for floor in floors), default=math.inf) ** 2
    merits = []
    for solution in solutions:
        fit, rejected = solution.fit, solution.rejected
        merit = 2 * math.log(solution.noise_std) if solution.noise_std else -math.inf
        doubtful = rejected or solution.noise_std <= fading or _is_picture(solution, floors)
        # A batch pins its pattern down, so no signal goes into that.
        if solution.fitted and len(solutions) == 1 and doubtful:
            merit = min(merit, math.log(credible)) if rejected else merit
            merit -= _PER_RANK * fit.rank / len(fit.s) + _NO_GAP * (flags.FADES in solution.flags)
            merit -= _PER_SMOOTHNESS * min(solution.smoothness)
        merits.append(merit - _REJECTED * rejected)
    return merits


def _is_picture(solution: Solution, floors: list[Solution]) -> bool:
    """Noise that is correlated along both axes has no wide floor far under it; a picture has."""
    return min(solution.smoothness) > _SMOOTH and any(
        not _is_high(floor) and _CREDIBLE * floor.noise_std**2 < solution.noise_std**2
        for floor in floors
    )


def _is_high(solution: Solution) -> bool:
    return solution.fit.rank > _HIGH_RANK * len(solution.fit.s)


def _fades(solution: Solution) -> bool:
    """Whether the signal may go on under the noise's edge."""
    fit = solution.fit
    return fit.weak or (_is_high(solution) and fit.count_under(CLEAR) > 0)


def _is_clear(solution: Solution) -> bool:
    """Whether a model passed its tests, and has no component near the edge."""
    return not solution.rejected and not solution.fit.count_under(CLEAR)


def _rival(ours: Solution, solutions: list[Solution]) -> flags.Flag | None:
    """A model with another rank that finds more noise, passes, or has a far lower floor."""
    for other in sorted(solutions, key=lambda solution: -solution.noise_std):
        ratio = (other.noise_std / ours.noise_std) ** 2 if ours.noise_std else 1
        lower = ratio < _FAR_APART[0] and ours.fitted and ours.rejected and _fades(ours)
        rank, its_rank = ours.fit.rank, other.fit.rank
        differs = other.has_floor and abs(rank - its_rank) > max(2, its_rank / 5)
        if differs and (ratio > 1 or lower or not other.rejected):
            far = lower or (ratio > _FAR_APART[1] and not other.rejected)
            return flags.rivals(ours.kind, rank, other.kind, its_rank, far)
    return None
