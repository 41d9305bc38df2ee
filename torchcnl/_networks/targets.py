"""The targets of `SpectrumPenalty`, each solved once for each shape."""

from __future__ import annotations

import uuid
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._autograd.operators import operator
from .._autograd.tracing import host
from .._checks import Array
from .._loss.target import SHAPE, tabulate
from .._models.base import SpectralModel
from .._models.signal_plus_noise import SignalPlusNoise

Build = Callable[[int, int], nn.Module]
_BY_LABEL: weakref.WeakValueDictionary[str, Tables] = weakref.WeakValueDictionary()


class Tables:
    """Those of one target. A compiled graph knows it by its label, and so serves any shape."""

    def __init__(self, build: Build, label: str | None = None) -> None:
        self.build, self.label = build, label or uuid.uuid4().hex
        self.solved: dict[tuple[int, int], Array] = {}
        self.copies: dict[tuple[Any, ...], Tensor] = {}
        _BY_LABEL[self.label] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return Tables, (self.build,)

    def get(self, p: int, d: int, device: torch.device, dtype: torch.dtype) -> Tensor:
        if torch.compiler.is_compiling():
            return _look_up(torch.empty(0, device=device, dtype=dtype), self.label, p, d)
        if (p, d) not in self.solved:
            self.solved[p, d] = host(tabulate(_checked(self.build(p, d), p, d)))
        if (key := (p, d, device, dtype)) not in self.copies:
            with torch.inference_mode(False), torch._C._DisableFuncTorch():
                self.copies[key] = torch.tensor(self.solved[p, d], dtype=dtype, device=device)
        return self.copies[key]


@operator("target_table")
def _look_up(like: Tensor, label: str, p: int, d: int) -> Tensor:
    return _BY_LABEL[label].get(p, d, like.device, like.dtype).clone()


@_look_up.register_fake
def _(like: Tensor, *_: Any) -> Tensor:
    return like.new_empty(SHAPE)


def _checked(model: Any, p: int, d: int) -> nn.Module:
    if not isinstance(model, nn.Module):
        raise TypeError(f"target({p}, {d}) must return a model, got {type(model).__name__}")
    if isinstance(model, SpectralModel) and model.d != d:
        raise ValueError(f"target({p}, {d}) must model d={d} values, but has d={model.d}")
    return model


def _gaussian(p: int, d: int) -> nn.Module:
    return SignalPlusNoise(p, d, [0.0] * d, 1.0, learn=False, device="cpu")


def _orthogonal(p: int, d: int) -> nn.Module:
    return SignalPlusNoise(p, d, [1.0] * d, 0.0, learn=False, device="cpu")


NAMED = {"gaussian": Tables(_gaussian, "gaussian"), "orthogonal": Tables(_orthogonal, "orthogonal")}
