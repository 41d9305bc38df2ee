"""`SpectrumLoss`: the loss that takes a matrix, in any units."""

from __future__ import annotations

from typing import Any, cast

import torch
from torch import Tensor, nn

from .. import _checks
from .._autograd.tracing import can_branch, guard, zero_unless
from .._errors import warn
from .._models import matrices
from .._models.base import SpectralModel, unwrap, without_data_parallel
from .._models.compound_wishart import ScaledCompoundWishart
from .._models.signal_plus_noise import SignalPlusNoise
from . import leverage, nodes, objective
from .cauchy_noise import l1_norm, reduce, require_finite
from .memory import Memory, is_constant
from .observation import Observation, observe
from .roughness import Roughness, roughness_of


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

    # Of a pickle that has none.
    role = "auto"
    _roughness: Roughness | None = None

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
        self.role = role
        core = unwrap(model)
        is_spn = isinstance(core, SignalPlusNoise)
        self._table = objective.noise_table(core.p, core.d) if is_spn else None
        self._roughness = roughness_of(core)
        self._memory = Memory()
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
        like = [*core.parameters(), *core.buffers(), matrix][0]
        if matrix.device != like.device:
            if isinstance(given, Tensor):
                raise ValueError(
                    f"matrix is on {matrix.device} but the model is on {like.device}; "
                    "move them to one device"
                )
            matrix = matrix.to(like.device, _narrowed(matrix.dtype, like.device))
        learns = self._learns(core)
        fitting = any(learns) if self.role == "auto" else self.role == "fit"
        with torch.autocast(matrix.device.type, enabled=False):
            seen = self._observe_matrix(core, matrix, given, check, fitting)
            loss = self._compare(core, seen, learns, fitting)
        dtype = _checks.working_dtype(matrix.dtype, like.dtype)
        return require_finite(reduce(loss, self.reduction).to(dtype), check)

    def _learns(self, core: nn.Module) -> tuple[bool, ...]:
        """Which parameters are trained. `functional_call` swaps in tensors that cannot tell."""
        parameters = list(core.parameters())
        if torch.compiler.is_compiling():
            return tuple(p.requires_grad for p in parameters)
        if all(isinstance(p, nn.Parameter) for p in parameters):
            before, self._learned = self._learned, tuple(p.requires_grad for p in parameters)
            if self.role == "auto" and any(self._learned) and not any(before):
                warn(
                    "the model of this SpectrumLoss was a frozen target, but now requires "
                    "gradients, so it will be fitted to the matrix. To keep a target fixed, build "
                    'it with learn=False; if you mean to fit it, pass role="fit"'
                )
        return self._learned

    def _observe_matrix(
        self, core: nn.Module, matrix: Tensor, given: Any, check: bool, fitting: bool
    ) -> Observation:
        table = self._table if fitting and isinstance(self.l1, str) else None

        def look(eigenvalues: Tensor) -> Observation:
            seen = observe(core, eigenvalues, self.gamma, fitting, table)
            if fitting and isinstance(self.gamma, str) and isinstance(core, ScaledCompoundWishart):
                rows = leverage.rows_of(core, matrix, matrix.device)
                return seen._replace(nodes=leverage.moved(seen.nodes, rows, core.d))
            return seen

        if torch.compiler.is_compiling() or not is_constant(matrix):
            eigenvalues = _eigenvalues(core, matrix, check)
            if check and can_branch() and not fitting and not eigenvalues.any(-1).all():
                warn(
                    "matrix has no nonzero singular value, and the loss has no gradient there; "
                    "start it from small random values"
                )
            return look(eigenvalues)
        memory = self._memory
        by_value = check or matrix.is_cpu or not isinstance(given, Tensor) or given.is_inference()
        if not memory.recall(matrix.detach() if by_value else given, by_value):
            with torch.inference_mode(False), torch.no_grad():
                memory.eigenvalues = _eigenvalues(core, matrix, check)
        assert memory.eigenvalues is not None
        # Then the nodes can change while the matrix does not.
        if isinstance(self.gamma, Tensor) or not fitting:
            return look(memory.eigenvalues)
        settings = self.gamma, table is None
        if memory.observation is None or memory.settings != settings:
            with torch.inference_mode(False), torch.no_grad():
                memory.observation = look(memory.eigenvalues)
            memory.settings = settings
        return memory.observation

    def _compare(
        self, core: nn.Module, seen: Observation, learns: tuple[bool, ...], fitting: bool
    ) -> Tensor:
        model, at = without_data_parallel(self.model), seen.nodes
        if seen.prior is not None:
            assert isinstance(core, SignalPlusNoise)
            # If `a` or sigma is fixed, the misfit alone settles sigma.
            return self._fit_signal(model, core, seen, bound_noise=all(learns))
        loss = nodes.divergence(seen.mass, at.mass(model(at.z)))
        if seen.outside is not None:
            return loss + seen.outside
        if not fitting:
            return loss
        if isinstance(self.l1, str):
            return (
                loss + self._roughness.cost(cast(Tensor, core.raw_b)) if self._roughness else loss
            )
        weight = self.l1.to(loss) if isinstance(self.l1, Tensor) else self.l1
        return loss + weight * l1_norm(core)

    def _fit_signal(
        self, model: nn.Module, core: SignalPlusNoise, seen: Observation, bound_noise: bool
    ) -> Tensor:
        at, is_ours = seen.nodes, type(core).forward is SignalPlusNoise.forward

        def plain(a: Tensor, sigma: Tensor) -> Tensor:
            assert seen.prior is not None
            dtype = seen.mass.dtype
            cost, *within = seen.prior.cost(a.to(dtype), sigma.to(dtype), bound_noise)
            G = model(at.z, _at=within) if is_ours else model(at.z)
            return objective.misfit(seen.mass, at.mass(G), at.spacing, core.d) + cost

        if not torch.compiler.is_compiling() and model is core and is_ours and at.z.is_cpu:
            fused = self._memory.fused(seen)
            if fused and (loss := fused.loss(core, bound_noise, plain)) is not None:
                return loss
        return plain(core.a, core.sigma)

    def extra_repr(self) -> str:
        return f"gamma={self.gamma!r}, l1={self.l1!r}"


def _narrowed(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    if _checks.widest_dtype(device) == torch.float64:
        return dtype
    return torch.complex64 if dtype.is_complex else torch.float32


def _eigenvalues(model: nn.Module, matrix: Tensor, check: bool) -> Tensor:
    """Descending. A bad matrix raises or, without `check`, gives NaN."""
    good = None
    if check and can_branch():
        _checks.finite("matrix", matrix)
    else:
        good = torch.isfinite(matrix).all()
        matrix = zero_unless(good, matrix)
    if isinstance(model, SpectralModel):
        values = model._eigenvalues(matrix)
        _checks.broadcast(matrix=values.shape[:-1], model=model._batch_shape())
    else:
        values = matrices.padded_squares(matrix, min(matrix.shape[-2:]))
    return (
        values if good is None else guard(values, good, "matrix has NaN or infinite values", check)
    )
