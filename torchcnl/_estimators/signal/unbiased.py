"""Puts the scores of training rows and of new rows on one scale.

A component leans toward the noise of the rows that it was fitted to. So their scores are too large,
and those of new rows too small, by the same factor: a row left out of the fit would have the score

    its own / (1 + sum_j x_j / (x - x_j) / rows),

where x is the component's eigenvalue and the x_j are those of the rest. The geometric mean of both
spreads is that of the population.

That holds for independent rows, and a component that stands clear of the rest. New rows that have
near twins among the training rows shrink far less, so cross-validation caps the factor.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._checks import Array

_SKETCH = 8  # random directions; two different rows do not agree in all of them
_FOLDS = 5
_SAME = 1e-4  # of the rows' spread, which allows for a copy in single precision


class Unbiasing(NamedTuple):
    """A sketch of the training rows, and what to multiply each kind of row's scores by."""

    training: Array
    directions: Array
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
        push = np.minimum(push, _held_out(Z, len(push)) - 1)
        back, forth = np.linalg.pinv(turn @ mixing), turn @ mixing
        maps = (back * (1 + push) ** power @ forth for power in (-0.5, 0.5))
        directions = np.random.default_rng(0).normal(size=(Z.shape[1], _SKETCH)) * weights[:, None]
        directions /= np.linalg.norm(Z) / len(Z) ** 0.5 or 1
        for_training, for_new = (M.astype(centred.dtype) for M in maps)
        return cls(np.nan_to_num(given) @ directions, directions, for_training, for_new)

    def __call__(self, rows: Array, scores: Array) -> Array:
        distances = KDTree(self.training).query(np.nan_to_num(rows) @ self.directions)[0]
        known = distances[:, None] < _SAME * _SKETCH**0.5
        return np.where(known, scores @ self.for_training, scores @ self.for_new)


def _held_out(Z: Array, count: int) -> Array:
    """For each component, at most by what factor the scores of rows that are left out shrink."""
    Z = np.linalg.qr(Z.T).R.T if len(Z) < Z.shape[1] else Z
    spreads, folds = np.zeros((2, count)), np.random.default_rng(0).permutation(len(Z)) % _FOLDS
    for fold in range(_FOLDS):
        X = Z - Z[folds != fold].mean(0)
        known, held = X[folds != fold], X[folds == fold]
        values, vectors = (part[..., ::-1][..., :count] for part in np.linalg.eigh(known.T @ known))
        spreads[:, : len(values)] += (
            values * len(held) / len(known),
            np.sum((held @ vectors) ** 2, 0),
        )
    return np.sqrt(np.maximum(spreads[0] / np.maximum(spreads[1], 1e-300), 1))
