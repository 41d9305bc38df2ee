"""How many components stand out of a table's whole variance: parallel analysis, without draws.

The columns are standardised. An eigenvalue of their correlations counts if it exceeds the largest
that independent columns would give, 99 times in 100. That asks for no noise floor.

In few rows that limit hides a small factor beside a large one, which takes up much of the variance.
So if the rank is sure, it is enough to exceed both the noise's limit and two columns' variance.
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
from .problem import Answer, Problem, Solution
from .reduce.steps import Undo, unchanged

_COLUMNS = 2.0  # whose variance a main factor holds at least; five items with loadings of 1 / 2 do
_UNSEEN = 1.2  # a column's noise may be this much more than was fitted, as with heavy tails
_CANCELLED = 1e-8  # a variance over its mean square, under which half of its digits are lost


def count(problem: Problem) -> tuple[Problem, Undo]:
    """A step of the pipeline that leaves the problem as it is, and adds `major` to each
    solution."""
    if not problem.major:
        return problem, unchanged

    def undo(answer: Answer) -> Answer:
        Y, rows = problem.Y, problem.Y.shape[-2] + problem.extra_rows
        centred = problem.mean_dim is not None
        noise = sure_noise(answer.solutions, Y.shape[-1])
        ranks = None if answer.gram is None else _of_gram(answer.gram, Y, centred, rows, noise)
        ranks = of_table(Y, rows, noise) if ranks is None else ranks
        pairs = zip(answer.solutions, ranks.tolist(), strict=True)
        return answer._replace(solutions=[replace(s, major=rank) for s, rank in pairs])

    return problem, undo


def sure_noise(solutions: list[Solution], width: int) -> Tensor:
    """Each column's noise level; infinite unless the rank is sure, and the rows' noise is alike."""
    levels = np.full((len(solutions), width), np.inf)
    for row, found in zip(levels, solutions, strict=True):
        alike = found.rows is None or not np.ptp(found.rows)
        if found.noise_std and alike and not (found.flags or found.whitening or found.fit.weak):
            row[:] = found.noise_std * (1 if found.columns is None else found.columns)
    return torch.from_numpy(levels)


def of_table(Y: Tensor, rows: int, noise: Tensor | None = None) -> Array:
    """For matrices that stand for this many `rows`."""
    Z, sizes = _standardised(Y)
    return _above(gram_matrix(Z if rows >= Z.shape[-1] else Z.mH), _limit(rows, sizes, noise, Z))


def of_columns(blocks: Blocks, noise: Tensor) -> int:
    """For a wide matrix, whose columns are the rows of `blocks`."""
    gram: Any = 0
    sizes: list[Tensor] = []
    for _, block in blocks:
        Z, more = _standardised(block.T[None])
        gram, sizes = gram + gram_matrix(Z.mH), [*sizes, more]
    return int(_above(gram, _limit(blocks.matrix.shape[1], torch.cat(sizes, 1), noise, gram))[0])


def _variances(scatter: Tensor) -> Tensor:
    return scatter.diagonal(dim1=1, dim2=2).real


def _inverse(sizes: Tensor) -> Tensor:
    return torch.where(sizes > 0, 1 / sizes, 0)


def _standardised(Y: Tensor) -> tuple[Tensor, Tensor]:
    """Columns of mean 0 and length 1, or of zeros; and the lengths that they had."""
    unit = unit_of(Y)[:, None]
    Z = subtract_mean(Y / unit[..., None])[1]
    sizes = torch.linalg.vector_norm(Z, dim=-2)
    return Z.mul_(_inverse(sizes[:, None])), sizes * unit


def _of_gram(
    gram: Tensor, Y: Tensor, centred: bool, rows: int, noise: Tensor | None = None
) -> Array | None:
    """From the Gram matrix of `Y`, which is at hand. None if its means are too large for that."""
    total = gram[:, 0] * 0 if centred else Y.sum(-2) / Y.shape[-2] ** 0.5
    variances = _variances(gram) - squares(total)
    if (variances < _CANCELLED * _variances(gram)).any():
        return None
    limit = _limit(rows, variances.sqrt(), noise, gram)
    small = gram.is_cpu and not gram.is_complex() and gram.shape[-1] <= SMALL
    if small and (kernel := native.on_host("inertia")):
        counts = np.empty(len(gram), np.int64)
        kernel(*(M.contiguous().numpy() for M in (gram, total, limit * variances)), counts)
        return counts
    scale = _inverse(variances.sqrt())
    correlations = torch.addcmul(gram, total.conj()[..., None], total[:, None], value=-1)
    correlations.mul_(scale[:, None]).mul_(scale[..., None])
    return _above(correlations, limit)


def _limit(rows: int, sizes: Tensor, noise: Tensor | None, like: Tensor) -> Tensor:
    """What an eigenvalue must exceed, (batch, 1), if the centred columns have these `sizes`."""
    freedom, beta, sizes = max(rows - 1, 1), 2 if like.is_complex() else 1, sizes.cpu()
    limit = edge(freedom, np.maximum((sizes > 0).sum(1).numpy(), 1), beta) / freedom
    if noise is not None:
        shares = (freedom * (noise / sizes) ** 2).clamp_max(1).where(sizes > 0, 0).numpy()
        noisiest = np.sum(shares**2, 1) / np.maximum(shares.sum(1), 1e-300)
        limit = np.minimum(limit, np.maximum(limit * noisiest * _UNSEEN, _COLUMNS))
    return torch.from_numpy(limit[:, None])


def _above(correlations: Tensor, limit: Tensor) -> Array:
    """By Sylvester's law of inertia, which needs a quarter of the work of the eigenvalues."""
    shifted = correlations.cpu().to(torch.complex64 if correlations.is_complex() else torch.float32)
    _variances(shifted).sub_(limit)
    factor, pivots, _ = torch.linalg.ldl_factor_ex(shifted.mT, hermitian=True)
    # A pivot of two rows has one eigenvalue of each sign.
    return (((pivots > 0) & (_variances(factor) > 0)).sum(1) + (pivots < 0).sum(1) // 2).numpy()
