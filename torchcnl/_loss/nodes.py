"""Where two smoothed spectra are compared, and their divergence there."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._autograd.functions import Settings
from .._autograd.transform import cauchy_transform
from .._noise.floor import floor_width, lowest_count
from . import quadrature

_COUNT = 64
# Far above the noise, gamma is this share of the distance from it, so that the jitter of Adam's
# relative steps stays under gamma.
_ANGLE = 1 / 8
# A population's spectrum is a deconvolution, and a sharper view lets it break up into clusters that
# fit the sample's fluctuations. This blur, a factor of 2, still parts clusters 3 times apart.
_LOG_ANGLE = 0.7
# Nodes around the data are this many gamma apart, and end this many gamma beyond it.
_SPACING, _TAIL = 0.7, 100.0


class Nodes(NamedTuple):
    """Points `z` over the eigenvalues, where a transform G has the mass ``-Im(G weight)``.

    `gamma`, of shape (..., 1), is the smoothing at the bulk.
    """

    z: Tensor
    weight: Tensor
    gamma: Tensor

    def mass(self, G: Tensor) -> Tensor:
        return -(G * self.weight).imag

    def observed(self, eigenvalues: Tensor, backend: str, check: bool) -> Tensor:
        d = eigenvalues.shape[-1]
        settings = Settings("empirical", d, d, backend.replace("reference", "torch"), check)
        return self.mass(cauchy_transform(self.z, eigenvalues, None, settings)[0])


def divergence(q: Tensor, m: Tensor) -> Tensor:
    """``sum q log(q / m) - q + m``: the cross-entropy less the data's own entropy."""
    tiny = torch.finfo(q.dtype).tiny
    q, m = q.clamp_min(tiny), m.clamp_min(tiny)
    return (q * (q.log() - m.log()) - q + m).sum(-1)


def _on_roots(x: Tensor, gamma: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """For nodes among singular values, whose transform is ``x G(x^2)`` on each half-line."""
    x = torch.complex(x, gamma.expand_as(x))
    return x * x, x * (width * (2 / math.pi))


def _midpoints(start: Tensor, stop: Tensor) -> tuple[Tensor, Tensor]:
    step = (stop - start) / _COUNT
    return start + step * (torch.arange(_COUNT, dtype=step.dtype, device=step.device) + 0.5), step


def above_noise(s: Tensor) -> Nodes:
    """For descending singular values: ``low + scale sinh(u)``, even in u, finest at the floor."""
    gamma = floor_width(s)
    low = torch.maximum(s[..., -1:], s[..., -1 - lowest_count(s.shape[-1]), None] - gamma)
    scale = gamma / _ANGLE
    start = -torch.asinh((low / scale).clamp_max(1))
    u, step = _midpoints(start, torch.asinh((s[..., :1] - low) / scale) + 0.5)
    stretch, angle = scale * u.cosh(), step.clamp_min(_ANGLE)
    return Nodes(*_on_roots(low + scale * u.sinh(), angle * stretch, step * stretch), angle * scale)


def logarithmic(eigenvalues: Tensor, p: int) -> Nodes:
    """For a descending positive spectrum: ``exp(u + i angle)``, where zeros have no mass."""
    d = eigenvalues.shape[-1]
    values = eigenvalues[..., : min(p, d)]
    top = torch.where(values[..., :1] > 0, values[..., :1], 1.0)
    low = torch.where(values > 100 * torch.finfo(top.dtype).eps * top, values, top)
    u, step = _midpoints(low.amin(-1, keepdim=True).log() - 3, top.log() + 3)
    angle = step.clamp(_LOG_ANGLE, 1.2)
    z = torch.polar(u.exp(), angle.expand_as(u))
    return Nodes(z, z * (step * d / (math.pi * values.shape[-1])), angle * u.mean(-1, True).exp())


def around(values: Tensor, gamma: Tensor, roots: bool, adaptive: bool) -> Nodes:
    """One `gamma` everywhere, on nodes that crowd around `values` and move with them.

    With `roots` they are singular values. Unless `adaptive`, the count depends on d alone.
    """
    ruler = quadrature.Ruler.along(values, gamma, _TAIL, from_zero=roots)
    count = 4 * values.shape[-1] + 64
    if adaptive:
        count = max(math.ceil(float(ruler.length.detach().max()) / _SPACING / 16) * 16, 32)
    x, stretch = ruler.at(
        (torch.arange(count, dtype=gamma.dtype, device=gamma.device) + 0.5) / count
    )
    width = stretch * (ruler.length / count)
    if roots:
        return Nodes(*_on_roots(x, gamma, width), gamma)
    return Nodes(torch.complex(x, gamma.expand_as(x)), width / math.pi, gamma)
