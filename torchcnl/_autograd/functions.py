"""The autograd Functions: the fixed point forward, the implicit-function gradient backward.

First derivatives in reverse mode run on the back end, in O(points + d) memory. Forward mode and
higher derivatives differentiate the same formulas written in tensor operations.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .. import _backends
from .._backends import implicit
from .._backends.problem import Problem
from . import operators
from .tracing import is_plain_eager


class Settings(NamedTuple):
    model: str
    p: int
    d: int
    backend: str
    check: bool

    def problem(self, z: Tensor, theta: Tensor, sigma: Tensor | None) -> Problem:
        return Problem(self.model, self.p, self.d, z, theta, sigma)


def _remember(ctx: Any, settings: Settings, *tensors: Tensor | None) -> None:
    ctx.settings = settings
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


def _primals(tensors: tuple[Any, ...]) -> list[Any]:
    return [t if t is None else forward_ad.unpack_dual(t).primal for t in tensors]


class Solve(torch.autograd.Function):
    """(z, theta, sigma) -> (G, status)."""

    @staticmethod
    def forward(z: Tensor, theta: Tensor, sigma: Tensor | None, settings: Settings) -> Any:
        return operators.solve(z, theta, sigma, *settings)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        _remember(ctx, inputs[3], *inputs[:3], output[0])

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: Any) -> tuple[Any, ...]:
        z, theta, sigma, G = ctx.saved_tensors
        settings = ctx.settings
        if is_plain_eager(grad) and not torch.is_grad_enabled() and forward_ad._current_level < 0:
            found = _backends.backward(settings.problem(z, theta, sigma), settings.backend, G, grad)
        else:
            found = SolveBackward.apply(z, theta, sigma, G, grad, settings)
        return found[0], found[1], None if sigma is None else found[2], None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor, None]:
        # Autograd switches forward mode off in here, which would make an enclosing jvp see zero.
        with forward_ad._set_fwd_grad_enabled(True):
            z, theta, sigma, G = _primals(ctx.saved_tensors)
            problem = ctx.settings.problem(z, theta, sigma)
            return implicit.push_forward(problem, G, *tangents[:3]), None

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *arguments: Any) -> tuple[Any, Any]:
        return Solve.apply(*operators.batch_first(info.batch_size, in_dims, arguments)), (0, 0)


class EagerSolve(torch.autograd.Function):
    """`Solve` without the dispatcher and `setup_context`, which cost more than a small solve. It
    takes a last argument more: a guess of G."""

    @staticmethod
    def forward(
        ctx: Any, z: Tensor, theta: Tensor, sigma: Tensor | None, settings: Settings, *guess: Any
    ) -> Any:
        problem = settings.problem(z, theta, sigma)
        G, status = _backends.solve(problem, settings.backend, settings.check, *guess)
        _remember(ctx, settings, z, theta, sigma, G)
        return G, status

    backward = staticmethod(Solve.backward)
    jvp = staticmethod(Solve.jvp)


class SolveBackward(torch.autograd.Function):
    """(z, theta, sigma, G, grad) -> the gradients by z, theta and sigma."""

    @staticmethod
    def forward(*inputs: Any) -> Any:
        return operators.solve_backward(*inputs[:5], *inputs[5][:4])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _remember(ctx, inputs[5], *inputs[:5])

    @staticmethod
    def linearize(settings: Settings, saved: Any) -> tuple[Any, Any]:
        def formula(z: Tensor, theta: Tensor, sigma: Tensor, G: Tensor, grad: Tensor) -> Any:
            return implicit.pull_back(settings.problem(z, theta, sigma), G, grad)

        z, theta, sigma, G, grad = saved
        sigma = torch.zeros_like(theta[..., 0]) if sigma is None else sigma
        return torch.func.vjp(formula, z, theta, sigma, G, grad)[:2]

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Any, ...]:
        saved = ctx.saved_tensors
        found = SolveBackward.linearize(ctx.settings, saved)[1](grads)
        return *(None if t is None else g for t, g in zip(saved, found, strict=True)), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        # The pull-back of the pull-back: forward mode cannot be nested inside itself.
        with forward_ad._set_fwd_grad_enabled(True):
            output, pull = SolveBackward.linearize(ctx.settings, _primals(ctx.saved_tensors))
            filled = (torch.zeros_like(output[2]) if t is None else t for t in tangents[:5])
            return torch.func.vjp(pull, output)[1](tuple(filled))[0]

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *arguments: Any) -> tuple[Any, Any]:
        batched = operators.batch_first(info.batch_size, in_dims, arguments)
        return SolveBackward.apply(*batched), (0, 0, 0)


def _operator_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.settings = Settings(*inputs[3:])
    ctx.save_for_backward(*inputs[:3], output[0])


def _operator_backward(ctx: Any, grad: Tensor, _: Any) -> tuple[Any, ...]:
    z, theta, sigma, G = ctx.saved_tensors
    by_z, by_theta, by_sigma = SolveBackward.apply(z, theta, sigma, G, grad, ctx.settings)
    return by_z, by_theta, None if sigma is None else by_sigma, *[None] * len(ctx.settings)


operators.solve.register_autograd(_operator_backward, setup_context=_operator_context)


def solve(
    z: Tensor, theta: Tensor, sigma: Tensor | None, settings: Settings
) -> tuple[Tensor, Tensor]:
    """The differentiable solve, by the route that suits how the caller is being run."""
    if torch.compiler.is_compiling():  # Dynamo refuses a Function that defines jvp
        return operators.solve(z, theta, sigma, *settings)
    function = EagerSolve if is_plain_eager(z) and is_plain_eager(theta) else Solve
    return function.apply(z, theta, sigma, settings)
