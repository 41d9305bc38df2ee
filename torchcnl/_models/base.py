"""What the models share."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from .. import _checks
from .._autograd.functions import Settings
from .._autograd.tracing import can_branch
from .._autograd.transform import beside, cauchy_transform
from .._backends import NAMES
from .._backends.equations import EQUATIONS
from .._backends.status import BAD_POINT, SolveStatus
from .._devices import home
from .._errors import warn
from .._statistics.axis import on_axis
from .._statistics.law import Law
from .._statistics.methods import Statistics
from .dilation import Dilation
from .scaled import Chart, to_plain_

Device = torch.device | str | int | None
Gaussian = Callable[[int, int], Tensor]  # a batch of noise matrices, of variance 1 / columns


class Extent(NamedTuple):
    """Bounds on the spectrum of a draw from a model, and about its standard deviation."""

    low: Tensor
    high: Tensor
    spread: Tensor


class _LastSolve:
    """The status codes of the last call. Copies and pickles of a model start without them."""

    codes: Tensor | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _LastSolve, ()


class SpectralModel(Statistics, nn.Module):
    """A model whose call is the Cauchy transform of its deterministic spectrum."""

    _version = 1  # of the state dict, kept in its metadata
    _kind: ClassVar[str]
    # Each parameter's transform, in models from `from_matrix`.
    _charts: ClassVar[dict[str, Chart]] = {}
    _has_roots = False  # whether the spectrum is best seen as singular values

    def __init__(self, p: int, d: int, bound: float | None, backend: str, check: bool) -> None:
        super().__init__()
        self.p, self.d = _checks.count("p", p), _checks.count("d", d)
        if bound is not None:
            _checks.positive("bound", bound)
        _checks.choice("backend", backend, NAMES)
        self.bound, self.backend, self.check = bound, backend, check
        self._last = _LastSolve()

    def _spectrum(self) -> Tensor:
        """The parameter that the L1 penalty acts on."""
        raise NotImplementedError

    def _draw(self, gaussian: Gaussian) -> Tensor:
        """The ascending eigenvalues of the model's matrix, for each batch entry."""
        raise NotImplementedError

    def _adapt_(self, eigenvalues: Tensor, paper: bool) -> None:
        """Start any parameter that is still at its default from the data, or where the `paper`
        does."""
        raise NotImplementedError

    def _eigenvalues(self, matrix: Tensor) -> Tensor:
        """The `d` descending eigenvalues that the model describes, from a matrix of its shape."""
        raise NotImplementedError

    def _extent(self) -> Extent | None:
        """Where the spectrum lies, on the axis that `_has_roots` names, if that is known."""
        return None

    def _like(self) -> Tensor:
        """A tensor of the model's device and precision, at no cost."""
        return next(itertools.chain(self.parameters(), self.buffers()))

    def _batch_shape(self) -> torch.Size:
        return self._like().shape[:-1]

    def _l1_norm(self) -> Tensor:
        theta = self._spectrum()
        return theta.abs().sum(-1, dtype=_checks.working_dtype(theta.dtype))

    def _values(self) -> dict[str, Tensor]:
        """The parameters, in the data's units."""
        return {name: getattr(self, name) for name in self._charts}

    def _hold(self, name: str, value: Tensor, learn: bool) -> None:
        if learn:
            self.register_parameter(name, nn.Parameter(value.detach().contiguous()))
        else:
            self.register_buffer(name, value)

    def _take(
        self, name: str, value: Any, learn: bool, device: Device, dtype: torch.dtype | None
    ) -> Tensor:
        """A constructor's argument: the caller's own tensor unless it is to be learned."""
        if not (isinstance(value, Tensor) and value.is_floating_point()):
            return make_parameter(name, value, device, dtype).detach()
        if learn:
            if value.requires_grad:
                warn_of_copy(name)
            return make_parameter(name, value, device, dtype)
        if self.check and can_branch() and not value.is_meta:
            _checks.finite(name, value)
        moved = value.to(device=device, dtype=dtype)
        if moved is not value and value.is_leaf and value.requires_grad:
            raise ValueError(
                f"{name} is being trained, and with another dtype or device the model would hold a "
                f"copy that never changes; convert {name} itself"
            )
        return moved

    @torch.no_grad()
    def _assign_(self, name: str, value: Tensor) -> None:
        if name in self._parameters:
            getattr(self, name).copy_(value)
        else:
            setattr(self, name, value)

    def _refuse_replicas(self) -> None:
        if getattr(self, "_is_replica", False):
            raise RuntimeError(
                "nn.DataParallel splits the points but not a batch of models, so it would pair "
                "them wrongly; use DistributedDataParallel, or pass the wrapper to a loss"
            )

    def _transform(self, z: Tensor, theta: Tensor, sigma: Tensor | None) -> Tensor:
        if theta.dim() > 1:
            self._refuse_replicas()
        if not (z := beside(theta, "z", z, EQUATIONS[self._kind].parameter)).is_complex():
            transform = functools.partial(self._transform, theta=theta, sigma=sigma)
            return self._on_axis(transform, z, self._reach(theta, sigma))
        settings = Settings(self._kind, self.p, self.d, self.backend, self.check)
        G, self._last.codes = cauchy_transform(z, theta, sigma, settings)
        return G

    def _reach(self, theta: Tensor, sigma: Tensor | None) -> Tensor:
        """A bound on the eigenvalues' moduli."""
        equations, wide = EQUATIONS[self._kind], _checks.widest_dtype(theta.device)
        top = theta.detach().abs().amax(-1).to(wide) ** equations.power
        variance = 0 if sigma is None else sigma.detach().to(wide) ** 2
        return equations.reach(top, variance, self.p / self.d)

    def _on_axis(self, transform: Callable[[Tensor], Tensor], x: Tensor, reach: Tensor) -> Tensor:
        dtype = _checks.working_dtype(x.dtype, self._like().dtype)
        G = on_axis(transform, x, reach, self.check).to(dtype)
        assert self._last.codes is not None
        codes = self._last.codes.chunk(2, -1)[1].reshape(G.shape)
        self._last.codes = torch.where(G.isnan() & (codes > 0), BAD_POINT, codes)
        return G

    def _law(self, device: torch.device) -> Law:
        values, batch = self._values(), self._batch_shape()
        for name, value in values.items():
            _checks.finite(name, value)
        theta, *noise = (value.to(device).double() for value in values.values())
        theta = theta.reshape(batch.numel(), -1)
        sigma = noise[0].reshape(-1) if noise else None
        backend = self.backend.replace("reference", "auto")  # it is too slow near the axis
        settings = Settings(self._kind, self.p, self.d, backend, check=False)

        def solve(z: Tensor, rows: slice) -> Tensor:
            own = None if sigma is None else sigma[rows]
            return cauchy_transform(z.to(device), theta[rows], own, settings)[0]

        positive = self._has_roots or bool((theta >= 0).all())
        return Law(solve, self.d, self._reach(theta, sigma), positive)

    @property
    def status(self) -> SolveStatus | None:
        """How the last call went, or None before the first."""
        return None if self._last.codes is None else SolveStatus(self._last.codes)

    def density(self, x: Tensor, gamma: float | Tensor) -> Tensor:
        """The spectrum's density at `x`, smoothed at scale `gamma`: ``-Im G(x + i gamma) / pi``."""
        _checks.positive("gamma", gamma)
        theta = self._like()
        if not isinstance(x, Tensor):
            x = _checks.as_tensor("x", x).to(theta.device, _checks.working_dtype(theta.dtype))
        if x.is_complex():
            raise TypeError(f"x must be real, got {x.dtype}")
        x = x.to(_checks.working_dtype(x.dtype, theta.dtype))
        if self.check and can_branch():
            _checks.finite("x", x)
        return self(x + 1j * gamma).imag / -math.pi

    @torch.no_grad()
    def sample(self, generator: torch.Generator | None = None, *, complex: bool = False) -> Tensor:
        """The `d` eigenvalues of one random draw, ascending, with real or complex noise."""
        for name, parameter in self.named_parameters():
            _checks.finite(name, parameter)
        like = self._like()

        def gaussian(rows: int, columns: int) -> Tensor:
            dtype = _checks.working_dtype(like.dtype)
            return torch.randn(
                (*self._batch_shape(), rows, columns),
                generator=generator,
                dtype=dtype.to_complex() if complex else dtype,
                device=like.device if generator is None else generator.device,
            ).to(like.device) / math.sqrt(columns)

        with torch.autocast(like.device.type, enabled=False):
            return self._draw(gaussian)

    @torch.no_grad()
    def project_(self) -> SpectralModel:
        """Clamp every parameter to ``[-bound, bound]``. Without a bound, nothing changes."""
        if self.bound is not None and next(self.parameters(), None) is not None:
            for name, value in self._values().items():
                self._assign_(name, value.clamp(-self.bound, self.bound))
        return self

    def extra_repr(self) -> str:
        return f"p={self.p}, d={self.d}, bound={self.bound}, backend={self.backend!r}"

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        _checks.state_version(metadata.get("version", 1), self._version)
        if "unit" not in self._buffers:
            to_plain_(state, prefix, self._charts)
        super()._load_from_state_dict(state, prefix, metadata, *rest)


