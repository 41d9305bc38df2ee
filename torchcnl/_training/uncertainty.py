"""Standard errors and a test of fit, by refitting spectra that the fitted model draws."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from scipy.special import stdtrit
from torch import Tensor, nn

from .._loss.observation import observe
from .._models.base import SpectralModel
from .._models.scaled import Scaled
from .._models.signal_plus_noise import SignalPlusNoise
from .verdict import misfit

# The data leaves a direction in parameter space undetermined if a step of half a parameter's size
# along it changes the divergence by less than its sampling noise. A parameter with this share in
# such directions gets an infinite standard error.
_UNSEEN, _INVOLVED = 4.0, 0.05


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Each dictionary has a tensor for each learned parameter, in the data's units.

    Attributes:
        standard_errors: Infinite where the spectrum does not determine the entry.
        intervals: The ends of 90% intervals, corrected for the fit's bias.
        p_value: How often a draw of the model fits as poorly as the data did.
        confounded: Groups of parameters that the spectrum cannot tell apart.
    """

    standard_errors: dict[str, Tensor]
    intervals: dict[str, tuple[Tensor, Tensor]]
    p_value: float
    confounded: tuple[tuple[str, ...], ...]


def require_support(model: nn.Module, eigenvalues: Tensor) -> None:
    if not callable(getattr(model, "sample", None)):
        raise TypeError("simulations needs a model with a sample() that draws its eigenvalues")
    if eigenvalues.dim() > 1 or (isinstance(model, SpectralModel) and model._batch_shape()):
        raise ValueError("simulations is for one model and one spectrum, not a batch")


def _learned(model: nn.Module) -> dict[str, Tensor]:
    values = model._values() if isinstance(model, SpectralModel) else dict(model.named_parameters())
    return {name: value for name, value in values.items() if value.requires_grad}


def _twins(model: nn.Module, count: int) -> list[Any]:
    """So many copies, as one batch if the model is of this package."""
    if not isinstance(model, SpectralModel):
        return [copy.deepcopy(model) for _ in range(count)]
    twin = copy.deepcopy(model)
    for module in twin.modules():
        for name, old in list(module.named_parameters(recurse=False)):
            repeated = old.detach().expand(count, *old.shape).clone()
            setattr(module, name, nn.Parameter(repeated, old.requires_grad))
    if isinstance(twin, Scaled):
        twin.unit = twin.unit.expand(count).clone()
    return [twin]


def simulate(
    model: nn.Module,
    eigenvalues: Tensor,
    refit: Callable[[nn.Module, Tensor], object],
    count: int,
    generator: torch.Generator | None,
    complex_noise: bool,
) -> Uncertainty:
    fitted, refitted, misfits = _learned(model), [], []
    ours = isinstance(model, SpectralModel)
    for twin in _twins(model, count):
        data = twin.sample(generator, complex=complex_noise) if ours else twin.sample()
        refit(twin, data := data.detach().to(eigenvalues))
        misfits.append(misfit(twin, data).flatten())
        refitted.append(_learned(twin))

    unseen, confounded = _unseen(model, eigenvalues)
    errors, intervals, reach = {}, {}, float(stdtrit(count - 1, 0.95))
    for name, value in fitted.items():
        draws = torch.cat([part[name].detach().reshape(-1, *value.shape) for part in refitted])
        if ours and model._charts and value.dim():
            # The order of a built-in model's values means nothing, so they are matched by size.
            draws = draws.sort().values[:, value.argsort().argsort()]
        errors[name] = draws.std(0).masked_fill(unseen[name], torch.inf)
        centre, half = (
            2 * value.detach() - draws.mean(0),
            reach * errors[name] * (1 + 1 / count) ** 0.5,
        )
        intervals[name] = centre - half, centre + half
    worse = int((torch.cat(misfits) >= misfit(model, eigenvalues)).sum())
    return Uncertainty(errors, intervals, (1 + worse) / (1 + count), confounded)


def _unseen(
    model: nn.Module, eigenvalues: Tensor
) -> tuple[dict[str, Tensor], tuple[tuple[str, ...], ...]]:
    """Which entries the smoothed spectrum does not determine, by its Fisher information."""
    learned = _learned(model)
    if isinstance(model, SignalPlusNoise):  # its penalty decides what the spectrum leaves open
        return {name: torch.zeros_like(v, dtype=torch.bool) for name, v in learned.items()}, ()
    at = observe(model, eigenvalues.sort(descending=True).values).nodes
    parameters, rows = [p for p in model.parameters() if p.requires_grad], []
    sizes = [1 if isinstance(model, Scaled) else p.detach().abs().max() or 1 for p in parameters]
    for z, weight in zip(at.z, at.weight, strict=True):
        mass = -(model(z[None]) * weight).imag.sum()
        slopes = torch.autograd.grad(2 * mass.sqrt(), parameters, materialize_grads=True)
        scaled = (slope.flatten() * size for slope, size in zip(slopes, sizes, strict=True))
        rows.append(torch.cat([g.abs() if g.is_complex() else g for g in scaled]).cpu().double())
    _, s, Vh = torch.linalg.svd(torch.stack(rows) * len(eigenvalues), full_matrices=False)
    parts = Vh[s**2 > _UNSEEN].split([value.numel() for value in learned.values()], 1)
    unseen, grams = {}, {}
    for (name, value), part in zip(learned.items(), parts, strict=True):
        mask = 1 - part.square().sum(0) > _INVOLVED
        unseen[name] = mask.reshape(value.shape).to(value.device)
        grams[name] = part[:, mask] @ part[:, mask].T
    linked = [[float((a * b).sum()) > _INVOLVED**2 for b in grams.values()] for a in grams.values()]
    group = dict(zip(learned, connected_components(np.array(linked))[1], strict=True))
    names = [name for name in learned if unseen[name].any()]
    groups = (tuple(other for other in names if group[other] == group[name]) for name in names)
    return unseen, tuple(dict.fromkeys(groups))
