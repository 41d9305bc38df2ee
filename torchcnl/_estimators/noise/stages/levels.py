"""A noise level for each row, or for each column."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import chdtri, ndtri
from torch import Tensor

from ...._checks import Array
from .measured import Measured

FALSE_ALARM = 1e-3  # of each test for a noise model; a matrix takes about six


@dataclass(frozen=True)
class Levels:
    """`std` is (size,), or (batch, size)."""

    std: Array

    def whiten(self, Y: Tensor) -> Tensor:
        return Y / torch.from_numpy(self.std[..., None])

    def restore(self, Y: Tensor) -> Tensor:
        return Y * torch.from_numpy(self.std[..., None])

    @classmethod
    def fit(cls, measured: Measured) -> Levels | None:
        """The levels, shrunk toward their mean; None if they differ no more than chance allows."""
        value, variance, freedom = measured
        if not np.isfinite(value).all():
            return None
        size, weight = len(value), 1 / variance
        deviation = value - np.average(value, weights=weight)
        z = deviation * np.sqrt(weight)
        spread, loudest = z @ z, z.max()
        if size < 2 or (
            spread < chdtri(size - 1, FALSE_ALARM) and loudest < -ndtri(FALSE_ALARM / size)
        ):
            return None
        # Empirical Bayes. A row that the signal seems to explain alone may merely be noisy, so it
        # is shrunk no more than a typical one. A few rows that differ greatly are not shrunk at
        # all.
        prior = max(spread - size + 1, 1) / weight.sum()
        variance = variance * np.minimum(freedom / np.median(freedom), 1) ** 2
        prior = np.maximum(prior, deviation**2 - 2 * np.log(size) * variance)
        shrunk = deviation * prior / (prior + variance)
        return cls(np.exp((shrunk - shrunk.mean()) / 2))
