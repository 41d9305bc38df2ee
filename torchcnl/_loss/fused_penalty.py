"""`lanczos.from_gram` and `Target.cost` on the CPU, as one kernel call and one autograd node.

On a narrow matrix, the small tensor operations of the plain form cost many times its products.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autograd.tracing import is_plain_eager
from .._backends import native
from . import lanczos, target

_WIDEST = 256  # past it, BLAS is so much faster that the small operations are worth their cost
_MISSED = 1e-4  # of the mean eigenvalue: probes that see less lie in the null space
_SAFE = 1e12  # within this factor of 1, a Gram matrix's products have room in float32


def serves(W: Tensor, probes: int) -> bool:
    narrow = probes > 0 and min(W.shape[1:]) <= _WIDEST
    usual = not torch.compiler.is_compiling() and W.is_cpu and W.is_floating_point()
    return usual and narrow and is_plain_eager(W) and not native.missing("cpu")


def cost(W: Tensor, probes: int, table: Tensor, scale: float | None) -> Tensor | None:
    """Of each matrix of a batch; None if one is not finite, extreme, or if its probes lie in its
    null space."""
    gram = lanczos.gram_of(W.detach()).numpy()
    sizes, d = gram.diagonal(0, 1, 2).max(-1), gram.shape[-1]
    kernel = native.on_host("penalty")
    if kernel is None or not ((sizes > 1 / _SAFE) & (sizes < _SAFE)).all():
        return None
    basis, pulled = np.empty((2, len(W), min(lanczos.STEPS, d) * probes, d), gram.dtype)
    bits, costs = torch.randint(2, (len(W), probes, d), device=W.device).numpy(), np.empty(len(W))
    basis[:, :probes] = (bits - 0.5) * (2 / (probes * d) ** 0.5)  # as in `lanczos._signs`
    if not ((basis[:, :probes] @ gram * basis[:, :probes]).sum((1, 2)) > _MISSED * sizes / d).all():
        return None
    unit = 0.0 if scale is None else scale**-2
    kernel(gram, table.numpy(), probes, unit, target.BLUR, target.FAR, basis, pulled, costs)
    return _Known.apply(W, *map(torch.from_numpy, (costs.astype(gram.dtype), basis, pulled)))


class _Known(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, W: Tensor, costs: Tensor, basis: Tensor, pulled: Tensor) -> Tensor:
        ctx.save_for_backward(W, basis, pulled)
        return costs

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        W, basis, pulled = ctx.saved_tensors
        by_gram = torch.bmm(basis.mT, pulled) * (2 * grad[:, None, None])
        gradient = W @ by_gram if W.shape[1] >= W.shape[2] else by_gram @ W
        return lanczos.final(gradient, W), None, None, None
