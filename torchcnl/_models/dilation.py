"""A model seen on the axis of singular values."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn


def dilate(transform: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """``x G(x^2)``: the Cauchy transform of plus and minus the roots of G's spectrum."""
    # The law is symmetric, and only the right half-plane squares into the upper one.
    least = x.imag * torch.finfo(x.imag.dtype).eps
    right = torch.complex(x.real.abs().maximum(least), x.imag)
    G = right * transform(right * right)
    return torch.complex(G.real * x.real.sign(), G.imag)


class Dilation(nn.Module):
    """The model of ``[[0, Y], [Y*, 0]]``, given that of ``Y* Y``.

    Noise moves every singular value by about the same amount, so on this axis one gamma suits the
    noise bulk and the strongest signal alike.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, x: Tensor) -> Tensor:
        return dilate(self.module, x)
