"""What is minimised to fit signal plus noise: the misfit of the spectra, plus a penalty on `a`.

The misfit alone cannot find the noise, since ``sigma = 0`` with ``a = s`` fits any singular values
`s`. The penalty picks the sparsest `a` among those that fit. The data also bounds the parameters.
A bound costs nothing at a right answer, and leads back from a poor start. It is all one plain
function of the parameters and of `s`; docs/method.md has it as a formula.
csrc/objective.h is its fused form, and a test holds the two equal.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._noise.floor import floor_width, lowest_count
from .._noise.law import edge, typical_values
from . import nodes

# A component costs up to this over d^2. Eigenvalues fluctuate so little that a component which fits
# only those fluctuations gains about 1 / d^2, so this acts as an information criterion.
PRICE = 10.0
# The weight of the Cramer distance beside the divergence. At 1 it cannot lift a value that has
# fallen into the narrow bulk of a tall matrix out of it again.
CRAMER = 2.0
# Kinks at zero are rounded over this many thresholds, for the sake of line searches.
ROUNDING = 0.1
# Past this over d, the misfit grows as its logarithm. Adam divides by the gradients of its last
# 1,000 steps, and the huge ones at a tall matrix's start would otherwise stall it.
LARGE_MISFIT = PRICE

# The data gives sigma an upper bound, its *ceiling*, and a lower one, its *floor*. The lowest
# singular values fluctuate by about 2.5 sigma / d, and the others by less than 0.06 sigma. The
# ceiling allows for both, so that it does not bind on pure noise.
_WANDERING, _HEADROOM = 2.5, 0.06
# The floor takes one value in this many for noise. The lowest alone would leave a square matrix a
# floor so near zero that the loss is flat there, and a line search that overshoots stays.
_FLOOR_SHARE = 20
# A singular value above the noise edge implies a lower bound on its signal. Among many close
# components, that bound holds up to this many detection thresholds. Under the bound, this share of
# the penalty's slope is waived.
MOST_IMPLIED, WAIVED = 1.5, 0.9
# Under this share of the bound a value is pushed up, so that one which has reached zero can return.
# The push ends at 0.7 thresholds, where the misfit can see the value. Only the misfit can lift it
# far enough to count in the rank.
REVIVED = 0.5
# Weyl's inequality: noise lowers no singular value by more than this many sigma.
WEYL = 2.0
# The slopes of the bounds. They must overcome the penalty's. Those on sigma must not be far above
# the misfit's, or Adam would remember them and slow down.
SIGNAL_SLOPE, CEILING_SLOPE = 0.3, 0.08


@functools.lru_cache(maxsize=16)
def noise_table(p: int, d: int) -> Tensor:
    """For sigma = 1, on the host: the noise's edge once k values are signal, and a lower bound on
    value k of pure noise."""
    k = np.arange(d)
    least = np.maximum(typical_values(p, d) / math.sqrt(d) - _WANDERING / d, 1e-9)
    least /= 1 + _HEADROOM / (1 + math.sqrt(p / d))
    with torch.inference_mode(False):
        return torch.from_numpy(np.stack([np.sqrt(edge(p - k, d - k, 1) / d), least]))


def misfit(q: Tensor, m: Tensor, spacing: Tensor, d: int) -> Tensor:
    """Of the model's masses `m` to the data's `q`. The divergence moves a value only toward a
    shortfall nearby, and the Cramer distance moves it toward one anywhere above."""
    cramer = ((q - m).flip(-1).cumsum(-1).square() * spacing).sum(-1)
    distance = nodes.divergence(q, m) + CRAMER * cramer
    return torch.log1p(distance * (d / LARGE_MISFIT)) * (LARGE_MISFIT / d)


def floor_index(d: int) -> int:
    return d - max(d // _FLOOR_SHARE, 1)


def floor_slope(kappa: float) -> float:
    """The slope of the cost under sigma's floor. From too low a start, sigma rises and `a` falls
    along a valley of the loss, which is nearly level for a square matrix and steeper for a tall
    one."""
    return 0.02 * (kappa**0.5 - 0.85)


def offset(dtype: torch.dtype) -> float:
    """A tiny shift that gives abs a slope at exactly zero, from where a value must be able to
    return."""
    return torch.finfo(dtype).tiny ** 0.75


def _rounded_root(squares: Tensor) -> Tensor:
    return (squares + ROUNDING**2).sqrt() - ROUNDING


class Prior(NamedTuple):
    """The penalty and the bounds for one spectrum, or a batch. Scalars have shape (..., 1).

    The k-th signal value is at most ``highest[k]``. In detection thresholds, its square is at least
    ``squares[k] / sigma^2 - edges[k]``; for a lone value x, that comes to ``(x - 1 / x)^2``.
    """

    squares: Tensor
    edges: Tensor
    highest: Tensor
    floor: Tensor  # the lowest singular values are noise, unless the rank is nearly full
    ceiling: Tensor  # signal only raises singular values, so the lowest ones bound sigma
    threshold: Tensor  # of detection, for a sigma at the ceiling: the penalty's unit
    kappa: float

    @classmethod
    def of(cls, s: Tensor, p: int, table: Tensor) -> Prior:
        """For descending singular values, and the `noise_table` of their shape."""
        d, kappa = s.shape[-1], p / s.shape[-1]
        s, (edges, least) = torch.maximum(s, 1e-3 * floor_width(s)), table
        ceiling = (s / least)[..., : d - max(lowest_count(d), 1) + 1].amin(-1, keepdim=True)
        k = floor_index(d)
        floor = torch.minimum(s[..., k, None] / edges[k], ceiling)
        squares, edges = s * s / kappa**0.5, edges * edges / kappa**0.5
        highest, threshold = s + WEYL * ceiling, ceiling * kappa**0.25
        return cls(squares, edges, highest, floor, ceiling, threshold, kappa)

    def cost(self, a: Tensor, sigma: Tensor, bound_noise: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The penalty, and the `a` and `sigma` within their upper bounds, for the misfit to see.

        Without `bound_noise`, sigma is taken as it is.
        """
        tiny = offset(a.dtype)
        size, sigma = (a + tiny).abs().sort(descending=True).values, sigma.abs()[..., None]
        level, d = torch.minimum(sigma, self.ceiling) if bound_noise else sigma, a.shape[-1]

        x = size / self.threshold
        seen = torch.maximum(level, 1e-3 * self.floor)
        excess = (self.squares / seen.square() - self.edges).clamp(0, MOST_IMPLIED**2)
        implied = _rounded_root(excess) * (seen / self.ceiling)
        smooth = _rounded_root(x.add((implied - x).relu(), alpha=WAIVED).square())
        outside = (REVIVED * implied - x).relu() + (size / self.highest).clamp_min(1).log()
        cost = (SIGNAL_SLOPE * outside).add(smooth / (1 + smooth), alpha=PRICE / d).mean(-1)

        if bound_noise:
            log = (sigma + tiny).log()
            over, under = (log - self.ceiling.log()).relu(), (self.floor.log() - log).relu()
            walls = (CEILING_SLOPE * over).add(under, alpha=floor_slope(self.kappa))
            cost = cost + walls[..., 0]
        return cost, torch.minimum(size, self.highest[..., :1]), level[..., 0]
