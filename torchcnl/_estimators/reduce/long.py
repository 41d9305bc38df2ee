"""A long matrix, in passes over blocks of rows.

It is compressed by QR to a small stand-in, which goes through the usual pipeline, and the answer is
carried back as one linear map. That covers all noise that is alike in every row. Levels that are
known for each row, or follow from its counts, are divided out before it is condensed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from .. import flags, major, rounding
from ..blocks import Blocks
from ..inputs import subtract_mean
from ..noise import ranking, select
from ..noise.stages.correlation import from_cosines
from ..problem import Answer, Pattern, Problem, Solution
from ..processes import from_all
from ..spectrum.result import CLEAR
from .census import Census, census
from .condense import Condensed, condense
from .lines import over_all_rows, with_constants

# What is read to test the rows under a clear gap, where only gross unevenness can matter.
_SAMPLED_BLOCKS, _SAMPLED_ROWS, _LOUDEST_ROWS = 8, 256, 256
# The variance of the rows' levels, and the correlation of neighbours, that widen a bulk by 5%.
_UNEVEN, _CORRELATED = 0.05, 0.15


@dataclass(frozen=True)
class Long:
    """The solution for a long matrix, and the `operator` that denoises its rows."""

    solution: Solution
    blocks: Blocks
    seen: Census
    condensed: Condensed
    operator: Tensor

    def clean(self) -> Iterator[tuple[slice, Tensor]]:
        """This process's denoised rows."""
        bounds = self.solution.bounds
        for span, block in self.blocks:
            clean = self.condensed.apply(block, self.operator)
            constant = torch.from_numpy(np.flatnonzero(~self.seen.varies[span])).to(block.device)
            clean[constant] = block[constant]
            yield span, clean.clamp_(*bounds) if bounds else clean


def solve(
    blocks: Blocks, template: Problem, group: Any, pipeline: Callable[[Problem], Answer]
) -> Long | None:
    """None if too few distinct rows are left for the matrix to be long."""
    model, dim = select.MODELS.get(template.model), template.mean_dim
    seen, d = (
        census(blocks, dim == -2, bool(model and model.of_counts), group),
        blocks.matrix.shape[1],
    )
    count = sum(from_all(int(seen.distinct.sum()), group))
    if count <= d + 1:
        return None
    precision = float(rounding.precision(seen.sample, template.rounding).max())
    template = replace(template, rounding=precision, denoise=True, extra_rows=count - d - 1)
    wanted, template = template, replace(template, refine=False, major=False)
    plain = condense(blocks, seen.distinct * 1.0, group)

    def through_the_pipeline(condensed: Condensed, pattern: Pattern | None) -> Long:
        small = condensed.stand_in()[None]
        (solution,), clean, _ = pipeline(replace(template, Y=small, raw=small, pattern=pattern))
        assert clean is not None
        return Long(solution, blocks, seen, condensed, condensed.operator(clean[0]))

    def weighted(pattern: Pattern) -> Long:
        rows = pattern.rows[0] * seen.varies
        weights = np.divide(seen.distinct, rows, out=np.zeros(len(rows)), where=rows > 0)
        even = pattern._replace(rows=np.ones((1, d + 1)))
        found = through_the_pipeline(condense(blocks, weights, group), even)
        level = (sum(from_all(float(np.sum(rows[seen.distinct] ** 2)), group)) / count) ** 0.5
        values = _restored(plain, found, dim)[: len(found.solution.values)]
        solution = replace(found.solution.scaled(level), rows=rows / level, values=values)
        return replace(found, solution=solution)

    def of_counts() -> Iterator[Long]:
        for each in [model] if model else select.MODELS.values():
            if seen.margins and (pattern := each.pattern(seen.margins)):
                yield weighted(pattern)

    def contenders() -> Iterator[Long]:
        if template.pattern or (model and model.exact):
            yield from [weighted(template.pattern)] if template.pattern else of_counts()
            return
        found = through_the_pipeline(plain, None)
        solution = replace(found.solution, rows=seen.varies * 1.0)
        if template.level is None and solution.noise_std and _rows_differ(found, count, group):
            solution = replace(solution.flagged(flags.ROWS_DIFFER), rejected=True)
        # The order is that of a matrix in memory: white noise, counts, and then what is fitted.
        if (
            template.level is None
            and template.model != "white"
            and (solution.rejected or solution.kind != "white")
        ):
            yield from of_counts()
        yield replace(found, solution=solution)

    found, flag = ranking.best(contenders(), lambda contender: [contender.solution])
    assert found
    repeats = any(from_all(bool((seen.varies != seen.distinct).any()), group))
    varying = condense(blocks, seen.varies * 1.0, group) if repeats else plain
    observed = before = _spectrum(varying.stand_in(), dim)
    if len(seen.constants):
        observed = _spectrum(varying.with_constant_rows(seen.constants).stand_in(), dim)
    solution = replace(found.solution.flagged(flag), observed=before)
    even = (solution.kind == "white" and not seen.margins) or template.model != "auto"
    if not (even or template.noise_is_known) and solution.fit.count_under(CLEAR):
        solution = solution.flagged(flags.WEAK_IN_BLOCKS)
    if len(seen.constants) and solution.noise_std:
        observed[rounding.rank_above(observed, count, 0) :] = 0
        added = observed[0] * np.sqrt(
            max(np.sum((observed / observed[0]) ** 2 - (before / observed[0]) ** 2), 0)
        )
        solution = with_constants(solution, observed, [added], 2 if seen.sample.is_complex() else 1)
    if seen.by_chance:
        solution = over_all_rows(solution, count / sum(from_all(len(seen.varies), group)))
    rank = int(major.of_table(plain.stand_in()[None], count)[0]) if wanted.major else None
    solution = solution.flagged(flags.UNREFINED if wanted.refine else None)
    return replace(found, solution=replace(solution, observed=observed, major=rank))


