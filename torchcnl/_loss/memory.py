"""Remembers a matrix, so that it is decomposed only once."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autograd.tracing import is_plain_eager
from .fused_objective import FusedObjective
from .observation import Observation


class Memory:
    """The last matrix, and what was computed from it. Copies and pickles start without them."""

    def __init__(self) -> None:
        self.source: Tensor | None = None
        self.version = -1
        self.eigenvalues: Tensor | None = None
        self.settings: Any = None
        self.observation: Observation | None = None
        self._fused: tuple[Observation, FusedObjective] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, ()

    def recall(self, matrix: Tensor, by_value: bool) -> bool:
        """Whether `matrix` is the last one. If not, it takes its place.

        Only values show a write through NumPy or ``.data``, but comparing them waits for a device.
        """
        last, version = self.source, -1 if by_value else matrix._version
        if not by_value:
            same = last is matrix
        else:
            alike = last is not None and (last.dtype, last.device) == (matrix.dtype, matrix.device)
            same = alike and last is not None and _equal(last, matrix)
        if not (same and version == self.version and self.eigenvalues is not None):
            self.source, self.version = matrix.clone() if by_value else matrix, version
            self.eigenvalues = self.observation = None
        return self.eigenvalues is not None

    def fused(self, seen: Observation) -> FusedObjective | None:
        """The kernel's form of `seen`, if that is the remembered observation."""
        if seen is not self.observation:
            return None
        if self._fused is None or self._fused[0] is not seen:
            self._fused = seen, FusedObjective(seen)
        return self._fused[1]


def _equal(first: Tensor, second: Tensor) -> bool:
    """NumPy's comparison is vectorised, and torch's is not."""
    if first.is_cpu:
        return np.array_equal(first.numpy(force=True), second.numpy(force=True))
    return torch.equal(first, second)


def is_constant(matrix: Tensor) -> bool:
    """Whether nothing can be differentiating or tracing `matrix`."""
    return (
        is_plain_eager(matrix)
        and not (matrix.requires_grad and torch.is_grad_enabled())
        and torch.autograd.forward_ad._current_level < 0
    )
