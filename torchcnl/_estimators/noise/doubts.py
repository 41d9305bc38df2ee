"""The warnings that follow from the evidence, once the choice is made."""

from __future__ import annotations

from collections.abc import Sequence

from .. import flags
from ..flags import Flag
from ..problem import Problem
from . import policy
from .evidence import SLIGHT, STRONG, Evidence

# Another model's noise variance over ours, outside which the denoised matrix is in doubt too.
_FAR_APART = (0.1, 2.0)
# If a column has fewer unusual entries than this, one that two columns share by chance correlates
# them by over 1 / 6. The usual value is read off so many rows.
_FEWEST_EVENTS, _SAMPLED = 6, 31


def of_model(found: Evidence) -> list[Flag]:
    left = found.size - found.rank
    raised = {
        flags.NO_PATTERN: not found.is_identified,
        flags.dependent(True): found.correlation > STRONG,
        flags.dependent(False): found.correlation > SLIGHT or found.is_too_wide,
        flags.UNSETTLED: not found.converged,
        flags.FADES: found.may_absorb and found.fades,
        flags.BARELY: found.fitted and found.crowded and left**2 < 2 * (found.size + found.rank),
    }
    return [flag for flag, holds in raised.items() if holds]


def of_choice(ours: Evidence, tried: Sequence[Evidence], problem: Problem) -> list[Flag | None]:
    """For a single matrix."""
    Y = problem.raw[0]
    events = float((Y[:_SAMPLED].real.nanmedian(0).values != Y).sum(0).median())
    rare = ours.rank > 1 and events < min(_FEWEST_EVENTS, len(Y) / 10)
    smooth = problem.model == "auto" and ours.only_mean and policy.is_smooth(ours)
    found = flags.RARE_EVENTS if rare else None, flags.ALL_NOISE if smooth else None
    return [of_rivals(ours, tried), *found]


def of_rivals(ours: Evidence, tried: Sequence[Evidence]) -> Flag | None:
    """A flag for a credible model with another rank: one that finds more noise or passes its tests
    or, if ours fails its own, one that finds far less noise. Of several, the gravest."""
    found = []
    for other in sorted(tried, key=lambda e: -e.noise_std) if ours.near or not ours.passes else ():
        ratio = (other.noise_std / ours.noise_std) ** 2 if ours.noise_std else 1
        lower = ratio < _FAR_APART[0] and ours.fitted and not ours.passes
        differs = other.has_floor and abs(ours.rank - other.rank) > max(2, other.rank / 5)
        if differs and (ratio > 1 or lower or other.passes):
            far = lower or (ratio > _FAR_APART[1] and other.passes)
            found.append(flags.rivals(ours.kind, ours.rank, other.kind, other.rank, far))
    return flags.gravest(found)
