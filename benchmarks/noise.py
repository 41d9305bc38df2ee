"""Noise that is not white, simulated and real, beside the tools that are made for it."""

from __future__ import annotations

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import torchcnl

from . import noises, real, rivals
from .measure import percent, table, threads
from .problems import Array

REPEATS = 4


def dyson_equalizer(Y: Array) -> tuple[int, Array]:
    from dyson_equalizer.dyson_equalizer import DysonEqualizer

    with warnings.catch_warnings(action="ignore"):
        found = DysonEqualizer(Y).compute()
    return int(found.r_hat), found.X_bar


def rival_ranks(Y: Array) -> list[float]:
    ranks, s = [np.nan], np.linalg.svd(Y, compute_uv=False)
    with contextlib.suppress(ValueError, np.linalg.LinAlgError):
        ranks = [dyson_equalizer(Y)[0]]
    return [*ranks, rivals.screenot(s, max(Y.shape))[0]]


def cases(rng: np.random.Generator, top: float, make: noises.Maker) -> Iterator[noises.Case]:
    for shape in noises.SHAPES:
        for rank in noises.ranks(top, *shape) * REPEATS:
            yield make(rng, *shape, rank)


def is_silent(found: torchcnl.SignalEstimate, rank: int) -> bool:
    return bool(found.reliable and abs(found.rank - rank) > max(2, 0.2 * rank))


def covers(found: torchcnl.SignalEstimate, rank: int, level: float) -> list[bool]:
    (least, most), (low, high) = found.rank_interval, found.noise_std_interval
    return [least <= rank <= most, low <= level <= high]


def timed(job: Callable[[], Array]) -> tuple[Array, float]:
    """On one thread: NumPy's still spin after making the data, and would slow a second one."""
    with threads(1):
        start = time.perf_counter()
        return job(), time.perf_counter() - start


def covered_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    for name, (top, make) in noises.COVERED.items():
        shares, costs = [], []
        for clean, Y, rank, mixers in cases(rng, top, make):
            assert mixers is not None
            R, C = mixers
            found, white = (
                torchcnl.estimate_signal(Y),
                np.linalg.solve(R, np.linalg.solve(C, Y.T).T),
            )
            ours, spent = timed(partial(torchcnl.denoise, Y))
            best, least = timed(partial(torchcnl.denoise, white, noise="white"))
            level = np.linalg.norm(R) * np.linalg.norm(C) / Y.size**0.5
            exact = [other == rank for other in (found.rank, *rival_ranks(Y))]
            shares.append([*exact, is_silent(found, rank), covers(found, rank, level)[1]])
            error = np.sum((ours - clean) ** 2) / np.sum((R @ best @ C.T - clean) ** 2)
            costs.append([error, spent, least])
        error, spent, least = np.mean(costs, 0)
        yield [name, *map(percent, np.array(shares).T), f"{error:.2f}", f"{spent / least:.0f}"]


def other_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    for name, (top, make) in noises.OTHERS.items():
        shares = []
        for _, Y, rank, _ in cases(rng, top, make):
            found = torchcnl.estimate_signal(Y)
            exact = [other == rank for other in (found.rank, *rival_ranks(Y))]
            shares.append([*exact, not found.reliable, is_silent(found, rank)])
        yield [name, *map(percent, np.array(shares).T)]


def white_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    for name, weakest in (("from 2 thresholds", 2.0), ("from 1.2 thresholds", 1.2)):
        shares = []
        for shape in noises.SHAPES * 6 * REPEATS:
            for rank in (0, *noises.ranks(0.6, *shape)):
                Y = noises.low_rank(rng, *shape, rank, weakest) + rng.normal(size=shape)
                found = torchcnl.estimate_signal(Y)
                shares.append([found.noise.kind == "white", *covers(found, rank, 1)])
        yield [name, *map(percent, np.array(shares).T)]


def count_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    """Each count is split at random. One half is denoised, and scored on the other."""
    from bipca import BiPCA

    counts = real.cell_counts()
    seen = rng.binomial(counts.astype(int), 0.5).astype(float)
    genes = (seen > 0).sum(0) >= 10
    seen, held = seen[:, genes], (counts - seen)[:, genes]
    expected = np.outer(seen.sum(1), seen.sum(0)) / seen.sum()

    def excess(clean: Array) -> float:
        return float(np.mean(((clean - held) ** 2 - held) / expected))

    def best_cut() -> Array:
        """Of the counts over their expected spread, at the rank that scores best."""
        U, s, Vh = np.linalg.svd(seen / expected**0.5, full_matrices=False)
        return min(((U[:, :k] * s[:k]) @ Vh[:k] * expected**0.5 for k in range(1, 60)), key=excess)

    def by_bipca() -> Array:
        model = BiPCA(n_components=-1, verbose=0, seed=0, njobs=1).fit(seen)
        return np.asarray(model.transform(unscale=True, library_normalize=False))

    methods = {
        f'`noise="{noise}"`': partial(torchcnl.denoise, seen, noise=noise)
        for noise in ("auto", "poisson", "white")
    }
    methods["`refine=True`"] = partial(torchcnl.denoise, seen, refine=True)
    methods["the best truncated PCA"] = best_cut
    methods |= {"Dyson equalizer": lambda: dyson_equalizer(seen)[1], "BiPCA": by_bipca}
    for name, job in methods.items():
        clean, seconds = timed(job)
        yield [name, f"{excess(clean):.3f}", f"{seconds:.1f} s"]


def scan_rows() -> Iterator[list[str]]:
    from dipy.denoise.localpca import mppca

    volume = real.diffusion_volume()
    estimate = partial(torchcnl.estimate_signal, real.patches(volume))
    methods = {
        "`shared_noise=True`": lambda: estimate(shared_noise=True).noise_std,
        "each patch alone": lambda: estimate().noise_std,
        '`noise="white"`': lambda: estimate(noise="white").noise_std,
        "dipy's `mppca`": lambda: mppca(volume, patch_radius=2, return_sigma=True)[1][
            2:-2, 2:-2, 2:-2
        ],
    }
    for name, job in methods.items():
        yield [name, f"{np.median(job()):.1f}"]


def run(seed: int) -> None:
    rng, others = np.random.default_rng(seed), ["Dyson equalizer", "ScreeNOT"]
    table("Counts of blood cells", ["method", "excess error", "time"], count_rows(rng))
    table("Diffusion MRI", ["method", "median noise level"], scan_rows())
    header = ["silently off", "level covered", "error over the true whitening's", "time over white"]
    table("Noise that a model covers", ["noise", "exact rank", *others, *header], covered_rows(rng))
    header = ["noise", "exact rank", *others, "flagged", "silently off"]
    table("Other noise", header, other_rows(rng))
    header = ["signal", "stays white", "rank covered", "level covered"]
    table("White noise", header, white_rows(rng))
