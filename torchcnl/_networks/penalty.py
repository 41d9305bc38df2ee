"""A penalty on the spectra of a network's matrices."""

from __future__ import annotations

import math
import operator
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._autograd.tracing import can_branch, guard, host, zero_unless
from .._errors import warn
from .._loss import fused_penalty, lanczos
from .._loss.target import Target, tabulate
from .._models import matrices
from .._models.base import SpectralModel
from .._models.signal_plus_noise import SignalPlusNoise
from . import selection
from .selection import Patterns

# From this shorter side on, probes cost less than an eigendecomposition.
_WIDE = 96
# The gradient's noise grows with the shorter side over the number of probes, so there is one probe
# for so many columns, up to a cap on their cost.
_SIDE_PER_PROBE, _MOST_PROBES = 16, 16
# From this one on, the probes' products with the matrix cost less than its Gram matrix.
_VERY_WIDE = 384
# Matrices are stacked up to this many entries, which bounds the memory of the copy.
_STACK = 1 << 21
_HOST = torch.device("cpu")

Named = tuple[str, Tensor]


def _gaussian(p: int, d: int) -> nn.Module:
    return SignalPlusNoise(p, d, [0.0] * d, 1.0, learn=False, device="cpu")


def _orthogonal(p: int, d: int) -> nn.Module:
    return SignalPlusNoise(p, d, [1.0] * d, 0.0, learn=False, device="cpu")


_TARGETS = {"gaussian": _gaussian, "orthogonal": _orthogonal}


