"""Whether a finished fit can be trusted."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from .._loss.observation import observe
from .._models import matrices
from .._models.base import SpectralModel
from .._models.signal_plus_noise import SignalPlusNoise
from .._noise.under import guarded_posterior

# If the model is true, the divergence is about 1 / d^2, and it was under 10 / d^2 for every right
# fit in the benchmarks. Past _TRUSTED_SIZE eigenvalues, real data departs from any model by more
# than that.
_POOR_FIT, _TRUSTED_SIZE = 30.0, 500
_OWN_DRAWS, _OWN_MARGIN = 5, 3.0
_RANK_SLACK, _LEVEL_SLACK = 2, 0.15


@torch.no_grad()
def misfit(model: nn.Module, eigenvalues: Tensor, rows: Tensor | None = None) -> Tensor:
    """The divergence of each spectrum from the model, in units of its sampling noise."""
    size = min(eigenvalues.shape[-1], _TRUSTED_SIZE)
    if isinstance(model, SpectralModel):
        size = min(size, model.p)
    seen = observe(model, eigenvalues.sort(descending=True).values, rows=rows)
    return seen.divergence(model) * size**2


def _own_misfit(model: SpectralModel) -> Tensor:
    """The misfit of the model's own draws. It is higher if eigenvalues lie far apart, as in a long
    tail."""
    device = model._like().device
    generator = torch.Generator(device).manual_seed(0) if device.type in ("cpu", "cuda") else None
    draws = [misfit(model, model.sample(generator).detach()) for _ in range(_OWN_DRAWS)]
    return torch.stack(draws).mean(0)


def doubts(
    model: nn.Module,
    eigenvalues: Tensor,
    rows: Tensor | None,
    rank: Tensor | None,
    interrupted: bool,
) -> np.ndarray:
    """For each spectrum, why not to trust the fit, or None."""
    found = misfit(model, eigenvalues, rows)
    poor = ~(found <= _POOR_FIT).cpu().numpy()
    if poor.any() and isinstance(model, SpectralModel) and model._kind == "polynomial":
        poor &= ~(found <= _OWN_MARGIN * _own_misfit(model)).cpu().numpy()
    reasons = np.full(poor.shape, None, object)
    reasons[poor] = (
        "the model's spectrum is far from the data's: the fit has not converged, or the model "
        "does not describe this data"
    )
    knows_its_noise = [parameter.requires_grad for parameter in model.parameters()][1:] == [False]
    if isinstance(model, SignalPlusNoise) and rank is not None and not knows_its_noise:
        _cross_check(reasons, model, eigenvalues, rank)
    if isinstance(model, SpectralModel) and poor.any():
        cause = matrices.mistake(model._kind, eigenvalues, model.p)
        reasons[poor & (cause is not None)] = cause
    if interrupted:
        reasons[...] = "the fit was interrupted"
    return reasons


def _cross_check(
    reasons: np.ndarray, model: SignalPlusNoise, eigenvalues: Tensor, rank: Tensor
) -> None:
    """Compares the fit with the likelihood of the singular values, which is independent of it. The
    divergence cannot show a noise level that is too low, since that fits as well as the right
    one."""
    s = eigenvalues.cpu().double().clamp_min(0).sqrt().numpy()
    second = guarded_posterior(s, model.p)
    ours, levels, theirs, expected = np.broadcast_arrays(
        rank.cpu().numpy(),
        model.sigma.detach().abs().cpu().double().numpy(),
        second.rank,
        np.sqrt(second.variance * model.d),
    )
    apart = (abs(ours - theirs) > _RANK_SLACK) | (abs(levels / expected - 1) > _LEVEL_SLACK)
    for i in np.ndindex(reasons.shape):
        if apart[i]:
            reasons[i] = (
                f"the fit has rank {ours[i]} and sigma {levels[i]:.3g}, but the likelihood of the "
                f"singular values favours rank {theirs[i]} and sigma {expected[i]:.3g}; "
                "see estimate_signal"
            )
        elif model.d - ours[i] < np.clip(model.d // 10, 2, 5):
            reasons[i] = "no noise floor was found: nearly all singular values count as signal"
