"""Fits a low-rank signal to the entries that a matrix has.

The missing entries are filled with the fit, the filled matrix is shrunk, and that is repeated with
momentum. Components are added while the residual shows some. With k of them, the residual behaves
like a whole (p - k) x (d - k) matrix of noise that is seen with the share

    seen = (entries - k (p + d - k)) / ((p - k) (d - k)),

so a component is judged and shrunk as in a whole matrix with the noise variance sigma^2 / seen.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from ..._noise.evidence import posterior
from ..._noise.law import count_above_edge, edge
from ..._noise.under import count_under_bulk
from ..linalg import energy
from ..noise.stages.levels import Levels, Measured

_STAGES, _STEPS = 40, 200  # caps on the changes of rank, and on the steps at each
# A step's squared length over the fit's own squared error. Slow directions have 30 steps to go.
_ROUGH, _EXACT = 1e-3, 2e-5
_LEAST_SEEN = 0.15  # of the share that is present; past it the entries no longer pin the fit down
_FAR = 30.0  # a ratio of two rows' or columns' sizes that a signal rarely makes, and units often do
_NOISE_FREE = 1e-15  # a variance, over the entries' mean square
_ABOVE_EDGE = 1 + np.r_[0, np.geomspace(1e-4, 1e4, 100)]


@dataclass(frozen=True)
class Fit:
    """``U diag(values) V*``, in units in which entry (i, j) is divided by rows[i] columns[j].

    `apparent` is what the values would show as in a whole matrix with the effective noise.
    """

    U: Tensor
    values: Array
    apparent: Array
    V: Tensor
    variance: float
    rows: Array
    columns: Array
    converged: bool = False

    @property
    def rank(self) -> int:
        return len(self.values)

    @property
    def scale(self) -> Tensor:
        return torch.from_numpy(np.outer(self.rows, self.columns))

    def signal(self) -> Tensor:
        return (self.U * torch.from_numpy(self.values)) @ self.V.mH

    def keep(self, which: Array) -> Fit:
        U, V = self.U[:, which], self.V[:, which]
        return replace(self, U=U, values=self.values[which], apparent=self.apparent[which], V=V)

    def project(self, R: Tensor) -> Tensor:
        R = R - self.U @ (self.U.mH @ R)
        return R - (R @ self.V) @ self.V.mH


class Completion:
    """One matrix on the CPU. Only the entries that are `present` are read."""

    def __init__(self, Y: Tensor, present: Tensor) -> None:
        self.Y, self.present = torch.where(present, Y, 0), present
        self.beta, (self.p, self.d) = 2 if Y.is_complex() else 1, Y.shape
        self.counts = present.sum(1).numpy(), present.sum(0).numpy()
        self.entries = int(present.sum())
        self.share = self.entries / Y.numel()
        # Rows and columns with more entries hold more of the noise, and raise its edge.
        self.unevenness = (
            float(np.prod([np.mean(n**2.0) / np.mean(n) ** 2 for n in self.counts])) ** 0.5
        )

    def seen(self, rank: int) -> float:
        return (self.entries - rank * (self.p + self.d - rank)) / max(
            (self.p - rank) * (self.d - rank), 1
        )

    @property
    def most(self) -> int:
        ranks = range(1, min(self.p, self.d) - 1)
        return sum(self.seen(k) > _LEAST_SEEN * self.share for k in ranks)

    def solve(self, levels: tuple[Array, Array] | None, fit_levels: bool) -> Fit:
        rows, columns = levels or (
            self.first_levels() if fit_levels else (np.ones(self.p), np.ones(self.d))
        )
        none = np.zeros(0)
        fit = Fit(self.Y[:, :0], none, none, self.Y.mT[:, :0], 0.0, rows, columns)
        most, tried, exact = self.most, set(), False
        for _ in range(_STAGES):
            Y = self.Y / fit.scale
            R = torch.where(self.present, Y - fit.signal(), 0)
            if fit.rank and fit.variance < _NOISE_FREE * float(Y.abs().square().mean()):
                return replace(fit, variance=0.0, converged=True)
            new = self._hidden_components(fit, R)[:, : (most - fit.rank) * (fit.rank not in tried)]
            moved = False
            if fit_levels and (fit.rank or not new.shape[1]):
                fit, new, moved = self._relevel(fit, R, new)
            if exact and not (moved or new.shape[1]):
                return fit
            exact, rank = not (moved or new.shape[1]), fit.rank
            fit = self._iterate(fit, new, _EXACT if exact else _ROUGH)
            stays = (fit.apparent > self._edge(fit)) & (fit.values > 0)
            if not stays.all():
                fit, exact = self._iterate(fit.keep(stays), new[:, :0], _ROUGH), False
            if new.shape[1] and fit.rank <= rank and not moved:
                tried.add(fit.rank)
        return replace(fit, converged=False)

    def _edge(self, fit: Fit) -> float:
        k = max(fit.rank - 1, 0)
        noise = fit.variance * self.unevenness / self.seen(k)
        return float(np.sqrt(noise * edge(self.p - k, self.d - k, self.beta)))

    def last_over_edge(self, fit: Fit) -> float:
        return float(fit.apparent[-1]) / max(self._edge(fit), 1e-300)

    @cached_property
    def _sizes(self) -> tuple[Array, Array]:
        """A factor for each row and each column, whose product is about an entry's size."""
        rows, columns, squares = np.ones(self.p), np.ones(self.d), energy(self.Y[..., None])
        for _ in range(3):
            columns = np.maximum((1 / rows) @ squares / self.counts[1], 1e-300)
            rows = np.maximum(squares @ (1 / columns) / self.counts[0], 1e-30)
        return np.sqrt(rows), np.sqrt(columns / columns.max())

    def first_levels(self) -> tuple[Array, Array]:
        """The rows' sizes and the columns' spreads, if they are far apart."""
        rows = self._sizes[0] if np.ptp(np.log(self._sizes[0])) > np.log(_FAR) else np.ones(self.p)
        Y = self.Y / torch.from_numpy(rows[:, None])
        centred = torch.where(self.present, Y - Y.sum(0) / torch.from_numpy(self.counts[1]), 0)
        spread = np.sqrt(energy(centred, 0) / self.counts[1])
        return rows, spread / spread.max() if spread.max() > 5 * spread.min() > 0 else np.ones(
            self.d
        )

    def _hidden_components(self, fit: Fit, R: Tensor) -> Tensor:
        """The right vectors of what stands out in the residual."""
        _, values, Vh = torch.linalg.svd(fit.project(R), full_matrices=False)
        p, d = max(self.p, self.d) - fit.rank, min(self.p, self.d) - fit.rank
        s = np.maximum(values[None, :d].numpy() / max(float(values[0]), 1e-300), 1e-12)
        count = int(count_above_edge(s, (s * s).mean(-1) / p * self.unevenness, p, self.beta)[0])
        # Many equal components pass for a higher noise level.
        if not count and self.unevenness < 1.01:
            under = count_under_bulk(s[0], p, self.beta)  # as when a wide table was centred
            found = posterior(s[:, : d - under], p, self.beta)
            count = int(found.rank[0]) * bool(found.variance[0] < 0.7 * (s * s).mean() / p)
        return Vh[:count].mH

    def _shrink(self, s: Array, variance: float) -> tuple[Array, Array]:
        """The values x and the apparent values y, for those `s` of the filled matrix.

        The missing entries hold x and the others y, so ``s = seen y + (1 - seen) x``, with x =
        shrunk y.
        """
        k = max(len(s) - 1, 0)
        seen, p, d = self.seen(k), self.p - k, self.d - k
        noise = np.sqrt(max(variance, 1e-300) / seen)
        y = (np.sqrt(p) + np.sqrt(d)) * _ABOVE_EDGE
        x = np.sqrt(np.maximum((y * y - p - d) ** 2 - 4 * p * d, 0)) / y
        filled = seen * y + (1 - seen) * x
        loss = (
            np.interp(s / noise, filled, (filled - x) * filled) * noise**2 / np.maximum(s, 1e-300)
        )
        values = np.maximum(s - loss, 0)
        return values, values + (s - values) / seen

    def _iterate(self, fit: Fit, new: Tensor, tolerance: float) -> Fit:
        Y, X, V = self.Y / fit.scale, fit.signal(), torch.cat([fit.V, new], 1)
        rank, step, run = V.shape[1], torch.zeros_like(X), 0
        size = self.p + self.d - rank
        used = size * float(np.sum(fit.values / np.maximum(fit.apparent, 1e-300)))
        for _ in range(_STEPS):
            misfit = float(torch.where(self.present, Y - X, 0).abs().square_().sum())
            variance = misfit / max(self.entries - used, 1)
            ahead = X.add(step, alpha=run / (run + 3))
            filled = torch.where(self.present, Y, ahead)
            basis = torch.linalg.qr(filled @ V).Q
            V, s, turn = torch.linalg.svd(filled.mH @ basis, full_matrices=False)
            values, apparent = self._shrink(s.numpy(), variance)
            fit = replace(
                fit, U=basis @ turn.mH, values=values, apparent=apparent, V=V, variance=variance
            )
            used, after = size * float(np.sum(values / np.maximum(apparent, 1e-300))), fit.signal()
            step, X = after - X, after
            run = run + 1 if float(((after - ahead) * step.conj()).real.sum()) > 0 else 0
            if float(step.abs().square().sum()) <= tolerance * variance * size * rank:
                return replace(fit, converged=True)
        return replace(fit, converged=False)

    def _relevel(self, fit: Fit, R: Tensor, new: Tensor) -> tuple[Fit, Tensor, bool]:
        """The fit with each row's and column's noise level moved toward what the residual shows,
        and whether they moved much."""
        levels, moved = [], False
        for axis, (old, M) in enumerate(((fit.rows, fit.U), (fit.columns, fit.V))):
            h, size = np.minimum(energy(M), 1 - 1e-6), len(old)
            others = max(self.share * size - fit.rank, 1) / max(size - fit.rank, 1)
            free = others * (1 - h) / (h + others * (1 - h))
            dof = np.maximum(self.counts[axis] - fit.rank, 0.5) * np.maximum(free, 0.02)
            ratio = np.log(np.maximum(energy(R, 1 - axis) / dof, 1e-300))
            change = np.clip(
                (ratio - np.average(ratio, weights=dof)) / np.maximum(free, 0.6), -4, 4
            )
            variance = 3 / (self.beta * dof * np.maximum(free, 0.1)) + 4 / dof**2 + 0.002
            found = Levels.fit(Measured(2 * np.log(old) + change, variance, free))
            # A row's or column's noise is bounded by the others', in itself or relative to its
            # size. Otherwise the level of one that the others predict exactly would fall without
            # end.
            level, own = found.std if found else np.ones(size), self._sizes[axis]
            usual = np.stack([np.full(size, np.median(level)), own * np.median(level / own)])
            levels.append(np.clip(level, usual.min(0) / _FAR, usual.max(0) * _FAR))
            moved |= bool(np.mean(np.var(2 * np.log(levels[-1] / old)) / variance) > 0.1)
        if not moved and all(
            (new == 1).all() == (old == 1).all()
            for new, old in zip(levels, (fit.rows, fit.columns), strict=True)
        ):
            return fit, new, False
        down, across = (
            torch.from_numpy(old / new)[:, None]
            for old, new in zip((fit.rows, fit.columns), levels, strict=True)
        )
        left, right = torch.linalg.qr(fit.U * down), torch.linalg.qr(fit.V * across)
        turn, s, back = torch.linalg.svd(left.R * torch.from_numpy(fit.values) @ right.R.mH)
        U, V, values = left.Q @ turn, right.Q @ back.mH, s.numpy()
        apparent = values * fit.apparent / np.maximum(fit.values, 1e-300)
        return Fit(U, values, apparent, V, fit.variance, levels[0], levels[1]), new * across, True

    def whole(self, fit: Fit, variance: float) -> Tensor:
        """A matrix without missing entries that has the fitted signal, under noise of this
        `variance`.

        The fit has used up some of the entries' noise, and the missing entries have none. Both are
        topped up from one fixed draw, so that results repeat.
        """
        k, seen, X = fit.rank, self.seen(fit.rank), fit.signal()
        if not variance:
            return X * fit.scale
        filled = torch.where(self.present, self.Y / fit.scale, X)
        R, wanted = fit.project(filled), variance * (self.p - k) * (self.d - k)
        fresh = torch.randn(X.shape, dtype=X.dtype, generator=torch.Generator().manual_seed(0))
        fresh = fit.project(
            fresh * torch.where(self.present, max(1 - seen / self.share, 0) ** 0.5, 1.0)
        )
        have, spare = (float(M.abs().square().sum()) for M in (R, fresh))
        extra = fit.variance * (1 / seen - 1) * (self.p + self.d - 2 * k)
        values = np.sqrt(np.maximum(fit.apparent**2 - extra, fit.values**2))
        noise = R + fresh * (max(wanted - have, 0) / max(spare, 1e-300)) ** 0.5
        return ((fit.U * torch.from_numpy(values)) @ fit.V.mH + noise) * fit.scale
