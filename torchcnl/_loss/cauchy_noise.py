"""`CauchyNoiseLoss`: the paper's loss, on eigenvalues."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._autograd.tracing import can_branch, guard, is_plain_eager
from .._autograd.transform import beside
from .._errors import warn
from .._models import matrices
from .._models.base import SpectralModel, require_length, unwrap, without_data_parallel
from . import crowds, fused, quadrature
from .width import GAMMA_OVER_WIDTH, bulk_width

_PI = torch.tensor(math.pi, dtype=torch.float64, device="cpu")  # wrapping a number costs more
_FAR = 30  # times a good gamma; the paper itself tries a tenth of it, and ten times
_NOT_FINITE = (
    "the loss is not finite: the model must return a finite G with Im G < 0, and gamma must not "
    "be so far from the spectrum's scale that the density underflows (try float64)"
)


class CauchyNoiseLoss(nn.Module):
    """``-log(-Im G(x + i gamma) / pi)`` at ``x = eigenvalue + Cauchy(0, gamma)``, plus an L1 term.

    Call it as ``criterion(model, eigenvalues)``, with eigenvalues of shape ``(..., d)``. The model
    is any module whose ``forward(z)`` is a Cauchy transform; it may be wrapped by DDP or
    `torch.compile`. The loss is differentiable in the parameters and in the eigenvalues.
    Its settings are in the data's units; `SpectrumLoss` has none to choose.

    Args:
        gamma: The smoothing scale, in the eigenvalues' units; a tensor gives one for each batch
            entry. Start at a tenth of the spectrum's width. Finer structure is not seen.
        l1: The weight of ``sum |a|`` or ``sum |b|`` (for another model, of all its parameters).
        method: ``"sample"`` draws the noise. ``"quadrature"`` is its exact expectation, the
            Cauchy cross-entropy: deterministic, and fit for L-BFGS.
        num_samples: Eigenvalues drawn a call, with replacement. By default each is used once.
        generator: The source of the noise; a call may also be given one.
        num_nodes: Fixes the size of the quadrature's grid, which otherwise adapts. Under
            `torch.compile`, `vmap` or ``check=False`` it cannot adapt, and has 4,096 nodes.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over a batch.

    Example:
        >>> from torchcnl import SignalPlusNoise
        >>> model = SignalPlusNoise(20, 10)
        >>> CauchyNoiseLoss(gamma=0.1)(model, model.sample()).backward()
        >>> model.a.grad.shape
        torch.Size([10])
    """

    _inspected = False

    def __init__(
        self,
        gamma: float | Tensor = 0.1,
        l1: float | Tensor = 0.0,
        method: str = "sample",
        num_samples: int | None = None,
        *,
        generator: torch.Generator | None = None,
        num_nodes: int | None = None,
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        _checks.choice("method", method, ("sample", "quadrature"))
        _checks.choice("reduction", reduction, ("mean", "sum", "none"))
        for name, size in (("num_samples", num_samples), ("num_nodes", num_nodes)):
            if size is not None:
                _checks.count(name, size)
        self.gamma, self.l1, self.method, self.reduction = gamma, l1, method, reduction
        self.num_samples, self.num_nodes, self.generator = num_samples, num_nodes, generator

    def __setattr__(self, name: str, value: Any) -> None:
        # Schedules assign these between steps, so they are checked on every assignment.
        if name in ("gamma", "l1"):
            _checks.positive(name, value, or_zero=name == "l1")
            value = value if isinstance(value, Tensor) else float(value)
        super().__setattr__(name, value)

    def forward(
        self, model: nn.Module, eigenvalues: Any, *, generator: torch.Generator | None = None
    ) -> Tensor:
        core, model = unwrap(model), without_data_parallel(model)
        ours = core if isinstance(core, SpectralModel) else None
        check = ours is None or ours.check
        eigenvalues = prepare_eigenvalues(eigenvalues, core, check)
        if not self._inspected and check and can_branch() and is_plain_eager(eigenvalues):
            self._inspect(core, eigenvalues)
        gamma = self.gamma
        if isinstance(gamma, Tensor):
            batch = _checks.broadcast(eigenvalues=eigenvalues.shape[:-1], gamma=gamma.shape)
            eigenvalues = eigenvalues.expand(*batch, -1)

        if self.method == "sample":
            x, noise = _draw(eigenvalues, self.num_samples, generator or self.generator)
            plain = functools.partial(_sampled_at, ours, noise, gamma, self.l1)
            if (loss := fused.sampled_loss(model, x, noise, gamma, self.l1, plain)) is not None:
                return reduce(loss, self.reduction)
            z = _points(x, noise, gamma)
            costly = ours is not None and ours._kind == "polynomial" and check and can_branch()
            many = z.dim() == 1 and len(z) >= crowds.FEWEST_POINTS
            if costly and many and not isinstance(gamma, Tensor) and is_plain_eager(z):
                loss = crowds.total(functools.partial(_surprise, model), z.real, gamma) / len(z)
            else:
                loss = _surprise(model, z).mean(-1)
        else:
            # DDP expects one call a step in every process, however many rounds each one needs.
            first, later = (functools.partial(_surprise, each) for each in (model, core))
            settings = self.num_nodes, "auto" if ours is None else ours.backend, check
            loss = quadrature.cross_entropy(first, later, eigenvalues, gamma, *settings)

        return require_finite(reduce(with_l1(loss, core, self.l1), self.reduction), check)

    def _inspect(self, model: nn.Module, eigenvalues: Tensor) -> None:
        """Warn, once, of settings and data that give a wrong fit without any error."""
        self._inspected = True
        values = eigenvalues.detach().cpu()
        if isinstance(model, SpectralModel):
            matrices.warn_of_mistake(model._kind, values, model.p)
        gamma = torch.as_tensor(self.gamma, dtype=torch.float64, device="cpu").detach()
        # With a strong signal of high rank, the bulk that matters is the lowest fifth.
        lowest = values.sort().values[..., : max(values.shape[-1] // 5, 4)]
        wide, suited = bulk_width(values), gamma / GAMMA_OVER_WIDTH
        if ((suited > _FAR * wide) | (suited * _FAR < wide.minimum(bulk_width(lowest)))).any():
            warn(
                f"gamma={float(gamma.max()):.3g} is far from the scale of these eigenvalues, whose "
                f"bulk is {float(wide.max()):.3g} wide, so the fit will be poor. SpectrumLoss "
                "takes the matrix and follows its scale"
            )

    def extra_repr(self) -> str:
        return f"gamma={self.gamma}, l1={self.l1}, method={self.method!r}"


def reduce(loss: Tensor, reduction: str) -> Tensor:
    if reduction == "none" or not loss.dim():
        return loss
    return loss.mean() if reduction == "mean" else loss.sum()


def require_finite(loss: Tensor, check: bool) -> Tensor:
    is_fine = not check or (can_branch() and _sum_is_finite(loss))
    return loss if is_fine else guard(loss, torch.isfinite(loss), _NOT_FINITE, check)


def _sum_is_finite(tensor: Tensor) -> bool:
    return math.isfinite((tensor.sum() if tensor.dim() else tensor).item())


def prepare_eigenvalues(values: Any, model: nn.Module, check: bool) -> Tensor:
    """The eigenvalues, checked against the model and in the working precision."""
    eigenvalues = _checks.spectrum("eigenvalues", values)
    if isinstance(model, SpectralModel):
        require_length("eigenvalues", eigenvalues, "d", model.d)
        like = model._like()
        if batch := model._batch_shape():
            _checks.broadcast(eigenvalues=eigenvalues.shape[:-1], model=batch)
    else:
        like = next(model.parameters() if isinstance(model, nn.Module) else iter(()), eigenvalues)
    if eigenvalues.device != like.device:
        eigenvalues = beside(like, "eigenvalues", values, "the model")
    dtype = _checks.working_dtype(eigenvalues.dtype, like.dtype)
    eigenvalues = eigenvalues if eigenvalues.dtype == dtype else eigenvalues.to(dtype)
    # A minibatch may miss a bad value, so all of them are looked at here.
    if not (check and can_branch()):
        good = torch.isfinite(eigenvalues).all(-1, keepdim=True)
        return guard(eigenvalues, good, "eigenvalues has NaN or infinite values", check)
    if not _sum_is_finite(eigenvalues):
        _checks.finite("eigenvalues", eigenvalues)
    return eigenvalues


def _draw(
    eigenvalues: Tensor, num_samples: int | None, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """The eigenvalues of this step, and standard Cauchy noise for each."""
    device = eigenvalues.device
    source: dict[str, Any] = {"device": device}
    source |= {} if generator is None else {"device": generator.device, "generator": generator}
    if num_samples is not None:
        shape = (*eigenvalues.shape[:-1], num_samples)
        index = torch.randint(eigenvalues.shape[-1], shape, **source)
        eigenvalues = eigenvalues.gather(-1, index if index.device == device else index.to(device))
    # In float32, pi * rand can be no nearer to pi / 2 than 4e-8, so the noise is always finite.
    noise = torch.rand(eigenvalues.shape, dtype=eigenvalues.dtype, **source).mul_(_PI).tan_()
    return eigenvalues, noise if noise.device == device else noise.to(device)


def _points(x: Tensor, noise: Tensor, gamma: float | Tensor) -> Tensor:
    gamma = quadrature.as_column(gamma, x)
    return torch.complex(x.addcmul(gamma, noise), gamma.expand_as(noise))


def _sampled_at(
    model: Any, noise: Tensor, gamma: Any, l1: Any, theta: Tensor, sigma: Tensor | None, x: Tensor
) -> Tensor:
    """A built-in model's sampled loss, as a function of the parameters that it had."""
    transform = functools.partial(model._transform, theta=theta, sigma=sigma)
    return _surprise(transform, _points(x, noise, gamma)).mean(-1) + l1 * theta.abs().sum(-1)


def _surprise(model: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    return -torch.log(model(z).imag * (-1 / math.pi))


def with_l1(loss: Tensor, model: nn.Module, l1: float | Tensor) -> Tensor:
    if not (isinstance(l1, Tensor) or l1):
        return loss
    sizes = (parameter.abs().sum() for parameter in model.parameters())
    norm = model._l1_norm() if isinstance(model, SpectralModel) else sum(sizes)
    return loss + (l1.to(loss) if isinstance(l1, Tensor) else l1) * norm
