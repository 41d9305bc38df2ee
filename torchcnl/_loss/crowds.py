"""Speeds up the sampled loss of a costly model. Where many sample points lie close together (a
*crowd*), it is solved at a few nodes and interpolated.

The log density is analytic within gamma of the real axis, so on a short stretch it is a polynomial
up to rounding. csrc/cpu/crowds.h does the same for the built-in models.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

FEWEST_POINTS = 1024
_ORDER, _STRETCH = 24, 1.5  # a stretch of 1.5 gamma leaves an error of about 3 ** -_ORDER


def total(surprise: Callable[[Tensor], Tensor], x: Tensor, gamma: float) -> Tensor:
    """The sum of ``surprise(x + i gamma)`` over the points `x`, which have one dimension."""
    length = _STRETCH * gamma
    places, owners, counts = (x.detach() / length).floor().unique(True, True, True)
    # The nodes must be far apart beside the rounding of their own positions.
    crowded = (counts > _ORDER) & (places.abs() < 0.1 * torch.finfo(x.dtype).eps ** -0.3)
    inside, centres = crowded[owners], (places[crowded] + 0.5) * length
    crowd = (crowded.cumsum(0) - 1)[owners[inside]]
    t = (x[inside] - centres[crowd]) * (2 / length)
    polynomials = [torch.ones_like(t), t]
    while len(polynomials) < _ORDER:
        polynomials.append(2 * t * polynomials[-1] - polynomials[-2])
    moments = x.new_zeros(len(centres), _ORDER).index_add(0, crowd, torch.stack(polynomials, -1))
    degrees = torch.arange(_ORDER, dtype=x.dtype, device=x.device)
    at_nodes = torch.cos(degrees[:, None] * (degrees + 0.5) * (math.pi / _ORDER))
    weights = (2 * moments @ at_nodes - moments[:, :1]) / _ORDER
    nodes = (centres[:, None] + at_nodes[1] * (length / 2)).flatten()
    values = surprise(torch.cat([nodes, x[~inside]]) + 1j * gamma)
    return values[..., : len(nodes)] @ weights.flatten() + values[..., len(nodes) :].sum(-1)
