"""`refine`, `major_rank`, `noise_sample`, unbiased scores, and the covariance of real tables."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
from sklearn.covariance import ledoit_wolf
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline

import torchcnl
from torchcnl.sklearn import CauchyPCA

from . import noises, panel, real
from .measure import percent, race, table
from .problems import Array, orthonormal, sparse_signal

SHAPES = ((300, 200), (1000, 200), (500, 500))


def gain(Y: Array, A: Array) -> float:
    better, plain = (np.sum((torchcnl.denoise(Y, refine=r) - A) ** 2) for r in (True, False))
    return float(better / plain)


def panel_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    cells = []
    for name, load in real.TABLES.items():
        values = np.asarray(load(), float)
        for kind in panel.KINDS:
            A, Y, least = panel.noisy(rng, values, kind)
            errors = (np.sum((torchcnl.denoise(Y, refine=r) - A) ** 2) for r in (True, False))
            cells.append(np.divide(list(errors), least))
        yield [name, *(f"{ours:.2f} ({ours / plain:.2f})" for ours, plain in cells[-4:])]
    means = np.exp(np.log(cells).reshape(-1, 4, 2).mean(0))
    yield ["geometric mean", *(f"{ours:.2f} ({ours / plain:.2f})" for ours, plain in means)]


def sparse_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    for share in (0.02, 0.05, 0.1, 1):
        cells = []
        for rank in (1, 3, 5):
            signals = [sparse_signal(rng, *shape, rank, share) for shape in SHAPES * 3]
            cells.append(np.mean([gain(A + rng.normal(size=A.shape), A) for A in signals]))
        yield [f"{share:.0%}", *(f"{cell:.3f}" for cell in cells)]


def time_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    shapes = (200, 100), (600, 400), (2000, 1000), (5000, 100), (20_000, 50)
    signals = {f"{m:,} x {n:,}": noises.low_rank(rng, m, n, 5) for m, n in shapes}
    inputs = {name: A + rng.normal(size=A.shape) for name, A in signals.items()}
    inputs["the photograph"] = panel.noisy(rng, real.TABLES["photograph"](), "white")[1]
    for name, Y in inputs.items():
        better, plain = race(*(partial(torchcnl.denoise, Y, refine=r) for r in (True, False)))
        yield [name, f"{better / plain:.1f}"]


def major_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    people = real.OTHER_TABLES["personality items"]().to_numpy(float)
    abilities = real.OTHER_TABLES["ability tests"]().to_numpy(float)
    cases = {f"`bfi`, {m:,} rows": (people, m, 10) for m in (800, 1500, len(people))}
    for name, (values, rows, draws) in (cases | {"`HS.data`": (abilities, 301, 1)}).items():
        found = [
            torchcnl.estimate_signal(rng.permutation(values)[:rows], center=True)
            for _ in range(draws)
        ]
        ranks = np.array([(estimate.major_rank, estimate.rank) for estimate in found]).T
        yield [name, *(" to ".join(map(str, sorted({min(r), max(r)}))) for r in ranks)]
    draws = (rng.normal, rng.exponential, rng.lognormal)
    sizes = itertools.product(draws, ((100, 20), (50, 300), (1000, 30)))
    batches = [torchcnl.estimate_signal(f(size=(100, *size)), noise="white") for f, size in sizes]
    zero = np.concatenate([batch.major_rank == 0 for batch in batches])
    yield ["independent columns", f"0 in {percent(zero)}", ""]


def sample_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    mixers = {
        "white": np.eye,
        "neighbours correlated 0.8": partial(noises.autoregressive, rho=0.8),
        "four common factors": lambda n: np.c_[np.eye(n), rng.normal(size=(n, 4))],
        "random, condition 10": lambda n: orthonormal(rng, n, n) * np.geomspace(1, 10**0.5, n),
        "random, condition 10,000": lambda n: orthonormal(rng, n, n) * np.geomspace(1, 100, n),
        "Wishart": lambda n: rng.normal(size=(n, n + 5)),
    }
    for name, make in mixers.items():
        exact, cells = [], []
        for (m, n), times in itertools.product(((100, 100), (400, 50)), (2, 5)):
            errors = []
            for rank in (0, 1, 3, 5, 8):
                C = np.linalg.cholesky((root := make(n)) @ root.T / np.sum(root**2) * n).T
                A = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n))
                Y, sample = A + rng.normal(size=(m, n)) @ C, rng.normal(size=(times * n, n)) @ C
                found = torchcnl.decompose(Y, noise_sample=sample)
                best = torchcnl.denoise(Y @ np.linalg.inv(C), noise="white") @ C
                exact.append(found.estimate.rank == rank)
                errors += [np.sum((found.clean - A) ** 2) / np.sum((best - A) ** 2)] if rank else []
            cells.append(f"{np.mean(errors):.2f}")
        yield [name, percent(np.array(exact)), *cells]


def score_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    axis, genes = orthonormal(rng, 2000, 1).T, real.from_r("dslabs", "tissue_gene_expression")
    known, new = (
        3.5 * rng.normal(size=(m, 1)) @ axis + rng.normal(size=(m, 2000)) for m in (100, 2000)
    )
    X, y = genes.iloc[:, :500].to_numpy(float), genes["y"]
    for unbiased in (False, True):
        fitted, accuracies = CauchyPCA(unbiased=unbiased).fit(known), []
        for level in (0, 1.5):
            steps = CauchyPCA(unbiased=unbiased), LogisticRegression(max_iter=2000)
            seen = X + level * np.random.default_rng(0).normal(size=X.shape)
            folds = StratifiedKFold(5, shuffle=True, random_state=0)
            accuracies.append(cross_val_score(make_pipeline(*steps), seen, y, cv=folds))
        spreads = (f"{fitted.transform(rows)[:, 0].std():.1f}" for rows in (known, new))
        yield [f"`unbiased={unbiased}`", *spreads, *map(percent, accuracies)]


def held_out(covariance: Array, rows: Array) -> float:
    """Minus the log-likelihood of centred rows, in nats a column, up to a constant."""
    distances = np.trace(np.linalg.solve(covariance, rows.T @ rows / len(rows)))
    return float(np.linalg.slogdet(covariance)[1] + distances) / (2 * len(covariance))


def covariance_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    for name, load in (real.TABLES | real.OTHER_TABLES).items():
        values = np.asarray(load(), float)[:3000]
        values, found = values[:, : min(100, len(values) * 3 // 4)], []
        for share in (0.5, 1, 4) * 4:
            if (rows := int(share * values.shape[1])) <= len(values) - 10:
                known, new = np.split(rng.permutation(values), [rows])
                ours, new = torchcnl.estimate_covariance(known), new - known.mean(0)
                excess = held_out(ours.covariance, new) - held_out(ledoit_wolf(known)[0], new)
                found.append(excess if ours.reliable else np.nan)
        kept = [excess for excess in found if not np.isnan(excess)]
        cells = [f"{f(kept):.2f}" if kept else "-" for f in (np.median, np.max)]
        yield [name, *cells, f"{len(found) - len(kept)} of {len(found)}"]


def run(seed: int) -> None:
    rng = partial(np.random.default_rng, seed)
    table("`refine`: error over the oracle's", ["table", *panel.KINDS], panel_rows(rng()))
    table(
        "`refine`: error over the default's", ["not zero", "rank 1", "3", "5"], sparse_rows(rng())
    )
    table("`refine`: time", ["matrix", "over the default's"], time_rows(rng()))
    table("The major rank", ["table", "major rank", "rank"], major_rows(rng()))
    sizes = "100 x 100, twice", "5 times", "400 x 50, twice", "5 times"
    table("A sample of the noise", ["covariance", "exact rank", *sizes], sample_rows(rng()))
    header = ["", "training rows", "new rows", "tissue named right", "with added noise"]
    table("Scores", header, score_rows(rng()))
    table(
        "Covariance of real tables", ["table", "median", "worst", "flagged"], covariance_rows(rng())
    )
