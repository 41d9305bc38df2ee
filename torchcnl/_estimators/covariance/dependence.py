"""Rows that resemble their neighbours, as those of a time series do.

If all directions share one spectrum along the rows, undoing it makes the rows independent again.
Frequencies that a filter has emptied are worth nothing. If the directions differ, as in a table
that is sorted by class, undoing it would change the covariance, so the rows are left alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import polygamma
from torch import Tensor

from ..._noise.law import FEWEST_FREEDOMS
from ..linalg import energy
from ..noise.stages.correlation import Correlation, cosines
from ..noise.stages.levels import Measured
from .moments import narrow, scatter_of

_FEWEST_ROWS, _SHORT = 16, 256
_NEARLY_INDEPENDENT = 0.85  # of the rows' number
_LOUD = 0.8  # the share of the power that the strongest frequencies hold


class Dependence(NamedTuple):
    """`share` of the rows would be worth as much, if independent. If it can be undone, `rows` are
    independent, with the same covariance and `freedom` degrees of freedom. If they `drift`, that
    covariance is known only up to a factor."""

    share: float = 1.0
    rows: Tensor | None = None
    freedom: int = 0
    drift: bool = False


def _directions(Z: Tensor, columns: int) -> float:
    """How many independent columns these are worth, without the bias of sampling."""
    Z = Z[:: 1 + len(Z) // 300]
    products = (Z @ Z.mH).abs().square()
    own = products.diagonal()
    others = float(products.sum() - own.sum()) / max(len(Z) * (len(Z) - 1), 1)
    return float(np.clip(float(own.sqrt().mean()) ** 2 / max(others, 1e-300), 1, columns))


def find(X: Tensor, center: bool) -> Dependence:
    """For rows on the CPU, about their mean, whose columns all vary."""
    n, beta = len(X), 2 if X.is_complex() else 1
    if n < _FEWEST_ROWS:
        return Dependence()
    std = torch.from_numpy(energy(X, 0) ** 0.5).clamp_min(1e-300)
    Z = X / std
    flat, p = Z.flatten(), X.shape[1]
    lags = [abs(complex(torch.vdot(flat[: -k * p], flat[k * p :]))) / p for k in (1, 2, 3, 4)]
    if 1 / (1 + 2 * sum(lag**2 for lag in lags)) > _NEARLY_INDEPENDENT:
        return Dependence()

    power, found, rows = np.log(np.maximum(energy(cosines(Z)), 1e-300)), None, Z
    for _ in range(2):  # dependence hides how many directions there are, until it is undone
        variance = np.full(n, polygamma(1, beta * _directions(rows, p) / 2))
        if center:  # the mean took the lowest frequency
            power[0], variance[0] = power[1], 1e9
        found = Correlation.fit(Measured(power, variance, np.ones(n)), n <= _SHORT)
        if found is None:
            return Dependence()
        kept = torch.from_numpy(found.kept)
        rows = found.whiten(Z)[kept]
        if center:
            mean = found.whiten(Z.new_ones(n, 1))[kept]
            rows = rows - mean @ (mean.mH @ rows) / mean.abs().square().sum().clamp_min(1e-300)
    assert found is not None
    spectrum = found.std**2
    share = float(spectrum.mean() ** 2 / np.mean(spectrum**2))
    if share > _NEARLY_INDEPENDENT:
        return Dependence()
    if not _alike(rows[int(center) :], spectrum[found.kept][int(center) :]):
        return Dependence(share)
    # Undoing the dependence restores the shape, but the size rests on a few strong frequencies.
    drift = beta * share * n * _directions(rows, p) < FEWEST_FREEDOMS
    return Dependence(share, rows * std * spectrum.mean() ** 0.5, len(rows) - center, drift)


def _alike(rows: Tensor, power: np.ndarray) -> bool:
    """Whether the strongest frequencies and the others have one covariance, up to a factor."""
    order = np.argsort(-power)
    loud = int(np.searchsorted(np.cumsum(power[order]), _LOUD * power.sum())) + 1
    loud = min(max(loud, 6), len(power) // 2)
    columns, rows = rows.shape[1], narrow(rows / torch.from_numpy(energy(rows, 0) + 1e-300).sqrt())
    lower = torch.linalg.cholesky(scatter_of(rows) + 0.3 * torch.eye(rows.shape[1]))
    rows = torch.linalg.solve_triangular(lower, rows.mT, upper=False).mT
    parts = [scatter_of(rows[index]) for index in (order[:loud], order[loud:])]
    first, second = (part / part.diagonal().real.sum() for part in parts)
    directions = _directions(rows, columns)
    expected = (1 + 1 / directions) * (1 / loud + 1 / (len(power) - loud))
    dof = min(directions, loud) * (min(directions, loud) + 1) / 2
    return float(torch.linalg.matrix_norm(first - second)) ** 2 < expected * (
        1.15 + 3.5 * (2 / dof) ** 0.5
    )
