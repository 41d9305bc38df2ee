"""Which matrices a tensor of weights stands for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor, nn

from .._models.matrices import LONG_WINDOW

NAMES = ("channels_first", "channels_last", "transposed", "stack")


class Layout(NamedTuple):
    """A kernel has a row for each output channel, and a matrix for each of its `groups`.

    ``"channels_first"`` is ``(out, in, *window)``, ``"channels_last"`` ``(*window, in, out)``,
    ``"transposed"`` ``(in, out, *window)`` and ``"stack"`` ``(..., rows, columns)``.
    """

    kind: str | None = None  # None if just two sides are longer than 1
    guessed: bool = False
    groups: int = 1

    def sizes(self, shape: Sequence[int]) -> tuple[int, int, int]:
        """The number of matrices, and their rows and columns."""
        if self.kind is None:
            rows, columns = [*(side for side in shape if side != 1), 1, 1][:2]
            return 1, rows, columns
        if self.kind == "stack":
            return math.prod(shape[:-2]), shape[-2], shape[-1]
        outputs = {"channels_first": shape[0], "channels_last": shape[-1]}.get(
            self.kind, shape[1] * self.groups
        )
        # Depthwise filters have one channel each, and are read as one bank.
        if self.kind == "channels_last" and outputs == 1:
            outputs = shape[-2]
        columns = math.prod(shape) // max(outputs, 1)
        inputs = shape[0] // self.groups if self.kind == "transposed" else shape[1]
        groups = self.groups if outputs > self.groups and inputs > 1 else 1
        return groups, outputs // groups, columns

    def matrices(self, weight: Tensor) -> Tensor:
        sizes = self.sizes(weight.shape)
        if self.kind == "channels_last":
            weight = weight.movedim((-1, -2), (0, 1))
        elif self.kind == "transposed":
            weight = weight.unflatten(0, (self.groups, -1)).transpose(1, 2)
        return weight.reshape(sizes)


def of_module(module: nn.Module, key: str) -> Layout | None:
    """That of a convolution's weight, quantised or not."""
    if key != "weight" or not all(hasattr(module, n) for n in ("groups", "transposed")):
        return None
    kind = "transposed" if module.transposed else "channels_first"
    return Layout(kind, groups=module.groups)  # type: ignore[arg-type]


def guess(name: str, shape: Sequence[int]) -> Layout:
    """A window is smaller than the channels beside it. Keras and Flax call theirs a kernel."""
    if sum(side != 1 for side in shape) <= 2:
        return Layout()
    name = name.lower()
    if "expert" in name and "conv" not in name and min(shape[-2:]) > 1 and len(shape) == 3:
        kind = "stack"
    elif len(shape) > 3:
        square = shape[-1] == shape[-2] <= LONG_WINDOW and shape[0] != shape[1]
        first = square or max(shape[2:]) <= max(shape[:-2])
        kind = "channels_first" if first else "channels_last" if shape[0] <= 32 else "stack"
    elif "kernel" in name and shape[0] <= min(LONG_WINDOW, shape[2]):
        kind = "channels_last"
    elif shape[2] <= LONG_WINDOW or "conv" in name:
        kind = "channels_first" if shape[2] <= max(shape[0], LONG_WINDOW) else "channels_last"
    else:
        kind = "stack"
    return Layout(kind, guessed=True)
