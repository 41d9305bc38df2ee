"""The kernel's sweeps, speed, threads and memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

import torchcnl

from . import baselines
from .measure import footprint, race, table, threads

POINTS, MODELS = 4000, 10


class Setting:
    """The paper's signal-plus-noise model, and a loss that draws the same points every time."""

    def __init__(self, d: int, gamma: float, points: int = POINTS) -> None:
        self.model = torchcnl.SPN(d, d, torch.rand(d, dtype=torch.float64), 0.1)
        self.data, self.gamma, self.points = self.model.sample(), gamma, points
        self.criterion = torchcnl.CauchyNoiseLoss(gamma, num_samples=points)

    def step(self, backend: str = "native") -> Tensor:
        self.model.backend = backend
        self.model.zero_grad()
        loss = self.criterion(self.model, self.data, generator=torch.Generator().manual_seed(0))
        loss.backward()
        return loss.detach()

    def nested(self, vectorised: bool) -> Callable[[], object]:
        """The baseline on the same points, after a check that it gives the same answer."""
        source, model = torch.Generator().manual_seed(0), self.model
        x = self.data[torch.randint(model.d, (self.points,), generator=source)]
        uniform = torch.rand(self.points, dtype=x.dtype, generator=source)
        z = x + self.gamma * (torch.tan(math.pi * uniform) + 1j)
        job = partial(baselines.nested, z, model.a.detach(), 0.1, vectorised)
        out = job()
        ours = torch.cat([self.step()[None], model.sigma.grad[None], model.a.grad])
        torch.testing.assert_close(torch.cat([out[:1], out[2:]]), ours, rtol=1e-3, atol=1e-3)
        return job


def speed_rows() -> Iterator[list[str]]:
    for d, gamma in ((50, 0.1), (50, 0.01), (200, 0.1), (2000, 0.1), (2000, 0.01)):
        # The nested iteration stalls for some models and not for others, so several are averaged.
        times, sweeps = torch.zeros(4), []
        for _ in range(MODELS if d < 2000 else 1):
            at = Setting(d, gamma)
            others = partial(at.step, "torch"), at.nested(False), at.nested(True)
            best = race(*[at.step] * 10, *others, seconds=0.5, rounds=2)
            times += torch.tensor([min(best[:10]), *best[10:]])
            at.step()
            sweeps.append(at.model.status.mean_iterations)
        each = 1e6 * times[0] / POINTS / len(sweeps)
        row = [f"{d:,}", str(gamma), f"{sum(sweeps) / len(sweeps):.1f}", f"{each:.2f}"]
        yield [*row, *(f"{time / times[0]:.0f}" for time in times[1:])]


def other_rows() -> Iterator[list[str]]:
    for gamma, note in ((0.1, "atoms compressed"), (0.003, "every atom swept")):
        at = Setting(2000, gamma)
        at.step()
        # The backward pass is one more sweep, and one pass that spreads the gradient.
        count = int(at.model.status.iterations.sum()) + POINTS
        ours, bare = race(at.step, partial(baselines.bare_sweeps, count, at.model.a))
        yield [
            f"rate over a bare loop of sweeps, d = 2,000, gamma = {gamma} ({note})",
            f"{bare / ours:.0%}",
        ]
    for gamma, points in ((0.003, POINTS), (0.1, POINTS), (0.1, 100_000)):
        at = Setting(2000, gamma, points)
        one, two = race(*(threads(count)(at.step) for count in (1, 2)), seconds=4)
        yield [
            f"two threads over one, d = 2,000, gamma = {gamma}, {points:,} points",
            f"{one / two:.2f}",
        ]

    model = torchcnl.SPN(50, 50)
    data, optimizer = model.sample(), torch.optim.Adam(model.parameters(), 1e-9)
    criterion = torchcnl.CauchyNoiseLoss(0.1, 1e-3, num_samples=1)
    loss, adam = race(
        lambda: [criterion(model, data).backward() for _ in range(20)],
        lambda: [optimizer.step() for _ in range(20)],
    )
    yield ["a one-point loss with its backward, in Adam steps", f"{loss / adam:.2f}"]
    _, megabytes = footprint(
        "torchcnl.SPN, torchcnl.CauchyNoiseLoss",
        "model = torchcnl.SPN(100_000, 100_000, torch.rand(100_000).double(), 0.1)\n"
        "torchcnl.CauchyNoiseLoss(0.001, num_samples=10_000)(model, model.a.data**2).backward()",
    )
    yield ["memory beyond the import, d = 100,000, 10,000 points", f"{megabytes:.0f} MB"]


def run(seed: int) -> None:
    torch.manual_seed(seed)
    with threads(1):
        table(
            "Loss and gradient, one thread, 4,000 points: times as fast as",
            ["d", "gamma", "sweeps", "microseconds a point", "torch back end", "nested iteration",
             "nested, vectorised"],
            speed_rows(),
        )  # fmt: skip
        table("Kernel", ["measure", "value"], other_rows())
