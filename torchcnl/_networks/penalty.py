"""A penalty on the spectra of a network's matrices."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._autograd.tracing import can_branch, guard, zero_unless
from .._errors import warn
from .._loss import fused_penalty, lanczos
from .._loss.target import Target
from .._models import matrices
from . import parallel, selection, targets
from .selection import Patterns

# From this shorter side on, probes cost less than an eigendecomposition.
_WIDE = 96
# The gradient's noise grows with the shorter side over the number of probes, so there is one probe
# for so many columns, up to a cap on their cost.
_SIDE_PER_PROBE, _MOST_PROBES = 16, 16
# Matrices of one shape are stacked up to so many entries: on a CPU what its cache holds, and on a
# device enough that launches cost nothing beside the products.
_STACK, _STACK_ON_A_DEVICE = 1 << 21, 1 << 27

Named = tuple[str, Tensor]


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
                _checks.choice(name, value, targets.NAMED)
            elif isinstance(value, nn.Module) or not callable(value):
                raise TypeError(
                    'target must be "gaussian", "orthogonal" or a function (p, d) -> model, got '
                    f"{type(value).__name__}; for one model, pass lambda p, d: model"
                )
            self._tables = targets.NAMED[value] if isinstance(value, str) else targets.Tables(value)
        if name == "scale" and value is not None:
            _checks.positive(name, value)
            value = float(value)
        if name == "probes" and value != "auto":
            value = _checks.count(name, value, minimum=0)
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.target = self.target

    def forward(self, source: Any) -> Tensor:
        meshes: list[Any] = []
        if not (stacks := _stacks(self._matrices(source, meshes))):
            raise ValueError(f"the {type(source).__name__} holds no matrix of 2 x 2 or more")
        costs: list[Tensor] = []
        sizes: list[Tensor] = []
        for members in stacks:
            with torch.autocast(members[0][1].device.type, enabled=False):
                cost, size = self._cost(members, meshes)
            costs.append(cost.to(costs[0].device) if costs else cost)
            sizes += [] if size is None else [size.to(costs[0].device)]
        value = _joined(costs).mean()
        if self.check and sizes and not (_joined(sizes).all() & value.isfinite()):  # one wait
            _explain([member for members in stacks for member in members])
            if not value.isfinite():
                raise ValueError(f"the matrices are too far from scale={self.scale} for their type")
        return parallel.for_ddp(source, value)

    def _matrices(self, source: Any, meshes: list[Any], name: str = "matrix") -> Iterator[Named]:
        """Each as a batch (count, rows, columns). `meshes` gains those that any is sharded on."""
        if isinstance(source, nn.Module):
            parallel.reshard(source)
            meshes += parallel.meshes_of(source.parameters(), meshes)
            for key, weight in selection.computed_weights(source, self.include, self.exclude):
                yield key, matrices.as_any_matrix(key, weight)
        elif isinstance(source, (list, tuple, Iterator)):  # torch 2.6 compiles no union
            for place, item in enumerate(source):
                if not (isinstance(item, nn.Parameter) and item.dim() < 2):  # such as a bias
                    yield from self._matrices(item, meshes, f"{name} {place}")
        else:
            W = matrices.as_any_matrix(name, parallel.whole(source))
            meshes += parallel.meshes_of([source], meshes)
            W = W.flatten(1) if matrices.is_kernel(source) else W
            if W.dim() == 3 and matrices.may_be_kernel(source):
                warn(
                    f"{name} of shape {tuple(W.shape)} is read as a batch of matrices; pass "
                    "flatten(1) of it if it is a convolution's kernel, and else unbind() of it"
                )
            yield name, W.reshape(-1, *W.shape[-2:])

    def _cost(self, members: list[Named], meshes: list[Any]) -> tuple[Tensor, Tensor | None]:
        """One for each matrix of one shape; and their sizes, if these are still to be checked."""
        W = matrices.as_matrix("matrix", _joined([W for _, W in members]))
        _, p, d = (W := W if W.shape[1] >= W.shape[2] else W.mT).shape
        usual = min(d // _SIDE_PER_PROBE, _MOST_PROBES) if d >= _WIDE else 0
        probes = usual if isinstance(self.probes, str) else self.probes
        signs = parallel.alike(lanczos.signs(W, probes), meshes) if probes else None
        table = self._tables.get(p, d, W.device, _checks.loss_dtype(W.device, W.dtype))

        def plain(small: Tensor, size: Tensor | None) -> Tensor:
            if signs is not None:
                values, weights, _ = lanczos.GaussRule.apply(small)
            else:
                values = torch.linalg.eigvalsh(small).to(table.dtype)
                weights = torch.ones_like(values) / d
            if self.scale is None:
                mean = (values * weights).sum(-1, keepdim=True)
                values = values / torch.where(mean > 0, mean, 1)
            else:
                values = values * ((1 if size is None else size[:, 0].to(values)) / self.scale) ** 2
            return Target(*table.unbind()).cost(values.clamp_min(0), weights).to(small.real.dtype)

        is_fused = fused_penalty.serves(W, probes)
        if is_fused and (found := fused_penalty.cost(W, signs, table, self.scale, plain)):
            return found
        size = W.detach().abs().amax((1, 2), keepdim=True)
        good, is_eager = size < math.inf, self.check and can_branch()
        if is_eager and not (good & (size > 0)).all():
            _explain(members)
        size = torch.where(good & (size > 0), size, 1)  # against overflow
        X = (W if is_eager else zero_unless(good, W)) / size
        cost = plain(lanczos.Compressed.apply(X, signs, False)[0] if probes else X.mH @ X, size)
        message = "a matrix has NaN or infinite values"
        return cost if is_eager else guard(cost, good[:, 0, 0], message, self.check), None

    def extra_repr(self) -> str:
        return f"{self.target!r}, scale={self.scale}, probes={self.probes!r}"


def _stacks(found: Iterator[Named]) -> list[list[Named]]:
    """Shapes are compared, since a compiler would take one that is hashed for a constant."""
    stacks: list[list[Named]] = []
    for name, W in found:
        room, kind = _STACK if W.is_cpu else _STACK_ON_A_DEVICE, _kind(W)
        for stack in reversed(stacks):
            if _kind(stack[0][1]) == kind and (len(stack) + 1) * W.numel() <= room:
                stack.append((name, W))
                break
        else:
            stacks.append([(name, W)])
    return stacks


def _kind(W: Tensor) -> tuple[Any, ...]:
    return W.shape[1], W.shape[2], W.dtype, W.device


def _joined(stacks: list[Tensor]) -> Tensor:
    return stacks[0] if len(stacks) == 1 else torch.cat(stacks)


def _explain(members: list[Named]) -> None:
    for name, W in members:
        _checks.finite(name, W[0] if len(W) == 1 else W)
        if not W.flatten(1).any(-1).all():
            warn(
                f"{name} is all zeros, and the penalty has no gradient there; it will act once "
                "another loss has moved it. To leave a layer out, name it in exclude"
            )
