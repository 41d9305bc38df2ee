"""Structure in a tall matrix that independent noise cannot have."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

# Rows shorter than this can be equal or constant by chance, in rounded or counted data.
_SHORTEST_ROW = 16
_SHORTEST_COLUMN = 4
# A line's sum is normally about its norm. Under this share of it, its mean was subtracted.
_CENTRED = 1e-3


@dataclass(frozen=True)
class Lines:
    """The rows or the columns of one matrix.

    `kept` has the first copy of each line that varies; `varying` has all copies, and `source`
    the place of each in `kept`. `constant` has the rest.
    """

    kept: Tensor
    varying: Tensor
    source: Tensor
    constant: Tensor

    @classmethod
    def of(cls, lines: Tensor, shortest: int) -> Lines:
        index = torch.arange(len(lines), device=lines.device)
        if lines.shape[1] < shortest:
            varies = (lines != 0).any(1) | (lines.shape[1] < 2)
            return cls(index[varies], index[varies], index[: int(varies.sum())], index[~varies])
        varies = (lines != lines[:, :1]).any(1)
        varying = index[varies]
        if not len(varying):
            return cls(varying, varying, varying, index)
        real = torch.view_as_real(lines[varies]).flatten(1) if lines.is_complex() else lines[varies]
        distinct, source = real.unique(dim=0, return_inverse=True)
        first = varying.new_zeros(len(distinct))
        first.scatter_reduce_(0, source, varying, "amin", include_self=False)
        return cls(first, varying, source, index[~varies])


def split(Y: Tensor) -> tuple[Lines, Lines]:
    """The rows and the columns of one matrix. Rows are judged on the columns that are kept."""
    columns = Lines.of(Y.mT, _SHORTEST_COLUMN)
    return Lines.of(Y[:, columns.kept], _SHORTEST_ROW), columns


def may_be_irregular(Y: Tensor) -> Tensor:
    """For each matrix, a quick test that misses no constant or repeated line."""
    found = torch.zeros(len(Y), dtype=torch.bool, device=Y.device)
    for lines in (Y, Y.mT):
        # Equal lines agree on a few entries; lines with continuous noise never do.
        length = lines.shape[-1]
        a, b, c = (lines[..., i].real for i in (0, length // 2, length - 1))
        ordered = (a + 0.7390851 * b + 0.5671433 * c).sort().values
        found |= ((a == b) & (b == c)).any(-1) | (ordered.diff() == 0).any(-1)
    return found


def centred(Y: Tensor) -> tuple[Tensor, Tensor]:
    """For each matrix, whether all its columns sum to zero, and whether all its rows do."""
    found = []
    size = torch.linalg.matrix_norm(Y)
    for dim in (-2, -1):
        found.append(Y.sum(dim).norm(dim=-1) < _CENTRED * size)
    return found[0], found[1]
