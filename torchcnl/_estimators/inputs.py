"""From the user's tensors, arrays and DataFrames to checked tensors, and back."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._checks import Array
from .._results import label


@dataclass(frozen=True)
class Data:
    """An argument in double precision with one batch dimension, and how to answer in its kind."""

    values: Tensor
    batch: tuple[int, ...]
    dtype: torch.dtype  # as given, or float64 for integers
    device: torch.device | None  # None if it was no tensor
    frame: Any = None

    @property
    def beta(self) -> int:
        return 2 if self.values.is_complex() else 1

    @property
    def rounding(self) -> float:
        return torch.finfo(self.dtype).eps

    def like(self, values: Tensor | Array, *, widen: bool = False) -> Any:
        """`values` with the batch shape, type, precision and device of the argument."""
        tensor = torch.as_tensor(values)
        tensor = tensor.reshape((*self.batch, *tensor.shape[1:]))
        real = _checks.working_dtype(self.dtype) if widen else self.dtype.to_real()
        if tensor.is_complex():
            tensor = tensor.to(_checks.working_dtype(real).to_complex())
        elif tensor.is_floating_point():
            tensor = tensor.to(real)
        return tensor.resolve_conj().numpy() if self.device is None else tensor.to(self.device)

    def each(self, values: Array) -> Any:
        """One value for each matrix: a Python scalar if there is just the one."""
        return self.like(values, widen=True) if self.batch else values[0].item()

    def label(self, position: int) -> str:
        """A message's prefix for one matrix of the batch."""
        return label(position, self.batch)

    @property
    def model_options(self) -> dict[str, Any]:
        device = self.device or torch.device("cpu")
        return {"device": device, "dtype": _checks.widest_dtype(device)}


def read(name: str, value: Any, dims: int, shard: bool = False) -> Data:
    """`dims` is 2 for matrices and 1 for spectra; any dimensions before those are a batch.

    A `shard` may have no rows, and its bad values are left for all ranks to find together: one
    rank that raised alone would leave the others waiting.
    """
    pandas = sys.modules.get("pandas")
    frame = value if pandas and isinstance(value, pandas.DataFrame) else None
    if hasattr(value, "toarray") or getattr(value, "layout", torch.strided) != torch.strided:
        raise TypeError(f"{name} is sparse; noise fills every entry, so pass it as a dense array")
    tensor = _checks.as_tensor(
        name, value if frame is None else _checks.frame_numbers(name, frame)
    ).detach()
    if tensor.dim() < dims or (tensor.numel() == 0 and not (shard and tensor.shape[-1])):
        kind = "matrix (..., m, n)" if dims == 2 else "spectrum (..., d)"
        raise ValueError(f"{name} must be a non-empty {kind}, got shape {tuple(tensor.shape)}")
    dtype = tensor.dtype if tensor.is_floating_point() or tensor.is_complex() else torch.float64
    device = tensor.device if isinstance(value, Tensor) else None
    if _checks.widest_dtype(tensor.device) != torch.float64:
        tensor = tensor.cpu()
    values = tensor.to(torch.complex128 if tensor.is_complex() else torch.float64)
    values = values.reshape(tensor.shape[:-dims].numel(), *tensor.shape[-dims:]).resolve_conj()
    data = Data(values, tuple(tensor.shape[:-dims]), dtype, device, frame)
    if not shard and not torch.isfinite(values.sum()):
        _name_bad_entries(name, data)
    return data


def _name_bad_entries(name: str, data: Data) -> None:
    bad = ~torch.isfinite(data.values)
    if not bad.any():
        return
    position, *entry = _checks.first_true(bad)
    if len(entry) == 1:
        where = f"index {entry[0]}"
    elif data.frame is None:
        where = f"row {entry[0]}, column {entry[1]}"
    else:
        where = f'row {data.frame.index[entry[0]]}, column "{data.frame.columns[entry[1]]}"'
    raise ValueError(
        f"{name} has {_checks.plural(int(bad.sum()), 'NaN or infinite value')} "
        f"(the first at {data.label(position).replace(':', ',')}{where}); fill or drop them"
    )


def subtract_mean(X: Tensor) -> tuple[Tensor, Tensor]:
    """The column means, and `X` without them. A constant column becomes exactly zero."""
    shifted = X - X[:, :1]
    mean = shifted.mean(1, keepdim=True)
    return (mean + X[:, :1])[:, 0], shifted.sub_(mean)
