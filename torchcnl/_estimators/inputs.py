"""From the user's tensors, arrays and DataFrames to checked tensors, and back."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .. import _checks, _memory
from .._checks import Array
from .._results import label

BLOCK = 1 << 20  # entries that are worked on at once: 8 MB, which the allocator reuses
MISSING = ("error", "impute")


class Named(NamedTuple):
    """An array with the names of its columns, from a file or from scikit-learn."""

    values: Any
    columns: tuple[str, ...]


@dataclass(frozen=True)
class Data:
    """An argument as it is stored, and how to give results of the same type.

    `stored` is a tensor with one batch dimension, which shares the argument's memory if it can; or
    a large sparse matrix, by rows.
    """

    name: str
    stored: Any
    batch: tuple[int, ...]
    dtype: torch.dtype  # as given, or the widest for integers
    device: torch.device | None  # None if it was no tensor
    frame: Any = None
    mapped: bool = False  # whether it lies in a file
    coarsest: float = 0.0  # the rounding of the least precise process's shard

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.stored, Tensor)

    @property
    def shape(self) -> tuple[int, int]:
        return self.stored.shape[-2], self.stored.shape[-1]

    @property
    def beta(self) -> int:
        return 2 if self.dtype.is_complex else 1

    @property
    def rounding(self) -> float:
        return max(torch.finfo(self.dtype).eps, self.coarsest)

    def double(self, matrices: slice = slice(None)) -> Tensor:
        return double(self.stored)[None] if self.is_sparse else double(self.stored[matrices])

    def like(self, values: Tensor | Array, *, widen: bool = False) -> Any:
        """`values` with the batch shape, type, precision and device of the argument."""
        tensor = (
            values if isinstance(values, Tensor) else torch.from_numpy(np.ascontiguousarray(values))
        )
        tensor = tensor.reshape((*self.batch, *tensor.shape[1:]))
        real = _checks.working_dtype(self.dtype) if widen else self.dtype.to_real()
        if tensor.is_complex():
            tensor = tensor.to(_checks.working_dtype(real).to_complex())
        elif tensor.is_floating_point():
            tensor = tensor.to(real)
        return _checks.as_array(tensor) if self.device is None else tensor.to(self.device)

    def can_hold(self, sizes: Array) -> bool:
        """Whether results of these sizes neither overflow nor vanish in the type of `like`."""
        limits = torch.finfo(_checks.working_dtype(self.dtype))
        return bool(np.all((limits.tiny <= sizes) & (sizes <= limits.max)))

    def require_memory(self, shape: tuple[int, int], numbers: float) -> None:
        """Room for that many `numbers` in double precision. A device has errors of its own."""
        if self.device is None or self.device.type == "cpu":
            sides = " x ".join(f"{side:,}" for side in (*self.batch, *shape))
            _memory.require(8 * self.beta * numbers, f"{self.name}, which is {sides},")

    def each(self, values: Array) -> Any:
        """One value for each matrix: a Python scalar if there is just the one."""
        return self.like(values, widen=True) if self.batch else values[0].item()

    def label(self, position: int) -> str:
        return label(position, self.batch)

    def line(self, axis: int, index: int) -> str:
        """A row or a column, by its label if it has one."""
        if self.frame is None or (axis == 0 and not _checks.is_frame(self.frame, "pandas")):
            return f"{('row', 'column')[axis]} {index}"
        return f'column "{self.frame.columns[index]}"' if axis else f"row {self.frame.index[index]}"

    @property
    def model_options(self) -> dict[str, Any]:
        device = self.device or torch.device("cpu")
        return {"device": device, "dtype": _checks.widest_dtype(device)}


def double(block: Any) -> Tensor:
    """Dense and in double precision; on the CPU, if its device has none."""
    tensor = block if isinstance(block, Tensor) else torch.from_numpy(block.toarray())
    if _checks.widest_dtype(tensor.device) != torch.float64:
        tensor = tensor.cpu()
    return tensor.to(torch.complex128 if tensor.is_complex() else torch.float64).resolve_conj()


def read(name: str, value: Any, dims: int, shard: bool = False) -> Data:
    """`dims` is 2 for matrices and 1 for spectra; any dimensions before those are a batch.

    A `shard` may have no rows, and stays sparse however small it is.
    """
    frame = (
        value if _checks.is_frame(value, "pandas") or _checks.is_frame(value, "polars") else None
    )
    if isinstance(value, Named):
        frame, value = value._replace(values=None), value.values
    device, mapped = (
        value.device if isinstance(value, Tensor) else None,
        isinstance(value, np.memmap),
    )
    value = _by_rows(value, -1 if shard else BLOCK)
    batch: tuple[int, ...]
    if scipy.sparse.issparse(value):
        stored, batch, dtype = value, (), torch.from_numpy(value.data[:0]).dtype
    else:
        tensor = _checks.as_tensor(name, _checks.frame_numbers(name, value), copy=False).detach()
        tensor = tensor.resolve_neg()
        if tensor.is_quantized or (tensor.is_floating_point() and tensor.itemsize == 1):
            tensor = tensor.dequantize() if tensor.is_quantized else tensor.float()
        elif tensor.dtype == torch.complex32:  # these types have no arithmetic
            tensor = tensor.to(torch.complex64)
        if tensor.dim() < dims or (tensor.numel() == 0 and not (shard and tensor.shape[-1])):
            kind = "matrix (..., m, n)" if dims == 2 else "spectrum (..., d)"
            raise ValueError(f"{name} must be a non-empty {kind}, got shape {tuple(tensor.shape)}")
        batch, dtype = tuple(tensor.shape[:-dims]), tensor.dtype
        stored = tensor.reshape(math.prod(batch), *tensor.shape[-dims:])
    if not (dtype.is_floating_point or dtype.is_complex):
        dtype = _checks.widest_dtype(device or torch.device("cpu"))
    return Data(name, stored, batch, dtype, device, frame, mapped)


def _by_rows(value: Any, small: int) -> Any:
    """A large sparse matrix in SciPy's row format, a small one dense, and all else as it is."""
    if isinstance(value, Tensor) and value.layout != torch.strided:
        if value.dim() != 2 or value.dense_dim() or value.numel() <= small:
            return value.to_dense()
        entries = value.detach().cpu().to_sparse_coo().coalesce()
        numbers = entries.values()
        numbers = (
            numbers.float() if numbers.is_floating_point() and numbers.itemsize < 4 else numbers
        )
        return scipy.sparse.csr_array((numbers.numpy(), entries.indices().numpy()), value.shape)
    if scipy.sparse.issparse(value):
        if value.ndim != 2 or math.prod(value.shape) <= small:
            return value.toarray()
        value = scipy.sparse.csr_array(value)
        if not value.has_canonical_format:  # SciPy would sort it later, in the caller's arrays
            value = value.copy()
            value.sum_duplicates()
    return value


