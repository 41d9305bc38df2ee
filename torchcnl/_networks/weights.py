"""One table for all the layers of a network."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor
from tqdm.auto import tqdm

from .._devices import ignoring_default_device
from . import selection
from .layer import Layer, examine, examine_step
from .selection import Patterns
from .table import WeightTable

_PATIENCE = 1.0  # seconds before a progress bar appears


class Weights(NamedTuple):
    shapes: Mapping[str, Sequence[int]]
    load: Callable[[str], Tensor]

    @classmethod
    def of(cls, source: Any) -> Weights:
        tensors = selection.weights_of(source)
        return cls({name: tuple(t.shape) for name, t in tensors.items()}, tensors.__getitem__)


def inspect_weights(
    model_or_state_dict: Any,
    include: Patterns = None,
    exclude: Patterns = None,
    *,
    base: Any = None,
    progress: bool | None = None,
) -> WeightTable:
    """The rank, the noise level and the shape of the spectrum of each weight matrix.

    Args:
        model_or_state_dict: It is only read.
        include: Keep only names that match one of these patterns. One with ``*``, ``?`` or ``[``
            must match the whole name; any other may be a part of it.
        exclude: Leave out names that match one of these.
        base: An earlier module or state dict. The table is then of what has been added since.
        progress: Whether to show a bar; by default, on a terminal once it takes a while.

    Example:
        >>> import torch
        >>> _ = torch.manual_seed(0)
        >>> table = inspect_weights(torch.nn.Linear(300, 100))
        >>> table["weight"].rank, round(table["weight"].noise_std, 3)
        (0, 0.033)
    """
    earlier = None if base is None else Weights.of(base)
    return tabulate(Weights.of(model_or_state_dict), earlier, include, exclude, progress)


@ignoring_default_device
def tabulate(
    weights: Weights,
    base: Weights | None,
    include: Patterns,
    exclude: Patterns,
    progress: bool | None = None,
) -> WeightTable:
    names = selection.choose(weights.shapes, include, exclude)
    if not names:
        raise ValueError("no weight matrix was found: none has two rows and two columns")
    partners = {selection.bare(name): name for name in base.shapes} if base else {}
    if base and not any(selection.bare(name) in partners for name in names):
        raise ValueError(f"the two networks share no matrix; the base has no {names[0]!r}")

    def row(name: str) -> Layer:
        if base is None:
            return examine(name, weights.load(name))[0]
        shape, partner = tuple(weights.shapes[name]), partners.get(selection.bare(name))
        if partner is None or tuple(base.shapes[partner]) != shape:
            return Layer(name=name, shape=shape, reason="has no partner of its shape in the base")
        return examine_step(name, weights.load(name), base.load(partner))

    hidden, delay = (None, _PATIENCE) if progress is None else (not progress, 0)
    bar = tqdm(names, desc="layers", disable=hidden, leave=False, delay=delay)
    return WeightTable(tuple(map(row, bar)))
