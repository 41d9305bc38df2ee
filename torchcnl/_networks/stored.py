"""From the tensors that are stored to the weights that their layers compute with."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .layouts import Layout

# The endings of the names of tensors that are no weights themselves, such as scales and masks.
_ASIDE = re.compile(
    r"(.*_)?(scales?|scale_inv|scale_2|zero_point|q?zeros|mask|absmax|g_idx)"
    r"|scale_weight|SCB|_shift|biases|codebooks"
)
_LAYER_SCALES = "scale_weight", "SCB", "scale", "scales", "_scale"
_UNKNOWN_SCALE = re.compile(r"(?!.*(input|output|act_quant|activation|\b[kvq]_scale)).*scale.*")
_PACKED = "is packed in 4 bits or the like, which are not unpacked; dequantise it first"
_BLOCK = 128  # of block-wise float8 scales, whose last block may be shorter


class Slot(NamedTuple):
    """What is known of a tensor before it is read. A dtype that torch lacks is None."""

    shape: tuple[int, ...]
    dtype: torch.dtype | None
    layout: Layout | None = None  # if its module has told
    on_host: bool = True
    is_flat: bool = False  # a matrix that bitsandbytes has packed into one column


class Store(NamedTuple):
    slots: Mapping[str, Slot]
    load: Callable[[str], Tensor]
    modules: Mapping[str, Any] = {}  # those of a live network


class Values(NamedTuple):
    """A weight, and the step to which each entry was rounded, if a quantisation tells."""

    weight: Tensor
    steps: Tensor | None = None
    has_adapter: bool = False

    def rounding(self) -> Tensor:
        """The steps or else those of the narrowest type that holds all the values."""
        if self.steps is not None:
            return self.steps
        weight = self.weight.resolve_conj()
        parts = torch.view_as_real(weight) if weight.is_complex() else weight
        fits = (
            dtype
            for dtype in (torch.bfloat16, torch.float16, torch.float32)
            if all(torch.equal(part.to(dtype).to(part.dtype), part) for part in (parts[0], parts))
        )
        return torch.finfo(next(fits, parts.dtype)).eps * weight.abs()


class Weight(NamedTuple):
    slot: Slot
    read: Callable[[], Values] | None  # None if only its adapter is stored
    change: Callable[[], Tensor] | None = None  # what an adapter adds, up to its scale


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
        # Narrower integers may be a weight's codes, under any name.
        if slot.dtype not in (torch.bool, torch.int64) or f"{key}_scale" in store.slots:
            name, read = _reader(store, key)
            if name is not None:
                is_flat = slot.dtype is torch.uint8 or f"{key}.absmax" in store.slots
                found[name] = Weight(
                    slot._replace(is_flat=is_flat and slot.shape[1:] == (1,)), read
                )
    return found


def _layer(key: str) -> str:
    """The name up to its last dot or slash."""
    return key[: max(map(key.rfind, "./")) + 1]


def _reader(store: Store, key: str) -> tuple[str | None, Callable[[], Values]]:
    """The name of the weight that is stored under `key`; None if `key` is only its scale or
    mask."""

    def has(*names: str) -> bool:
        return all(name in store.slots for name in names)

    def rule(function: Callable[..., Tensor], *others: str) -> Callable[[], Values]:
        return lambda: Values(function(*(dense(store.load(name)) for name in (key, *others))))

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
    if match := re.fullmatch(r"(.*\.|)_([^.]+)_qdata", key):  # as torchao saves safetensors
        return match[1] + match[2], plain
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


def dense(tensor: Tensor) -> Tensor:
    """In a type that has arithmetic."""
    if hasattr(tensor, "is_opaque"):
        raise Unreadable("is packed in an object of its own; inspect the module instead")
    if hasattr(tensor, "device_mesh"):  # reading it on one process would leave that one waiting
        raise Unreadable(
            "is sharded over processes; inspect a full state dict, or run the monitor on them all"
        )
    if torch.nn.parameter.is_lazy(tensor):
        raise Unreadable("belongs to a lazy layer that has not run")
    if tensor.is_meta:
        raise Unreadable("has no values on the meta device")
    if (state := getattr(tensor, "quant_state", None)) is not None:
        if getattr(state, "packing_format_for_cpu", False):
            raise Unreadable("was repacked for the CPU by its first pass; inspect it before that")
        tensor = sys.modules["bitsandbytes"].functional.dequantize_4bit(tensor.data, state)
    elif hasattr(tensor, "__tensor_flatten__"):  # torchao's and quanto's hold codes and scales
        tensor = getattr(tensor, "get_original_weight", tensor.dequantize)()
        if hasattr(tensor, "__tensor_flatten__"):
            raise Unreadable(_PACKED)
    tensor = tensor.detach()
    tensor = tensor.dequantize() if tensor.is_quantized else tensor
    tensor = tensor if tensor.layout == torch.strided else tensor.to_dense()
    if tensor.dtype == torch.complex32:
        return tensor.to(torch.complex64)
    return tensor if tensor.dtype.itemsize > 2 else tensor.float()


def _dequantised(store: Store, key: str) -> Values:
    tensor, layer = store.load(key), _layer(key)
    if "float4" in str(tensor.dtype) or {f"{key}.absmax", f"{layer}nbits"} & store.slots.keys():
        raise Unreadable(_PACKED)
    weight = dense(tensor)
    if hasattr(tensor, "quant_state") or hasattr(tensor, "__tensor_flatten__"):
        codes = getattr(tensor, "qdata", getattr(tensor, "_data", weight))
        top = int(codes.max()) if codes.dtype == torch.int8 else 7  # 4 bits at worst
        return Values(weight, weight.abs().amax(-1, True).expand_as(weight) / max(top, 1))
    if tensor.is_quantized:
        if tensor.qscheme() == torch.per_tensor_affine:
            return Values(weight, torch.full_like(weight, tensor.q_scale()))
        scales = tensor.q_per_channel_scales().to(weight)
        moved = weight.movedim(tensor.q_per_channel_axis(), -1)
        return Values(weight, scales.expand_as(moved).movedim(-1, tensor.q_per_channel_axis()))
    is_plain = tensor.is_complex() or (tensor.is_floating_point() and tensor.itemsize > 1)
    return Values(weight) if is_plain else _scaled(store, key, weight, tensor.dtype)


def _scaled(store: Store, key: str, weight: Tensor, dtype: torch.dtype) -> Values:
    """Codes of this `dtype`, with the scale and the zero that are stored beside them."""
    stem, layer, is_float = key.removesuffix("_qdata"), _layer(key), dtype.is_floating_point
    names = [f"{stem}_scale", f"{stem}_scale_inv", *(layer + name for name in _LAYER_SCALES)]
    name = next((name for name in names if name in store.slots), None)
    zero = store.load(n) if (n := f"{stem}_zero_point") in store.slots else None
    halved = stem != key and zero is not None and zero.is_floating_point()  # torchao's int4
    if halved or not (
        is_float or dtype == torch.int8 or (dtype == torch.uint8 and zero is not None)
    ):
        raise Unreadable("holds packed integers, which are not unpacked; dequantise it first")
    near = layer if layer and name is None else f"{stem}_"
    for other in (other for other in store.slots if other.startswith(near) and other != name):
        if _UNKNOWN_SCALE.fullmatch(other.removeprefix(layer)):
            raise Unreadable(f"is quantised in a way that is not known, with {other}")
    if name is None:
        if is_float:
            return Values(weight)
        raise Unreadable("holds integers, and no scale is stored with it")
    scale = dense(stored := store.load(name)).float()
    if stem != key and "e8m0" in str(stored.dtype) and len(scale) != len(weight):
        raise Unreadable("has its scales shuffled for a kernel; dequantise it first")
    if stored.dtype == torch.uint8:  # an exponent alone
        scale = torch.exp2(scale - 127)
    if "kernel" in key.removeprefix(layer) and scale.dim() == 1:  # its outputs come last
        # Keras divides by its scale and others multiply. No weight is as large as 127, so a
        # scale over 1 is one to divide by.
        scale = scale.expand_as(weight) ** (-1 if scale.median() > 1 else 1)
    scale = _spread(scale / 127 if name.endswith("SCB") else scale, weight.shape, is_float)
    if zero is not None:
        weight = weight - _spread(dense(zero), weight.shape, is_float)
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
