"""What all results share."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from ._errors import ReliabilityWarning, warn

_LISTED_WARNINGS = 3
RANK_ADVICE = (
    "Use the rank to keep all that is not noise; use the major rank for a few factors, or if "
    "there is no noise floor."
)


def label(position: int, batch: tuple[int, ...]) -> str:
    """A message's prefix for one matrix of a batch."""
    index = [int(i) for i in np.unravel_index(position, batch)] if batch else []
    return f"matrix {index[0] if len(index) == 1 else tuple(index)}: " if index else ""


def report_doubts(
    noun: str, reasons: list[str | None], batch: tuple[int, ...], quiet: bool = False
) -> tuple[str, ...]:
    """One warning for a whole batch. Returns every matrix's message."""
    messages = tuple(label(i, batch) + reason for i, reason in enumerate(reasons) if reason)
    if messages and not quiet:
        text = "; ".join(messages[:_LISTED_WARNINGS])
        if len(messages) > _LISTED_WARNINGS:
            text += f"; and {len(messages) - _LISTED_WARNINGS} more matrices"
        warn(f"the {noun} is not reliable: {text}", ReliabilityWarning)
    return messages


def to_numpy(value: Any) -> Any:
    return value.detach().cpu().numpy() if isinstance(value, torch.Tensor) else np.asarray(value)


def brief(value: Any) -> str:
    if np.ndim(value) == 0:
        return f"{value:.4g}" if isinstance(value, float) else str(value)
    return np.array2string(to_numpy(value), threshold=6, edgeitems=2, precision=4, separator=", ")
