"""The experiments. Each trains all its repeats and settings as one batch."""

from __future__ import annotations

import itertools
import math
import os
import sys
import time
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchcnl

from .. import baselines
from ..evbmf import evbmf
from ..measure import threads
from ..problems import SIGMA, SMALLEST

GAMMAS, RANKS, WEIGHTS = (0.01, 0.1, 1.0), (10, 20, 30, 40), (5e-4, 1e-3, 2e-3)
SNAPSHOTS = 40
FORMAT_VERSION = 1  # of the stored results
Result = dict[str, Any]


@dataclass(frozen=True)
class Effort:
    repeats: int
    steps_per_value: float
    points: int  # at which iterations are counted, for each snapshot that is used
    sizes: tuple[int, ...]  # of the determination gap


FULL = Effort(10, 400, 100, (25, 50, 100, 200, 400, 800, 1600))
QUICK = Effort(2, 0.4, 1, (25, 50, 100))


def plan(effort: Effort) -> dict[str, Callable[[], Result]]:
    jobs = {
        f"{kind}-{d}": partial(scales, effort, kind, d) for d in (200, 50) for kind in ("cw", "spn")
    }
    jobs["rank-50"] = partial(rank_recovery, effort, 50, WEIGHTS)
    jobs["rank-100"] = partial(rank_recovery, effort, 100, (1e-3,))
    return jobs | {f"gap-{kind}": partial(gap, effort, kind) for kind in ("cw", "spn")}


