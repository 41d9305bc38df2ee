"""A diagonal matrix plus one of low rank, which is all that few rows can tell of many columns."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg import squares

_PANEL = 256  # rows that are written at once, and mirrored while they are in the cache


class Factored(NamedTuple):
    """``diag(diagonal) + factor diag(weights) factor*``."""

    diagonal: Tensor
    factor: Tensor
    weights: Tensor

    @classmethod
    def of(cls, V: Tensor, values: Tensor) -> Factored:
        """With orthonormal eigenvectors `V` for the first `values`. The rest share the last."""
        size, known = V.shape
        rest = values[-1] * (known < size)
        return cls(rest.expand(size), V, values[:known] - rest)

    def over(self, scale: Tensor) -> Factored:
        """The covariance of the columns divided by `scale`."""
        return Factored(self.diagonal / scale**2, self.factor / scale[:, None], self.weights)

    def mix(self, other: Factored, share: float) -> Factored:
        return Factored(
            self.diagonal.lerp(other.diagonal, share),
            torch.cat([self.factor, other.factor], 1),
            torch.cat([(1 - share) * self.weights, share * other.weights]),
        )

    def dense(self) -> Tensor:
        """Exactly Hermitian: what lies over the diagonal is only copied."""
        size, scaled = len(self.factor), self.factor * self.weights
        matrix = scaled.new_empty(size, size)
        for low in range(0, size, _PANEL):
            high = low + _PANEL
            panel = matrix[low:high, :high]
            torch.matmul(scaled[low:high], self.factor[:high].mH, out=panel)
            matrix[:low, low:high] = panel[:, :low].mH
            panel[:, low:] = (panel[:, low:] + panel[:, low:].mH) / 2
        matrix.diagonal().add_(self.diagonal)
        return matrix

    def diagonalised(self) -> tuple[Tensor, Tensor, Tensor]:
        """A scale, and the eigenvectors and eigenvalues over it, as `of` takes them."""
        scale = self.diagonal.sqrt()
        Q, R = torch.linalg.qr(self.over(scale).factor)
        values, turn = torch.linalg.eigh((R * self.weights) @ R.mH)
        return scale, Q @ turn, torch.nn.functional.pad(values, (0, len(Q) - len(values))) + 1

    def cost(self, rows: Tensor) -> Tensor:
        """The log-determinant plus each row's squared distance, by Woodbury's identity."""
        scale = self.diagonal.sqrt()
        factor, columns = self.over(scale).factor, (rows / scale).mT
        core, along = self.weights[:, None] * (factor.mH @ factor), factor.mH @ columns
        core.diagonal().add_(1)
        explained = along.conj() * torch.linalg.solve(core, self.weights[:, None] * along)
        log_determinant = self.diagonal.log().sum() + torch.linalg.slogdet(core).logabsdet
        return log_determinant + squares(columns).sum(0) - explained.real.sum(0)
