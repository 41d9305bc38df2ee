"""The estimate under one model of the noise: whiten, shrink, map back, and test what is left."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from ..._noise.evidence import posterior, variance_at
from ..._noise.law import count_above_edge
from .. import flags
from ..linalg import energy
from ..problem import Answer, Pattern, Problem, Solution
from ..spectrum import estimate as spectrum
from ..spectrum.result import SpectrumFit
from . import residuals
from .evidence import Evidence
from .subspace import is_convincing
from .view import Residual, View
from .whitening import Lost, Whitening, of_levels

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
    confirmed: bool = False

    @classmethod
    def of_pattern(cls, problem: Problem, lost: Lost, pattern: Pattern) -> Candidate | None:
        """For variances that were given, or that follow from counts. None if "auto" is only trying
        them, and the noise floor is far from the level that they predict."""
        view = View(problem.Y, of_levels(pattern.rows, pattern.columns), lost, problem.extra_rows)
        level, on_trial = np.ones(len(view.s)), problem.model == "auto" and pattern.kind != "map"
        if pattern.exact and not on_trial:
            return cls(view, pattern.kind, level, True, bounds=pattern.bounds)
        # The noise level lies between two estimates: that from the lowest singular values, and that
        # from all those under the edge of noise of level 1.
        s, p, beta = view.s, view.length, problem.beta
        floor = np.sqrt(posterior(s, p, beta).variance)
        if on_trial and not _PLAUSIBLE[0] < np.median(floor) < _PLAUSIBLE[1]:
            return None
        rank = np.minimum(count_above_edge(s, level, p, beta), s.shape[-1] - 1)
        level = np.maximum(np.minimum(np.sqrt(variance_at(s, p, beta, rank)), 1), floor)
        confirmed = bool(abs(np.median(level) - 1) < _AS_PREDICTED)
        exact = confirmed and pattern.exact
        level = np.ones_like(level) if exact else level
        return cls(view, pattern.kind, level, exact, bounds=pattern.bounds, confirmed=confirmed)

    @classmethod
    def of_sample(cls, problem: Problem, lost: Lost) -> Candidate:
        assert problem.sample and problem.level is not None
        view = View(problem.Y, problem.sample.whitening, lost, problem.extra_rows)
        return cls(view, "sample", problem.level, True)

    def solve(self, problem: Problem, starts: list[Solution]) -> Answer:
        """`starts` are the solutions under white noise, which hold the observed singular values."""
        view, whitening = self.view, self.view.whitening
        if sample := problem.sample:
            pairs = zip(view.s, self.level, strict=True)
            fits = [sample.fit(s, view.sides, float(level), problem.beta) for s, level in pairs]
        else:
            fits = spectrum.estimate(
                view.s, view.length, problem.beta, self.level, problem.denoise, self.exact
            )
        rank = np.array([fit.rank for fit in fits])
        (values, clean), left = _shrunk(view, fits, problem.denoise), view.residual(rank)
        sides = zip(whitening, view.full.shape[1:], strict=True)
        rows, columns = (np.broadcast_to(side.variances(n), (len(fits), n)) for side, n in sides)
        lost = view.lost.columns.shape[-1]
        share = _correction(left, rank, (rows, columns)) if self.fitted else np.ones(len(fits))
        share *= 1 - lost / len(view.lost.columns) * (lost > 1)
        # The errors of a noise sample look like a correlation.
        correlation = np.nan if sample else left.correlation()

        solutions = []
        for i, fit in enumerate(fits):
            row, column = np.sqrt(rows[i].mean()), np.sqrt(columns[i].mean())
            if self.fitted:
                fit = replace(fit, error=max(fit.error, _error(fit, view, problem.beta)))
            solution = replace(
                starts[i],
                fit=fit.scaled(float(row * column)),
                values=values[i, : fit.rank],
                kind=self.kind,
                share=share[i],
                rows=np.sqrt(rows[i]) / row,
                columns=np.sqrt(columns[i]) / column,
                bounds=self.bounds,
                doubts=(),
                whitening=whitening if whitening.kind == "correlated" else None,
            )
            solutions.append(self._tested(solution, correlation, problem, i))
        return Answer(solutions, clean)

    def _tested(self, solution: Solution, correlation: float, problem: Problem, i: int) -> Solution:
        fit, Y, beta = solution.fit, problem.Y[i], problem.beta
        if solution.has(flags.Code.WRONG_NOISE):  # so far, only a poor fit at this level
            floor = posterior(fit.s[None] / fit.noise_std, fit.p, beta).variance[0] ** 0.5
            if _PLAUSIBLE[0] < floor < _PLAUSIBLE[1]:
                fit = replace(fit, flag=flags.POOR_FIT)
        bulk, means = fit.s[fit.rank :], max(Y.sum(k).norm() ** 2 / Y.shape[k] for k in (0, 1))
        excess = (
            residuals.bulk_excess(bulk, fit.p - fit.rank, beta) if self.fitted and len(bulk) else 0
        )
        smoothness = tuple(side.smoothness for side in self.view.whitening)
        evidence = Evidence.of(
            fit,
            self.kind,
            bool(fit.flag) or not (self.fitted or self.exact or self.confirmed),
            only_mean=fit.rank < 2 and bool(2 * means >= np.sum(solution.values**2)),
            correlation=correlation,
            excess=excess,
            convincing=is_convincing(fit, beta, fitted=True),
            fitted=self.fitted,
            shared=len(self.level) > 1,
            converged=self.converged,
            smoothness=smoothness[::-1] if problem.turned else smoothness,
        )
        return replace(solution, fit=fit, evidence=evidence)


def whitening_of(solution: Solution, shape: tuple[int, ...]) -> Whitening:
    pairs = zip((solution.rows, solution.columns), shape, strict=True)
    if solution.whitening or (solution.rows is None and solution.columns is None):
        return solution.whitening or Whitening()
    return of_levels(*(np.ones(n) if v is None else np.maximum(v, 1e-150) for v, n in pairs))


def _shrunk(view: View, fits: list[SpectrumFit], denoise: bool) -> tuple[Array, Tensor | None]:
    """The signal's singular values and the signal itself, in the data's units."""
    kept, a = np.zeros_like(view.s), np.zeros_like(view.s)
    for i, fit in enumerate(fits):
        a[i, : fit.rank] = fit.a[: fit.rank]
        if fit.kept is not None:
            kept[i, : len(fit.kept)] = fit.kept
    used = (a > 0) | (kept > 0)
    U, V = view.vectors((used.shape[-1] - used[:, ::-1].argmax(-1)) * used.any(-1))
    count, rank, lost = U.shape[-1], max(fit.rank for fit in fits), view.lost
    s, left, right = torch.from_numpy(view.s[:, None, :count]), U, V.conj()
    if count:  # the singular vectors, extended to the frequencies that were left out
        left = view.whitening.rows.restore(view.full @ V / s)
        right = view.whitening.columns.restore((U.mH @ view.full).mT / s)
    left = left - lost.rows @ (lost.rows.mH @ left)
    right = right - lost.columns.conj() @ (lost.columns.mT @ right)
    clean = (left * s * torch.from_numpy(kept[:, None, :count])) @ right.mT if denoise else None
    return _singular_values(left[..., :rank], a[:, :rank], right[..., :rank]), clean


def _correction(left: Residual, rank: Array, variances: tuple[Array, Array]) -> Array:
    """The residual's energy in the data's units, over what the model expects of it. The model is
    fitted in logarithms and shrunk, so its own mean square is a little off."""
    view, residual, U, V = left
    found = energy(view.whitening.restore(residual)).sum(-1)
    for side, M, each in zip(view.whitening, (U, V.conj()), variances, strict=True):
        taken = energy(side.restore(M)).sum(-1) if M.shape[-1] else 0
        total = each.sum(-1) + view.extra_rows * (M is U)
        found /= np.maximum(total - taken, 1e-3 * total)
    bulk = np.arange(view.s.shape[-1]) >= rank[:, None]
    own = (view.s**2 * bulk).sum(-1) / np.maximum((view.length - rank) * bulk.sum(-1), 1)
    own = np.maximum(own, 1e-300)
    return np.clip(found, own / 2, 2 * own) / own


def _singular_values(left: Tensor, a: Array, right: Tensor) -> Array:
    """Of ``left diag(a) right'``."""
    if not a.shape[-1]:
        return a
    first, second = (torch.linalg.qr(M, mode="r").R for M in (left, right))
    return torch.linalg.svdvals(first * torch.from_numpy(a[:, None]) @ second.mT).numpy()


def _error(fit: SpectrumFit, view: View, beta: int) -> float:
    """The standard error of the log level. The noisiest rows and columns make most of the mean
    square."""
    variance, batch = 1 / (2 * beta), len(view.s)
    for side, size in zip(view.whitening, view.sides, strict=True):
        free = max(size - fit.rank, 1)
        variance *= (1 + (side.redundancy - 1) * size / free / batch) / free
    return float(np.sqrt(variance))
