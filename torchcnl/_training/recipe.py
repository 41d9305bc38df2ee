"""The settings of one fit."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True)
class Recipe:
    """Tensors have one entry for each spectrum of a batch.

    Attributes:
        lr: Adam's first rate, in multiples of each parameter's unit.
        units: Those units by name. A parameter that has none is measured by its own size.
        roots: Whether the loss and `gamma` are on the axis of singular values.
        decay: Whether the rate falls to zero along a cosine.
        bound: Of the parameters, unless the model has its own.
        threshold: Values above it count in the rank; None follows the noise level.
    """

    steps: int
    lr: float
    gamma: float | Tensor
    l1: float | Tensor = 0.0
    units: dict[str, Tensor] = field(default_factory=dict)
    roots: bool = False
    decay: bool = True
    bound: float | None = None
    threshold: float | None = None

    def decay_at(self, step: int) -> float:
        """The share of the first rate that is left."""
        return (1 + math.cos(math.pi * step / self.steps)) / 2 if self.decay else 1.0
