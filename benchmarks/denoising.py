"""Squared error, over that of the best values on the same singular vectors."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from sklearn.datasets import load_digits, load_sample_image

import torchcnl

from . import rivals
from .measure import table
from .problems import Array, signal_plus_noise

RULES = ["EVBMF", "MP-PCA", "optht", "ScreeNOT"]


def cases(rng: np.random.Generator) -> Iterator[tuple[str, list[tuple[Array, Array]]]]:
    for p, d, rank in ((200, 100, 5), (100, 100, 50), (200, 100, 80), (400, 400, 320)):
        pairs = [signal_plus_noise(rng, p, d, rng.uniform(0.1, 1, rank)) for _ in range(4000 // d)]
        yield f"{p} x {d}, rank {rank}", pairs
    real = {"digits": (load_digits().data, (1, 4))}
    for name in ("china", "flower"):
        real[f"photograph ({name})"] = load_sample_image(f"{name}.jpg").mean(-1).T, (10, 30)
    for name, (A, levels) in real.items():
        for level in levels:
            yield (
                f"{name}, noise {level}",
                [(A, A + level * rng.normal(size=A.shape)) for _ in range(3)],
            )


def errors(A: Array, Y: Array) -> list[float]:
    U, s, Vh = np.linalg.svd(Y, full_matrices=False)
    spectra = [((U.T @ A) * Vh).sum(-1), *rivals.spectra(s, len(Y), RULES).values()]
    oracle, *others = (((U * values) @ Vh - A) for values in spectra)
    return [float((E**2).sum()) for E in (oracle, torchcnl.denoise(Y) - A, *others)]


def run(seed: int) -> None:
    totals = (
        (name, np.sum([errors(*pair) for pair in pairs], 0))
        for name, pairs in cases(np.random.default_rng(seed))
    )
    table(
        "Denoising: squared error over the oracle's",
        ["matrix", "torchcnl", "Gavish-Donoho shrinkage", *(f"cut at {name}" for name in RULES)],
        ([name, *(f"{e / total[0]:.3f}" for e in total[1:])] for name, total in totals),
    )
