"""What a model predicts: the cost of a mean, and the spectrum of more rows."""

from __future__ import annotations

import contextlib
import io
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import torch

import torchcnl
from torchcnl.polynomial import PolynomialModel

from . import real
from .measure import race, table
from .polynomials import correlated_signal
from .problems import Array

SIZE, DRAWS = 1000, 5
FUNCTIONS = {
    "log(1 + x)": torch.log1p,
    "log(1 + 100 x)": lambda x: torch.log1p(100 * x),
    "abs(x - 1)": lambda x: (x - 1).abs(),
}


def by_a_draw(model: torch.nn.Module, dtype: torch.dtype) -> None:
    model._draw(lambda m, n: torch.randn(m, n, dtype=dtype) / n**0.5).log1p().mean().backward()


def by_expect(model: torch.nn.Module, f: object) -> None:
    model.expect(f).backward()


def speed_rows() -> Iterator[list[str]]:
    ramp = torch.linspace(0.1, 2, SIZE)
    for name, model in {
        "signal plus noise": torchcnl.SPN(3 * SIZE // 2, SIZE, ramp, 0.5),
        "compound Wishart": torchcnl.CW(SIZE, SIZE, ramp),
        "`A + R Z C`": PolynomialModel(correlated_signal(SIZE)),
    }.items():
        for dtype in (torch.float64, torch.float32):
            jobs = [partial(by_expect, model.to(dtype), f) for f in FUNCTIONS.values()]
            (draw,), ours = race(partial(by_a_draw, model, dtype)), race(*jobs)
            label = f"{name}, {str(dtype).removeprefix('torch.')}"
            yield [label, f"{1e3 * ours[0]:.1f} ms", *(f"{draw / time:.0f}" for time in ours)]


def tables(rng: np.random.Generator) -> dict[str, Array]:
    digits = real.TABLES["digits"]() / 16
    prices = pd.read_csv(real.shipped("skfolio", "datasets/data/sp500_dataset.csv.gz"), index_col=0)
    return {
        "random features of digits": np.tanh(digits @ rng.normal(size=(64, 150)) / 4),
        "hyperspectral pixels": real.pixels()[:2400],
        "fewer pixels": real.pixels()[:1000],
        "stock returns": np.diff(np.log(prices.to_numpy()), axis=0)[-400:],
        "personality items": real.OTHER_TABLES["personality items"]()[:800],
        "train ridership": real.TABLES["train ridership"]()[:400],
    }


def predicted(model: torchcnl.CompoundWishart, rows: int) -> Array:
    """The typical eigenvalues of the covariance of so many centred rows."""
    d = rows - 1
    return model.resized(d).quantile((d - model.p + np.arange(model.p) + 0.5) / d).detach().numpy()


def by_freealg(sample: Array, rows: int) -> Array:
    """It extrapolates a principal submatrix, and the rows' Gram matrix is one."""
    import freealg

    vars(np).setdefault("trapz", np.trapezoid)  # it calls the name that NumPy 2.4 dropped
    centred = sample - sample.mean(0)
    gram = centred @ centred.T / sample.shape[1]
    unit = np.trace(gram) / len(gram)
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        try:
            values = freealg.eigvalsh(gram / unit, rows, psd=True, seed=0)
        except (ValueError, RuntimeError, IndexError, np.linalg.LinAlgError):
            return np.full(rows, np.nan)
    return np.sort(values) * unit * sample.shape[1] / (rows - 1)


def errors(X: Array) -> list[float]:
    """The mean absolute error of the logarithms, over the eigenvalues that an eighth can show."""
    sample = X[: len(X) // 8]
    shown = min(X.shape[1], len(sample) - 1)
    whole, small = (np.linalg.eigvalsh(np.cov(rows.T)) for rows in (X, sample))
    guesses = (
        small,
        predicted(torchcnl.estimate_covariance(sample).model, len(X)),
        predicted(torchcnl.fit(torchcnl.CW.from_matrix(sample), sample).model, len(X)),
        by_freealg(sample, len(X)),
    )
    with np.errstate(all="ignore"):
        return [np.abs(np.log(guess[-shown:] / whole[-shown:])).mean() for guess in guesses]


def spectrum_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    for name, values in tables(rng).items():
        X = np.asarray(values, float)
        found = np.array([errors(rng.permutation(X)) for _ in range(DRAWS)])
        small, *others = found.mean(0)
        shares = [f"{error / small:.2f}" if np.isfinite(error) else "fails" for error in others]
        yield [name, f"{len(X):,} x {X.shape[1]}", f"{small:.2f}", *shares]


def run(seed: int) -> None:
    torch.manual_seed(seed)
    table(
        f"One draw with its backward, over `expect` with its own, at d = {SIZE:,}",
        ["model", "time of the first", *(f"`{name}`" for name in FUNCTIONS)],
        speed_rows(),
    )
    table(
        "Eigenvalues from an eighth of the rows: error over the small sample's",
        ["table", "size", "the small sample's", "`estimate_covariance`", "`fit`", "freealg"],
        spectrum_rows(np.random.default_rng(seed)),
    )
