"""Adapters, as PEFT stores them: a layer computes with its frozen weight plus ``scale * B A``."""

from __future__ import annotations

import functools
import re
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._checks import widest_dtype
from . import stored
from .stored import Slot, Store, Unreadable, Values, Weight

_PART = re.compile(r"(.+?)\.((lora|ia3|hada|lokr|b?oft|vera)_|(?!modules_to_save)\w+\.default$).*")
_FACTOR = re.compile(r"\.lora_(embedding_)?[ab]\b", re.IGNORECASE)


def is_part(name: str) -> bool:
    """Whether it is a factor of an adapter, or a layer that a trained copy has replaced."""
    return bool(_FACTOR.search(name)) or ".original_module." in name


def weights(store: Store) -> dict[str, Weight]:
    """Those of `stored`, with their adapters. An adapter's own file has no frozen weights."""
    found, parts = stored.weights(store), defaultdict[str, list[str]](list)
    frozen = {name: name.rpartition(".base_layer.")[0] for name in found if ".base_layer." in name}
    wrapped = set(frozen.values())
    for key in (key for key in sorted(store.slots) if not key.endswith("bias")):
        owners = (key[: dot.start()] for dot in re.finditer(r"\.(?!base_layer\.)", key))
        match = _PART.fullmatch(key)
        if layer := match[1] if match else next(filter(wrapped.__contains__, owners), None):
            parts[layer].append(key)
    frozen |= {f"{layer}.weight": layer for layer in parts if f"{layer}.weight" in found}
    for name, layer in ((name, layer) for name, layer in frozen.items() if layer in parts):
        # Attention's and experts' own parameters are adapted in ways of their own.
        keys, module = parts[layer] * name.endswith(".weight"), store.modules.get(layer)
        if keys and isinstance(getattr(module, "scaling", None), dict):
            merged = functools.partial(_merged, store, keys, module, found[name].read)
            found[name] = found[name]._replace(read=merged)
        else:
            found[name] = found[name]._replace(change=functools.partial(_product, store, keys))
    for layer in () if store.modules else sorted(parts.keys() - {*frozen.values()}):
        shapes = [store.slots[key].shape for key in filter(_FACTOR.search, parts[layer])]
        A, B = shapes if len(shapes) == 2 else ((0, 0), (0, 0))
        change = functools.partial(_product, store, parts[layer])
        found[f"{layer}.weight"] = Weight(Slot((*B[:1], *A[1:]), None), None, change)
    return found


def _product(store: Store, keys: list[str]) -> Tensor:
    if len(keys) != 2 or not all(map(_FACTOR.search, keys)):
        raise Unreadable("has an adapter that is not one plain LoRA; merge and unload it")
    A, B = (stored.dense(store.load(key)).flatten(1) for key in keys)
    return B.to(widest_dtype(B.device)) @ A.to(widest_dtype(B.device))


def _merged(store: Store, keys: list[str], layer: Any, read: Any) -> Values:
    """A live layer knows its adapters' scales, and which of them are in use."""
    weight = (frozen := read()).weight
    idle = getattr(layer, "merged", False) or getattr(layer, "disable_adapters", False)
    for name in () if idle else getattr(layer, "active_adapters", layer.scaling):
        if own := [key for key in keys if key.endswith((f".{name}", f".{name}.weight"))]:
            change = _product(store, own) * layer.scaling[name]
            turned = getattr(layer, "fan_in_fan_out", False) or ".lora_embedding" in own[0]
            weight = weight + (change.T if turned else change).reshape(weight.shape)
    return Values(weight, frozen.rounding(), has_adapter=True)


def changes(now: Weight, before: Weight | None) -> list[Values]:
    """What the adapters of two state dicts add. Those do not hold the scale, so this is their
    difference only over one frozen weight, or a rounded copy of it."""
    added = [each.change() if each and each.change else torch.zeros(()) for each in (now, before)]
    if before is None or (now.read and not _is_copy(now.read().weight.cpu(), before.read)):
        raise Unreadable("has an adapter whose scale is not stored; merge it, or give its base")
    shape, added = now.slot.shape, torch.broadcast_tensors(*added)
    return [Values((C if len(C) == shape[0] else C.T).reshape(shape), None, True) for C in added]


def _is_copy(weight: Tensor, read: Callable[[], Values] | None) -> bool:
    both = (weight.double(), read().weight.cpu().double()) if read else ()
    kinds = torch.float64, torch.bfloat16, torch.float16
    pairs = zip(both, both[::-1], strict=True)
    return any(torch.equal(W.to(kind).double(), other) for W, other in pairs for kind in kinds)
