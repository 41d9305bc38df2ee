"""What `SpectrumLoss` needs of a spectrum. It is all differentiable, the nodes' places included."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._autograd.tracing import can_branch
from .._models.base import SpectralModel, root
from .._models.compound_wishart import ScaledCompoundWishart
from .._models.signal_plus_noise import SignalPlusNoise
from . import nodes
from .nodes import Nodes
from .objective import Prior, misfit
from .width import GAMMA_OVER_WIDTH, bulk_width, width_of

_SPAN = 16
_STEPS = 4  # steps of the blur for each factor of 2, if a target's own width is not known


class Observation(NamedTuple):
    nodes: Nodes
    mass: Tensor
    prior: Prior | None
    outside: Tensor | None  # the cost of values outside a target's support

    def objective(
        self, transform: Callable[..., Tensor], a: Tensor, sigma: Tensor, bound_noise: bool
    ) -> Tensor:
        """What fits signal plus noise, whose Cauchy transform is ``transform(z, a, sigma)``."""
        assert self.prior is not None
        at, dtype = self.nodes, self.mass.dtype
        cost, *within = self.prior.cost(a.to(dtype), sigma.to(dtype), bound_noise)
        return misfit(self.mass, at.mass(transform(at.z, *within)), at.spacing, a.shape[-1]) + cost


def observe(
    model: nn.Module,
    eigenvalues: Tensor,
    gamma: float | Tensor | str,
    fitting: bool,
    table: Tensor | None = None,
) -> Observation:
    """For descending `eigenvalues`. With the noise's `table`, the prior on signal and noise too.

    The blur follows the data if the model is being fitted, and the model if that is a target.
    """
    ours = model if isinstance(model, SpectralModel) else None
    check, backend = (True, "auto") if ours is None else (ours.check, ours.backend)
    roots = ours is not None and ours._has_roots
    values = covered = root(eigenvalues) if roots else eigenvalues
    follows_data = isinstance(gamma, str) and fitting
    extent, outside = None if fitting or ours is None else ours._extent(), None
    if follows_data and isinstance(model, SignalPlusNoise):
        at = nodes.above_noise(values)
    elif follows_data and isinstance(model, ScaledCompoundWishart):
        at = nodes.logarithmic(values, model.p)
    else:
        if isinstance(gamma, str) and extent is not None:
            low, high, width = (
                v.to(values.dtype)[..., None] for v in (extent.low, extent.high, width_of(extent))
            )
            # The divergence's slope fades with distance, and Adam would leave far values behind.
            outside = ((values - values.clamp(low, high)).abs() / width).mean(-1)
            blur = GAMMA_OVER_WIDTH * width
            covered = _with_span(values, low.clamp_min(0) if roots else low, high)
        elif isinstance(gamma, str):
            blur = GAMMA_OVER_WIDTH * bulk_width(values)[..., None]
            if not fitting:
                # In steps, or the matrix would learn to widen the blur in place of matching.
                blur = (blur.detach().log2() * _STEPS).round().div(_STEPS).exp2()
        elif isinstance(gamma, Tensor):
            blur = gamma.to(values)[..., None]
        else:
            blur = values.new_full((1,), gamma)
        at = nodes.around(covered, blur, roots, adaptive=check and can_branch())
    prior = None if table is None or ours is None else Prior.of(values, ours.p, table)
    return Observation(at, at.observed(eigenvalues, backend, check), prior, outside)


def _with_span(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """`values` and some from `low` to `high`, so that nodes cover a target as well as the data."""
    shares = torch.linspace(0, 1, _SPAN, dtype=values.dtype, device=values.device)
    batch = torch.broadcast_shapes(values.shape[:-1], low.shape[:-1])
    span = low + (high - low) * shares
    return torch.cat([values.expand(*batch, -1), span.expand(*batch, -1)], -1)
