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
        self.bound = (model.bound or recipe.bound) if isinstance(model, SpectralModel) else None
        self.units = [self._unit(name, p.detach()) for name, p in named.items()]
        self.rate = recipe.lr
        if lr is not None:  # the caller's rate is absolute, so all must share one unit
            least = min(float(unit.min()) for unit in self.units)
            self.units, self.rate = [unit.new_tensor(least) for unit in self.units], lr / least
        self.copies = [
            (p.detach() / u).contiguous() for p, u in zip(self.parameters, self.units, strict=True)
        ]
        self.limits = [(-self.bound / u, self.bound / u) for u in self.units] if self.bound else []
        # The fused step reads memory in order, hence the contiguous copies and gradients.
        fused = all(c.device.type in ("cpu", "cuda") and not c.is_complex() for c in self.copies)
        self.adam = torch.optim.Adam(self.copies, fused=fused)

    def _unit(self, name: str, parameter: Tensor) -> Tensor:
        unit = self.recipe.units.get(name)
        size = parameter.abs().to(_checks.working_dtype(parameter.dtype))
        if unit is None:
            return torch.where(size.max() > 0, size.max(), 1.0)
        if torch.broadcast_shapes(unit.shape, size.shape) != size.shape:
            unit = unit.median()
        return unit.to(size)

    def step(self, loss: Tensor, step: int) -> None:
        for parameter in self.parameters:
            parameter.grad = None
        loss.backward()
        decay = (1 + math.cos(math.pi * step / self.recipe.steps)) / 2 if self.recipe.decay else 1
        self.adam.param_groups[0]["lr"] = self.rate * decay
        for parameter, copy, unit in zip(self.parameters, self.copies, self.units, strict=True):
            copy.grad = None if parameter.grad is None else (parameter.grad * unit).contiguous()
        self.adam.step()
        self.publish()

    @torch.no_grad()
    def publish(self) -> None:
        """Write the copies into the model, and project both."""
        pairs = list(zip(self.parameters, self.copies, self.units, strict=True))
        for copy, limits in zip(self.copies, self.limits, strict=False):
            copy.clamp_(*limits)
        for parameter, copy, unit in pairs:
            torch.mul(copy, unit, out=parameter)
            if self.bound:  # the product may round past it
                parameter.clamp_(-self.bound, self.bound)
        project = getattr(self.model, "project_", None)
        if callable(project) and not isinstance(self.model, SpectralModel):
            project()
            for parameter, copy, unit in pairs:
                copy.copy_(parameter / unit)
