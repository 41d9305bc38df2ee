"""A quadrature rule for the spectrum of ``W* W``, from its products with random sign vectors.

Lanczos steps on a matrix's probes, taken together as one vector, give a basis Q and a small
tridiagonal ``T = Q* W* W Q``. The Gauss rule of T integrates a smooth function against the probes'
spectrum, whose expectation is W's own. The gradient is that of the rule with Q held fixed. It
differs from the value's only by the rule's error, and is exact if the steps reach W's width.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .. import _checks

STEPS = 12
# From this shorter side on, the probes' products with the matrix cost less than its Gram matrix.
VERY_WIDE = 384


def rule(W: Tensor, signs: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights, (batch, steps), for a batch of matrices."""
    if min(W.shape[1:]) < VERY_WIDE:
        return _Rule.apply(gram_of(W), True, signs)[:2]
    return _Rule.apply(W if W.shape[1] >= W.shape[2] else W.mT, False, signs)[:2]


def gram_of(W: Tensor) -> Tensor:
    """The smaller of ``W* W`` and ``W W*``."""
    return W.mH @ W if W.shape[1] >= W.shape[2] else W @ W.mH


def signs(like: Tensor, probes: int) -> Tensor:
    d = min(like.shape[1:])
    bits = torch.randint(2, (len(like), probes, d), device=like.device)
    return (bits.to(like.dtype) - 0.5) * (2 / (probes * d) ** 0.5)


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """``rows @ matrix``, in the form that reads the matrix as it is stored: up to twice as fast."""
    return rows @ matrix if matrix.stride(-1) == 1 else (matrix.mT @ rows.mT).mT


class _Rule(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor, is_gram: bool, q: Tensor) -> tuple[Tensor, ...]:
        """The probes are the rows of `q`. `matrix` is ``W* W``, or else a tall W."""
        steps, least = min(STEPS, q.shape[-1]), torch.finfo(q.dtype).tiny ** 0.5
        basis, images, diagonal = [q], [], []
        beside: list[Tensor] = []
        while True:
            images.append(q if is_gram else times(q, matrix.mH))
            r = times(images[-1], matrix)
            diagonal.append(torch.linalg.vecdot(q.flatten(1), r.flatten(1)).real.view(-1, 1, 1))
            if len(basis) == steps:
                break
            r = r.addcmul(diagonal[-1], q, value=-1)
            if beside:
                r = r.addcmul(beside[-1], basis[-2], value=-1)
            # At an orthogonal matrix nothing is left, and the later nodes get no weight.
            beside.append(torch.linalg.vector_norm(r, dim=(1, 2), keepdim=True))
            basis.append(q := r / (beside[-1] + least))
        T = torch.diag_embed(torch.cat(diagonal, -1)[:, 0])
        if beside:
            T = T + torch.diag_embed(torch.cat(beside, -1)[:, 0], -1)
        nodes, U = torch.linalg.eigh(T.to(_checks.loss_dtype(T.device, T.dtype)))
        left = torch.cat(images, 1) * (1 if is_gram else 2)
        return nodes, U[:, 0].square(), U, torch.cat(basis, 1), left

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[2:])
        ctx.save_for_backward(inputs[0], output[0], *output[2:])

    @staticmethod
    def backward(ctx: Any, by_nodes: Tensor, by_weights: Tensor, *_: Any) -> tuple[Any, ...]:
        """For a value ``sum weights f(nodes)``, `by_weights` is f and `by_nodes` is weights f'.

        The gradient by T holds f's divided differences (Daleckii and Krein), and that of two nodes
        that coincide is f' itself.
        """
        matrix, nodes, U, Q, left = ctx.saved_tensors
        first, eps = U[:, :1], torch.finfo(Q.dtype).eps
        slopes = by_nodes[:, None] / (first.square() + eps**4)
        gaps = nodes[:, :, None] - nodes[:, None]
        apart = gaps.abs() > (eps**0.5 / STEPS) * nodes.mean(-1)[:, None, None]
        differences = (by_weights[:, :, None] - by_weights[:, None]) / gaps
        differences = differences.where(apart, (slopes + slopes.mT) / 2)
        weighted = U * first
        by_T = (weighted @ differences @ weighted.mT).to(Q.dtype)
        gradient = left.mH @ (by_T @ Q.view(*nodes.shape, -1)).view_as(Q)
        return final(gradient, matrix), None, None


def final(gradient: Tensor, matrix: Tensor) -> Tensor:
    return _Last.apply(gradient, matrix) if torch.is_grad_enabled() else gradient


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
