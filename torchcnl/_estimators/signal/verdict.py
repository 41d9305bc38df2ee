"""Which doubts are warned of. That depends on what was asked for.

The rank is in doubt under any flag. Most real tables have no sharp rank, but their main components
are sound, and so is a clean copy from which little was removed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from ..._checks import Array
from .. import flags
from ..flags import Code, Flag
from ..noise import policy
from ..noise.evidence import Evidence
from ..noise.spare import FEWEST_ROWS
from ..problem import Solution
from .options import Options

Asked = Literal["estimate", "denoised matrix", "set of components"]

_OF_ANY = {Code.GAP_CODE, Code.THIN_LINE, Code.HOLES, Code.NOT_CONVERGED}
_OF_COMPONENTS = _OF_ANY | {Code.IDENTIFIERS, Code.REPEATS, Code.OUT_OF_RANGE}
_OF_COPIES = _OF_ANY | {Code.FEW_ROWS, Code.HIDDEN_FLOOR, Code.ROWS_DIFFER, Code.UNREFINED}
_OF_COPIES |= {Code.OWN_SIGNAL, Code.LEFT_IN, Code.NOT_WHITE, Code.SKIPPED}
_OF_MODELS = {Code.LEVEL, Code.WRONG_NOISE}  # which matter if the model's noise was removed

# Under these numbers of columns and of rows, real tables lost their own signal in the benchmarks:
# few columns do not show a floor, and few rows do not show that a column is not Gaussian.
_NARROW, _SHORT = 56, 128
_SLIGHT = 1 / 16  # of a column's variance, which is a quarter of its spread
_APART = 16  # times the usual column's ratio of variance lost to variance kept


def concerning(asked: Asked, found: Sequence[Flag]) -> Sequence[Flag]:
    if asked == "estimate":
        return found
    codes = {flag.code for flag in found}
    wanted = _OF_COMPONENTS if asked == "set of components" else _OF_COPIES
    if asked == "denoised matrix" and not codes & {Code.NO_FLOOR, Code.SPARED}:
        wanted = wanted | _OF_MODELS
    return [flag for flag in found if flag.code in wanted and flag != flags.BY_REGRESSION]


def of_the_copy(
    found: Solution,
    shape: tuple[int, int],
    is_chosen: bool,
    removed: Callable[[], Array],
    line: Callable[..., str],
) -> Solution:
    """With a flag if signal may well have been removed, or noise left in.

    `removed` gives the columns' `losses`. A model that was named, and not `is_chosen`, is taken at
    its word unless there is no floor.
    """
    floorless = [flag for flag in found.flags if flag.code == Code.NO_FLOOR]
    if floorless and (not is_chosen or np.median(removed()[0]) > _SLIGHT):
        return found.flagged(floorless[0]._replace(code=Code.OWN_SIGNAL))
    if not is_chosen:
        return found
    if doubt := _may_be_signal((found.remover or found).evidence, shape, removed, line):
        causes = (flag for flag in found.flags if flag.code == Code.DERIVED)
        return found.flagged(*(flag._replace(code=Code.OWN_SIGNAL) for flag in causes), doubt)
    is_clear = found.evidence.has_gap and 4 * found.evidence.rank <= found.evidence.size
    spared = [flag for flag in found.flags if flag.code == Code.SPARED]
    return found.flagged(spared[0]._replace(code=Code.LEFT_IN)) if spared and is_clear else found


def _may_be_signal(
    used: Evidence, shape: tuple[int, int], removed: Callable[[], Array], line: Callable[..., str]
) -> Flag | None:
    """The cases in which a signal passes for the noise that was removed."""
    if policy.is_smooth(used):
        return flags.SMOOTH_REMOVED
    is_high = 5 * used.rank > used.size
    if used.shows_counts and is_high and not used.has_gap:
        return flags.taken_for_counts(used.kind)
    is_short = (used.fitted or min(shape) < FEWEST_ROWS) and max(shape) < _SHORT
    is_crowded = is_high and (used.fitted or used.near > 0 or not used.has_floor)
    is_small = min(shape) < _NARROW and (is_short or is_crowded)
    if not (is_small or used.fitted):
        return None
    shares, lost = removed()
    odds = shares / np.maximum(1 - shares, 1e-12)
    loud = (shares > _SLIGHT) & (is_small | (odds > _APART * np.median(odds)))
    # If what they lost is signal, that is more error than the whole table had noise: with the
    # columns standardised, or in their own units.
    outweighs = shares @ loud > len(shares) * np.median(shares) or 2 * lost @ loud > lost.sum()
    if loud.any() and (is_small or outweighs):
        names = flags.listed([line(1, j) for j in np.argsort(-shares * loud)[: loud.sum()]])
        return (flags.small_table if is_small else flags.unrelated)(shares.max(), names)
    return None


def with_advice(found: Solution, options: Options) -> Solution:
    """Without the advice that these `options` have already followed."""
    if not found.flags:
        return found
    told = options.noise_std is not None or options.noise_sample is not None
    doubts = tuple(flag.advised(options.missing == "impute", told) for flag in found.flags)
    return replace(found, doubts=doubts, fit=replace(found.fit, flag=None))
