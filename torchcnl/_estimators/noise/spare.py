"""Of what a noise model would remove, puts back what is not noise. docs/method.md has the reasons.

A model takes all that no other column predicts for noise. That is only an upper bound: a column may
have a signal of its own. Noise is Gaussian and has no trend, and such a signal rarely is.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.constants import golden
from scipy.special import fdtri, ndtri
from torch import Tensor

from ..._checks import Array
from .. import flags
from ..linalg import energy, squares
from ..problem import Answer, Problem, Solution
from ..reduce.steps import Undo, unchanged
from . import policy
from .candidate import whitening_of
from .evidence import STRONG
from .stages.correlation import cosines, from_cosines
from .stages.levels import FALSE_ALARM
from .whitening import Side

ROWS, FEWEST_ROWS = 2048, 16  # show a column's distribution well; show anything of it
_FEWEST_TO_FIT = 64  # rows, under which a typical real column passes for Gaussian
# The departures from a Gaussian at which nothing is taken for noise: of the typical column, as at a
# skewness of 1 / 4, and of a single one, as at a skewness of 1. Both were chosen on real tables.
# Laplace and uniform noise depart by a little less than the second.
_TYPICAL, _SINGLE = 0.0035, 0.05
# The typical column is tested at 5%, since leaving noise in costs far less than taking signal out.
# That is 1.64 standard errors of a median, which are 1.25 of a mean's.
_DOUBT = 1.64 * 1.25
# A histogram's bins, and the standard deviations at which it wraps around. Its transform then
# shows noise down to a thirtieth of a column's spread.
_BINS, _PERIOD = 512, 16
_GLANCE = 1024  # entries give a kurtosis to 0.15
_COARSE = 2  # a level of count noise, from which it is as near to Gaussian as a floor must be
_NOTABLE = 0.15  # a share of the noise; with that much left in, most users would want to know


class Spared(NamedTuple):
    """From each column, remove its share of each model's noise, less that noise's trend."""

    solution: Solution
    shares: Tensor
    trends: list[Tensor]

    def clean(self, Y: Tensor, cleans: list[Tensor], rows: Tensor | slice = slice(None)) -> Tensor:
        parts = zip(self.shares, cleans, self.trends, strict=True)
        return Y - sum(share * (Y - clean - trend[rows]) for share, clean, trend in parts)


def is_of_counts(found: Solution, whole_numbers: bool) -> bool:
    """Such noise is not Gaussian, and is removed as its model has it. That of small counts with
    even rates passes for white noise, so that no model of counts is tried."""
    white = not found.evidence.fitted and found.evidence.passes
    return found.evidence.shows_counts or (whole_numbers and white and found.noise_std < _COARSE)


def is_due(problem: Problem, clean: Tensor) -> Array:
    """For matrices under white noise, a quick look: whether what was removed is far from Gaussian
    in kurtosis or in its columns' skewness, or slopes in some column."""
    Y, (_, p, d) = problem.Y, problem.Y.shape
    step = max(min(p * d // _GLANCE, p // FEWEST_ROWS), 1)
    Z = (Y[:, ::step] - clean[:, ::step]).real
    variance = Z.square().mean((1, 2))
    limit = -ndtri(FALSE_ALARM / 2 / (p if problem.turned else d))
    Z, n = Z / variance.sqrt()[:, None, None], Z.shape[1]
    power = Z * Z
    excess = (power.square().mean((1, 2)) - 3).abs()
    odd = excess > max(1, limit * (24 / n / d) ** 0.5)  # uniform noise has -1.2
    skew = (Z * (power - 3)).sum(1).square().mean(1) / (6 * n)  # 1 on average, if Gaussian
    odd |= skew - 1 > limit * ((2 + 90 / n) / d) ** 0.5
    Y, clean = (M.mT if problem.turned else M for M in (Y, clean))
    ramp = torch.linspace(-1, 1, Y.shape[1], dtype=torch.float64, device=Y.device).to(Y.dtype)
    slopes = (ramp @ Y - ramp @ clean).real / ramp.norm()
    odd |= len(Y) == 1 and max(Y.shape) < _FEWEST_TO_FIT  # too few entries for a quick look
    return (odd | (slopes.abs().amax(1) > limit * variance.sqrt())).cpu().numpy()


def step(problem: Problem) -> tuple[Problem, Undo]:
    """A step of the pipeline. Each matrix is gone over on the CPU, by itself."""

    def undo(answer: Answer) -> Answer:
        for i, solution in enumerate(answer.solutions):
            if solution.steps and answer.clean is not None:
                *simpler, last = solution.steps
                steps = [*simpler, last._replace(clean=answer.clean[i : i + 1].cpu())]
                part = problem.take([i]).mapped(Tensor.cpu)
                answer.put([i], _apply(part, replace(solution, steps=()), steps))
        return answer

    return problem, undo if problem.spares else unchanged


def _apply(problem: Problem, reported: Solution, steps: list[Answer]) -> Answer:
    """The variables of a wide table may be its rows, so the rule is applied along both axes."""
    cleans = [step.clean[0] for step in steps if step.clean is not None]
    spared = weigh(problem, reported, [step.solutions[0] for step in steps], cleans)
    answer = Answer([spared.solution], spared.clean(problem.Y, cleans))
    if not problem.turned:
        return answer
    turned = [step.transposed() for step in steps]
    other = _apply(problem.transposed(), spared.solution.transposed(), turned).transposed()
    assert answer.clean is not None and other.clean is not None
    ours, theirs = (squares(problem.Y - each).sum(1) for each in (answer.clean, other.clean))
    less = ours < (1 - _NOTABLE) * theirs
    return other._replace(clean=torch.where(less, answer.clean, other.clean))


def weigh(
    problem: Problem, reported: Solution, steps: list[Solution], cleans: list[Tensor]
) -> Spared:
    """Goes from no removal to white noise and on to a fitted model, if there is one, and takes each
    of these `steps` only as far as its noise is Gaussian."""
    (Y,), (raw,), odd, trends = problem.Y, problem.raw, False, []
    shares, removed = np.zeros((len(steps), Y.shape[1])), torch.zeros_like(Y)
    spread = np.where(energy(Y - Y[0], 0) > 0, energy(Y - Y.mean(0), 0), np.inf)
    for i, (step, clean) in enumerate(zip(steps, cleans, strict=True)):
        trend, share = torch.zeros_like(Y), np.ones(Y.shape[1])
        if step.noise_std and len(Y) >= FEWEST_ROWS:
            rows, columns = whitening_of(step, Y.shape)
            trend = _trend(Y - clean, Side(None, rows.correlation), clean, step.fit.rank)
            removed, before = Y - clean - trend, removed
            shocks = columns.shocks(rows.shocks(removed).mT).mT.real.where(~raw.isnan(), np.nan)
            # Under a filter, only as many rows are independent as frequencies are left.
            some = np.s_[:: math.ceil(len(Y) / min(ROWS, len(Y[rows.kept])))]
            weights, lost = (energy(M, 0) / spread + 1e-300 for M in (removed - before, removed))
            stakes = np.clip(lost / np.median(lost), 1, _SINGLE / _TYPICAL)
            # A floor of one level in all columns is evidence enough for noise of any usual shape.
            slack = _SINGLE * (not i and step.evidence.has_floor)
            share, odd = _gaussian(shocks[some].numpy(), weights, stakes, slack)
            if odd and policy.settles(step.evidence):
                even, _ = _gaussian(_evened(removed[some].real, clean[some].real), weights, stakes)
                share = np.maximum(share, even)
            # Noise is no rougher than the column that it is in, as that was given.
            share = share * ~(_roughness(removed) > 2 * _roughness(raw)).numpy()
        # The next best model is no better if it leaves the noise as smooth.
        smooth = step.kind != reported.kind and step.evidence.correlation > STRONG
        if (smooth and step is steps[-1]) or (i and max(Y.shape) < _FEWEST_TO_FIT):
            share = np.zeros_like(share)
        shares = shares * (1 - share) + share * (np.arange(len(steps)) == i)[:, None]
        trends.append(trend)
    variance = sum(share * _variances(step) for share, step in zip(shares, steps, strict=True))
    # Gaussian noise of uneven rows makes a sharp histogram too.
    excused = not odd and steps[-1].rows is not None and np.ptp(steps[-1].rows) > 0
    sample = (M[:: math.ceil(len(Y) / ROWS)].real.numpy() for M in (Y, raw))
    most = np.inf if excused else _most_noise(*sample)
    allowed = np.minimum(problem.beta * most, variance + 1e-300) / (variance + 1e-300)
    spared = reported.spared or bool((shares[-1] * allowed).min() < 1 or trends[-1].any())
    main = steps[int(np.argmax((shares * allowed).sum(1)))] if spared else reported.remover
    reported = replace(flagged(reported, variance * allowed), spared=spared, remover=main)
    return Spared(reported, torch.from_numpy(shares * allowed), trends)


def flagged(reported: Solution, removed: Array | float) -> Solution:
    """With a warning if the variance that is `removed` falls well short of the reported noise's."""
    full = _variances(reported) if np.ndim(removed) else reported.noise_std**2
    left = float(np.mean(np.maximum(full - removed, 0) / (full + 1e-300)))
    notable = left > _NOTABLE and not reported.has(flags.Code.SPARED)
    return reported.flagged(flags.spared(left, reported.kind) if notable else None)


def _variances(solution: Solution) -> Array:
    return np.square(solution.noise_std * (1 if solution.columns is None else solution.columns))


def _trend(noise: Tensor, rows: Side, clean: Tensor, rank: int) -> Tensor:
    """Each column's octaves of low frequencies that have more power than its upper half has, and
    than they have in the typical column, by an F test. If they hold most of its power and that
    has not levelled off by the last, as in a random walk, all of it is trend."""
    waves = (rows.whiten(noise) if rows.correlation else cosines(rows.whiten(noise)))[rows.kept]
    size, power, trend = len(waves), squares(waves).numpy(), torch.zeros_like(noise)
    starts = np.r_[0, 2 ** np.arange(int(np.log2(max(size / 4, 1))) + 1)]
    widths = np.diff(starts)[:, None]
    ratio = np.add.reduceat(power[: starts[-1]], starts[:-1]) / widths
    ratio /= np.maximum(power[size // 2 :].mean(0), 1e-300)
    ratio /= np.maximum(np.median(ratio, 1, keepdims=True), 1)
    real = ratio > fdtri(widths, size - size // 2, 1 - FALSE_ALARM / ratio.size)
    if not real.any():
        return trend
    gain = torch.from_numpy(np.repeat(real * (1 - 1 / np.maximum(ratio, 1)), widths[:, 0], 0))
    trend[torch.arange(len(noise))[rows.kept][: len(gain)]] = waves[: len(gain)] * gain
    trend = rows.restore(trend if rows.correlation else from_cosines(trend))
    # By chance some of a trend has passed for the signal's components, and is missing here.
    U = torch.linalg.svd(clean, full_matrices=False).U[:, :rank]
    trend += U @ (U.mH @ (noise - trend)) * torch.from_numpy(real.any(0))
    wanders = (energy(trend, 0) > energy(noise - trend, 0)) & (ratio[-1] > 2)
    return torch.where(torch.from_numpy(wanders), noise, trend)


def _roughness(Y: Tensor) -> Tensor:
    steps = Y[:ROWS].real.diff(dim=0)
    return (steps - steps.nanmean(0)).square().nanmean(0)


def _evened(noise: Tensor, signal: Tensor) -> Array:
    """Noise may grow with the signal, by one law for all entries. It is divided by that."""
    size = signal.flatten() / signal.abs().max().clamp_min(1e-300)
    terms, sizes = torch.stack([torch.ones_like(size), size, size.abs()], -1), noise.abs().flatten()
    law = terms @ (torch.linalg.pinv(terms.T @ terms) @ (sizes @ terms))
    return (noise / law.clamp_min(sizes.mean() / 10 + 1e-300).view(noise.shape)).numpy()


def _gaussian(Z: Array, weights: Array, stakes: Array, slack: float = 0) -> tuple[Array, bool]:
    """For each column, from 1 if it is Gaussian to 0 if it plainly is not; and whether any are not.

    The typical column speaks for all, since each alone shows little. One that would lose `stakes`
    times as much is tested that much harder. The departure is Shapiro and Francia's, whose
    logarithm is normal by Royston's approximation. NaN is left out.
    """
    n, count = np.maximum(np.isfinite(Z).sum(0), FEWEST_ROWS // 2), Z.shape[1]
    Z, (lengths, which) = np.sort(Z - np.nansum(Z, 0) / n, 0), np.unique(n, return_inverse=True)
    scores = np.nan_to_num(ndtri((np.arange(len(Z))[:, None] + 0.625) / (lengths + 0.25)))[:, which]
    weights = np.minimum(weights, np.quantile(weights, 0.8))  # no few may decide alone
    u, sizes, along = np.log(n), (scores**2).sum(0) * np.nansum(Z * Z, 0), np.nansum(scores * Z, 0)
    departure = np.where(sizes > 0, 1 - along**2 / np.maximum(sizes, 1e-300), 1 / n)
    mean, std = 1.0521 * (np.log(u) - u) - 1.2725, 1.0308 - 0.26758 * (np.log(u) + 2 / u)
    order, weights, limit = departure.argsort(), weights / weights.sum(), -ndtri(FALSE_ALARM)
    median = departure[order[np.searchsorted(weights[order].cumsum(), 0.5)]]
    typical = (
        median - slack - np.exp(weights @ (mean + std * _DOUBT * np.linalg.norm(weights)))
    ) / _TYPICAL
    single = (departure - slack - np.exp(mean - std * ndtri(FALSE_ALARM * stakes))) / _SINGLE
    z = (np.log(np.maximum(departure, 1e-300)) - mean) / std
    odd = z.max() > -ndtri(FALSE_ALARM / count) or z.mean() * count**0.5 > limit
    return (1 - np.clip(np.maximum(typical, single * stakes), 0, 1) ** 2) ** 2, bool(odd)


def _most_noise(Y: Array, raw: Array) -> Array:
    """The largest variance that Gaussian noise can have in each column.

    Such noise blurs a histogram, and so damps its Fourier transform by ``exp(-variance w^2 / 2)``.
    Values that were rounded say nothing of frequencies past their step.
    """
    (n, count), std, step = Y.shape, np.maximum(Y.std(0), 1e-150), _rounding(raw)
    # Equal values are spread over their step, or it would beat against the bins.
    Z = np.sort(Y - Y.mean(0), 0) / std + step * (golden * np.arange(n)[:, None] % 1)
    bins = np.floor(Z * _BINS / _PERIOD).astype(int) % _BINS + _BINS * np.arange(count)
    histogram = np.bincount(bins.ravel(), minlength=_BINS * count).reshape(count, _BINS)
    size = np.abs(np.fft.rfft(histogram)[:, 1:]) / n
    w = 2 * np.pi / _PERIOD * np.arange(1, size.shape[1] + 1)
    chance = np.sqrt(np.log(size.size / FALSE_ALARM) / n)
    least = np.clip(size - chance * (1 - size**2) / 2**0.5, 1e-9, 1)
    shown = (size > chance) & (w * step[:, None] <= np.pi)
    return np.where(shown, -2 * np.log(least) / w**2, np.inf).min(1) * std**2


def _rounding(raw: Array) -> Array:
    """The usual gap between each column's commonest values, in its standard deviations. Where
    precisions are mixed, those are the coarsest. Only two are yes and no, and no rounding."""
    ordered, steps = np.sort(raw, 0), np.zeros(raw.shape[1])
    for j in np.flatnonzero((ordered[1:] == ordered[:-1]).sum(0) > 2):
        values, counts = np.unique(ordered[:, j], return_counts=True, equal_nan=False)
        if (counts > 1).sum() > 2:
            common = values[counts >= np.clip(counts.max() / 2, 2, np.sort(counts)[-3])]
            top = np.nanmax(np.abs(values))
            steps[j] = np.median(np.diff(common)) / top / np.nanstd(raw[:, j] / top)
    return steps
