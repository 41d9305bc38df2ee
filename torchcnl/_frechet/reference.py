"""The side of a distance that is decomposed once."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._estimators.covariance import eigenvalues
from .._estimators.linalg import gram_matrix
from .._estimators.population.curve import Curve
from .summary import Summary

_ROUNDING = 1e-14  # of the largest eigenvalue: a smaller one is not told from zero
_SPACING, _REACH = 0.2, 12.0  # of the table's ridges, in their logarithm


class Table(NamedTuple):
    """For two populations that both have the reference's spectrum, at falling ridges.

    Attributes:
        df: Their product's degrees of freedom.
        root: The ridge's square root.
        tail: The sum of `below`, over `root`.
        reach: The mean of ``log(df)`` in that sum, less its value here.
        excess: Over n, this is what n rows add to the logarithm of their factor.
    """

    df: Tensor
    root: Tensor
    tail: Tensor
    reach: Tensor
    excess: Tensor


class Reference(NamedTuple):
    """Its covariance is ``trace * root @ root.T``.

    `whitened` has some of its rows in that basis, scaled so that all of them would have orthonormal
    columns; any first few are a fair sample. `table` is the `Table` of its population's `spectrum`.
    """

    samples: float
    mean: Tensor
    trace: Tensor
    root: Tensor
    whitened: Tensor
    spectrum: Tensor
    table: Tensor

    def to(self, device: torch.device) -> Reference:
        return Reference(self.samples, *[tensor.to(device) for tensor in self[1:]])

    def at(self, df: Tensor) -> Table:
        """The table at these degrees of freedom."""
        right = torch.searchsorted(self.table[0], df.detach()).clamp(1, self.table.shape[1] - 1)
        low, high = self.table[:, right - 1], self.table[:, right]
        share = ((df - low[0]) / (high[0] - low[0]).clamp_min(1e-100)).clamp(0, 1)
        return Table(*torch.lerp(low, high, share))


def prepare(side: Summary, spectrum: Tensor | None = None) -> Reference:
    """Without the population's `spectrum`, that is estimated too."""
    variances = side.variances()
    trace, is_wide = variances.sum(), side.samples < side.features
    unit = trace.clamp_min(1e-300)
    rows = (side.rows[side.keys.argsort(stable=True)] - side.mean) / unit.sqrt()
    rows /= math.sqrt(side.samples - 1)
    if side.covariance is None:
        matrix = gram_matrix(rows.T if is_wide else rows)
    else:
        matrix = side.covariance / unit
    values, vectors = (part.flip(-1) for part in torch.linalg.eigh(matrix))
    rank = int(min(max(int((values > _ROUNDING * values[0]).sum()), 1), side.samples - 1))
    values, vectors = values[:rank].clamp_min(_ROUNDING**2), vectors[:, :rank].contiguous()
    if is_wide:
        root, whitened = rows.T @ vectors, vectors
    else:
        root, whitened = vectors * values.sqrt(), rows @ (vectors / values.sqrt())
    if spectrum is None and side.samples < math.inf and trace > 0:
        shares = whitened.square() * (side.samples / (side.samples - 1))
        curve = Curve(values.cpu().numpy(), int(side.samples) - 1, 1, shares)
        found = eigenvalues.of_curve(curve, variances[variances > 0].cpu().numpy())
        spectrum = torch.from_numpy(found.population.copy()).to(values.device)
    spectrum = values if spectrum is None else spectrum
    return Reference(side.samples, side.mean, trace, root, whitened, spectrum, _tabulate(spectrum))


def below(b: Tensor, ridge: Tensor) -> Tensor:
    """The part of ``sqrt(b)`` that comes from ridges under this one."""
    return (b.sqrt() * (ridge / b).sqrt().atan() - b * ridge.sqrt() / (b + ridge)) * (2 / math.pi)


def _tabulate(spectrum: Tensor) -> Tensor:
    b = spectrum.square()
    top, bottom = math.log(b.max()) + _REACH, math.log(b.min()) - _REACH
    ridges = torch.arange(top, bottom, -_SPACING, dtype=b.dtype, device=b.device).exp()
    b = b[:, None]
    u, rest = b / (b + ridges), ridges / (b + ridges)
    df, tail, slope = u.sum(0), below(b, ridges).sum(0).clamp_min(1e-300), (u * rest).sum(0)
    moments = tail * slope / df * _SPACING
    reach = (moments.flip(0).cumsum(0).flip(0) - moments / 2) / tail
    excess = 2 * u.square().sum(0) / df - (u.square() * rest).sum(0) / slope
    return torch.stack(Table(df, ridges.sqrt(), tail / ridges.sqrt(), reach, excess))
