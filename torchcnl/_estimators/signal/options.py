"""The signal estimator's arguments, checked."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ... import _checks
from ..._checks import Array
from .. import inputs
from ..inputs import BLOCK, Data
from ..noise.known import balance
from ..noise.select import MODELS
from ..problem import Pattern


@dataclass(frozen=True)
class Options:
    """Those of `estimate_signal`, and `Problem.rough`."""

    noise_std: Any = None
    center: bool = False
    noise: str = "auto"
    shared_noise: bool = False
    missing: str = "error"
    outliers: str = "keep"
    group: Any = None
    rough: bool = False

    def __post_init__(self) -> None:
        _checks.choice("noise", self.noise, ("auto", "white", *MODELS))
        _checks.choice("missing", self.missing, inputs.MISSING)
        _checks.choice("outliers", self.outliers, ("keep", "remove"))
        if self.noise_std is not None and self.noise in MODELS:
            raise ValueError(
                f"noise_std says what the noise is, and so does noise={self.noise!r}; give one"
            )

    def known_noise(self, data: Data) -> tuple[Array | None, Pattern | None]:
        """Raises if the data cannot have the noise that was named."""
        if model := MODELS.get(self.noise):
            values = torch.from_numpy(data.stored.data[:, None]) if data.is_sparse else data.stored
            for part in values.split(max(1, BLOCK // data.shape[1]), -2):
                model.require(inputs.double(part))
        return known_noise(self.noise_std, data)


def known_noise(
    noise_std: Any, data: Data, maps: bool = True
) -> tuple[Array | None, Pattern | None]:
    """A level for each matrix, or one for each row and column."""
    if noise_std is None:
        return None, None
    level = (
        _checks.as_tensor("noise_std", _checks.frame_numbers("noise_std", noise_std)).detach().cpu()
    )
    _checks.positive("noise_std", level if level.dim() else level.item(), or_zero=True)
    is_map = maps and level.dim() == len(data.batch) + 2
    shape = (*data.batch, *data.shape) if is_map else data.batch
    sides = zip(level.shape[::-1], shape[::-1], strict=False)
    if level.dim() > len(shape) or any(ours not in (1, theirs) for ours, theirs in sides):
        raise ValueError(
            f"noise_std has shape {tuple(level.shape)}; give one number, one for each matrix, or "
            "a map with as many dimensions as the data that broadcasts to it, such as (rows, 1)"
        )
    level = level.double()
    if not is_map or level.shape[-2:] == (1, 1):
        return (level[..., 0, 0] if is_map else level).expand(data.batch).flatten().numpy(), None
    top = float(level.max())
    if not top:
        return np.zeros(math.prod(data.batch)), None
    rows, columns = balance((level.numpy() / top) ** 2)
    rows, columns = (
        np.broadcast_to(v, (*data.batch, n)).reshape(-1, n).copy()
        for v, n in zip((rows * top, columns), data.shape, strict=True)
    )
    return None, Pattern(rows, columns)
