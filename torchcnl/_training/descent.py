"""`fit`'s default for the built-in models: Adam on `SpectrumLoss`, with the gradient written out.

Autograd would triple the tensor operations of a step, and those, not the kernel, set its time.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .. import _backends, _checks
from .._backends.problem import Problem
from .._loss import nodes, sparsity
from .._models.compound_wishart import CompoundWishart
from .._models.signal_plus_noise import SignalPlusNoise, singular_values, unit_of
from .history import Trace, measure
from .recipe import Recipe

STEPS = 1000
# With the cosine decay a parameter can travel 20 units, which is a factor of 5e8.
_RATE = 0.04
# A short memory of the gradient's size, which falls by orders of magnitude from a poor start.
_FIRST, _SECOND, _EPSILON = 0.9, 0.99, 1e-12
_REFRESH = 8  # steps between updates of the penalty, which follows sigma
# From above, sigma can stop where a square matrix's weak signal passes for noise; from below it
# does not. So a start over the ceiling spends this share of the steps under a third of it.
_DIP_STEPS, _DIP = 0.15, 1 / 3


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
        self.size, self.evidence = model._spectrum().shape[-1], None
        self.signed = torch.zeros_like(start, dtype=wide)
        if isinstance(model, SignalPlusNoise):
            s = singular_values(data, model.p)
            self.unit = unit_of(s)[..., None] / 2
            s, table = s / self.unit, sparsity.noise_table(model.p, model.d)
            self.nodes, data = nodes.above_noise(s), s * s
            self.evidence = sparsity.Evidence.of(s, model.p, table, model.check)
            self.signed[..., :-1] = 1
        else:
            self.unit = data[..., :1]
            data = data.clamp_min(0) / self.unit
            self.nodes = nodes.logarithmic(data, model.p)
        self.mass = self.nodes.observed(data, model.backend, model.check)
        # With m = -Im(G w), the divergence's gradient by G is conj(i w) (1 - q / m).
        self.direction = (1j * self.nodes.weight).conj().resolve_conj()
        self.attraction = self.direction * self.mass

        self.raw = self._chart(start.to(wide))
        self.free = [parameter.requires_grad for parameter in model.parameters()]
        self.low, self.high = self._limits()
        self.first, self.second = torch.zeros_like(self.raw), torch.zeros_like(self.raw)
        if self.evidence is not None:
            ceiling = self.evidence.ceiling
            over = self.raw[..., -1:].exp() > ceiling
            self.lowered = self.evidence._replace(
                ceiling=torch.where(over, _DIP * ceiling, ceiling)
            )
        self._evaluate()
        self.G: Tensor | None = None
        gamma = (self.nodes.gamma * self.unit)[..., 0]
        self.recipe = Recipe(steps, 0, lr or _RATE, {}, gamma, 0.0, roots=self.evidence is not None)

    def _chart(self, values: Tensor) -> Tensor:
        size = values.abs() / self.unit
        return torch.where(self.signed > 0, torch.asinh(size / 2), size.clamp_min(1e-30).log())

    def _evaluate(self) -> None:
        rising = self.raw.exp()
        falling = self.signed / rising
        self.values, self.slopes = rising - falling, rising + falling

    def _limits(self) -> tuple[Tensor, Tensor]:
        """`a` stays at or above 0, all under the bound, and what is frozen where it is."""
        if not any(self.free):
            raise ValueError("model has no parameter that requires a gradient")
        far = math.log(torch.finfo(self.raw.dtype).max) / 8
        low = (self.signed - 1) * far
        high = self._chart(torch.full_like(low, self.model.bound or math.inf)).clamp_max(far)
        for free, part in zip(self.free, (slice(self.size), slice(self.size, None)), strict=False):
            if not free:
                low[..., part] = high[..., part] = self.raw[..., part]
        return low, high

    def _split(self, values: Tensor) -> tuple[Tensor, Tensor | None]:
        return values[..., : self.size], None if self.evidence is None else values[..., -1]

    def step(self, step: int) -> Trace:
        model, values = self.model, self.values
        problem = Problem(model._kind, model.p, model.d, self.nodes.z, *self._split(values))
        guess = None if model.backend == "reference" else self.G
        self.G, status = _backends.solve(problem, model.backend, False, guess)
        lack = (self.G * self.nodes.weight).imag  # minus the mass
        by_G = self.direction + self.attraction / lack
        _, gradient, by_sigma = _backends.backward(problem, model.backend, self.G, by_G)
        trace: Trace = (lack, status)
        if self.evidence is not None:
            if step % _REFRESH == 0:
                early = step < _DIP_STEPS * self.recipe.steps
                self.pull = (self.lowered if early else self.evidence).pull(values, self.free[1])
            excess = values - values.clamp(self.pull.low, self.pull.high)
            gradient = torch.cat([gradient, by_sigma[..., None]], -1).add_(self.pull.slope)
            gradient.addcmul_(self.pull.weight, excess.sign())
            trace += (excess, self.pull.weight)
        self._adam(gradient.mul_(self.slopes), step)
        self._evaluate()
        model._last.codes = status
        return (self.values, *trace)

    def _adam(self, gradient: Tensor, step: int) -> None:
        """`torch.optim.Adam`'s own bookkeeping would take longer than all the rest of a step."""
        self.first.lerp_(gradient, 1 - _FIRST)
        self.second.lerp_(gradient.square_(), 1 - _SECOND)
        rate = self.recipe.lr * (1 + math.cos(math.pi * step / self.recipe.steps)) / 2
        rate *= math.sqrt(1 - _SECOND ** (step + 1)) / (1 - _FIRST ** (step + 1))
        self.raw.addcdiv_(self.first, self.second.sqrt().add_(_EPSILON), value=-rate)
        self.raw.clamp_(self.low, self.high)

    def measure(self, traces: Trace) -> dict[str, Tensor]:
        values, lack, status, *penalty = traces
        loss = nodes.divergence(self.mass, -lack)
        if penalty:
            loss = loss + (penalty[0].abs() * penalty[1]).sum(-1)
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
