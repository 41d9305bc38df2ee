"""First derivatives of roots that were found without a graph."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._checks import Array


class _Once(torch.autograd.Function):
    """Ones that cannot be differentiated."""

    @staticmethod
    def forward(ctx: Any, like: Tensor) -> Tensor:
        return torch.ones_like(like)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        raise RuntimeError("quantile() and support() have first derivatives only")


class _Root(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, residual: Tensor, root: Tensor, slope: Tensor) -> Tensor:
        ctx.save_for_backward(residual, slope)
        return root.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        residual, slope = ctx.saved_tensors
        return -grad / slope * _Once.apply(residual), None, None


def follow_root(function: Callable[[Tensor], Tensor], root: Array) -> Tensor:
    """`root`, moving so that the real, elementwise `function` keeps its value there."""
    if torch.autograd.forward_ad._current_level >= 0:
        raise RuntimeError("quantile() and support() have no forward mode; use backward()")
    found = torch.from_numpy(root.copy())
    if not (torch.is_grad_enabled() and len(root)):
        return found
    if not (residual := function(found)).requires_grad:
        return found
    x = found.clone().requires_grad_()
    (slope,) = torch.autograd.grad(function(x).sum(), x)
    return _Root.apply(residual, found, slope)
