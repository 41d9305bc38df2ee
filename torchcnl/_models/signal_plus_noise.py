"""The signal-plus-noise model."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from .. import _checks
from .._autograd.transform import require_tall
from .._devices import home
from .._noise.floor import floor_width, narrowest
from .._noise.under import guarded_posterior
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
from .scaled import POSITIVE, SIGNED, Chart, Scaled

_PAPER_SIGMA = 0.2  # the paper's starting value
# The unit of `a`, in multiples of `floor_width`, so about 4 sigma. At Adam's usual rate of 0.01, a
# value that is only noise can then fall to zero within 100 steps, and jitters by a twentieth of
# sigma.
_UNIT = 16


class SignalPlusNoise(SpectralModel):
    """``(A + sigma Z)* (A + sigma Z)``, where ``Z`` is ``p x d`` with entries of variance ``1/d``.

    Calling it at points ``z`` of shape ``(..., n)`` gives the Cauchy transform ``G(z)``. To fit
    one to data, start with `from_matrix`.

    Args:
        p: The longer side of the matrix.
        d: The shorter side.
        a: The singular values of ``A``, ``(..., d)``; leading dimensions make a batch of models.
            By default a placeholder ramp on ``(0, 1]``.
        sigma: The noise scale, a number or one for each model; 0.2 by default.
        bound: `project_` clamps the parameters to ``[-bound, bound]``.
        backend: ``"auto"``, ``"native"``, ``"torch"`` or ``"reference"``.
        learn: If false, the model has no parameters, and uses `a` and `sigma` as they are: as a
            fixed target, or as a network's output that gradients flow back to.
        check: If false, a failed point gives NaN and shows in `status` instead of raising, and
            the CUDA kernel never waits for the device.

    Example:
        >>> model = SignalPlusNoise(100, 50, sigma=0.1)
        >>> model.sample().shape
        torch.Size([50])
    """

    _kind, _has_roots = "spn", True
    _charts: ClassVar[dict[str, Chart]] = {"a": SIGNED, "sigma": POSITIVE}
    a: Tensor
    sigma: Tensor

    def __init__(
        self,
        p: int,
        d: int,
        a: Any = None,
        sigma: Any = None,
        bound: float | None = None,
        backend: str = "auto",
        *,
        learn: bool = True,
        check: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(p, d, bound, backend, check)
        require_tall(self.p, self.d)
        a = self._take("a", placeholder(d).tolist() if a is None else a, learn, device, dtype)
        require_length("a", a, "d", self.d)
        if learn or not isinstance(sigma, Tensor):
            device, dtype = a.device, a.dtype
        sigma = self._take("sigma", _PAPER_SIGMA if sigma is None else sigma, learn, device, dtype)
        # Every model of a batch gets parameters of its own.
        batch = _checks.broadcast(a=a.shape[:-1], sigma=sigma.shape)
        self._hold("a", a if a.shape[:-1] == batch else a.expand(*batch, -1), learn)
        self._hold("sigma", sigma if sigma.shape == batch else sigma.expand(batch), learn)

    @classmethod
    def from_matrix(
        cls, Y: Any, noise_std: Any = None, *, kernel: bool | None = None, **options: Any
    ) -> SignalPlusNoise:
        """A model of `Y` for training: one Adam rate, such as 0.01, suits it in any units.

        `a` starts at the singular values. `a` and `sigma` read in the data's units and can be
        assigned to; the parameters behind them are `raw_a` and `raw_sigma`.

        Args:
            Y: A matrix ``(..., m, n)``, tall or wide, real or complex.
            noise_std: Where one entry's noise level starts; by default at an estimate.
            kernel: Whether `Y` is a convolution's kernel, and not a batch. By default it is if
                its third and later sides are at most 7 (with three sides, if it is a Parameter).
            options: `bound`, `backend`, `check`, `device` or `dtype`, as in the constructor.
        """
        matrix, device = matrices.as_matrix("Y", Y).detach(), home(Y)
        _checks.finite("Y", matrix)
        matrix = (
            matrix.flatten(1) if (matrices.is_kernel(Y) if kernel is None else kernel) else matrix
        )
        p, d = max(matrix.shape[-2:]), min(matrix.shape[-2:])
        s = torch.linalg.svdvals(matrix)
        if noise_std is None:
            sigma = start_from(s.cpu().double() ** 2, p)[1]
        else:
            sigma = _checks.as_tensor("noise_std", noise_std).detach().cpu().double()
            _checks.positive("noise_std", sigma if sigma.dim() else sigma.item())
            sigma = sigma * math.sqrt(d)
        model = ScaledSignalPlusNoise(p, d, s, sigma, **placement(s, device, options))
        model._rescale_(unit_of(s).expand(model._batch_shape()))
        return model

    @classmethod
    def from_eigenvalues(
        cls, eigenvalues: Any, p: int, *, sigma: Any = None, **options: Any
    ) -> SignalPlusNoise:
        """Starts at ``a = sqrt(eigenvalues)``, and at the noise level that they show.

        `eigenvalues` are those of ``Y* Y``, shape ``(..., d)``, for a tall `Y` with `p` rows.
        `options` go to the constructor. If `Y` is at hand, `from_matrix` is safer.
        """
        options = {"device": home(eigenvalues)} | options
        eigenvalues = _checks.spectrum("eigenvalues", eigenvalues)
        a, start = start_from(eigenvalues, _checks.count("p", p))
        matrices.warn_of_mistake(cls._kind, eigenvalues, p)
        return cls(p, a.shape[-1], a, start if sigma is None else sigma, **options)

    @property
    def rank(self) -> Any:
        """How many of `a` are large enough to show outside the noise."""
        return each(self._rank(self.a, self.sigma))

    @property
    def noise_std(self) -> Any:
        """The standard deviation of one entry's noise: ``sigma / sqrt(d)``."""
        return each(self.sigma.abs() / math.sqrt(self.d))

    def _rank(self, a: Tensor, sigma: Tensor) -> Tensor:
        # Under sigma kappa^(1/4), a value makes no eigenvalue outside the noise bulk.
        return (a.abs() > sigma.abs()[..., None] * (self.p / self.d) ** 0.25).sum(-1)

    def _eigenvalues(self, matrix: Tensor) -> Tensor:
        return self._singular_values(matrix) ** 2

    def _singular_values(self, matrix: Tensor) -> Tensor:
        shapes = [(self.p, self.d), (self.d, self.p)]
        return matrices.singular_values(matrices.fit_shape(matrix, shapes))

    def _extent(self) -> Extent:
        # Noise lifts each value to about this, and spreads them by sigma / 2.
        a, sigma = (v.to(_checks.loss_dtype(v.device, v.dtype)) for v in (self.a, self.sigma))
        lifted = root(a**2 + sigma[..., None] ** 2 * (self.p / self.d))
        margin = sigma.abs() * (1 + 3 / math.sqrt(self.d))
        spread = root(lifted.var(-1, correction=0) + sigma**2 / 4)
        return Extent(lifted.amin(-1) - margin, lifted.amax(-1) + margin, spread)

    def forward(self, z: Tensor, *, _at: tuple[Tensor, Tensor] | None = None) -> Tensor:
        # SpectrumLoss clamps `a` and `sigma`, and must still call the model through its wrappers.
        return self._transform(z, *((self.a, self.sigma) if _at is None else _at))

    def _spectrum(self) -> Tensor:
        return self.a

    def _draw(self, gaussian: Gaussian) -> Tensor:
        Y = self.sigma[..., None, None] * gaussian(self.p, self.d)
        Y.diagonal(dim1=-2, dim2=-1).add_(self.a)
        return torch.linalg.svdvals(Y).flip(-1) ** 2

    @torch.no_grad()
    def _adapt_(self, eigenvalues: Tensor, paper: bool) -> None:
        unchosen = eigenvalues.dim() == 1 and holds(self.a, placeholder(self.d))
        if "a" not in self._parameters or not (unchosen or paper):
            return
        a, sigma = start_from(eigenvalues, self.p)
        if unchosen and self.a.requires_grad:
            self.a.copy_(a)
            if self.sigma.requires_grad and holds(
                self.sigma, torch.tensor(_PAPER_SIGMA, device="cpu")
            ):
                self.sigma.copy_(sigma)
        if paper and self.sigma.requires_grad and holds(self.sigma, sigma):
            self.sigma.fill_(_PAPER_SIGMA)


