"""Adam on `SpectrumLoss` for the built-in models, with as few tensor operations as can be.

Those, and not the solver, set a step's time. Each solve starts from the last one's root.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .. import _backends, _checks
from .._autograd.functions import EagerSolve, Settings
from .._backends.problem import Problem
from .._loss import fused_objective, leverage, nodes, objective
from .._loss.observation import observe, prior_table
from .._loss.quadrature import empirical
from .._loss.roughness import Roughness
from .._models.compound_wishart import CompoundWishart
from .._models.scaled import FAR
from .._models.signal_plus_noise import SignalPlusNoise, singular_values, unit_of
from .adam import Adam
from .history import Trace, measure
from .recipe import Recipe

_STEPS = 1000
# With the cosine decay a parameter can travel 20 units, which is a factor of 5e8.
_RATE = 0.04
# A short memory of the gradient's size, which falls by orders of magnitude from a poor start.
_MEMORY, _EPSILON = 0.99, 1e-12
_APART = 0.1  # the most by which equal starting values are moved apart, in their logarithm


def _untied(raw: Tensor) -> Tensor:
    """Equal values get equal gradients and never part, as when several start beyond one bound.
    They are moved down, each by another amount."""
    ordered, order = raw.sort()
    after = torch.searchsorted(ordered, ordered, right=True)
    equals_above = after - torch.arange(1, raw.shape[-1] + 1, device=raw.device)
    return raw.scatter(-1, order, ordered - equals_above * (_APART / raw.shape[-1]))


def _descending(model: SignalPlusNoise | CompoundWishart, eigenvalues: Tensor) -> Tensor:
    data = eigenvalues.to(_checks.loss_dtype(eigenvalues.device, eigenvalues.dtype))
    return data.sort(descending=True).values.expand(*model._batch_shape(), -1)


class _ByHand:
    """One vector `raw` holds all parameters, as a model from `from_matrix` would, in `unit`s."""

    recipe: Recipe
    start: Tensor | None = None  # of the next solve

    def __init__(
        self, model: SignalPlusNoise | CompoundWishart, unit: Tensor, most: Tensor
    ) -> None:
        self.model, self.unit, self.size = model, unit, model._spectrum().shape[-1]
        self.free = [parameter.requires_grad for parameter in model.parameters()]
        values = [v.detach().reshape(*unit.shape[:-1], -1) for v in model._values().values()]
        start = self._raw(torch.cat(values, -1).to(unit).abs() / unit)
        low = self._raw(torch.zeros_like(start)).clamp_min(-FAR)
        high = self._raw(most.expand_as(start).minimum((model.bound or math.inf) / unit))
        for free, part in zip(self.free, (slice(self.size), slice(self.size, None)), strict=False):
            if not free:
                low[..., part] = high[..., part] = start[..., part]
        self.limits, self.raw = (low, high), start.clamp(low, high)
        spectrum = _untied(self.raw[..., : self.size])
        self.raw[..., : self.size] = spectrum.abs() if model._has_roots else spectrum
        self.adam = Adam(self.raw.clamp_(low, high), _MEMORY, _EPSILON)

    def _raw(self, values: Tensor) -> Tensor:
        parts = zip(self.model._charts.values(), values.split(self.size, -1), strict=True)
        return torch.cat([chart.inverse(part) for chart, part in parts], -1)

    def _values(self, raw: Tensor) -> tuple[Tensor, ...]:
        """The spectrum and any sigma, in the data's units."""
        parts = zip(self.model._charts.values(), raw.split(self.size, -1), strict=True)
        spectrum, *sigma = (chart.forward(part) * self.unit for chart, part in parts)
        return spectrum, *(each[..., 0] for each in sigma)

    def _loss(self, kept: Tensor, before: Tensor) -> Tensor:
        return kept

    def _gradient(self) -> tuple[Tensor, Tensor, Tensor]:
        """By `raw`; the solver's status; and what `_loss` needs."""
        raise NotImplementedError

    def step(self, step: int) -> Trace:
        gradient, status, kept = self._gradient()
        before = self.raw
        self.adam.values = self.raw = before.clone()
        self.adam.step(gradient, self.recipe.lr * self.recipe.decay_at(step))
        self.model._last.codes = status
        return self.raw.clamp_(*self.limits), before, kept, status

    def measure(self, traces: Trace) -> dict[str, Tensor]:
        raw, before, kept, status = traces
        found = measure(self.model, self.recipe, status, *self._values(raw))
        return {"loss": self._loss(kept, before)} | found

    def publish(self) -> None:
        """Write the parameters into the model, unless a failed solve has made them NaN."""
        olds, news = self.model._values().items(), self._values(self.raw)
        for (name, old), new, free in zip(olds, news, self.free, strict=False):
            if free:
                self.model._assign_(name, torch.where(new.isfinite(), new.to(old), old.detach()))
        self.model.project_()


