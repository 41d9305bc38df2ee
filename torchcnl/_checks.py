"""Argument checks and conversions that every layer shares."""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Collection, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]


def count(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, torch.SymInt, np.integer)):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> None:
    """Every entry of a number or tensor must be finite and above zero."""
    if isinstance(value, Tensor) and not value.is_complex() and value.numel():
        low, high = float(value.detach().min()), float(value.detach().max())
    elif isinstance(value, (int, float, numbers.Real)):
        low = high = float(value)
    else:
        raise TypeError(f"{name} must be a real number, got {value!r}")
    if not ((low >= 0 if or_zero else low > 0) and high < math.inf):
        kind = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be finite and {kind}, got {value}")


def choice(name: str, value: Any, options: Collection[str]) -> None:
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")


def as_tensor(name: str, value: Any, copy: bool = True) -> Tensor:
    """Python floats become float64, so that no digit is lost before a dtype is chosen."""
    if isinstance(value, Tensor):
        return value
    listed = isinstance(value, Sequence | numbers.Number) and not isinstance(value, str)
    if not (listed or any(hasattr(value, n) for n in ("__array__", "__array_interface__"))):
        inner = next(
            (n for n in ("X", "data", "values") if hasattr(getattr(value, n, None), "shape")), None
        )
        raise TypeError(
            f"{name} must be an array of numbers, got {type(value).__name__}; pass "
            + (f"its .{inner}" if inner else "a tensor, a NumPy array or a DataFrame")
        )
    try:
        array = np.asarray(_unmasked(value))
        dtype = array.dtype.newbyteorder("=")
        if is_narrow(dtype):
            kind = torch.bfloat16 if dtype.itemsize == 2 else getattr(torch, dtype.name)
            return as_tensor(name, array.view(f"i{dtype.itemsize}"), copy).view(kind)
        if dtype in (np.longdouble, np.clongdouble):  # torch has no such type
            dtype = np.dtype(complex if dtype.kind == "c" else float)
        if copy or dtype != array.dtype or any(n < 0 or n % array.itemsize for n in array.strides):
            return torch.from_numpy(np.array(array, dtype=dtype, order="C"))
        if not array.flags.writeable:  # nothing writes to it, but torch would warn
            face = array.__array_interface__ | {"data": (array.ctypes.data, False)}
            array = np.asarray(SimpleNamespace(__array_interface__=face, base=array))
        return torch.from_numpy(array)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers: {error}") from None


def is_narrow(dtype: np.dtype) -> bool:
    """bfloat16 or float8, as ml_dtypes and JAX have. NumPy saves the first as two plain bytes."""
    if dtype.name.startswith("float8"):
        return hasattr(torch, dtype.name)
    return dtype.kind == "V" and dtype.itemsize == 2 and dtype.names is None


def as_array(tensor: Tensor) -> Array:
    """A bfloat16 tensor gives float32, unless ml_dtypes is in use."""
    if tensor.dtype != torch.bfloat16:
        return tensor.resolve_conj().numpy()
    if (types := sys.modules.get("ml_dtypes")) is None:
        return tensor.float().numpy()
    return tensor.view(torch.int16).numpy().view(types.bfloat16)


def _unmasked(value: Any) -> Any:
    """With NaN where it is masked, however deep in lists; NumPy would drop those masks."""
    if isinstance(value, list | tuple):
        nested = (list, tuple, np.ma.MaskedArray)
        return [_unmasked(item) if isinstance(item, nested) else item for item in value]
    if not np.ma.is_masked(value):
        return value
    return np.ma.filled(value if value.dtype.kind in "fc" else value.astype(float), np.nan)


def is_frame(value: Any, package: str) -> bool:
    module = sys.modules.get(package)
    return module is not None and isinstance(value, module.DataFrame)


