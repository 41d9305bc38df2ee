"""The kernel's sweeps, speed, threads and memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import torch
from torch import Tensor

import torchcnl
from torchcnl._backends import native
from torchcnl._backends.problem import Problem

from . import baselines
from .measure import footprint, race, ratios, table, threads

POINTS, MODELS = 4000, 10


class Setting:
    """The paper's signal-plus-noise model, and a loss that draws the same points every time."""

    def __init__(self, d: int, gamma: float, points: int = POINTS) -> None:
        self.model = torchcnl.SPN(d, d, torch.rand(d, dtype=torch.float64), 0.1)
        self.data, self.gamma, self.points = self.model.sample(), gamma, points
        self.criterion = torchcnl.CauchyNoiseLoss(gamma, num_samples=points)

    def step(self, backend: str = "native") -> None:
        self.model.backend = backend
        self.model.zero_grad()
        loss = self.criterion(self.model, self.data, generator=torch.Generator().manual_seed(0))
        loss.backward()

    def compiled(self) -> list[Callable[[], object]]:
        """The kernel and both baselines on given points, after a check that they agree."""
        a, d = self.model.a.detach(), self.model.d
        x = self.data[torch.randint(d, (self.points,))]
        noise = torch.tan(math.pi * torch.rand_like(x))
        problem = Problem("spn", d, d, x, a, self.model.sigma.detach())
        jobs = [partial(native.sampled_loss, problem, noise, self.gamma, 0.0, True)]
        loss, _, gradient = jobs[0]()
        ours = torch.cat([loss[None], gradient[d : d + 1], gradient[:d]])
        for vectorised in (False, True):
            jobs.append(
                partial(baselines.nested, x + self.gamma * (noise + 1j), a, 0.1, vectorised)
            )
            out = jobs[-1]()
            torch.testing.assert_close(torch.cat([out[:1], out[2:]]), ours, rtol=1e-3, atol=1e-3)
        return jobs


def speed_rows() -> Iterator[list[str]]:
    for d, gamma in ((50, 0.1), (50, 0.01), (200, 0.1), (2000, 0.1), (2000, 0.01)):
        # The nested iteration stalls for some models and not for others, so several are averaged.
        times, sweeps = [], []
        for _ in range(MODELS if d < 2000 else 1):
            at = Setting(d, gamma)
            kernel, *nested = at.compiled()
            slow = partial(at.step, "torch"), *nested
            best = race(*slow, *[at.step, kernel] * 10, seconds=0.5, rounds=2)
            times.append([min(best[3::2]), min(best[4::2]), *best[:3]])
            sweeps.append(at.model.status.mean_iterations)
        module, kernel, tensors, written, vectorised = 1e6 * np.mean(times, 0) / POINTS
        gains = (f"{r:.0f}" for r in (tensors / module, written / kernel, vectorised / kernel))
        yield [
            f"{d:,}",
            str(gamma),
            f"{np.mean(sweeps):.1f}",
            f"{module:.2f}",
            f"{kernel:.2f}",
            *gains,
        ]


def bare_loop_on(pool: ThreadPoolExecutor, count: int, a: Tensor) -> None:
    list(pool.map(partial(baselines.bare_sweeps, 20_000 // count), [a] * count))


def other_rows() -> Iterator[list[str]]:
    for gamma, note in ((0.1, "atoms compressed"), (0.0003, "every atom swept")):
        at = Setting(2000, gamma)
        at.step()
        # The backward pass counts as one more sweep.
        count = int(at.model.status.iterations.sum()) + POINTS
        (rate,) = ratios(partial(baselines.bare_sweeps, count, at.model.a), at.step)
        yield [
            f"rate over a bare loop of sweeps, d = 2,000, gamma = {gamma} ({note})",
            f"{rate:.0%}",
        ]
    for gamma, points in ((0.0003, POINTS), (0.1, POINTS), (0.1, 100_000)):
        at = Setting(2000, gamma, points)
        with ThreadPoolExecutor(2) as pool:
            ideal = [partial(bare_loop_on, pool, count, at.model.a) for count in (1, 2)]
            ours, bare = ratios(*(threads(n)(at.step) for n in (1, 2)), *ideal)
        name = f"two threads over one, d = 2,000, gamma = {gamma}, {points:,} points"
        yield [name, f"{ours:.2f} (a bare loop: {bare:.2f})"]

    model = torchcnl.SPN(50, 50)
    data, optimizer = model.sample(), torch.optim.Adam(model.parameters(), 1e-9)
    criterion = torchcnl.CauchyNoiseLoss(0.1, 1e-3, num_samples=1)
    (steps,) = ratios(
        lambda: [criterion(model, data).backward() for _ in range(20)],
        lambda: [optimizer.step() for _ in range(20)],
    )
    yield ["a one-point loss with its backward, in Adam steps", f"{steps:.2f}"]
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
            "Loss and gradient, one thread, 4,000 points",
            ["d", "gamma", "sweeps", "module, us a point", "kernel, us a point",
             "torch back end / module", "nested / kernel", "vectorised nested / kernel"],
            speed_rows(),
        )  # fmt: skip
        table("Kernel", ["measure", "value"], other_rows())
