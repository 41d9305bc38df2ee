"""Where tensors are made, whatever torch's default device is."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")


def _default() -> torch.device:
    """Before torch 2.8, `get_default_device` does not see ``with torch.device(...)``."""
    return torch.empty(0).device


def home(value: Any) -> torch.device:
    """A tensor's own device. Anything else goes to the default one, as in ``nn.Linear``."""
    return value.device if isinstance(value, Tensor) else _default()


def ignoring_default_device(function: Callable[P, R]) -> Callable[P, R]:
    """For code whose tensors are on the CPU unless it names a device."""

    @functools.wraps(function)
    def wrapper(*arguments: P.args, **options: P.kwargs) -> R:
        if _default().type == "cpu":
            return function(*arguments, **options)
        with torch.device("cpu"):
            return function(*arguments, **options)

    return wrapper
