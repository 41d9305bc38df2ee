"""The Cauchy cross-entropy by composite Gauss-Legendre quadrature.

The integrand is analytic within gamma of the real axis, and near x within the distance to the
nearest eigenvalue of either spectrum. Panels are therefore cut at equal steps of
phi(x) = integral dx / sqrt(gamma^2 + distance to the data^2), and a panel is halved wherever the
model turns out to have structure that the data lacks.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._autograd.functions import Settings
from .._autograd.tracing import can_branch, guard
from .._autograd.transform import cauchy_transform

ORDER = 16
DEFAULT_STATIC_NODES = 4096
# Steps of phi. The rule's error on a panel is about 1e-12 at the first, and 1e-8 at the second.
_STEP, _WIDEST_STEP = 1.6, 2.6
# The tails are cut at this many gamma, where the rest of the integral is below the precision.
_TAIL = {torch.float32: 1e8, torch.float64: 1e11}
# A panel is halved while its mass times its last Legendre coefficients exceeds this.
_PANEL_ERROR = {torch.float32: 1e-5, torch.float64: 2e-8}

_nodes, _weights = np.polynomial.legendre.leggauss(ORDER)
_last_two = np.polynomial.legendre.legvander(_nodes, ORDER - 1)[:, -2:].T * _weights * ORDER
_RULE = torch.from_numpy(np.vstack([_nodes, _weights, _last_two]))

Surprise = Callable[[Tensor], Tensor]


def as_column(gamma: float | Tensor, like: Tensor) -> Tensor:
    return gamma.to(like)[..., None] if isinstance(gamma, Tensor) else like.new_full((1,), gamma)


def empirical(z: Tensor, eigenvalues: Tensor, backend: str, check: bool) -> Tensor:
    """The Cauchy transform of the eigenvalues themselves."""
    d = eigenvalues.shape[-1]
    settings = Settings("empirical", d, d, backend.replace("reference", "torch"), check)
    return cauchy_transform(z, eigenvalues, None, settings)[0]


def cross_entropy(
    surprise: Surprise,
    refine: Surprise,
    eigenvalues: Tensor,
    gamma: float | Tensor,
    num_nodes: int | None,
    backend: str,
    check: bool,
) -> Tensor:
    """The integral of `surprise` against the smoothed spectrum, for each batch entry.

    `surprise(z)` is minus the log of the model's density; `refine` is the same for later rounds.
    """
    adaptive = num_nodes is None and check and can_branch()
    gamma = as_column(gamma, eigenvalues)
    ruler = Ruler.along(eigenvalues.detach(), gamma.detach(), _TAIL[eigenvalues.dtype])
    panels = -(-(num_nodes or DEFAULT_STATIC_NODES) // ORDER)
    panels = math.ceil(float(ruler.length.max()) / _STEP) if adaptive else panels
    edges = ruler.at(torch.linspace(0, 1, panels + 1, dtype=gamma.dtype, device=gamma.device))[0]
    step = ruler.length[..., 0] / panels
    low, high = edges[..., :-1], edges[..., 1:]
    rule, total = _RULE.to(edges.dtype).to(edges.device, non_blocking=True), torch.zeros_like(step)
    while True:
        half = (high - low)[..., None] / 2
        x = (low[..., None] + half * (1 + rule[0])).flatten(-2)
        z = torch.complex(x, gamma.expand_as(x))
        density = empirical(z, eigenvalues, backend, check).imag / -math.pi
        mass = density.unflatten(-1, (-1, ORDER)) * half * rule[1]
        values = surprise(z).unflatten(-1, (-1, ORDER))
        parts = (mass * values).sum(-1)
        if not adaptive:
            message = (
                "the quadrature's fixed grid is too coarse for this spectrum and gamma; "
                "raise num_nodes to about 10 * (the spectrum's width) / gamma + 600"
            )
            return guard(parts.sum(-1), step <= _WIDEST_STEP, message, check)

        roughness = (values.detach()[..., None, :] * rule[2:]).sum(-1).abs().sum(-1)
        middle = (low + high) / 2
        divisible = (high - low > 2 * gamma) & (low < middle) & (middle < high)
        rough = (mass.detach().sum(-1) * roughness > _PANEL_ERROR[x.dtype]) & divisible
        rough = rough.reshape(-1, rough.shape[-1]).any(0)
        total = total + parts.masked_fill(rough, 0).sum(-1)
        if not rough.any():
            return total
        low, middle, high = low[..., rough], middle[..., rough], high[..., rough]
        low, high = torch.cat([low, middle], -1), torch.cat([middle, high], -1)
        surprise = refine


class Ruler(NamedTuple):
    """The coordinate phi of this file's docstring, in which equal steps are short near the data."""

    values: Tensor  # ascending
    marks: Tensor  # phi at the values
    borders: Tensor  # phi midway between them
    length: Tensor
    gamma: Tensor

    @classmethod
    def along(cls, values: Tensor, gamma: Tensor, tail: float, from_zero: bool = False) -> Ruler:
        """It ends `tail` times gamma beyond the values, or on the left at zero."""
        ordered = torch.broadcast_tensors(values.sort().values, gamma)[0]
        right = math.asinh(tail)
        left = torch.asinh(ordered[..., :1] / gamma) if from_zero else right
        half_gap = torch.asinh(ordered.diff() / (2 * gamma))
        phi = left + torch.nn.functional.pad(2 * half_gap.cumsum(-1), (1, 0))
        return cls(ordered, phi, phi[..., :-1] + half_gap, phi[..., -1:] + right, gamma)

    def at(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        """x and dx / dphi at these shares of the length."""
        phi = self.length * shares
        nearest = torch.searchsorted(self.borders.detach().contiguous(), phi.detach())
        offset = phi - self.marks.gather(-1, nearest)
        x = self.values.gather(-1, nearest) + self.gamma * offset.sinh()
        return x, self.gamma * offset.cosh()
