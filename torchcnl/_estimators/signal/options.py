"""The signal estimator's arguments, checked."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _checks
from ..._checks import Array
from .. import inputs
from ..inputs import BLOCK, Data
from ..noise.models import MODELS, balance, require
from ..noise.sample import NoiseSample
from ..problem import Pattern
from ..reduce import regression
from . import labels

_FEWEST_ROWS = 10  # of a noise sample; with fewer, a variance is not known to a factor of 2


@dataclass(frozen=True)
class Options:
    """Those of `denoise`, and `Problem`'s `rough`, `major` and `spares`.

    `rough` is for a network's matrices, which are not searched for codes of missing values either.
    """

    noise_std: Any = None
    center: bool = False
    noise: str = "auto"
    shared_noise: bool = False
    missing: str = "error"
    outliers: str = "keep"
    group: Any = None
    noise_sample: Any = None
    refine: bool = False
    rough: bool = False
    major: bool = True
    spares: bool = True

    def __post_init__(self) -> None:
        _checks.choice("noise", self.noise, ("auto", "white", *MODELS))
        _checks.choice("missing", self.missing, inputs.MISSING)
        _checks.choice("outliers", self.outliers, ("keep", "remove"))
        stated = {
            "noise_std": self.noise_std is not None,
            "noise_sample": self.noise_sample is not None,
            f"noise={self.noise!r}": self.noise in MODELS
            or (self.noise == "white" and self.noise_sample is not None),
        }
        if len(given := [name for name in stated if stated[name]]) > 1:
            raise ValueError(f"{given[0]} says what the noise is, and so does {given[1]}; give one")

    def known_noise(self, data: Data) -> tuple[Array | None, Pattern | None, NoiseSample | None]:
        """Raises if the data cannot have the noise that was named."""
        if self.noise in MODELS and MODELS[self.noise].variance:
            values = torch.from_numpy(data.stored.data[:, None]) if data.is_sparse else data.stored
            for part in values.split(max(1, BLOCK // data.shape[1]), -2):
                require(self.noise, inputs.double(part))
        if self.noise_sample is None:
            return *known_noise(self.noise_std, data), None
        sample, level = NoiseSample.of(_rows_of_noise(self.noise_sample, data, self.missing))
        return np.full(math.prod(data.batch), level), None, sample


def _rows_of_noise(noise_sample: Any, data: Data, missing: str) -> Tensor:
    """Checked against the `data`, on the CPU, and without missing entries."""
    given = inputs.read("noise_sample", noise_sample, dims=2)
    if given.batch or given.shape[1] != data.shape[1] or given.shape[0] < _FEWEST_ROWS:
        raise ValueError(
            f"noise_sample has shape {(*given.batch, *given.shape)}; it must be one matrix with "
            f"the data's {data.shape[1]} columns, and at least {_FEWEST_ROWS} rows"
        )
    if given.frame is not None and data.frame is not None:
        require_same_columns(list(given.frame.columns), list(data.frame.columns))
    if given.beta != data.beta:
        raise ValueError(f"noise_sample and {data.name} must both be real, or both complex")
    holes, rows = inputs.count_missing(given, missing), given.double()[0].cpu()
    if holes:
        inputs.require_values(given, 0, ~rows.isnan(), (1, 2))
        rows = regression.fill(rows).drawn
    if (rows == rows[0]).all():
        raise ValueError("noise_sample does not vary, so it shows no noise; pass noise_std=0")
    return rows


def require_same_columns(ours: list[Any], theirs: list[Any]) -> None:
    for pair in zip(ours, theirs, strict=False):
        if pair[0] != pair[1]:
            raise ValueError(
                f"noise_sample has the column {pair[0]!r} where the matrix has {pair[1]!r}; "
                "give them the same columns, in the same order"
            )


def known_noise(
    noise_std: Any, data: Data, maps: bool = True
) -> tuple[Array | None, Pattern | None]:
    """A level for each matrix, or one for each row and column."""
    if noise_std is None:
        return None, None
    if labels.is_series(noise_std) and maps and not data.batch:
        noise_std = labels.as_map(noise_std, data.frame, data.shape)
    level = (
        _checks.as_tensor("noise_std", _checks.frame_numbers("noise_std", noise_std)).detach().cpu()
    )
    if not level.numel() and not data.shape[0]:  # the map of a process that has no rows
        count = math.prod(data.batch)
        return None, Pattern(np.ones((count, 0)), np.ones((count, data.shape[1])))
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
