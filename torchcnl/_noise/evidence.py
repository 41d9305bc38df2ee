"""The posterior of the rank, from the likelihood of the singular values.

Under rank k, the d - k smallest values are those of a (p - k) x (d - k) noise matrix of unknown
level, pushed down by the k above them. Their joint density is known (the Laguerre ensemble), and
their spacing is so regular that it tells noise from signal values that merely have a similar
histogram. The top k values get a vague predictive model of their gaps. docs/method.md has the
formulas.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import betaln, gammaln

from .._backends import native
from .._checks import Array
from .law import count_above_edge

# Up to this size every rank is scored. Above it a thinned spectrum of this size locates the rank,
# and a window of ranks is scored at full size.
_EXHAUSTIVE = 1024
_WINDOW = 32
_TABLE_SIZE = 1 << 16  # entries of the (matrix, rank, value) tables worked on at once

# A gap between singular values is predicted from the last 4 gaps and from the last 16. With these
# probabilities it is instead a jump of any size: rarely inside the signal, and as often as not from
# signal to noise.
_MEMORIES = (4, 16)
_JUMP_WITHIN, _JUMP_TO_NOISE = 0.05, 0.5
_TINY = 1e-300


@dataclass(frozen=True)
class Posterior:
    """The median rank, the noise variance of one entry under it, and the doubt about that level.

    `doubt` is the posterior mean of |log(noise level / the reported one)|. The rank is from `low`
    to `high` with probability 0.9 or more. `evidence` is the log density of the logarithms of the
    values under that rank, as a mean over them.
    """

    rank: Array
    variance: Array
    doubt: Array
    low: Array
    high: Array
    evidence: Array


def posterior(s: Array, p: float, beta: int) -> Posterior:
    """For positive descending singular values `s` of shape (batch, d)."""
    d = s.shape[-1]
    size = len(s) if d <= _EXHAUSTIVE else 1
    parts = [
        _summarize(*_score(chunk, p, beta, 0, d), 0)
        if d <= _EXHAUSTIVE
        else _search(chunk, p, beta)
        for chunk in np.split(s, range(size, len(s), size))
    ]
    return Posterior(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def variance_at(s: Array, p: float, beta: int, rank: Array) -> Array:
    """The noise variance of one entry if each spectrum has this rank."""
    first, rows = int(rank.min()), np.arange(len(s))
    found = _score(s, p, beta, first, int(rank.max()) + 1)[1][rows, rank - first]
    plain = _from_here_on(s * s)[rows, rank] / ((s.shape[-1] - rank) * (p - rank))
    # The correction for the signal's repulsion diverges if values inside the bulk are called
    # signal.
    return np.minimum(found, 1.1 * plain)


def _search(s: Array, p: float, beta: int) -> tuple[Array, ...]:
    d = s.shape[-1]
    thinning = d / _EXHAUSTIVE
    thinned = s[:, ((np.arange(_EXHAUSTIVE) + 0.5) * thinning).astype(int)]
    rough = posterior(thinned, p / thinning, beta)
    variance = rough.variance / thinning
    for _ in range(3):
        rank = min(int(count_above_edge(s, variance, p, beta)[0]), d - 1)
        refined = _score(s, p, beta, rank, rank + 1)[1][:, 0]
        variance = np.where(np.isfinite(refined), refined, variance)
    for _ in range(8):
        first = min(max(rank - _WINDOW // 2, 0), d - _WINDOW)
        found = _summarize(*_score(s, p, beta, first, first + _WINDOW), first)
        moved, rank = abs(int(found[0][0]) - rank), int(found[0][0])
        if moved < _WINDOW // 4:
            break
    variance = np.where(np.isfinite(found[1]), found[1], variance)
    return found[0], variance, np.maximum(found[2], rough.doubt), *found[3:5], rough.evidence


def _summarize(evidence: Array, variance: Array, first: int) -> tuple[Array, ...]:
    possible = np.isfinite(variance)
    evidence = np.where(possible, evidence, -1 / _TINY)
    weight = np.exp(evidence - evidence.max(-1, keepdims=True))
    weight /= weight.sum(-1, keepdims=True)
    median = (weight.cumsum(-1) < 0.5).sum(-1, keepdims=True)
    low, high = (first + (weight.cumsum(-1) < share).sum(-1) for share in (0.05, 0.95))
    level = np.log(np.where(possible, variance, 1)) / 2
    doubt = (weight * np.abs(level - np.take_along_axis(level, median, -1))).sum(-1)
    variance, evidence = (np.take_along_axis(M, median, -1)[:, 0] for M in (variance, evidence))
    return first + median[:, 0], variance, doubt, low, high, evidence / possible.shape[-1]


def _score(s: Array, p: float, beta: int, first: int, stop: int) -> tuple[Array, Array]:
    """The log evidence (up to a constant) and the noise variance, for ranks first..stop - 1."""
    if kernel := native.on_host("score_ranks"):
        evidence, variance = np.empty((2, len(s), stop - first))
        kernel(np.ascontiguousarray(s), p, beta, first, evidence, variance)
        return evidence, variance
    size = max(1, _TABLE_SIZE // s.shape[-1] ** 2)
    parts = [_score_in_numpy(s[i : i + size], p, beta, first, stop) for i in range(0, len(s), size)]
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def _score_in_numpy(s: Array, p: float, beta: int, first: int, stop: int) -> tuple[Array, Array]:
    k, d = np.arange(first, stop), s.shape[-1]
    squares = s * s
    push, variance = _repulsion(squares, p, beta, k)
    # Half the prior is on pure noise; the rest favours low ranks mildly, as k**-0.5.
    prior = np.where(k == 0, 0, -np.log(2 * np.sqrt(d * np.maximum(k, 1))))
    return _laguerre(squares, p, beta, k) + push + _gaps(s, beta, k) + prior, variance


def _from_here_on(values: Array) -> Array:
    return np.cumsum(values[..., ::-1], -1)[..., ::-1]


def _laguerre(squares: Array, p: float, beta: int, k: Array) -> Array:
    """The log density of log s[k:] as pure noise, with the level integrated out."""
    d = squares.shape[-1]
    m, n, here = d - k, p - k, squares[:, k]
    # Ties are impossible for noise; the floor makes them merely very unlikely.
    distance = np.maximum(here[..., None] - squares[:, None, k[0] :], 1e-16 * here[..., None])
    below = np.arange(k[0], d) > k[:, None]
    own = beta * (np.log(distance) * below).sum(-1) + beta * (p - d + 1) / 2 * np.log(here)
    own += np.log(2) - gammaln(beta * n / 2) - gammaln(beta * m / 2) + gammaln(beta / 2)
    freedom = beta * m * n / 2
    return _from_here_on(own) + gammaln(freedom) - freedom * np.log(_from_here_on(squares)[:, k])


def _repulsion(squares: Array, p: float, beta: int, k: Array) -> tuple[Array, Array]:
    """What the repulsion from the signal's values adds to the log density, and the noise variance
    corrected for it.

    With the noise bulk mapped to [-1, 1], a signal value at x lowers the bulk's sum of the j-th
    Chebyshev polynomial by r**j / 2, where r = x - sqrt(x**2 - 1). Those sums are independent
    normals of variance j / (2 beta). The first is the level; the next three are its shape.
    """
    m, n = squares.shape[-1] - k, p - k
    root, ratio = np.sqrt(m * n), np.sqrt(m / n)
    apparent = _from_here_on(squares)[:, k] / (m * n)
    slope, centre = 1 / (2 * root * apparent), (m + n) / (2 * root)

    x = np.maximum(slope[..., None] * squares[:, None, : k[-1]] - centre[:, None], 1)
    r = (np.arange(k[-1]) < k[:, None]) / (x + np.sqrt(x * x - 1))
    remaining = 1 - r.sum(-1) / root
    variance = np.where(remaining > 0, apparent / np.maximum(remaining, _TINY), np.inf)

    # The bulk's power sums of x = slope * value - centre, by the binomial theorem.
    raw = [m, *(_from_here_on(squares**j)[:, k] * slope**j for j in (1, 2, 3, 4))]
    linear, square, cube, fourth = (
        sum(math.comb(j, i) * raw[i] * (-centre) ** (j - i) for i in range(j + 1))
        for j in (1, 2, 3, 4)
    )
    chebyshev = 2 * square - m, 4 * cube - 3 * linear, 8 * fourth - 8 * square + m
    push, power = np.zeros_like(variance), r
    for j, total in enumerate(chebyshev, start=2):
        expected = -m * (1 - ratio**2) * (-ratio) ** (j - 2) / 2 + (beta == 1 and j % 2 == 0) / 2
        power = power * r
        shift = power.sum(-1)
        push -= (j <= m) * beta / j * shift * (total - expected + shift / 4)
    return push, variance


def _gaps(s: Array, beta: int, k: Array) -> Array:
    """The log density of log s[1 : k + 1], each value predicted from those above it."""
    j = np.arange(max(k[0], 1), k[-1] + 1)
    value, above = s[:, j], s[:, j - 1]
    jump = 0.5 / (np.log(above / value) + 0.5) ** 2
    # Gaps are gamma with the shape that level repulsion gives; an unknown rate makes a beta prime.
    shape, local = 1 + beta, np.zeros_like(value)
    for memory in _MEMORIES:
        seen = np.clip(j - 1, 1, memory)
        span = np.maximum(s[:, np.maximum(j - 1 - seen, 0)] - above, 1e-16 * above)
        x = np.maximum((above - value) / span, _TINY)
        density = beta * np.log(x) - shape * (1 + seen) * np.log1p(x) - betaln(shape, shape * seen)
        local += np.exp(density) * value / span / len(_MEMORIES)
    local = np.where(j == 1, jump, local)
    within, last = (np.log(w * jump + (1 - w) * local) for w in (_JUMP_WITHIN, _JUMP_TO_NOISE))
    total = np.cumsum(within, -1) - within + last
    return np.pad(total, ((0, 0), (len(k) - len(j), 0)))
