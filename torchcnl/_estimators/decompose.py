"""Singular values and right singular vectors, by the cheapest route that keeps their accuracy."""

from __future__ import annotations

import torch
from torch import Tensor

# The Gram matrix squares the condition number. Down to this ratio of its eigenvalues, the smallest
# still has five digits.
GRAM_LIMIT = 1e-11
# Inside this range, squares and their sums neither overflow nor underflow.
_SAFE = 1e100


def unit_of(Y: Tensor) -> Tensor:
    """For each matrix, 1 or the power of two that brings extreme entries near 1."""
    low, high = (torch.view_as_real(Y) if Y.is_complex() else Y).flatten(1).aminmax(dim=1)
    top = torch.maximum(-low, high)
    extreme = (top > _SAFE) | ((top < 1 / _SAFE) & (top > 0))
    return torch.where(extreme, top.log2().floor().clamp_min(-1000).exp2(), 1.0)


def decompose(Y: Tensor, vectors: bool) -> tuple[Tensor, Tensor | None]:
    """For tall matrices (batch, p, d): descending singular values and, if asked, V."""
    gram, V = Y.mH @ Y, None
    if vectors:
        squares, V = (part.flip(-1) for part in torch.linalg.eigh(gram))
    else:
        squares = torch.linalg.eigvalsh(gram).flip(-1)
    s = squares.clamp_min(0).sqrt()
    poor = squares[:, -1] < GRAM_LIMIT * squares[:, 0]
    if poor.any():
        if V is None:
            s[poor] = torch.linalg.svdvals(Y[poor])
        else:
            _, s[poor], Vh = torch.linalg.svd(Y[poor], full_matrices=False)
            V[poor] = Vh.mH
    return s, V


def numerical_rank(s: Tensor, p: int, rounding_level: float) -> int:
    """How many of the descending `s` are no rounding error, of the entries or of the SVD.

    Values under `rounding_level` count as zero only if a clear gap sets them apart: real noise
    can straddle that level, as it does under a huge mean in float32.
    """
    exact = int((s > s[0] * torch.finfo(torch.float64).eps * 4 * p**0.5).sum())
    rank = int((s > rounding_level).sum())
    return rank if rank < exact and rank > 0 and s[rank - 1] > 8 * s[rank] else exact


def rounding_level(Y: Tensor, rounding: float) -> float:
    """A bound on the singular values of a few roundings of each entry of one matrix."""
    return 4 * rounding * float(Y.norm(dim=0).max() + Y.norm(dim=1).max())
