"""The width of a spectrum, and the gamma that goes with it."""

from __future__ import annotations

import torch
from torch import Tensor

# The paper's ratio of gamma to the spectrum's width.
GAMMA_OVER_WIDTH = 0.1
# A spectrum narrower than this share of its size counts as that wide.
_NARROWEST = 0.05


def bulk_width(eigenvalues: Tensor) -> Tensor:
    """Twice the interquartile range of the nonzero values, which a few huge ones do not move."""
    size = eigenvalues.abs()
    top = size.amax(-1, keepdim=True)
    # A model with p < d has exact zeros, which an eigensolver leaves at the level of rounding.
    nonzero = size > 8 * torch.finfo(size.dtype).eps * top
    ordered = torch.where(nonzero, eigenvalues, top).sort().values
    last = (nonzero.sum(-1, keepdim=True) - 1).clamp_min(0).to(size.dtype)
    place = torch.cat([0.25 * last, 0.75 * last], -1)
    under, over = (ordered.gather(-1, index.long()) for index in (place.floor(), place.ceil()))
    low, high = torch.lerp(under, over, place.frac()).unbind(-1)
    return at_least_narrow(2 * (high - low), low, high)


def at_least_narrow(width: Tensor, low: Tensor, high: Tensor) -> Tensor:
    width = torch.maximum(width, _NARROWEST * torch.maximum(low.abs(), high.abs()))
    return torch.where(width > 0, width, 1.0)
