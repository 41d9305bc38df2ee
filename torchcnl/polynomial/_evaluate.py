"""An expression's matrix, and its size."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._algebra import Inverse, Sum, Symbol
from ._letters import Dense, Diagonal, Haar


def evaluate(node: Sum | Inverse | Symbol, drawn: Callable[[Any], Tensor], like: Tensor) -> Tensor:
    """The matrix, in the precision of `like`. It is complex if anything in it is."""
    if isinstance(node, Symbol):
        matrix = drawn(node.letter)
        matrix = matrix.to(like.dtype.to_complex() if matrix.is_complex() else like.dtype)
        return matrix.mH if node.flipped else matrix
    if isinstance(node, Inverse):
        return torch.linalg.inv(evaluate(node.inner, drawn, like))
    total = like
    for term in node.terms:
        factors = [evaluate(factor, drawn, like) for factor in term.factors]
        factors = factors or [torch.eye(node.shape[0], dtype=like.dtype, device=like.device)]
        common = functools.reduce(torch.promote_types, (factor.dtype for factor in factors))
        weight = term.coefficient.value(lambda scalar: scalar.value.to(like.dtype)[..., None, None])
        total = total + weight * functools.reduce(operator.matmul, (f.to(common) for f in factors))
    return total


@torch.no_grad()
def norm(expression: Sum, like: Tensor) -> Tensor:
    """A bound on the norm, unless it holds an inverse: that counts as the least that it can be.

    `like` is a zero of the precision and on the device that the result shall have.
    """

    def moved(tensor: Tensor) -> Tensor:
        return tensor.detach().to(like.device).to(like.dtype)

    def size(node: Sum | Inverse | Symbol) -> Any:
        if isinstance(node, Sum):
            return like + sum(
                math.prod(map(size, t.factors), start=abs(t.coefficient.value(value)))
                for t in node.terms
            )
        if isinstance(node, Inverse):
            return 1 / size(node.inner)
        if isinstance(letter := node.letter, Diagonal):
            return moved(letter.values.abs().amax(-1))
        if isinstance(letter, Dense):
            return torch.linalg.matrix_norm(moved(letter.values.abs()))
        return 1 if isinstance(letter, Haar) else 1 + math.sqrt(letter.shape[0] / letter.shape[1])

    def value(scalar: Any) -> Tensor:
        return moved(scalar.value)

    return size(expression)