class Signal(_ByHand):
    """By the objective's kernel, and without one by autograd."""

    def __init__(
        self, model: SignalPlusNoise, eigenvalues: Tensor, steps: int | None, lr: float | None
    ) -> None:
        s = singular_values(_descending(model, eigenvalues), model.p)
        unit, table = unit_of(s)[..., None], prior_table(model)
        with torch.inference_mode(False):  # autograd will keep its tensors
            self.seen = observe(model, (s := s / unit).square(), table=table)
        prior = self.seen.prior
        assert isinstance(prior, objective.Prior)
        most = prior.highest[..., :1].expand(*s.shape[:-1], model.d + 1).clone()
        if all(parameter.requires_grad for parameter in model.parameters()):
            # Just under the ceiling, whose kink then has no slope to give.
            most[..., -1:] = prior.ceiling * (1 - torch.finfo(s.dtype).eps ** 0.6)
        super().__init__(model, unit, most)
        is_fused = fused_objective.serves(model, s)
        self.fused = fused_objective.FusedObjective(s, model.p) if is_fused else None
        self.ones = torch.ones_like(unit)
        gamma = (self.seen.nodes.gamma * unit)[..., 0]
        l1 = objective.PRICE / (model.d**2 * prior.threshold * unit)[..., 0]  # its slope near zero
        self.recipe = Recipe(steps or _STEPS, lr or _RATE, gamma, l1, roots=True)

    def _gradient(self) -> tuple[Tensor, Tensor, Tensor]:
        if self.fused:
            a, sigma = self.raw.split(self.size, -1)
            found = self.fused.run(a, sigma, self.ones, all(self.free), self.start)
            loss, gradient, status, self.start, _ = found
            return gradient, status, loss
        with torch.inference_mode(False), torch.enable_grad():
            raw = self.raw.clone().requires_grad_()
            a, sigma = raw[..., :-1].sinh(), raw[..., -1].exp()
            loss = self.seen.objective(self._transform, a, sigma, all(self.free))
            (gradient,) = torch.autograd.grad(loss.sum(), raw)
        return gradient, self.status, loss.detach()

    def _transform(self, z: Tensor, a: Tensor, sigma: Tensor) -> Tensor:
        model = self.model
        settings = Settings(model._kind, model.p, model.d, model.backend, check=False)
        G, self.status = EagerSolve.apply(z, a, sigma, settings, self.start)
        self.start = None if model.backend == "reference" else G.detach()
        return G


class Population(_ByHand):
    """With the gradient of the divergence written out."""

    def __init__(
        self,
        model: CompoundWishart,
        eigenvalues: Tensor,
        steps: int | None,
        lr: float | None,
        rows: Tensor | None,
    ) -> None:
        unit = (data := _descending(model, eigenvalues))[..., :1]
        self.nodes = nodes.logarithmic(data := data.clamp_min(0) / unit, model.p)
        self.mass = self.nodes.mass(empirical(self.nodes.z, data, model.backend, model.check))
        if rows is not None:
            self.nodes = leverage.moved(self.nodes, rows / unit.sqrt()[..., None], model.d)
        # With m = -Im(G w), a gradient by m is one by G after a product with this.
        self.direction = (1j * self.nodes.weight).conj().resolve_conj()
        table = prior_table(model)
        self.roughness = (
            None if table is None else Roughness(table.to(data.dtype).to(data.device), model.d)
        )
        super().__init__(model, unit, unit.new_full((), math.exp(FAR)))
        self.recipe = Recipe(steps or _STEPS, lr or _RATE, (self.nodes.gamma * unit)[..., 0])

    def _gradient(self) -> tuple[Tensor, Tensor, Tensor]:
        model, b = self.model, self.raw.exp()
        problem = Problem(model._kind, model.p, model.d, self.nodes.z, b)
        G, status = _backends.solve(problem, model.backend, False, self.start)
        self.start = None if model.backend == "reference" else G
        minus_mass = (G * self.nodes.weight).imag
        by_G = self.direction * (self.mass / minus_mass).add_(1)
        gradient = _backends.backward(problem, model.backend, G, by_G)[1].mul_(b)
        if self.roughness:
            gradient += self.roughness.slope(self.raw)
        return gradient, status, minus_mass

    def _loss(self, kept: Tensor, before: Tensor) -> Tensor:
        loss = nodes.divergence(self.mass, -kept)
        return loss + self.roughness.cost(before) if self.roughness else loss
