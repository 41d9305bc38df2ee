"""`SpectrumPenalty`: its cost, how near it brings a matrix, and whether it helps."""

from __future__ import annotations

import runpy
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchcnl

from .measure import race, table, threads

EXAMPLES = Path(__file__).parents[1] / "examples"


def transformer(width: int, blocks: int) -> list[tuple[int, int]]:
    return [(3 * width, width), (width, width), (4 * width, width), (width, 4 * width)] * blocks


def orthogonality(matrices: list[Tensor]) -> Tensor:
    grams = (W.T @ W if W.shape[0] >= W.shape[1] else W @ W.T for W in matrices)
    return sum((gram - torch.eye(len(gram))).square().sum() for gram in grams)


def cost_rows() -> Iterator[list[str]]:
    for name, shapes in (
        ("a transformer of width 128, 2 blocks", transformer(128, 2)),
        ("a transformer of width 128, 6 blocks", transformer(128, 6)),
        ("12 of 128 x 128", [(128, 128)] * 12),
        ("one of 512 x 128", [(512, 128)]),
        ("one of 128 x 128", [(128, 128)]),
        ("a transformer of width 512, 1 block", transformer(512, 1)),
        ("a transformer of width 1,024, 1 block", transformer(1024, 1)),
        ("one of 1,024 x 1,024", [(1024, 1024)]),
        ("one of 2,048 x 2,048", [(2048, 2048)]),
    ):
        matrices = [torch.randn(shape, requires_grad=True) for shape in shapes]
        losses = orthogonality, torchcnl.SpectrumPenalty()
        with threads(1):
            theirs, ours = race(
                *(lambda f=f, W=matrices: torch.autograd.grad(f(W), W) for f in losses)
            )
        yield [name, f"{1e3 * ours:.0f} ms", f"{ours / theirs:.2f}"]


def pull(W: Tensor, target: str, scale: float | None, probes: int | str, steps: int) -> Tensor:
    """`W` after Adam on the penalty alone, at a rate that falls from 0.01 along a cosine."""
    W = W.clone().requires_grad_()
    penalty = torchcnl.SpectrumPenalty(target, scale=scale, probes=probes)
    adam = torch.optim.Adam([W], 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)
    for _ in range(steps):
        adam.zero_grad()
        penalty(W).backward()
        adam.step()
        schedule.step()
    return W.detach()


def distance(W: Tensor, target: str, scale: float | None) -> float:
    """The relative error of the singular values, from their mean over draws of the target."""
    s = torch.linalg.svdvals(W)
    expected = torch.ones_like(s)
    if target == "gaussian":
        expected = torch.linalg.svdvals(torch.randn(10, *W.shape)).mean(0)
    expected *= (scale * len(s) ** 0.5 if scale else s.norm()) / expected.norm()
    return float((s - expected).norm() / expected.norm())


def reach_rows() -> Iterator[list[str]]:
    for rows, columns in ((128, 128), (512, 256), (1024, 512)):
        left, right = (torch.linalg.qr(torch.randn(n, columns))[0] for n in (rows, columns))
        W = left * torch.logspace(0.5, -1.5, columns) @ right
        cases = ((name, scale) for name in ("gaussian", "orthogonal") for scale in (None, 1.0))
        errors = (distance(pull(W, *case, "auto", 1000), *case) for case in cases)
        yield [f"{rows} x {columns}", *(f"{error:.1%}" for error in errors)]


def _summary(values: np.ndarray, style: str) -> str:
    return f"{values.mean():{style}} ({values.min():{style}} to {values.max():{style}})"


def help_rows(example: str, seed: int) -> Iterator[list[str]]:
    script = runpy.run_path(str(EXAMPLES / f"{example}.py"))
    for name in script["METHODS"]:
        accuracy, values = zip(*(script["train"](name, seed + i) for i in range(5)), strict=True)
        spread = np.array([float((s.amax(-1) / s.median(-1).values).mean()) for s in values])
        yield [
            name,
            _summary(np.array(accuracy), ".1%"),
            "collapsed" if np.isnan(spread).any() else f"{spread.mean():.1f}",
        ]


def run(seed: int) -> None:
    torch.manual_seed(seed)
    table("Penalty and gradient", ["matrices", "time", "over orthogonality's"], cost_rows())
    table(
        "With probes, from condition 100: error of the singular values",
        ["matrix", "gaussian", "gaussian, scale 1", "orthogonal", "orthogonal, scale 1"],
        reach_rows(),
    )
    for title, example in (("A deep plain network", "regulariser"), ("Embeddings", "embeddings")):
        header = ["method", "test accuracy (range)", "top over median singular value"]
        table(title, header, help_rows(example, seed))