def count_missing(data: Data, missing: str | None) -> int:
    """How many entries are NaN. An error names the first that `missing` does not allow."""
    stored = data.stored
    if data.is_sparse and np.isfinite(stored.data).all():
        return 0
    if not data.is_sparse and (
        not (stored.is_floating_point() or stored.is_complex()) or stored.sum().isfinite()
    ):
        return 0
    holes, bad, first = 0, 0, None
    length = stored.shape[0 if data.is_sparse else 1]
    step = max(1, BLOCK * length // math.prod(stored.shape))
    for start in range(0, length, step):
        block = (
            double(stored[start : start + step])[None]
            if data.is_sparse
            else stored[:, start : start + step]
        )
        holes += int(block.isnan().sum())
        wrong = block.isinf() if missing == "impute" else ~block.isfinite()
        if count := int(wrong.sum()):
            position, row, *column = _checks.first_true(wrong)
            bad, place = bad + count, (position, start + row, *column)
            first = min(first or place, place)
    if first is None:
        return holes
    where = (
        f"{data.line(0, first[1])}, {data.line(1, first[2])}"
        if len(first) > 2
        else f"index {first[1]}"
    )
    advice = (
        'drop them, or pass missing="impute"'
        if holes and missing == "error"
        else "mend or drop them"
    )
    raise ValueError(
        f"{data.name} has {_checks.plural(bad, 'NaN or infinite value')} "
        f"(the first at {data.label(first[0]).replace(':', ',')}{where}); {advice}"
    )


def require_values(data: Data, position: int, seen: Tensor, least: tuple[int, int]) -> None:
    """Each row and each column of one matrix must have this many values."""
    for axis in (1, 0):
        counts = seen.sum(1 - axis)
        if (counts < least[axis]).any():
            index, others = int(counts.argmin()), int((counts < least[axis]).sum()) - 1
            raise ValueError(
                f"{data.name} has too few values to impute: {data.label(position)}"
                f"{data.line(axis, index)} has {int(counts[index])}"
                f"{f', and {others} more have too few' if others else ''}; drop it"
            )


def subtract_mean(X: Tensor, dim: int = -2) -> tuple[Tensor, Tensor]:
    """The means along a dimension, and `X` without them. A constant row or column becomes exactly
    zero."""
    origin = X.narrow(dim, 0, 1)
    shifted = X - origin
    mean = shifted.mean(dim, keepdim=True)
    return mean + origin, shifted.sub_(mean)
