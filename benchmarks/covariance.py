"""Covariance matrices, population spectra and portfolios."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

import numpy as np
from nonlinshrink import shrink_cov
from skfolio.datasets import load_sp500_dataset
from sklearn.covariance import ledoit_wolf

import torchcnl

from .measure import table
from .problems import Array, population


class Singular(Exception):
    pass


def nonlinear_shrinkage(X: Array) -> Array:
    try:
        return shrink_cov(X)
    except ValueError as error:
        raise Singular from error


SPECTRA = ("flat", "clustered", "uniform", "power law", "spiked")
METHODS: dict[str, Callable[[Array], Array]] = {
    "torchcnl": lambda X: torchcnl.estimate_covariance(X).covariance,
    "nonlinear shrinkage": nonlinear_shrinkage,
    "Ledoit-Wolf": lambda X: ledoit_wolf(X)[0],
}
SHAPES = ((50, 100), (100, 100), (300, 100), (60, 30), (200, 400), (1000, 200))


def frobenius_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    every = []
    for name in SPECTRA:
        ratios = []
        for n, p in SHAPES:
            b = population(name, p)
            draws = (rng.normal(size=(n, p)) * b**0.5 for _ in range(20 if p <= 100 else 5))
            errors = []
            for X in draws:
                # With about as many samples as features, the rival refuses some draws as singular.
                with contextlib.suppress(Singular):
                    errors.append([np.linalg.norm(f(X) - np.diag(b)) for f in METHODS.values()])
            ours, *others = np.mean(errors, 0)
            ratios.append(ours / np.array(others))
        every += ratios
        yield [name, *(f"{nonlinear:.3f} ({linear:.2f})" for nonlinear, linear in ratios)]
    nonlinear, linear = np.mean(every, 0)
    yield ["mean of all", f"{nonlinear:.3f} ({linear:.2f})", *[""] * (len(SHAPES) - 1)]


def spectrum_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    for name in SPECTRA:
        b = population(name, 100)
        found = torchcnl.estimate_covariance(rng.normal(size=(60, 300, 100)) * b**0.5)
        spectra = found.eigenvalues, found.sample_eigenvalues
        errors = (
            np.linalg.norm(values - b, axis=-1).mean() / np.linalg.norm(b) for values in spectra
        )
        yield [name, *(f"{error:.3f}" for error in errors)]


def portfolio_rows() -> Iterator[list[str]]:
    """Minimum-variance weights from a window of daily returns, held for the next 63 days."""
    returns = load_sp500_dataset().pct_change().dropna().to_numpy()
    for window in (15, 30, 60, 250):
        held = []
        for end in range(250, len(returns) - 63, 63):
            with contextlib.suppress(Singular):
                covariances = np.stack([f(returns[end - window : end]) for f in METHODS.values()])
                weights = np.linalg.inv(covariances).sum(-1)
                held.append(returns[end : end + 63] @ weights.T / weights.sum(-1))
        yield [str(window), *(f"{1e4 * variance:.3f}" for variance in np.vstack(held).var(0))]


def run(seed: int) -> None:
    rng = np.random.default_rng(seed)
    table(
        "Covariance: Frobenius error over nonlinear shrinkage's (and over Ledoit-Wolf's)",
        ["samples x features", *(f"{n} x {p}" for n, p in SHAPES)],
        frobenius_rows(rng),
    )
    table(
        "Population spectrum: relative error, 300 samples x 100 features",
        ["spectrum", "torchcnl", "sample eigenvalues"],
        spectrum_rows(rng),
    )
    table(
        "Portfolio of 20 stocks: out-of-sample variance of the daily return, in percent squared",
        ["days of data", *METHODS],
        portfolio_rows(),
    )
