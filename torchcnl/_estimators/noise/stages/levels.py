"""A noise level for each row, or for each column."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtri, ndtri, polygamma
from torch import Tensor

from ...._checks import Array
from ...linalg import energy

FALSE_ALARM = 1e-3  # of each test for a noise model; a matrix takes about six
_LONGEST_STEP = 4.0  # in log variance


class Measured(NamedTuple):
    """Each row's log variance, and the variance of that estimate. `freedom` is 1 less the row's
    leverage. At 0 the signal can fit the row exactly, so it says nothing of its noise."""

    value: Array
    variance: Array
    freedom: Array

    @classmethod
    def of(
        cls, R: Tensor, U: Tensor, dof: Array, beta: int, current: Array, reference: float = 1
    ) -> Measured:
        """One Fisher-scoring step from `current`. `R` is what the signal's vectors `U` leave of
        noise whose rows should have the variance `reference`, and `dof` independent entries."""
        freedom, share = np.clip(1 - energy(U) / reference, 1e-4, 1), dof / dof.sum()
        mean, square = share @ freedom, share @ freedom**2
        score = np.log(np.maximum(energy(R).sum(0) / reference / (dof.sum() * mean), 1e-12))
        step = mean * (score - np.average(score, weights=square)) / (square + 0.01)
        variance = polygamma(1, beta * dof.sum() / 2) / square
        return cls(current + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP), variance, mean)

    @classmethod
    def before(
        cls, A: Tensor, B: Tensor, R: Tensor, U: Tensor, dof: Array, beta: int, current: Array
    ) -> Measured:
        """The same for levels that act before a dense map `A`, whose inverse is `B` transposed.
        Log variance j moves the covariance by ``(a b' + b a') / 2``, of their j-th columns."""
        seen, Q = covariances(R, U, dof)
        score, cross = (A * ((seen - Q) @ B)).sum(0), A.T @ Q @ B
        values, vectors = torch.linalg.eigh((cross * cross.T + (A.T @ Q @ A) * (B.T @ Q @ B)) / 2)
        inverse = vectors / (values.clamp_min(0) + 0.03) @ vectors.T  # a band makes it indefinite
        step, variance = (inverse @ score).clamp(-1, 1).numpy(), inverse.diagonal().numpy()
        return cls(current + step, 4 * variance / (beta * dof.sum()), np.ones(len(step)))


def covariances(R: Tensor, U: Tensor, dof: Array) -> tuple[Tensor, Tensor]:
    """That of the residual's rows over a batch, and what it would be for white noise."""
    weighted = U * torch.from_numpy(dof**0.5)[:, None, None]
    seen, taken = (torch.einsum("bik,bjk->ij", M, M.conj()).real / dof.sum() for M in (R, weighted))
    return seen, torch.eye(len(seen), dtype=seen.dtype) - taken


@dataclass(frozen=True)
class Levels:
    """`std` is (size,), or (batch, size)."""

    std: Array

    def whiten(self, Y: Tensor) -> Tensor:
        return Y / torch.from_numpy(self.std[..., None])

    def restore(self, Y: Tensor) -> Tensor:
        return Y * torch.from_numpy(self.std[..., None])

    @classmethod
    def fit(cls, measured: Measured) -> Levels | None:
        """The levels, shrunk toward their mean; None if they differ no more than chance allows."""
        (value, variance, freedom), size = measured, len(measured.value)
        if size < 2 or not np.isfinite(value).all():
            return None
        deviation = value - np.average(value, weights=1 / variance)
        z = deviation / np.sqrt(variance)
        if z @ z < chdtri(size - 1, FALSE_ALARM) and z.max() < -ndtri(FALSE_ALARM / size):
            return None
        # Empirical Bayes. A row that the signal seems to explain alone may merely be noisy, so it
        # is shrunk no more than a typical one. A few that differ greatly are not shrunk.
        prior = max(z @ z - size + 1, 1) / np.sum(1 / variance)
        variance = variance * np.minimum(freedom / np.median(freedom), 1) ** 2
        prior = np.maximum(prior, deviation**2 - 2 * np.log(size) * variance)
        shrunk = deviation * prior / (prior + variance)
        return cls(np.exp((shrunk - shrunk.mean()) / 2))
