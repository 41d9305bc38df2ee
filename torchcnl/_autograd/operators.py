"""The `torch.library` operators, with fake kernels, a gradient and batching rules."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import _backends
from .._backends.problem import Problem

# Checks, and the back ends without a kernel, read values on the host, which a CUDA graph cannot
# record.
_ON_THE_HOST: dict[str, Any] = (
    {"tags": (torch.Tag.cudagraph_unsafe,)}
    if "tags" in inspect.signature(torch.library.custom_op).parameters
    else {}
)


def operator(name: str) -> Callable[[Callable[..., Any]], Any]:
    """Registers a function. A compiled graph's first run calls it within a dispatch mode, where
    torch would read a lazy conjugate as if it were not one."""

    def register(function: Callable[..., Any]) -> Any:
        @functools.wraps(function)
        def body(*arguments: Any) -> Any:
            guard, keys = torch._C._SetExcludeDispatchKeyGuard, torch._C.DispatchKey
            with guard(keys.Conjugate, False), guard(keys.Negative, False):
                return function(*arguments)

        schema = torch.library.infer_schema(function, mutates_args=())
        return torch.library.custom_op(
            f"torchcnl::{name}", body, mutates_args=(), schema=schema, **_ON_THE_HOST
        )

    return register


@operator("solve")
def solve(
    z: Tensor,
    theta: Tensor,
    sigma: Tensor | None,
    model: str,
    p: int,
    d: int,
    backend: str,
    check: bool,
) -> tuple[Tensor, Tensor]:
    G, status = _backends.solve(Problem(model, p, d, z, theta, sigma), backend, check)
    return G.contiguous(), status.contiguous()


@operator("solve_backward")
def solve_backward(
    z: Tensor,
    theta: Tensor,
    sigma: Tensor | None,
    G: Tensor,
    grad: Tensor,
    model: str,
    p: int,
    d: int,
    backend: str,
) -> tuple[Tensor, Tensor, Tensor]:
    problem = Problem(model, p, d, z, theta, sigma)
    by_z, by_theta, by_sigma = _backends.backward(problem, backend, G, grad)
    return by_z.contiguous(), by_theta.contiguous(), by_sigma.contiguous()


@operator("require")
def require(condition: Tensor, message: str) -> Tensor:
    """A copy of `condition`, or a ValueError: a check that survives compile and vmap."""
    if not condition.all():
        raise ValueError(message)
    return condition.clone()


@solve.register_fake
def _(z: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return z.new_empty(z.shape), z.new_empty(z.shape, dtype=torch.int32)


@solve_backward.register_fake
def _(z: Tensor, theta: Tensor, *_: Any) -> tuple[Tensor, Tensor, Tensor]:
    return z.new_empty(z.shape), theta.new_empty(theta.shape), theta.new_empty(theta.shape[:-1])


@require.register_fake
def _(condition: Tensor, message: str) -> Tensor:
    return torch.empty_like(condition)


def batch_first(size: int, in_dims: tuple[Any, ...], arguments: tuple[Any, ...]) -> list[Any]:
    """Make vmap's dimension one more leading batch dimension of every tensor."""

    def lead(value: Any, dim: int | None) -> Any:
        if not isinstance(value, Tensor):
            return value
        return value.expand(size, *value.shape) if dim is None else value.movedim(dim, 0)

    return [lead(value, dim) for value, dim in zip(arguments, in_dims, strict=True)]


def _register_batching(batched: Any, out_dims: Any) -> None:
    def rule(info: Any, in_dims: tuple[Any, ...], *arguments: Any) -> tuple[Any, Any]:
        return batched(*batch_first(info.batch_size, in_dims, arguments)), out_dims

    batched.register_vmap(rule)


_register_batching(solve, (0, 0))
_register_batching(solve_backward, (0, 0, 0))
_register_batching(require, 0)