def _spectrum(small: Tensor, mean_dim: int | None) -> Array:
    centred = small if mean_dim is None else subtract_mean(small, mean_dim)[1]
    return torch.linalg.svdvals(centred).numpy()


def _restored(plain: Condensed, found: Long, mean_dim: int | None) -> Array:
    """The singular values of the denoised matrix, from its image in the stand-in of `plain`."""
    offset = (plain.origin - found.condensed.origin) / found.condensed.unit
    first = found.operator[0] + offset @ found.operator[1:]
    rest = found.operator[1:] * (plain.unit / found.condensed.unit)
    return _spectrum(from_cosines(plain.factor @ torch.cat([first[None], rest])), mean_dim)


def _rows_differ(found: Long, count: int, group: Any) -> bool:
    """Whether the residual's rows differ in level or resemble their neighbours.

    With a clear gap, a sample of blocks and the largest rows will do.
    """
    blocks, seen, solution, condensed = found.blocks, found.seen, found.solution, found.condensed
    d, rank, spans = blocks.matrix.shape[1], solution.fit.rank, blocks.spans()
    levels = np.ones(d) if solution.columns is None else solution.columns
    scale = torch.from_numpy(
        np.divide(1, levels * solution.fit.noise_std, out=np.zeros(d), where=levels > 0)
    )
    sums = torch.zeros(5, dtype=torch.float64)
    if solution.fit.clear:
        spans = [
            slice(span.start, span.start + _SAMPLED_ROWS)
            for span in spans[:: max(1, len(spans) // _SAMPLED_BLOCKS)]
        ]
    for span in spans:
        block = blocks[span].cpu()[seen.distinct[span]]
        R = (block - condensed.apply(block, found.operator)) * scale
        # The two halves of a row share its level, but not the heavy tails of single entries.
        left, right = (half.abs().square().sum(1) for half in R.tensor_split(2, 1))
        lag = (R[1:] * R[:-1].conj()).real.sum()
        sums += torch.stack([left.sum(), right.sum(), left @ right, lag, lag * 0 + len(R)])
    left, right, product, lag, rows = torch.stack(from_all(sums, group)).sum(0).tolist()
    # Unevenness that hardly widens the bulk can still make a component at its edge.
    free, slight = max(d - rank, 1), 0 if solution.fit.count_under(CLEAR) else _UNEVEN
    chance = 2 * rank / (d * free) + 16 / free / rows**0.5
    uneven = product * rows / max(left * right, 1e-300) - 1 > slight + chance
    correlated = abs(lag) > _CORRELATED * (left + right)

    loudest = np.arange(len(seen.norms))
    if len(loudest) > _LOUDEST_ROWS:
        loudest = np.sort(
            np.argpartition(-seen.norms * seen.distinct, _LOUDEST_ROWS)[:_LOUDEST_ROWS]
        )
    inverse = condensed.operator(torch.eye(d + 1, dtype=condensed.factor.dtype))
    leverage = (
        condensed.apply(blocks[loudest.tolist()].cpu(), inverse).abs().square().sum(1).numpy()
    )
    usual = max(d / count * (1 + 8 * (2 / d) ** 0.5 + 40 / d), (d / count) ** 0.5 / 2)
    return (
        uneven
        or correlated
        or any(from_all(bool((leverage[seen.distinct[loudest]] > usual).any()), group))
    )
