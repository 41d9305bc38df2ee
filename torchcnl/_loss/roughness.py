"""A prior on a population's spectrum: it bends little from a power law or an exponential.

One sample fixes only a few moments of the spectrum. Left free, the rest drift into clusters that
fit that sample's fluctuations, and the longer they are trained the further.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# The descending logarithms are averaged in bins that are even in log(j) + _LINEAR j / p. A change
# of slope between bins has a Cauchy prior of this scale, so a true gap costs a bounded price. The
# weight is in units of the divergence's sampling noise.
_BINS, _LINEAR, _SCALE, _WEIGHT = 24, 4.0, 0.5, 0.2


def bends_table(p: int) -> Tensor:
    """On the host, the map from `p` descending logarithms to their changes of slope."""
    place = np.log(np.arange(1, p + 1)) + _LINEAR * np.arange(p) / p
    bins = np.searchsorted(np.linspace(0, place[-1], _BINS + 1)[1:-1], place)
    means = (bins[:, None] == np.unique(bins)) / np.bincount(bins)[bins, None]
    with torch.inference_mode(False):
        return torch.from_numpy(np.diff(np.diff(means) / np.diff(place @ means)) / _SCALE)


class Roughness(NamedTuple):
    bends: Tensor
    d: int

    def cost(self, log_b: Tensor) -> Tensor:
        ordered = log_b.to(self.bends.dtype).sort(descending=True).values
        return _WEIGHT / self.d**2 * (ordered @ self.bends).square().log1p().sum(-1)

    def slope(self, log_b: Tensor) -> Tensor:
        """The gradient of `cost`."""
        ordered, order = log_b.sort(descending=True)
        bends = ordered @ self.bends
        by_ordered = (bends / (bends * bends).add_(1)) @ self.bends.T
        return ordered.scatter_(-1, order, by_ordered).mul_(2 * _WEIGHT / self.d**2)
