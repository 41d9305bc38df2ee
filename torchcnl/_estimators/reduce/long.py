"""A long matrix, in passes over blocks of rows.

It is compressed by QR to a small stand-in, which goes through the usual pipeline, and the answer is
carried back as one linear map. That covers all noise that is alike in every row. A level for each
row is divided out before it is condensed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from .. import flags, major, rounding
from ..blocks import Blocks
from ..inputs import subtract_mean
from ..noise import doubts, policy, spare
from ..noise.models import MODELS
from ..noise.stages.correlation import from_cosines
from ..problem import Answer, Pattern, Problem
from ..processes import from_all, my_place
from ..spectrum.result import CLEAR
from . import rows as by_row
from .census import census
from .condense import Condensed, condense
from .lines import over_all_rows, with_constants
from .solved import Long


def solve(
    blocks: Blocks, template: Problem, group: Any, pipeline: Callable[[Problem], Answer]
) -> Long | None:
    """None if too few distinct rows are left for the matrix to be long."""
    model, dim = MODELS.get(template.model), template.mean_dim
    seen, d = (
        census(blocks, dim == -2, bool(model and model.variance), group),
        blocks.matrix.shape[1],
    )
    count = sum(from_all(int(seen.distinct.sum()), group))
    if count <= d + 1:
        return None
    precision = float(rounding.precision(seen.sample, template.rounding).max())
    template = replace(template, rounding=precision, denoise=True, extra_rows=count - d - 1)
    wanted, template = template, replace(template, refine=False, major=False)
    plain = condense(blocks, seen.distinct * 1.0, group)

    def through_the_pipeline(condensed: Condensed, **changes: Any) -> Long:
        small = condensed.stand_in()[None]
        (solution,), clean, _ = pipeline(replace(template, Y=small, raw=small, **changes))
        assert clean is not None
        solution = replace(solution, rows=seen.varies * 1.0)
        return Long(solution, blocks, seen, condensed, condensed.operator(clean[0]))

    def weighted(rows: Array, pattern: Pattern | None = None) -> Long:
        rows, even = rows * seen.varies, pattern and pattern._replace(rows=np.ones((1, d + 1)))
        weights = np.divide(seen.distinct, rows, out=np.zeros(len(rows)), where=rows > 0)
        found = through_the_pipeline(condense(blocks, weights, group), pattern=even)
        level = (sum(from_all(float(np.sum(rows[seen.distinct] ** 2)), group)) / count) ** 0.5
        values = _restored(plain, found, dim)[: len(found.solution.values)]
        solution = replace(found.solution.scaled(level), rows=rows / level, values=values)
        return replace(found, solution=solution)

    def of_counts() -> Iterator[Long]:
        for kind in [template.model] if model else MODELS:
            if seen.margins and (pattern := seen.margins.pattern(kind)):
                yield weighted(pattern.rows[0], pattern)

    def with_row_levels(found: Long) -> Long:
        for first in (True, False):
            found = weighted(by_row.levels(found, first, group))
        kind = "levels" if found.solution.kind == "white" else found.solution.kind
        solution = replace(found.solution, kind=kind).with_evidence(kind=kind, fitted=True)
        return replace(found, solution=solution)

    def contenders() -> Iterator[Long]:
        """In the order of a matrix in memory: white noise, counts, and then what is fitted."""
        if pattern := template.pattern:
            yield weighted(pattern.rows[0], pattern)
            return
        if model and model.exact:
            yield from of_counts()
            return
        found = through_the_pipeline(plain)
        tested = template.level is None and found.solution.noise_std
        differ = by_row.differences(found, count, group) if tested else by_row.Differences()
        free, plainly = (
            template.level is None and template.model != "white",
            found.solution.evidence,
        )
        if free and (any(differ) or plainly.fitted or not plainly.passes):
            yield from of_counts()
        # Rows of discrete values can be fitted exactly, which says nothing of their noise.
        if free and differ.uneven and not (differ.correlated or seen.discrete):
            levelled = with_row_levels(found)
            if not by_row.has_outliers(levelled, group):
                found, differ = levelled, by_row.Differences()
        doubtful = found.solution.flagged(flags.ROWS_DIFFER).with_evidence(misfit=True)
        yield replace(found, solution=doubtful) if any(differ) else found

    tried = []
    for contender in contenders():
        tried.append(contender)
        if policy.settles(contender.solution.evidence):
            break
    records = [contender.solution.evidence for contender in tried]
    found = tried[policy.for_counting(records)]
    flag = doubts.of_rivals(found.solution.evidence, records)
    of_counts_alone = spare.is_of_counts(found.solution, seen.margins is not None)
    if template.spares and found.solution.noise_std and not of_counts_alone:
        white = (
            [through_the_pipeline(plain, model="white")] if found.solution.evidence.fitted else []
        )
        found = _spared(found, white, template, group)
    repeats = any(from_all(bool((seen.varies != seen.distinct).any()), group))
    varying = condense(blocks, seen.varies * 1.0, group) if repeats else plain
    observed = before = _spectrum(varying.stand_in(), dim)
    if len(seen.constants):
        observed = _spectrum(varying.with_constant_rows(seen.constants).stand_in(), dim)
    solution = replace(found.solution.flagged(flag), observed=before)
    even = solution.kind == "white" and not seen.margins
    even |= solution.evidence.fitted and found.condensed is not plain
    stated = template.model != "auto" or template.noise_is_known
    if not (even or stated) and solution.fit.count_under(CLEAR):
        solution = solution.flagged(flags.WEAK_IN_BLOCKS)
    if len(seen.constants) and solution.noise_std:
        observed[rounding.rank_above(observed, count, 0) :] = 0
        added = observed[0] * np.sqrt(
            max(np.sum((observed / observed[0]) ** 2 - (before / observed[0]) ** 2), 0)
        )
        solution = with_constants(solution, observed, [added], 2 if seen.sample.is_complex() else 1)
    if seen.by_chance:
        solution = over_all_rows(solution, count / sum(from_all(len(seen.varies), group)))
    noise = (
        major.sure_noise([replace(solution, rows=None)], d) if found.condensed is plain else None
    )
    rank = int(major.of_table(plain.stand_in()[None], count, noise)[0]) if wanted.major else None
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


def _spared(found: Long, others: list[Long], template: Problem, group: Any) -> Long:
    """The rule of `spare`, read off a random sample of the rows. `others` are simpler models."""
    seen, unit, models = found.seen, found.condensed.unit, [*others, found]
    index = np.flatnonzero(seen.distinct)
    share = spare.ROWS / sum(from_all(len(index), group))
    index = index[np.random.default_rng(0).random(len(index)) < share]
    parts = from_all(found.blocks[index.tolist()].cpu(), group)
    Y, steps = torch.cat(parts), []
    for solution in (model.solution for model in models):
        assert solution.rows is not None
        rows = np.concatenate(from_all(solution.rows[index], group))
        steps.append(replace(solution.scaled(1 / unit), rows=rows, whitening=None))

    def cleans(rows: Tensor) -> list[Tensor]:
        return [model.condensed.apply(rows, model.operator) / unit for model in models]

    sample = replace(template, Y=Y[None], raw=Y[None]).mapped(lambda M: M / unit)
    spared = spare.weigh(sample, steps[-1], steps, cleans(Y))
    if not spared.solution.spared:
        return found
    start = sum(map(len, parts[: my_place(group)]))
    nearest = np.minimum(start + np.searchsorted(index, np.arange(len(seen.varies))), len(Y) - 1)

    def denoise(span: slice, block: Tensor) -> Tensor:
        rows, places = block.cpu(), torch.from_numpy(nearest[span])
        return (spared.clean(rows / unit, cleans(rows), places) * unit).to(block.device)

    main = next(m for m, step in zip(models, steps, strict=True) if step is spared.solution.remover)
    solution = replace(
        found.solution, doubts=spared.solution.doubts, spared=True, remover=main.solution
    )
    return replace(found, solution=solution, denoise=denoise)
