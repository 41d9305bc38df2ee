"""Empirical variational Bayesian matrix factorisation, the paper's rival."""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from .problems import Array


def evbmf(s: Array, p: int) -> tuple[int, float]:
    """The rank and noise level of its global solution, for the singular values of p x d."""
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
