"""A fixed target spectrum for `SpectrumPenalty`, and the cost of a spectrum that differs from it.

Everything is in units of the root mean square singular value, so one set of nodes serves every
target and shape, and a target is solved only once.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .. import _checks
from . import nodes

# The blur at the bulk. A dozen Lanczos steps resolve it, since they place their nodes about this
# far apart. It widens with the singular value beyond `_KNEE`, and the nodes end near 130.
BLUR, _KNEE, _COUNT = 0.2, 1.6, 48
SHAPE = 7, _COUNT  # of a table
_STEP = 0.85 * BLUR / _KNEE
# The slope of the cost far outside the support. Nearer than 1, that cost is quadratic, and about as
# curved as the divergence is at a match. With a weaker one, Adam's steps on probes can stay noisy.
FAR = 0.5 / BLUR**2
# The target's support is searched with this relative resolution, between these eigenvalues.
_RESOLUTION, _LEAST, _MOST = 0.004, 1e-2, 1e5


class Target(NamedTuple):
    """An eigenvalue x has the mass ``(base + tilt x) / ((x - centre)^2 + height)`` at each node."""

    centre: Tensor
    height: Tensor
    base: Tensor
    tilt: Tensor
    mass: Tensor
    middle: Tensor  # of the support, on the axis of `_blurred_root`
    radius: Tensor

    def cost(self, eigenvalues: Tensor, weights: Tensor) -> Tensor:
        """The divergence of a weighted spectrum (batch, n), plus its distance from the support."""
        x = eigenvalues[..., None]
        masses = self.base.addcmul(self.tilt, x) / ((x - self.centre).square() + self.height)
        # The divergence's slope fades with distance, and Adam would leave far values behind.
        beyond = ((_blurred_root(eigenvalues) - self.middle[0]).abs() - self.radius[0]).relu()
        far = ((beyond.square() + 1).sqrt() - 1) * FAR
        q = (weights[..., None] * masses).sum(-2)
        return nodes.divergence(q, self.mass) + (weights * far).sum(-1)


def _blurred_root(eigenvalues: Tensor) -> Tensor:
    """The singular value, but with a finite slope at zero."""
    return (eigenvalues + BLUR**2).sqrt()


@torch.no_grad()
def tabulate(model: nn.Module) -> Tensor:
    """The fields of a model's `Target`, as rows on the CPU. It reads only the Cauchy transform."""
    like = next(itertools.chain(model.parameters(), model.buffers()), torch.empty(0, device="cpu"))
    dtype = _checks.widest_dtype(like.device).to_complex()

    def unscaled(z: Tensor) -> Tensor:
        G = model(z.to(dtype).to(like.device))
        if G.shape != z.shape:
            raise ValueError(f"the target must be one model, not a batch of {tuple(G.shape[:-1])}")
        return G.cpu().to(z.dtype)

    mean = _mean(unscaled)

    def transform(z: Tensor) -> Tensor:
        return unscaled(z * mean) * mean

    u = _STEP * (torch.arange(_COUNT, dtype=torch.float64, device="cpu") + 0.5)
    zero, knee, step, blur = u.new_tensor([0, _KNEE, _STEP, BLUR])
    z, weight, *_ = nodes.widening(zero, knee, u, step, blur / knee)
    low, high = _blurred_root(_support(transform))
    rows = (
        *(z.real, z.imag.square(), -(weight * z.conj()).imag, weight.imag),
        *(-(transform(z) * weight).imag, (high + low) / 2, (high - low) / 2),
    )
    return torch.stack(torch.broadcast_tensors(*rows))


def _mean(transform: Callable[[Tensor], Tensor]) -> float:
    """From ``z G(z) = 1 + mean / z + ...``, where z has come down far enough for it to show."""
    for power in range(20, -21, -1):
        z = torch.tensor([10.0**power * 1j], dtype=torch.complex128, device="cpu")
        rest = z * transform(z) - 1
        if rest.abs() > 1e-4:
            if rest.abs() < 1e-2 and (mean := float((z * rest).real)) > 0:
                return mean
            break
    raise ValueError(
        "the target must describe squared singular values, with a mean from 1e-20 to 1e18"
    )


def _support(transform: Callable[[Tensor], Tensor]) -> Tensor:
    """The lowest and highest eigenvalue, to within two steps of the search.

    Away from the spectrum, the blurred density is all tails, and doubles when the blur does.
    """
    steps = math.ceil(math.asinh(_MOST / _LEAST) / _RESOLUTION)
    u = _RESOLUTION * torch.arange(steps, dtype=torch.float64, device="cpu")
    x, blur = _LEAST * u.sinh(), _LEAST * _RESOLUTION * u.cosh()
    sharp, soft = (transform(torch.complex(x, k * blur)).imag for k in (1, 2))
    inside = x[soft / sharp < 1.2]
    return torch.stack([inside[0], inside[-1]])
