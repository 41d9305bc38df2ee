"""Tells singular values that are only rounding errors from those of the data."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._checks import Array

SINGLE = torch.finfo(torch.float32).eps
_SAMPLED_ROWS = 64


def precision(Y: Tensor, stored: float) -> Tensor:
    """The relative rounding of each column of (p, d), whose dtype's is `stored`.

    Numbers that were once in float32 keep its errors in any wider type. Whole numbers are exact.
    """
    sample = Y[:: max(1, len(Y) // _SAMPLED_ROWS)].nan_to_num()
    sample = torch.cat([sample.real, sample.imag]) if sample.is_complex() else sample
    single = (sample.float() == sample).all(0) & (sample != sample.round()).any(0)
    return (single * SINGLE).to(sample.dtype).clamp_min(stored)


def errors(raw: Tensor, stored: float) -> Tensor:
    """How far each entry may be off. A missing entry, NaN, is not."""
    return raw.abs().nan_to_num_().mul_(precision(raw, stored))


def rank_above(s: Array, p: int, level: float) -> int:
    """How many of the descending `s` are no rounding error, of the entries or of the SVD.

    Values under `level` count as zero only if a clear gap sets them apart: real noise can straddle
    that level, as it does under a huge mean in float32.
    """
    exact = int((s > s[0] * np.finfo(float).eps * 4 * p**0.5).sum())
    rank = int((s > level).sum())
    return rank if 0 < rank < exact and s[rank - 1] > 8 * s[rank] else exact


def _level(errors: Tensor) -> float:
    """A bound on the singular values of a few roundings of each entry."""
    norms = (torch.linalg.vector_norm(errors, dim=dim).max() for dim in (0, 1))
    return 4 * float(sum(norms))


def numerical_rank(Y: Tensor, s: Array, errors: Tensor, length: int) -> int:
    """Of one matrix with singular values `s`, whose entries are off by up to `errors`.

    A row or column in small units is under the others' rounding, but not under its own. So a matrix
    that seems to lack rank is judged again with its rows or columns at one scale.
    """
    rank = rank_above(s, length, _level(errors))
    if rank == len(s):
        return rank
    rescaled = False
    for dim in (0, 1):
        size = torch.linalg.vector_norm(errors, dim=dim, keepdim=True)
        if size.max() > 30 * size[size > 0].min() if size.any() else False:
            size = torch.where(size > 0, size / size.max(), 1.0)
            Y, errors, rescaled = Y / size, errors / size, True
    if not rescaled:
        return rank
    again = rank_above(torch.linalg.svdvals(Y).cpu().numpy()[: len(s)], length, _level(errors))
    return max(rank, again)