def run(effort: Effort, name: str, path: Path) -> None:
    """Runs one experiment, and stores its result whole or not at all."""
    torch.manual_seed(zlib.crc32(name.encode()))
    start, draft = time.perf_counter(), path.with_suffix(".draft.npz")
    with threads(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", torchcnl.ReliabilityWarning)
        np.savez(draft, format_version=FORMAT_VERSION, **plan(effort)[name]())
    os.replace(draft, path)
    print(f"{name}: {time.perf_counter() - start:.0f} s", file=sys.stderr)


def uniform(*shape: int) -> Tensor:
    return torch.rand(shape, dtype=torch.float64)


def validation_loss(model: Any, truth: Any) -> Tensor:
    ours, theirs = (next(m.parameters()).detach() for m in (model, truth))
    if isinstance(model, torchcnl.CW):
        return (ours.sort().values - theirs.sort().values).norm(dim=-1)
    distance = (ours.abs().sort().values - theirs.sort().values).norm(dim=-1)
    return distance + (model.sigma.detach().abs() - SIGMA).abs()


def train(
    effort: Effort, model: Any, truth: Any, data: Tensor, **settings: Any
) -> tuple[Result, list[Any]]:
    """The validation curve, and the parameters along the way."""
    steps = round(effort.steps_per_value * model.d)
    at, curve, states = [], [], []

    def watch(step: int) -> None:
        if step * SNAPSHOTS >= len(at) * steps:
            at.append(step)
            curve.append(validation_loss(model, truth))
            states.append([parameter.detach().clone() for parameter in model.parameters()])

    watch(0)
    torchcnl.fit(model, data, steps, preset="paper", callback=watch, **settings)
    return {"step": np.array(at), "curve": torch.stack(curve).numpy()}, states


def scales(effort: Effort, kind: str, d: int) -> Result:
    """Training without a penalty at each gamma. Batches are (gamma, repeat)."""
    gamma = torch.tensor(GAMMAS, dtype=torch.float64)[:, None]
    model: Any
    if kind == "cw":
        truth: Any = torchcnl.CW(d, d, 0.2 * uniform(effort.repeats, d) - 0.1)
        start = (2 * uniform(effort.repeats, d) - 1) / d**0.5
        model, data = torchcnl.CW(d, d, start.expand(len(GAMMAS), -1, -1)), truth.sample()
    else:
        truth = torchcnl.SPN(d, d, uniform(effort.repeats, d), SIGMA)
        data = truth.sample()
        model = torchcnl.SPN(d, d, data.sqrt().expand(len(GAMMAS), -1, -1), 0.2)
    data = data.expand(len(GAMMAS), -1, -1)
    result, states = train(effort, model, truth, data, gamma=gamma, l1=0.0)

    # The table averages over a run; here, over points at five of its moments.
    chosen = states[len(states) // 10 :: max(1, len(states) // 5)]
    parameters = [torch.stack(parts) for parts in zip(*chosen, strict=True)]
    shape = (len(chosen), *data.shape[:-1], effort.points)
    x = data.expand(len(chosen), -1, -1, -1).gather(-1, torch.randint(d, shape))
    z = x + gamma[..., None] * (torch.tan(math.pi * uniform(*shape)) + 1j)
    for backend in ("native", "reference"):
        frozen = type(model)(d, d, *parameters, backend=backend)
        frozen(z)
        result[backend] = frozen.status.iterations.double().mean((0, -1)).numpy()
    if kind == "spn":
        counts = [
            baselines.nested(z[i], parameters[0][i], float(parameters[1][i]))[1]
            for i in itertools.product(*map(range, shape[:-1]))
        ]
        result["written"] = torch.stack(counts).reshape(shape[:-1]).mean(0).numpy()
    return result


def rank_recovery(effort: Effort, p: int, weights: tuple[float, ...], d: int = 50) -> Result:
    """Each method's rank less the true one. Batches are (weight, rank, smallest signal, repeat)."""
    ranks = torch.tensor(RANKS)[:, None, None]
    low = torch.tensor(SMALLEST)[:, None, None]
    a = low + (1 - low) * uniform(len(RANKS), len(SMALLEST), effort.repeats, d)
    truth = torchcnl.SPN(p, d, a * (torch.arange(d) < ranks[..., None]), SIGMA)
    data = truth.sample()
    s = data.flip(-1).sqrt()
    model = torchcnl.SPN(p, d, s.expand(len(weights), *s.shape), 0.2)
    l1 = torch.tensor(weights)[:, None, None, None]
    result = train(effort, model, truth, data, l1=l1)[0]
    found = {
        "threshold": (data > 0.1).sum(-1),
        "EVBMF": torch.tensor(np.apply_along_axis(lambda row: evbmf(row, p)[0], -1, s.numpy())),
        "Cauchy noise loss": (model.a.abs() > 1e-3).sum(-1),
        "estimate_signal": torchcnl.estimate_signal_from_spectrum(s, (p, d)).rank,
    }
    errors = {name: (rank - ranks).numpy() for name, rank in found.items()}
    return result | errors | {"weights": np.array(weights)}


def gap(effort: Effort, kind: str, gamma: float = 0.1) -> Result:
    """The largest difference, over 12 models, between the cross-entropy against one sample and
    against the sampled model's own deterministic spectrum."""
    angle = (torch.arange(20_000, dtype=torch.float64) + 0.5) * math.pi / 20_000
    x, dx = 0.5 - 1 / angle.tan(), math.pi / len(angle) / angle.sin() ** 2
    height, power, sigma = uniform(3, 12, 1)
    criterion, gaps = torchcnl.CauchyNoiseLoss(gamma, method="quadrature", reduction="none"), []
    for d in effort.sizes:
        t = (torch.arange(d, dtype=torch.float64) + 0.5) / d
        values = (height * t ** (2 * power))[:, None]
        truth, models = (
            (torchcnl.CW(d, d, t - 0.5), torchcnl.CW(d, d, values - 0.5))
            if kind == "cw"
            else (torchcnl.SPN(d, d, t, SIGMA), torchcnl.SPN(d, d, values, 0.3 * sigma))
        )
        with torch.no_grad():
            limit = -(truth.density(x, gamma) * models.density(x, gamma).log() * dx).sum(-1)
            samples = torch.stack([truth.sample() for _ in range(effort.repeats)])
            gaps.append((criterion(models, samples) - limit).abs().amax(0))
    return {"size": np.array(effort.sizes), "gap": torch.stack(gaps).numpy()}
