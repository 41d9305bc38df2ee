"""A sample of rows, and its spectrum without what is only rounding."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._checks import Array
from .. import rounding
from ..linalg import GRAM_LIMIT, squares


@dataclass(frozen=True)
class Spectrum:
    """The eigenvectors of one scatter matrix, and its eigenvalues above rounding, descending."""

    values: Array
    vectors: Tensor


@dataclass(frozen=True)
class Sample:
    """A scatter matrix with the `rows` behind it, less their `mean`: all of them, or if not `whole`
    a run of them. `precision` is each column's relative rounding."""

    scatter: Tensor
    freedom: int
    rows: Tensor
    mean: Tensor
    precision: Tensor
    whole: bool

    @classmethod
    def of(
        cls, scatter: Tensor, freedom: int, given: Tensor, mean: Tensor, whole: bool, stored: float
    ) -> Sample:
        return cls(scatter, freedom, given - mean, mean, rounding.precision(given, stored), whole)

    def columns(self, index: Tensor) -> Sample:
        return replace(
            self,
            scatter=self.scatter[index][:, index],
            rows=self.rows[:, index],
            mean=self.mean[index],
            precision=self.precision[index],
        )

    def spectrum(self, scale: Tensor) -> Spectrum:
        """Of the columns divided by `scale`."""
        scatter = self.scatter / scale / scale[:, None] if (scale != 1).any() else self.scatter
        values, V = (part.flip(-1) for part in torch.linalg.eigh(scatter))
        variances, top = scatter.diagonal().real, float(values[0])
        rank = min(len(scatter), self.freedom)
        offsets = (self.freedom + 1) * squares(self.mean * self.precision / scale)
        rounded = float((variances * self.precision**2 + offsets).sum())
        # Without the rows, their errors are taken to spread over directions as the variance does.
        share = 1.0 if self.whole else top / float(variances.sum())
        limit = max(GRAM_LIMIT * top, 100 * rounded * share)
        if values[rank - 1] < limit and not self.whole:
            rank = int((values[:rank] > 1e-3 * limit).sum())
        elif values[rank - 1] < limit:
            rows, errors = self.rows / scale, (self.rows + self.mean).abs() * self.precision / scale
            _, s, Vh = torch.linalg.svd(rows, full_matrices=len(rows) < len(scatter))
            rank = rounding.numerical_rank(rows, s[:rank].cpu().numpy(), errors, max(rows.shape))
            values, V = s * s, Vh.mT
        return Spectrum(values[:rank].cpu().numpy(), V)
