"""The real axis, seen from just above it.

Outside the support Im G grows in proportion to the height. Inside it does not.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .. import _checks
from .._autograd.tracing import can_branch, guard

# Twice the height multiplies Im G by 2 outside, by sqrt(2) at a soft edge, and by 1 or less inside.
CLEAR, AT_EDGE = 1.9, 2**0.5
_INSIDE = "a real z must lie outside the spectrum's support"


def two_heights(x: Tensor, height: Tensor) -> Tensor:
    return torch.cat([torch.complex(x, 2 * height), torch.complex(x, height)], -1)


def is_outside(G: Tensor, growth: float = CLEAR) -> Tensor:
    """From the transform at `two_heights`. False where that is NaN."""
    high, low = G.imag.chunk(2, -1)
    return high < growth * low


def heights_at_zero(reach: Tensor) -> Tensor:
    """Zero has no scale of its own. A gap there may be narrow, or G may have few digits in it."""
    unit, eps = torch.where(reach > 0, reach, 1), torch.finfo(reach.dtype).eps
    return torch.stack([unit * eps**power for power in (0.4, 0.6, 0.8)], -1)


def on_axis(transform: Callable[[Tensor], Tensor], x: Tensor, reach: Tensor, check: bool) -> Tensor:
    """The real `transform` at real `x`. `reach` has the shape of the batch of models."""
    eager, eps = can_branch(), torch.finfo(reach.dtype).eps
    if check and eager:
        _checks.finite("z", x)
    points = torch.atleast_1d(x).to(reach.dtype)
    for at_zero in heights_at_zero(reach)[..., None].unbind(-2):
        height = torch.where(points == 0, at_zero, points.detach().abs() * eps**0.6)
        points = points.expand_as(height)
        G = transform(two_heights(points, height))
        outside, (high, low) = is_outside(G), G.real.chunk(2, -1)
        real = low + (low - high) / 3  # the error is even in the height
        exact = outside & ((low - high).abs() <= eps**0.3 * G.chunk(2, -1)[0].abs())
        if not eager or (exact | (points != 0)).all():
            break
    if check and eager and not outside.all():
        raise ValueError(
            f"{_INSIDE}, but {points[_checks.first_true(~outside)].item():.6g} is in it; "
            "add 1j * gamma, or see support() and density()"
        )
    real = guard(real, outside, _INSIDE, check and not eager)
    return real if x.dim() else real[..., 0]
