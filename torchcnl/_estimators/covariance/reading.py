"""From an argument to a `Sample` for each of its matrices: whole, or read in blocks."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ... import _checks
from .. import inputs
from ..blocks import Blocks, is_long, require_room
from ..inputs import Data
from ..processes import all_rows, from_all, read_everywhere, require_alike
from ..reduce import regression
from . import moments
from .sample import Sample

_RUN = 2048  # rows of a long matrix that are looked at for dependence and leverage
_FEW_VALUES = 10  # with fewer, a column's variance is not known to a factor of 2


@dataclass(frozen=True)
class Table:
    """`shape` counts the rows of all processes. `mean` and the lists are by matrix."""

    data: Data
    shape: tuple[int, int]
    mean: Tensor
    samples: list[Sample]
    doubts: list[str | None]


def read(X: Any, center: bool, missing: str, group: Any, matrices: bool = False) -> Table:
    """With `matrices`, there must be room for a covariance and its inverse too."""
    _checks.choice("missing", missing, inputs.MISSING)
    require_alike(group, center=center, missing=missing)
    data, shape, holes = read_everywhere("X", X, missing, group)
    count, features = shape
    if count - center < 1:
        hint = ". Its last two dimensions are the samples and the features" * bool(data.batch)
        rows_had = _checks.plural(count, "row")
        raise ValueError(f"X has {rows_had}; a covariance needs more samples{hint}")
    whole = bool(holes) or not (is_long(data, shape) and count > features)
    # Results in single precision are copies.
    results = matrices * (2 if data.dtype.to_real().itemsize == 8 else 3) * features**2
    stack = math.prod(data.batch)
    require_room(data, shape, False, stack * (results + whole * count * features))
    doubts: list[str | None] = [None]
    scatter = None
    if not whole:
        blocks = Blocks.of(data)
        found = moments.of_blocks(blocks, center)
        _, mean, scatter = found if group is None else moments.of_all_ranks(found, group)
        rows = torch.cat(from_all(blocks[:_RUN].cpu(), group))[None, :_RUN].to(mean.device)
    else:
        rows, doubts = _filled(data, center, holes, group)
        if count < features:
            mean = moments.centre(rows, center)[0]
        elif group is None or holes:
            _, mean, scatter = moments.of_matrices(rows, center)
        else:
            mine = moments.of_matrices(data.double(), center)
            _, mean, scatter = moments.of_all_ranks(mine, group)

    samples = []
    for i, matrix in enumerate(rows):
        own = None if scatter is None else scatter[i]
        samples.append(Sample.of(matrix, mean[i], own, count - center, whole, data.rounding))
        if not samples[-1].squares.max() < 1e300:
            raise ValueError(
                f"{data.label(i)}X has no finite covariance, as its squares overflow; rescale it"
            )
    return Table(data, shape, mean, samples, doubts)


def _filled(data: Data, center: bool, holes: int, group: Any) -> tuple[Tensor, list[Any]]:
    """All rows without missing entries, and each matrix's doubt."""
    X = data.double() if group is None else torch.cat(all_rows(data, group), 1)
    doubts: list[str | None] = [None] * len(X)
    if holes:
        X, named = X.clone(), data if group is None else replace(data, frame=None)
        for i, matrix in enumerate(X):
            present = ~matrix.isnan().cpu()
            if not present.all():
                inputs.require_values(named, i, present, (1, 2))
                filled = regression.fill(matrix.cpu(), center)
                matrix.copy_(filled.drawn)
                doubts[i] = _doubt(named, present.sum(0), len(matrix), filled.converged)
    return X, doubts


def _doubt(data: Data, counts: Tensor, samples: int, converged: bool) -> str | None:
    if counts.min() < min(_FEW_VALUES, samples // 2):
        column = data.line(1, int(counts.argmin()))
        return f"{column} has only {int(counts.min())} values, too few for its variance; drop it"
    return None if converged else "the imputation did not converge"