def frame_numbers(name: str, value: Any) -> Any:
    """A pandas or polars DataFrame's values, with NaN where they are missing; else `value`."""
    polars = is_frame(value, "polars")
    if polars:
        kinds = [
            "f" if t.is_numeric() or t == sys.modules["polars"].Boolean else "O"
            for t in value.dtypes
        ]
    elif is_frame(value, "pandas"):
        kinds = [getattr(dtype, "kind", "O") for dtype in value.dtypes]
    else:
        return value
    if other := [c for c, kind in zip(value.columns, kinds, strict=True) if kind not in "biufc"]:
        raise TypeError(
            f"{name} has columns that are not numeric ({', '.join(map(repr, other[:5]))}); "
            f"drop them{'' if polars else ' or move them to the index'}"
        )
    if polars:
        wide = any("128" in str(kind) or "Decimal" in str(kind) for kind in value.dtypes)
        array = None if wide else value.to_numpy()
        return value.cast(float).to_numpy() if array is None or array.dtype == object else array
    if all(isinstance(dtype, np.dtype) and dtype.kind != "b" for dtype in value.dtypes):
        return value.to_numpy()
    return value.to_numpy(dtype=complex if "c" in kinds else float, na_value=np.nan)


def spectrum(name: str, value: Any) -> Tensor:
    """A real floating-point tensor of shape (..., d) with d >= 1."""
    tensor = as_tensor(name, value)
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got {tensor.dtype}")
    if tensor.dim() == 0 or tensor.shape[-1] == 0:
        raise ValueError(
            f"{name} is empty or a scalar (shape {tuple(tensor.shape)}); "
            "its last dimension must hold at least one value"
        )
    return tensor if tensor.is_floating_point() else tensor.to(torch.get_default_dtype())


def first_true(mask: Tensor) -> tuple[int, ...]:
    flat = int(mask.flatten().to(torch.uint8).argmax())
    return tuple(int(i) for i in np.unravel_index(flat, tuple(mask.shape)))


def finite(name: str, tensor: Tensor) -> None:
    bad = ~torch.isfinite(tensor)
    if bad.any():
        if tensor.dim() == 0:
            raise ValueError(f"{name} is {tensor.item()}; it must be finite")
        raise ValueError(
            f"{name} has {plural(int(bad.sum()), 'NaN or infinite value')} "
            f"(the first at index {list(first_true(bad))}); all must be finite"
        )


def broadcast(**shapes: Sequence[int]) -> torch.Size:
    """The common shape of named batch shapes."""
    try:
        if torch.compiler.is_compiling() or not all(
            type(n) is int for s in shapes.values() for n in s
        ):
            return torch.broadcast_shapes(*shapes.values())
        return torch.Size(
            np.broadcast_shapes(*shapes.values())
        )  # torch's version is written in Python
    except (RuntimeError, ValueError):
        found = ", ".join(f"{name} has {tuple(shape)}" for name, shape in shapes.items())
        raise ValueError(f"batch shapes do not broadcast: {found}") from None


def working_dtype(*dtypes: torch.dtype) -> torch.dtype:
    """float64 if any input is double, else float32: half precision is widened."""
    double = torch.float64 in dtypes or torch.complex128 in dtypes
    return torch.float64 if double else torch.float32


def widest_dtype(device: torch.device) -> torch.dtype:
    """float64 where the device has it."""
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.float32
    return torch.float64


def loss_dtype(device: torch.device, *dtypes: torch.dtype) -> torch.dtype:
    """float64 costs a CPU little, and most GPUs 30 times as much, so they keep to `dtypes`."""
    return torch.float64 if device.type == "cpu" else working_dtype(*dtypes)


def some_of(names: Sequence[str], most: int = 5) -> str:
    return ", ".join(map(repr, names[:most])) + ", ..." * (len(names) > most)


def plural(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def state_version(found: int, known: int) -> None:
    if found > known:
        raise RuntimeError(
            f"this state dict has format version {found}, and this torchcnl reads up to {known}; "
            "upgrade torchcnl"
        )
