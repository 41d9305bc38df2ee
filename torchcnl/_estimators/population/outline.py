"""A first look at a sample's eigenvalues: the gaps that noise cannot make, and a rough spectrum."""

from __future__ import annotations

import numpy as np

from ..._checks import Array
from ..._noise.law import typical_values

# A gap between sample eigenvalues that is this many times its usual size is a *break*. Noise makes
# one less than once in a thousand.
_BREAK = 3.5
_OUTLIERS = 16


class Outline:
    """`rough` holds the `p` log-eigenvalues. The other arrays have an entry for each gap between
    them: whether it `is_break`, the step that it `jumps` by, and a `doubtful` step for the rest.
    `spacing` has the sample's gaps, over those of a flat population."""

    def __init__(self, values: Array, p: int, n: int) -> None:
        gaps, missing = -np.diff(np.log(values)), (0, p - len(values))
        # The gaps that a flat population would give.
        white = -2 * np.diff(np.log(typical_values(max(p, n), min(p, n))))[: len(gaps)]
        # The usual gap at the top edge is two Tracy-Widom scales.
        sides = np.sqrt([p, n])
        usual = np.maximum(white, 2 * np.cbrt((1 / sides).sum()) / sides.sum())
        # Gaps at a hard edge, where the usual ones are of order 1, have a longer tail.
        limit = usual * (_BREAK + 6 * np.minimum(white, 1))
        self.p, self.n, self.is_break = p, n, np.pad(gaps > limit, missing)
        # A few values between two breaks are outliers, each with a step of its own.
        run = np.cumsum(self.is_break)
        sharp = self.is_break | (np.bincount(run)[run] <= min(_OUTLIERS, p // 4))
        self.doubtful = np.where(sharp, 0, np.pad(gaps**2 / np.hypot(gaps, limit), missing))
        self.spacing = gaps / white
        self.rough = self._rough(values, white)
        drop = -np.diff(self.rough)
        self.jumps = np.where(self.is_break, np.maximum(drop, np.pad(gaps, missing)), sharp * drop)

    def _rough(self, values: Array, white: Array) -> Array:
        """|1 / G| of the other eigenvalues: exact for one that stands alone, close among near
        ones."""
        p, n, rank = self.p, self.n, len(values)
        index = np.unique(np.r_[np.arange(min(rank, 64)), np.linspace(0, rank - 1, 64).astype(int)])
        h = np.maximum(2 / np.sqrt(max(p, n)), 2 * np.r_[white, white[-1]][index])
        z = values[index] * (1 + 1j * np.minimum(h, 1))
        G = ((1 / (z[:, None] - values)).sum(1) + (n - rank) / z - 1 / (z - values[index])) / n
        b = -np.sort(-values * np.interp(np.arange(rank), index, 1 / np.abs(G * z)))
        if p > rank:
            # What is left under the last break stands for all the remaining features. A break among
            # the very last values comes from rows that nearly repeat.
            top = int(np.flatnonzero(self.is_break[: rank - 2 - rank // 8]).max(initial=-1)) + 1
            rest = np.interp(np.linspace(top, rank - 1, p - top), np.arange(rank), b)
            b = np.r_[b[:top], rest * (values[top:].sum() * n / (n - top) / rest.sum())]
        return np.log(b)
