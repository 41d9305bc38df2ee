"""Adam with projection, at any scale of the parameters."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from .. import _checks
from .._models.base import SpectralModel
from .recipe import Recipe


class ProjectedAdam:
    """Adam on copies of the parameters in their own units.

    One rate and one epsilon then suit every model of a batch, at any scale.
    """

    def __init__(self, model: nn.Module, recipe: Recipe, lr: float | None) -> None:
        self.model, self.recipe = model, recipe
        named = {name: p for name, p in model.named_parameters() if p.requires_grad}
        self.parameters = list(named.values())
        if not self.parameters:
            raise ValueError("model has no parameter that requires a gradient")
        self.bound = getattr(model, "bound", None) or recipe.bound
        self.units = [self._unit(name, p.detach(), lr is not None) for name, p in named.items()]
        self.copies = [p.detach() / u for p, u in zip(self.parameters, self.units, strict=True)]
        self.rates = [recipe.lr if lr is None else lr / float(u) for u in self.units]
        self.adam = torch.optim.Adam([{"params": [copy]} for copy in self.copies])

    def _unit(self, name: str, parameter: Tensor, shared: bool) -> Tensor:
        unit = self.recipe.units.get(name)
        size = parameter.abs().to(_checks.working_dtype(parameter.dtype))
        if unit is None:
            return torch.where(size.max() > 0, size.max(), 1.0)
        if shared or torch.broadcast_shapes(unit.shape, size.shape) != size.shape:
            unit = unit.median()
        return unit.to(size)

    def step(self, loss: Tensor, step: int) -> None:
        for parameter in self.parameters:
            parameter.grad = None
        loss.backward()
        decay = (1 + math.cos(math.pi * step / self.recipe.steps)) / 2 if self.recipe.decay else 1
        for i, (parameter, copy) in enumerate(zip(self.parameters, self.copies, strict=True)):
            copy.grad = None if parameter.grad is None else parameter.grad * self.units[i]
            self.adam.param_groups[i]["lr"] = self.rates[i] * decay
        self.adam.step()
        self.publish()

    @torch.no_grad()
    def publish(self) -> None:
        """Write the copies into the model, and project both."""
        pairs = list(zip(self.parameters, self.copies, self.units, strict=True))
        for parameter, copy, unit in pairs:
            parameter.copy_(copy * unit)
        if isinstance(self.model, SpectralModel):
            if self.bound is not None:
                for parameter, copy, unit in pairs:
                    parameter.clamp_(-self.bound, self.bound)
                    copy.clamp_(-self.bound / unit, self.bound / unit)
        elif callable(project := getattr(self.model, "project_", None)):
            project()
            for parameter, copy, unit in pairs:
                copy.copy_(parameter / unit)
