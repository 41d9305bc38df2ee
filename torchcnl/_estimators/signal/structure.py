"""Structure in a tall matrix that independent noise cannot have."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array

# Rows shorter than this can be equal or constant by chance, in rounded or counted data. So can
# rows with few entries beside zeros.
SHORTEST_ROW, _SHORTEST_COLUMN, _FEWEST_FILLED = 16, 4, 8
# A line's sum is normally about its norm. Under this share of it, its mean was subtracted.
_CENTRED = 1e-3


def fingerprints(lines: Tensor, fewest: int = _FEWEST_FILLED) -> Array:
    """64 bits for each line, equal for equal lines. A line that may repeat by chance gets 0."""
    real = torch.view_as_real(lines).flatten(1) if lines.is_complex() else lines
    bits = (real + 0.0).cpu().contiguous().numpy().view(np.uint64)  # adding 0 turns -0 into 0
    weights = np.random.default_rng(0).integers(0, 1 << 63, bits.shape[1], np.uint64) * 2 + 1
    found = (bits ^ (bits >> 32)) @ weights
    return found * (np.count_nonzero(bits, 1) >= min(fewest, bits.shape[1]))


def first_copies(prints: Array) -> Array:
    """For each line, the index of the first that equals it."""
    _, first, group = np.unique(prints, return_index=True, return_inverse=True)
    return np.where(prints == 0, np.arange(len(prints)), first[group])


def varies(lines: Tensor, shortest: int) -> Array:
    if lines.shape[1] < shortest:
        return (lines != 0).any(1).cpu().numpy() | (lines.shape[1] < 2)
    return (lines != lines[:, :1]).any(1).cpu().numpy()


@dataclass(frozen=True)
class Lines:
    """The rows or the columns of one matrix.

    `kept` has the first copy of each line that varies; `varying` has all copies, and `source`
    the place of each in `kept`. `constant` has the rest.
    """

    kept: Array
    varying: Array
    source: Array
    constant: Array

    @classmethod
    def of(cls, lines: Tensor, given: Tensor, shortest: int) -> Lines:
        """Repeats are sought in the lines as `given`, since centring may round them apart."""
        moves = varies(lines, shortest)
        varying = np.flatnonzero(moves)
        first = varying
        if lines.shape[1] >= shortest and len(varying):
            first = varying[first_copies(fingerprints(given)[varying])]
        kept = varying[first == varying]
        return cls(kept, varying, np.searchsorted(kept, first), np.flatnonzero(~moves))

    def spread(self, values: Array | None) -> Array:
        """Values of the kept lines, by default 1, on all lines. Constant ones get 0."""
        found = np.zeros(len(self.varying) + len(self.constant))
        found[self.varying] = 1 if values is None else values[self.source]
        return found


def select(Y: Tensor, rows: Array, columns: Array) -> Tensor:
    for dim, index in ((-2, rows), (-1, columns)):
        if len(index) != Y.shape[dim] or (np.diff(index) != 1).any():
            Y = Y.index_select(dim, torch.from_numpy(index).to(Y.device))
    return Y


def split(Y: Tensor, given: Tensor) -> tuple[Lines, Lines]:
    """The rows and the columns of one matrix. Rows are judged on the columns that are kept."""
    columns = Lines.of(Y.mT, given.mT, _SHORTEST_COLUMN)
    lines, before = (select(M, np.arange(len(Y)), columns.kept) for M in (Y, given))
    return Lines.of(lines, before, SHORTEST_ROW), columns


def may_be_irregular(Y: Tensor) -> Array:
    """For each matrix, a quick test that misses no constant or repeated line."""
    found = np.zeros(len(Y), bool)
    for lines in (Y, Y.mT):
        # Equal lines agree on a few entries; lines with continuous noise never do.
        length = lines.shape[-1]
        a, b, c = (lines[..., i].real.cpu().numpy() for i in (0, length // 2, length - 1))
        ordered = np.sort(a + 0.7390851 * b + 0.5671433 * c)
        found |= ((a == b) & (b == c)).any(-1) | (np.diff(ordered) == 0).any(-1)
    return found


def centred(Y: Tensor, size: Tensor) -> Array:
    """(batch, 2): whether all columns sum to zero, and whether all rows do. `size` is the norm."""
    sums = [Y.sum(dim).norm(dim=-1) < _CENTRED * size for dim in (-2, -1)]
    return torch.stack(sums, -1).cpu().numpy()
