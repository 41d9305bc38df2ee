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


@dataclass(frozen=True, eq=False, kw_only=True)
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


def _batch_of(model: SpectralModel, count: int) -> SpectralModel:
    twin = copy.deepcopy(model)
    for module in twin.modules():
        for name, old in list(module.named_parameters(recurse=False)):
            repeated = old.detach().expand(count, *old.shape).clone()
            setattr(module, name, nn.Parameter(repeated, old.requires_grad))
    if isinstance(twin, Scaled):
        twin.unit = twin.unit.expand(count).clone()
    return twin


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
    twins: list[Any] = (
        [_batch_of(model, count)]
        if isinstance(model, SpectralModel)
        else [copy.deepcopy(model) for _ in range(count)]
    )
    for twin in twins:
        data = twin.sample(generator, complex=complex_noise) if ours else twin.sample()
        refit(twin, data := data.detach().to(eigenvalues))
        misfits.append(misfit(twin, data).flatten())
        refitted.append(
            {n: v.detach().reshape(-1, *fitted[n].shape) for n, v in _learned(twin).items()}
        )

    unseen, confounded = _unseen(model, eigenvalues)
    errors, intervals, reach = {}, {}, float(stdtrit(count - 1, 0.95))
    for name, value in fitted.items():
        value, draws = value.detach(), torch.cat([part[name] for part in refitted])
        if ours and model._charts and value.dim():
            # The order of a built-in model's values means nothing, so they are matched by size.
            draws = draws.sort().values[:, value.argsort().argsort()]
        errors[name] = draws.std(0).masked_fill(unseen[name], torch.inf)
        centre, half = 2 * value - draws.mean(0), reach * errors[name] * (1 + 1 / count) ** 0.5
        intervals[name] = centre - half, centre + half
    worse = int((torch.cat(misfits) >= misfit(model, eigenvalues)).sum())
    return Uncertainty(
        standard_errors=errors,
        intervals=intervals,
        p_value=(1 + worse) / (1 + count),
        confounded=confounded,
    )


def _unseen(
    model: nn.Module, eigenvalues: Tensor
) -> tuple[dict[str, Tensor], tuple[tuple[str, ...], ...]]:
    """Which entries the smoothed spectrum does not determine, by its Fisher information."""
    learned = _learned(model)
    if isinstance(model, SignalPlusNoise):  # its penalty decides what the spectrum leaves open
        return {
            name: torch.zeros_like(value, dtype=torch.bool) for name, value in learned.items()
        }, ()
    at = observe(model, eigenvalues.sort(descending=True).values, "auto", fitting=True).nodes
    parameters, rows = [p for p in model.parameters() if p.requires_grad], []
    sizes = [
        torch.ones(()) if isinstance(model, Scaled) else p.detach().abs().max() for p in parameters
    ]
    for z, weight in zip(at.z, at.weight, strict=True):
        mass = -(model(z[None]) * weight).imag.sum()
        slopes = torch.autograd.grad(2 * mass.sqrt(), parameters, materialize_grads=True)
        rows.append(
            torch.cat(
                [
                    (g.abs() if g.is_complex() else g).flatten() * (size if size else 1)
                    for g, size in zip(slopes, sizes, strict=True)
                ]
            )
        )
    _, s, Vh = torch.linalg.svd(
        torch.stack(rows).cpu().double() * len(eigenvalues), full_matrices=False
    )
    seen = Vh[s**2 > _UNSEEN]
    open_ = 1 - seen.square().sum(0) > _INVOLVED
    counts = [value.numel() for value in learned.values()]
    parts, masks = seen.split(counts, 1), open_.split(counts)
    grams = [part[:, mask] @ part[:, mask].T for part, mask in zip(parts, masks, strict=True)]
    linked = np.array([[float((a * b).sum()) > _INVOLVED**2 for b in grams] for a in grams])
    group, names = (
        connected_components(linked)[1],
        [name for name, mask in zip(learned, masks, strict=True) if mask.any()],
    )
    label = dict(zip(learned, group, strict=True))
    groups = dict.fromkeys(tuple(n for n in names if label[n] == label[name]) for name in names)
    unseen = {
        name: mask.reshape(value.shape).to(value.device)
        for (name, value), mask in zip(learned.items(), masks, strict=True)
    }
    return unseen, tuple(groups)
