"""A prior on a population's spectrum: it bends little from a power law or an exponential.

One sample fixes only a few moments of the spectrum. Left free, the rest drift into clusters that
fit that sample's fluctuations, and the longer they are trained the further.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from .. import _checks
from .._models.compound_wishart import ScaledCompoundWishart

# The descending logarithms are averaged in bins that are even in log(j) + _LINEAR j / p. A change
# of slope between bins has a Cauchy prior of this scale, so a true gap costs a bounded price. The
# weight is in units of the divergence's sampling noise.
_BINS, _LINEAR, _SCALE, _WEIGHT = 24, 4.0, 0.5, 0.2


class Roughness:
    """For `p` eigenvalues seen through `d` samples."""

    def __init__(self, p: int, d: int) -> None:
        place = np.log(np.arange(1, p + 1)) + _LINEAR * np.arange(p) / p
        bins = np.searchsorted(np.linspace(0, place[-1], _BINS + 1)[1:-1], place)
        means = (bins[:, None] == np.unique(bins)) / np.bincount(bins)[bins, None]
        slopes = np.diff(means) / np.diff(place @ means)
        with torch.inference_mode(False):
            self.bends = torch.from_numpy(np.diff(slopes) / _SCALE)
        self._copies: dict[tuple[torch.dtype, torch.device], Tensor] = {}
        self.weight = _WEIGHT / d**2

    def cost(self, log_b: Tensor) -> Tensor:
        ordered = log_b.to(_checks.working_dtype(log_b.dtype)).sort(descending=True).values
        return self.weight * (ordered @ self._like(ordered)).square().log1p().sum(-1)

    def slope(self, log_b: Tensor) -> Tensor:
        """The gradient of `cost`."""
        ordered, order = log_b.sort(descending=True)
        bends = ordered @ self._like(ordered)
        by_ordered = (bends / (bends * bends).add_(1)) @ self._like(ordered).T
        return ordered.scatter_(-1, order, by_ordered).mul_(2 * self.weight)

    def _like(self, other: Tensor) -> Tensor:
        if (key := (other.dtype, other.device)) not in self._copies:
            with torch.inference_mode(False):
                self._copies[key] = self.bends.to(other.dtype).to(other.device)
        return self._copies[key]


def roughness_of(model: nn.Module) -> Roughness | None:
    return Roughness(model.p, model.d) if isinstance(model, ScaledCompoundWishart) else None
