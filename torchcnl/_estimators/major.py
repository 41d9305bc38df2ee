"""How many components stand out of a table's whole variance: parallel analysis, without draws.

The columns are standardised. An eigenvalue of their correlations counts if it exceeds the largest
that independent columns would give, 99 times in 100. That asks for no noise floor.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backends import native
from .._checks import Array
from .._noise.law import edge
from .blocks import Blocks
from .inputs import subtract_mean
from .linalg import SMALL, gram_matrix, squares, unit_of
from .problem import Answer, Problem
from .reduce.steps import Undo, unchanged

_CANCELLED = 1e-8  # a variance over its mean square, under which half of its digits are lost


def count(problem: Problem) -> tuple[Problem, Undo]:
    """A step of the pipeline that leaves the problem as it is, and adds `major` to each
    solution."""
    if not problem.major:
        return problem, unchanged

    def undo(answer: Answer) -> Answer:
        Y, rows = problem.Y, problem.Y.shape[-2] + problem.extra_rows
        centred = problem.mean_dim is not None
        ranks = None if answer.gram is None else _of_gram(answer.gram, Y, centred, rows)
        ranks = of_table(Y, rows) if ranks is None else ranks
        pairs = zip(answer.solutions, ranks.tolist(), strict=True)
        return answer._replace(solutions=[replace(s, major=rank) for s, rank in pairs])

    return problem, undo


def of_table(Y: Tensor, rows: int) -> Array:
    """For matrices that stand for this many `rows`."""
    Z, varies = _standardised(Y / unit_of(Y)[:, None, None])
    return _above_edge(gram_matrix(Z if rows >= Z.shape[-1] else Z.mH), rows, varies)


def of_columns(blocks: Blocks) -> int:
    """For a wide matrix, whose columns are the rows of `blocks`."""
    gram: Any = 0
    varies: Any = 0
    for _, block in blocks:
        Z, more = _standardised(block.T[None] / unit_of(block[None]))
        gram, varies = gram + gram_matrix(Z.mH), varies + more
    return int(_above_edge(gram, blocks.matrix.shape[1], varies)[0])


def _variances(scatter: Tensor) -> Tensor:
    return scatter.diagonal(dim1=1, dim2=2).real


def _inverse(sizes: Tensor) -> Tensor:
    return torch.where(sizes > 0, 1 / sizes, 0)


def _standardised(Y: Tensor) -> tuple[Tensor, Tensor]:
    """Columns of mean 0 and length 1, or of zeros; and how many vary."""
    Z = subtract_mean(Y)[1]
    sizes = torch.linalg.vector_norm(Z, dim=-2, keepdim=True)
    return Z.mul_(_inverse(sizes)), (sizes > 0).sum((1, 2))


def _of_gram(gram: Tensor, Y: Tensor, centred: bool, rows: int) -> Array | None:
    """From the Gram matrix of `Y`, which is at hand. None if its means are too large for that."""
    total = gram[:, 0] * 0 if centred else Y.sum(-2) / Y.shape[-2] ** 0.5
    variances = _variances(gram) - squares(total)
    if (variances < _CANCELLED * _variances(gram)).any():
        return None
    small = gram.is_cpu and not gram.is_complex() and gram.shape[-1] <= SMALL
    if small and (kernel := native.on_host("inertia")):
        limits = _edge(rows, (variances > 0).sum(1), gram) * variances
        counts = np.empty(len(gram), np.int64)
        kernel(*(M.contiguous().numpy() for M in (gram, total, limits)), counts)
        return counts
    scale = _inverse(variances.sqrt())
    correlations = torch.addcmul(gram, total.conj()[..., None], total[:, None], value=-1)
    correlations.mul_(scale[:, None]).mul_(scale[..., None])
    return _above_edge(correlations, rows, (scale > 0).sum(1))


def _edge(rows: int, columns: Tensor, like: Tensor) -> Tensor:
    """The largest eigenvalue of independent columns' correlations, (batch, 1)."""
    freedom, beta = max(rows - 1, 1), 2 if like.is_complex() else 1
    limit = edge(freedom, np.maximum(columns.cpu().numpy(), 1), beta) / freedom
    return torch.from_numpy(limit[:, None])


def _above_edge(correlations: Tensor, rows: int, columns: Tensor) -> Array:
    """By Sylvester's law of inertia, which needs a quarter of the work of the eigenvalues."""
    shifted = correlations.cpu().to(torch.complex64 if correlations.is_complex() else torch.float32)
    _variances(shifted).sub_(_edge(rows, columns, shifted))
    factor, pivots, _ = torch.linalg.ldl_factor_ex(shifted.mT, hermitian=True)
    # A pivot of two rows has one eigenvalue of each sign.
    return (((pivots > 0) & (_variances(factor) > 0)).sum(1) + (pivots < 0).sum(1) // 2).numpy()
