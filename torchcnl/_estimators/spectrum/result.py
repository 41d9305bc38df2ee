"""What one spectrum says of its signal and its noise."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._checks import Array
from ..flags import Flag

# In detection thresholds. Under it, a singular value is within a few spacings of the noise's edge.
WEAK = 1.6
# Fitted noise levels absorb the weakest components of a signal that fades, and so leave a false gap
# of up to this many thresholds. Only a wider gap is evidence.
CLEAR = 2.2
_VERY_TALL = 12  # rows a column, from which a column with 30% more variance shows as a component


@dataclass(frozen=True)
class SpectrumFit:
    """For the singular values `s` of a matrix with white noise, whose longer side is `p`.

    Attributes:
        a: The model's clean spectrum. It goes on past `rank` if the signal fades into the noise.
        ranks: The ends of a 90% interval.
        kept: The share of each value that denoising keeps, if that was asked for.
        crowded: Whether the weakest components lie as close to the noise as to each other.
        error: The standard error of log `noise_std`.
        under: How many values lie under the noise's bulk. They are not in `s`.
        edge: What the noise exceeds once in a hundred, if that is more than for white noise.
    """

    s: Array
    p: int
    rank: int
    noise_std: float
    a: Array
    ranks: tuple[int, int]
    kept: Array | None = None
    crowded: bool = False
    flag: Flag | None = None
    error: float = 0.0
    under: int = 0
    edge: float = 0.0

    @classmethod
    def noise_free(cls, s: Array, p: int, rank: int, noise_std: float = 0.0) -> SpectrumFit:
        a = np.where(np.arange(len(s)) < rank, s, 0)
        return cls(s, p, rank, noise_std, a, (rank, rank), np.ones_like(s))

    @property
    def threshold(self) -> float:
        """The smallest signal that shows outside the noise that the components leave."""
        return self.noise_std * ((self.p - self.rank) * (len(self.s) - self.rank)) ** 0.25

    def count_under(self, thresholds: float) -> int:
        """How many of the components are weaker than so many detection thresholds."""
        return int((self.a[: self.rank] < thresholds * self.threshold).sum())

    @property
    def weak(self) -> bool:
        """Whether the last component is so near the edge that more may lie under it."""
        return bool(self.rank and self.a[self.rank - 1] < WEAK * self.threshold)

    @property
    def is_very_tall(self) -> bool:
        """Whether the noise's bulk is so narrow that slight unevenness passes for a signal."""
        return self.p >= _VERY_TALL * len(self.s)

    @property
    def clear(self) -> bool:
        return not (self.flag or (self.crowded and self.weak))

    def scaled(self, factor: float) -> SpectrumFit:
        sizes = {name: getattr(self, name) * factor for name in ("s", "a", "noise_std", "edge")}
        return replace(self, **sizes)
