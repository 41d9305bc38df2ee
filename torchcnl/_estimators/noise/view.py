"""Whitened matrices with their singular values and vectors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from ..linalg import decompose
from . import residuals
from .whitening import Lost, Whitening


class View:
    """Matrices (batch, p, d) on the CPU, whitened and without their `lost` directions.

    `core` also leaves out the frequencies that a filter has removed. Its noise is that of a white
    matrix of the shape `sides`, and its singular values are `s`. `extra_rows` were removed by QR
    compression, and still count as degrees of freedom.
    """

    def __init__(
        self, Y: Tensor, whitening: Whitening, lost: Lost, extra_rows: int, vectors: bool = True
    ) -> None:
        self.whitening, self.lost, self.extra_rows = whitening, lost, extra_rows
        self.lost_when_white = whitening.carry(lost)
        self.full = self.lost_when_white.remove(whitening.whiten(Y))
        self.core = self.full[:, whitening.rows.kept][:, :, whitening.columns.kept]
        rows, columns = self.core.shape[-2:]
        self.sides = rows + extra_rows - lost.rows.shape[-1], columns - lost.columns.shape[-1]
        self.length, size, self.flipped = max(self.sides), max(min(self.sides), 1), rows < columns
        self.tall = self.core.mH if self.flipped else self.core
        self.decomposition = decompose(self.tall, vectors, size)
        s = self.decomposition.s[:, :size]
        self.s = np.maximum(s, 1e-16 * s[:, :1] + 1e-150)

    def vectors(self, counts: Array) -> tuple[Tensor, Tensor]:
        """The leading singular vectors of the core, padded to the sides of `full`."""
        V = self.decomposition.vectors(counts)
        U = self.tall @ (V / torch.from_numpy(self.s[:, None, : V.shape[-1]]))
        padded = [V.new_zeros(len(V), size, V.shape[-1]) for size in self.full.shape[1:]]
        for M, side, part in zip(
            padded, self.whitening, (V, U) if self.flipped else (U, V), strict=True
        ):
            M[:, side.kept] = part
        return padded[0], padded[1]

    def residual(self, rank: Array) -> Residual:
        """What the leading components leave. Frequencies outside the core are projected on both
        sides."""
        U, V = self.vectors(rank)
        R = torch.baddbmm(self.full, U, U.mH @ self.full, alpha=-1)
        R = R if self.core.shape == R.shape else torch.baddbmm(R, R @ V, V.mH, alpha=-1)
        left, right = (M.expand(len(U), -1, -1) for M in self.lost_when_white)
        return Residual(self, R, torch.cat([U, left], -1), torch.cat([V, right], -1))


class Residual(NamedTuple):
    """`R` has no noise along `U` and `V`: the signal's vectors, and the lost directions."""

    view: View
    R: Tensor
    U: Tensor
    V: Tensor

    def correlation(self) -> float:
        """The residual's largest autocorrelation. A batch or a compressed matrix is not tested."""
        view, R, U, V = self
        if len(R) > 1 or view.extra_rows:
            return np.nan
        rows, columns = (side.kept for side in view.whitening)
        return float(residuals.correlation(R[:, rows][:, :, columns], U[:, rows], V[:, columns])[0])
