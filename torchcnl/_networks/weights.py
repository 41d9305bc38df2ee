"""One table for all the layers of a network."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from tqdm.auto import tqdm

from .. import _checks
from .._devices import ignoring_default_device
from .._estimators.signal.result import SignalEstimate
from . import layouts, pairing, selection, stored
from .layer import Layer, examine, examine_step
from .layouts import Layout
from .selection import Patterns
from .sources import store_of
from .stored import Store, Unreadable, Values, Weight
from .table import WeightTable

_PATIENCE = 1.0  # seconds before a progress bar appears

Layouts = str | Mapping[str, str] | None


def inspect_weights(
    model_or_state_dict: Any,
    include: Patterns = None,
    exclude: Patterns = None,
    *,
    base: Any = None,
    progress: bool | None = None,
    layout: Layouts = None,
) -> WeightTable:
    """The rank, the noise level and the shape of the spectrum of each weight matrix.

    Args:
        model_or_state_dict: It is only read.
        include: Keep only names that match one of these patterns. One with ``*``, ``?`` or ``[``
            must match the whole name; any other may be a part of it.
        exclude: Leave out names that match one of these.
        base: An earlier module or state dict. The table is then of what has been added since.
        progress: Whether to show a bar; by default, on a terminal once it takes a while.
        layout: How to read weights of more than two dimensions, or a dictionary from patterns to
            that: ``"channels_first"`` for ``(out, in, *window)``, ``"channels_last"`` for
            ``(*window, in, out)``, ``"transposed"`` for ``(in, out, *window)``, or ``"stack"``
            for ``(count, rows, columns)``. By default a convolution says, and the rest is guessed.

    Example:
        >>> import torch
        >>> _ = torch.manual_seed(0)
        >>> table = inspect_weights(torch.nn.Linear(300, 100))
        >>> table["weight"].rank, round(table["weight"].noise_std, 3)
        (0, 0.033)
    """
    weights = choose(store_of(model_or_state_dict), include, exclude, layout)
    return tabulate(weights, None if base is None else store_of(base), progress)


def choose(
    store: Store, include: Patterns, exclude: Patterns, layout: Layouts = None
) -> dict[str, Weight]:
    """The weights that hold a matrix and pass the filters, each with its layout."""
    told = {"*": layout} if isinstance(layout, str) else dict(layout or {})
    found, weights = {}, stored.weights(store)
    for pattern, kind in told.items():
        _checks.choice("layout", kind, layouts.NAMES)
        if not any(selection.matches(name, pattern) for name in weights):
            raise ValueError(f"layout: no weight's name matches {pattern!r}")
    for name, (slot, read) in weights.items():
        kinds = [kind for pattern, kind in told.items() if selection.matches(name, pattern)]
        own = slot.layout or layouts.guess(name, slot.shape)
        own = Layout(kinds[0]) if kinds and len(slot.shape) > 2 else own
        # What is packed may be stored flat, and a lazy layer has no shape yet.
        flat = slot.shape[1:] == (1,) and slot.dtype is torch.uint8
        if (
            min(own.sizes(slot.shape)[1:]) >= 2
            or flat
            or (slot.shape == (0, 0) and "bias" not in name)
        ):
            found[name] = Weight(slot._replace(layout=own), read)
    return {name: found[name] for name in selection.choose(list(found), include, exclude)}


@ignoring_default_device
def tabulate(
    weights: dict[str, Weight], base: Store | None, progress: bool | None = None
) -> WeightTable:
    if not weights:
        raise ValueError("no weight matrix was found: none has two rows and two columns")
    earlier = stored.weights(base) if base else {}
    earlier = {name: weight for name, weight in earlier.items() if len(weight.slot.shape) > 1}
    partners = pairing.partners(weights, earlier)
    if base and not partners:
        first = next(iter(weights))
        raise ValueError(f"the two networks share no matrix; the base has no {first!r}")

    def of(name: str) -> list[Layer]:
        slot, before = weights[name].slot, earlier.get(partners.get(name, ""))
        if base and (before is None or before.slot.shape != slot.shape):
            reason = "has no partner of its shape in the base"
            return [Layer(name=name, shape=slot.shape, reason=reason)]
        return [layer for layer, _ in rows(name, weights[name], before)]

    hidden, delay = (None, _PATIENCE) if progress is None else (not progress, 0)
    bar = tqdm(weights, desc="layers", disable=hidden, leave=False, delay=delay)
    return WeightTable(tuple(layer for name in bar for layer in of(name)))


def rows(
    name: str, weight: Weight, before: Weight | None = None
) -> Iterator[tuple[Layer, SignalEstimate | None]]:
    """One for each of its matrices. Whatever keeps it from being read is the row's reason."""
    shape, _, layout = weight.slot
    assert layout is not None
    try:
        parts = [
            [None if part is None else layout.matrices(part) for part in each.read()]
            for each in filter(None, (weight, before))
        ]
        count = layout.sizes(shape)[0]
        for i in range(count):
            label = name if count == 1 else f"{name}[{i}]"
            now, *then = (Values._make(p if p is None else p[i] for p in both) for both in parts)
            if then:
                layer, estimate = examine_step(label, now, then[0]), None
            else:
                layer, estimate = examine(label, now.weight, stacked=count > 1)
            own = shape if count == 1 else layer.shape
            yield (
                replace(layer, shape=own, layout=layout.kind, layout_guessed=layout.guessed),
                estimate,
            )
    except Unreadable as error:
        yield Layer(name=name, shape=shape, reason=str(error)), None
    except Exception as error:  # each library and each type of tensor has errors of its own
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        yield Layer(name=name, shape=shape, reason=f"could not be read ({cause})"), None
