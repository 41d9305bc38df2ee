"""What a sample tells of its population, with no model of the spectrum.

For a ridge ``lam``, the sample covariance's eigenvalues ``l`` give ``df = sum l / (l + lam)``. The
population has the same ``df`` at a larger ridge: ``sum b / (b + kappa) = df``. For Gaussian rows
``kappa = lam / (1 - df / n)``, which is the compound Wishart model's fixed point. Real rows differ
in their leverages ``h``, and leaving each out gives ``kappa = lam sum(h / (1 - h)) / sum(h)``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array

_ALONE = 1e-6  # a row with less than this inside the others' span has a direction of its own
_APART = 2.0  # a ratio of neighbouring eigenvalues that is a gap
_LOCAL = 0.1  # for a direction that all rows share, the median leverage is 0.45 of the mean


def _is_local(leverages: Array) -> bool:
    return bool(np.median(leverages) < _LOCAL * leverages.mean())


@dataclass(frozen=True)
class Curve:
    """`values` are the positive eigenvalues of a sample covariance.

    A row's leverage is ``shares @ (values / (values + lam))``. `shares` may hold only some of the
    rows, and without it all rows count as alike.
    """

    values: Array
    freedom: int
    beta: int
    shares: Tensor | None = None

    def at(self, ridges: Array) -> tuple[Array, Array]:
        """``kappa`` and ``df``, for real or complex ridges."""
        n, values = self.freedom, self.values[:, None]
        kept, lost = values / (values + ridges), ridges / (values + ridges)
        kappa = ridges * n / (n - len(values) + lost.sum(0))
        if self.shares is not None:
            spanned = self._spanned()
            h, rest = self._summed(kept), self._summed(lost) + spanned[:, None]
            # Gaussian rows differ by chance too, most where few eigenvalues are near the ridge.
            scatter = ((lost - lost.mean(0)) ** 2).sum(0) * 2 / self.beta
            chance = scatter / (n * (lost.sum(0) / n + np.median(spanned)) ** 2 * kept.sum(0))
            kappa = kappa * (h / rest).mean(0) * rest.mean(0) / h.mean(0) * np.exp(-chance)
        return kappa, kept.sum(0)

    def with_rows_alike(self, p: int) -> Curve:
        """Rank that a population of `p` directions does not explain is lost to repeated rows."""
        n = self.freedom if p == len(self.values) else len(self.values)
        return Curve(self.values, n, self.beta)

    def without_near_repeats(self) -> Curve:
        """For a sample with more columns than rows. Rows that nearly repeat others leave a few
        eigenvalues far under the rest, which belong to those rows alone. They count as repeats."""
        if self.shares is None:
            return self
        gaps = np.flatnonzero(self.values[:-1] > _APART * self.values[1:]) + 1
        for rank in map(int, gaps[2 * gaps > len(self.values)]):
            if _is_local(self.shares[:, rank:].sum(1).cpu().numpy()):
                return replace(self, values=self.values[:rank], shares=self.shares[:, :rank])
        return self

    def directions(self, columns: int) -> int:
        """How many eigenvalues of the population are not zero.

        A new row brings a new direction as often as the sample's own rows do (Good and Turing).
        """
        rank = len(self.values)
        if self.shares is None:  # missing rank is taken for repeated rows, if those are the fewer
            return columns if columns > self.freedom and 2 * rank > self.freedom else rank
        known = float(np.mean(self._spanned() > 0))
        return round(rank / max(known, rank / columns))

    def _spanned(self) -> Array:
        """One less each row's leverage without a ridge."""
        assert self.shares is not None
        rest = (1 - self.shares.sum(1)).cpu().numpy()
        least = max(_ALONE, _LOCAL * rest.mean() * _is_local(rest))
        return rest * (rest > least) * (len(self.values) < self.freedom)

    def _summed(self, terms: Array) -> Array:
        assert self.shares is not None
        pairs = torch.from_numpy(terms.view(float)).to(self.shares.device)
        return (self.shares @ pairs).cpu().numpy().view(terms.dtype)
