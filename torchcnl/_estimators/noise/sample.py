"""Noise with any covariance between the columns, learned from rows of noise alone.

The sample's covariance is shrunk, and whitens the matrix. It has errors, so the whitened noise is
not quite white, and reaches past the usual edge. How far is found by drawing new samples from the
fitted covariance, and whitening that by each of them in the same way.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from ..._checks import Array
from ..._errors import quietly
from ..._noise.law import TRACY_WIDOM
from .. import flags
from ..covariance.api import estimate_covariance
from ..covariance.result import CovarianceEstimate
from ..inputs import subtract_mean
from ..linalg import energy, unit_of
from ..spectrum.result import SpectrumFit
from .stages.correlation import Correlation, cosines
from .stages.levels import Levels, Measured
from .stages.mixing import Mixing
from .whitening import Side, Whitening

_DRAWS = 6
# The 99% point of Student's law for one more draw, in standard deviations of those six.
_BETWEEN_DRAWS = 3.6
_OTHER_LEVEL = 1.3  # a ratio of variances, by which the bulk moves past the allowance for errors


@dataclass(frozen=True)
class NoiseSample:
    """A noise covariance, as a map: `side` whitens the noise along `axis`, at a root mean square of
    1.

    Attributes:
        errors: (draws, columns): the eigenvalues of the true covariance, once whitened.
        rows: How many independent rows the sample is worth.
        share: That over its number of rows.
    """

    side: Side
    errors: Array
    rows: int
    share: float
    axis: int = 1

    @classmethod
    def of(cls, rows: Tensor) -> tuple[NoiseSample, float]:
        """For whole rows on the CPU. Also gives their level."""
        unit = float(unit_of(rows[None]))
        side, found = _whitening_side(rows / unit)
        assert side.mixing and side.levels
        root = side.mixing.basis * found.eigenvalues.flip(0).sqrt()
        root = Side(correlation=side.correlation).restore(root)
        count, source = max(round(found.effective_samples), 2), torch.Generator().manual_seed(0)
        errors = []
        for _ in range(_DRAWS):
            drawn = torch.randn(count, len(root), dtype=rows.dtype, generator=source) @ root.mT
            errors.append(torch.linalg.svdvals(_whitening_side(drawn)[0].whiten(root)) ** 2)
        level = math.sqrt(side.variances(len(root)).mean())
        side = side._replace(levels=Levels(side.levels.std / level))
        return cls(side, torch.stack(errors).numpy(), count, count / len(rows)), level * unit

    @property
    def whitening(self) -> Whitening:
        return Whitening(columns=self.side) if self.axis else Whitening(self.side)

    def transposed(self) -> NoiseSample:
        return replace(self, axis=1 - self.axis)

    def edge(self, rows: int, beta: int) -> float:
        """What the top squared singular value of so many whitened rows stays under, 99 in 100."""
        count = max(rows * self.share, 1)
        edges, scales = np.array([_edge(spectrum, count) for spectrum in self.errors]).T
        usual, rare = (TRACY_WIDOM[level][beta] * scales.mean() for level in (0.5, 0.99))
        beyond = math.hypot(rare - usual, _BETWEEN_DRAWS * edges.std(ddof=1))
        return rows * (edges.mean() + usual + beyond)

    def fit(self, s: Array, sides: tuple[int, int], level: float, beta: int) -> SpectrumFit:
        """For the singular values of a whitened matrix with these `sides`."""
        (m, n), unit = sides, s / level
        limit = math.sqrt(self.edge(sides[1 - self.axis], beta))
        rank = int((unit > limit).sum())
        a, kept, bulk = unit.copy(), np.ones_like(s) * (np.arange(len(s)) < rank), unit[rank:]
        a[rank:] = 0
        if len(bulk):
            a[:rank], kept[:rank] = _from_the_bulk(unit[:rank], bulk, max(sides) - rank)
        expected = (m - rank) * (n - rank) * self.errors.mean()
        ratio = float(bulk @ bulk) / expected if len(bulk) else math.inf
        chance = 4 * math.hypot(np.log(self.errors.mean(1)).std(), math.sqrt(2 / max(expected, 1)))
        wrong = abs(math.log(max(ratio, 1e-300))) > math.log(_OTHER_LEVEL) + chance
        columns = self.errors.shape[1]
        flag = flags.OTHER_NOISE if wrong else flags.SMALL_SAMPLE if self.rows < columns else None
        ranks = rank, int((unit > 0.9 * limit).sum())
        error = math.sqrt(self.side.redundancy / (2 * beta * self.rows * columns))
        fit = SpectrumFit(s, max(sides), rank, level, a * level, ranks, kept, flag=flag)
        return replace(fit, error=error, edge=limit * level)

    def model(self, covariance: Tensor, rows: int, level: float) -> Tensor:
        """The covariance of this noise, plus the components of a sample `covariance` that exceed
        its edge."""
        values, vectors = torch.linalg.eigh(self.side.whiten(self.side.whiten(covariance).mH))
        limit = level**2 * self.edge(rows, 2 if covariance.is_complex() else 1) / rows
        root = self.side.restore(vectors * torch.where(values > limit, values, level**2).sqrt())
        return root @ root.mH


def _whitening_side(rows: Tensor) -> tuple[Side, CovarianceEstimate]:
    """Shrinkage assumes that no basis is special. So the columns' levels, and any correlation
    between neighbours, are taken out first."""
    centred = subtract_mean(rows)[1].mT
    std = torch.linalg.vector_norm(centred, dim=1)
    levels = Levels(torch.where(std > 0, std, std[std > 0].min()).numpy())
    power = np.log(np.maximum(energy(cosines(levels.whiten(centred))), 1e-30))
    measured = Measured(power, np.full(len(power), 2 / len(rows)), np.ones(len(power)))
    correlation = Correlation.fit(measured, short=True)
    side = Side(levels, correlation if correlation and correlation.kept.all() else None)
    with quietly():
        found = estimate_covariance(side.whiten(centred).mT)
    values, vectors = torch.linalg.eigh(found.covariance)
    mixing = Mixing(vectors, values.clamp_min(1e-15 * values[-1]).sqrt().numpy())
    return side._replace(mixing=mixing), found


def _edge(spectrum: Array, rows: float) -> tuple[float, float]:
    """The edge of a sample covariance with this population, and the scale of its fluctuation."""
    top = spectrum.max()

    def moment(u: float, order: int) -> float:
        return float(np.sum((spectrum / (u - spectrum)) ** order)) / rows

    low, high = top * (1 + 0.5 / rows**0.5), top * (1 + 2 * (len(spectrum) / rows) ** 0.5)
    u = brentq(lambda u: moment(u, 2) - 1, low, high)
    return u * (1 + moment(u, 1)), u * np.cbrt((1 + moment(u, 3)) / rows**2)


def _from_the_bulk(s: Array, bulk: Array, length: int) -> tuple[Array, Array]:
    """The clean values behind `s`, and the shares to keep, under noise with any spectrum.

    This is OptShrink: with D the product of both sides' transforms of the bulk, a value is
    ``D^(-1/2)``, and is shrunk to ``-2 D / D'``.
    """
    ratios = (bulk / s[:, None]) ** 2
    # Sums of s^2 / (s^2 - b^2) on each side, and of minus their slopes in log s, over the values b.
    sums, slopes = (1 / (1 - ratios)).sum(1), ((1 + ratios) / (1 - ratios) ** 2).sum(1)
    zeros = length - len(bulk)
    a = s * np.sqrt(len(bulk) * length / (sums * (sums + zeros)))
    return a, 2 / (slopes / sums + (slopes + zeros) / (sums + zeros))
