"""Any covariance along an axis. Fitting it takes a batch that shares its noise, or a noise
sample."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ...._checks import Array
from .levels import covariances

# With 20 samples a dimension, a covariance's own error is the size of `_EXCESS`. The size caps the
# cost.
_SAMPLES_PER_LINE, _LARGEST = 20, 1024
# A free covariance also takes in weak signal that the matrices share. So it must be needed: without
# it the noise's spectrum has this variance about 1, beyond sampling, and its bulk is
# that much wider.
_EXCESS = 0.2
_DAMPING = 0.1  # where all matrices have signal, the residual says nothing


@dataclass(frozen=True)
class Mixing:
    """A Hermitian root of the covariance, as its eigenvectors and eigenvalues."""

    basis: Tensor
    std: Array

    def _times(self, Y: Tensor, power: int) -> Tensor:
        return ((self.basis * torch.from_numpy(self.std**power)) @ self.basis.mH).to(Y.dtype) @ Y

    def whiten(self, Y: Tensor) -> Tensor:
        return self._times(Y, -1)

    def restore(self, Y: Tensor) -> Tensor:
        return self._times(Y, 1)

    @classmethod
    def fit(cls, R: Tensor, U: Tensor, dof: Array, current: Mixing | None) -> Mixing | None:
        """One scoring step, with the arguments of `Measured.of`."""
        size, total = R.shape[-2], float(dof.sum())
        if len(R) < 2 or total < _SAMPLES_PER_LINE * size or size > _LARGEST:
            return current
        (seen, expected), eye = covariances(R, U, dof), torch.eye(size, dtype=torch.float64)
        excess = seen - expected
        if current is None and float(excess.square().sum()) / size < _EXCESS + size / total:
            return None
        inverse = torch.linalg.inv(expected + _DAMPING * eye)
        values, vectors = torch.linalg.eigh(eye + inverse @ excess @ inverse)
        root = vectors * values.clamp(0.25, 4).sqrt()
        root = current.restore(root) if current else root
        values, vectors = torch.linalg.eigh(root @ root.T)
        return cls(vectors, (values / values.log().mean().exp()).sqrt().numpy())
