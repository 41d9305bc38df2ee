"""A quadrature rule for the spectrum of ``W* W``, from its products with random sign vectors.

Lanczos steps on a matrix's probes, taken together as one vector, give a basis Q and a small
tridiagonal ``T = Q* W* W Q``. The Gauss rule of T integrates a smooth function against the probes'
spectrum, whose expectation is W's own. The gradient is that of the rule with Q held fixed. It
differs from the value's only by the rule's error, and is exact if the steps reach W's width.
"""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._backends import native

STEPS = 12
# From this shorter side on, the probes' products with the matrix cost less than its Gram matrix.
VERY_WIDE = 384
_NARROW = 256  # up to it, the CPU's products are too small to pay for a call to BLAS


def signs(like: Tensor, probes: int) -> Tensor:
    count, _, d = like.shape
    bits = torch.randint(2, (count, probes, d), device=like.device)
    return (bits.to(like.dtype) - 0.5) * (2 / (probes * d) ** 0.5)


def _times(left: Tensor, right: Tensor, by_rows: bool) -> Tensor:
    """``left @ right``, by rows or by columns as W is stored: up to twice as fast."""
    return left @ right if by_rows else (right.mT @ left.mT).mT


def _step(product: Tensor, Q: Tensor, T: Tensor, k: int) -> None:
    """Fills in row `k` of `T`, and the next vector of `Q`."""
    T[:, k, k] = along = torch.linalg.vecdot(Q[:, k].flatten(1), product.flatten(1)).real
    if k + 1 < T.shape[1]:
        rest = product - along[:, None, None] * Q[:, k]
        rest = rest - T[:, k, k - 1, None, None] * Q[:, k - 1] if k else rest
        # At an orthogonal matrix nothing is left, and the later nodes get no weight.
        T[:, k, k + 1] = T[:, k + 1, k] = length = torch.linalg.vector_norm(rest, dim=(1, 2))
        Q[:, k + 1] = rest / (length[:, None, None] + torch.finfo(T.dtype).tiny ** 0.5)


class Compressed(torch.autograd.Function):
    """For tall matrices: T, Q and, if they are very wide, ``Q W*``. Without `signs`, ``W* W``."""

    generate_vmap_rule = True

    @staticmethod
    def forward(W: Tensor, signs: Tensor | None, by_kernel: bool) -> tuple[Tensor, ...]:
        if signs is None:
            return (W.mH @ W,)
        (count, probes, d), by_rows, images = signs.shape, W.stride(-1) == 1, []
        steps, gram = min(STEPS, d), W.mH @ W if d < VERY_WIDE else None
        like = W if by_kernel else W[:, :1, :1] * signs  # vmap may have batched either
        T, Q = like.real.new_zeros(count, steps, steps), like.new_empty(count, steps, probes, d)
        Q[:, 0] = signs
        if by_kernel and gram is not None and W.is_cpu and d <= _NARROW:
            native.run("narrow_lanczos", W, gram, Q, T, torch.empty_like(signs))
            return T, Q
        step = functools.partial(native.run, "lanczos_step", W) if by_kernel else _step
        for k in range(steps):
            if gram is None:
                images.append(_times(Q[:, k], W.mH, not by_rows))
            step(_times(images[-1], W, by_rows) if gram is None else Q[:, k].bmm(gram), Q, T, k)
        return (T, Q, torch.cat(images, 1)) if images else (T, Q)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, ...]) -> None:
        ctx.by_rows = inputs[0].stride(-1) == 1
        ctx.mark_non_differentiable(*output[1:])
        # With its images W need not be kept, and T leads `_Last` back to it.
        ctx.save_for_backward(output[0] if len(output) == 3 else inputs[0], *output[1:])

    @staticmethod
    def backward(ctx: Any, by: Tensor, *_: Any) -> tuple[Any, ...]:
        (W, *kept), by = ctx.saved_tensors, by + by.mH
        if not kept:
            return _times(W, by, ctx.by_rows), None, None
        Q = kept[0].flatten(1, 2)
        by = (by.to(Q.dtype) @ kept[0].flatten(2)).view_as(Q)
        left, by = (kept[1].mH, by) if len(kept) == 2 else (W, Q.mH @ by)
        gradient = _times(left, by, ctx.by_rows)
        return _Last.apply(gradient, W) if torch.is_grad_enabled() else gradient, None, None


class GaussRule(torch.autograd.Function):
    """The nodes and weights of T, and its eigenvectors."""

    generate_vmap_rule = True

    @staticmethod
    def forward(T: Tensor) -> tuple[Tensor, ...]:
        nodes, U = torch.linalg.eigh(T.to(_checks.loss_dtype(T.device, T.dtype)))
        return nodes, U[:, 0].square(), U

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(output[2])
        ctx.save_for_backward(inputs[0], output[0], output[2])

    @staticmethod
    def backward(ctx: Any, by_nodes: Tensor, by_weights: Tensor, _: Any) -> Tensor:
        """For a value ``sum weights f(nodes)``, `by_weights` is f and `by_nodes` is weights f'.

        The gradient by T holds f's divided differences (Daleckii and Krein), and that of two nodes
        that coincide is f' itself.
        """
        T, nodes, U = ctx.saved_tensors
        first, eps = U[:, :1], torch.finfo(T.dtype).eps
        slopes = by_nodes[:, None] / (first.square() + eps**4)
        gaps = nodes[:, :, None] - nodes[:, None]
        apart = gaps.abs() > (eps**0.5 / STEPS) * nodes.mean(-1)[:, None, None]
        differences = (by_weights[:, :, None] - by_weights[:, None]) / gaps
        differences = differences.where(apart, (slopes + slopes.mT) / 2)
        return ((U * first) @ differences @ (U * first).mT).to(T.dtype)


class _Last(torch.autograd.Function):
    """A gradient that refuses to be differentiated by its matrix, where the result would be wrong.

    `once_differentiable` does not serve: `torch.autograd.grad` passes it by in silence.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, matrix: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> None:
        raise RuntimeError("SpectrumPenalty has second derivatives only with probes=0")
