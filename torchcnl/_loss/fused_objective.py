"""`objective.py` as one call of csrc/objective.h, on the CPU or CUDA, and one autograd node.

The plain form makes hundreds of small tensor operations, which cost many times the solve.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._backends import native
from .._models.scaled import FAR, Scaled
from .._models.signal_plus_noise import SignalPlusNoise
from .._noise.floor import lowest_count, narrowest
from . import nodes
from . import objective as o
from .fused import Precomputed, agrees_with_the_cpu, may_skip_call
from .observation import Observation


@functools.lru_cache(maxsize=16)
def _settings(p: int, d: int, dtype: torch.dtype) -> tuple[float, ...]:
    """In the order of `Settings` in csrc/objective.h."""
    return (
        *(o.PRICE, o.CRAMER, o.ROUNDING, o.LARGE_MISFIT, o.MOST_IMPLIED, o.WAIVED, o.REVIVED),
        *(o.WEYL, o.SIGNAL_SLOPE, o.CEILING_SLOPE, o.floor_slope(p / d), o.offset(dtype)),
        *(nodes.FLOOR_BLUR, nodes.ANGLE, nodes.REACH, FAR, *narrowest(dtype)),
        *(p, lowest_count(d), o.floor_index(d)),
    )


class FusedObjective:
    """For descending singular values `s`. The kernel places its own nodes, unless it is given
    those of an observation."""

    def __init__(self, s: Tensor, p: int, seen: Observation | None = None) -> None:
        self.s, self.batch, d = s, s.shape[:-1], s.shape[-1]
        self.settings = _settings(p, d, s.dtype)
        self.table = o.noise_table(p, d).to(s.dtype).to(s.device, non_blocking=True)
        self.count, self.seen = nodes.COUNT, None
        if seen is not None:
            at, unit = seen.nodes, torch.where(s[..., :1] > 0, s[..., :1], 1) ** 2
            points = (torch.view_as_real(v / unit) for v in (at.z, at.weight))
            parts = *points, seen.mass, at.spacing.expand_as(unit)
            self.count, self.seen = at.z.shape[-1], torch.cat([v.flatten() for v in parts])
        self.room = native.module_for(s).objective_work(self.batch.numel(), self.count, d)

    def run(
        self,
        a: Tensor,
        sigma: Tensor,
        unit: Tensor | None,
        bound_noise: bool,
        work: Tensor | None = None,
        by_matrix: bool = False,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, bool]:
        """The loss, its gradient, the status, `work`, and whether the loss is known to be finite.

        With a `unit`, `a` and `sigma` are before the transforms of `Scaled`. The gradient is by
        these two, and then by `s`. The `work` of an earlier call gives the solver its start.
        """
        s, batch, d = self.s, self.batch, self.s.shape[-1]
        known, warm = self.seen is not None, work is not None
        seen = self.seen if known else s.new_empty(batch.numel() * (5 * self.count + 1))
        work = s.new_empty(self.room) if work is None else work
        loss, gradient = s.new_empty(batch), s.new_empty((*batch, d + 1 + d * by_matrix))
        status = s.new_empty((*batch, self.count), dtype=torch.int32)
        flags, arrays = (bound_noise, by_matrix, known, warm), (s, self.table, a, sigma, unit)
        results = seen, work, status, loss, gradient
        is_finite = native.run("objective", s, self.settings, *flags, *arrays, *results)
        self.seen = seen
        return loss, gradient, status, work, is_finite

    def loss(
        self, model: SignalPlusNoise, bound_noise: bool, plain: Callable[..., Tensor]
    ) -> Tensor | None:
        """Of each batch entry. After a failure that should raise, None: ``plain(a, sigma, s)``
        then names the cause."""
        s, (a, sigma, unit) = self.s, _leaves(model)
        found = self.run(a, sigma, unit, bound_noise, by_matrix=s.requires_grad)
        loss, gradient, model._last.codes, _, is_finite = found
        if model.check and not (is_finite or loss.isfinite().all()):
            return None

        def from_leaves(a: Tensor, sigma: Tensor, s: Tensor) -> Tensor:
            if isinstance(model, Scaled):
                a, sigma = model._value("a", a), model._value("sigma", sigma)
            return plain(a, sigma, s)

        return Precomputed.apply((loss, gradient, from_leaves), a, sigma, s)


def _leaves(model: SignalPlusNoise) -> tuple[Any, ...]:
    is_scaled = isinstance(model, Scaled)
    return (model.raw_a, model.raw_sigma, model.unit) if is_scaled else (model.a, model.sigma, None)


def serves(model: SignalPlusNoise, s: Tensor) -> bool:
    a, sigma, _ = _leaves(model)
    return (
        type(model).forward is SignalPlusNoise.forward
        and a.shape[:-1] == sigma.shape == s.shape[:-1]
        and a.dtype == sigma.dtype in (torch.float32, torch.float64)
        and may_skip_call(model, s, a, sigma)
        and agrees_with_the_cpu(_example, s.device)
    )


def _example(device: torch.device) -> list[Tensor]:
    s = (torch.linspace(2, 1, 74, device="cpu").view(2, 37) ** 3).float().to(device)
    return [FusedObjective(s, 50).run(s - 1, s[:, -1], None, True, by_matrix=True)[1]]
