"""Other methods. Each takes descending singular values `s` of a p x d matrix, p >= d.

A rank rule returns the rank and the noise level of one entry (NaN if it gives none).
"""

from __future__ import annotations

import numpy as np
from optht import optht
from scipy.optimize import brentq, minimize_scalar
from screenot.ScreeNOT import computeOptThreshold, createPseudoNoise
from sklearn.decomposition._pca import _infer_dimension

from torchcnl._noise.law import typical_values

from .problems import Array


def evbmf(s: Array, p: int) -> tuple[int, float]:
    """The global solution of empirical variational Bayes (Nakajima and others)."""
    d = len(s)
    alpha = d / p

    def phi(t: float) -> float:
        return np.log1p(t) / t - 0.5

    tau = brentq(lambda t: phi(t) + phi(t / alpha), 1e-6, 10)
    cut = (1 + tau) * (1 + alpha / tau)

    def free_energy(log_variance: float) -> float:
        x = s**2 / (p * np.exp(log_variance))
        excess = x[x > cut] - 1 - alpha
        t = (excess + np.sqrt(excess**2 - 4 * alpha)) / 2
        return (x - np.log(x)).sum() + (np.log1p(t) + alpha * np.log1p(t / alpha) - t).sum()

    most = min(int(np.ceil(d / (1 + alpha))) - 1, d - 1)
    low = max(s[most] ** 2 / (p * cut), (s[most:] ** 2).mean() / p)
    grid = np.linspace(np.log(low), np.log((s**2).mean() / p), 200)
    best = int(np.argmin([free_energy(g) for g in grid]))
    bounds = sorted((grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]))
    variance = np.exp(minimize_scalar(free_energy, bounds=bounds, method="bounded").x)
    return int((s**2 > p * variance * cut).sum()), variance**0.5


def mp_pca(s: Array, p: int) -> tuple[int, float]:
    """The first k at which the rest is no wider than Marchenko-Pastur with ratio (d-k)/(p-k)."""
    d = len(s)
    for k in range(d):
        rest = s[k:] ** 2 / (p - k)
        if rest.mean() >= (rest[0] - rest[-1]) / (4 * np.sqrt((d - k) / (p - k))):
            break
    return k, float(np.sqrt(rest.mean()))


def median_noise(s: Array, p: int) -> float:
    return float(np.median(s) / np.median(typical_values(p, len(s))))


def hard_threshold(s: Array, p: int) -> tuple[int, float]:
    """Gavish and Donoho's threshold, from the optht package, which fails if nothing passes."""
    try:
        return int(optht(len(s) / p, sv=s, sigma=None)), median_noise(s, p)
    except ValueError:
        return 0, median_noise(s, p)


def screenot(s: Array, p: int) -> tuple[int, float]:
    """With the largest upper bound on the rank that it accepts."""
    pseudo = createPseudoNoise(s, (len(s) - 2) // 2, strategy="i")
    return int((s > computeOptThreshold(pseudo, len(s) / p)).sum()), np.nan


def minka(s: Array, p: int) -> tuple[int, float]:
    """The rule of scikit-learn's PCA("mle"). Its time is cubic in d."""
    return int(_infer_dimension(s**2 / p, p)), np.nan


def optimal_shrinkage(s: Array, p: int) -> Array:
    """Gavish and Donoho's shrinker for squared error, with the noise level from the median."""
    beta, unit = len(s) / p, median_noise(s, p) * p**0.5
    y = s / unit
    shrunk = np.sqrt(np.maximum((y**2 - beta - 1) ** 2 - 4 * beta, 0)) / y
    return unit * np.where(y > 1 + beta**0.5, shrunk, 0)


RANK_RULES = {
    "EVBMF": evbmf,
    "MP-PCA": mp_pca,
    "optht": hard_threshold,
    "ScreeNOT": screenot,
    'PCA("mle")': minka,
}
