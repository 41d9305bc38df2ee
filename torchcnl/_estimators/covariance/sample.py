"""A sample of rows, and its spectrum without what is only rounding."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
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
    """A scatter matrix with the `rows` behind it, less their mean: all of them, or if not `whole`
    a run of them.

    Rounding errors are those of the rows as they were `given`. For each column, `sizes` is the sum
    of its squares there, and `roundoff` its relative error.
    """

    scatter: Tensor
    freedom: int
    rows: Tensor
    given: Tensor
    sizes: Tensor
    roundoff: Tensor
    whole: bool

    @classmethod
    def of(
        cls, scatter: Tensor, freedom: int, given: Tensor, mean: Tensor, whole: bool, stored: float
    ) -> Sample:
        roundoff = rounding.precision(given, stored)
        sizes = scatter.diagonal().real + (freedom + 1) * squares(mean)
        return cls(scatter, freedom, given - mean, given, sizes, roundoff, whole)

    def columns(self, index: Tensor) -> Sample:
        return replace(
            self,
            scatter=self.scatter[index][:, index],
            rows=self.rows[:, index],
            given=self.given[:, index],
            sizes=self.sizes[index],
            roundoff=self.roundoff[index],
        )

    def spectrum(self, scale: Tensor) -> Spectrum:
        """Of the columns divided by `scale`."""
        scatter = self.scatter / scale / scale[:, None] if (scale != 1).any() else self.scatter
        values, V = (part.flip(-1) for part in torch.linalg.eigh(scatter))
        rank, lost = min(len(scatter), self.freedom), GRAM_LIMIT * float(values[0])
        rounded = self.sizes * (self.roundoff / scale) ** 2  # bounds each column's squared errors
        doubtful = values[rank - 1] < max(lost, 100 * float(rounded.sum()))
        if doubtful and not self.whole:
            # Each direction is judged by the errors of its own columns, which are at most a twelfth
            # of their bound.
            limits = (rounded @ squares(V) / 4).clamp_min(1e-3 * lost)
            rank = int(np.flatnonzero((values > limits)[:rank].cpu()).max(initial=0)) + 1
        elif doubtful:
            rows = self.rows / scale
            errors = self.given[: len(rows)].abs() * self.roundoff / scale
            _, s, Vh = torch.linalg.svd(rows, full_matrices=len(rows) < len(scatter))
            rank = rounding.numerical_rank(rows, s[:rank].cpu().numpy(), errors, max(rows.shape))
            values, V = s * s, Vh.mT
        return Spectrum(values[:rank].cpu().numpy(), V)
