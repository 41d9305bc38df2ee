"""The signal-plus-noise model."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._autograd.transform import require_tall
from .._noise.evidence import noise_level
from .base import Device, SpectralModel, holds, make_parameter, placeholder, require_length

_PAPER_SIGMA = 0.2  # the paper's starting value


class SignalPlusNoise(SpectralModel):
    """``(A + sigma Z)* (A + sigma Z)``, where ``Z`` is ``p x d`` with entries of variance ``1/d``.

    Calling it at complex ``z`` of shape ``(..., n)`` gives the Cauchy transform ``G(z)``.

    Args:
        p: The longer side of the matrix.
        d: The shorter side.
        a: The singular values of ``A``, ``(..., d)``; leading dimensions make a batch of models.
            By default a placeholder ramp on ``(0, 1]``. An entry at exactly 0 has no gradient.
        sigma: The noise scale, a number or one for each model; 0.2 by default.
        bound: `project_` clamps the parameters to ``[-bound, bound]``.
        backend: ``"auto"``, ``"native"``, ``"torch"`` or ``"reference"``.
        check: If false, a failed point gives NaN and shows in `status` instead of raising, and
            the CUDA kernel never waits for the device.

    Example:
        >>> model = SignalPlusNoise(100, 50, sigma=0.1)
        >>> model.sample().shape
        torch.Size([50])
    """

    _kind = "spn"

    def __init__(
        self,
        p: int,
        d: int,
        a: Any = None,
        sigma: Any = None,
        bound: float | None = None,
        backend: str = "auto",
        *,
        check: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(p, d, bound, backend, check)
        require_tall(self.p, self.d)
        self.a = make_parameter("a", placeholder(d).tolist() if a is None else a, device, dtype)
        require_length("a", self.a, "d", self.d)
        noise = make_parameter(
            "sigma", _PAPER_SIGMA if sigma is None else sigma, self.a.device, self.a.dtype
        )
        # Every model of a batch gets parameters of its own.
        batch = _checks.broadcast(a=self.a.shape[:-1], sigma=noise.shape)
        self.a = nn.Parameter(self.a.detach().expand(*batch, -1).contiguous())
        self.sigma = nn.Parameter(noise.detach().expand(batch).contiguous())

    @classmethod
    def from_eigenvalues(
        cls, eigenvalues: Any, p: int, *, sigma: Any = None, **options: Any
    ) -> SignalPlusNoise:
        """Starts at ``a = sqrt(eigenvalues)``, and at the noise level that they show.

        `eigenvalues` are those of ``Y* Y``, shape ``(..., d)``. `options` go to the constructor.
        """
        a, start = start_from(_checks.spectrum("eigenvalues", eigenvalues), _checks.count("p", p))
        return cls(p, a.shape[-1], a, start if sigma is None else sigma, **options)

    def forward(self, z: Tensor) -> Tensor:
        return self._transform(z, self.a, self.sigma)

    def _spectrum(self) -> Tensor:
        return self.a

    def _draw(self, Z: Tensor) -> Tensor:
        Y = self.sigma[..., None, None] * Z
        Y.diagonal(dim1=-2, dim2=-1).add_(self.a)
        return torch.linalg.svdvals(Y).flip(-1) ** 2

    @torch.no_grad()
    def _adapt_(self, eigenvalues: Tensor, paper: bool) -> None:
        a, sigma = start_from(eigenvalues, self.p)
        if a.dim() == 1 and self.a.requires_grad and holds(self.a, placeholder(self.d)):
            self.a.copy_(a)
            if self.sigma.requires_grad and holds(self.sigma, torch.tensor(_PAPER_SIGMA)):
                self.sigma.copy_(sigma)
        if paper and self.sigma.requires_grad and holds(self.sigma, sigma):
            self.sigma.fill_(_PAPER_SIGMA)


def start_from(eigenvalues: Tensor, p: int) -> tuple[Tensor, Tensor]:
    """The starting `a` and `sigma`."""
    require_tall(p, eigenvalues.shape[-1])
    eigenvalues = eigenvalues.detach()
    _checks.finite("eigenvalues", eigenvalues)
    # An eigensolver leaves zeros slightly negative.
    if (eigenvalues < -1e-4 * eigenvalues.amax(-1, keepdim=True)).any():
        raise ValueError(
            f"eigenvalues has a negative value ({float(eigenvalues.min()):.3g}), which Y* Y "
            "cannot have; CompoundWishart models spectra of any sign"
        )
    a = eigenvalues.clamp_min(0).sqrt()
    return a, torch.from_numpy(noise_level(a.cpu().double().numpy(), p)).to(a)


SPN = SignalPlusNoise
