"""Other methods. Each takes descending singular values `s` of a p x d matrix, p >= d.

A rank rule returns the rank and the noise level of one entry (NaN if it gives none).
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from optht import optht
from screenot.ScreeNOT import computeOptThreshold, createPseudoNoise
from sklearn.decomposition._pca import _infer_dimension

from torchcnl._noise.law import typical_values

from .evbmf import evbmf
from .problems import Array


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


def spectra(s: Array, p: int, rules: Iterable[str]) -> dict[str, Array]:
    """The denoised singular values: shrunk, and cut at the rank that each of the `rules` finds."""
    cuts = {f"cut at {n}": s * (np.arange(len(s)) < RANK_RULES[n](s, p)[0]) for n in rules}
    return {"Gavish-Donoho shrinkage": optimal_shrinkage(s, p)} | cuts


def quadratic_inverse(X: Array) -> Array:
    """Ledoit and Wolf's quadratic-inverse shrinkage of the correlations, on the sample's scales."""
    std, (n, p) = X.std(0, ddof=1), (len(X) - 1, X.shape[1])
    values, V = np.linalg.eigh(np.corrcoef(X.T))
    ratio, inverse = p / n, 1 / values[max(p - n, 0) :]
    h, column = min(ratio, 1 / ratio) ** 0.7 / p**0.35, inverse[:, None]
    weight = column / ((column - inverse) ** 2 + (h * column) ** 2)
    shrinker, conjugate = (weight * (column - inverse)).mean(0), (weight * h * column).mean(0)
    amplitude = shrinker**2 + conjugate**2
    if p <= n:
        best = 1 / (
            inverse * ((1 - ratio) ** 2 + 2 * ratio * (1 - ratio) * shrinker + ratio**2 * amplitude)
        )
    else:
        best = np.r_[np.full(p - n, 1 / ((ratio - 1) * inverse.mean())), 1 / (inverse * amplitude)]
    return (V * best * p / best.sum()) @ V.T * np.outer(std, std)
