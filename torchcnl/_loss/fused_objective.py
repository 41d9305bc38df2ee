"""`objective.py` for a fixed matrix on the CPU, as one kernel call and one autograd node.

The plain form makes a great many small tensor operations, which cost many times the solve.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._backends import native
from .._checks import Array
from .._models.scaled import FAR, Scaled
from .._models.signal_plus_noise import SignalPlusNoise
from . import objective as o
from .fused import Precomputed, may_skip_call
from .observation import Observation

# In the order of `Weights` in csrc/cpu/objective.h.
_WEIGHTS = np.array(
    [
        *(o.PRICE, o.ROUNDING, o.LARGE_MISFIT, o.MOST_IMPLIED, o.WAIVED, o.REVIVED),
        *(o.SIGNAL_SLOPE, o.CEILING_SLOPE, FAR, o.offset(torch.float64)),
    ]
)


class FusedObjective:
    """Holds one observation, laid out as the kernel reads it."""

    def __init__(self, seen: Observation) -> None:
        assert seen.prior is not None
        at, prior = seen.nodes, seen.prior
        self.shape = at.z.shape
        self.batch = self.shape[:-1].numel()
        slope = torch.full_like(prior.floor, o.floor_slope(prior.kappa))

        def rows(*parts: Tensor) -> Array:
            whole = [part.expand(*self.shape[:-1], -1) for part in parts]
            return torch.cat(whole, -1).reshape(self.batch, -1).numpy()

        self.arrays = (
            rows(at.z).view(np.float64),
            rows(seen.mass, at.weight.real, at.weight.imag),
            rows(prior.squares, prior.edges, prior.highest),
            rows(o.CRAMER * at.spacing, prior.floor, prior.ceiling, prior.threshold, slope),
        )

    def loss(
        self, model: SignalPlusNoise, bound_noise: bool, plain: Callable[[Tensor, Tensor], Tensor]
    ) -> Tensor | None:
        """Of each batch entry, or None if only ``plain(a, sigma)`` will do, as after a failure."""
        scaled = isinstance(model, Scaled)
        a, sigma = (model.raw_a, model.raw_sigma) if scaled else (model.a, model.sigma)
        assert isinstance(a, Tensor) and isinstance(sigma, Tensor)
        if not (
            a.shape[:-1] == sigma.shape == self.shape[:-1]
            and a.dtype == sigma.dtype in (torch.float32, torch.float64)
            and may_skip_call(model, a, sigma)
            and (kernel := native.on_host("signal_objective"))
        ):
            return None
        raw = np.zeros((self.batch, model.d + 2))  # a, sigma and their unit
        raw[:, :-2] = a.numpy(force=True).reshape(self.batch, -1)
        raw[:, -2] = sigma.numpy(force=True).ravel()
        if isinstance(model, Scaled):
            raw[:, -1] = model.unit.numpy(force=True).ravel()
        loss, gradient = np.empty(self.batch), np.empty((self.batch, model.d + 1))
        sweeps = np.empty((self.batch, self.shape[-1]), np.int32)
        if not kernel(_WEIGHTS, *self.arrays, raw, model.p, bound_noise, loss, gradient, sweeps):
            return None
        model._last.codes = torch.from_numpy(sweeps.reshape(self.shape))

        def from_leaves(_: None, a: Tensor, sigma: Tensor) -> Tensor:
            if isinstance(model, Scaled):
                a, sigma = model._value("a", a), model._value("sigma", sigma)
            return plain(a, sigma)

        known = loss.reshape(sigma.shape), gradient.reshape(*sigma.shape, -1)
        return Precomputed.apply(None, a, sigma, (*map(torch.from_numpy, known), from_leaves))
