"""What all results share."""

from __future__ import annotations

import importlib
from typing import Any

import numpy as np
import torch


class Plots:
    def plot(self, path: Any = None, *, index: int | tuple[int, ...] | None = None) -> Any:
        """Draw the fit, save it if `path` is given, and return the matplotlib figure.

        `index` picks one matrix of a batch.
        """
        # By name: the pictures sit above the results, and need matplotlib.
        return importlib.import_module("torchcnl._report.plots").plot(self, path, index)


def to_numpy(value: Any) -> Any:
    return value.detach().cpu().numpy() if isinstance(value, torch.Tensor) else np.asarray(value)


def brief(value: Any) -> str:
    if np.ndim(value) == 0:
        return f"{value:.4g}" if isinstance(value, float) else str(value)
    return np.array2string(to_numpy(value), threshold=6, edgeitems=2, precision=4, separator=", ")
