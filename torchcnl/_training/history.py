"""What is recorded of a fit. Values stay on the device, and are reduced many steps at a time."""

from __future__ import annotations

from typing import Protocol

import torch
from torch import Tensor, nn

from .._models.compound_wishart import CompoundWishart
from .._models.signal_plus_noise import SignalPlusNoise
from .recipe import Recipe

Trace = tuple[Tensor, ...]  # what a step leaves for the history, at no cost to the step
_ROWS, _PENDING = 2000, 50


class Trainer(Protocol):
    recipe: Recipe

    def step(self, step: int) -> Trace: ...

    def measure(self, traces: Trace) -> dict[str, Tensor]:
        """The history's columns, from traces stacked along a first dimension."""

    def publish(self) -> None:
        """Bring the model's parameters up to date."""


def measure(
    model: nn.Module, recipe: Recipe, status: Tensor | None = None, *values: Tensor
) -> dict[str, Tensor]:
    """A built-in model's sigma, rank and iterations, at its own parameters or at these `values`."""
    if not isinstance(model, SignalPlusNoise | CompoundWishart):
        return {}
    theta, *sigma = values or (value.detach() for value in model._values().values())
    found = {"sigma": sigma[0].abs()} if sigma else {}
    found["rank"] = model._rank(theta, *sigma)
    if recipe.threshold is not None:
        found["rank"] = (theta.abs() > recipe.threshold).sum(-1)
    if status is not None:
        found["iterations"] = status.mean(-1, dtype=torch.float32)
    return found


def blank(steps: list[int]) -> dict[str, Tensor]:
    return {"step": torch.tensor(steps, dtype=torch.int64), "loss": torch.empty(0)}


class History:
    """A row for each step, or for each few, with the mean of their losses."""

    def __init__(self, trainer: Trainer) -> None:
        self.trainer, self.every = trainer, -(-trainer.recipe.steps // _ROWS)
        self.pending: list[Trace] = []
        self.blocks: list[dict[str, Tensor]] = []
        self.steps: list[int] = []

    def add(self, trace: Trace, step: int) -> bool:
        """Whether `step`, counted from 1, ends a row."""
        self.pending.append(trace)
        ends = step % self.every == 0 or step == self.trainer.recipe.steps
        if ends and len(self.pending) >= _PENDING:
            self._reduce()
        return ends

    def _reduce(self) -> None:
        traces, self.pending = self.pending, []
        if not traces:
            return
        found = self.trainer.measure(tuple(map(torch.stack, zip(*traces, strict=True))))
        ends = [*range(self.every, len(traces), self.every), len(traces)]
        if self.every > 1:
            rows = {name: column.split(self.every) for name, column in found.items()}
            found = {
                name: torch.stack([row.mean(0) if name == "loss" else row[-1] for row in parts])
                for name, parts in rows.items()
            }
        done = self.steps[-1] if self.steps else 0
        self.blocks.append(found)
        self.steps += [done + end for end in ends]

    def latest(self) -> dict[str, Tensor]:
        self._reduce()
        return {name: column[-1] for name, column in self.blocks[-1].items()}

    def columns(self) -> dict[str, Tensor]:
        self._reduce()
        found = blank(self.steps)
        for name in self.blocks[0] if self.blocks else ():
            found[name] = torch.cat([block[name] for block in self.blocks]).cpu()
        return found
