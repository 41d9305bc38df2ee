"""Missing entries and spikes: from a matrix with holes to a whole one for the pipeline."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import ndtri, pdtrc
from torch import Tensor

from ..._checks import Array
from .. import conditional
from ..decompose import unit_of
from ..noise import known as known_noise
from ..noise import spikes
from ..noise.measured import energy
from .completion import Completion, Fit
from .outcome import Analysis, Known, Request

_RECHECKS = 4
_NEARLY_WHOLE = 0.97
_CLEAR, _SCARCE = 1.1, 0.4  # the last value over the edge; the share that is seen


@dataclass(frozen=True)
class Repair:
    """`whole` stands in for the matrix. `clean` is fitted to the real entries alone."""

    whole: Tensor
    clean: Tensor
    rank: int
    spikes: Array
    share: float  # of the entries that were used
    dof: float
    reason: str | None
    thin: tuple[int, int] | None  # the axis and index of a line with too few values
    only: Tensor | None = None  # the entries that `clean` speaks for, if not all

    def finish(self, analysis: Analysis, beta: int) -> Analysis:
        outcome = analysis.outcome
        if outcome.error:
            outcome = replace(
                outcome, error=max(outcome.error, (2 * beta * max(self.dof, 1)) ** -0.5)
            )
        reason = self.reason
        if analysis.kind == "correlated" and self.share < _NEARLY_WHOLE:
            reason = "the noise is correlated, and the missing values were filled as if it were not"
        return replace(analysis, outcome=outcome, spikes=self.spikes).doubted(reason)

    def mend(self, denoised: Tensor, analysis: Analysis) -> Tensor:
        """The better of `clean` and the `denoised` whole, which had fresh noise in its holes."""
        clean, outcome = self.clean.to(denoised.device), analysis.outcome
        if self.only is not None:
            return torch.where(self.only.to(denoised.device), clean, denoised)
        same = analysis.kind == "white" and outcome.rank == self.rank and not outcome.crowded
        return clean if same or self.share < _NEARLY_WHOLE else denoised


def repair(Y: Tensor, known: Known, request: Request, remove: bool) -> Repair | None:
    """For one matrix on the host, with NaN in its holes. None if it needs no repair."""
    # A line that is constant wherever it is known is taken to be constant.
    present = ~Y.isnan()
    first = Y.gather(0, present.to(torch.uint8).argmax(0, keepdim=True))
    live = ((first != Y) & present).any(0)
    background = first.expand_as(Y)
    if live.sum() < 2 or len(Y) < 2:
        return None if present.all() else _by_regression(Y, np.zeros((0, 2), int))
    unit = 1.0 if request.noise == "poisson" else float(unit_of(Y.nan_to_num()[None]))
    core, present = Y[:, live] / unit, present[:, live]
    levels, variance = _levels(core, present, known, live, unit, request)
    fit_levels = request.noise != "white" and levels is None and variance is None

    def solve(used: Tensor) -> tuple[Completion, Fit]:
        problem = Completion(core, used)
        return problem, problem.solve(levels, fit_levels)

    removed = torch.zeros_like(present)
    if remove:
        removed = _candidates(core, present)
    problem, fit = solve(present & ~removed)
    for _ in range(_RECHECKS * remove):
        again = _spikes(
            core, present, removed, fit, known_noise.are_counts(core) and request.noise != "white"
        )
        if torch.equal(again, removed):
            break
        removed = again
        problem, fit = solve(present & ~removed)
    if problem.entries == core.numel() and not Y.isnan().any():
        return None

    columns, thin = np.flatnonzero(live), None
    places = removed.nonzero().numpy()
    places[:, 1] = columns[places[:, 1]]
    levelled = fit_levels and bool(np.ptp(fit.rows) or np.ptp(fit.columns))
    fades = fit.rank > 2 and problem.last_over_edge(fit) < _CLEAR
    if not fit.converged or fit.rank >= problem.most or (fades and levelled):
        if len(core) >= 2 * core.shape[1] and levels is None:
            holed = Y.clone()
            holed[places[:, 0], places[:, 1]] = torch.nan
            return _by_regression(holed, places)
        if levelled:  # without a floor, fitted levels run away
            fit = problem.solve((np.ones(len(core)), problem.first_levels()), fit_levels=False)

    whole, clean = background.clone(), background.clone()
    whole[:, live] = problem.whole(fit, fit.variance if variance is None else variance) * unit
    clean[:, live] = fit.signal() * fit.scale * unit
    for axis, counts in enumerate(problem.counts):
        if counts.min() < fit.rank + (axis == 1):
            thin = axis, int(columns[counts.argmin()] if axis else counts.argmin())
    reason = None if fit.converged else "the fit to the entries that are present did not converge"
    if fades and problem.seen(fit.rank) < _SCARCE:
        reason = (
            "no gap parts signal from noise, and so much is missing that "
            "part of the signal may be unseen"
        )
    if fit.rank >= problem.most:
        reason = "no noise floor was found: too few entries are present for a signal of this rank"
    dof = problem.seen(fit.rank) * (problem.p - fit.rank) * (problem.d - fit.rank)
    return Repair(
        whole,
        clean,
        fit.rank,
        places,
        problem.share,
        dof,
        reason,
        thin,
    )


def _by_regression(Y: Tensor, places: Array) -> Repair:
    """Where no low rank describes a table, each hole is predicted from the rest of its row."""
    filled, present = conditional.fill(Y), ~Y.isnan()
    reason = (
        "no noise floor was found in the entries that are present, "
        "so the holes were filled by regression"
    )
    share = float(present.double().mean())
    return Repair(
        filled.drawn,
        filled.expected,
        0,
        places,
        share,
        float(present.sum()),
        reason,
        None,
        ~present,
    )


def _levels(
    Y: Tensor, present: Tensor, known: Known, live: Tensor, unit: float, request: Request
) -> tuple[tuple[Array, Array] | None, float | None]:
    """The lines' levels and the noise's variance, as far as they are known."""
    if known.rows is not None and known.columns is not None:
        return (known.rows / unit, known.columns[live.numpy()]), 1.0
    if request.noise == "poisson":
        return known_noise.balance(Y.nan_to_num().numpy(), present.numpy() * 1.0), 1.0
    return None, None if known.level is None else float(known.level / unit) ** 2


def _candidates(Y: Tensor, present: Tensor) -> Tensor:
    """Spikes, found without a rank. Holes get a first fit, or its errors would hide them."""
    if not present.all():
        medians = Y.real.nanmedian(0, keepdim=True).values
        Y = torch.where(present, Y, medians.to(Y.dtype))
    wide = len(Y) < Y.shape[1]
    found = spikes.find(Y.mT if wide else Y)
    if found is None:
        return torch.zeros_like(present)
    return _sparing((found[0].mT if wide else found[0]) & present, present)


def _sparing(removed: Tensor, present: Tensor) -> Tensor:
    """A line that would lose half of its entries is loud, not spiked."""
    for dim in (0, 1):
        removed = removed & (2 * removed.sum(dim, keepdim=True) < present.sum(dim, keepdim=True))
    return removed


def _spikes(Y: Tensor, present: Tensor, removed: Tensor, fit: Fit, counts: bool) -> Tensor:
    """The entries that are further from the fit than all of so many Gaussians would be."""
    chance, mean = spikes.FALSE_ALARM / int(present.sum()), fit.signal() * fit.scale
    limit = np.sqrt(-np.log(chance)) if Y.is_complex() else -ndtri(chance / 2)
    # An entry that was left out of the fit is also off by the error of its prediction.
    down, across = (
        torch.from_numpy(np.maximum(1 - energy(M), 1e-3)) ** -0.5 for M in (fit.U, fit.V)
    )
    deviation = fit.scale * fit.variance**0.5 * torch.where(removed, down[:, None] * across, 1.0)
    floor = 1e-6 * float(mean.abs().max()) * (not fit.variance)
    found = present & ((Y - mean).abs() > limit * deviation + floor)
    if counts and found.any():  # small counts have a far longer tail
        rate = mean[found].clamp_min(0) + deviation[found] / 4
        found[found.clone()] = torch.from_numpy(
            pdtrc(Y[found].numpy() - 1, rate.numpy()) < chance
        ) | (Y[found] < rate)
    return _sparing(found, present)
