"""From a map of the noise's variances, which the user has, to a level for each row and column."""

from __future__ import annotations

import numpy as np

from ..._checks import Array

_ROUNDS, _SETTLED = 200, 1e-6


def balance(variance: Array, weight: Array | None = None) -> tuple[Array, Array]:
    """Standard deviations (..., p) and (..., d) whose product leaves each row or column of
    `variance` with the mean 1, over the entries with a `weight`.

    That is enough for the spectrum of white noise. Dividing by the map itself would be whiter, but
    it would not keep the signal's rank.
    """
    weight = np.ones(variance.shape[-2:]) if weight is None else weight
    variance, rows = variance * weight, np.ones(variance.shape[:-1])
    per_row, per_column = (np.maximum(weight.sum(axis), 1) for axis in (-1, -2))
    for _ in range(_ROUNDS):
        columns = _positive(((1 / rows)[..., None, :] @ variance)[..., 0, :] / per_column)
        rows, before = (
            _positive((variance @ (1 / columns)[..., None])[..., 0] / per_row),
            rows,
        )
        if np.abs(rows / before - 1).max() < _SETTLED:
            break
    return np.sqrt(rows), np.sqrt(columns)


def _positive(values: Array) -> Array:
    """A row or column without noise takes a scale far under the others'."""
    top = values.max(-1, keepdims=True)
    return np.where(values > 0, values, np.where(top > 0, 1e-12 * top, 1))
