"""Where two smoothed spectra are compared, and their divergence there."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._noise.floor import floor_width, lowest_count
from . import quadrature

COUNT = 64
# At the lowest singular values, gamma is this share of the range of the lowest tenth. That is a few
# spacings in a small matrix, and well under the width of the noise's spectrum at any rank.
FLOOR_BLUR = 0.6
# Far above the noise, gamma is this share of the distance from it, so that the jitter of Adam's
# relative steps stays under gamma.
ANGLE = 1 / 6
# The nodes reach this multiple of the top singular value, so that a model cannot hide mass above.
REACH = 2.0
# A population's spectrum is a deconvolution, and a sharper view lets it break up into clusters that
# fit the sample's fluctuations. This blur, a factor of 2, still parts clusters 3 times apart.
_LOG_ANGLE = 0.7
_ZERO = 100 * 2.0**-52  # of the top eigenvalue
# Nodes around the data are this many gamma apart, and end this many gamma beyond it.
_SPACING, _TAIL = 0.7, 100.0


class Nodes(NamedTuple):
    """Points `z` over the eigenvalues, where a transform G has the mass ``-Im(G weight)``.

    They ascend. `gamma` is the smoothing at the bulk, and `spacing` is the distance between two
    of them over the smoothing there. Both have shape (..., 1).
    """

    z: Tensor
    weight: Tensor
    gamma: Tensor
    spacing: Tensor

    def mass(self, G: Tensor) -> Tensor:
        return -(G * self.weight).imag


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
    step = (stop - start) / COUNT
    return start + step * (torch.arange(COUNT, dtype=step.dtype, device=step.device) + 0.5), step


def widening(low: Tensor, scale: Tensor, u: Tensor, step: Tensor, angle: Tensor) -> Nodes:
    """At the singular values ``low + scale sinh(u)``, for `u` that are a `step` apart. The blur is
    ``angle scale`` near `low`, and grows with the distance from it."""
    stretch = scale * u.cosh()
    z, weight = _on_roots(low + scale * u.sinh(), angle * stretch, step * stretch)
    return Nodes(z, weight, angle * scale, step / angle)


def above_noise(s: Tensor) -> Nodes:
    """For descending singular values, finest at the lowest."""
    width = floor_width(s)
    low = torch.maximum(s[..., -1:], s[..., -1 - lowest_count(s.shape[-1]), None] - width)
    scale = width * (FLOOR_BLUR / ANGLE)
    start = -torch.asinh((low / scale).clamp_max(1))
    u, step = _midpoints(start, torch.asinh((REACH * s[..., :1] + width - low) / scale))
    return widening(low, scale, u, step, step.clamp_min(ANGLE))


def logarithmic(eigenvalues: Tensor, p: int) -> Nodes:
    """For a descending positive spectrum: ``exp(u + i angle)``, where zeros have no mass."""
    d = eigenvalues.shape[-1]
    values = eigenvalues[..., : min(p, d)]
    top = torch.where(values[..., :1] > 0, values[..., :1], 1.0)
    low = torch.where(values > _ZERO * top, values, top)
    u, step = _midpoints(low.amin(-1, keepdim=True).log() - 3, top.log() + 3)
    angle = step.clamp(_LOG_ANGLE, 1.2)
    z = torch.polar(u.exp(), angle.expand_as(u))
    weight = z * (step * d / (math.pi * values.shape[-1]))
    return Nodes(z, weight, angle * u.mean(-1, True).exp(), step / angle)


def around(values: Tensor, gamma: Tensor, roots: bool, adaptive: bool) -> Nodes:
    """One `gamma` everywhere, on nodes that are densest around `values` and move with them.

    With `roots` they are singular values. Unless `adaptive`, the count depends on d alone.
    """
    ruler = quadrature.Ruler.along(values, gamma, _TAIL, from_zero=roots)
    count = 4 * values.shape[-1] + 64
    if adaptive:
        count = max(math.ceil(float(ruler.length.detach().max()) / _SPACING / 16) * 16, 32)
    x, stretch = ruler.at(
        (torch.arange(count, dtype=gamma.dtype, device=gamma.device) + 0.5) / count
    )
    step = ruler.length / count
    width = stretch * step
    if roots:
        return Nodes(*_on_roots(x, gamma, width), gamma, step)
    return Nodes(torch.complex(x, gamma.expand_as(x)), width / math.pi, gamma, step)
