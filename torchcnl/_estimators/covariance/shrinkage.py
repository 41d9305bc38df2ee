"""From a sample's spectrum to a shrunk one, and back to a definite matrix."""

from __future__ import annotations

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from ... import _checks
from ..._backends.arrays import transform
from ..._checks import Array
from ..population.curve import Curve
from ..population.estimate import estimate_population
from .factored import Factored

# Directions without any variance get this share of the smallest other eigenvalue.
_FLOOR = 1e-4


def floored(values: Array, features: int) -> Array:
    return np.r_[values, np.full(features - len(values), _FLOOR * values.min())]


def shrunk(
    scatter: Array, features: int, live: int, freedom: int, beta: int
) -> tuple[Array, int, str | None]:
    """The eigenvalues to put on the sample's eigenvectors, the number of directions without
    variance, and any doubt. Rows count as alike."""
    curve = Curve(scatter, freedom, beta)
    p = curve.directions(live)
    n = curve.with_rows_alike(p).freedom
    found = estimate_population(Curve(scatter / n, n, beta), p, roughly=True)
    return floored(expected(scatter / n, found.spectrum, n), features), features - p, found.doubt


def expected(values: Array, b: Array, n: int) -> Array:
    """The variance to be expected along each of the sample's eigenvectors, given the population.

    It is sum b^2 / |u - b|^2 over sum b / |u - b|^2, with u = 1 / G just above the sample
    eigenvalue. The fixed point gives both sums.
    """
    p, unit = len(b), np.median(values)
    b, z = b / unit, values / unit * (1 + 0.5j / np.sqrt(max(p, n)))
    u = 1 / transform("cw", p, n, z[None], b[None])[0]
    # The top sample eigenvalue overstates the variance along any direction.
    best = (z.imag - u.imag) / np.minimum((z / u).imag, -1e-150)
    best = np.clip(best, b[-1], min(b[0], z[0].real))
    if p > n:
        root = brentq(lambda t: (b / (b + np.exp(t))).sum() - n, *np.log([b[-1] / p, b[0] * p]))
        best = np.r_[best, np.full(p - n, np.exp(root) * n / (p - n))]
    return best * unit


def matrices(
    V: Tensor, values: Tensor, scale: Tensor, varies: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The covariance and its inverse, with the least floor that keeps it definite in `dtype`.

    `V` and the first `values` are those of the columns that vary, divided by `scale`. The last
    values are those of the constant columns, in the smallest unit.
    """
    size, real = len(V), _checks.working_dtype(dtype)
    units = scale.min().repeat(len(varies)).masked_scatter(varies, scale)
    factor = V.new_zeros(len(varies), V.shape[1]).masked_scatter(varies[:, None], V)

    def power(values: Tensor, units: Tensor) -> Tensor:
        live = Factored.of(V, values[:size])
        diagonal = values[-1].repeat(len(varies)).masked_scatter(varies, live.diagonal)
        return Factored(diagonal, factor, live.weights).over(units).dense()

    floor = float(values.max()) * torch.finfo(real).eps
    # Rounding moves no eigenvalue by more than this.
    safe = float(values.sum()) * torch.finfo(real).eps * 4
    while True:
        matrix = power(values, 1 / units)
        if values.min() >= safe:
            break
        stored = matrix.to(real.to_complex() if matrix.is_complex() else real)
        failed = (
            torch.linalg.cholesky_ex(stored).info or torch.linalg.cholesky_ex(stored.to(V)).info
        )
        if not failed or floor > values.max():
            break
        values, floor = values.clamp_min(floor), 4 * floor
    return matrix, power(1 / values, units)
