"""The population's spectrum behind a sample covariance, and the shrinkage that follows from it.

Two kinds of compound Wishart model are fitted: a smooth quantile function, whose smoothness the
data choose, and a few clusters of equal eigenvalues. Both jump wherever the sample has a gap that
noise cannot make. They are averaged by their evidence. Spectra here are descending.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import ndtr

from ..._backends.arrays import transform
from ..._checks import Array
from ..linalg import product, solve
from ..scoring import Family, Fit, Target, linearize, score
from .target import make_target, unbiased_mass, white_gaps, whitening

_BINS = 64
_COSINES = 10
_MAX_SPLITS, _MAX_BREAKS = 5, 40
# A gap between sample eigenvalues that is this many times its usual size is a *break*. Noise makes
# one less than once in a thousand.
_BREAK = 3.5
_OUTLIERS = 16
# Prior standard deviations of log-eigenvalues: the overall level, and a step between clusters.
_LEVEL, _STEP = 10.0, 0.7
# A misfit that calibrating the target cannot rescue.
_HOPELESS_PER_NODE = 10.0
# How far a log-eigenvalue may move before the problem is linearised again.
_TETHER = 0.2
# Laplace's evidence misses what was read off the data instead of being integrated out. Fitting
# one number gains half a unit on average; picking a break's place among several gains more.
_PRICE_PER_AMPLITUDE, _PRICE_PER_BREAK = 0.5, 1.5


@dataclass(frozen=True)
class Population:
    """`misfit` is about half the number of `nodes`, or less, when the model holds."""

    spectrum: Array
    misfit: float
    nodes: int
    converged: bool


@dataclass(frozen=True)
class _Candidate:
    spectrum: Array
    evidence: float
    fit: Fit


class _Sample:
    """The sample's log-eigenvalues and gaps, padded to one entry for each feature."""

    def __init__(self, values: Array, p: int, n: int, beta: int) -> None:
        gaps, white = -np.diff(np.log(values)), white_gaps(p, n)
        self.p, self.n, self.values, self.white = p, n, values, white
        # The usual gap at the top edge is two Tracy-Widom scales.
        sides = np.sqrt([p, n])
        usual = np.maximum(white, 2 * np.cbrt((1 / sides).sum()) / sides.sum())
        # Gaps at a hard edge, where the usual ones are of order 1, have a longer tail.
        limit = usual * (_BREAK + 6 * np.minimum(white, 1))
        self.gaps = np.pad(gaps, (0, p - len(values)))
        self.is_break = np.pad(gaps > limit, (0, p - len(values)))
        doubtful = np.pad(gaps**2 / np.hypot(gaps, limit), (0, p - len(values)))
        # A few values between two breaks are outliers, each with a step of its own.
        run = np.cumsum(self.is_break)
        sharp = self.is_break | (np.bincount(run)[run] <= min(_OUTLIERS, p // 4))
        self.doubtful = np.where(sharp, 0, doubtful)
        self.rough = self._rough_log_spectrum()
        drop = -np.diff(self.rough)
        self.jumps = np.where(self.is_break, np.maximum(drop, self.gaps), sharp * drop)
        self.raw, self.beta = make_target(values, p, n), beta

    def calibrated(self, family: Family, fit: Fit, whiten: Array | None) -> Target:
        """The target for least squares, with the finite-size bias of the model in `fit` removed."""
        mass = unbiased_mass(self.raw, family.at(fit.x), fit.G, self.beta)
        return replace(self.raw, mass=mass, whiten=whiten)

    def _rough_log_spectrum(self) -> Array:
        """|1 / G| of the other eigenvalues: exact for one that stands alone, close among near
        ones."""
        p, n, values = self.p, self.n, self.values
        rank = len(values)
        index = np.unique(np.r_[np.arange(min(rank, 64)), np.linspace(0, rank - 1, 64).astype(int)])
        h = np.maximum(2 / np.sqrt(max(p, n)), 2 * np.r_[self.white, self.white[-1]][index])
        z = values[index] * (1 + 1j * np.minimum(h, 1))
        G = transform("empirical", n, n, z[None], values[None])[0]
        G += ((n - rank) / z - 1 / (z - values[index])) / n
        b = -np.sort(-values * np.interp(np.arange(rank), index, 1 / np.abs(G * z)))
        if p > n:
            # What is left under the last break at the top stands for all the remaining features.
            top = int(np.flatnonzero(self.is_break[: n // 2]).max(initial=-1)) + 1
            rest = np.interp(np.linspace(top, rank - 1, p - top), np.arange(rank), b)
            b = np.r_[b[:top], rest * (values[top:].sum() * n / (n - top) / rest.sum())]
        return np.log(b)


def estimate_population(values: Array, p: int, n: int, beta: int) -> Population:
    """From the ``min(p, n)`` positive sample eigenvalues, with `n` degrees of freedom."""
    if len(values) == 1:
        return Population(np.full(p, values[0] / p), 0.0, 0, True)
    unit = np.median(values)
    sample = _Sample(values / unit, p, n, beta)
    smooth, target = _fit_smooth(sample)
    candidates = [smooth, *_fit_clusters(sample, target, np.log(smooth.spectrum))]
    evidence = np.array([candidate.evidence for candidate in candidates])
    # Where even the best model misfits, its differences from the others mean less.
    best, nodes = candidates[int(evidence.argmax())].fit, target.z.shape[-1]
    weights = np.exp((evidence - evidence.max()) / max(1, 2 * best.misfit[0] / nodes))
    spectrum = np.average([c.spectrum for c in candidates], 0, weights)
    return Population(spectrum * unit, float(best.misfit[0]), nodes, bool(best.converged[0]))


def _evidence(target: Target, family: Family, fit: Fit) -> tuple[float, Array]:
    """Laplace's approximation of the log evidence, and the coefficients' posterior precision."""
    slopes = linearize(target, family, fit.x, fit.G)[1][0]
    precision = product(slopes.T, slopes) + np.eye(slopes.shape[1])
    return float(-fit.objective[0] - torch.from_numpy(precision).logdet().item() / 2), precision


def _bin_edges(sample: _Sample) -> Array:
    """Bins of consecutive eigenvalues: narrow at the ends, and never across a large gap."""
    p = sample.p
    if p <= _BINS:
        return np.arange(p + 1)
    angle = np.linspace(0, np.pi, _BINS * 3 // 4)
    largest = np.argsort(-(sample.jumps + sample.doubtful / 4), kind="stable")[: _BINS // 2]
    even = np.round(p * (1 - np.cos(angle)) / 2)
    return np.unique(np.r_[even, largest + 1, 1, 2, 3]).astype(int)


def _fit_smooth(sample: _Sample) -> tuple[_Candidate, Target]:
    """A Gaussian process for the log-spectrum. Also returns the target, calibrated on the way."""
    p, edges = sample.p, _bin_edges(sample)
    counts, t = np.diff(edges), (np.arange(p) + 0.5) / p
    k = np.arange(1, _COSINES + 1)
    stairs = -np.r_[0, np.cumsum(sample.jumps)]

    def binned(columns: Array) -> Array:
        return (np.add.reduceat(columns, edges[:-1]).T / counts).T

    def steps(sizes: Array) -> Array:
        """A column for each bin with steps in it, which rises as they do."""
        total = np.r_[0, np.cumsum(sizes**2)]
        low, high = total[np.maximum(edges[:-1] - 1, 0)], total[edges[1:] - 1]
        low, high = low[high > low], high[high > low]
        return (np.clip(total[:, None], low, high) - low) / np.sqrt(high - low)

    # Each group of columns has an amplitude that the evidence chooses, except the first.
    groups = [
        np.full((p, 1), _LEVEL),
        stairs[:, None],
        steps(sample.jumps),
        np.log(np.arange(1, p + 1) / p)[:, None] / 2,  # a power law in the rank
        np.c_[2 * t, np.log1p(-t) / 4],
        np.cos(np.pi * k * t[:, None]) / k**2,
        steps(sample.doubtful) / 2,
    ]
    columns = np.hstack(groups)
    group = np.repeat(np.arange(len(groups)), [g.shape[1] for g in groups])
    design = binned(columns)
    family = Family(np.ones((1, len(counts))), design[None], counts[None] * 1.0)
    wanted = binned(sample.rough)
    # An atom that starts beyond the smoothing scale of its eigenvalue would not be drawn to it.
    ridge = np.eye(len(group)) / max(p, sample.n)
    start = solve(product(design.T, design) + ridge, design.T @ wanted)

    fit, amplitude = score(sample.raw, family, start[None]), np.ones(len(group))
    for round_ in range(3):
        if round_ != 1:
            whiten = whitening(sample.raw, family.at(fit.x), fit.G, sample.beta)
        target = sample.calibrated(family, fit, whiten)
        start = fit.x
        if round_:
            factor, start = _rescale(
                *linearize(target, family, fit.x, fit.G)[:2], family, fit.x, group
            )
            amplitude = amplitude * factor
            family = replace(family, design=(design * amplitude)[None])
        fit = score(target, family, start)
    spectrum = np.exp(columns @ (amplitude * fit.x[0]))
    used = sum(amplitude[group == g].max(initial=0) > 0.05 for g in range(1, len(groups)))
    evidence = _evidence(target, family, fit)[0] - _PRICE_PER_AMPLITUDE * used
    return _Candidate(-np.sort(-spectrum), evidence, fit), target


def _rescale(
    residual: Array, slopes: Array, family: Family, old: Array, group: Array
) -> tuple[Array, Array]:
    """MacKay's updates on the linearised problem: each column's factor, and a new start."""
    x, design = old[0], family.design[0]
    fisher = product(slopes[0].T, slopes[0])
    pull = slopes[0].T @ residual[0] + fisher @ x
    factor, eye = np.ones(len(x)), np.eye(len(x))
    for _ in range(5):
        covariance = solve(fisher * factor * factor[:, None] + eye, eye)
        x = covariance @ (factor * pull)
        used = np.bincount(group, 1 - np.diag(covariance))
        ratio = np.sqrt((np.bincount(group, x * x) + 1e-6) / (np.maximum(used, 0) + 1e-6))
        factor = factor * np.where(group == 0, 1, np.clip(ratio, 0.3, 3)[group])
    # The linearisation says nothing about long moves, so the start stays near the old atoms.
    tether = product(design.T, design) / _TETHER**2
    system = (fisher + tether) * factor * factor[:, None] + eye
    return factor, solve(system, factor * (pull + tether @ old[0]))[None]


def _fit_clusters(sample: _Sample, target: Target, log_b: Array) -> list[_Candidate]:
    """Models with equal eigenvalues between the breaks, and with ever more splits of those runs."""
    breaks = np.flatnonzero(sample.is_break) + 1
    candidates: list[_Candidate] = []
    if len(breaks) > _MAX_BREAKS:
        return candidates
    splits = np.zeros(0, int)
    while True:
        if candidate := _fit_steps(sample, target, log_b, breaks, splits):
            candidates.append(candidate)
        evidence = [c.evidence for c in candidates]
        split = _best_split(log_b, np.unique(np.r_[0, breaks, splits, sample.p]))
        worse = len(evidence) > 1 and evidence[-1] < evidence[-2]
        if split is None or worse or len(splits) == _MAX_SPLITS:
            return candidates
        splits = np.r_[splits, split]
        # An edge that was best alone is seldom best beside the new one.
        for i in [*range(len(splits))] * 2:
            others = np.unique(np.r_[0, breaks, np.delete(splits, i), sample.p])
            splits[i] = _best_split(log_b, others) or splits[i]


def _best_split(log_b: Array, edges: Array) -> int | None:
    """The new edge that most lowers the squared error of a step function."""
    i, total = np.arange(1, len(log_b)), np.r_[0, np.cumsum(log_b)]
    run = np.searchsorted(edges, i)
    low, high = edges[run - 1], edges[run]
    centred = total[i] - total[low] - (total[high] - total[low]) * (i - low) / (high - low)
    gain = np.where(i < high, centred**2 * (high - low) / np.maximum((i - low) * (high - i), 1), 0)
    return int(i[gain.argmax()]) if gain.max() > 1e-9 else None


def _fit_steps(
    sample: _Sample, target: Target, log_b: Array, breaks: Array, splits: Array
) -> _Candidate | None:
    """The step function with fixed edges at `breaks`, and movable ones that start at `splits`."""
    p, inner = sample.p, np.sort(np.r_[breaks, splits])
    edges, movable = np.r_[0, inner, p], np.isin(inner, splits)
    counts, size = np.diff(edges) * 1.0, len(inner) + 1
    usual = np.maximum(_STEP, sample.jumps[inner - 1])
    below = np.tri(size, size - 1, -1)
    levels = np.c_[np.full(size, _LEVEL), below * usual]
    # A movable edge could be anywhere: a uniform prior has this standard deviation.
    reach = p / np.sqrt(12)
    moves = reach * (np.eye(size, size - 1) - np.eye(size, size - 1, -1))[:, movable]
    family = Family(
        np.exp(-below @ usual)[None],
        np.c_[levels, 0 * moves][None],
        counts[None],
        np.c_[0 * levels, moves][None],
    )
    start = np.linalg.solve(levels, np.add.reduceat(log_b, edges[:-1]) / counts + below @ usual)
    fit = score(target, family, np.r_[start, np.zeros(len(splits))][None])
    if not np.isfinite(fit.misfit[0]):
        return None
    if fit.misfit[0] < _HOPELESS_PER_NODE * target.z.shape[-1]:
        target = sample.calibrated(family, fit, target.whiten)
        fit = score(target, family, fit.x)
    evidence, precision = _evidence(target, family, fit)
    atoms, _, counts = family.at(fit.x)
    # The posterior mean: each edge is blurred by its own uncertainty.
    blur = np.full(size - 1, 1e-3)
    blur[movable] += reach * np.sqrt(np.diag(np.linalg.inv(precision))[size:])
    past = ndtr((np.arange(p)[:, None] + 0.5 - np.cumsum(counts[0])[:-1]) / blur)
    spectrum = np.exp(np.log(atoms[0, 0]) + past @ np.diff(np.log(atoms[0])))
    # Breaks that peel single values off the top have no other place to be.
    placed = int((breaks > np.arange(1, len(breaks) + 1)).sum())
    return _Candidate(-np.sort(-spectrum), evidence - _PRICE_PER_BREAK * placed, fit)


def shrink(values: Array, b: Array, n: int) -> Array:
    """The eigenvalues to put on all the sample's eigenvectors, given the population's `b`.

    Each is the expected variance along its vector: sum b^2 / |u - b|^2 over sum b / |u - b|^2,
    with u = 1 / G just above the sample eigenvalue. The fixed point gives both sums.
    """
    p, unit = len(b), np.median(values)
    b, z = b / unit, values / unit * (1 + 0.5j / np.sqrt(max(p, n)))
    u = 1 / transform("cw", p, n, z[None], b[None])[0]
    # The top sample eigenvalue overstates the variance along any direction.
    shrunk = np.clip((z.imag - u.imag) / (z / u).imag, b[-1], min(b[0], z[0].real))
    if p > n:
        root = brentq(lambda t: (b / (b + np.exp(t))).sum() - n, *np.log([b[-1] / p, b[0] * p]))
        shrunk = np.r_[shrunk, np.full(p - n, np.exp(root) * n / (p - n))]
    return shrunk * unit
