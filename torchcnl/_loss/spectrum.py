"""`SpectrumLoss`: the loss that takes a matrix, in any units."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor, nn

from .. import _checks
from .._autograd.tracing import can_branch, guard, zero_unless
from .._autograd.transform import beside
from .._errors import warn
from .._models import matrices
from .._models.base import SpectralModel, unwrap, without_data_parallel
from .._models.signal_plus_noise import SignalPlusNoise
from . import fused_objective, leverage
from .cauchy_noise import reduce, require_finite, with_l1
from .fused import is_untraced
from .memory import Memory
from .observation import Observation, observe, prior_table
from .roughness import Roughness

_NOT_FINITE = "matrix has NaN or infinite values"


class SpectrumLoss(nn.Module):
    """How far a matrix's spectrum is from a model's, in any units. Call it with the matrix.

    Both spectra are blurred by a Cauchy law, and compared by a divergence that is about
    ``1 / d^2`` at a match. A model with parameters is fitted to the matrix; for signal plus noise,
    a penalty on the rank is added. A model with ``learn=False`` is a target, which draws the
    matrix's spectrum to its own. The gradient is exactly that of the value, in the matrix too.

    The matrix may be tall or wide, real or complex, a batch or a convolution's kernel. One that
    has not changed, and needs no gradient, is decomposed only once.

    Args:
        model: A model, best from ``from_matrix``; it may be wrapped by DDP or `torch.compile`.
            Any other module whose ``forward(z)`` is a Cauchy transform is compared with the
            matrix's squared singular values.
        gamma: The blur. A number is in the units of the singular values for signal plus noise
            and for a polynomial ``Y.H @ Y``, and otherwise in those of the eigenvalues.
        l1: ``"auto"`` is the penalty that lets `SignalPlusNoise` find its rank and noise level,
            one on the bends of the spectrum for `CompoundWishart.from_matrix`, and none for other
            models. A number weighs ``sum |a|`` or ``sum |b|``.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over a batch.
        role: ``"fit"`` or ``"target"``. By default a model is a target if it has no parameter to
            train. Pass ``"fit"`` to train a network that predicts `a` and `sigma` for the matrix.

    Example:
        >>> _ = torch.manual_seed(0)
        >>> Y = 50 * (torch.randn(120, 4) @ torch.randn(4, 60) + torch.randn(120, 60))
        >>> model = SignalPlusNoise.from_matrix(Y, noise_std=150)
        >>> criterion, adam = SpectrumLoss(model), torch.optim.Adam(model.parameters(), lr=0.01)
        >>> for _ in range(500):
        ...     adam.zero_grad()
        ...     criterion(Y).backward()
        ...     adam.step()
        >>> model.rank, round(model.noise_std, -1)
        (4, 50.0)
    """

    role = "auto"  # of a pickle that has none

    def __init__(
        self,
        model: nn.Module,
        gamma: float | Tensor | str = "auto",
        l1: float | Tensor | str = "auto",
        *,
        reduction: str = "mean",
        role: str = "auto",
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise TypeError(
                f"model must be a module such as SignalPlusNoise.from_matrix(Y), got {model!r:.60}"
            )
        _checks.choice("reduction", reduction, ("mean", "sum", "none"))
        self.model, self.gamma, self.l1, self.reduction = model, gamma, l1, reduction
        self.role, core = role, unwrap(model)
        self._table, self._memory = prior_table(core), Memory()
        self._learned = tuple(parameter.requires_grad for parameter in core.parameters())

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "role":
            _checks.choice(name, value, ("auto", "fit", "target"))
        if name in ("gamma", "l1"):
            if isinstance(value, str):
                _checks.choice(name, value, ("auto",))
            else:
                _checks.positive(name, value, or_zero=name == "l1")
        super().__setattr__(name, value)

    def forward(self, matrix: Any) -> Tensor:
        core = unwrap(self.model)
        ours = core if isinstance(core, SpectralModel) else None
        check = ours is None or ours.check
        given, matrix = matrix, matrices.as_matrix("matrix", matrix)
        parameters = list(core.parameters())
        like = parameters[0] if parameters else next(core.buffers(), matrix)
        if matrix.device != like.device:
            stray = matrix if isinstance(given, Tensor) else matrix.numpy()
            matrix = beside(like, "matrix", stray, "the model")
        learns = self._learns(parameters)
        fitting = any(learns) if self.role == "auto" else self.role == "fit"
        dtype = _checks.working_dtype(matrix.dtype, like.dtype)
        is_fixed = is_untraced(matrix) and not (matrix.requires_grad and torch.is_grad_enabled())
        is_same = self._memory.recall(matrix, given, check or matrix.is_cpu) if is_fixed else None

        def once(name: str, make: Callable[[], Any], *settings: Any) -> Any:
            keeps = is_fixed and not any(isinstance(each, Tensor) for each in settings)
            return self._memory.keep(name, settings, make) if keeps else make()

        with torch.autocast(matrix.device.type, enabled=False):
            values = once("values", lambda: _spectrum(core, matrix, dtype, check, fitting), dtype)
            settings = dtype, self.gamma, isinstance(self.l1, str)
            loss: Any = None
            if fitting and self._is_fused(core, values, is_fixed):
                fused = once("fused", lambda: self._fuse(core, values), *settings)
                plain = functools.partial(self._plain, core, all(learns))
                loss = fused.loss(core, all(learns), plain)
            if not (is_checked := loss is not None):
                look = functools.partial(self._observe, core, values, fitting, matrix)
                # A target's nodes can change while the matrix does not.
                seen = once("seen", look, *settings) if fitting else look()
                loss = self._compare(core, seen, learns, fitting)
        if is_same is not None:
            loss = loss * torch.where(is_same, 1, torch.nan)
        return require_finite(reduce(loss, self.reduction).to(dtype), check and not is_checked)

    def _learns(self, parameters: list[nn.Parameter]) -> tuple[bool, ...]:
        """Which parameters are trained. `functional_call` swaps in tensors that cannot tell."""
        now = tuple(parameter.requires_grad for parameter in parameters)
        if torch.compiler.is_compiling():
            return now
        if now != self._learned and all(isinstance(p, nn.Parameter) for p in parameters):
            before, self._learned = self._learned, now
            if self.role == "auto" and any(now) and not any(before):
                warn(
                    "the model of this SpectrumLoss was a frozen target, but now requires "
                    "gradients, so it will be fitted to the matrix. To keep a target fixed, build "
                    'it with learn=False; if you mean to fit it, pass role="fit"'
                )
        return self._learned

    def _observe(
        self, core: nn.Module, values: Tensor, fitting: bool, matrix: Any = None
    ) -> Observation:
        table = self._table if fitting and isinstance(self.l1, str) else None
        eigenvalues = values**2 if isinstance(core, SignalPlusNoise) else values
        rows = leverage.rows_of(core, matrix, values.device) if fitting else None
        return observe(core, eigenvalues, self.gamma, fitting, table, rows)

    def _is_fused(self, core: nn.Module, s: Tensor, is_fixed: bool) -> bool:
        """The kernel differentiates only the nodes that it has placed itself."""
        return (
            not torch.compiler.is_compiling()
            and isinstance(core, SignalPlusNoise)
            and without_data_parallel(self.model) is core
            and isinstance(self.l1, str)
            and (isinstance(self.gamma, str) or (is_fixed and not isinstance(self.gamma, Tensor)))
            and fused_objective.serves(core, s)
        )

    def _fuse(self, core: Any, s: Tensor) -> fused_objective.FusedObjective:
        seen = None if isinstance(self.gamma, str) else self._observe(core, s, True)
        return fused_objective.FusedObjective(s, core.p, seen)

    def _plain(self, core: Any, bound_noise: bool, a: Tensor, sigma: Tensor, s: Tensor) -> Tensor:
        return self._observe(core, s, True).objective(core._transform, a, sigma, bound_noise)

    def _compare(
        self, core: nn.Module, seen: Observation, learns: tuple[bool, ...], fitting: bool
    ) -> Tensor:
        model = without_data_parallel(self.model)
        if seen.prior is not None and isinstance(core, SignalPlusNoise):
            is_ours = type(core).forward is SignalPlusNoise.forward

            def transform(z: Tensor, *within: Tensor) -> Tensor:
                return model(z, _at=within) if is_ours else model(z)

            # If `a` or sigma is fixed, the misfit alone settles sigma.
            return seen.objective(transform, core.a, core.sigma, bound_noise=all(learns))
        loss = seen.divergence(model)
        if isinstance(seen.prior, Roughness):
            return loss + seen.prior.cost(cast(Tensor, core.raw_b))
        if not fitting or isinstance(self.l1, str):
            return loss if seen.outside is None else loss + seen.outside
        return with_l1(loss, core, self.l1)

    def extra_repr(self) -> str:
        return f"gamma={self.gamma!r}, l1={self.l1!r}"


def _spectrum(model: Any, matrix: Tensor, dtype: torch.dtype, check: bool, fitting: bool) -> Tensor:
    """Descending eigenvalues or, for signal plus noise, their roots, which cannot overflow. A bad
    matrix raises or, without `check`, gives NaN."""
    good = None
    if check and can_branch():
        _checks.finite("matrix", matrix)
    else:
        matrix = zero_unless(good := torch.isfinite(matrix).all(), matrix)
    if isinstance(model, SpectralModel):
        is_signal = isinstance(model, SignalPlusNoise)
        values = (cast(Any, model)._singular_values if is_signal else model._eigenvalues)(matrix)
        _checks.broadcast(matrix=values.shape[:-1], model=model._batch_shape())
    else:
        values = matrices.padded_squares(matrix, min(matrix.shape[-2:]))
    if good is None and values.requires_grad and not fitting and not values.any(-1).all():
        warn(
            "matrix has no nonzero singular value, and the loss has no gradient there; "
            "start it from small random values"
        )
    values = values.to(_checks.loss_dtype(matrix.device, dtype))
    return values if good is None else guard(values, good, _NOT_FINITE, check)
