"""Ranks the models of the noise that were tried, from the simplest on.

The first whose residual passes its tests, and whose signal stands clear of the noise, is taken. If
there is none, the one that explains most of the matrix as noise is; but a pattern that was fitted
may have taken in signal, and is charged for that. A failed test alone only sets a flag.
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

# Charges on the log variance. These break ties: against a model that failed a test, against one
# that was fitted, and against a correlation, which takes in the smooth part of any signal.
_REJECTED, _FITTED, _CORRELATED = 0.05, 0.02, 0.1
# Where the signal fades, the variance that a fitted pattern has taken from it grows with its share
# of the rank; and with the weaker of two correlations, since a picture is smooth along both axes.
# The slopes are about the largest seen on real tables and photographs under added white noise.
# The usual slope is charged instead if the model passes its tests, and no simpler one has a floor.
_PER_RANK, _USUAL_PER_RANK, _PER_SMOOTHNESS = 4.0, 2.0, 4.0
_HIGH_RANK = 0.4  # of the shorter side; past it, a gap under `CLEAR` is no sign that a signal ends
_SMOOTH = 0.2  # the strength of a correlation of 0.15 between neighbours
_FEWER = 0.7  # of a simpler model's components; a richer one can absorb a few of any signal
# A rival's variance over ours, beyond which the denoised matrix is in doubt too.
_FAR_APART = (0.1, 2.0)


def best(
    contenders: Iterable[T], solutions_of: Callable[[T], list[Solution]]
) -> tuple[T | None, flags.Flag | None]:
    """The choice, and a flag if a model that was passed over gives another rank."""
    tried = []
    for contender in contenders:
        if np.mean([settles(solution) for solution in solutions_of(contender)]) > 0.5:
            return contender, None
        tried.append(contender)
    if not tried:
        return None, None
    if len(solutions_of(tried[0])) > 1:  # a batch pins its pattern down, so no signal goes into it
        merits = [np.median([_merit(s) for s in solutions_of(these)]) for these in tried]
        return tried[int(np.argmax(merits))], None
    solutions = [solutions_of(contender)[0] for contender in tried]
    ours = _most_likely(solutions)
    chosen = tried[[solution is ours for solution in solutions].index(True)]
    return chosen, None if _is_clear(ours) else _rival(ours, solutions)


def _most_likely(solutions: list[Solution]) -> Solution:
    """Of models that were tried on one matrix, from the simplest on."""
    # A gap at a high rank is chance, if another fit that passes finds more noise and no gap.
    fading = max((s.noise_std for s in solutions if _fades(s) and not s.rejected), default=0)
    solutions = [
        s
        for s in solutions
        if not (s.fitted and _is_high(s) and _is_clear(s) and s.noise_std < fading)
    ]
    if clear := list(filter(_is_clear, solutions)):
        fewest = min(solution.fit.rank for solution in clear)
        return next(solution for solution in clear if _FEWER * solution.fit.rank <= fewest)
    eligible: list[Solution] = []
    for solution in filter(_explains, solutions):
        # A model that passed its tests gives way only to one that needs fewer components. If it
        # predicted the floor, whatever fades over that is signal.
        passed = [simpler for simpler in eligible if not simpler.rejected]
        held = _fades(solution) and any(simpler.confirmed for simpler in passed)
        if not held and all(solution.fit.rank < simpler.fit.rank for simpler in passed):
            eligible.append(solution)
    floor = any(solution.has_floor and not solution.fitted for solution in solutions)
    return max(eligible or solutions, key=lambda s: _merit(s) - _signal_taken(s, floor))


def _rival(ours: Solution, solutions: list[Solution]) -> flags.Flag | None:
    """A model with another rank that finds more noise, passes, or has a far lower floor."""
    for other in sorted(filter(_explains, solutions), key=lambda solution: -solution.noise_std):
        ratio = (other.noise_std / ours.noise_std) ** 2 if ours.noise_std else 1
        lower = ratio < _FAR_APART[0] and other.has_floor and ours.rejected and _fades(ours)
        rank, its_rank = ours.fit.rank, other.fit.rank
        differs = abs(rank - its_rank) > max(2, its_rank / 5)
        if differs and (ratio > 1 or lower or not other.rejected):
            far = lower or ratio > _FAR_APART[1]
            return flags.rivals(ours.kind, rank, other.kind, its_rank, far)
    return None


def _merit(solution: Solution) -> float:
    """The log variance of the noise that a model finds."""
    if not solution.noise_std:
        return -math.inf
    charge = _REJECTED * solution.rejected + _FITTED * solution.fitted
    return 2 * math.log(solution.noise_std) - charge - _CORRELATED * any(solution.smoothness)


def _signal_taken(solution: Solution, simpler_has_floor: bool) -> float:
    """How much of that may be signal."""
    slope = _PER_RANK if solution.rejected or simpler_has_floor else _USUAL_PER_RANK
    share = solution.fit.rank / len(solution.fit.s)
    return _fades(solution) * (slope * share + _PER_SMOOTHNESS * min(solution.smoothness))


def _is_high(solution: Solution) -> bool:
    return solution.fit.rank > _HIGH_RANK * len(solution.fit.s)


def _fades(solution: Solution) -> bool:
    """Whether a fitted pattern may have taken in the end of the signal."""
    fit = solution.fit
    return solution.fitted and (fit.weak or (_is_high(solution) and fit.count_under(CLEAR) > 0))


def _explains(solution: Solution) -> bool:
    """A fitted model is no explanation if it finds no floor. Nor is one that fails its tests while
    most of the signal fades, or with a correlation along both axes, which is more likely a picture.
    """
    picture = min(solution.smoothness) > _SMOOTH
    hopeless = solution.rejected and (picture or (_fades(solution) and _is_high(solution)))
    return not solution.fitted or (solution.has_floor and not hopeless)


def _is_clear(solution: Solution) -> bool:
    """Whether a model passed its tests, and has no component near the edge."""
    return not solution.rejected and not solution.fit.count_under(CLEAR)


def settles(solution: Solution) -> bool:
    """Whether no richer model need be tried.

    What a fitted model or a narrow bulk gets wrong comes out as weak components, or as many.
    """
    fit = solution.fit
    if fit.noise_std and (solution.fitted or fit.narrow):
        return _is_clear(solution) and 4 * fit.rank <= len(fit.s)
    return not solution.rejected
