"""Quadratic forms of a resolvent, with a gradient that holds where eigenvalues repeat."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

# Closer eigenvalues than this take the derivative for their divided difference. Its error, the
# square of this, is then near what the difference would lose to rounding.
_CLOSE, _ROUNDING = 1e-4, 1e-15


def eigenvalues(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues of a matrix with no negative ones, and eigenvectors with no gradient.

    The eigenvalues' gradient is right for any function that does not depend on their order.
    """
    values, vectors = torch.linalg.eigh(matrix)
    return values.clamp_min(_ROUNDING**2), vectors.detach()


class Forms(torch.autograd.Function):
    """``row (matrix + ridge)^-1 row^T`` for each row and ridge, from the matrix's decomposition."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        matrix: Tensor, rows: Tensor, ridges: Tensor, values: Tensor, vectors: Tensor
    ) -> Tensor:
        return (rows @ vectors).square() @ (values[:, None] + ridges).reciprocal()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        rows, ridges, values, vectors = ctx.saved_tensors
        turned, inverse = rows @ vectors, (values[:, None] + ridges).reciprocal()
        first, second = turned * (grad @ inverse.T), turned * (grad @ inverse.square().T)
        # Daleckii and Krein: divided differences of the function, in the eigenvectors' basis.
        differences, slopes = first.T @ turned, second.T @ turned
        gaps = values[:, None] - values
        close = gaps.abs() < _CLOSE * (values[:, None] + values) + _ROUNDING
        inner = torch.where(close, -(slopes + slopes.T) / 2, (differences - differences.T) / gaps)
        by_ridge = -(grad * (turned.square() @ inverse.square())).sum(0)
        return vectors @ inner @ vectors.T, 2 * first @ vectors.T, by_ridge, None, None
