"""Covariance matrices, population spectra and portfolios."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

import numpy as np
from nonlinshrink import shrink_cov
from skfolio.datasets import load_sp500_dataset
from sklearn.covariance import ledoit_wolf, oas

import torchcnl

from . import rivals
from .measure import table
from .noises import autoregressive
from .problems import Array, orthonormal, population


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
            root = (
                orthonormal(rng, p, p) * b**0.5
            )  # a diagonal population would flatter standardising
            draws = (rng.normal(size=(n, p)) @ root.T for _ in range(20 if p <= 100 else 5))
            errors = []
            for X in draws:
                # With about as many samples as features, the rival refuses some draws as singular.
                with contextlib.suppress(Singular):
                    errors.append([np.linalg.norm(f(X) - root @ root.T) for f in METHODS.values()])
            ours, *others = np.mean(errors, 0)
            ratios.append(ours / np.array(others))
        every += ratios
        yield [name, *(f"{nonlinear:.3f} ({linear:.2f})" for nonlinear, linear in ratios)]
    for name, cells in (("mean of all", every), ("mean without flat", every[len(SHAPES) :])):
        nonlinear, linear = np.mean(cells, 0)
        yield [name, f"{nonlinear:.3f} ({linear:.2f})", *[""] * (len(SHAPES) - 1)]


def spectrum_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    for name in SPECTRA:
        b = population(name, 100)
        found = torchcnl.estimate_covariance(
            rng.normal(size=(60, 300, 100)) * b**0.5 @ orthonormal(rng, 100, 100)
        )
        spectra = found.eigenvalues, found.sample_eigenvalues
        errors = (
            np.linalg.norm(values - b, axis=-1).mean() / np.linalg.norm(b) for values in spectra
        )
        yield [name, *(f"{error:.3f}" for error in errors)]


def hard_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    """Over the best of Ledoit-Wolf, OAS and nonlinear shrinkage, on the four uneven spectra."""
    methods = [*METHODS.values(), lambda X: oas(X)[0]]
    for name, rho in (
        ("correlated 0.5", 0.5),
        ("correlated 0.95", 0.95),
        ("Student, 4 degrees", 0),
    ):
        cells = []
        for n, p in ((60, 100), (200, 50), (1000, 100)):
            ratios = []
            for spectrum in SPECTRA[1:]:
                root, errors = orthonormal(rng, p, p) * population(spectrum, p) ** 0.5, []
                for _ in range(5):
                    X = autoregressive(n, rho) @ rng.normal(size=(n, p)) @ root.T
                    X = X if rho else X * np.sqrt(2 / rng.chisquare(4, (n, 1)))
                    with contextlib.suppress(Singular):
                        errors.append([np.linalg.norm(f(X) - root @ root.T) for f in methods])
                ours, *others = np.mean(errors, 0)
                ratios.append(ours / min(others))
            cells.append(f"{np.mean(ratios):.2f} ({max(ratios):.2f})")
        yield [name, *cells]


def unit_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    for n, p in ((60, 100), (500, 100)):
        cells = []
        for dtype in (np.float64, np.float32):
            scale = 10 ** rng.uniform(-4, 4, (10, 1, p))
            X = (0.6 * rng.normal(size=(10, n, 1)) + 0.8 * rng.normal(size=(10, n, p))) * scale
            found = torchcnl.estimate_covariance(X.astype(dtype)).covariance.diagonal(0, 1, 2)
            cells.append(f"{np.exp(np.abs(np.log(found / scale[:, 0] ** 2)).max()):.2f}")
        yield [f"{n} x {p}", *cells]


def portfolios(returns: Array, window: int) -> Array:
    """Minimum-variance weights from a window of daily returns, held for the next 63 days.

    Gives the variance of torchcnl's and of standardised QIS's, over that of Ledoit-Wolf's.
    """
    methods, held = (METHODS["torchcnl"], rivals.quadratic_inverse, METHODS["Ledoit-Wolf"]), []
    for end in range(250, len(returns) - 63, 63):
        X = returns[end - window : end]
        if X.std(0).all():  # a price that never moved cannot be standardised
            weights = np.linalg.inv(np.stack([f(X) for f in methods])).sum(-1)
            held.append(returns[end : end + 63] @ weights.T / weights.sum(-1))
    *ours, linear = np.vstack(held).var(0)
    return np.array(ours) / linear


def portfolio_rows() -> Iterator[list[str]]:
    returns = load_sp500_dataset().pct_change().dropna().to_numpy()
    for window in (30, 60, 120, 250):
        yield [str(window), *(f"{ratio:.3f}" for ratio in portfolios(returns, window))]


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
        "Dependent and heavy-tailed rows: Frobenius error over the best rival's, mean (worst)",
        ["rows", "60 x 100", "200 x 50", "1,000 x 100"],
        hard_rows(rng),
    )
    table(
        "Columns whose scales span 1e8: the worst variance's factor from the truth",
        ["samples x features", "float64", "float32"],
        unit_rows(rng),
    )
    table(
        "Portfolio of 20 stocks: out-of-sample variance, over Ledoit-Wolf's",
        ["days of data", "torchcnl", "standardised QIS"],
        portfolio_rows(),
    )
