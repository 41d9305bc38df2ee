"""From the tensors that are stored to the weights that their layers compute with."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .layouts import Layout

# The endings of the names of tensors that are no weights themselves, such as scales and masks.
_ASIDE = re.compile(
    r"(.*_)?(scales?|scale_inv|scale_2|zero_point|q?zeros|mask|absmax|g_idx)|scale_weight|SCB"
)
_WEIGHT = re.compile(r"weight|kernel|_blocks$|^_data$")
_LAYER_SCALES = "scale_weight", "SCB", "scale", "scales", "_scale"
_BLOCK = 128  # of block-wise float8 scales, whose last block may be shorter


class Slot(NamedTuple):
    """What is known of a tensor before it is read. A dtype that torch lacks is None."""

    shape: tuple[int, ...]
    dtype: torch.dtype | None
    layout: Layout | None = None  # if its module has told
    on_host: bool = True


class Store(NamedTuple):
    slots: Mapping[str, Slot]
    load: Callable[[str], Tensor]


class Values(NamedTuple):
    """A weight, and the step to which each entry was rounded, if a quantisation tells."""

    weight: Tensor
    steps: Tensor | None = None


class Weight(NamedTuple):
    slot: Slot
    read: Callable[[], Values]


class Unreadable(ValueError):
    """Its message is the row's reason."""


def weights(store: Store) -> dict[str, Weight]:
    """In the store's order, under the names that the layers give them."""
    found = {}
    for key, slot in store.slots.items():
        last = key.removeprefix(_layer(key))
        # Attention's causal mask is often stored as a `bias` of shape (1, 1, n, n).
        if _ASIDE.fullmatch(last) or (last == "bias" and slot.shape[:2] == (1, 1)):
            continue
        inexact = slot.dtype is None or slot.dtype.is_floating_point or slot.dtype.is_complex
        is_weight = slot.dtype not in (torch.bool, torch.int64) and _WEIGHT.search(last)
        if inexact or is_weight or _is_packed(slot) or f"{key}_scale" in store.slots:
            name, read = _reader(store, key)
            if name is not None:
                found[name] = Weight(slot, read)
    return found


def _layer(key: str) -> str:
    """The name up to its last dot or slash."""
    return key[: max(map(key.rfind, "./")) + 1]


def _is_packed(slot: Slot) -> bool:
    return slot.dtype in (torch.qint8, torch.quint8, torch.qint32, torch.quint4x2)


def _reader(store: Store, key: str) -> tuple[str | None, Callable[[], Values]]:
    """The name of the weight that is stored under `key`; None if `key` is only its scale or
    mask."""

    def has(*names: str) -> bool:
        return all(name in store.slots for name in names)

    def rule(function: Callable[..., Tensor], *others: str) -> Callable[[], Values]:
        return lambda: Values(function(*(_dense(store.load(name)) for name in (key, *others))))

    def plain() -> Values:
        return _dequantised(store, key)

    stem, _, ending = key.rpartition("_")
    if ending == "orig" and has(f"{stem}_mask"):
        return stem, rule(torch.mul, f"{stem}_mask")
    if ending == "orig" and has(f"{stem}_u", f"{stem}_v"):
        return stem, rule(_spectral_norm, f"{stem}_u", f"{stem}_v")
    if ending in ("g", "v") and has(f"{stem}_g", f"{stem}_v"):
        return stem if ending == "v" else None, rule(_weight_norm, f"{stem}_g")
    if match := re.fullmatch(r"((.*)parametrizations\.(\w+)\.)(.*)", key):
        folder, name, part = match[1], match[2] + match[3], match[4]
        parts = {other.removeprefix(folder) for other in store.slots if other.startswith(folder)}
        read: Callable[[], Values] = _parametrised
        if parts == {"original0", "original1"}:
            read = rule(_weight_norm, f"{folder}original0")
        elif parts == {"original", "0._u", "0._v"}:
            read = rule(_spectral_norm, f"{folder}0._u", f"{folder}0._v")
        return name if part in ("original", "original1") else None, read
    return re.sub(r"_packed_params\._packed_(params\.0|weight)$", "weight", key), plain


def _parametrised() -> Values:
    raise Unreadable("is stored before its parametrisation; inspect the module instead")


def _weight_norm(v: Tensor, g: Tensor) -> Tensor:
    dims = [dim for dim in range(v.dim()) if g.dim() == 0 or g.shape[dim] == 1]
    return v * (g / torch.linalg.vector_norm(v, dim=dims, keepdim=True))


