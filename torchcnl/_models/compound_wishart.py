"""The compound Wishart model."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .base import Device, SpectralModel, holds, make_parameter, placeholder, require_length


class CompoundWishart(SpectralModel):
    """``Z* B Z``, where ``Z`` is ``p x d`` with entries of variance ``1/d``.

    Calling it at complex ``z`` of shape ``(..., n)`` gives the Cauchy transform ``G(z)``. For a
    sample covariance, `p` counts features, `d` samples, and `b` is the population's spectrum.

    Args:
        p: The size of ``B``.
        d: The size of the observed matrix; it may be above or below `p`.
        b: The eigenvalues of ``B``, ``(..., p)``, of any sign; leading dimensions make a batch
            of models. By default a placeholder ramp on ``(0, 1]``.
        bound: `project_` clamps `b` to ``[-bound, bound]``.
        backend: ``"auto"``, ``"native"``, ``"torch"`` or ``"reference"``.
        check: As for `SignalPlusNoise`.

    Example:
        >>> model = CompoundWishart(3, 5, b=[-1.0, 1.0, 2.0])
        >>> model.sample().shape
        torch.Size([5])
    """

    _kind = "cw"

    def __init__(
        self,
        p: int,
        d: int,
        b: Any = None,
        bound: float | None = None,
        backend: str = "auto",
        *,
        check: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(p, d, bound, backend, check)
        self.b = make_parameter("b", placeholder(p).tolist() if b is None else b, device, dtype)
        require_length("b", self.b, "p", self.p)

    @classmethod
    def from_eigenvalues(cls, eigenvalues: Any, p: int, **options: Any) -> CompoundWishart:
        """A model that starts at the quantiles of `eigenvalues`, scaled to have their trace.

        `eigenvalues` has shape ``(..., d)``, zeros included. `options` go to the constructor.
        """
        eigenvalues = _checks.spectrum("eigenvalues", eigenvalues)
        b = start_from(eigenvalues, _checks.count("p", p))
        return cls(p, eigenvalues.shape[-1], b, **options)

    def forward(self, z: Tensor) -> Tensor:
        return self._transform(z, self.b, None)

    def _spectrum(self) -> Tensor:
        return self.b

    def _draw(self, Z: Tensor) -> Tensor:
        return torch.linalg.eigvalsh(Z.mH @ (self.b[..., None] * Z))

    @torch.no_grad()
    def _adapt_(self, eigenvalues: Tensor, paper: bool) -> None:
        if eigenvalues.dim() == 1 and holds(self.b, placeholder(self.p)):
            self.b.copy_(start_from(eigenvalues, self.p))


def start_from(eigenvalues: Tensor, p: int) -> Tensor:
    eigenvalues = eigenvalues.detach()
    _checks.finite("eigenvalues", eigenvalues)
    rank = min(p, eigenvalues.shape[-1])
    nonzero = eigenvalues.gather(-1, eigenvalues.abs().topk(rank).indices).sort().values
    position = torch.linspace(0, rank - 1, p, device=nonzero.device)
    low, high = nonzero[..., position.floor().long()], nonzero[..., position.ceil().long()]
    return torch.lerp(low, high, position.frac().to(low.dtype)) * (rank / p)


CW = CompoundWishart
