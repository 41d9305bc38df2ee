"""`fit`'s default algorithm: Adam on `SpectrumLoss`, which draws no random numbers."""

from __future__ import annotations

import functools

import torch
from torch import Tensor, nn

from .. import _checks
from .._loss.observation import Observation, observe
from .._models.base import SpectralModel, unwrap, without_data_parallel
from .._models.compound_wishart import CompoundWishart
from .._models.scaled import Scaled
from .._models.signal_plus_noise import SignalPlusNoise
from . import by_hand, search
from .by_autograd import ByAutograd
from .history import Trainer
from .recipe import Recipe

# For a polynomial. Without sampling noise it needs fewer and longer steps than the paper's loss.
_STEPS, _RATE = 400, 0.05


def suits(model: nn.Module, eigenvalues: Tensor, lr: float | None) -> bool:
    """Whether this algorithm can fit `model`: a polynomial, or a built-in one for each spectrum."""
    core = unwrap(model)
    if lr is not None and not isinstance(core, Scaled):
        return False  # that rate is in the data's units, and this algorithm's has none
    if not isinstance(model, SignalPlusNoise | CompoundWishart):
        return isinstance(core, SpectralModel) and core._kind == "polynomial"
    batch = model._batch_shape()
    if type(model).forward not in (SignalPlusNoise.forward, CompoundWishart.forward) or (
        _checks.broadcast(eigenvalues=eigenvalues.shape[:-1], model=batch) != batch
    ):
        return False
    if isinstance(model, SignalPlusNoise):
        return True
    top = eigenvalues.amax(-1, keepdim=True)  # a covariance is fitted in logarithms
    return bool((eigenvalues > -1e-6 * top).all() & (top > 0).all() & (model.b > 0).all())


def trainer(
    model: nn.Module, eigenvalues: Tensor, steps: int | None, lr: float | None, rows: Tensor | None
) -> Trainer:
    if isinstance(model, SignalPlusNoise):
        return by_hand.Signal(model, eigenvalues, steps, lr)
    if isinstance(model, CompoundWishart):
        return by_hand.Population(model, eigenvalues, steps, lr, rows)
    core, model = unwrap(model), without_data_parallel(model)
    seen, recipe = _prepare(core, eigenvalues, steps or _STEPS)
    loss = functools.partial(seen.divergence, model)
    # A draw from the model itself has a loss of a few times 1 / d^2, so under 1 / d is near.
    search.rescale_(core, loss, 1 / eigenvalues.shape[-1], recipe.steps)
    return ByAutograd(core, loss, recipe, None)


@torch.no_grad()
def untrained(model: nn.Module, eigenvalues: Tensor) -> Recipe:
    """The settings under which a model is judged and drawn as it stands."""
    return _prepare(unwrap(model), eigenvalues, 0)[1]


def _prepare(model: nn.Module, eigenvalues: Tensor, steps: int) -> tuple[Observation, Recipe]:
    seen = observe(model, eigenvalues.sort(descending=True).values)
    roots = isinstance(model, SpectralModel) and model._has_roots
    return seen, Recipe(steps, _RATE, seen.nodes.gamma[..., 0], roots=roots)
