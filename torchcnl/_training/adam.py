"""Adam's update of one tensor.

`torch.optim.Adam` computes the same, but its bookkeeping takes longer than the rest of a step.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

_MOMENTUM = 0.9


class Adam:
    """Updates real `values` in place. `memory` is the decay of the mean squared gradient."""

    def __init__(self, values: Tensor, memory: float = 0.999, epsilon: float = 1e-8) -> None:
        self.values, self.memory, self.epsilon, self.steps = values, memory, epsilon, 0
        self.mean, self.mean_square = torch.zeros_like(values), torch.zeros_like(values)

    def step(self, gradient: Tensor, rate: float) -> None:
        self.steps += 1
        self.mean.lerp_(gradient, 1 - _MOMENTUM)
        self.mean_square.lerp_(gradient.square(), 1 - self.memory)
        # Both means start at zero, and are corrected for that.
        correction = math.sqrt(1 - self.memory**self.steps)
        rate *= correction / (1 - _MOMENTUM**self.steps)
        size = self.mean_square.sqrt().add_(self.epsilon * correction)
        self.values.addcdiv_(self.mean, size, value=-rate)