def make_parameter(
    name: str, value: Any, device: Device, dtype: torch.dtype | None
) -> nn.Parameter:
    """A checked copy of `value`. Arrays keep their precision; lists take the default dtype."""
    tensor = _checks.as_tensor(name, value)
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got {tensor.dtype}")
    if dtype is None:
        typed = hasattr(value, "dtype") and tensor.is_floating_point()
        dtype = tensor.dtype if typed else torch.get_default_dtype()
    if not dtype.is_floating_point:
        raise TypeError(f"dtype must be a real floating-point type, got {dtype}")
    tensor = tensor.detach().to(dtype).to(home(value) if device is None else device, copy=True)
    tensor = tensor.contiguous()
    if not tensor.is_meta:
        _checks.finite(name, tensor)
    return nn.Parameter(tensor)


def warn_of_copy(name: str) -> None:
    if torch.is_grad_enabled():
        warn(
            f"{name} requires a gradient, but the model learns a copy of it, so none will "
            f"reach it. Pass learn=False to use it as it is, or pass {name}.detach()"
        )


def placement(values: Tensor, device: torch.device, options: dict[str, Any]) -> dict[str, Any]:
    """`options`, with the data's device and the precision of `values` as defaults."""
    device = torch.device(options.get("device") or device)
    wide = values.dtype == torch.float64
    dtype = options.get("dtype") or (_checks.widest_dtype(device) if wide else values.dtype)
    return options | {"device": device, "dtype": dtype}


