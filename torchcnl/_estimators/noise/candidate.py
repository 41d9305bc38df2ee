"""The estimate under one model of the noise: whiten, shrink, map back, and test what is left."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from ..._noise.evidence import posterior, variance_at
from ..._noise.law import count_above_edge, typical_values
from .. import flags
from ..linalg import energy
from ..problem import Answer, Problem, Solution
from ..spectrum.estimate import estimate
from ..spectrum.result import SpectrumFit
from .evidence import Evidence
from .subspace import bulk_excess, has_wide_gap
from .view import Residual, View
from .white import kept_shares
from .whitening import Lost, Side, Whitening, of_levels

# The noise floor of counts over the level that their model predicts. Outside this range, which
# allows for sparse and for overdispersed counts, the model is no guide.
_PLAUSIBLE = (0.6, 1.3)
_AS_PREDICTED = 0.05  # a level that is off by less moves the edge by a tenth of a threshold


@dataclass(frozen=True)
class Candidate:
    """Matrices that one noise model has whitened."""

    view: View
    kind: str
    level: Array
    exact: bool
    fitted: bool = False
    converged: bool = True
    bounds: tuple[float, float] | None = None

    @classmethod
    def of_sample(cls, problem: Problem, lost: Lost) -> Candidate:
        assert problem.sample and problem.level is not None
        view = View(problem.Y, problem.sample.whitening, lost.if_projected(), problem.extra_rows)
        return cls(view, "sample", problem.level, True)

    @classmethod
    def of_pattern(cls, problem: Problem, lost: Lost) -> Candidate | None:
        """For levels that were given or follow from counts. None if "auto" is only trying counts,
        and the floor is far from the level they predict."""
        if not (pattern := problem.pattern):
            return None
        whitening = of_levels(pattern.rows, pattern.columns)
        view = View(problem.Y, whitening, lost.if_projected(), problem.extra_rows)
        level, on_trial = np.ones(len(view.s)), problem.model == "auto" and pattern.kind != "map"
        if pattern.exact and not on_trial:
            return cls(view, pattern.kind, level, True, bounds=pattern.bounds)
        # The noise level lies between two estimates: that from the lowest singular values, and that
        # from all those under the edge of noise of level 1.
        s, p, beta = view.s, view.length, problem.beta
        floor = np.sqrt(posterior(s, p, beta).variance)
        low = 3 * s.shape[-1] // 4  # a few nearly empty lines can hide the floor, but not this
        quartile = s[:, low] / typical_values(p, s.shape[-1])[low]
        if on_trial and (np.median(quartile) < _PLAUSIBLE[0] or np.median(floor) > _PLAUSIBLE[1]):
            return None
        rank = np.minimum(count_above_edge(s, level, p, beta), s.shape[-1] - 1)
        found = np.maximum(np.minimum(np.sqrt(variance_at(s, p, beta, rank)), 1), floor)
        exact = pattern.exact and bool(abs(np.median(found) - 1) < _AS_PREDICTED)
        return cls(view, pattern.kind, level if exact else found, exact, bounds=pattern.bounds)

    def solve(self, problem: Problem, starts: list[Solution]) -> Answer:
        """`starts` are the solutions under white noise, which hold the observed singular values."""
        view, whitening, beta = self.view, self.view.whitening, problem.beta
        if sample := problem.sample:
            pairs = zip(view.s, self.level, strict=True)
            fits = [sample.fit(s, view.sides, float(level), beta) for s, level in pairs]
        else:
            fits = estimate(view.s, view.length, beta, self.level, problem.denoise, self.exact)
        rank = np.array([fit.rank for fit in fits])
        (values, clean), left = _shrunk(view, fits, problem.denoise), view.residual(rank)
        sides = zip(whitening, view.full.shape[1:], strict=True)
        rows, columns = (np.broadcast_to(side.variances(n), (len(fits), n)) for side, n in sides)
        lost = view.lost.columns.shape[-1]
        is_known = self.exact and not self.fitted
        share = np.ones(len(fits)) if is_known else _correction(left, rank, (rows, columns))
        share *= 1 - lost / len(view.lost.columns) * (lost > 1)
        correlation = np.nan if sample else left.correlation()  # a sample's errors look like one
        solutions = []
        for i, fit in enumerate(fits):
            row, column = np.sqrt(rows[i].mean()), np.sqrt(columns[i].mean())
            found = replace(
                starts[i],
                fit=self._with_doubts(fit, beta).scaled(float(row * column)),
                values=values[i, : fit.rank],
                kind=self.kind,
                share=share[i],
                rows=np.sqrt(rows[i]) / row,
                columns=np.sqrt(columns[i]) / column,
                bounds=self.bounds,
                doubts=(),
                whitening=whitening if whitening.kind == "correlated" else None,
            )
            evidence = self._evidence(found, fit.noise_std, correlation, problem, problem.Y[i])
            solutions.append(replace(found, evidence=evidence))
        return Answer(solutions, clean)

    def _with_doubts(self, fit: SpectrumFit, beta: int) -> SpectrumFit:
        """A poor fit is not blamed on a level that nearly holds. A fitted level's error grows with
        the share that the noisiest rows and columns have in it."""
        if fit.flag is flags.WRONG_LEVEL:
            floor = posterior(fit.s[None] / fit.noise_std, fit.p, beta).variance[0] ** 0.5
            if _PLAUSIBLE[0] < floor < _PLAUSIBLE[1]:
                fit = replace(fit, flag=flags.POOR_FIT)
        variance, batch = 1 / (2 * beta), len(self.level)
        for side, size in zip(self.view.whitening, self.view.sides, strict=True):
            free = max(size - fit.rank, 1)
            variance *= (1 + (side.redundancy - 1) * size / free / batch) / free
        return replace(fit, error=max(fit.error, variance**0.5)) if self.fitted else fit

    def _evidence(
        self, found: Solution, level: float, shifted: float, problem: Problem, Y: Tensor
    ) -> Evidence:
        """`level` is that of the whitened noise, which a model that is not fitted puts at 1."""
        fit, smoothness = found.fit, tuple(side.smoothness for side in self.view.whitening)
        means = max(Y.sum(k).norm() ** 2 / Y.shape[k] for k in (0, 1))
        return Evidence.of(
            fit,
            self.kind,
            bool(fit.flag) or not (self.fitted or self.exact or abs(level - 1) < _AS_PREDICTED),
            only_mean=fit.rank < 2 and bool(2 * means >= np.sum(found.values**2)),
            correlation=shifted,
            excess=bulk_excess(fit, problem.beta) if self.fitted else 0,
            convincing=has_wide_gap(fit),
            fitted=self.fitted,
            shared=len(self.level) > 1,
            of_counts=self.bounds is not None,
            converged=self.converged,
            smoothness=smoothness[::-1] if problem.turned else smoothness,
            span=max(Side(None, side.correlation).redundancy for side in self.view.whitening),
        )


def whitening_of(solution: Solution, shape: tuple[int, ...]) -> Whitening:
    pairs = zip((solution.rows, solution.columns), shape, strict=True)
    if solution.whitening or (solution.rows is None and solution.columns is None):
        return solution.whitening or Whitening()
    return of_levels(*(np.ones(n) if v is None else np.maximum(v, 1e-150) for v, n in pairs))


def _shrunk(view: View, fits: list[SpectrumFit], denoise: bool) -> tuple[Array, Tensor | None]:
    """The signal's singular values and the signal itself, in the data's units. Its vectors are
    extended to the frequencies that were left out."""
    kept, counts = kept_shares(fits)
    (U, V), (rows, columns) = view.vectors(counts), view.lost
    s, rank = torch.from_numpy(view.s[:, None, : U.shape[-1]]), max(fit.rank for fit in fits)
    left = view.whitening.rows.restore(view.full @ V / s)
    right = view.whitening.columns.restore((U.mH @ view.full).mT / s)
    left, right = left - rows @ (rows.mH @ left), right - columns.conj() @ (columns.mT @ right)
    a = np.stack([np.pad(fit.a[: fit.rank], (0, rank - fit.rank)) for fit in fits])
    first, second = (torch.linalg.qr(M[..., :rank], mode="r").R for M in (left, right))
    values = torch.linalg.svdvals(first * torch.from_numpy(a[:, None]) @ second.mT).numpy()
    return values, (left * s * kept) @ right.mT if denoise else None


def _correction(left: Residual, rank: Array, variances: tuple[Array, Array]) -> Array:
    """The residual's energy in the data's units, over what the model expects of it. Fitted levels
    are shrunk, and those of empty lines are guessed, so their own mean square is a little off."""
    view, residual, U, V = left
    found = energy(view.whitening.restore(residual)).sum(-1)
    for side, M, each in zip(view.whitening, (U, V.conj()), variances, strict=True):
        total, taken = each.sum(-1) + view.extra_rows * (M is U), energy(side.restore(M)).sum(-1)
        found /= np.maximum(total - taken, 1e-3 * total)
    bulk = np.arange(view.s.shape[-1]) >= rank[:, None]
    own = (view.s**2 * bulk).sum(-1) / np.maximum((view.length - rank) * bulk.sum(-1), 1) + 1e-300
    return np.clip(found, own / 2, 2 * own) / own
