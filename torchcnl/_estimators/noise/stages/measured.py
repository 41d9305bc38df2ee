"""The noise variance of each row, as a residual shows it. Columns are handled by transposing."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import polygamma
from torch import Tensor

from ...._checks import Array
from ...linalg import energy

_LONGEST_STEP = 4.0  # in log variance
# Rows are updated jointly where that is cheap, and the rank is high enough to couple them.
_COUPLED_SIZE, _COUPLED_SHARE = 600, 0.12


class Measured(NamedTuple):
    """Each row's log variance, and the variance of that estimate. `freedom` is 1 less the row's
    leverage. At 0 the signal can fit the row exactly, so it says nothing of its noise."""

    value: Array
    variance: Array
    freedom: Array


def from_residual(
    R: Tensor, U: Tensor, dof: Array, beta: int, current: Array, reference: Array | float = 1.0
) -> Measured:
    """One Fisher-scoring step on the log variances `current` of the rows of (batch, size, any).

    `R` is what the signal's vectors `U` leave of noise whose rows should have the variance
    `reference`, with `dof` independent entries a row. With ``Q = I - U U*``, row i expects the
    energy ``dof Q_ii``, and the information on the log variances is ``dof |Q_ij|^2 / 2``.
    """
    freedom = np.clip(1 - energy(U) / reference, 1e-4, 1)
    share = dof / dof.sum()
    mean, square = share @ freedom, share @ freedom**2
    ratio = energy(R).sum(0) / reference / (dof.sum() * mean)
    score = np.log(np.maximum(ratio, 1e-12))
    score = mean * (score - np.average(score, weights=square))
    size, rank = U.shape[-2:]
    if (
        len(U) == 1
        and size <= _COUPLED_SIZE
        and rank > _COUPLED_SHARE * size
        and np.isscalar(reference)
    ):
        Q = torch.eye(size, dtype=U.dtype) - U[0] @ U[0].mH
        information = Q.abs().square_()
        information.diagonal().add_(0.02 * float(square.mean()) + 0.01)
        step = torch.linalg.solve(information, torch.from_numpy(score)).numpy()
    else:
        step = score / (square + 0.01)
    variance = polygamma(1, beta * dof.sum() / 2) / square
    return Measured(current + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP), variance, mean)


def covariances(R: Tensor, U: Tensor, dof: Array) -> tuple[Tensor, Tensor]:
    """That of the residual's rows over a batch, and what it would be for white noise."""
    weighted = U * torch.from_numpy(dof**0.5)[:, None, None]
    seen, taken = (torch.einsum("bik,bjk->ij", M, M.conj()).real / dof.sum() for M in (R, weighted))
    return seen, torch.eye(len(seen), dtype=seen.dtype) - taken


def before_mixing(
    R: Tensor, U: Tensor, dof: Array, beta: int, current: Array, A: Tensor, B: Tensor
) -> Measured:
    """The same for levels that act before a dense map `A`, whose inverse is the transpose of `B`.

    Raising the log variance of row j changes the whitened covariance by ``(a b' + b a') / 2``, with
    a and b their j-th columns.
    """
    seen, Q = covariances(R, U, dof)
    score, cross = (A * ((seen - Q) @ B)).sum(0), A.T @ Q @ B
    information = (cross * cross.T + (A.T @ Q @ A) * (B.T @ Q @ B)) / 2
    values, vectors = torch.linalg.eigh(information)  # under a pass band it can be indefinite
    inverse = vectors / (values.clamp_min(0) + 0.03) @ vectors.T
    step = np.clip((inverse @ score).numpy(), -1, 1)
    return Measured(
        current + step, 2 * inverse.diagonal().numpy() / (beta * dof.sum()), np.ones(len(step))
    )
