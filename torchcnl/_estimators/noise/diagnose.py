"""With ``noise="white"``, tells a signal that runs into the noise from noise that is not white.

Their singular values look alike. But such noise stops looking like signal once every row or column
is scaled to one level: as it stands if the noise is unequal, and in the frequency basis if it is
correlated along one axis. This is one pass over a whole batch, far cheaper than fitting a model.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from .. import flags, ridge
from ..linalg import decompose, gram_matrix
from ..problem import Solution
from ..spectrum.estimate import quick_rank


def doubt_the_noise(Y: Tensor, s: Array, solutions: list[Solution], beta: int) -> list[Solution]:
    """The solutions, with a flag on each whose signal is better explained by such noise."""
    index = np.flatnonzero([solution.fit.crowded for solution in solutions])
    if not len(index):
        return solutions
    (p, d), solutions, Y = Y.shape[-2:], list(solutions), Y[index.tolist()]
    M, W = ridge.Ridge.of(Y, s[index], gram_matrix(Y), quantile=0.5)
    explained = set()
    columns, rows = ridge.column_levels(M), ridge.row_levels(W)
    for axis, by_column, by_row in (
        (None, columns, rows),
        (-1, ridge.column_levels(_waves(M.conj(), -2)), rows),
        (-2, columns, ridge.row_levels(_waves(W, -2))),
    ):
        # The logarithm of a variance from n entries has variance 2 / n; ask for thrice that.
        unequal = (by_column.var(-1) > 6 / p) | (by_row.var(-1) > 6 / d)
        chosen = [i for i in np.flatnonzero(unequal).tolist() if index[i] not in explained]
        if not chosen:
            continue
        levels = torch.from_numpy(by_row[chosen, :, None] + by_column[chosen, None]).to(Y.device)
        scaled = (Y[chosen] if axis is None else _waves(Y[chosen], axis)) * (-levels / 2).exp()
        size = min(len(solutions[i].fit.s) for i in index[chosen])
        ranks, crowded = quick_rank(decompose(scaled, False, size).s[:, :size], p, beta)
        for i, rank, still_crowded in zip(index[chosen], ranks, crowded, strict=True):
            before = solutions[i].fit.rank
            if rank <= min(before // (5 if still_crowded else 2), before - 3):
                explained.add(i)
                solutions[i] = solutions[i].flagged(flags.not_white(bool(axis), rank, before))
    return solutions


def _waves(Y: Tensor, axis: int) -> Tensor:
    """A unitary change to frequencies along one axis: Hartley's for real data, to keep it real."""
    if Y.is_complex():
        return torch.fft.fft(Y, dim=axis, norm="ortho")
    # The frequencies' order is immaterial, as long as it is always the same.
    F, size = torch.fft.rfft(Y, dim=axis, norm="ortho"), Y.shape[axis]
    mirrored = F.narrow(axis, 1, (size - 1) // 2)
    return torch.cat([F.real + F.imag, mirrored.real - mirrored.imag], axis)
