"""Watches the spectra of a network's weights."""

from __future__ import annotations

import os
import warnings
from typing import Any

import torch
from torch import nn

from . import _checks
from ._errors import ReliabilityWarning
from ._estimators.signal.api import estimate_signal
from ._estimators.signal.result import SignalEstimate
from ._models.base import unwrap
from ._training.board import open_writer


class SpectrumMonitor:
    """Logs each weight matrix's signal rank and noise level to TensorBoard.

    A random initialisation is pure noise, so the rank counts what training has added. The tags are
    ``rank/NAME``, ``noise_std/NAME`` and ``reliable/NAME``. A convolution's kernel is flattened
    to one row for each output channel.

    Args:
        model: The network. It is only read, and no random state is touched.
        log_dir: A folder, or a ``SummaryWriter`` to share.
        every: Log on the first call of `step`, and then on every this many.

    Example:
        >>> import tempfile
        >>> _ = torch.manual_seed(0)
        >>> with SpectrumMonitor(nn.Linear(64, 32), tempfile.mkdtemp()) as monitor:
        ...     monitor.step()["weight"].rank
        0
    """

    def __init__(self, model: nn.Module, log_dir: Any, *, every: int = 100) -> None:
        self._model, self._every, self._calls = unwrap(model), _checks.count("every", every), 0
        self._owns_writer = isinstance(log_dir, str | os.PathLike)
        if not (self._owns_writer or hasattr(log_dir, "add_scalar")):
            raise TypeError(f"log_dir must be a folder or a SummaryWriter, got {log_dir!r}")
        self._writer = open_writer(log_dir) if self._owns_writer else log_dir

    def step(self, step: int | None = None) -> dict[str, SignalEstimate]:
        """Call once a step; returns what was logged. By default `step` counts the calls."""
        step = self._calls if step is None else step
        due, self._calls = self._calls % self._every == 0, self._calls + 1
        found: dict[str, SignalEstimate] = {}
        if not due:
            return found
        for name, weight in self._model.named_parameters():
            if weight.dim() < 2 or min(weight.flatten(1).shape) < 2:
                continue
            if not torch.isfinite(weight).all():
                warnings.warn(f"{name} has NaN or infinite values at step {step}", stacklevel=2)
                continue
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ReliabilityWarning)  # it is logged instead
                found[name] = estimate_signal(weight.flatten(1))
            for field in ("rank", "noise_std", "reliable"):
                self._writer.add_scalar(f"{field}/{name}", float(getattr(found[name], field)), step)
        self._writer.flush()
        return found

    def close(self) -> None:
        """Close the writer, unless it was passed in."""
        if self._owns_writer:
            self._writer.close()

    def __enter__(self) -> SpectrumMonitor:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
