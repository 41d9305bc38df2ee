"""Finds the matrices of a network, by name."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from fnmatch import fnmatchcase

import torch
from torch import Tensor, nn

from .._errors import warn
from .._models.base import unwrap
from . import layouts, parallel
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


def choose(
    names: list[str], include: Patterns, exclude: Patterns, others: Iterable[str] = ()
) -> list[str]:
    """The names of the matrices that pass the filters. To exclude `others`, which are no matrices,
    is no mistake."""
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
    if names and not torch.compiler.is_compiling():
        for option, given, among in (
            ("include", wanted or [], names),
            ("exclude", unwanted, [*names, *others]),
        ):
            for pattern in (p for p in given if not any(matches(name, p) for name in among)):
                warn(f"{option}: no matrix's name matches {pattern!r}; they are like {names[0]!r}")
    return chosen


def computed_weights(
    network: nn.Module, include: Patterns, exclude: Patterns
) -> Iterator[tuple[str, Tensor]]:
    """The chosen weights as their layers compute with them, each once, as batches of matrices."""
    found, network = {}, unwrap(network)
    for name, (module, key, like) in owners(network).items():
        layout = layouts.of_module(module, key) or layouts.guess(name, like.shape)
        if min(layout.sizes(like.shape)[1:]) >= 2:
            found[name] = module, key, layout
    # Reading a parametrised weight can update its state, so only the chosen ones are read.
    aliases = dict(network.named_parameters(remove_duplicate=False)) if exclude else {}
    chosen = choose(list(found), include, exclude, aliases)
    weights = {name: getattr(*found[name][:2]) for name in chosen}
    if weights and not torch.compiler.is_compiling():
        _check(weights, aliases, patterns("exclude", exclude) or [])
    for name, weight in weights.items():
        yield name, found[name][2].matrices(parallel.read(found[name][0], weight))


def _check(weights: dict[str, Tensor], aliases: Mapping[str, Tensor], exclude: list[str]) -> None:
    if torch.is_grad_enabled() and not any(weight.requires_grad for weight in weights.values()):
        warn("all the selected matrices are frozen, so the penalty cannot change them")
    names = {id(weight): name for name, weight in weights.items()}
    for alias, weight in aliases.items():
        if id(weight) in names and any(matches(alias, pattern) for pattern in exclude):
            warn(
                f"{alias} is excluded, but is the same matrix as {names[id(weight)]}, which is "
                "penalised; exclude that name too"
            )
