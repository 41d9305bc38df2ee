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
from . import leverage, nodes, quadrature
from .nodes import Nodes
from .objective import Prior, misfit, noise_table
from .roughness import Roughness, bends_table
from .width import GAMMA_OVER_WIDTH, at_least_narrow, bulk_width

_SPAN = 16  # points over a target, so that the nodes cover it as well as the data
_STEPS = 4  # steps of the blur for each factor of 2, if a target's own width is not known


class Observation(NamedTuple):
    nodes: Nodes
    mass: Tensor
    prior: Prior | Roughness | None
    outside: Tensor | None  # the cost of values outside a target's support

    def divergence(self, transform: Callable[[Tensor], Tensor]) -> Tensor:
        return nodes.divergence(self.mass, self.nodes.mass(transform(self.nodes.z)))

    def objective(
        self, transform: Callable[..., Tensor], a: Tensor, sigma: Tensor, bound_noise: bool
    ) -> Tensor:
        """What fits signal plus noise, whose Cauchy transform is ``transform(z, a, sigma)``."""
        assert isinstance(self.prior, Prior)
        at, dtype = self.nodes, self.mass.dtype
        cost, *within = self.prior.cost(a.to(dtype), sigma.to(dtype), bound_noise)
        return misfit(self.mass, at.mass(transform(at.z, *within)), at.spacing, a.shape[-1]) + cost


def prior_table(model: nn.Module) -> Tensor | None:
    """What the prior on a model's parameters needs of its shape. It cannot be traced."""
    if isinstance(model, SignalPlusNoise):
        return noise_table(model.p, model.d)
    return bends_table(model.p) if isinstance(model, ScaledCompoundWishart) else None


def observe(
    model: nn.Module,
    eigenvalues: Tensor,
    gamma: float | Tensor | str = "auto",
    fitting: bool = True,
    table: Tensor | None = None,
    rows: Tensor | None = None,
) -> Observation:
    """For descending `eigenvalues`, with a `prior_table` or none, and any `rows` behind them.

    The blur follows the data if the model is being fitted, and the model if that is a target.
    """
    ours = model if isinstance(model, SpectralModel) else None
    check, backend = (True, "auto") if ours is None else (ours.check, ours.backend)
    roots, d = ours is not None and ours._has_roots, eigenvalues.shape[-1]
    values = covered = root(eigenvalues) if roots else eigenvalues
    follows_data = isinstance(gamma, str) and fitting
    extent, outside = None if fitting or ours is None else ours._extent(), None
    if follows_data and isinstance(model, SignalPlusNoise):
        at = nodes.above_noise(values)
    elif follows_data and isinstance(model, ScaledCompoundWishart):
        at = nodes.logarithmic(values, model.p)
    else:
        if not isinstance(gamma, str):
            blur = quadrature.as_column(gamma, values)
        elif extent is None:
            blur = GAMMA_OVER_WIDTH * bulk_width(values)[..., None]
            if not fitting:  # in steps, or the matrix would learn to widen the blur
                blur = (blur.detach().log2() * _STEPS).round().div(_STEPS).exp2()
        else:
            low, high, spread = (v.to(values.dtype)[..., None] for v in extent)
            blur = GAMMA_OVER_WIDTH * (width := at_least_narrow(2 * spread, low, high))
            # The divergence's slope fades with distance, and Adam would leave far values behind.
            outside = ((values - values.clamp(low, high)).abs() / width).mean(-1)
            shares = torch.linspace(0, 1, _SPAN, dtype=values.dtype, device=values.device)
            span = (low.clamp_min(0) if roots else low).lerp(high, shares)
            covered = torch.cat([v.expand(*outside.shape, -1) for v in (values, span)], -1)
        at = nodes.around(covered, blur, roots, adaptive=check and can_branch())
    prior = None
    if table is not None and ours is not None:
        table = table.to(values.dtype).to(values.device, non_blocking=True)
        prior = Prior.of(values, ours.p, table) if roots else Roughness(table, d)
    mass = at.mass(quadrature.empirical(at.z, eigenvalues, backend, check))
    return Observation(leverage.moved(at, rows, d) if follows_data else at, mass, prior, outside)