def require_length(name: str, tensor: Tensor, size_name: str, size: int) -> None:
    if tensor.dim() == 0 or tensor.shape[-1] != size:
        raise ValueError(
            f"{name} must have {size_name}={size} values in its last dimension, "
            f"got shape {tuple(tensor.shape)}"
        )


def placeholder(size: int) -> Tensor:
    """Default parameters. They differ, since equal ones get equal gradients and never part."""
    return torch.arange(size, 0, -1, dtype=torch.float64, device="cpu") / size


def holds(parameter: Tensor, values: Tensor) -> bool:
    """Whether `parameter` is `values`, up to a trip through float32."""
    return parameter.shape == values.shape and torch.equal(
        parameter.detach().cpu().float(), values.cpu().float()
    )


def root(squares: Tensor) -> Tensor:
    """The square root, with a slope of 0 in place of an infinite one at zero."""
    positive = squares > 0
    return torch.where(positive, squares, 1).sqrt() * positive


def each(values: Tensor) -> Any:
    """A Python number for one model, and a tensor for a batch."""
    return values.detach() if values.dim() else values.item()


def without_data_parallel(model: nn.Module) -> nn.Module:
    """`nn.DataParallel` would pair a batch of models wrongly, and has nothing to gain here."""
    inner = getattr(model, "_orig_mod", model)
    return inner.module if isinstance(inner, nn.DataParallel) else model


def unwrap(model: nn.Module) -> nn.Module:
    """The module inside any DistributedDataParallel and `torch.compile` wrappers."""
    while not isinstance(model, SpectralModel):
        if isinstance(model, (nn.parallel.DistributedDataParallel, nn.DataParallel, Dilation)):
            model = model.module
        elif isinstance(inner := getattr(model, "_orig_mod", None), nn.Module):
            model = inner
        else:
            break
    return model
