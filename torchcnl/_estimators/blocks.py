"""A matrix that is read a block of rows at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .inputs import BLOCK, Data, double

# From this many entries on, copies of a matrix cost more than a pass through it does.
LARGE = 1 << 21
_LONG = 8  # rows for each column, from which blocks save memory
_SHORTEST_BLOCK = 256


@dataclass(frozen=True)
class Blocks:
    """`matrix` is a 2-D tensor of any type, or sparse."""

    matrix: Any

    @classmethod
    def of(cls, data: Data, transposed: bool = False) -> Blocks:
        matrix = data.stored if data.is_sparse else data.stored[0]
        if transposed:
            matrix = matrix.T.tocsr() if data.is_sparse else matrix.T
        return cls(matrix)

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.matrix, Tensor)

    def spans(self) -> list[slice]:
        rows, columns = self.matrix.shape
        step = max(BLOCK // 4 // columns, _SHORTEST_BLOCK)
        return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]

    def __getitem__(self, rows: Any) -> Tensor:
        """In double precision. It may share the matrix's memory."""
        return double(self.matrix[rows])

    def __iter__(self) -> Iterator[tuple[slice, Tensor]]:
        return ((span, self[span]) for span in self.spans())


def is_long(data: Data, shape: tuple[int, int]) -> bool:
    """Whether a matrix of this `shape`, stored like `data`, is better read in blocks."""
    return not data.batch and has_long_shape(shape, data.is_sparse)


def require_room(data: Data, shape: tuple[int, int], whole: bool, results: float = 0) -> None:
    """For the least that a decomposition takes: a Gram matrix and its vectors, and a copy of a
    matrix that is read `whole`. `results` counts further doubles."""
    data.require_memory(shape, 2 * min(shape) ** 2 + whole * math.prod(shape) + results)


def has_long_shape(shape: tuple[int, ...], sparse: bool) -> bool:
    if sparse:
        return max(shape) >= 2 * min(shape)
    return math.prod(shape) >= LARGE and max(shape) >= _LONG * min(shape)
