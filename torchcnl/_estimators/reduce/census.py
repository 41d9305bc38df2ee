"""What one pass over the blocks of a long matrix tells of its rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from ..blocks import Blocks
from ..noise.models import Margins, are_counts
from ..processes import from_all, my_place
from . import lines

_PROBES = 4  # entries that tell nearly all rows of continuous values apart
_SAMPLED = 128  # rows that show whether the values are discrete, and their precision


@dataclass(frozen=True)
class Census:
    """The arrays have an entry for each of this process's rows.

    Attributes:
        varies: Whether it has noise.
        distinct: Whether it varies, and repeats no earlier row.
        constants: The value of each row that does not vary, in all processes.
        margins: Those of a matrix of counts, or of one that was named so.
        sample: Rows from all over the matrix.
        discrete: Whether its values are so few that rows can be equal by chance.
        by_chance: Whether rows are equal or constant by chance.
    """

    varies: Array
    distinct: Array
    norms: Array
    constants: Tensor
    margins: Margins | None
    sample: Tensor
    discrete: bool
    by_chance: bool


def census(blocks: Blocks, centred: bool, named: bool, group: Any) -> Census:
    """If the columns are `centred` and rows may repeat by chance, a row of zeros counts as an
    ordinary one."""
    m, n = blocks.matrix.shape
    sample = torch.cat(from_all(blocks[:: max(1, m // _SAMPLED)].cpu(), group))
    total = sum(from_all(m, group))
    discrete = lines.agree_by_chance(sample, total)
    by_chance = blocks.is_sparse or discrete
    counts = named or are_counts(sample)
    rows, columns, largest = np.zeros((2, m)), np.zeros((2, n)), 0.0
    varies, prints, constants = np.ones(m, bool), np.zeros(m, np.uint64), [sample[:0, 0]]
    if blocks.is_sparse:
        matrix = blocks.matrix.astype(np.result_type(float, blocks.matrix.dtype))
        powers = matrix.real, abs(matrix).power(2)
        rows, columns = (np.stack([M.sum(axis) for M in powers]) for axis in (1, 0))
        counts = named or are_counts(torch.from_numpy(matrix.data)[:, None])
        largest = float(matrix.data.real.max(initial=0))
    probes = np.unique(np.linspace(0, n - 1, _PROBES).astype(int)).tolist()
    for span, block in () if blocks.is_sparse else blocks:
        rows[1, span] = torch.linalg.vector_norm(block, dim=1).square().cpu()
        counts = counts and (named or are_counts(block))
        if counts:
            rows[0, span] = block.sum(1).cpu()
            columns += [M.sum(0).cpu().numpy() for M in (block, block * block)]
            largest = max(largest, float(block.max()))
        if not by_chance:
            prints[span] = lines.fingerprints(block[:, probes])
            flat = np.flatnonzero(~lines.varies(block[:, probes]))
            varies[span.start + flat] = moves = lines.varies(block[flat.tolist()])
            if not moves.all():
                constants.append(block[flat[~moves].tolist(), 0].cpu())
    if by_chance:
        varies = (rows[1] > 0) | centred

    margins = None
    if all(from_all(counts, group)):
        sums = np.sum(from_all(columns, group), 0)
        margins = Margins(
            rows[:, None] / n, sums[:, None] / total, max(from_all(largest, group)), total
        )
    distinct = varies if by_chance else varies & _first_copies(blocks, prints, group)
    values = torch.cat(from_all(torch.cat(constants), group))
    return Census(varies, distinct, np.sqrt(rows[1]), values, margins, sample, discrete, by_chance)


def _first_copies(blocks: Blocks, prints: Array, group: Any) -> Array:
    """Whether each row is the first of its kind. Those with equal `prints` are read in full."""

    def compare() -> tuple[Array, Array]:
        everyone = from_all(prints, group)
        before = sum(map(len, everyone[: my_place(group)]))
        first = lines.first_copies(np.concatenate(everyone))
        mine = first[before : before + len(prints)]
        return mine == np.arange(before, before + len(prints)), np.bincount(first)[mine] > 1

    first, doubtful = compare()
    if not any(from_all(bool(doubtful.any()), group)):
        return first
    for span in blocks.spans():
        if len(index := span.start + np.flatnonzero(doubtful[span])):
            prints[index] = lines.fingerprints(blocks[index.tolist()])
    return compare()[0]
