"""Remembers a matrix, so that it is decomposed only once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._errors import warn


class Memory:
    """The last matrix, and what was computed from it. Copies and pickles start without them."""

    def __init__(self) -> None:
        self.copy: Tensor | None = None
        self.source: tuple[Tensor | None, int] = None, -1
        self.was_right: Tensor | None = None
        self.compares = False
        self.found: dict[str, tuple[Any, Any]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, ()

    def recall(self, matrix: Tensor, given: Any, may_wait: bool) -> Tensor | None:
        """Forgets what was found, unless `matrix` is the last one, which it then becomes.

        Comparing values waits for a device. Where that is not wanted, the version of the tensor
        that was `given` decides, and the result says on the device whether it was right. The host
        learns that a little later, and from then on compares.
        """
        if self.was_right is not None and not self.was_right:
            warn("matrix was changed through .data, which gave a NaN loss; it is now compared")
            self.was_right, self.compares = None, True
        last, may_wait = self.copy, may_wait or self.compares or not _shows_its_writes(given)
        source, self.source = self.source, (None, -1) if may_wait else (given, given._version)
        if last is not None and _kind(last) == _kind(matrix):
            if not may_wait and source[0] is given and source[1] == self.source[1]:
                if self.was_right is None:
                    with torch.inference_mode(False):
                        self.was_right = torch.tensor(True, device="cpu", pin_memory=last.is_cuda)
                self.was_right.copy_(is_same := (last == matrix).all(), non_blocking=True)
                return is_same
            if _equal(last, matrix):
                return None
        self.copy, self.found = matrix.detach().clone(), {}
        return None

    def keep(self, name: str, settings: Any, make: Callable[[], Any]) -> Any:
        """`make()`, once for this matrix and these `settings`."""
        if name not in self.found or self.found[name][0] != settings:
            with torch.inference_mode(False), torch.no_grad():
                self.found[name] = settings, make()
        return self.found[name][1]


def _kind(matrix: Tensor) -> tuple[Any, ...]:
    return matrix.shape, matrix.dtype, matrix.device


def _shows_its_writes(value: Any) -> bool:
    """A fused optimiser's step changes no version, so this is no parameter and no alias of one."""
    if not isinstance(value, Tensor) or value.is_inference():
        return False
    base = value if value._base is None else value._base
    # The storage's own Python object is one of its owners.
    owners = torch._C._storage_Use_Count(value.untyped_storage()._cdata) - 1
    is_trained = base.requires_grad or isinstance(base, nn.Parameter)
    return owners <= 1 + (base is not value) and not is_trained


def _equal(first: Tensor, second: Tensor) -> bool:
    """NumPy's comparison is vectorised, and torch's is not."""
    if first.is_cpu:
        return np.array_equal(first.numpy(force=True), second.numpy(force=True))
    return torch.equal(first, second)
