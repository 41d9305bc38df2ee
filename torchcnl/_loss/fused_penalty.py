"""`lanczos.py` and `Target.cost` with csrc/penalty.h, on the CPU or CUDA, as one autograd node.

Only the products are tensor operations, and no decomposition waits for a device.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._backends import native
from . import lanczos, target
from .fused import agrees_with_the_cpu, has_kernel

_DECOMPOSED = 96  # the widest Gram matrix that the kernel decomposes
_LAPACK_PAYS = 1 << 20  # from this much work on, the CPU is faster by the plain form
_NARROW = 256  # up to it, the CPU's products are too small to pay for a call to BLAS

Pull = Callable[[Tensor, Tensor], Tensor]  # from the matrices and the costs' gradient to theirs


def serves(W: Tensor, probes: int) -> bool:
    return (
        has_kernel("auto", W)
        and W.is_floating_point()
        and (probes > 0 or _is_decomposed(W))
        and agrees_with_the_cpu(_example, W.device)
    )


def _is_decomposed(W: Tensor) -> bool:
    d = min(W.shape[1:])
    return d <= _DECOMPOSED and (not W.is_cpu or len(W) * d**3 <= _LAPACK_PAYS)


def cost(
    W: Tensor,
    signs: Tensor | None,
    table: Tensor,
    scale: float | None,
    plain: Callable[..., Tensor],
) -> tuple[Tensor, Tensor | None] | None:
    """Of each matrix of a batch, and on a device its largest entry, by which it is divided.

    The CPU saves that pass, and gives None if a matrix proves to be extreme, zero or not finite.
    """
    X, largest, size = W.detach(), None, None
    if not W.is_cpu:
        largest = torch.linalg.vector_norm(X, math.inf, (1, 2), keepdim=True)
        X = X / (size := torch.where(largest > 0, largest, 1))
    costs, pull, is_finite = _run(X, size, signs, table, scale)
    if W.is_cpu and not is_finite:
        return None
    keeps = signs is None or min(W.shape[1:]) < lanczos.VERY_WIDE
    return _Known.apply(W, (costs, pull, keeps, plain if signs is None else None)), largest


def _run(
    X: Tensor, size: Tensor | None, signs: Tensor | None, table: Tensor, scale: float | None
) -> tuple[Tensor, Pull, bool]:
    is_tall = X.shape[1] >= X.shape[2]
    if signs is None:
        small, basis, images = lanczos.gram_of(X), None, None
    else:
        small, basis, images = _lanczos(X if is_tall else X.mT, signs)
    # The kernel turns `by` into the gradient by itself.
    by, (count, n, _), dtype = small.to(table.dtype), small.shape, X.dtype
    work, costs = by.new_empty(count * n * (2 * n + 4)), by.new_empty(count)
    numbers = signs is not None, scale or 0.0, target.BLUR, target.FAR, torch.finfo(dtype).eps
    is_finite = native.run("spectral_cost", by, by, size, table, work, costs, *numbers)

    def pull(W: Tensor, grad: Tensor) -> Tensor:
        inner = by.to(dtype) * (2 * grad).view(-1, 1, 1)
        inner = inner if size is None else inner / size
        if basis is not None:
            Q = basis.flatten(1, 2)
            inner = (inner @ basis.flatten(2)).view_as(Q)
            if images is not None:
                return images.mT @ inner if is_tall else inner.mT @ images
            inner = Q.mT @ inner
        gradient = W @ inner if is_tall else inner @ W
        return gradient if size is None else gradient.div_(size)

    return costs.to(dtype), pull, is_finite


def _lanczos(X: Tensor, signs: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """For a tall `X`: the tridiagonal matrix, the basis and, if it is very wide, their product."""
    count, probes, d = signs.shape
    steps, images = min(lanczos.STEPS, d), []
    small, basis = X.new_zeros(count, steps, steps), X.new_empty(count, steps, probes, d)
    basis[:, 0] = signs
    gram = lanczos.gram_of(X) if d < lanczos.VERY_WIDE else None
    if gram is not None and X.is_cpu and d <= _NARROW:
        native.run("narrow_lanczos", X, gram, basis, small, torch.empty_like(signs))
        return small, basis, None
    for step, q in enumerate(basis.unbind(1)):
        if gram is None:
            images.append(lanczos.times(q, X.mT))
        product = lanczos.times(images[-1], X) if gram is None else torch.bmm(q, gram)
        native.run("lanczos_step", X, product, basis, small, step)
    return small, basis, torch.cat(images, 1) if images else None


class _Known(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, W: Tensor, known: Any) -> Tensor:
        costs, ctx.pull, keeps, ctx.plain = known
        ctx.save_for_backward(W if keeps else costs)  # either leads `final` back to W
        return costs

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        (W,) = ctx.saved_tensors
        if ctx.plain and torch.is_grad_enabled():
            return torch.autograd.grad(ctx.plain(W), W, grad, create_graph=True)[0], None
        return lanczos.final(ctx.pull(W, grad), W), None


def _example(device: torch.device) -> Tensor:
    """Any table of positive numbers will do."""
    values = torch.arange(2 * 50 * 37.0, dtype=torch.float32, device="cpu").square().sin()
    X, table = values.view(2, 50, 37).to(device) / 7, (values[:336] + 2).view(7, 48).to(device)
    pulls = (_run(X, None, signs, table, None)[1] for signs in (None, X[:, :3].sign() / 111**0.5))
    return torch.cat([pull(X, X.new_ones(2)) for pull in pulls])
