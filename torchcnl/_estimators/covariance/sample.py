"""A sample of rows, and its spectrum without what is only rounding."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from .. import rounding
from ..linalg import GRAM_LIMIT, gram_matrix, squares
from .moments import scatter_of


@dataclass(frozen=True)
class Spectrum:
    """The eigenvalues above rounding of the scatter matrix of `rows`, descending.

    `basis` has the eigenvectors of that matrix or, for fewer rows than columns, of the rows' Gram
    matrix.
    """

    values: Array
    rows: Tensor
    basis: Tensor
    is_wide: bool

    def of_columns(self) -> Tensor:
        """The scatter matrix's eigenvectors: all, or for a wide sample one for each value."""
        if not self.is_wide:
            return self.basis
        return torch.linalg.qr(self.rows.mT @ self.of_rows().conj()).Q

    def of_rows(self) -> Tensor:
        """The rows' left singular vectors."""
        basis = self.basis[:, : len(self.values)]
        if self.is_wide:
            return basis
        return self.rows @ basis.conj() / torch.from_numpy(self.values**0.5).to(basis.device)


@dataclass(frozen=True)
class Sample:
    """Rows less their mean: all of them, or if not `whole` some of them. `scatter` is that of all,
    or None if there are fewer rows than columns.

    Rounding errors are those of the rows as they were given, whose moduli are `magnitudes`. For
    each column, `sizes` is the sum of its squares there, and `roundoff` its relative error.
    """

    rows: Tensor
    scatter: Tensor | None
    freedom: int
    magnitudes: Tensor
    sizes: Tensor
    roundoff: Tensor
    whole: bool

    @classmethod
    def of(
        cls,
        given: Tensor,
        mean: Tensor,
        scatter: Tensor | None,
        freedom: int,
        whole: bool,
        stored: float,
    ) -> Sample:
        rows, roundoff = given - mean, rounding.precision(given, stored)
        sizes = _squares(rows, scatter) + (freedom + 1) * squares(mean)
        return cls(rows, scatter, freedom, given.abs(), sizes, roundoff, whole)

    @property
    def beta(self) -> int:
        return 2 if self.rows.is_complex() else 1

    @cached_property
    def squares(self) -> Tensor:
        """Each column's sum of squares."""
        return _squares(self.rows, self.scatter)

    def with_rows(self, rows: Tensor, **changes: Any) -> Sample:
        scatter = None if self.scatter is None else scatter_of(rows)
        return replace(self, rows=rows, scatter=scatter, **changes)

    def weighted(self, weights: Tensor, center: bool) -> Sample:
        mean = center * (weights / weights.sum()).to(self.rows.dtype) @ self.rows
        return self.with_rows((self.rows - mean) * weights.sqrt()[:, None])

    def varying(self) -> Sample:
        """Without its constant columns."""
        if len(index := self.squares.nonzero()[:, 0]) == len(self.squares):
            return self
        rows = self.rows[:, index]
        scatter: Tensor | None
        if self.scatter is not None:
            scatter = self.scatter[index][:, index]
        else:
            scatter = scatter_of(rows) if len(rows) >= len(index) else None
        kept = self.magnitudes[:, index], self.sizes[index], self.roundoff[index]
        return Sample(rows, scatter, self.freedom, *kept, self.whole)

    def product(self, scale: Tensor | None = None) -> Tensor:
        """The scatter matrix of the columns over `scale`, or the rows' Gram matrix in its place."""
        if self.scatter is None:
            return gram_matrix((self.rows if scale is None else self.rows / scale).mH)
        return self.scatter if scale is None else self.scatter / scale / scale[:, None]

    def spectrum(self, scale: Tensor | None = None) -> Spectrum:
        """Of the columns divided by `scale`."""
        values, basis = (part.flip(-1) for part in torch.linalg.eigh(self.product(scale)))
        rows = self.rows if scale is None else self.rows / scale
        roundoff, wide = self.roundoff / (1 if scale is None else scale), self.scatter is None
        rank, lost = min(len(values), self.freedom), GRAM_LIMIT * float(values[0])
        rounded = self.sizes * roundoff**2  # bounds each column's squared errors
        doubtful = values[rank - 1] < max(lost, 100 * float(rounded.sum()))
        if doubtful and not self.whole:
            # Each direction is judged by the errors of its own columns, which are at most a twelfth
            # of their bound.
            limits = (rounded @ squares(basis) / 4).clamp_min(1e-3 * lost)
            rank = int(np.flatnonzero((values > limits)[:rank].cpu()).max(initial=0)) + 1
        elif doubtful:
            side = rows.mH if wide else rows.conj()
            _, s, Vh = torch.linalg.svd(torch.linalg.qr(side, mode="r").R)
            errors = self.magnitudes[: len(rows)] * roundoff
            rank = rounding.numerical_rank(rows, s[:rank].cpu().numpy(), errors, max(rows.shape))
            values, basis = s * s, Vh.mH
        return Spectrum(values[:rank].cpu().numpy(), rows, basis, wide)


def _squares(rows: Tensor, scatter: Tensor | None) -> Tensor:
    return squares(rows).sum(0) if scatter is None else scatter.diagonal().real
