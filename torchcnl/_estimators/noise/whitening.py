"""A map that makes noise white: one part for the rows, and one for the columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from ..linalg import energy
from .stages.correlation import Correlation, from_cosines
from .stages.levels import Levels
from .stages.mixing import Mixing


class Side(NamedTuple):
    """The corrections along one axis, in the order in which they whiten dimension -2."""

    levels: Levels | None = None
    correlation: Correlation | None = None
    mixing: Mixing | None = None

    @property
    def stages(self) -> list[Levels | Correlation | Mixing]:
        return [stage for stage in (self.levels, self.correlation, self.mixing) if stage]

    @property
    def smoothness(self) -> float:
        """The standard deviation of the log power over the frequencies."""
        return 2 * float(np.log(self.correlation.std).std()) if self.correlation else 0.0

    @property
    def has_band(self) -> bool:
        """Whether a filter has emptied some frequencies."""
        return self.correlation is not None and not self.correlation.kept.all()

    @property
    def kept(self) -> Tensor | slice:
        """The frequencies that the filter, if any, has left noise in."""
        if self.correlation is None or not self.has_band:
            return slice(None)
        return torch.from_numpy(np.flatnonzero(self.correlation.kept))

    def whiten(self, Y: Tensor) -> Tensor:
        for stage in self.stages:
            Y = stage.whiten(Y)
        return Y

    def restore(self, Y: Tensor) -> Tensor:
        for stage in reversed(self.stages):
            Y = stage.restore(Y)
        return Y

    def shocks(self, Y: Tensor) -> Tensor:
        """Whitened, but with each entry still in its place."""
        Z = self.whiten(Y)
        if not self.correlation:
            return Z
        return from_cosines(Z * torch.from_numpy(self.correlation.kept[:, None]))

    def variances(self, size: int) -> Array:
        """Of each row's or column's noise, if the whitened noise has variance 1."""
        if self.mixing:
            return energy(self.restore(torch.eye(size, dtype=self.mixing.basis.dtype)))
        common = np.mean(self.correlation.std**2) if self.correlation else 1.0
        return common * (self.levels.std**2 if self.levels else np.ones(size))

    @property
    def redundancy(self) -> float:
        """The factor by which uneven levels raise the variance of the mean noise power."""
        powers = [stage.std**2 for stage in self.stages]
        return float(np.prod([np.mean(power**2) / np.mean(power) ** 2 for power in powers]))


class Lost(NamedTuple):
    """Orthonormal directions that were projected out of the data, such as a mean: (size, count)."""

    rows: Tensor
    columns: Tensor

    def if_projected(self) -> Lost:
        """For noise that the user stated. If most directions are zero, the matrix simply has little
        noise, and nothing was projected out of it."""
        most = 2 * self.columns.shape[-1] > len(self.columns)
        return self._replace(columns=self.columns[:, :0]) if most else self

    def remove(self, Y: Tensor) -> Tensor:
        if self.rows.shape[-1]:
            Y = Y - self.rows @ (self.rows.mH @ Y)
        return Y - (Y @ self.columns) @ self.columns.mH if self.columns.shape[-1] else Y


class Whitening(NamedTuple):
    """For tall matrices (batch, p, d)."""

    rows: Side = Side()
    columns: Side = Side()

    @property
    def kind(self) -> str:
        if any(side.correlation or side.mixing for side in self):
            return "correlated"
        return "levels" if any(side.levels for side in self) else "white"

    def whiten(self, Y: Tensor) -> Tensor:
        return self.rows.whiten(self.columns.whiten(Y.mT).mT)

    def restore(self, Y: Tensor) -> Tensor:
        return self.rows.restore(self.columns.restore(Y.mT).mT)

    def transposed(self) -> Whitening:
        return Whitening(self.columns, self.rows)

    def carry(self, lost: Lost) -> Lost:
        """What to project out of whitened data, so that what is left has white noise."""

        def carried(side: Side, directions: Tensor) -> Tensor:
            if not directions.shape[-1]:
                return directions
            whitened = side.whiten(directions)
            basis = torch.zeros_like(whitened)
            basis[..., side.kept, :] = torch.linalg.qr(whitened[..., side.kept, :]).Q
            return basis

        return Lost(*map(carried, self, lost))


def of_levels(rows: Array, columns: Array) -> Whitening:
    """From each row's or column's standard deviation, (..., p) and (..., d)."""
    return Whitening(Side(Levels(rows)), Side(Levels(columns)))
