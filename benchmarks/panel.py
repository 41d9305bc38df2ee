"""Real tables as the signal, under added noise of four kinds; and tables of discrete values."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator

import numpy as np

import torchcnl
from torchcnl._estimators.flags import Code

from . import noises, real, rivals
from .measure import percent, race, table
from .noise import dyson_equalizer
from .problems import Array

KINDS = ("white", "column levels", "row and column levels", "rows correlated")
LEVEL, GOOD = 0.7, 1.2


def mixers(rng: np.random.Generator, kind: str, m: int, n: int) -> tuple[Array, Array]:
    """For the rows and the columns. The noise that they make has the mean variance 1."""
    rows = noises.autoregressive(m, 0.6) if kind == "rows correlated" else np.eye(m)
    rows = noises.levels(rng, m, 5) if kind == "row and column levels" else rows
    columns = noises.levels(rng, n, 5) if "levels" in kind else np.eye(n)
    return rows * m**0.5 / np.linalg.norm(rows), columns * n**0.5 / np.linalg.norm(columns)


def denoised(Y: Array, A: Array) -> tuple[float, bool]:
    """The squared error, and whether there was a warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        clean = torchcnl.denoise(Y, missing="impute")
    return float(np.sum((clean - A) ** 2)), bool(caught)


def noisy(rng: np.random.Generator, values: Array, kind: str) -> tuple[Array, Array, float]:
    """The signal, the same with noise, and the oracle's squared error."""
    A = values[:600, :400] - values[:600, :400].mean(0)
    A /= A.std()
    R, C = mixers(rng, kind, *A.shape)
    white = np.linalg.solve(R, A) / C.diagonal()
    seen = white + LEVEL * rng.normal(size=A.shape)
    U, _, Vh = np.linalg.svd(seen, full_matrices=False)
    least = np.sum(
        (R @ (U * np.einsum("ik,ij,kj->k", U, white, Vh, optimize=True)) @ Vh @ C - A) ** 2
    )
    return A, R @ seen @ C, float(least)


def by_rivals(Y: Array) -> dict[str, Array]:
    """Each is given the matrix with its longer side first."""
    if len(Y) < Y.shape[1]:
        return {name: clean.T for name, clean in by_rivals(Y.T).items()}
    U, s, Vh = np.linalg.svd(Y, full_matrices=False)
    spectra = rivals.spectra(s, len(Y), ("MP-PCA", "ScreeNOT"))
    cleans = {name: U * values @ Vh for name, values in spectra.items()}
    return cleans | {"Dyson equalizer": dyson_equalizer(Y)[1]}


def rival_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    scores: dict[str, list[float]] = {}
    for load in real.TABLES.values():
        values = np.asarray(load(), float)
        for kind in KINDS:
            A, Y, least = noisy(rng, values, kind)
            ours = {f"torchcnl, `refine={r}`": torchcnl.denoise(Y, refine=r) for r in (False, True)}
            for name, clean in (ours | by_rivals(Y)).items():
                scores.setdefault(name, []).append(np.log(np.sum((clean - A) ** 2) / least))
    for name, logs in scores.items():
        figures = *np.reshape(logs, (-1, len(KINDS))).mean(0), np.mean(logs), max(logs)
        yield [name, *(f"{figure:.2f}" for figure in np.exp(figures))]


def floor_rows() -> Iterator[list[str]]:
    """Real tables as they are, with no noise added."""
    named = [np.asarray(load(), float) for load in (real.TABLES | real.OTHER_TABLES).values()]
    groups = {"named on this page": [values[:600, :400] for values in named]}
    for name, tables in (groups | {"R's data sets": list(real.all_of_r())}).items():
        found = np.array([_floors(values) for values in tables])
        yield [name, str(len(tables)), *map(percent, found.T)]


def _floors(Y: Array) -> list[bool]:
    """Whether there is none under white noise; the same by default; and whether that is flagged."""
    both = [torchcnl.estimate_signal(Y, center=True, noise=noise) for noise in ("white", "auto")]
    codes = [[flag.code for flag in estimate._flags[0]] for estimate in both]
    lacks = [Code.NO_FLOOR in c or not e.noise_std for e, c in zip(both, codes, strict=True)]
    return [*lacks, not both[1].reliable]