class ScaledSignalPlusNoise(Scaled, SignalPlusNoise):
    """What `SignalPlusNoise.from_matrix` builds."""


def unit_of(s: Tensor) -> Tensor:
    """For descending singular values, the size under which Adam's steps in `a` are absolute."""
    return _UNIT * floor_width(s)[..., 0].maximum(narrowest(s.dtype)[0] * s[..., 0])


def singular_values(eigenvalues: Tensor, p: int) -> Tensor:
    require_tall(p, eigenvalues.shape[-1])
    eigenvalues = eigenvalues.detach()
    _checks.finite("eigenvalues", eigenvalues)
    # An eigensolver leaves zeros slightly negative.
    if (eigenvalues < -1e-4 * eigenvalues.amax(-1, keepdim=True)).any():
        raise ValueError(
            f"eigenvalues has a negative value ({float(eigenvalues.min()):.3g}), which Y* Y "
            "cannot have. For the matrix Y itself use from_matrix; CompoundWishart models spectra "
            "of any sign"
        )
    return eigenvalues.clamp_min(0).sqrt()


def start_from(eigenvalues: Tensor, p: int) -> tuple[Tensor, Tensor]:
    """The starting `a` and `sigma`."""
    a = singular_values(eigenvalues, p)
    variance = guarded_posterior(a.cpu().double().numpy(), p).variance
    return a, torch.from_numpy(variance).mul(a.shape[-1]).sqrt().to(a.dtype).to(a.device)


SPN = SignalPlusNoise
