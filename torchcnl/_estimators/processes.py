"""Rows that are spread over the processes of a group. Without a group there is one process.

Every exchange goes through `from_all`. So a process that fails can send its error in place of its
next message, and the others raise it wherever they are waiting.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, ParamSpec, TypeVar

import scipy.sparse
import torch
import torch.distributed as dist
from torch import Tensor

from .. import _checks
from .blocks import require_room
from .inputs import BLOCK, Data, count_missing, double, read

P = ParamSpec("P")
T = TypeVar("T")


class _Failure(NamedTuple):
    kind: type[Exception]
    message: str


def _exchange(value: Any, group: Any) -> list[Any]:
    gathered: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(gathered, value, group=group)
    return gathered


def from_all(value: T, group: Any) -> list[T]:
    """Every process's `value`, in their order."""
    if group is None:
        return [value]
    try:
        # A pickle of a view holds all the memory behind it.
        gathered = _exchange(value.clone() if isinstance(value, Tensor) else value, group)
        for place, other in enumerate(gathered):
            if isinstance(other, _Failure):
                where = "" if f"on rank {place}" in other.message else f"on rank {place}: "
                raise other.kind(where + other.message)
    except Exception as error:
        vars(error)["is_shared"] = True
        raise
    return gathered


def sharing_errors(function: Callable[P, T]) -> Callable[P, T]:
    """For a public call with a keyword `group`: an error in one process is raised in all."""

    @functools.wraps(function)
    def wrapper(*arguments: P.args, **options: P.kwargs) -> T:
        if (group := options.get("group")) is None:
            return function(*arguments, **options)
        try:
            result = function(*arguments, **options)
        except Exception as error:
            if not hasattr(error, "is_shared"):
                kinds = ValueError, TypeError, MemoryError, RuntimeError
                kind = next((kind for kind in kinds if isinstance(error, kind)), RuntimeError)
                _exchange(_Failure(kind, str(error) or repr(error)), group)
            raise
        from_all(None, group)
        return result

    return wrapper


def require_alike(group: Any, **options: object) -> None:
    first, *others = from_all(options, group)
    for name in options:
        if any(other[name] != first[name] for other in others):
            raise ValueError(f"{name} must be the same in all processes")


def my_place(group: Any) -> int:
    return 0 if group is None else dist.get_rank(group)


def sum_over_all(tensor: Tensor, group: Any) -> Tensor:
    """By one all-reduce, on a device that the group serves."""
    if len(from_all(None, group)) == 1:
        return tensor
    served = [pair.partition(":")[0] for pair in dist.get_backend_config(group).split(",")]
    message = tensor if tensor.device.type in served else tensor.to(served[0])
    dist.all_reduce(torch.view_as_real(message) if message.is_complex() else message, group=group)
    return message.to(tensor.device)


def all_rows(data: Data, group: Any) -> list[Tensor]:
    """Each process's matrices, in double precision. They travel as they are stored."""
    if group is None:
        return [data.double()]
    if data.is_sparse:
        return [double(part)[None] for part in from_all(data.stored, group)]
    # Not every type of tensor survives a pickle, but its bytes do.
    mine = data.stored.cpu().resolve_conj().clone(memory_format=torch.contiguous_format)
    parts = from_all((mine.flatten().view(torch.uint8).numpy(), mine.dtype, mine.shape), group)
    device = double(data.stored[:0]).device
    return [
        double(torch.from_numpy(raw).view(dtype) if raw.size else torch.empty(0, dtype=dtype))
        .reshape(shape)
        .to(device)
        for raw, dtype, shape in parts
    ]


def of_a_shard(job: Callable[[], T], group: Any, what: str) -> T:
    """`job()`, whose error says which process has `what`."""
    try:
        return job()
    except (ValueError, TypeError) as error:
        if group is None:
            raise
        raise type(error)(f"a shard has {what}: on rank {my_place(group)}, {error}") from error


def _require_same_columns(name: str, data: Data, group: Any) -> None:
    """Among the processes that have a DataFrame."""
    mine = None if data.frame is None else list(map(str, data.frame.columns))
    named = [(place, names) for place, names in enumerate(from_all(mine, group)) if names]
    for place, names in named:
        for ours, theirs in zip(names, named[0][1], strict=True):
            if ours != theirs:
                raise ValueError(
                    f"{name} has the column {ours!r} on rank {place}, where rank {named[0][0]} has "
                    f"{theirs!r}; give all processes the same columns, in the same order"
                )


def read_everywhere(
    name: str, value: Any, missing: str, group: Any
) -> tuple[Data, tuple[int, int], int]:
    """This process's matrix; and the shape and the number of missing entries of all processes'
    rows."""

    def mine() -> tuple[Data, int]:
        data = read(name, value, dims=2, shard=group is not None)
        require_room(data, data.shape, whole=False)
        return data, count_missing(data, missing)

    data, holes = of_a_shard(mine, group, "NaN or other values that cannot be read")
    if group is None:
        return data, data.shape, holes
    about = (*data.batch, *data.shape), holes, data.is_sparse, data.dtype
    shapes, counts, sparse, dtypes = zip(*from_all(about, group), strict=True)
    if len({(shape[:-2], shape[-1]) for shape in shapes}) > 1:
        raise ValueError(
            f"{name} must differ only in its rows between processes, got shapes {shapes}"
        )
    _require_same_columns(name, data, group)
    rows = [shape[-2] for shape in shapes]
    shape, used = (sum(rows), data.shape[1]), [t for t, n in zip(dtypes, rows, strict=True) if n]

    # All processes must take the same route, and judge rounding alike.
    dtype = functools.reduce(torch.promote_types, used or dtypes)
    coarsest = max(torch.finfo(t).eps for t in used or dtypes)
    in_sparse = sum(n for n, is_sparse in zip(rows, sparse, strict=True) if is_sparse)
    stays_sparse, stored = math.prod(shape) > BLOCK and 2 * in_sparse >= shape[0], data.stored
    if stays_sparse != data.is_sparse:
        stored = data.double()
        stored = scipy.sparse.csr_array(stored[0].cpu().numpy()) if stays_sparse else stored
    if dtype.is_complex != data.dtype.is_complex:
        wide = _checks.working_dtype(dtype).to_complex() if dtype.is_complex else dtype
        if stays_sparse:
            stored = stored.astype(complex) if dtype.is_complex else stored.real
        else:
            stored = (stored if dtype.is_complex else stored.real).to(wide)
    return replace(data, stored=stored, dtype=dtype, coarsest=coarsest), shape, sum(counts)
