"""Chooses among the noise models, from their evidence alone. docs/method.md states the rule.

Noise that a model misses shows up as extra components, so the model that needs the fewest is taken.
But a fitted model can also lower the rank by absorbing signal. It must therefore win by a margin,
unless a gap shows that no signal lies near its noise.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from .evidence import RELATIONS, SLIGHT, STRONG, Evidence

# The cost of a model is (rank + _FEW) * margin, since a few components more or less say little.
# Both were chosen on over 100 real tables under added noise.
_FEW, _MARGIN = 5, 2.0
# White noise this far under another model's level is only that of the columns in the smallest unit.
_UNITS = 0.1
_LOUD = 2  # a level over the white one, at which white noise would leave 3 / 4 of the noise in
# The smoothness at which neighbours predict a twentieth of the noise, and a half. A white floor
# under slow waves lowers it, but not their span. 4 and 20 are those of correlations 0.77 and 0.95.
_TEXTURED, _SMOOTH, _LONG, _DRIFTING = 0.3, 1.2, 4, 20


def settles(found: Evidence) -> bool:
    """Whether a model explains the matrix so well that no richer one need be tried.

    Passing the tests is not enough for a fitted model, or for a very tall matrix. Their errors come
    out as weak components, or as many, so there must be neither.
    """
    strict = found.noise_std > 0 and (found.fitted or found.very_tall)
    return found.passes and not (strict and (found.near or 4 * found.rank > found.size))


def is_possible(found: Evidence, white: Evidence) -> bool:
    """A rank-deficient matrix is taken to have no noise, unless a model finds a floor. The more
    singular values are zero, the clearer that floor must be; a filter at least explains them."""
    few = white.size - white.rank <= RELATIONS * white.size
    is_clear = found.convincing and (settles(found) if found.kind == "levels" else found.passes)
    return white.noise_std > 0 or (found.has_floor if few else is_clear)


def is_worth_trying(kind: str, tried: Sequence[Evidence]) -> bool:
    """Once a model has passed, a correlation can only be hiding in many of its components."""
    for found in tried:
        is_plain = found.passes and found.correlation <= SLIGHT and 3 * found.rank <= found.size
        is_enough = settles(found) or (is_plain and kind == "correlated")
        if is_enough and not _takes_texture(found, tried):
            return False
    return True


def for_counting(tried: Sequence[Evidence]) -> int:
    """The model that gives the rank and the noise level. The first is the simplest."""
    return _cheapest(tried, [_takes_texture(found, tried) for found in tried])


def for_removing(tried: Sequence[Evidence]) -> int:
    """The model whose noise `denoise` may take out. That of counts is predicted, not fitted, so
    any other must beat it by the margin."""
    counts = min((e.rank + _FEW for e in tried if e.shows_counts), default=math.inf)
    barred = [
        (counts <= _MARGIN * (found.rank + _FEW) and not found.shows_counts)
        or _takes_texture(found, tried)
        or _takes_curves(found, tried[0])
        or _gains_little(found, tried[:i])
        for i, found in enumerate(tried)
    ]
    return _cheapest(tried, barred)


def is_smooth(found: Evidence) -> bool:
    return max(found.smoothness) > _SMOOTH or found.span > _LONG


def _takes_curves(found: Evidence, white: Evidence) -> bool:
    """What neighbours share may be smooth curves if the signal beside it is weak, or fades. Down
    the rows it may fade, unless white noise has a floor too. A drift is never noise."""
    across = found.smoothness[1] > _TEXTURED
    is_weak = found.only_mean or 2 * found.near >= found.rank
    fades = not found.stands_clear and (across or white.has_floor or not found.passes)
    return ((across or is_smooth(found)) and (is_weak or fades)) or found.span > _DRIFTING


def _gains_little(found: Evidence, simpler: Sequence[Evidence]) -> bool:
    """A fitted model may have absorbed signal. That risk is not worth taking if a simpler model
    passes with a gap, or if most of the noise stays in the components anyway and none is loud."""
    if settles(found) or not (found.may_absorb and simpler):
        return False
    will_do = any(e.has_gap and e.kind != found.kind for e in simpler)
    is_quiet = found.noise_std < _LOUD * simpler[0].noise_std
    return will_do or (3 * found.rank > 2 * found.size and is_quiet)


def _takes_texture(found: Evidence, tried: Sequence[Evidence]) -> bool:
    """Whether a model's noise is more likely a signal that is smooth along both axes. Such noise
    needs a clear signal, and no wide floor of white noise to explain the matrix instead."""
    white, weaker = tried[0], [min(e.smoothness) for e in tried if all(e.smoothness)]
    textured = min(weaker, default=0) > _TEXTURED
    explained = not white.fitted and white.has_floor and 3 * white.rank <= white.size
    doubtful = all(found.smoothness) and (explained or not found.stands_clear)
    return found.may_absorb and (doubtful or (textured and not found.passes))


def _cheapest(tried: Sequence[Evidence], barred: list[bool]) -> int:
    """A tie goes to a model that passes, then to one that is not fitted, then to the richer."""
    loudest, white_will_do = (
        max(e.noise_std for e in tried),
        tried[0].has_gap and not tried[0].fitted,
    )

    def cost(i: int) -> tuple[float, ...]:
        if (found := tried[i]).may_absorb:
            doubtful = found.near or not found.passes or white_will_do
        else:
            dwarfed = found.noise_std < _UNITS * loudest and not found.has_floor
            doubtful = dwarfed or found.correlation > STRONG
        price = ((found.rank if found.noise_std else math.inf) + _FEW) * _MARGIN ** bool(doubtful)
        ties = not found.passes, found.fitted, -i * found.fitted
        return barred[i], not settles(found), price, *ties

    return min(range(len(tried)), key=cost)
