"""A matrix that is read a block of rows at a time, here or in the processes of a group."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch.distributed as dist
from torch import Tensor

from .inputs import BLOCK, Data, count_missing, double, read

T = TypeVar("T")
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


def from_all(value: T, group: Any) -> list[T]:
    """Every process's `value`, in their order."""
    if group is None:
        return [value]
    gathered: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(gathered, value, group=group)
    return gathered


def my_place(group: Any) -> int:
    return 0 if group is None else dist.get_rank(group)


def is_long(data: Data, shape: tuple[int, int]) -> bool:
    """Whether a matrix of this `shape`, stored like `data`, is better read in blocks."""
    return not data.batch and has_long_shape(shape, data.is_sparse)


def has_long_shape(shape: tuple[int, ...], sparse: bool) -> bool:
    if sparse:
        return max(shape) >= 2 * min(shape)
    return math.prod(shape) >= LARGE and max(shape) >= _LONG * min(shape)


def together(job: Callable[[], T], group: Any, what: str) -> T:
    """`job()`, whose error is raised in all processes, or the rest would be left waiting."""
    if group is None:
        return job()
    failure = None
    try:
        found = job()
    except (ValueError, TypeError) as error:
        failure = error
    for rank, failed in enumerate(from_all(failure, group)):
        if failed:
            raise type(failed)(f"a shard has {what}: on rank {rank}, {failed}")
    return found


def read_everywhere(
    name: str, value: Any, missing: str, group: Any
) -> tuple[Data, tuple[int, int], int]:
    """This process's matrix; and the shape and the number of holes of all processes' rows."""

    def mine() -> tuple[Data, int]:
        data = read(name, value, dims=2, shard=group is not None)
        return data, count_missing(data, missing)

    data, holes = together(mine, group, "NaN or other values that cannot be read")
    shapes, counts, sparse = zip(
        *from_all(((*data.batch, *data.shape), holes, data.is_sparse), group), strict=True
    )
    if len({(shape[:-2], shape[-1]) for shape in shapes}) > 1:
        raise ValueError(
            f"{name} must differ only in its rows between processes, got shapes {shapes}"
        )
    if data.is_sparse and not all(sparse):  # all processes must take the same route
        data = replace(data, stored=data.double())
    return data, (sum(shape[-2] for shape in shapes), data.shape[1]), sum(counts)
