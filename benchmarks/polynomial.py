"""Polynomial models: their cost, their roots, and the uncertainty of a fit."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

import torchcnl
from torchcnl.polynomial import Ginibre, PolynomialModel, Scalar, Wigner

from .measure import percent, race, table, threads
from .polynomials import correlated_signal, gram, ramp, random_polynomial


def step(model: torch.nn.Module, data: torch.Tensor, points: int | None) -> None:
    torchcnl.CauchyNoiseLoss(0.1 * float(data.std()) * 4, num_samples=points)(
        model, data
    ).backward()


def speed_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    for d, points in ((200, None), (200, 256), (200, 4000), (800, 256), (3200, 256)):
        ours = PolynomialModel(correlated_signal(d))
        plain = torchcnl.SPN(3 * d // 2, d, torch.linspace(0, 2, d).double(), 0.5)
        data = PolynomialModel(correlated_signal(200)).sample().repeat(d // 200)
        with threads(1):
            mine, theirs = race(*(partial(step, m, data, points) for m in (ours, plain)))
        yield [f"{d:,}", f"{points or d:,}", f"{1e3 * mine:.1f} ms", f"{mine / theirs:.1f}"]


def root_rows(rng: np.random.Generator, count: int = 300) -> Iterator[list[str]]:
    """Warm starts along a line of points against the cold descent, and against simulation."""
    failures = apart = worst = 0
    for _ in range(count):
        model = PolynomialModel(random_polynomial(rng, 120), check=False).double()
        values = model.sample(complex=True)
        width = float(values[-1] - values[0])
        width = width if width > 1e-9 else 1.0  # terms may cancel to a constant
        x = torch.cat([values[::3], values[0] + width * torch.tensor(rng.uniform(-0.5, 1.5, 40))])
        z = x + 1j * width * 10 ** torch.tensor(rng.uniform(-3, -1, len(x)))
        warm, cold = model(z), torch.cat([model(point[None]) for point in z[::4]])
        failures += int(warm.isnan().sum() + cold.isnan().sum())
        apart += int(((warm[::4] - cold).abs() > 1e-6 * cold.abs()).sum())
        high = x + 0.1j * width
        worst = max(
            worst, float(((1 / (high[:, None] - values)).mean(-1) / model(high) - 1).abs().max())
        )
    yield [str(count), str(failures), str(apart), f"{worst:.1%}"]


def coverage_rows(
    rng: np.random.Generator, repeats: int = 200, draws: int = 40
) -> Iterator[list[str]]:
    def channel(spread: float = 0.6, gain: float = 1.5) -> torch.nn.Module:
        R = 1 + Scalar(spread, name="spread") * ramp(-1, 1, 60, learn=False)
        return PolynomialModel(gram(Scalar(gain, name="gain") * R @ Ginibre(60, 40)))

    def deformed() -> torch.nn.Module:
        levels = ramp(-1, 1, 50, learn=False)
        levels.values.sign_()
        return PolynomialModel(
            Scalar(1.0, name="split") * levels + Scalar(0.6, name="noise") * Wigner(50)
        )

    def spiked() -> torch.nn.Module:
        return torchcnl.SPN(60, 30, torch.tensor([8.0, 5.0] + [0.0] * 28).double(), 1.0)

    for name, build, keys in (
        ("signal plus noise: `sigma`, the top `a`", spiked, ("sigma", "a")),
        ("a deformed Wigner matrix: both scalars", deformed, ("split", "noise")),
        ("a correlated channel: both scalars", channel, ("spread", "gain")),
    ):
        covered, rejected, truth = [], [], {k: v.detach() for k, v in build()._values().items()}
        runs, steps, count = (repeats, 150, draws) if build is spiked else (repeats // 5, 50, 10)
        for _ in range(runs):
            found = torchcnl.fit(build(), build().sample(), steps, simulations=count).uncertainty
            covered += [
                bool(
                    (
                        (found.intervals[k][0] < truth[k]) & (truth[k] < found.intervals[k][1])
                    ).flatten()[0]
                )
                for k in keys
            ]
            rejected.append(found.p_value <= 0.1)
        yield [name, str(len(covered)), percent(np.array(covered)), percent(np.array(rejected))]


def run(seed: int) -> None:
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    table(
        "Loss and gradient of `A + R Z C`, one thread",
        ["d", "points", "time", "over the built-in SPN's"],
        speed_rows(rng),
    )
    table(
        "Random polynomials at d = 120, with Im z down to 1e-3 of the width",
        [
            "polynomials",
            "failed points",
            "points where two routes differ",
            "worst distance from one draw",
        ],
        root_rows(rng),
    )
    table(
        "Uncertainty",
        ["model", "intervals", "90% intervals that cover", "rejected at 10%"],
        coverage_rows(rng),
    )
