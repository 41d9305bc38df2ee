"""The penalty that decides how much of a spectrum is noise.

The divergence alone cannot: ``sigma = 0`` with ``a = s`` fits any singular values `s`. Everything
here follows the model's current sigma, which is held constant when differentiating.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._autograd.functions import Settings
from .._autograd.transform import cauchy_transform
from .._noise.floor import floor_width, lowest_count
from .._noise.law import edge, typical_values

# The L1 weight times d, in units of the detection threshold: well above the divergence's own force
# on one value, so that values under the edge die and those above it revive from any start.
L1 = 0.5
# The first-order value that a singular value implies is good to this share, even in a crowd.
_SLACK = 0.1
# Slopes in log sigma: down from above the ceiling, and up for each value just over the edge.
_WALL, _LIFT = 0.3, 0.1
_NEARNESS = 8  # a value 9% over the edge lifts half as much as one on it
# With every value above the edge, there is no noise left: that lifts like this share of them.
_NO_FLOOR = 0.05
# The lowest values wander by about 2.5 sigma / d, and the ceiling must not bind on pure noise.
_WANDERING, _HEADROOM = 2.5, 1.1


@functools.lru_cache(maxsize=16)
def noise_table(p: int, d: int) -> Tensor:
    """For sigma = 1, on the host: the noise's edge once k values are signal, and a lower bound on
    value k of pure noise."""
    k = np.arange(d)
    least = np.maximum(typical_values(p, d) / math.sqrt(d) - _WANDERING / d, 1e-9)
    with torch.inference_mode(False):
        return torch.from_numpy(np.stack([np.sqrt(edge(p - k, d - k, 1) / d), least]))


class Pull(NamedTuple):
    """``weight |v - clamp(v, low, high)|`` and a constant `slope`, for v = (|a|, sigma)."""

    low: Tensor
    high: Tensor
    weight: Tensor
    slope: Tensor

    def cost(self, v: Tensor) -> Tensor:
        excess = v - v.detach().clamp(self.low, self.high)
        return (self.weight * excess.abs() + self.slope * (v - v.detach())).sum(-1)


class Evidence(NamedTuple):
    """What descending singular values `s` say about `a` at any sigma."""

    s: Tensor
    edges: Tensor
    push: Tensor  # Re(x G(x^2)) / s of the data: the noise's push on each value, over sigma^2
    ceiling: Tensor  # signal only raises singular values, so the lowest ones bound sigma
    kappa: float

    @classmethod
    def of(cls, s: Tensor, p: int, table: Tensor, check: bool) -> Evidence:
        d, width = s.shape[-1], floor_width(s)
        edges, least = table.to(s.dtype).to(s.device, non_blocking=True)
        s = torch.maximum(s, 1e-3 * width)
        x = torch.complex(s, (width * (3 / math.sqrt(d))).expand_as(s))
        G = cauchy_transform(x * x, s * s, None, Settings("empirical", d, d, "auto", check))[0]
        bounds = (s / least)[..., : d - max(lowest_count(d), 1) + 1]
        return cls(s, edges, (x * G).real / s, _HEADROOM * bounds.amin(-1, keepdim=True), p / d)

    def pull(self, v: Tensor, free_noise: bool) -> Pull:
        """L1 about zero for values under the noise's edge. Above it, L1 about the value that the
        singular value of the same rank implies, with some slack."""
        s, d, sigma = self.s, self.s.shape[-1], v[..., -1:]
        level = torch.minimum(sigma, self.ceiling) if free_noise else sigma
        level = torch.maximum(level, 1e-3 * s[..., -1:])
        nearness = level * self.edges / s
        above = (nearness < 1).to(s.dtype).cumprod(-1)
        threshold, variance = level * self.kappa**0.25, level * level

        factor = (1 - variance * self.push).clamp_min(0)
        squares = factor * (factor * s * s - variance * (self.kappa - 1))
        implied = torch.maximum(squares, threshold**2 / 4).sqrt() * above
        rank = v[..., :-1].argsort(dim=-1, descending=True).argsort(dim=-1)
        implied, rank = torch.broadcast_tensors(implied, rank)
        implied = implied.gather(-1, rank)

        lift = (nearness.clamp_max(1) ** _NEARNESS * above).mean(-1, keepdim=True)
        lift = _LIFT * (lift + _NO_FLOOR * above[..., max(d - 2, 0), None])
        per_sigma, ceiling = torch.broadcast_tensors(1 / sigma.maximum(level), self.ceiling)
        return Pull(
            torch.nn.functional.pad(implied * (1 - _SLACK), (0, 1)),
            torch.cat([implied * (1 + _SLACK), ceiling], -1),
            torch.cat([(L1 / d) / torch.hypot(implied, threshold), _WALL * per_sigma], -1),
            torch.nn.functional.pad(-lift * per_sigma, (d, 0)),
        )
