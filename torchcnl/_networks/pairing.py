"""Finds each layer of one network in another."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable

# What DDP, torch.compile, FSDP, activation checkpointing and Fabric put into a name.
_WRAPPERS = {
    "module",
    "_orig_mod",
    "_fsdp_wrapped_module",
    "_checkpoint_wrapped_module",
    "_forward_module",
}
_OF_PEFT = re.compile(r"^base_model\.model\.|(?<=\.)(base_layer|modules_to_save\.\w+(?=\.))\.")


def without_peft(name: str) -> str:
    """The name that the weight had before PEFT wrapped its network."""
    return _OF_PEFT.sub("", name)


def _splits(name: str) -> list[tuple[tuple[str, ...], tuple[str, ...]]]:
    """Each prefix that could be a wrapper's, which a layer's number is not, with what follows."""
    parts = tuple(part for part in without_peft(name).split(".") if part not in _WRAPPERS)
    cuts = range(max(len(parts), 1))
    return [(parts[:k], parts[k:]) for k in cuts if not any(map(str.isdecimal, parts[:k]))]


def partners(names: Iterable[str], others: Iterable[str]) -> dict[str, str]:
    """By the same name or, if there is none, under the prefixes that pair the most."""
    names, others, by_rest = list(names), list(others), defaultdict(list)
    if len(names) == len(others) == 1:
        return {names[0]: others[0]}
    for other in others:
        for prefix, rest in _splits(other):
            by_rest[rest].append((prefix, other))
    options: dict[tuple[object, object], dict[str, str]] = defaultdict(dict)
    for name in names:
        for prefix, rest in _splits(name):
            for theirs, other in by_rest[rest]:
                options[prefix, theirs][name] = other
    most, same = max(map(len, options.values()), default=0), options[(), ()]
    if 2 * len(same) >= most or 2 * most <= min(len(names), len(others)):
        return same
    # A checkpoint may hold the network twice, as with an average of its weights.
    best = [pairs for pairs in options.values() if len(pairs) == most]
    return {name: other for pairs in reversed(best) for name, other in pairs.items()}
