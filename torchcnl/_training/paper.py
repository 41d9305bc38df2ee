"""The paper's Algorithm 1: Adam on `CauchyNoiseLoss`, with fresh Cauchy noise at each step.

Settings that the caller leaves out are the paper's own, or follow the scale of the data.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from .. import _checks
from .._errors import warn
from .._loss.cauchy_noise import CauchyNoiseLoss
from .._loss.width import GAMMA_OVER_WIDTH, bulk_width
from .._models import compound_wishart, signal_plus_noise
from .._models.base import SpectralModel, unwrap, without_data_parallel
from .._models.compound_wishart import CompoundWishart
from .._models.dilation import Dilation
from .._models.signal_plus_noise import SignalPlusNoise
from .by_autograd import ByAutograd
from .history import Trainer
from .recipe import Recipe

# The rate is in a parameter's unit: with the cosine decay, a parameter can travel ten units.
_STEPS, _RATE, _BATCH_SIZE = 1000, 0.02, 256
# On singular values, gamma over sigma. It is well under the width of the noise's spectrum, 2, but
# not under the random fluctuation of one value, 1.5 / sqrt(d).
_ROOT_GAMMA, _WANDERING = 0.25, 1.5
# sigma = 0 with a = sqrt(eigenvalues) fits any spectrum exactly, so only the L1 term holds sigma.
# Its weight makes a value at the detection threshold cost _L1 / d, as the loss is a mean over d.
_L1 = 0.02


def trainer(
    model: nn.Module,
    eigenvalues: Tensor,
    steps: int | None,
    lr: float | None,
    gamma: float | Tensor | None,
    l1: float | Tensor | None,
    batch_size: int | None,
    preset: str | None,
    generator: torch.Generator | None,
) -> Trainer:
    """With the arguments of `fit`."""
    if gamma is not None:
        _checks.positive("gamma", gamma)
    tensors = {name: v.shape for name, v in (("gamma", gamma), ("l1", l1)) if isinstance(v, Tensor)}
    _checks.broadcast(eigenvalues=eigenvalues.shape[:-1], **tensors)
    core, model = unwrap(model), without_data_parallel(model)
    recipe = _published(core, eigenvalues) if preset else _scaled(core, eigenvalues, gamma)
    gamma, l1 = _setting(gamma, recipe.gamma, eigenvalues), _setting(l1, recipe.l1, eigenvalues)
    recipe = replace(recipe, steps=steps or recipe.steps, gamma=gamma, l1=l1)
    usual = 1 if preset else _BATCH_SIZE
    draws = usual if batch_size is None else _checks.count("batch_size", batch_size)
    criterion = CauchyNoiseLoss(gamma, l1, "sample", draws, generator=generator, reduction="none")
    criterion._inspected = True  # no early warnings: the check at the end of the fit knows more
    if recipe.roots:
        model, eigenvalues = Dilation(model), eigenvalues.clamp_min(0).sqrt()
    if isinstance(core, SpectralModel):  # each model of a batch draws its own noise
        batch = torch.broadcast_shapes(eigenvalues.shape[:-1], core._batch_shape())
        eigenvalues = eigenvalues.expand(*batch, -1)
    return ByAutograd(core, lambda: criterion(model, eigenvalues), recipe, lr)


def _setting(given: float | Tensor | None, default: float | Tensor, like: Tensor) -> float | Tensor:
    """A number, or a tensor with one for each spectrum."""
    value = default if given is None else given
    if not isinstance(value, Tensor):
        return value
    return value.detach().to(like) if value.dim() else value.item()


def _published(model: nn.Module, eigenvalues: Tensor) -> Recipe:
    """The settings of the paper's experiments, which assume its scale."""
    if not isinstance(model, SignalPlusNoise | CompoundWishart):
        raise ValueError('preset="paper" is for SignalPlusNoise and CompoundWishart models')
    is_spn = isinstance(model, SignalPlusNoise)
    bound = model.bound or (1.2 if is_spn else 1.0)
    if (largest := float(model._spectrum().detach().abs().max())) > 1.5 * bound:
        warn(
            f'preset="paper" keeps the parameters under {bound}, but they start at up to '
            f"{largest:.3g}; rescale the data, or leave out the preset"
        )
    units = dict.fromkeys(("a", "sigma", "b"), eigenvalues.new_ones(()))
    l1 = 1e-3 if is_spn else 0.0
    return Recipe(400 * model.d, 1e-4, 0.1, l1, units, decay=False, bound=bound, threshold=1e-3)


def _scaled(model: nn.Module, eigenvalues: Tensor, gamma: float | Tensor | None) -> Recipe:
    """Settings under which a change of the data's units changes nothing else."""
    if isinstance(model, SignalPlusNoise):
        return _signal_plus_noise(model, eigenvalues, gamma)
    width, units = bulk_width(eigenvalues), {}
    if isinstance(model, CompoundWishart):
        start = compound_wishart.start_from(eigenvalues, model.p)
        # A flat b has a bulk 4 b sqrt(kappa) wide.
        least = width / (4 * math.sqrt(model.p / model.d))
        units["b"] = _reach(model.b, start, least).maximum(0.1 * model.b.detach().abs())
    return Recipe(_STEPS, _RATE, GAMMA_OVER_WIDTH * width, units=units)


def _signal_plus_noise(
    model: SignalPlusNoise, eigenvalues: Tensor, gamma: float | Tensor | None
) -> Recipe:
    a, sigma = signal_plus_noise.start_from(eigenvalues, model.p)
    threshold = sigma * (model.p / model.d) ** 0.25  # smaller values stay inside the noise bulk
    units = {
        "a": _reach(model.a.abs(), a, 2 * threshold),
        "sigma": sigma.maximum(model.sigma.detach().abs()) / 5,
    }
    l1 = _L1 / (model.d * threshold)
    if gamma is not None:
        # Smoothing wider than the noise bulk flattens the loss, and the penalty must follow.
        gamma = gamma.to(sigma) if isinstance(gamma, Tensor) else gamma
        l1 = l1 / 2 / (gamma / (4 * threshold**2)).clamp_min(1) ** 2
    smoothing = sigma * max(_ROOT_GAMMA, _WANDERING / math.sqrt(model.d))
    return Recipe(_STEPS, _RATE, smoothing, l1, units, roots=gamma is None)


def _reach(values: Tensor, wanted: Tensor, least: Tensor) -> Tensor:
    """A unit of at least `least`, in which `values` can travel to `wanted`."""
    distance = (values.detach().sort().values - wanted.sort().values).abs().amax(-1)
    return least.maximum(distance / 2)[..., None]
