"""The distance as a loss for a generator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._autograd.tracing import can_branch, guard
from .._devices import ignoring_default_device
from .._estimators.inputs import double
from . import stored, summary
from .formula import Rows, estimate
from .pair import Side


class FrechetLoss(stored.Stateful):
    """The Fréchet distance from a batch's features to a reference, corrected as in
    `frechet_distance`. Near zero it may be negative.

    On bare batches a generator learns to fool the correction. So each batch is joined by the last
    `memory` rows of earlier ones. The gradient is that of the value with those rows held fixed.
    In ``eval()`` mode they are read and left as they are. Each process has its own.

    Args:
        reference: The real data's features, in any form that `frechet_distance` takes.
        memory: How many earlier rows to keep. More make the gradient older and a step dearer;
            raise it if the loss ends well under `frechet_distance` of a larger sample.
        check: Raise an error on NaN or infinite features. Otherwise the loss and its gradient are
            NaN, so that ``GradScaler`` skips the step.

    Example:
        >>> _ = torch.manual_seed(0)
        >>> criterion = FrechetLoss(torch.randn(1000, 32))
        >>> features = (3 * torch.randn(64, 32)).requires_grad_()
        >>> criterion(features).backward()
        >>> bool((features.grad * features).sum() > 0)  # they should shrink
        True
    """

    def __init__(self, reference: Any, memory: int = 64, *, check: bool = True) -> None:
        super().__init__()
        self.memory, self.check = _checks.count("memory", memory, minimum=0), bool(check)
        self._start(Side.read("reference", reference))

    @ignoring_default_device
    def _start(self, side: Side) -> None:
        self._summary, self._reference = side.summary, side.reference
        self._rows = side.summary.mean.new_empty(0, side.summary.features)

    def forward(self, features: Tensor) -> Tensor:
        """The loss for `features` ``(batch, features)``, in at least single precision."""
        if not (isinstance(features, Tensor) and features.is_floating_point()):
            found = getattr(features, "dtype", type(features).__name__)
            raise TypeError(f"features must be a real floating-point tensor, got {found}")
        if features.dim() != 2 or not len(features):
            raise ValueError(
                f"features must be a matrix (batch, features), got shape {tuple(features.shape)}"
            )
        summary.require_width("features", features.shape[1], "the reference", self._rows.shape[1])
        batch = double(features)
        if batch.device != self._rows.device:
            with torch.inference_mode(False):  # autograd may keep them later
                self._reference = self._reference.to(batch.device)
                self._rows = self._rows.to(batch.device)
        is_finite = batch.square().sum().isfinite()
        message = "features has NaN or infinite values"
        zero_or_nan = guard(batch.new_zeros(()), is_finite, message, self.check)
        rows = torch.cat([torch.where(is_finite, batch, self._reference.mean), self._rows])
        if len(rows) < 2:
            raise ValueError("features has 1 row and the memory is empty; a covariance needs 2")
        mean = rows.mean(0)
        with torch.autocast(batch.device.type, enabled=False):
            value = estimate(Rows(len(rows), mean, rows - mean, None), self._reference).value
        if self.training and (self.check or not can_branch() or is_finite):
            kept = rows.detach()[: self.memory]
            # Compiled code cannot skip a bad batch, but it can leave a full memory as it is.
            is_full = len(kept) == len(self._rows)
            self._rows = torch.where(is_finite, kept, self._rows) if is_full else kept
        value = value + zero_or_nan * batch.sum()
        return value.to(features.device, _checks.working_dtype(features.dtype))

    def reset(self) -> None:
        """Empty the memory."""
        self._rows = self._rows[:0]

    def extra_repr(self) -> str:
        return f"features={self._rows.shape[1]}, memory={self.memory}"

    def _state(self) -> dict[str, Tensor]:
        return stored.to_tensors("reference", self._summary) | {"memory": self._rows.clone()}

    def _state_keys(self) -> list[str]:
        return ["memory", *stored.keys_of("reference")]

    def _restore(self, state: Mapping[str, Tensor]) -> None:
        reference = stored.from_tensors("reference", state)
        assert reference is not None
        summary.require_width(
            "the state dict", reference.features, "this loss", self._rows.shape[1]
        )
        self._start(Side(reference))
        self._rows = double(state["memory"][: self.memory]).to(self._rows, copy=True)