def cell(rng: np.random.Generator, values: Array, kind: str) -> list[float]:
    """The error over the oracle's and whether it warned, without holes and with 10%."""
    A, Y, least = noisy(rng, values, kind)
    (whole, warned), (holed, again) = (
        denoised(M, A) for M in (Y, np.where(rng.random(A.shape) < 0.1, np.nan, Y))
    )
    return [whole / least, warned, holed / least, again]


def panel_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    cells = []
    for name, load in real.TABLES.items():
        values = np.asarray(load(), float)
        cells += [cell(rng, values, kind) for kind in KINDS]
        yield [name, *(f"{found[0]:.2f}" for found in cells[-len(KINDS) :])]
    whole, warned, holed, again = np.array(cells).reshape(-1, len(KINDS), 4).transpose(2, 1, 0)
    for name, errors in (("geometric mean", whole), ("the same with 10% missing", holed)):
        yield [name, *(f"{np.exp(np.log(column).mean()):.2f}" for column in errors)]
    for name, flags in (
        (f"warns, of those under {GOOD}", warned),
        ("the same with 10% missing", again),
    ):
        yield [name, *(percent(f[e < GOOD]) for f, e in zip(flags, whole, strict=True))]


def broad_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    """Tables are grouped by how well the model that is told the kind of noise does on them."""
    scores = []
    for values in real.all_of_r():
        for kind, named in zip(KINDS, ("white", "levels", "levels", "correlated"), strict=True):
            A, Y, least = noisy(rng, values, kind)
            cleans = (torchcnl.denoise(Y, noise=noise) for noise in ("auto", named))
            scores.append([np.log(np.sum((clean - A) ** 2) / least) for clean in cleans])
    logs = np.reshape(scores, (-1, len(KINDS), 2))
    fair = logs[..., 1].mean(1) < np.log(1.3)
    for name, group in (("under 1.3", logs[fair]), ("over it", logs[~fair])):
        cells = [f"{auto:.2f} ({named:.2f})" for auto, named in np.exp(group.mean(0))]
        yield [name, str(len(group)), *cells, f"{np.exp(group[..., 0].max()):.1f}"]


def discrete_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    def row(name: str, tables: list[tuple[Array, int]]) -> list[str]:
        found = [(torchcnl.estimate_signal(Y, center=True), rank) for Y, rank in tables]
        errors = np.array([abs(estimate.rank - rank) for estimate, rank in found])
        flagged = np.array([not estimate.reliable for estimate, _ in found])
        return [name, percent(errors == 0), percent(errors <= 1), percent(flagged)]

    sizes = list(itertools.product((400, 2000), (2, 4, 6), (4, 8), (2, 3, 5, 7, 11)))
    for name, skew in (("ratings, symmetric", 0), ("ratings, skewed", 1)):
        yield row(name, [(noises.ratings(rng, *size, skew), size[1]) for size in sizes])
    sizes = list(itertools.product((60, 150, 400), (1000, 2000), (2, 3, 4, 5), (0, 1)))
    yield row("genotypes", [(noises.genotypes(rng, *size[:3]), size[2] - 1) for size in sizes])


def run(seed: int) -> None:
    rng = np.random.default_rng(seed)
    table("Real tables: squared error over the oracle's", ["table", *KINDS], panel_rows(rng))
    header = ["method", *KINDS, "all", "worst cell"]
    table("The same beside rivals", header, rival_rows(np.random.default_rng([seed, 1])))
    header = ["tables", "count", "no floor, as white noise", "no floor, by default", "flagged"]
    table("Real tables as they are", header, floor_rows())
    header = ["the named model scores", "tables", *KINDS, "worst"]
    table("All of R's tables", header, broad_rows(np.random.default_rng(seed)))
    table("Discrete values", ["table", "exact rank", "within 1", "flagged"], discrete_rows(rng))
    pixels = real.TABLES["hyperspectral pixels"]()[:4000].astype(float)
    chosen, white = race(
        *(lambda n=n: torchcnl.estimate_signal(pixels, noise=n) for n in ("auto", "white"))
    )
    table(
        "4,000 hyperspectral pixels",
        ["time", "over white"],
        [[f"{chosen:.1f} s", f"{chosen / white:.1f}"]],
    )
