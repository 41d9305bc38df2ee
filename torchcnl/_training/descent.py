"""`fit`'s default for the built-in models: Adam on `SpectrumLoss`, in few tensor operations.

Those, not the kernel, set a step's time. So the solve is differentiated by hand, and the penalty's
slope, which changes slowly, is taken from autograd only every few steps.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .. import _backends, _checks
from .._backends.problem import Problem
from .._loss import nodes, objective
from .._models.compound_wishart import CompoundWishart
from .._models.signal_plus_noise import SignalPlusNoise, singular_values, unit_of
from .history import Trace, measure
from .recipe import Recipe

STEPS = 1000
# With the cosine decay a parameter can travel 20 units, which is a factor of 5e8.
_RATE = 0.04
# A short memory of the gradient's size, which falls by orders of magnitude from a poor start.
_FIRST, _SECOND, _EPSILON = 0.9, 0.99, 1e-12
_REFRESH = 16  # steps between two linearisations of the penalty


def suits(model: object, eigenvalues: Tensor) -> bool:
    """Whether each spectrum has a built-in model of its own, and a covariance is positive."""
    if not isinstance(model, SignalPlusNoise | CompoundWishart):
        return False
    batch = model._batch_shape()
    if type(model).forward not in (SignalPlusNoise.forward, CompoundWishart.forward) or (
        _checks.broadcast(eigenvalues=eigenvalues.shape[:-1], model=batch) != batch
    ):
        return False
    if isinstance(model, SignalPlusNoise):
        return True
    top = eigenvalues.amax(-1, keepdim=True)
    return bool((eigenvalues > -1e-6 * top).all() & (top > 0).all() & (model.b > 0).all())


class Descent:
    """One vector `raw` holds all parameters, in units of the data's own scale.

    A value is ``exp(raw) - signed * exp(-raw)``: a sinh for `a`, and an exp for sigma and `b`.
    """

    def __init__(
        self,
        model: SignalPlusNoise | CompoundWishart,
        eigenvalues: Tensor,
        steps: int,
        lr: float | None,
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
            # How many of the sums in `nodes.count_gap` hold both of two nodes, times their weight.
            place = torch.arange(1, self.nodes.z.shape[-1] + 1, dtype=wide, device=s.device)
            self.overlap = objective.CRAMER * torch.minimum(place, place[:, None])
        else:
            self.unit = data[..., :1]
            data = data.clamp_min(0) / self.unit
            self.nodes = nodes.logarithmic(data, model.p)
        self.mass = self.nodes.observed(data, model.backend, model.check)
        # With m = -Im(G w), a gradient by m is one by G after a product with this.
        self.direction = (1j * self.nodes.weight).conj().resolve_conj()

        self.raw = self._chart(start.to(wide))
        self.free = [parameter.requires_grad for parameter in model.parameters()]
        self.low, self.high = self._limits()
        self.raw.clamp_(self.low, self.high)
        self.first, self.second = torch.zeros_like(self.raw), torch.zeros_like(self.raw)
        self._evaluate()
        self.G: Tensor | None = None
        self.slope: Tensor | None = None
        gamma = (self.nodes.gamma * self.unit)[..., 0]
        l1: float | Tensor = 0.0
        if self.prior is not None:  # the penalty's slope near zero
            l1 = objective.PRICE / (model.d**2 * self.prior.threshold * self.unit)[..., 0]
        self.recipe = Recipe(steps, 0, lr or _RATE, {}, gamma, l1, roots=self.prior is not None)

    def _chart(self, values: Tensor) -> Tensor:
        size = values.abs() / self.unit
        return torch.where(self.signed > 0, torch.asinh(size / 2), size.clamp_min(1e-30).log())

    def _evaluate(self) -> None:
        rising = self.raw.exp()
        falling = self.signed / rising
        self.values, self.slopes = rising - falling, rising + falling

    def _limits(self) -> tuple[Tensor, Tensor]:
        """`a` stays at or above 0, all under their bounds, and what is frozen where it is."""
        if not any(self.free):
            raise ValueError("model has no parameter that requires a gradient")
        far = math.log(torch.finfo(self.raw.dtype).max) / 8
        low = (self.signed - 1) * far
        high = self._chart(torch.full_like(low, self.model.bound or math.inf)).clamp_max(far)
        if self.prior is not None:
            most = self.prior.highest[..., :1].expand_as(low).clone()
            if all(self.free):
                most[..., -1:] = self.prior.ceiling
            high = torch.minimum(high, self._chart(most * self.unit))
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
        lack = (self.G * self.nodes.weight).imag  # minus the mass
        by_mass = (self.mass / lack).add_(1)
        if self.prior is not None:
            if self.slope is None or step % _REFRESH == 0:
                self.slope, self.weight = self._linearised(-lack)
            by_mass.addcmul_(self.nodes.spacing, (self.mass + lack) @ self.overlap, value=-2)
        _, gradient, by_sigma = _backends.backward(
            problem, model.backend, self.G, self.direction * by_mass
        )
        if self.slope is not None:
            gradient = torch.cat([gradient, by_sigma[..., None]], -1)
            gradient = self.slope.addcmul(self.weight, gradient)
        self._adam(gradient.mul_(self.slopes), step)
        self._evaluate()
        model._last.codes = status
        return self.values, values, lack, status

    def _linearised(self, mass: Tensor) -> tuple[Tensor, Tensor]:
        """The penalty's slope, and the factor that the misfit's logarithm puts on its own."""
        with torch.inference_mode(False), torch.enable_grad():
            values = self.values.clone().requires_grad_()
            (slope,) = torch.autograd.grad(self._cost(values).sum(), values)
        weight = objective.misfit_slope(self.mass, mass, self.nodes.spacing, self.model.d)
        return slope, weight[..., None]

    def _cost(self, values: Tensor) -> Tensor:
        assert self.prior is not None
        # Sigma is kept under its ceiling, so the kink there has no slope to give.
        return self.prior.cost(values[..., :-1], values[..., -1] * (1 - 1e-6), all(self.free))[0]

    def _adam(self, gradient: Tensor, step: int) -> None:
        """`torch.optim.Adam`'s own bookkeeping would take longer than all the rest of a step."""
        self.first.lerp_(gradient, 1 - _FIRST)
        self.second.lerp_(gradient.square_(), 1 - _SECOND)
        rate = self.recipe.lr * (1 + math.cos(math.pi * step / self.recipe.steps)) / 2
        rate *= math.sqrt(1 - _SECOND ** (step + 1)) / (1 - _FIRST ** (step + 1))
        self.raw.addcdiv_(self.first, self.second.sqrt().add_(_EPSILON), value=-rate)
        self.raw.clamp_(self.low, self.high)

    def measure(self, traces: Trace) -> dict[str, Tensor]:
        values, before, lack, status = traces
        if self.prior is None:
            loss = nodes.divergence(self.mass, -lack)
        else:
            misfit = objective.misfit(self.mass, -lack, self.nodes.spacing, self.model.d)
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
