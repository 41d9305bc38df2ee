"""Adam on any loss and any model, with autograd's gradient."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

from .. import _checks
from .._models.base import SpectralModel
from .._models.compound_wishart import CompoundWishart
from .._models.scaled import Scaled
from .._models.signal_plus_noise import SignalPlusNoise
from .adam import Adam
from .history import Trace, measure
from .recipe import Recipe


class ByAutograd:
    """Adam works on copies of the parameters, each divided by a unit of about its size.

    One rate and one epsilon then suit every model of a batch, at any scale. After each step the
    parameters are clamped to their bounds.
    """

    def __init__(
        self, model: nn.Module, loss: Callable[[], Tensor], recipe: Recipe, lr: float | None
    ) -> None:
        self.model, self.loss, self.recipe = model, loss, recipe
        named = {name: p for name, p in model.named_parameters() if p.requires_grad}
        self.parameters = list(named.values())
        self.bound = None  # a model from `from_matrix` projects itself, in the data's units
        if isinstance(model, SpectralModel) and not isinstance(model, Scaled):
            self.bound = model.bound or recipe.bound
        self.units = [self._unit(name, p.detach()) for name, p in named.items()]
        self.rate = recipe.lr
        if lr is not None:  # the caller's rate is absolute, so all must share one unit
            least = min(float(unit.min()) for unit in self.units)
            self.units, self.rate = [unit.new_tensor(least) for unit in self.units], lr / least
        self.copies = [
            p.detach().to(torch.promote_types(p.dtype, u.dtype)) / u
            for p, u in zip(self.parameters, self.units, strict=True)
        ]
        self.limits = [(-self.bound / u, self.bound / u) for u in self.units] if self.bound else []
        self.adams = [Adam(_as_real(copy)) for copy in self.copies]

    def _unit(self, name: str, parameter: Tensor) -> Tensor:
        unit = self.recipe.units.get(name)
        size = parameter.abs().to(_checks.working_dtype(parameter.dtype))
        if name.rpartition(".")[2].startswith("raw_"):  # it has no unit
            return size.new_ones(())
        if unit is None:
            return torch.where(size.max() > 0, size.max(), 1.0)
        if torch.broadcast_shapes(unit.shape, size.shape) != size.shape:
            unit = unit.median()
        return unit.to(size)

    def step(self, step: int) -> Trace:
        for parameter in self.parameters:
            parameter.grad = None
        loss = self.loss()
        (loss.sum() if loss.dim() else loss).backward()
        rate = self.rate * self.recipe.decay_at(step)
        for parameter, adam, unit in zip(self.parameters, self.adams, self.units, strict=True):
            if parameter.grad is not None:
                adam.step(_as_real(parameter.grad * unit).to(adam.values.dtype), rate)
        self.publish()
        if not isinstance(self.model, SignalPlusNoise | CompoundWishart):
            return (loss.detach(),)
        assert self.model.status is not None
        values = (value.detach().clone() for value in self.model._values().values())
        return loss.detach(), self.model.status.iterations, *values

    def measure(self, traces: Trace) -> dict[str, Tensor]:
        return {"loss": traces[0]} | measure(self.model, self.recipe, *traces[1:])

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
        unbounded = isinstance(self.model, SpectralModel) and self.model.bound is None
        if callable(project) and not (self.limits or unbounded):
            project()
            for parameter, copy, unit in pairs:
                copy.copy_(parameter / unit)


def _as_real(values: Tensor) -> Tensor:
    return torch.view_as_real(values) if values.is_complex() else values
