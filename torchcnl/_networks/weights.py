"""One table for all the layers of a network."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import torch
from tqdm.auto import tqdm

from .. import _checks
from .._devices import ignoring_default_device
from .._estimators.signal.result import SignalEstimate
from . import adapters, layouts, pairing, selection
from .layer import Layer, examine, examine_step
from .layouts import Layout
from .selection import Patterns
from .sources import store_of
from .stored import Store, Unreadable, Values, Weight
from .table import WeightTable

_PATIENCE = 1.0  # seconds before a progress bar appears
_SMALL = 1 << 22  # entries of a weight of which several may be in memory at once
_MOST_WORKERS = 4  # more would only wait for Python's lock
_READING = threading.Lock()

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
    found, weights = {}, adapters.weights(store)
    for pattern, kind in told.items():
        _checks.choice("layout", kind, layouts.NAMES)
        if not any(selection.matches(name, pattern) for name in weights):
            raise ValueError(f"layout: no weight's name matches {pattern!r}")
    for name, weight in weights.items():
        slot = weight.slot
        kinds = [kind for pattern, kind in told.items() if selection.matches(name, pattern)]
        own = slot.layout or layouts.guess(name, slot.shape)
        own = Layout(kinds[0]) if kinds and len(slot.shape) > 2 else own
        # What is packed may be stored flat, and a lazy layer has no shape yet.
        if (
            min(own.sizes(slot.shape)[1:]) >= 2
            or slot.is_flat
            or (slot.shape == (0, 0) and "bias" not in name)
        ):
            found[name] = weight._replace(slot=slot._replace(layout=own))
    return {
        name: found[name] for name in selection.choose(list(found), include, exclude, store.slots)
    }


@ignoring_default_device
def tabulate(
    weights: dict[str, Weight], base: Store | None, progress: bool | None = None
) -> WeightTable:
    if not weights:
        raise ValueError("no weight matrix was found: none has two rows and two columns")
    earlier = adapters.weights(base) if base else {}
    earlier = {name: weight for name, weight in earlier.items() if len(weight.slot.shape) > 1}
    partners = pairing.partners(itertools.filterfalse(adapters.is_part, weights), earlier)
    partners |= {name: name for name in filter(adapters.is_part, weights) if name in earlier}
    if base and not partners:
        first = next(iter(weights))
        raise ValueError(f"the two networks share no matrix; the base has no {first!r}")

    if base:  # an adapter's factors are in their layer's row
        weights = {n: w for n, w in weights.items() if n in partners or not adapters.is_part(n)}

    def of(name: str) -> list[Layer]:
        slot, before = weights[name].slot, earlier.get(partners.get(name, ""))
        form = tuple if weights[name].read else math.prod  # an adapter's file may be transposed
        sizes = {form(s.shape) for s in (slot, before and before.slot) if s and not s.is_flat} - {0}
        if base and (before is None or len(sizes) > 1):
            reason = "has no layer of its name and shape in the base"
            return [Layer(name=name, shape=slot.shape, reason=reason)]
        return [layer for layer, _ in rows(name, weights[name], before)]

    hidden, delay = (None, _PATIENCE) if progress is None else (not progress, 0)
    small = [
        name
        for name, (slot, *_) in weights.items()
        if slot.on_host and math.prod(slot.shape) <= _SMALL
    ]
    found = {}
    with tqdm(total=len(weights), desc="layers", disable=hidden, leave=False, delay=delay) as bar:
        large = ((name, of(name)) for name in weights if name not in found)
        for name, layers in itertools.chain(_side_by_side(of, small), large):
            found[name] = layers
            bar.update()
    return WeightTable(tuple(layer for name in weights for layer in found[name]))


def _side_by_side(
    job: Callable[[str], list[Layer]], names: list[str]
) -> Iterator[tuple[str, list[Layer]]]:
    """A small eigenproblem gains nothing from several threads, so each gets one to itself."""
    threads = torch.get_num_threads()
    if (workers := min(threads, len(names), _MOST_WORKERS)) > 1:
        try:
            with ThreadPoolExecutor(
                workers, initializer=torch.set_num_threads, initargs=(1,)
            ) as pool:
                yield from zip(names, pool.map(job, names), strict=True)
        finally:
            torch.set_num_threads(threads)


def values_of(weight: Weight, before: Weight | None = None) -> list[Values]:
    with _READING:
        if weight.change or (before and before.change):
            return adapters.changes(weight, before)
        return [each.read() for each in (weight, before) if each and each.read]


def rows(
    name: str, weight: Weight, before: Weight | None = None
) -> Iterator[tuple[Layer, SignalEstimate | None]]:
    """One for each of its matrices. Whatever keeps it from being read is the row's reason."""
    shape, layout = weight.slot.shape, weight.slot.layout
    assert layout is not None
    try:
        read = values_of(weight, before)
        parts = [(layout.matrices(W), s if s is None else layout.matrices(s)) for W, s, _ in read]
        count, adapted = layout.sizes(shape)[0], read[0].has_adapter
        for i in range(count):
            label = name if count == 1 else f"{name}[{i}]"
            now, *then = (Values(W[i], s if s is None else s[i], adapted) for W, s in parts)
            if then:
                layer, estimate = examine_step(label, now, then[0]), None
            else:
                layer, estimate = examine(label, now.weight)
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
