"""Whether the running code may look at tensors' values, and checks that work either way."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch._C import _functorch

from .._checks import Array
from . import operators

F = TypeVar("F", bound=Callable[..., Any])


def uncompiled(function: F) -> F:
    """`torch.compiler.disable`, but without the seconds that importing the compiler takes."""

    @functools.wraps(function)
    def wrapper(*arguments: Any, **options: Any) -> Any:
        call = torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function
        return call(*arguments, **options)

    return cast(F, wrapper)


def is_plain_eager(tensor: Tensor) -> bool:
    """Whether `tensor` has memory of its own that a kernel may read directly."""
    return (
        type(tensor) in (Tensor, torch.nn.Parameter)
        and not torch._C._are_functorch_transforms_active()
        and not _functorch.is_functorch_wrapped_tensor(tensor)
        and not _functorch.is_legacy_batchedtensor(tensor)
        and not tensor.is_meta
        and not torch._C._len_torch_dispatch_stack()
    )


def host(tensor: Tensor) -> Array:
    """The values, even under a transform of `torch.func`."""
    with torch._C._DisableFuncTorch():
        while _functorch.is_functorch_wrapped_tensor(tensor):
            tensor = _functorch.get_unwrapped(tensor)
        return tensor.detach().cpu().resolve_conj().resolve_neg().numpy()


def can_branch() -> bool:
    """False under `torch.compile` and `vmap`, where control flow cannot depend on data."""
    if torch.compiler.is_compiling():
        return False
    stack = _functorch.get_interpreter_stack()
    return not stack or all(level.key() != _functorch.TransformType.Vmap for level in stack)


def guard(value: Tensor, condition: Tensor, message: str, check: bool) -> Tensor:
    """`value` where `condition` holds. Elsewhere a ValueError, or NaN if `check` is off."""
    if check:
        condition = operators.require(condition, message)
    return torch.where(condition, value, torch.nan)


def zero_unless(condition: Tensor, value: Tensor) -> Tensor:
    """`value`, or zeros that have a NaN gradient, so that a loss scaler skips the step."""
    poisoned = value * torch.where(condition, 1, torch.nan).to(value.dtype)
    return torch.where(condition, poisoned, 0)
