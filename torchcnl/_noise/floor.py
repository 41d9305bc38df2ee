"""What the lowest singular values say of the noise's scale, whatever the signal is."""

from __future__ import annotations

import torch
from torch import Tensor


def lowest_count(d: int) -> int:
    """How many of the lowest gaps are used: a tenth of all, and enough to average over."""
    return min(max(d // 10, 5), d - 1)


def narrowest(dtype: torch.dtype) -> tuple[float, float]:
    """The least widths that rounding allows, as shares of the lowest values and of the largest."""
    eps = torch.finfo(dtype).eps
    return 100 * eps**0.8, max(eps, 100 * torch.finfo(torch.float64).eps ** 0.8)


def floor_width(s: Tensor) -> Tensor:
    """The span of the lowest tenth of descending `s`: 0.15 to 0.45 sigma at any shape and rank.

    It is positive, and a few values far under the rest do not widen it. The shape is (..., 1).
    """
    d = s.shape[-1]
    m = lowest_count(d)
    width = s[..., d - 1 - m] - s[..., -1] if m else s[..., 0] / 4
    if 0 < 2 * m < d:
        width = torch.minimum(width, 2 * (s[..., d - 1 - 2 * m] - s[..., d - 1 - m]))
    beside_lowest, beside_top = narrowest(s.dtype)
    width = width.maximum(beside_lowest * s[..., d - 1 - m]).maximum(beside_top * s[..., 0])
    return torch.where(width > 0, width, 1.0)[..., None]
