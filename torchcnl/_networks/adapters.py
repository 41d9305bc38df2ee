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
    for key in sorted(store.slots):
        if (match := _PART.fullmatch(key)) and not key.endswith("bias"):
            parts[match[1]].append(key)
    for layer, keys in parts.items():
        name = next(
            (n for n in (f"{layer}.base_layer.weight", f"{layer}.weight") if n in found), ""
        )
        change, module = functools.partial(_product, store, keys), store.modules.get(layer)
        if name and isinstance(getattr(module, "scaling", None), dict):
            merged = functools.partial(_merged, store, keys, module, found[name].read)
            found[name] = found[name]._replace(read=merged)
        elif name:
            found[name] = found[name]._replace(change=change)
        elif len(factors := list(filter(_FACTOR.search, keys))) == 2:
            A, B = (store.slots[key].shape for key in factors)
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
    return Values(weight, frozen.rounding())


def changes(now: Weight, before: Weight | None) -> list[Values]:
    """What the adapters of two state dicts add. Those do not hold the scale, so this is their
    difference only over one frozen weight, or a rounded copy of it."""
    added = [each.change() if each and each.change else torch.zeros(()) for each in (now, before)]
    if before is None or (now.read and not _is_copy(now.read().weight.cpu(), before.read)):
        raise Unreadable("has an adapter whose scale is not stored; inspect the module")
    shape, added = now.slot.shape, torch.broadcast_tensors(*added)
    return [Values((C if len(C) == shape[0] else C.T).reshape(shape)) for C in added]


def _is_copy(weight: Tensor, read: Callable[[], Values] | None) -> bool:
    both = (weight.double(), read().weight.cpu().double()) if read else ()
    kinds = torch.float64, torch.bfloat16, torch.float16
    pairs = zip(both, both[::-1], strict=True)
    return any(torch.equal(W.to(kind).double(), other) for W, other in pairs for kind in kinds)
