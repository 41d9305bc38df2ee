"""Two kinds of spectrum: a smooth one, whose smoothness the data choose, and a few clusters of
equal eigenvalues. Both jump wherever the sample has a gap that noise cannot make."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from ..._checks import Array
from ..linalg import product, solve
from .fitting import Family, Fit, Nodes, bounded_exp, evidence, fit
from .outline import Outline

# The prior's mean and standard deviation for the log-spectrum's slopes along -log(j), -j / p and
# log(1 - j / p): a power law, an exponential and a last fall. They span those of real features.
_TRENDS = np.array([[0.7, 0.5], [2.0, 1.5], [0.0, 0.25]])
# The columns' own log-variances add to that spread in the square, and take over as theirs passes
# this. The second is the standard deviation of their coefficient until then.
_CORRELATED, _OWN = 3.0, 0.2
_ROUNDS = 3
_BINS = 64
_COSINES = 10
_MAX_SPLITS, _MAX_BREAKS = 5, 40
# Prior standard deviations of log-eigenvalues: the overall level, and a step between clusters.
_LEVEL, _STEP = 10.0, 0.7
# How far a log-eigenvalue may move before the problem is linearised again.
_TETHER = 0.2
# Laplace's evidence misses what was read off the data instead of being integrated out. Fitting
# one number gains half a unit on average; picking an edge's place among several gains more.
_PRICE_PER_AMPLITUDE, _PRICE_PER_SPLIT, _PRICE_PER_BREAK = 0.5, 0.7, 1.5


@dataclass(frozen=True)
class Candidate:
    spectrum: Array
    evidence: float
    fit: Fit


def _bin_edges(outline: Outline) -> Array:
    """Bins of consecutive eigenvalues: narrow at the ends, and never across a large gap."""
    p = outline.p
    if p <= _BINS:
        return np.arange(p + 1)
    angle = np.linspace(0, np.pi, _BINS * 3 // 4)
    largest = np.argsort(-(outline.jumps + outline.doubtful / 4), kind="stable")[: _BINS // 2]
    even, top = p * (1 - np.cos(angle)) / 2, np.geomspace(1, p, _BINS // 2)
    return np.unique(np.r_[even, top, largest + 1].round()).astype(int)


def _trends(t: Array, variances: Array | None) -> tuple[Array, Array, Array]:
    """Shapes of the log-spectrum at the places `t`, and their coefficients' prior."""
    p = len(t)
    own = np.zeros(p) if variances is None else np.log(variances / variances[p // 2])
    share, rest = np.array([own.std(), _CORRELATED]) / np.hypot(own.std(), _CORRELATED)
    shapes = np.c_[-np.log(np.arange(1, p + 1) / p), -t, np.log1p(-t), own]
    return shapes, np.r_[_TRENDS[:, 0] * rest, share], np.r_[_TRENDS[:, 1], _OWN * rest]


def smooth(outline: Outline, nodes: Nodes, variances: Array | None) -> tuple[Candidate, Nodes]:
    """A Gaussian process for the log-spectrum. Also returns the nodes, weighted on the way."""
    p, edges = outline.p, _bin_edges(outline)
    counts, t = np.diff(edges), (np.arange(p) + 0.5) / p
    k = np.arange(1, _COSINES + 1)

    def binned(columns: Array) -> Array:
        return (np.add.reduceat(columns, edges[:-1]).T / counts).T

    def steps(sizes: Array) -> Array:
        """A column for each bin with steps in it, which rises as they do."""
        total = np.r_[0, np.cumsum(sizes**2)]
        low, high = total[np.maximum(edges[:-1] - 1, 0)], total[edges[1:] - 1]
        low, high = low[high > low], high[high > low]
        return (np.clip(total[:, None], low, high) - low) / np.sqrt(high - low)

    trends, mean, spread = _trends(t, variances)
    # Each group of columns has an amplitude that the evidence chooses, except the first.
    groups = [
        np.c_[np.full(p, _LEVEL), trends * spread],
        -np.r_[0, np.cumsum(outline.jumps)][:, None],
        steps(outline.jumps),
        steps(outline.doubtful) / 2,
        np.cos(np.pi * k * t[:, None]) / k**2,
    ]
    columns, offset = np.hstack(groups), trends @ mean
    group = np.repeat(np.arange(len(groups)), [g.shape[1] for g in groups])
    design = binned(columns)
    family = Family(binned(offset), design, counts * 1.0)
    # A value that starts far from its eigenvalue would not be drawn to it.
    ridge = np.eye(len(group)) / max(p, outline.n)
    x = solve(product(design.T, design) + ridge, binned(outline.rough - offset) @ design)

    amplitude = np.ones(len(group))
    for round_ in range(_ROUNDS):
        nodes = nodes.weighted(*family.at(x))
        if round_:
            factor, x = _rescale(nodes, family, x, group)
            amplitude = amplitude * factor
            family = replace(family, design=design * amplitude)
        x = (found := fit(nodes, family, x)).x
    used = sum(amplitude[group == g].max(initial=0) > 0.05 for g in range(1, len(groups)))
    weight = evidence(nodes, family, found)[0] - _PRICE_PER_AMPLITUDE * used
    return Candidate(
        -np.sort(-bounded_exp(offset + columns @ (amplitude * x))), weight, found
    ), nodes


def _rescale(nodes: Nodes, family: Family, old: Array, group: Array) -> tuple[Array, Array]:
    """MacKay's updates on the linearised problem: each column's factor, and a new start."""
    residual, slopes, _ = nodes.linearize(family, old)
    fisher = product(slopes.T, slopes)
    pull = residual @ slopes + fisher @ old
    factor, eye = np.ones(len(old)), np.eye(len(old))
    for _ in range(5):
        covariance = solve(fisher * factor * factor[:, None] + eye, eye)
        x = covariance @ (factor * pull)
        used = np.bincount(group, 1 - np.diag(covariance))
        ratio = np.sqrt((np.bincount(group, x * x) + 1e-6) / (np.maximum(used, 0) + 1e-6))
        factor = factor * np.where(group == 0, 1, np.clip(ratio, 0.3, 3)[group])
    # The linearisation says nothing about long moves, so the start stays near the old values.
    tether = product(family.design.T, family.design) / _TETHER**2
    system = (fisher + tether) * factor * factor[:, None] + eye
    return factor, solve(system, factor * (pull + tether @ old))


def clusters(outline: Outline, nodes: Nodes, log_b: Array) -> list[Candidate]:
    """Spectra with equal eigenvalues between the breaks, and ever more splits of those runs."""
    breaks = np.flatnonzero(outline.is_break) + 1
    candidates: list[Candidate] = []
    if len(breaks) > _MAX_BREAKS:
        return candidates
    splits = np.zeros(0, int)
    while True:
        candidates.append(_steps(outline, nodes, log_b, breaks, splits))
        split = _best_split(log_b, np.unique(np.r_[0, breaks, splits, outline.p]))
        worse = len(candidates) > 1 and candidates[-1].evidence < candidates[-2].evidence
        if split is None or worse or len(splits) == _MAX_SPLITS:
            return candidates
        splits = np.r_[splits, split]
        # An edge that was best alone is seldom best beside the new one.
        for i in [*range(len(splits))] * 2:
            others = np.unique(np.r_[0, breaks, np.delete(splits, i), outline.p])
            splits[i] = _best_split(log_b, others) or splits[i]


def _best_split(log_b: Array, edges: Array) -> int | None:
    """The new edge that most lowers the squared error of a step function."""
    i, total = np.arange(1, len(log_b)), np.r_[0, np.cumsum(log_b)]
    run = np.searchsorted(edges, i)
    low, high = edges[run - 1], edges[run]
    centred = total[i] - total[low] - (total[high] - total[low]) * (i - low) / (high - low)
    gain = np.where(i < high, centred**2 * (high - low) / np.maximum((i - low) * (high - i), 1), 0)
    return int(i[gain.argmax()]) if gain.max() > 1e-9 else None


def _steps(outline: Outline, nodes: Nodes, log_b: Array, breaks: Array, splits: Array) -> Candidate:
    """The step function with fixed edges at `breaks`, and movable ones that start at `splits`."""
    p, inner = outline.p, np.sort(np.r_[breaks, splits])
    edges, movable = np.r_[0, inner, p], np.isin(inner, splits)
    counts, size = np.diff(edges) * 1.0, len(inner) + 1
    usual = np.maximum(_STEP, outline.jumps[inner - 1])
    below = np.tri(size, size - 1, -1)
    levels = np.c_[np.full(size, _LEVEL), below * usual]
    # A movable edge could be anywhere: a uniform prior has this standard deviation.
    reach = p / np.sqrt(12)
    moves = reach * (np.eye(size, size - 1) - np.eye(size, size - 1, -1))[:, movable]
    family = Family(-below @ usual, np.c_[levels, 0 * moves], counts, np.c_[0 * levels, moves])
    start = solve(levels, np.add.reduceat(log_b, edges[:-1]) / counts - family.offset)
    found = fit(nodes, family, np.r_[start, np.zeros(len(splits))])
    weight, precision = evidence(nodes, family, found)
    b, counts = family.at(found.x)
    # The posterior mean: each edge is blurred by its own uncertainty.
    blur = np.full(size - 1, 1e-3)
    blur[movable] += reach * np.sqrt(
        np.abs(np.diag(solve(precision, np.eye(len(precision)))))[size:]
    )
    past = ndtr((np.arange(p)[:, None] + 0.5 - np.cumsum(counts)[:-1]) / blur)
    spectrum = (-np.diff(past, axis=1, prepend=1, append=0) * b).sum(1).clip(b.min())
    # Breaks that peel single values off the top have no other place to be.
    placed = int((breaks > np.arange(1, len(breaks) + 1)).sum())
    return Candidate(
        -np.sort(-spectrum),
        weight - _PRICE_PER_BREAK * placed - _PRICE_PER_SPLIT * len(splits),
        found,
    )
