"""Adam on `SpectrumLoss` for the built-in models, with the gradient written out.

Tensor operations, not the kernel, set a step's time. So the solve is differentiated by hand, and
the penalty's slope, which changes slowly, is taken from autograd only every few steps.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .. import _backends, _checks
from .._backends.problem import Problem
from .._loss import leverage, nodes, objective
from .._loss.roughness import roughness_of
from .._models.compound_wishart import CompoundWishart
from .._models.signal_plus_noise import SignalPlusNoise, singular_values, unit_of
from .adam import Adam
from .history import Trace, measure
from .recipe import Recipe

_STEPS = 1000
# With the cosine decay a parameter can travel 20 units, which is a factor of 5e8.
_RATE = 0.04
# A short memory of the gradient's size, which falls by orders of magnitude from a poor start.
_MEMORY, _EPSILON = 0.99, 1e-12
_REFRESH = 16  # steps between two linearisations of the penalty
_APART = 0.1  # the most by which equal starting values are moved apart, in their logarithm


def _untied(raw: Tensor, signed: Tensor) -> Tensor:
    """Equal values get equal gradients and never part, as when several start beyond one bound.

    They are moved down, each by another amount. Those of `a` are reflected at zero.
    """
    ordered, order = raw.sort()
    after = torch.searchsorted(ordered, ordered, right=True)
    equals_above = after - torch.arange(1, raw.shape[-1] + 1, device=raw.device)
    moved = raw.scatter(-1, order, ordered - equals_above * (_APART / raw.shape[-1]))
    return torch.where(signed > 0, moved.abs(), moved)


class ByHand:
    """One vector `raw` holds all parameters, in units of the data's own scale.

    A value is ``exp(raw) - signed * exp(-raw)``: a sinh for `a`, where `signed` is 1, and an
    exp for sigma and `b`, where it is 0. `by_raw` is its derivative.
    """

    def __init__(
        self,
        model: SignalPlusNoise | CompoundWishart,
        eigenvalues: Tensor,
        steps: int | None,
        lr: float | None,
        rows: Tensor | None = None,
    ) -> None:
        self.model, wide = model, _checks.widest_dtype(eigenvalues.device)
        data = eigenvalues.to(wide).sort(descending=True).values.expand(*model._batch_shape(), -1)
        start = torch.cat(
            [v.detach().reshape(*data.shape[:-1], -1) for v in model._values().values()], -1
        )
        self.size, self.prior = model._spectrum().shape[-1], None
        self.signed = torch.zeros_like(start, dtype=wide)
        if isinstance(model, SignalPlusNoise):
            s = singular_values(data, model.p)
            self.unit = unit_of(s)[..., None] / 2
            s = s / self.unit
            self.nodes, data = nodes.above_noise(s), s * s
            with torch.inference_mode(False):  # autograd will keep its tensors
                table = objective.noise_table(model.p, model.d)
                self.prior = objective.Prior.of(s.clone(), model.p, table)
            self.signed[..., :-1] = 1
            # `nodes.count_gap` is a quadratic form in the masses, and this is its matrix, weighted.
            place = torch.arange(1, self.nodes.z.shape[-1] + 1, dtype=wide, device=s.device)
            self.overlap = objective.CRAMER * torch.minimum(place, place[:, None])
        else:
            self.unit = data[..., :1]
            data = data.clamp_min(0) / self.unit
            self.nodes = nodes.logarithmic(data, model.p)
        self.mass = self.nodes.observed(data, model.backend, model.check)
        if rows is not None:
            self.nodes = leverage.moved(self.nodes, rows / self.unit.sqrt()[..., None], model.d)
        self.roughness = roughness_of(model)
        # With m = -Im(G w), a gradient by m is one by G after a product with this.
        self.direction = (1j * self.nodes.weight).conj().resolve_conj()

        self.raw = self._to_raw(start.to(wide))
        self.free = [parameter.requires_grad for parameter in model.parameters()]
        self.low, self.high = self._limits()
        spectrum = self.raw.clamp_(self.low, self.high)[..., : self.size]
        spectrum.copy_(_untied(spectrum, self.signed[..., : self.size]))
        self.raw.clamp_(self.low, self.high)
        self.adam = Adam(self.raw, _MEMORY, _EPSILON)
        self._evaluate()
        self.G: Tensor | None = None
        self.penalty_slope: Tensor | None = None
        gamma = (self.nodes.gamma * self.unit)[..., 0]
        l1: float | Tensor = 0.0
        if self.prior is not None:  # the penalty's slope near zero
            l1 = objective.PRICE / (model.d**2 * self.prior.threshold * self.unit)[..., 0]
        self.recipe = Recipe(steps or _STEPS, lr or _RATE, gamma, l1, roots=self.prior is not None)

    def _to_raw(self, values: Tensor) -> Tensor:
        size = values.abs() / self.unit
        return torch.where(self.signed > 0, torch.asinh(size / 2), size.clamp_min(1e-30).log())

    def _evaluate(self) -> None:
        rising = self.raw.exp()
        falling = self.signed / rising
        self.values, self.by_raw = rising - falling, rising + falling

    def _limits(self) -> tuple[Tensor, Tensor]:
        """`a` stays at or above 0, all under their bounds, and what is frozen where it is."""
        if not any(self.free):
            raise ValueError("model has no parameter that requires a gradient")
        far = math.log(torch.finfo(self.raw.dtype).max) / 8
        low = (self.signed - 1) * far
        high = self._to_raw(torch.full_like(low, self.model.bound or math.inf)).clamp_max(far)
        if self.prior is not None:
            most = self.prior.highest[..., :1].expand_as(low).clone()
            if all(self.free):
                most[..., -1:] = self.prior.ceiling
            high = torch.minimum(high, self._to_raw(most * self.unit))
        for free, part in zip(self.free, (slice(self.size), slice(self.size, None)), strict=False):
            if not free:
                low[..., part] = high[..., part] = self.raw[..., part]
        return low, high

    def _split(self, values: Tensor) -> tuple[Tensor, Tensor | None]:
        return values[..., : self.size], None if self.prior is None else values[..., -1]

    def step(self, step: int) -> Trace:
        model, values = self.model, self.values
        problem = Problem(model._kind, model.p, model.d, self.nodes.z, *self._split(values))
        guess = None if model.backend == "reference" else self.G
        self.G, status = _backends.solve(problem, model.backend, False, guess)
        minus_mass = (self.G * self.nodes.weight).imag
        by_mass = (self.mass / minus_mass).add_(1)
        if self.prior is not None:
            if self.penalty_slope is None or step % _REFRESH == 0:
                self.penalty_slope, self.weight = self._linearised(-minus_mass)
            by_mass.addcmul_(self.nodes.spacing, (self.mass + minus_mass) @ self.overlap, value=-2)
        _, gradient, by_sigma = _backends.backward(
            problem, model.backend, self.G, self.direction * by_mass
        )
        if self.penalty_slope is not None:
            gradient = torch.cat([gradient, by_sigma[..., None]], -1)
            gradient = self.penalty_slope.addcmul(self.weight, gradient)
        gradient.mul_(self.by_raw)
        if self.roughness:
            gradient += self.roughness.slope(self.raw)
        self.adam.step(gradient, self.recipe.lr * self.recipe.decay_at(step))
        self.raw.clamp_(self.low, self.high)
        self._evaluate()
        model._last.codes = status
        return self.values, values, minus_mass, status

    def _linearised(self, mass: Tensor) -> tuple[Tensor, Tensor]:
        """The penalty's gradient, and the derivative of the logarithm that the misfit is under."""
        with torch.inference_mode(False), torch.enable_grad():
            values = self.values.clone().requires_grad_()
            (slope,) = torch.autograd.grad(self._cost(values).sum(), values)
        weight = objective.misfit_slope(self.mass, mass, self.nodes.spacing, self.model.d)
        return slope, weight[..., None]

    def _cost(self, values: Tensor) -> Tensor:
        assert self.prior is not None
        # Sigma is kept under its ceiling, so the kink there has no slope to give.
        return self.prior.cost(values[..., :-1], values[..., -1] * (1 - 1e-6), all(self.free))[0]

    def measure(self, traces: Trace) -> dict[str, Tensor]:
        values, before, minus_mass, status = traces
        if self.prior is None:
            loss = nodes.divergence(self.mass, -minus_mass)
            loss = loss + self.roughness.cost(before.log()) if self.roughness else loss
        else:
            misfit = objective.misfit(self.mass, -minus_mass, self.nodes.spacing, self.model.d)
            loss = misfit + self._cost(before)
        return {"loss": loss} | measure(
            self.model, self.recipe, *self._split(values * self.unit), status
        )

    def publish(self) -> None:
        """Write the parameters into the model, unless a failed solve has made them NaN."""
        values = self._split(self.values * self.unit)
        for (name, old), new, free in zip(
            self.model._values().items(), values, self.free, strict=False
        ):
            if free and new is not None:
                self.model._assign_(name, torch.where(new.isfinite(), new.to(old), old.detach()))
        self.model.project_()
