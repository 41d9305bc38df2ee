"""Raw counts, whose variance is their mean."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..problem import Pattern
from .model import Margins, NoiseModel, separable


class Poisson(NoiseModel):
    name = "poisson"
    description = "that of counts"
    of_counts = exact = True

    def require(self, values: Tensor) -> None:
        if values.is_complex() or torch.any(values < 0):
            raise ValueError(
                'Y has negative or complex entries, but noise="poisson" is for raw counts; pass '
                'them before any centring or logarithm, or use noise="auto"'
            )

    def pattern(self, margins: Margins) -> Pattern:
        levels = separable(margins.rows[0], margins.columns[0], margins.length)
        return Pattern(*levels, self.name, self.exact, (0, math.inf))
