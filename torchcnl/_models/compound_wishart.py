"""The compound Wishart model."""

from __future__ import annotations

import copy
from typing import Any, ClassVar

import torch
from torch import Tensor

from .. import _checks
from .._devices import home
from . import matrices
from .base import (
    Device,
    Extent,
    Gaussian,
    SpectralModel,
    each,
    holds,
    placeholder,
    placement,
    require_length,
    root,
)
from .scaled import POSITIVE, Chart, Scaled

_NEGLIGIBLE = 1e-3  # of the largest |b|: the paper's threshold for a rank


class CompoundWishart(SpectralModel):
    """``Z* B Z``, where ``Z`` is ``p x d`` with entries of variance ``1/d``.

    Calling it at points ``z`` of shape ``(..., n)`` gives the Cauchy transform ``G(z)``. For a
    sample covariance, `p` counts features, `d` samples, and `b` is the population's spectrum.
    To fit one to data, start with `from_matrix`.

    Args:
        p: The size of ``B``.
        d: The size of the observed matrix; it may be above or below `p`.
        b: The eigenvalues of ``B``, ``(..., p)``, of any sign; leading dimensions make a batch
            of models. By default a placeholder ramp on ``(0, 1]``.
        bound: `project_` clamps `b` to ``[-bound, bound]``.
        backend: ``"auto"``, ``"native"``, ``"torch"`` or ``"reference"``.
        learn: If false, the model has no parameters, and uses `b` as it is, with its graph.
        check: As for `SignalPlusNoise`.

    Example:
        >>> model = CompoundWishart(3, 5, b=[-1.0, 1.0, 2.0])
        >>> model.sample().shape
        torch.Size([5])
    """

    _kind = "cw"
    _charts: ClassVar[dict[str, Chart]] = {"b": POSITIVE}
    _center = False  # whether a matrix has one more row than `d`, and is centred
    b: Tensor

    def __init__(
        self,
        p: int,
        d: int,
        b: Any = None,
        bound: float | None = None,
        backend: str = "auto",
        *,
        learn: bool = True,
        check: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(p, d, bound, backend, check)
        b = self._take("b", placeholder(p).tolist() if b is None else b, learn, device, dtype)
        require_length("b", b, "p", self.p)
        self._hold("b", b, learn)

    @classmethod
    def from_matrix(cls, X: Any, center: bool = True, **options: Any) -> CompoundWishart:
        """A model of the covariance of `X` for training: one Adam rate suits it in any units.

        `b`, the population's eigenvalues, starts at the sample's. It stays positive, reads in the
        data's units and can be assigned to; the parameter behind it is `raw_b`.

        Args:
            X: A matrix ``(..., samples, features)``, real or complex.
            center: Subtract each column's mean, here and in `SpectrumLoss`.
            options: `bound`, `backend`, `check`, `device` or `dtype`, as in the constructor.
        """
        matrix = matrices.as_matrix("X", X).detach()
        _checks.finite("X", matrix)
        p, d = matrix.shape[-1], matrix.shape[-2] - bool(center)
        if d < 1:
            raise ValueError("X has 1 row; a covariance needs more samples")
        b = start_from(_sample_spectrum(matrix, d, center), p).to(matrix.dtype.to_real())
        top = b.amax(-1, keepdim=True)
        if not (top > 0).all():
            raise ValueError("X does not vary (or its squares underflow), so it has no covariance")
        b = torch.maximum(b, torch.finfo(b.dtype).eps ** 2 * top)
        model = ScaledCompoundWishart(p, d, b, **placement(b, home(X), options))
        model._center = bool(center)
        model._rescale_(b.mean(-1))
        return model

    @classmethod
    def from_eigenvalues(cls, eigenvalues: Any, p: int, **options: Any) -> CompoundWishart:
        """A model that starts at the quantiles of `eigenvalues`, scaled to have their trace.

        `eigenvalues` has shape ``(..., d)``, zeros included: for a sample covariance, one for each
        sample and not for each feature. `options` go to the constructor. If the data is at hand,
        `from_matrix` is safer.
        """
        options = {"device": home(eigenvalues)} | options
        eigenvalues = _checks.spectrum("eigenvalues", eigenvalues)
        b = start_from(eigenvalues, _checks.count("p", p))
        matrices.warn_of_mistake(cls._kind, eigenvalues, p)
        return cls(p, eigenvalues.shape[-1], b, **options)

    def resized(self, d: int) -> CompoundWishart:
        """The same population, seen through `d` samples. The two models share their parameters.

        Centring a table takes one sample away, so its `d` is one less than its rows.

        Example:
            >>> model = CompoundWishart(25, 50, torch.ones(25)).resized(2500)
            >>> model.support()[-1].detach()
            tensor([0.8100, 1.2100])
        """
        memo = {id(tensor): tensor for tensor in (*self.parameters(), *self.buffers())}
        model = copy.deepcopy(self, memo)
        model.d = _checks.count("d", d)
        return model

    @property
    def rank(self) -> Any:
        """How many of `b` are above a thousandth of the largest."""
        return each(self._rank(self.b))

    def _rank(self, b: Tensor) -> Tensor:
        return (b.abs() > _NEGLIGIBLE * b.abs().amax(-1, keepdim=True)).sum(-1)

    def _eigenvalues(self, matrix: Tensor) -> Tensor:
        return _sample_spectrum(self._centred(matrix), self.d, center=False)

    def _centred(self, matrix: Tensor) -> Tensor:
        X = matrices.fit_shape(matrix, [(self.d + self._center, self.p)])
        return X - X.mean(-2, keepdim=True) if self._center else X

    def _extent(self) -> Extent:
        # The spread is that of the nonzero eigenvalues.
        mean, kappa = self.b.mean(-1), self.p / self.d
        spread = root(self.b.var(-1, correction=0) + min(kappa, 1 / kappa) * mean**2)
        stretch = (1 + kappa**0.5 + 3 / self.d**0.5) ** 2
        low, high = self.b.amin(-1).clamp_max(0), self.b.amax(-1).clamp_min(0)
        return Extent(low * stretch, high * stretch, spread * max(kappa, 1))

    def forward(self, z: Tensor) -> Tensor:
        return self._transform(z, self.b, None)

    def _spectrum(self) -> Tensor:
        return self.b

    def _draw(self, gaussian: Gaussian) -> Tensor:
        Z = gaussian(self.p, self.d)
        return torch.linalg.eigvalsh(Z.mH @ (self.b[..., None] * Z))

    @torch.no_grad()
    def _adapt_(self, eigenvalues: Tensor, paper: bool) -> None:
        if (
            "b" in self._parameters
            and eigenvalues.dim() == 1
            and holds(self.b, placeholder(self.p))
        ):
            self.b.copy_(start_from(eigenvalues, self.p))


class ScaledCompoundWishart(Scaled, CompoundWishart):
    """What `CompoundWishart.from_matrix` builds."""


def _sample_spectrum(X: Tensor, d: int, center: bool) -> Tensor:
    """The sample covariance's eigenvalues, with zeros up to its `d` degrees of freedom."""
    return matrices.padded_squares(X - X.mean(-2, keepdim=True) if center else X, d) / d


def start_from(eigenvalues: Tensor, p: int) -> Tensor:
    eigenvalues = eigenvalues.detach()
    _checks.finite("eigenvalues", eigenvalues)
    rank = min(p, eigenvalues.shape[-1])
    nonzero = eigenvalues.gather(-1, eigenvalues.abs().topk(rank).indices).sort().values
    position = torch.linspace(0, rank - 1, p, device=nonzero.device)
    low, high = nonzero[..., position.floor().long()], nonzero[..., position.ceil().long()]
    return torch.lerp(low, high, position.frac().to(low.dtype)) * (rank / p)


CW = CompoundWishart