def _spectral_norm(weight: Tensor, u: Tensor, v: Tensor) -> Tensor:
    """A transposed convolution's `u` lies along its second side. Only there does it fit `v`."""
    sides = [side for side in (0, 1) if weight.shape[side] == len(u)]
    return weight / max(u @ weight.movedim(side, 0).flatten(1) @ v for side in sides)


def _dense(tensor: Tensor) -> Tensor:
    """In a type that has arithmetic."""
    if hasattr(tensor, "is_opaque"):
        raise Unreadable("is packed in an object of its own; inspect the module instead")
    if hasattr(tensor, "device_mesh"):  # reading it on one process would leave that one waiting
        raise Unreadable("is sharded over processes; inspect a full state dict")
    if torch.nn.parameter.is_lazy(tensor):
        raise Unreadable("belongs to a lazy layer that has not run")
    if tensor.is_meta:
        raise Unreadable("has no values on the meta device")
    tensor = tensor.detach()
    tensor = tensor.dequantize() if tensor.is_quantized else tensor
    tensor = tensor if tensor.layout == torch.strided else tensor.to_dense()
    if tensor.dtype == torch.complex32:
        return tensor.to(torch.complex64)
    return tensor if tensor.dtype.itemsize > 2 else tensor.float()


def _dequantised(store: Store, key: str) -> Values:
    tensor, layer = store.load(key), _layer(key)
    if "float4" in str(dtype := tensor.dtype):
        raise Unreadable("is packed in 4 bits, which are not unpacked")
    weight = _dense(tensor)
    if tensor.is_quantized:
        if tensor.qscheme() == torch.per_tensor_affine:
            return Values(weight, torch.full_like(weight, tensor.q_scale()))
        scales = tensor.q_per_channel_scales().to(weight)
        moved = weight.movedim(tensor.q_per_channel_axis(), -1)
        return Values(weight, scales.expand_as(moved).movedim(-1, tensor.q_per_channel_axis()))
    is_float = dtype.is_floating_point or dtype.is_complex
    if is_float and dtype.itemsize > 1:
        return Values(weight)
    names = [f"{key}_scale", f"{key}_scale_inv", *(layer + name for name in _LAYER_SCALES)]
    name = next((name for name in names if name in store.slots), None)
    if name is None and is_float:
        return Values(weight)
    has_zero = f"{key}_zero_point" in store.slots
    if not (is_float or dtype == torch.int8 or (dtype == torch.uint8 and has_zero)):
        raise Unreadable("holds packed integers, which are not unpacked; dequantise it first")
    if name is None:
        raise Unreadable("holds integers, and no scale is stored with it")
    scale = _dense(stored := store.load(name)).float()
    if stored.dtype == torch.uint8:  # an exponent alone
        scale = torch.exp2(scale - 127)
    if "kernel" in key.removeprefix(layer) and scale.dim() == 1:  # its outputs come last
        # Keras divides by its scale and others multiply. No weight is as large as 127, so a
        # scale over 1 is one to divide by.
        scale = scale.expand_as(weight) ** (-1 if scale.median() > 1 else 1)
    scale = _spread(scale / 127 if name.endswith("SCB") else scale, weight.shape, is_float)
    if has_zero:
        weight = weight - _spread(_dense(store.load(f"{key}_zero_point")), weight.shape, is_float)
    steps = scale * (torch.finfo(dtype).eps * weight.abs() if is_float else torch.ones_like(weight))
    return Values(weight * scale, steps.abs())


def _spread(scale: Tensor, shape: Sequence[int], in_blocks: bool) -> Tensor:
    """One for the tensor, for each row or column, or for each group or block, over the weight."""
    if scale.dim() == 1 and len(scale) == shape[-1] != shape[0]:
        return scale
    given = tuple(scale.shape)
    scale = scale.reshape(given + (1,) * (len(shape) - len(given)))
    for dim, (count, side) in enumerate(zip(scale.shape, shape, strict=False)):
        even = [side // count] if side % count == 0 else []
        runs = [*[_BLOCK] * in_blocks, *even, *(2**k for k in range(12))]
        run = next((run for run in runs if run and -(-side // run) == count), None)
        if run is None or scale.dim() > len(shape):
            raise Unreadable(f"has a scale of shape {given}, which does not fit it")
        if count > 1:
            scale = scale.repeat_interleave(run, dim).narrow(dim, 0, side)
    return scale
