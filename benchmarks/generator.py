"""The example's generator on Fashion-MNIST, trained by each loss for the same wall time."""

from __future__ import annotations

import runpy
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchcnl

from . import features
from .measure import table, threads

EXAMPLE = runpy.run_path(str(Path(__file__).parent.parent / "examples/generator.py"))
SECONDS, SEEDS, JUDGED = 100, 3, 8000


class Usual:
    """The usual formula, by the smaller Gram matrix. The reference is decomposed once."""

    def __init__(self, reference: Tensor) -> None:
        values, vectors = torch.linalg.eigh(reference.double().T.cov())
        self.mean, self.trace = reference.double().mean(0), values.sum()
        self.root = vectors * values.clamp_min(0).sqrt()

    def __call__(self, rows: Tensor) -> Tensor:
        mean = (rows := rows.double()).mean(0)
        centred = (rows - mean) / (len(rows) - 1) ** 0.5
        W = centred @ self.root
        return self.of(mean, centred.square().sum(), W @ W.T if len(W) < W.shape[1] else W.T @ W)

    def of(self, mean: Tensor, trace: Tensor, product: Tensor) -> Tensor:
        values = torch.linalg.eigvalsh(product)
        roots = values[values > 1e-14 * values[-1]].sqrt()
        return (mean - self.mean).square().sum() + trace + self.trace - 2 * roots.sum()


class Queue(Usual):
    def __init__(self, reference: Tensor, length: int) -> None:
        super().__init__(reference)
        self.length, self.rows = length, reference[:0]

    def __call__(self, rows: Tensor) -> Tensor:
        rows = torch.cat([rows, self.rows])
        self.rows = rows.detach()[: self.length]
        return super().__call__(rows)


class Averages(Usual):
    """Moving averages of the first two moments, without their bias at the start."""

    def __init__(self, reference: Tensor, decay: float) -> None:
        super().__init__(reference)
        self.decay, self.weight, self.moments = decay, 0.0, [torch.zeros(())] * 3

    def __call__(self, rows: Tensor) -> Tensor:
        self.weight = self.decay * self.weight + 1
        W = (rows := rows.double()) @ self.root
        fresh = rows.mean(0), rows.square().sum(1).mean(), W.T @ W / len(rows)
        mixed = [a + (b - a) / self.weight for a, b in zip(self.moments, fresh, strict=True)]
        self.moments, (mean, energy, second) = [moment.detach() for moment in mixed], mixed
        turned = mean @ self.root
        return self.of(mean, energy - mean.square().sum(), second - turned.outer(turned))


LOSSES: dict[str, Callable[[Tensor], Callable[[Tensor], Tensor]]] = {
    "FrechetLoss": torchcnl.FrechetLoss,
    **{f"usual, queue of {n}": partial(Queue, length=n) for n in (0, 64, 192, 448)},
    **{f"usual, averages at {decay}": partial(Averages, decay=decay) for decay in (0.5, 0.9)},
}


def embed(network: Callable[[Tensor], Tensor], images: Tensor) -> Tensor:
    return torch.cat([network(batch) for batch in images.split(200)])


def trained(seed: int, network: torch.nn.Module, real: Tensor) -> list[tuple[int, Tensor]]:
    """For each loss, the steps taken and images from the end. The runs take turns, so that a busy
    spell slows all alike."""
    generators, spent = [], dict.fromkeys(LOSSES, 0.0)
    for _ in LOSSES:
        torch.manual_seed(seed)
        generators.append(EXAMPLE["Generator"]())
    runs = {
        loss: EXAMPLE["train"](generator, network, LOSSES[loss](real), _progress(spent, loss))
        for loss, generator in zip(LOSSES, generators, strict=True)
    }
    steps = dict.fromkeys(LOSSES, 0)
    for second in range(1, SECONDS + 1):
        for loss, run in runs.items():
            while spent[loss] < second:
                start = time.process_time()  # on one thread: the wall time, less other programs'
                next(run)
                spent[loss] += time.process_time() - start
                steps[loss] += 1
    with torch.no_grad():
        return [(n, g.draw(JUDGED)) for n, g in zip(steps.values(), generators, strict=True)]


def _progress(spent: dict[str, float], loss: str) -> Iterator[float]:
    while True:
        yield spent[loss] / SECONDS


def rows(seed: int) -> Iterator[list[str]]:
    torch.manual_seed(seed)
    images, classes = features.fashion()
    network = EXAMPLE["feature_network"](images, classes.long())
    judges = [(network, JUDGED), (features.network("DINOv2"), JUDGED // 4)]
    formulas = [Usual(embed(judge, images[: features.POOL])) for judge, _ in judges]

    def judged(drawn: Tensor) -> list[float]:
        pairs = zip(formulas, judges, strict=True)
        return [float(usual(embed(judge, drawn[:count]))) for usual, (judge, count) in pairs]

    real = embed(network, images[: features.POOL])
    results = [trained(seed + i, network, real) for i in range(SEEDS)]
    for loss, *runs in zip(LOSSES, *results, strict=True):
        steps, drawn = zip(*runs, strict=True)
        found = np.array([judged(sample) for sample in drawn]).T
        cells = (f"{d.mean():.1f} ({d.min():.1f} to {d.max():.1f})" for d in found)
        yield [loss, f"{np.mean(steps):,.0f}", *cells]
    yield ["other real images", "", *(f"{d:.1f}" for d in judged(images[-JUDGED:]))]


def run(seed: int) -> None:
    with threads(1):
        table("A generator", ["loss", "steps", "distance", "distance under DINOv2"], rows(seed))
