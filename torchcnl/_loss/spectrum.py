"""The loss that takes a matrix."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import _checks
from .._autograd.tracing import can_branch, guard
from .._models import matrices
from .._models.base import SpectralModel, unwrap, without_data_parallel
from .._models.compound_wishart import ScaledCompoundWishart
from .._models.signal_plus_noise import SignalPlusNoise
from . import nodes, sparsity
from .cauchy_noise import l1_norm, reduce, require_finite
from .memory import Memory, is_constant
from .nodes import Nodes
from .width import GAMMA_OVER_WIDTH, bulk_width, width_of

_SPAN = 16


class Observation(NamedTuple):
    """All that the loss needs of the data."""

    nodes: Nodes
    mass: Tensor
    evidence: sparsity.Evidence | None
    strays: Tensor | None  # the cost of values outside a frozen target


class SpectrumLoss(nn.Module):
    """How far a matrix's spectrum is from a model's, in any units. Call it with the matrix.

    The value is the divergence ``sum q log(q / m) - q + m`` between the two spectra, each blurred
    by a Cauchy law. It is about ``1 / d^2`` at a match. A trainable model is fitted to the matrix.
    A frozen one (``model.requires_grad_(False)``) draws the matrix's spectrum to its own.

    The matrix may be tall or wide, real or complex, a batch or a convolution's kernel. One that
    has not changed, and needs no gradient, is decomposed only once.

    Args:
        model: A model, best from ``from_matrix``; it may be wrapped by DDP or `torch.compile`.
            Any other module whose ``forward(z)`` is a Cauchy transform is compared with the
            matrix's squared singular values.
        gamma: The blur. A number is in the units of the singular values for signal plus noise
            and for a polynomial ``Y.H @ Y``, and otherwise in those of the eigenvalues.
        l1: ``"auto"`` is the penalty that lets `SignalPlusNoise` find its rank and noise level,
            and none for other models. A number weighs ``sum |a|`` or ``sum |b|``.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over a batch.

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

    def __init__(
        self,
        model: nn.Module,
        gamma: float | Tensor | str = "auto",
        l1: float | Tensor | str = "auto",
        *,
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise TypeError(
                f"model must be a module such as SignalPlusNoise.from_matrix(Y), got {model!r:.60}"
            )
        _checks.choice("reduction", reduction, ("mean", "sum", "none"))
        self.model, self.gamma, self.l1, self.reduction = model, gamma, l1, reduction
        core = unwrap(model)
        is_spn = isinstance(core, SignalPlusNoise)
        self._table = sparsity.noise_table(core.p, core.d) if is_spn else None
        self._memory = Memory()
        self._learned = tuple(parameter.requires_grad for parameter in core.parameters())

    def __setattr__(self, name: str, value: Any) -> None:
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
        like = next(core.parameters(), next(core.buffers(), matrix))
        if matrix.device != like.device:
            if isinstance(given, Tensor):
                raise ValueError(
                    f"matrix is on {matrix.device} but the model is on {like.device}; "
                    "move them to one device"
                )
            matrix = matrix.to(like.device, _narrowed(matrix.dtype, like.device))
        with torch.autocast(matrix.device.type, enabled=False):
            loss = self._compare(core, self._observe_matrix(core, matrix, given, check))
        dtype = _checks.working_dtype(matrix.dtype, like.dtype)
        return require_finite(reduce(loss, self.reduction).to(dtype), check)

    def _learns(self, core: nn.Module) -> tuple[bool, ...]:
        """Which parameters are trained. `functional_call` swaps in tensors that cannot tell."""
        parameters = list(core.parameters())
        if torch.compiler.is_compiling() or all(isinstance(p, nn.Parameter) for p in parameters):
            return tuple(p.requires_grad for p in parameters)
        return self._learned

    def _observe_matrix(
        self, core: nn.Module, matrix: Tensor, given: Any, check: bool
    ) -> Observation:
        def decompose() -> Tensor:
            return _eigenvalues(core, matrix, check)

        if torch.compiler.is_compiling() or not is_constant(matrix):
            return self._observe(core, decompose())
        memory, learns = self._memory, self._learns(core)
        by_value = check or matrix.is_cpu or not isinstance(given, Tensor) or given.is_inference()
        if not memory.recall(matrix.detach() if by_value else given, by_value):
            with torch.inference_mode(False), torch.no_grad():
                memory.eigenvalues = decompose()
        assert memory.eigenvalues is not None
        if isinstance(self.gamma, Tensor) or not any(learns):  # the nodes may change unseen
            return self._observe(core, memory.eigenvalues)
        settings = self.gamma, isinstance(self.l1, str)
        if memory.observation is None or memory.settings != settings:
            with torch.inference_mode(False), torch.no_grad():
                memory.observation = self._observe(core, memory.eigenvalues)
            memory.settings = settings
        return memory.observation

    def _observe(self, core: nn.Module, eigenvalues: Tensor) -> Observation:
        fitting = any(self._learns(core))
        table = self._table if fitting and isinstance(self.l1, str) else None
        return observe(core, eigenvalues, self.gamma, fitting, table)

    def _compare(self, core: nn.Module, seen: Observation) -> Tensor:
        G = without_data_parallel(self.model)(seen.nodes.z)
        loss, learns = nodes.divergence(seen.mass, seen.nodes.mass(G)), self._learns(core)
        if seen.strays is not None:
            return loss + seen.strays
        if seen.evidence is not None:
            assert isinstance(core, SignalPlusNoise)
            # Unlike abs, this has a slope at zero, from where a dead value must return.
            v = torch.cat([core.a, core.sigma[..., None]], -1).to(loss.dtype)
            v = torch.where(v < 0, -v, v)
            return loss + seen.evidence.pull(v.detach(), learns[1]).cost(v)
        if isinstance(self.l1, str) or not any(learns):
            return loss
        weight = self.l1.to(loss) if isinstance(self.l1, Tensor) else self.l1
        return loss + weight * l1_norm(core)

    def extra_repr(self) -> str:
        return f"gamma={self.gamma!r}, l1={self.l1!r}"


def observe(
    model: nn.Module,
    eigenvalues: Tensor,
    gamma: float | Tensor | str,
    fitting: bool,
    table: Tensor | None = None,
) -> Observation:
    """For descending `eigenvalues`. With the noise's `table`, the evidence on sigma too."""
    ours = model if isinstance(model, SpectralModel) else None
    check, backend = (True, "auto") if ours is None else (ours.check, ours.backend)
    roots = ours is not None and ours._has_roots
    positive = eigenvalues > 0  # the root's slope at zero is infinite
    values = torch.where(positive, eigenvalues, 1).sqrt() * positive if roots else eigenvalues
    follows_data = isinstance(gamma, str) and fitting
    extent, strays = None if fitting or ours is None else ours._extent(), None
    if follows_data and isinstance(model, SignalPlusNoise):
        at = nodes.above_noise(values.detach())
    elif follows_data and isinstance(model, ScaledCompoundWishart):
        at = nodes.logarithmic(values.detach(), model.p)
    else:
        if isinstance(gamma, str) and extent is not None:
            low, high, width = (
                v.detach().to(values.dtype)[..., None] for v in (*extent[:2], width_of(extent))
            )
            # The divergence's force fades with distance, and Adam would leave far values behind.
            strays = ((values - values.clamp(low, high)).abs() / width).mean(-1)
            blur = GAMMA_OVER_WIDTH * width
            values = _with_span(values, low.clamp_min(0) if roots else low, high)
        elif isinstance(gamma, str):
            blur = GAMMA_OVER_WIDTH * bulk_width(values.detach())[..., None]
        else:
            blur = (
                gamma.to(values)[..., None]
                if isinstance(gamma, Tensor)
                else values.new_full((1,), gamma)
            )
        at = nodes.around(values, blur, roots, adaptive=check and can_branch())
    evidence = None
    if table is not None and ours is not None:
        evidence = sparsity.Evidence.of(values.detach(), ours.p, table, check)
    return Observation(at, at.observed(eigenvalues, backend, check), evidence, strays)


def _with_span(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """`values` and some from `low` to `high`, so that nodes cover a target as well as the data."""
    shares = torch.linspace(0, 1, _SPAN, dtype=values.dtype, device=values.device)
    span, batch = (
        low + (high - low) * shares,
        torch.broadcast_shapes(values.shape[:-1], low.shape[:-1]),
    )
    return torch.cat([values.expand(*batch, -1), span.expand(*batch, -1)], -1)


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
        matrix = torch.where(good, matrix, 0)
    if isinstance(model, SpectralModel):
        values = model._eigenvalues(matrix)
        _checks.broadcast(matrix=values.shape[:-1], model=model._batch_shape())
    else:
        values = matrices.padded_squares(matrix, min(matrix.shape[-2:]))
    return (
        values if good is None else guard(values, good, "matrix has NaN or infinite values", check)
    )
