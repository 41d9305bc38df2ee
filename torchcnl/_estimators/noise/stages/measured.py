"""What a residual says about the noise of each line. The noise models are fitted to this."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import polygamma
from torch import Tensor

from ...._checks import Array
from ...linalg import energy

_LONGEST_STEP = 4.0  # in log variance


class Measured(NamedTuple):
    """Each line's log variance, and the variance of that figure. `freedom` is 1 less the line's
    leverage: at 0 the signal can take any value there, so the line says nothing."""

    value: Array
    variance: Array
    freedom: Array


def from_residual(
    R: Tensor, U: Tensor, dof: Array, beta: int, current: Array, reference: Array | float = 1.0
) -> Measured:
    """One Fisher-scoring step on the log variances `current` of the rows of (batch, size, any).

    `R` is what the signal's vectors `U` leave of noise whose rows should have the variance
    `reference`, with `dof` independent entries a row. With ``Q = I - U U*``, row i expects the
    energy ``dof Q_ii``, and the information on the log variances is about ``dof Q_ii^2 / 2``.
    """
    freedom = np.clip(1 - energy(U) / reference, 1e-4, 1)
    share = dof / dof.sum()
    mean, square = share @ freedom, share @ freedom**2
    ratio = energy(R).sum(0) / reference / (dof.sum() * mean)
    score = np.log(np.maximum(ratio, 1e-12))
    score = mean * (score - np.average(score, weights=square))
    step = score / (square + 0.01)
    variance = polygamma(1, beta * dof.sum() / 2) / square
    return Measured(current + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP), variance, mean)
