"""Finds the matrices of a network, by name."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase

from torch import Tensor, nn

from .._models.base import unwrap
from . import layouts
from .pairing import without_peft
from .sources import owners

Patterns = str | Iterable[str] | None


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
    is_wild, names = set(pattern) & set("*?["), (name, without_peft(name))
    return any(fnmatchcase(each, pattern) if is_wild else pattern in each for each in names)


def choose(names: list[str], include: Patterns, exclude: Patterns) -> list[str]:
    """The names of the matrices that pass the filters."""
    wanted, unwanted = patterns("include", include), patterns("exclude", exclude) or []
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


def computed_weights(
    network: nn.Module, include: Patterns, exclude: Patterns
) -> Iterator[tuple[str, Tensor]]:
    """The chosen weights as their layers compute with them, each once, as batches of matrices."""
    found = {}
    for name, (module, key, like) in owners(unwrap(network)).items():
        layout = layouts.of_module(module, key) or layouts.guess(name, like.shape)
        if min(layout.sizes(like.shape)[1:]) >= 2:
            found[name] = module, key, layout
    # Reading a parametrised weight can update its state, so only the chosen ones are read.
    for name in choose(list(found), include, exclude):
        module, key, layout = found[name]
        yield name, layout.matrices(getattr(module, key))
