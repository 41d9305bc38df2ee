"""New rows under an earlier fit; how often real tables are warned of; a covariance in LDA."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sklearn import datasets
from sklearn.covariance import LedoitWolf
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import StratifiedKFold, cross_val_score

import torchcnl
from torchcnl.sklearn import CauchyCovariance, CauchyPCA

from . import real
from .measure import percent, race, table, threads
from .noises import low_rank
from .panel import KINDS, mixers
from .problems import Array

Trials = Iterator[tuple[bool, bool]]  # for each call, whether it warned, and whether it was bad


def warned(call: Callable[..., Any], *arguments: Any) -> tuple[Any, bool]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call(*arguments)
    return result, bool(caught)


def with_noise(rng: np.random.Generator, values: Array, kind: str, level: float) -> list[Array]:
    A = (values - values.mean(0)) / (values - values.mean(0)).std()
    R, C = mixers(rng, kind, *A.shape)
    return [A, A + level * R @ rng.normal(size=A.shape) @ C]


def held_out(A: Array, Y: Array) -> float:
    """For the last tenth of the rows."""
    new = np.arange(len(Y)) >= 0.9 * len(Y)
    cleans = (
        torchcnl.decompose(Y[~new]).apply(Y[new]),
        torchcnl.denoise(Y)[new],
    )
    later, together = (np.sum((clean - A[new]) ** 2) for clean in cleans)
    return later / together


def apply_rows(rng: np.random.Generator, tables: list[Array]) -> Iterator[list[str]]:
    groups = {"real tables": tables}
    for m, n in ((1000, 50), (300, 300), (100, 1000)):
        groups[f"rank 5, {m} x {n}"] = [low_rank(rng, m, n, 5) for _ in range(6)]
    for name, group in groups.items():
        cases = itertools.product(group, KINDS)
        ratios = np.array(
            [held_out(*with_noise(rng, rng.permutation(A), k, 0.7)) for A, k in cases]
        )
        mean = f"{np.exp(np.log(ratios).mean()):.2f}"
        yield [name, str(len(ratios)), mean, percent(ratios > 1.15), f"{ratios.max():.2f}"]


def denoising(rng: np.random.Generator, values: Array) -> Trials:
    """Bad if the copy is further from the truth than the input was, by a tenth."""
    for kind, level in itertools.product(KINDS[:2], (0.1, 0.3, 0.7)):
        A, Y = with_noise(rng, values, kind, level)
        clean, flagged = warned(torchcnl.denoise, Y)
        yield flagged, np.sum((clean - A) ** 2) > 1.1 * np.sum((Y - A) ** 2)


def main_components(Y: Array) -> CauchyPCA:
    return CauchyPCA(keep="major_rank").fit(Y)


def components(rng: np.random.Generator, values: Array) -> Trials:
    """With a code for missing values, or with identifiers. Bad if the components then hold a tenth
    less of the table's own variance."""
    X, spread = values - values.mean(0), values.std(0).max()
    own = np.sum((X @ main_components(values).components_.T) ** 2)
    coded = np.where(rng.random(X.shape) < 0.01, values.min() - 999 * spread, values)
    numbered = np.c_[values / spread, 10_000 + rng.permutation(len(X))]
    for Y in (coded, numbered):
        found, flagged = warned(main_components, Y)
        yield flagged, np.sum((X @ found.components_[:, : X.shape[1]].T) ** 2) < 0.9 * own


def covariances(rng: np.random.Generator, values: Array) -> Trials:
    """From some random rows. Bad if the others are less likely than under Ledoit and Wolf's
    estimate, by 0.1 nats a column."""
    for share in (0.25, 0.5, 0.75):
        known, new = np.split(rng.permutation(values), [int(share * len(values))])
        ours, flagged = warned(CauchyCovariance().fit, known)
        yield flagged, ours.score(new) < LedoitWolf().fit(known).score(new) - 0.1 * values.shape[1]


def warning_rows(rng: np.random.Generator, groups: dict[str, list[Array]]) -> Iterator[list[str]]:
    calls = {
        "`denoise`": (torchcnl.denoise, denoising),
        '`CauchyPCA(keep="major_rank")`': (main_components, components),
        "`estimate_covariance`": (torchcnl.estimate_covariance, covariances),
    }
    for (name, (call, trials)), (group, tables) in itertools.product(calls.items(), groups.items()):
        plain = np.array([warned(call, values)[1] for values in tables])
        flagged, bad = np.array([trial for values in tables for trial in trials(rng, values)]).T
        caught = f"{flagged[bad].sum()} of {bad.sum()}"
        yield [
            name,
            group,
            percent(plain),
            caught,
            "" if trials is components else percent(flagged[~bad]),
        ]


def discriminant_rows() -> Iterator[list[str]]:
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    tissue = real.from_r("dslabs", "tissue_gene_expression")
    names = "wine", "breast_cancer", "digits"
    sets = {name: getattr(datasets, f"load_{name}")(return_X_y=True) for name in names}
    sets["gene expression"] = tissue.iloc[:, :500].to_numpy(float), tissue.iloc[:, -1]
    for name, (X, y) in sets.items():
        both = [
            LinearDiscriminantAnalysis("lsqr", covariance_estimator=kind())
            for kind in (CauchyCovariance, LedoitWolf)
        ]
        with threads(1), warnings.catch_warnings(action="ignore"):
            ours, theirs = race(*(lambda each=each, X=X, y=y: each.fit(X, y) for each in both))
            scores = [f"{cross_val_score(each, X, y, cv=folds).mean():.1%}" for each in both]
        yield [name.replace("_", " "), f"{ours / theirs:.1f}", *scores]


def run(seed: int) -> None:
    rng = np.random.default_rng(seed)
    loaders = (real.TABLES | real.OTHER_TABLES).values()
    named = [np.asarray(load(), float)[:600, :400] for load in loaders]
    header = ["signal", "cases", "geometric mean", "over 1.15", "worst"]
    table("New rows: error over that of denoising all together", header, apply_rows(rng, named))
    named += itertools.islice(real.with_own_signal(), 6)
    groups = {"named": named, "R's": list(real.all_of_r())}
    header = ["call", "tables", "warns on them as they are", "bad answers that warn", "others"]
    table("Warnings on real tables", header, warning_rows(rng, groups))
    header = ["data", "time over Ledoit-Wolf's", "accuracy", "with Ledoit-Wolf"]
    table("Linear discriminant analysis", header, discriminant_rows())
