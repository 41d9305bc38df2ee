"""The signal estimator for one long matrix, in passes over blocks of rows.

It runs the usual pipeline on a small stand-in, and carries the result back as one linear map. That
covers all noise that is alike in every row, and noise whose rows' levels are known or Poisson's.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from .. import rounding
from ..blocks import Blocks, from_all
from . import choice, pipeline
from .condense import Condensed, Survey, condense, survey
from .outcome import Analysis, Known, Request

_SAMPLED_BLOCKS, _SAMPLED_ROWS, _LOUDEST_ROWS = 8, 256, 256
# The variance of the rows' levels, and the correlation of neighbours, that widen a bulk by 5%.
_UNEVEN, _CORRELATED = 0.05, 0.15
ROWS_DIFFER = (
    "the noise differs between rows or is correlated along them, and that is only fitted for a "
    "dense matrix in one process's memory; load it, or pass its levels as noise_std"
)


@dataclass(frozen=True)
class Result:
    """`clean` yields this rank's denoised rows. `rows_differ` means that the model is wrong."""

    analysis: Analysis
    blocks: Blocks
    seen: Survey
    condensed: Condensed
    operator: Tensor
    rows_differ: bool = False
    rates: bool = False  # whether the result cannot be negative

    def clean(self) -> Iterator[tuple[slice, Tensor]]:
        """What the blocks lack of the stored matrix, such as each row's mean, is added back."""
        stored = replace(self.blocks, demeaned=False)
        for span, block in self.blocks:
            clean = self.condensed.apply(block, self.operator)
            clean = clean.clamp_min_(0) if self.rates else clean
            constant = torch.from_numpy(np.flatnonzero(~self.seen.varies[span])).to(block.device)
            clean[constant] = block[constant]
            yield span, clean + (stored[span] - block) if self.blocks.demeaned else clean


def separate(
    blocks: Blocks, known: Known, center: bool, request: Request, group: Any
) -> Result | None:
    """None if too few distinct rows are left for the matrix to be long."""
    seen, d = survey(blocks, request.noise == "poisson", group), blocks.matrix.shape[1]
    count = sum(from_all(int(seen.distinct.sum()), group))
    if count <= d + 1:
        return None
    sample = torch.cat(from_all(replace(blocks, demeaned=False)[:64].cpu(), group))
    precision = float(rounding.precision(sample, request.rounding).max())
    request = replace(request, rounding=precision, denoise=True, hidden=count - d - 1)
    whole = condense(blocks, seen.varies * 1.0, group)
    repeats = any(from_all(bool((seen.varies != seen.distinct).any()), group))
    plain = condense(blocks, seen.distinct * 1.0, group) if repeats else whole
    # All constant rows together are one component.
    constant = sum(from_all(float(np.sum(seen.norms[~seen.varies] ** 2)), group)) * (not center)
    extra = plain.factor.new_full((int(constant > 0), d), (constant / d) ** 0.5)

    def estimate(condensed: Condensed, known: Known, extra: Tensor) -> Result:
        small = torch.cat([condensed.stand_in(), extra])[None]
        noise = request if known.rows is None else replace(request, noise="white")
        (analysis,), clean = pipeline.separate(small, known, center, noise)
        assert clean is not None
        rows = None if seen.varies.all() else seen.varies * 1.0
        operator = condensed.operator(clean[0, : d + 1])
        return Result(replace(analysis, rows=rows), blocks, seen, condensed, operator)

    def spectrum_of(small: Tensor) -> Array:
        return torch.linalg.svdvals(small - center * small.mean(0)).numpy()

    def with_levels(rows: Array, columns: Array, kind: str) -> Result:
        weights = np.divide(seen.distinct, rows, out=np.zeros(len(rows)), where=rows > 0)
        found = estimate(
            condense(blocks, weights, group),
            Known(None, np.ones((1, d + 1)), columns[None]),
            extra[:0],
        )
        power = sum(from_all(float(np.sum(rows[seen.distinct] ** 2)), group)) / count
        scaled = found.analysis.scaled(power**0.5)
        values = _restored(plain, found, center)[: len(scaled.values)]
        return replace(
            found, analysis=replace(scaled, kind=kind, rows=rows / power**0.5, values=values)
        )

    def as_counts() -> Result:
        columns = (
            (whole.stand_in().sum(0) * whole.factor[0, 0] / (d + 1) ** 0.5)
            .real.clamp_min(0)
            .numpy()
        )
        columns = np.maximum(columns / columns.sum(), 1e-30)
        found = with_levels(np.sqrt(np.maximum(seen.sums, 0)), np.sqrt(columns), "poisson")
        return replace(found, rates=not (center or blocks.demeaned))

    if known.rows is not None and known.columns is not None:
        found = with_levels(known.rows[0], known.columns[0], "map")
    elif request.noise == "poisson":
        found = as_counts()
    else:
        found = estimate(plain, known, extra)
        if known.level is None and found.analysis.outcome.noise_std:
            found = replace(found, rows_differ=_rows_differ(found, count, group))
        doubtful = found.rows_differ or found.analysis.kind != "white"
        if request.noise == "auto" and known.level is None and seen.counts and doubtful:
            counted = as_counts()
            outcome = counted.analysis.outcome
            if choice.has_poisson_floor(outcome.s[None] / outcome.noise_std, outcome.p):
                found = counted
    observed = spectrum_of(torch.cat([whole.stand_in(), extra]))
    return replace(found, analysis=replace(found.analysis, observed=observed))


def _restored(plain: Condensed, found: Result, center: bool) -> Array:
    """The singular values of the denoised matrix, from its image in the stand-in of `plain`."""
    offset = (plain.origin - found.condensed.origin) / found.condensed.unit
    first = found.operator[0] + offset @ found.operator[1:]
    rest = found.operator[1:] * (plain.unit / found.condensed.unit)
    return torch.linalg.svdvals(
        (plain.factor @ torch.cat([first[None], rest]))[int(center) :]
    ).numpy()


def _rows_differ(found: Result, count: int, group: Any) -> bool:
    """Whether the residual's rows differ in level or resemble their neighbours.

    With a clear gap, a sample of blocks and the loudest rows will do.
    """
    blocks, seen, analysis, condensed = found.blocks, found.seen, found.analysis, found.condensed
    d, rank, spans = blocks.matrix.shape[1], analysis.outcome.rank, blocks.spans()
    levels = np.ones(d) if analysis.columns is None else analysis.columns
    scale = torch.from_numpy(
        np.divide(1, levels * analysis.outcome.noise_std, out=np.zeros(d), where=levels > 0)
    )
    sums = torch.zeros(5, dtype=torch.float64)
    if analysis.outcome.clear:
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
    free = max(d - rank, 1)
    chance = 2 * rank / (d * free) + 16 / free / rows**0.5
    uneven = product * rows / max(left * right, 1e-300) - 1 > _UNEVEN + chance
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
