"""Puts the scores of training rows and of new rows on one scale.

A component leans toward the noise of the rows that it was fitted to. So their scores are too large,
and those of new rows too small, by the same factor: a row left out of the fit would have the score

    its own / (1 + sum_j x_j / (x - x_j) / rows),

where x is the component's eigenvalue and the x_j are those of the rest. The geometric mean of both
spreads is that of the population.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from ..._checks import Array
from ..reduce.lines import fingerprints


class Unbiasing(NamedTuple):
    """The training rows' fingerprints, and what to multiply each kind of row's scores by."""

    training: Array
    for_training: Array
    for_new: Array

    @classmethod
    def of(cls, given: Array, centred: Array, projection: Array, weights: Array) -> Unbiasing:
        """Scores are ``centred @ projection``, and the noise is even in ``centred * weights``."""
        Z = centred * weights.astype(float)
        basis, mixing = np.linalg.qr(projection / np.where(weights > 0, weights, 1)[:, None])
        _, own, turn = np.linalg.svd(Z @ basis, full_matrices=False)
        rest = np.linalg.svd(Z - Z @ basis @ basis.T, compute_uv=False)
        ratios = (rest / np.maximum(own, 1e-150)[:, None]) ** 2
        # An eigenvalue that is among the rest is taken to be one mean spacing from them.
        push = (ratios / np.maximum(1 - ratios, 1 / len(rest))).sum(1) / (len(Z) - 1)
        back, forth = np.linalg.pinv(turn @ mixing), turn @ mixing
        maps = (back * (1 + push) ** power @ forth for power in (-0.5, 0.5))
        return cls(_prints(given), *(M.astype(centred.dtype) for M in maps))

    def __call__(self, rows: Array, scores: Array) -> Array:
        known = np.isin(_prints(rows), self.training)[:, None]
        return np.where(known, scores @ self.for_training, scores @ self.for_new)


def _prints(rows: Array) -> Array:
    return fingerprints(torch.from_numpy(np.where(np.isnan(rows), np.inf, rows).astype(float)))
