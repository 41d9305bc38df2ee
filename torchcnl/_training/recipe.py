"""The settings of a fit by the sampled loss: the paper's, or ones that follow the data's scale."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

from torch import Tensor, nn

from .._loss.width import GAMMA_OVER_WIDTH, bulk_width
from .._models import compound_wishart, signal_plus_noise
from .._models.base import SpectralModel
from .._models.compound_wishart import CompoundWishart
from .._models.signal_plus_noise import SignalPlusNoise

# Of a parameter's unit: with the cosine decay, a parameter can travel ten units.
_STEPS, _RATE = 1000, 0.02
_NODE_STEPS, _NODE_RATE = 400, 0.05
_BATCH_SIZE = 256
# On singular values, gamma over sigma: well under the bulk's width, 2, but not under one value's
# wandering, 1.5 / sqrt(d).
_ROOT_GAMMA, _WANDERING = 0.25, 1.5
# sigma = 0 with a = sqrt(eigenvalues) fits any spectrum exactly, so it is the L1 term that holds
# the noise. A value at the detection threshold costs this over d, as the loss is a mean over d.
_L1 = 0.02


@dataclass(frozen=True)
class Recipe:
    """Tensors have one entry for each spectrum of a batch.

    `lr` is in multiples of each named parameter's unit; one without a unit has its own size.
    With `roots`, the loss and `gamma` are on the axis of singular values.
    """

    steps: int
    batch_size: int
    lr: float
    units: dict[str, Tensor]
    gamma: float | Tensor
    l1: float | Tensor
    decay: bool = True
    roots: bool = False
    bound: float | None = None
    threshold: float | None = None  # of the rank; None to follow the noise level


def paper(model: nn.Module, eigenvalues: Tensor) -> Recipe:
    """The settings of the paper's experiments, which assume its scale."""
    if not isinstance(model, SignalPlusNoise | CompoundWishart):
        raise ValueError('preset="paper" is for SignalPlusNoise and CompoundWishart models')
    is_spn = isinstance(model, SignalPlusNoise)
    bound = model.bound or (1.2 if is_spn else 1.0)
    if (largest := float(model._spectrum().detach().abs().max())) > 1.5 * bound:
        warnings.warn(
            f'preset="paper" keeps the parameters under {bound}, but they start at up to '
            f"{largest:.3g}; rescale the data, or leave out the preset",
            stacklevel=3,
        )
    units = dict.fromkeys(("a", "sigma", "b"), eigenvalues.new_ones(()))
    l1 = 1e-3 if is_spn else 0.0
    return Recipe(400 * model.d, 1, 1e-4, units, 0.1, l1, decay=False, bound=bound, threshold=1e-3)


def scaled(model: nn.Module, eigenvalues: Tensor, gamma: float | Tensor | None) -> Recipe:
    """Settings under which a change of the data's units changes nothing else."""
    if isinstance(model, SignalPlusNoise):
        return _signal_plus_noise(model, eigenvalues, gamma)
    width, units = bulk_width(eigenvalues), {}
    if isinstance(model, CompoundWishart):
        start = compound_wishart.start_from(eigenvalues, model.p)
        # A flat b has a bulk 4 b sqrt(kappa) wide.
        least = width / (4 * math.sqrt(model.p / model.d))
        units["b"] = _reach(model.b, start, least).maximum(0.1 * model.b.detach().abs())
    return Recipe(_STEPS, _BATCH_SIZE, _RATE, units, GAMMA_OVER_WIDTH * width, 0.0)


def on_nodes(model: nn.Module, gamma: Tensor, steps: int | None) -> Recipe:
    """For the divergence, which has no sampling noise and so needs fewer and longer steps."""
    roots = isinstance(model, SpectralModel) and model._has_roots
    return Recipe(steps or _NODE_STEPS, 0, _NODE_RATE, {}, gamma, 0.0, roots=roots)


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
    return Recipe(_STEPS, _BATCH_SIZE, _RATE, units, smoothing, l1, roots=gamma is None)


def _reach(values: Tensor, wanted: Tensor, least: Tensor) -> Tensor:
    """A unit of at least `least`, in which `values` can travel to `wanted`."""
    distance = (values.detach().sort().values - wanted.sort().values).abs().amax(-1)
    return least.maximum(distance / 2)[..., None]
