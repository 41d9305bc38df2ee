"""When a kernel may stand in for a loss's plain form; and the sampled loss on the CPU, as one
kernel call and one autograd node. At a few points, tensor operations cost far more than the solve.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from .._autograd.tracing import is_plain_eager
from .._backends import native, select, selftest
from .._backends.problem import Problem
from .._models.base import SpectralModel
from .._models.compound_wishart import CompoundWishart
from .._models.signal_plus_noise import SignalPlusNoise


def sampled_loss(
    model: nn.Module, x: Tensor, noise: Tensor, gamma: Any, l1: Any, plain: Callable[..., Tensor]
) -> Tensor | None:
    """The loss of each batch entry, or None if only ``plain(theta, sigma, x)`` will do.

    That is so if a hook or a tracer needs `model` to be called, and after any failure, for which
    the plain form gives the proper error.
    """
    if torch.compiler.is_compiling() or type(model) not in (SignalPlusNoise, CompoundWishart):
        return None
    assert isinstance(model, SignalPlusNoise | CompoundWishart)
    theta, sigma = model._spectrum(), model.sigma if isinstance(model, SignalPlusNoise) else None
    like = theta.shape[:-1], theta.dtype
    if not (
        _is_constant(gamma, like[0])
        and _is_constant(l1, like[0])
        and (x.shape[:-1], x.dtype) == like
        and (sigma is None or (sigma.shape, sigma.dtype) == like)
        and x.is_cpu
        and may_skip_call(model, x, theta)
    ):
        return None
    problem = Problem(model._kind, model.p, model.d, x, theta, sigma)
    if not (found := native.sampled_loss(problem, noise, gamma, l1, torch.is_grad_enabled())):
        return None
    loss, model._last.codes, gradient = found
    return (
        Precomputed.apply((loss, gradient, plain), theta, sigma, x)
        if gradient is not None
        else loss
    )


def is_untraced(*tensors: Tensor) -> bool:
    """Whether no tracer or transform could miss what is done with `tensors` out of its sight."""
    is_eager = not torch.compiler.is_compiling() and all(map(is_plain_eager, tensors))
    return is_eager and forward_ad._current_level < 0


def has_kernel(backend: str, *tensors: Tensor) -> bool:
    return is_untraced(*tensors) and select(backend, tensors[0].device) is native


def may_skip_call(model: SpectralModel, *tensors: Tensor) -> bool:
    hooks = model._forward_hooks or model._forward_pre_hooks or model._backward_hooks
    is_watched = hooks or nn.modules.module._global_forward_hooks
    return not is_watched and has_kernel(model.backend, *tensors)


@functools.cache
def agrees_with_the_cpu(example: Callable[..., list[Tensor]], device: torch.device) -> bool:
    """A fused kernel's self-test, on its first use on a device."""
    is_testable = device.type != "cpu" and not native.missing("cpu")
    if fault := is_testable and selftest.fault(example, device, 0.01):
        message = f"torchcnl is using the slower torch back end for a loss on {device}: {fault}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return not fault


def _is_constant(value: float | Tensor, batch: torch.Size) -> bool:
    """Whether `value` needs no gradient, and adds no dimension to the batch."""
    if not isinstance(value, Tensor):
        return True
    sides = zip(value.shape[::-1], batch[::-1], strict=False)
    fits = value.dim() <= len(batch) and all(ours in (1, theirs) for ours, theirs in sides)
    return fits and not value.requires_grad and is_plain_eager(value)


class Precomputed(torch.autograd.Function):
    """A loss whose value and gradient are `known`, beside its plain form for higher derivatives.

    The inputs are a vector for each batch entry, and perhaps a number and a second vector. The
    gradient's last dimension has their parts in turn.
    """

    @staticmethod
    def forward(ctx: Any, known: Any, *inputs: Tensor | None) -> Tensor:
        loss, ctx.gradient, ctx.plain = known
        ctx.save_for_backward(*inputs)
        return loss

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Any, ...]:
        inputs, needs = ctx.saved_tensors, ctx.needs_input_grad
        if torch.is_grad_enabled():  # a higher derivative needs the plain form's graph
            # Aliases keep the derivatives partial, even if one input was computed from another.
            inputs = [t if t is None else t.view_as(t) for t in inputs]
            wanted = [t for t, needed in zip(inputs, needs[1:], strict=True) if needed]
            found = iter(torch.autograd.grad(ctx.plain(*inputs), wanted, grad, create_graph=True))
            return tuple(next(found) if needed else None for needed in needs)
        by, size = ctx.gradient * (grad[..., None] if grad.dim() else grad), inputs[0].shape[-1]
        parts = zip((slice(size), size, slice(size + 1, None)), needs[1:], strict=False)
        return None, *(by[..., place] if needed else None for place, needed in parts)
