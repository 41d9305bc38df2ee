"""Checks on the raw data: codes for missing values, its spread, and symmetry."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backends import native
from .._checks import Array
from . import flags
from .blocks import Blocks
from .inputs import BLOCK, Data, double
from .processes import from_all

_FEWEST_CODES = 3  # an extreme value can repeat once by chance
_FEWEST_OTHERS = 8  # values that show where the rest of a column lies
# A code such as -9999 lies beyond the other values by over half of their range, and by 3 of their
# spacings for each code. It is 8 of their standard deviations away, which Gaussian values never
# are. That rises to 30 as it fills from a quarter to half of its column, as the zeros of sparse
# data do.
_BEYOND, _STEPS, _FAR = 0.5, 3, ((0.25, 0.5), (8, 30))
# Codes come in groups, such as 77, 88 and 99: so many values, within this share of the range.
_GROUP, _CLOSE = 5, 0.25
_EXAMINED, _SAMPLED = 16, 1024  # the columns that are read whole; the rows of the others


def gap_codes(data: Data, group: Any) -> list[flags.Flag | None]:
    """For each matrix, a flag if one value repeats far outside the rest of its columns."""
    if data.dtype.is_complex:
        return [None] * math.prod(data.batch)
    if data.is_sparse:  # the stored values count as one column, apart from constant ones
        values = data.stored.data.astype(float)
        ends = [values.min(), values.max()] if len(values) else []
        filled = (np.bincount(data.stored.indices[values == value]).max() for value in ends)
        ends = [value for value, rows in zip(ends, filled, strict=True) if rows < data.shape[0]]
        counts = [(value, _count_if_far(values, value)) for value in ends]
        found = [flags.gap_code(*pair, data.name) for pair in counts if pair[1] >= _FEWEST_CODES]
        return [next((flag for some in from_all(found, group) for flag in some), None)]
    chunks = data.stored.split(max(1, BLOCK // max(math.prod(data.shape), 1)))
    return [flag for Y in chunks for flag in _gap_codes(data, Y, group)]


def _gap_codes(data: Data, Y: Tensor, group: Any) -> list[flags.Flag | None]:
    batch, _, n = Y.shape
    blocks = Y.split(max(1, BLOCK // 4 // n), 1) if batch == 1 else [Y]
    ends = functools.reduce(_merged, (_extremes(double(block)) for block in blocks))
    ends = functools.reduce(_merged, from_all(ends, group))
    low, above, below, high = ends.transpose(1, 0, 2)
    codes: list[flags.Flag | None] = [None] * batch
    for extreme, nearest, furthest in ((low, above, high), (high, below, low)):
        with np.errstate(over="ignore"):
            apart = np.abs(extreme - nearest) > _BEYOND * np.abs(nearest - furthest)
        doubtful = (apart & (nearest != furthest)).any(-1)
        # Most extremes occur only once, and are ruled out for the whole batch.
        if batch > 1 and group is None:
            matrices, columns = np.nonzero(apart & doubtful[:, None])
            values = double(Y[matrices.tolist(), :, columns.tolist()]).cpu().numpy()
            ties = (values == extreme[matrices, columns, None]).sum(-1)
            doubtful &= np.bincount(matrices, ties, batch) >= _FEWEST_CODES
        for i in np.flatnonzero(doubtful).tolist():
            codes[i] = codes[i] or _code(data, Y[i], extreme[i], apart[i], group)
    return codes


def _merged(*ends: Array) -> Array:
    return _extremes(torch.from_numpy(np.concatenate(ends, 1)))


def _extremes(Y: Tensor) -> Array:
    """(batch, 4, n), ascending: each column's ends, and the next values that are not close to
    them, or NaN."""
    if Y.is_cpu and (kernel := native.on_host("extremes")):
        kernel(Y.contiguous().numpy(), _CLOSE, ends := np.empty((len(Y), 4, Y.shape[-1])))
    else:
        Y = torch.nn.functional.pad(Y, (0, 0, 0, 1), value=np.nan)  # a shard may have no rows

        def least(values: Tensor, over: Tensor | float = -np.inf) -> Tensor:
            return values.where(values > over, np.inf).amin(1, keepdim=True)

        low, high = least(Y), -least(-Y)
        close = _CLOSE * high - _CLOSE * low
        inner = least(Y, low + close), -least(-Y, close - high)
        ends = torch.cat([low, *inner, high], 1).cpu().numpy()
    return np.where(np.isfinite(ends), ends, np.nan)


def _code(data: Data, Y: Tensor, extreme: Array, apart: Array, group: Any) -> flags.Flag | None:
    def rows(part: Tensor) -> Array:
        return np.concatenate(from_all(double(part).cpu().numpy(), group))

    values, sharing = np.unique(extreme[apart], return_counts=True)
    for value in values[np.lexsort((-np.abs(values), -sharing))[:_EXAMINED]]:
        here = apart & (extreme == value)
        index = np.flatnonzero(here)[:_EXAMINED].tolist()
        if ((columns := rows(Y[:, index])) == value).sum() < _FEWEST_CODES:
            continue
        counts = [_count_if_far(column, value) for column in columns.T]
        sample = rows(Y[:: max(1, len(Y) // _SAMPLED)])
        seen, steps = sample == value, np.arange(1, _GROUP + 1) * np.sign(value)
        if 0 < abs(value) < 2**52 and np.isin(value - steps, sample).all():
            continue  # counts that run up to it in other columns
        # It may be an ordinary value of most columns that have it. Zeros that fill most of a
        # column, or whole rows, are no gaps either.
        found = (columns == value).sum(0)
        ordinary = 2 * sum(counts) < found.sum() or seen[:, ~here].sum() > seen[:, here].sum() / 2
        empty = 2 * found.min() > len(columns) or (seen.all(1) == seen[:, here].any(1)).all()
        if sum(counts) >= _FEWEST_CODES and not (ordinary or (value == 0 and empty)):
            return flags.gap_code(value, sum(counts), data.line(1, index[int(np.argmax(counts))]))
    return None


def _count_if_far(column: Array, value: float) -> int:
    column = column[~np.isnan(column)]
    unit = max(np.abs(column).max(initial=0), 1e-300)  # in which no square overflows
    away = np.abs(column / unit - value / unit)
    close = away <= _CLOSE * away.max(initial=0)
    rest, count = np.unique(column[~close]) / unit, int((column == value).sum())
    group = len(np.unique(away[close]))
    if (~close).sum() < _FEWEST_OTHERS or len(rest) < 2 or group > _GROUP:
        return 0
    away, far = away[~close] - away[close].max(initial=0), np.interp(close.mean(), *_FAR)
    least = max(_BEYOND * np.ptp(rest), _STEPS * group * np.diff(rest).min())
    return count * bool(away.min() > least and away.mean() >= far * away.std())


def spread(data: Data, position: int, unit: float, center: bool, group: Any) -> float:
    """The standard deviation of a matrix's entries, in this `unit`.

    With `center` it is about the columns' means.
    """
    matrix = data.stored if data.is_sparse else data.stored[position]

    def moments(origin: Array | float) -> tuple[Array, Array, Array]:
        """The count, the sum and the sum of squares of each column."""
        parts = [np.zeros((3, data.shape[1]))]
        for _, stored in Blocks(matrix):
            block = stored.cpu().numpy() / unit - origin
            sums = (~np.isnan(block)).sum(0), np.nansum(block, 0), np.nansum(abs(block) ** 2, 0)
            parts.append(np.stack(sums))
        counts, total, squares = np.sum(from_all(np.sum(parts, 0), group), 0)
        return counts.real, total, squares.real

    counts, total, _ = moments(0.0)
    means = total / np.maximum(counts, 1) if center else total.sum() / counts.sum()
    return math.sqrt(moments(means)[2].sum() / max(counts.sum() - np.size(means), 1))


def is_symmetric(data: Data, position: int) -> bool:
    """To six digits, for a dense matrix that one process holds."""
    if data.is_sparse or data.shape[0] != data.shape[1] or data.shape[0] < 3:
        return False

    def mirrored(rows: int) -> bool:
        Y = data.stored[position]
        ours, theirs = double(Y[:rows]).nan_to_num(), double(Y[:, :rows]).mH.nan_to_num()
        return bool((ours - theirs).abs().max() <= 1e-6 * ours.abs().max())

    return mirrored(1) and mirrored(data.shape[0])
