"""Where white noise was named, tells a signal that runs into it from noise that is not white.

Their singular values look alike, and both fail the residual's tests. But such noise stops looking
like signal once every row or column is scaled to one level: as it stands if the noise is unequal,
and by frequency if it is correlated. That is one pass over a batch, far cheaper than a fit.
"""

from __future__ import annotations

import numpy as np
import torch

from .. import flags, ridge
from ..linalg import decompose
from ..problem import Solution
from ..spectrum.estimate import quick_rank
from .stages.correlation import cosines
from .white import White


def doubted(white: White) -> list[Solution]:
    """The solutions, with a flag on each whose crowd of components is better explained so."""
    solutions, (_, p, d) = list(white.solutions), white.problem.Y.shape
    index = np.flatnonzero([solution.fit.crowded for solution in solutions])
    if white.problem.rough or white.problem.extra_rows or not len(index):
        return solutions
    Y, size = white.problem.Y[index.tolist()].cpu(), min(len(solutions[i].fit.s) for i in index)
    s, gram = white.decomposition.s[index], white.decomposition.gram[index.tolist()].cpu()
    M, W = ridge.Ridge.of(Y, s, gram, quantile=0.5)
    before = np.array([solutions[i].fit.rank for i in index])
    for axis, (down, across) in enumerate([(W, M), (W, cosines(M)), (cosines(W), M)]):
        rows, columns = ridge.row_levels(down), ridge.column_levels(across)
        # The logarithm of a variance from n entries has variance 2 / n; ask for thrice that.
        some = np.flatnonzero(((rows.var(-1) > 6 / d) | (columns.var(-1) > 6 / p)) & (before > 0))
        if len(some):
            Z = Y[some] if axis == 0 else cosines(Y[some].mT).mT if axis == 1 else cosines(Y[some])
            Z = Z * torch.from_numpy(np.exp(-(rows[some, :, None] + columns[some, None]) / 2))
            found = quick_rank(decompose(Z, False, size).s[:, :size], p, white.problem.beta)
            for j, rank, crowded in zip(some, *found, strict=True):
                if rank <= min(before[j] // (5 if crowded else 2), before[j] - 3):
                    flag = flags.not_white(axis > 0, rank, before[j])
                    solutions[index[j]], before[j] = solutions[index[j]].flagged(flag), 0
    return solutions
