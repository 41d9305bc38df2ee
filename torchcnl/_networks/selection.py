"""Finds the matrices of a network, by name."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
from torch import Tensor, nn

from .. import _checks
from .._models.base import unwrap

Patterns = str | Iterable[str] | None
_WRAPPERS = ("module.", "_orig_mod.")


def patterns(name: str, value: Patterns) -> list[str] | None:
    if value is None:
        return None
    found = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(pattern, str) for pattern in found):
        raise TypeError(
            f"{name} must be a pattern such as '*.attention.*' or a list, got {value!r}"
        )
    return [str(pattern) for pattern in found]


def matches(name: str, pattern: str) -> bool:
    """A pattern with a wildcard covers the whole name, and one without may be any part of it."""
    return fnmatchcase(name, pattern) if set(pattern) & set("*?[") else pattern in name


def choose(shapes: Mapping[str, Sequence[int]], include: Patterns, exclude: Patterns) -> list[str]:
    """The names of the matrices that pass the filters."""
    wanted, unwanted = patterns("include", include), patterns("exclude", exclude) or []
    names = [name for name, shape in shapes.items() if is_matrix(shape)]
    chosen = [
        name
        for name in names
        if (wanted is None or any(matches(name, pattern) for pattern in wanted))
        and not any(matches(name, pattern) for pattern in unwanted)
    ]
    if names and not chosen:
        raise ValueError(
            f"the filters leave none of the {len(names)} matrices, whose names are like "
            f"{names[0]!r} and {names[-1]!r}"
        )
    return chosen


def is_matrix(shape: Sequence[int]) -> bool:
    return len(shape) >= 2 and min(shape[0], math.prod(shape[1:])) >= 2


def weights_of(source: Any) -> dict[str, Tensor]:
    """A module's parameters, or the tensors of real or complex numbers in nested mappings."""
    if isinstance(source, nn.Module):
        named = unwrap(source).named_parameters()
        return {name: weight for name, weight in named if not nn.parameter.is_lazy(weight)}
    if not isinstance(source, Mapping):
        raise TypeError(f"expected a module or a state dict, got {type(source).__name__}")
    return dict(_flatten(source, ""))


def computed_weights(
    network: nn.Module, include: Patterns, exclude: Patterns
) -> Iterator[tuple[str, Tensor]]:
    """The chosen matrices as their layers compute with them, each once, with kernels flattened."""
    network, owners = unwrap(network), {}
    for name, weight in network.named_parameters():
        path, _, key = name.rpartition(".")
        if isinstance(weight, nn.UninitializedParameter):
            continue
        if "parametrizations" in path.split("."):
            path, _, key = path.partition("parametrizations.")
            path, key = path.removesuffix("."), key.partition(".")[0]
        module = network.get_submodule(path)
        stem, _, ending = key.rpartition("_")
        if ending in ("g", "v", "orig") and isinstance(vars(module).get(stem), Tensor):
            key = stem  # pruning, and the older weight_norm and spectral_norm
        if is_matrix(weight.shape):
            owners[f"{path}.{key}" if path else key] = module, key, weight.shape
    # Reading a parametrised weight can update its state, so only the chosen ones are read.
    for name in choose({name: owner[2] for name, owner in owners.items()}, include, exclude):
        module, key, _ = owners[name]
        weight = getattr(module, key)
        yield name, weight.flatten(1) if isinstance(module, nn.modules.conv._ConvNd) else weight


def _flatten(value: Any, name: str) -> Iterator[tuple[str, Tensor]]:
    if isinstance(value, np.ndarray) and value.dtype.kind in "fc":
        yield name, _checks.as_tensor(name, value, copy=False)
    elif isinstance(value, Tensor):
        if value.is_floating_point() or value.is_complex() or value.is_quantized:
            yield name, value
    elif isinstance(value, Mapping) and "param_groups" not in value:  # not an optimiser's state
        for key, item in value.items():
            yield from _flatten(item, f"{name}.{key}" if name else str(key))
    elif isinstance(value, list | tuple):
        yield from _flatten(dict(enumerate(value)), name)


def bare(name: str) -> str:
    """Without what ``DistributedDataParallel`` and ``torch.compile`` put in front."""
    while name.startswith(_WRAPPERS):
        name = name.partition(".")[2]
    return name