class SpectrumPenalty(nn.Module):
    """Draws singular values to a target spectrum. It has no parameters, and takes any shape.

    Call it with a network, a matrix, a batch of matrices or a list. The value is the mean, over the
    matrices, of the divergence between a matrix's blurred spectrum and the target's, plus the mean
    distance of its singular values from the target's range. It has no unit, and is near 0 at a
    match. A convolution's kernel is one matrix, with a row for each output channel.

    Args:
        target: ``"gaussian"``, the spectrum of independent entries; ``"orthogonal"``, equal
            singular values; or a function from the longer and the shorter side, ``(p, d)``, to a
            model of the `d` squared singular values. It is called once for each shape.
        scale: The root mean square singular value to draw to. None leaves the size free. The
            target's own size plays no part.
        probes: How many random vectors estimate each spectrum, from products with the matrix
            alone. They come from torch's global generator. 0 decomposes the Gram matrix instead,
            which is exact. ``"auto"`` is 0 under a shorter side of 96, and else a sixteenth of that
            side, up to 16.
        include: Patterns of a network's parameter names to penalise; by default all matrices.
        exclude: Patterns to leave out.
        check: If false, a matrix with a NaN gives a NaN value and gradient instead of an error, and
            a zero matrix no warning.

    Example:
        >>> network = nn.Sequential(nn.Linear(20, 50), nn.Tanh(), nn.Linear(50, 50))
        >>> penalty = SpectrumPenalty("orthogonal", scale=1.0)
        >>> adam = torch.optim.Adam(network.parameters(), lr=0.003)
        >>> for _ in range(300):
        ...     adam.zero_grad()
        ...     penalty(network).backward()
        ...     adam.step()
        >>> round(torch.linalg.cond(network[2].weight).item(), 1)
        1.0
    """

    _solved: dict[tuple[int, int], tuple[tuple[float, ...], ...]]
    _tables: dict[tuple[int, int, torch.device, torch.dtype], Tensor]

    def __init__(
        self,
        target: str | Callable[[int, int], nn.Module] = "gaussian",
        *,
        scale: float | None = None,
        probes: int | str = "auto",
        include: Patterns = None,
        exclude: Patterns = None,
        check: bool = True,
    ) -> None:
        super().__init__()
        self.target, self.scale, self.probes, self.check = target, scale, probes, check
        self.include = selection.patterns("include", include)
        self.exclude = selection.patterns("exclude", exclude)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "target":
            if isinstance(value, str):
                _checks.choice(name, value, _TARGETS)
            elif isinstance(value, nn.Module) or not callable(value):
                raise TypeError(
                    'target must be "gaussian", "orthogonal" or a function (p, d) -> model, got '
                    f"{type(value).__name__}; for one model, pass lambda p, d: model"
                )
            self._label = value if isinstance(value, str) else uuid.uuid4().hex
            self._solved, self._tables = {}, {}
        if name == "scale" and value is not None:
            _checks.positive(name, value)
            value = float(value)
        if name == "probes" and value != "auto":
            value = _checks.count(name, value, minimum=0)
        super().__setattr__(name, value)

    def forward(self, source: Any) -> Tensor:
        # Gram matrices of one size share their steps, whatever the other side of their matrices.
        groups: dict[tuple[Any, ...], list[Named]] = {}
        for name, W in self._matrices(source):
            shape = tuple(map(operator.index, W.shape[1:]))
            sides = shape if min(shape) >= _VERY_WIDE else min(shape)
            groups.setdefault((sides, W.dtype, W.device), []).append((name, W))
        if not groups:
            raise ValueError(f"the {type(source).__name__} holds no matrix of 2 x 2 or more")
        costs = []
        for (_, dtype, device), members in groups.items():
            count = max(_STACK // max(W.numel() for _, W in members), 1)
            with torch.autocast(device.type, enabled=False):
                for first in range(0, len(members), count):
                    cost = self._cost(members[first : first + count])
                    costs.append(cost.to(_checks.working_dtype(dtype)))
        return _joined([cost.to(costs[0].device) for cost in costs]).mean()

    def _matrices(self, source: Any, name: str = "matrix") -> Iterator[Named]:
        """Each as a batch (count, rows, columns), in float32 or wider."""
        if isinstance(source, nn.Module):
            for key, weight in selection.computed_weights(source, self.include, self.exclude):
                yield from self._matrices(weight, key)
        elif isinstance(source, (list, tuple, Iterator)):  # torch 2.6 compiles no union
            for place, item in enumerate(source):
                if not (isinstance(item, nn.Parameter) and item.dim() < 2):  # such as a bias
                    yield from self._matrices(item, f"{name} {place}")
        else:
            W = matrices.as_matrix(name, selection.whole(source))
            W = W.flatten(1) if matrices.is_kernel(source) else W
            yield name, W.reshape(-1, *W.shape[-2:])

    def _cost(self, members: list[Named]) -> Tensor:
        """One for each matrix. They have the same shorter side."""
        by_shape: dict[tuple[int, ...], list[Tensor]] = {}
        for _, W in members:
            by_shape.setdefault(tuple(map(operator.index, W.shape[1:])), []).append(W)
        stacks = [_joined(same) for same in by_shape.values()]
        probes = self._probes(min(stacks[0].shape[1:]))
        if all(fused_penalty.serves(W, probes) for W in stacks):
            tables = [self._table(max(s), min(s), _HOST, torch.float64) for s in by_shape]
            pairs = zip(stacks, tables, strict=True)
            costs = [fused_penalty.cost(W, probes, table, self.scale) for W, table in pairs]
            if len(known := [cost for cost in costs if cost is not None]) == len(costs):
                return _joined(known)
        sizes = [_largest(W.detach()) for W in stacks]
        size = torch.cat(sizes)
        good, eager = size < math.inf, self.check and can_branch()
        if eager and not (good & (size > 0)).all():
            _explain(members)
        if not eager:
            stacks = [zero_unless(s < math.inf, W) for W, s in zip(stacks, sizes, strict=True)]
        size = torch.where(good & (size > 0), size, 1)

        values, weights = self._spectra(stacks, size, probes)
        if self.scale is None:
            mean = (values * weights).sum(-1, keepdim=True)
            values = values / torch.where(mean > 0, mean, 1)
        else:
            values = values * (size[:, 0].to(values.dtype) / self.scale).square()
        tables = []
        for shape, W in zip(by_shape, stacks, strict=True):
            d, p = sorted(shape)
            tables.append(self._table(p, d, values.device, values.dtype).expand(len(W), -1, -1))
        cost = Target.of(torch.cat(tables)).cost(values.clamp_min(0), weights)
        if eager:
            return cost
        return guard(cost, good[:, 0, 0], "a matrix has NaN or infinite values", self.check)

    def _probes(self, d: int) -> int:
        usual = min(operator.index(d) // _SIDE_PER_PROBE, _MOST_PROBES) if d >= _WIDE else 0
        return usual if isinstance(self.probes, str) else self.probes

    def _spectra(self, stacks: list[Tensor], size: Tensor, probes: int) -> tuple[Tensor, Tensor]:
        """The weighted eigenvalues of each Gram matrix, in units of `size` against overflow."""
        d = min(stacks[0].shape[1:])
        if probes and d >= _VERY_WIDE:
            return lanczos.from_factor(stacks[0], size, probes)
        sizes = list(size.split([len(W) for W in stacks]))
        if probes:
            return lanczos.from_gram(stacks, sizes, probes)
        gram = _joined([lanczos.gram_of(W / s) for W, s in zip(stacks, sizes, strict=True)])
        values = torch.linalg.eigvalsh(gram).to(_checks.widest_dtype(gram.device))
        return values, torch.full_like(values, 1 / d)

    def _table(self, p: int, d: int, device: torch.device, dtype: torch.dtype) -> Tensor:
        def table() -> Tensor:
            return torch.tensor(self._numbers(self._label, p, d), dtype=dtype, device=device)

        if torch.compiler.is_compiling():
            return table()
        if (key := (p, d, device, dtype)) not in self._tables:
            with torch.inference_mode(False):
                self._tables[key] = table()
        return self._tables[key]

    @torch.compiler.assume_constant_result
    def _numbers(self, label: str, p: int, d: int) -> tuple[tuple[float, ...], ...]:
        """The target's table as plain numbers, which a compiled graph can hold as constants.

        The target's `label` is not read. Passing it keeps such a graph from serving another target.
        """
        if (p, d) not in self._solved:
            build = _TARGETS[self.target] if isinstance(self.target, str) else self.target
            self._solved[p, d] = tuple(
                map(tuple, host(tabulate(_checked(build(p, d), p, d))).tolist())
            )
        return self._solved[p, d]

    def extra_repr(self) -> str:
        return f"{self.target!r}, scale={self.scale}, probes={self.probes!r}"


def _joined(stacks: list[Tensor]) -> Tensor:
    return stacks[0] if len(stacks) == 1 else torch.cat(stacks)


def _largest(W: Tensor) -> Tensor:
    """The largest size of an entry, (batch, 1, 1), or NaN."""
    W = W.abs() if W.is_complex() else W
    return torch.maximum(W.amax((1, 2), keepdim=True), -W.amin((1, 2), keepdim=True))


def _checked(model: Any, p: int, d: int) -> nn.Module:
    if not isinstance(model, nn.Module):
        raise TypeError(f"target({p}, {d}) must return a model, got {type(model).__name__}")
    if isinstance(model, SpectralModel) and model.d != d:
        raise ValueError(f"target({p}, {d}) must model d={d} values, but has d={model.d}")
    return model


def _explain(members: list[Named]) -> None:
    for name, W in members:
        _checks.finite(name, W[0] if len(W) == 1 else W)
        if not W.flatten(1).any(-1).all():
            warn(
                f"{name} is all zeros, and the penalty has no gradient there; it will act once "
                "another loss has moved it. To leave a layer out, name it in exclude"
            )
