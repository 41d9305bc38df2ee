"""The tensors of a module or of a state dict."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .. import _checks
from .._models.base import unwrap
from . import layouts
from .stored import Slot, Store


def store_of(source: Any) -> Store:
    if isinstance(source, nn.Module):
        return _of_module(unwrap(source))
    if not isinstance(source, Mapping):
        raise TypeError(f"expected a module or a state dict, got {type(source).__name__}")
    tensors = dict(flatten(source, ""))
    return Store({name: _slot(tensor) for name, tensor in tensors.items()}, tensors.__getitem__)


def flatten(value: Any, name: str, optimisers: bool = False) -> Iterator[tuple[str, Tensor]]:
    if isinstance(value, np.ndarray) and (
        value.dtype.kind in "iufc" or _checks.is_narrow(value.dtype)
    ):
        yield name, _checks.as_tensor(name, value, copy=False)
    elif isinstance(value, Tensor):
        yield name, value
    elif isinstance(value, torch.ScriptObject):  # as a quantised recurrent layer's weights are
        vars(stand_in := torch.empty(0, 0))["is_opaque"] = True
        yield name, stand_in
    elif isinstance(value, Mapping) and (optimisers or "param_groups" not in value):
        for key, item in value.items():
            yield from flatten(item, f"{name}.{key}" if name else str(key), optimisers)
    elif isinstance(value, list | tuple):
        yield from flatten(dict(enumerate(value)), name, optimisers)


def _slot(tensor: Tensor, layout: layouts.Layout | None = None) -> Slot:
    unknown = nn.parameter.is_lazy(tensor) or tensor.is_nested
    shape = getattr(getattr(tensor, "quant_state", None), "shape", None)  # of bitsandbytes
    return Slot(
        (0, 0) if unknown else tuple(shape or tensor.shape), tensor.dtype, layout, tensor.is_cpu
    )


def owners(network: nn.Module) -> dict[str, tuple[nn.Module, str, Tensor]]:
    """Each weight's module, its name there, and the largest parameter that it is made from."""
    found: dict[str, tuple[nn.Module, str, Tensor]] = {}
    modules = dict(network.named_modules(remove_duplicate=False))  # a script has no get_submodule
    for path, module in modules.items():
        if hasattr(module, "_fsdp_wrapped_module") and all(
            p.dim() < 2 for p in module.parameters()
        ):
            raise ValueError(
                f"{path or 'the network'} is in the older FSDP wrapper, which flattens its "
                "matrices; shard it with torch.distributed.fsdp.fully_shard instead"
            )
    for name, weight in network.named_parameters():
        path, _, key = name.rpartition(".")
        if isinstance(weight, nn.UninitializedParameter):
            continue
        if "parametrizations" in path.split("."):
            path, _, key = path.partition("parametrizations.")
            path, key = path.removesuffix("."), key.partition(".")[0]
        module = modules[path]
        # Pruning, and the older weight_norm and spectral_norm, in any order.
        while key.endswith(("_g", "_v", "_orig")) and isinstance(
            vars(module).get(stem := key.rpartition("_")[0]), Tensor
        ):
            key = stem
        name = f"{path}.{key}" if path else key
        if name not in found or weight.numel() > found[name][2].numel():
            found[name] = module, key, weight
    return found


def _of_module(network: nn.Module) -> Store:
    owned, slots, readers = owners(network), dict[str, Slot](), dict[str, Callable[[], Tensor]]()
    by_module: dict[nn.Module, list[tuple[str, Tensor]]] = {}
    for module, key, parameter in owned.values():
        by_module.setdefault(module, []).append((key, parameter))
    for path, module in network.named_modules():
        for key, like, read in _tensors(module, by_module.get(module, [])):
            name = f"{path}.{key}" if path else key
            slots[name], readers[name] = _slot(like, layouts.of_module(module, key)), read
    return Store(slots, lambda name: readers[name](), dict(network.named_modules()))


def _tensors(
    module: nn.Module, owned: list[tuple[str, Tensor]]
) -> Iterator[tuple[str, Tensor, Callable[[], Tensor]]]:
    """A name, a tensor of the shape and type, and how to read it, for each of a module's own."""
    for key, like in owned:
        read = functools.partial(_computed, module, key)
        reshaped = torch.nn.utils.parametrize.is_parametrized(module, key)
        yield key, read() if reshaped and not hasattr(like, "device_mesh") else like, read
    packed: dict[str, Any] = {}
    if type(module).__module__.startswith("torch.ao"):  # packed weights are no parameters
        if hasattr(module, "get_weight"):
            packed = module.get_weight()  # type: ignore[operator]
        elif callable(getattr(module, "weight", None)):
            packed = {"weight": module.weight()}  # type: ignore[operator]
    buffers = dict(module.named_buffers(recurse=False))
    if "weight" in buffers or any(
        re.search("(scales?|scale_inv|SCB|qweight)$", k) for k in buffers
    ):
        packed |= {k: v for k, v in buffers.items() if re.search("weight|scale|SCB|codes", k)}
    # bitsandbytes keeps its 8-bit scales on the weight, and after the first pass on the layer.
    for holder in (dict(module._parameters.items()).get("weight"), getattr(module, "state", None)):
        if isinstance(scales := getattr(holder, "SCB", None), Tensor):
            packed["SCB"] = scales
    for key, tensor in packed.items():
        yield key, tensor, tensor.detach


@torch.no_grad()
def _computed(module: nn.Module, key: str) -> Tensor:
    """As the next forward pass would have it, but with no state changed."""
    for hook in module._forward_pre_hooks.values():  # their result is as old as the last pass
        if getattr(hook, "_tensor_name", None) == key:
            return hook.apply_mask(module)  # type: ignore[attr-defined]
        if getattr(hook, "name", None) == key and hasattr(hook, "compute_weight"):
            return hook.compute_weight(module, *[False] * hasattr(hook, "n_power_iterations"))
    parts = getattr(module, "parametrizations", nn.Module()).modules()
    training = [part for part in parts if part.training]
    try:
        for part in training:
            part.training = False
        return getattr(module, key)
    finally:
        for part in training:
            part.training = True
