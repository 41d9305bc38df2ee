"""What is recorded of a fit. Values stay on the device until they are read."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from .._models.base import SpectralModel
from .._models.signal_plus_noise import SignalPlusNoise
from .recipe import Recipe


def measure(model: nn.Module, recipe: Recipe) -> dict[str, Tensor]:
    """The rank and sigma, where the model has them."""
    if not isinstance(model, SpectralModel):
        return {}
    size, found = model._spectrum().detach().abs(), {}
    threshold = recipe.threshold or 1e-3 * size.amax(-1, keepdim=True)
    if isinstance(model, SignalPlusNoise):
        found["sigma"] = model.sigma.detach().abs()
        if recipe.threshold is None:
            # Under sigma kappa^(1/4), a value makes no eigenvalue outside the noise bulk.
            threshold = found["sigma"][..., None] * (model.p / model.d) ** 0.25
    found["rank"] = (size > threshold).sum(-1)
    return found


class History:
    def __init__(self, model: nn.Module, recipe: Recipe) -> None:
        self.model, self.recipe = model, recipe
        self.losses: list[Tensor] = []
        self.rows: list[dict[str, Tensor]] = []

    def add(self, loss: Tensor) -> None:
        self.losses.append(loss.detach())

    def close_row(self, step: int) -> dict[str, Tensor]:
        """One row, with the mean of the losses since the last."""
        losses, self.losses = self.losses, []
        row = {"step": torch.tensor(step), "loss": torch.stack(losses).mean(0)}
        row |= measure(self.model, self.recipe)
        if isinstance(self.model, SpectralModel) and self.model.status:
            row["iterations"] = self.model.status.iterations.mean(-1, dtype=torch.float32)
        self.rows.append(row)
        return row

    def columns(self) -> dict[str, Tensor]:
        if not self.rows:
            return {"step": torch.empty(0, dtype=torch.int64), "loss": torch.empty(0)}
        return {name: torch.stack([row[name] for row in self.rows]).cpu() for name in self.rows[0]}
