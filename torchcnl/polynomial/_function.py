"""The autograd Function: the fixed point forward, one transposed solve backward."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autograd.tracing import is_plain_eager
from .._backends import native
from . import _newton
from ._dyson import Equation
from ._pairing import Pattern

_MOST_BLOCKS = 32  # of csrc/cpu/dyson_sweep.h


def kernel_lacks(pattern: Pattern, equation: Equation) -> str | None:
    """Why the CPU kernel cannot take this equation, or None if it can."""
    if equation.level.shape[-1] > 1:
        return "a Dense letter has no kernel"
    if pattern.t > _MOST_BLOCKS:
        return f"noise touches {pattern.t} blocks, and the kernel takes {_MOST_BLOCKS}"
    if not equation.level.is_cpu:
        return "polynomial models have a kernel for the CPU alone"
    return native.missing("cpu")


def _array(tensor: Tensor) -> Any:
    return tensor.detach().resolve_conj().contiguous().numpy()


def _arguments(pattern: Pattern, equation: Equation, z: Tensor) -> tuple[Any, ...]:
    weights = torch.complex(equation.counts[:, None], equation.head).expand(len(z), -1, -1)
    fields = torch.cat([weights, *(part.flatten(2) for part in equation[:3])], -1)
    return (
        pattern.t,
        pattern.entries,
        pattern.unknowns,
        np.array(pattern.cavities, np.int64),
        *map(_array, (fields, equation.coupling, z)),
        pattern.d,
    )


class Dyson(torch.autograd.Function):
    """(z, the equation's tensors) -> (the transform, the unknowns, the status)."""

    @staticmethod
    def forward(
        pattern: Pattern, use_kernel: bool, reach: Tensor, z: Tensor, *parts: Tensor
    ) -> Any:
        equation, kernel = Equation(*parts), native.on_host("dyson_solve")
        if not (use_kernel and kernel):
            return _newton.solve(pattern, equation, z, reach)
        G, x = np.empty(z.shape, complex), np.empty((*z.shape, len(pattern.unknowns)), complex)
        status = np.empty(z.shape, np.int32)
        kernel(*_arguments(pattern, equation, z), _array(reach), G, x, status)
        return tuple(map(torch.from_numpy, (G, x, status)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.pattern, ctx.use_kernel = inputs[:2]
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*output[1:], *inputs[3:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *_: Any) -> tuple[Any, ...]:
        x, status, z, *parts = ctx.saved_tensors
        grad = torch.where(status > 0, grad, torch.nan)
        plain = ctx.use_kernel and not torch.is_grad_enabled() and is_plain_eager(grad)
        found = (_by_kernel if plain else _by_tensors)(ctx.pattern, Equation(*parts), z, x, grad)
        return None, None, None, *found, None, None


def _by_kernel(
    pattern: Pattern, equation: Equation, z: Tensor, x: Tensor, grad: Tensor
) -> list[Tensor]:
    kernel, t = native.on_host("dyson_backward"), pattern.t
    assert kernel is not None
    shapes = z.shape, (*equation.level.shape[:2], 2 + 2 * t + t * t), equation.coupling.shape
    slopes = [np.empty(shape, complex) for shape in shapes]
    kernel(*_arguments(pattern, equation, z), _array(x), _array(grad.conj()), *slopes)
    # PyTorch wants the conjugates of holomorphic slopes. That by u* is one already.
    by_z, by_fields, by_coupling = (torch.from_numpy(slope.conj()) for slope in slopes)
    _, by_level, by_u, by_C, by_adjoint = by_fields.split([1, 1, t, t * t, t], -1)
    return [
        by_z,
        by_level[..., None],
        (by_u + by_adjoint.conj())[..., None],
        by_C.unflatten(-1, (t, t)),
        by_coupling,
    ]


def _by_tensors(
    pattern: Pattern, equation: Equation, z: Tensor, x: Tensor, grad: Tensor
) -> list[Tensor]:
    order, totals = (
        1 + torch.is_grad_enabled(),
        [torch.zeros_like(part) for part in (z, *equation[:4])],
    )
    for span, row in _newton.chunks(pattern, equation, z):

        def transform(z: Tensor, *parts: Tensor, span: slice = span, row: Tensor = row) -> Tensor:
            points, roots = z.flatten()[span], x.flatten(0, 1)[span]
            moved = Equation._make((*parts, *equation[4:]))
            return _newton.differentiable(pattern, moved, row, points, roots, order)

        found = torch.func.vjp(transform, z, *equation[:4])[1](grad.flatten()[span])
        totals = [total + part for total, part in zip(totals, found, strict=True)]
    return totals
