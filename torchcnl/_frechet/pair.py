"""Two sides and their estimate, with all that is read off it."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._devices import ignoring_default_device
from .._errors import ReliabilityWarning, warn
from . import interval, summary
from .formula import Estimate, Rows, estimate
from .reference import Reference, Table, prepare
from .summary import Summary

_FEWEST = 3  # rows
_MANY_REPEATS, _PLENTY = 0.3, 20  # a share of the rows; rows for each feature
_NEARLY_ALL = 0.8  # of a side's degrees of freedom
# The tail's relative error. It starts from a point that is off by a term in 1 / df, which grows
# with the rows' unevenness. And a tilt may go on or end. The sizes are those of simulated samples
# and of four networks' features.
_ALWAYS, _UNEVEN, _TILTED = 0.3, 6.0, 0.4


class Side:
    """A summary, which is decomposed at most once."""

    def __init__(self, summary: Summary) -> None:
        self.summary = summary

    @classmethod
    @ignoring_default_device
    def read(cls, name: str, value: Any) -> Side:
        with torch.inference_mode(False):
            side = cls(summary.read(name, value))
        side.check(name)
        return side

    def check(self, name: str) -> None:
        if self.summary.samples < _FEWEST:
            rows = _checks.plural(int(self.summary.samples), "row")
            raise ValueError(f"{name} has {rows}; a Fréchet distance needs at least {_FEWEST}")
        if not self.trace + float(self.summary.mean.square().sum()) < 1e300:
            raise ValueError(f"the squares of {name} overflow; rescale it")
        if self._repeats > _MANY_REPEATS:
            warn(
                f"{self._repeats:.0%} of the rows of {name} repeat others, so its population is "
                "taken to have few distinct rows. If they were only given twice, drop the repeats",
                ReliabilityWarning,
            )

    @cached_property
    def _repeats(self) -> float:
        if not len(rows := self.summary.rows):
            return 0.0
        weights = torch.arange(1, rows.shape[1] + 1, dtype=rows.dtype, device=rows.device).sin()
        distinct = len((rows * weights).sum(1).unique())
        # With many more rows than features, as for one of few values, the correction is slight.
        return (1 - distinct / len(rows)) * (self.summary.samples < _PLENTY * rows.shape[1])

    @cached_property
    def trace(self) -> float:
        return float(self.summary.variances().sum())

    @cached_property
    def reference(self) -> Reference:
        with torch.inference_mode(False):  # autograd will keep its tensors
            return prepare(self.summary)._replace(mean=self.summary.mean.clone())

    def rows(self, device: torch.device) -> Rows:
        count, mean, covariance, rows, _ = self.summary.to(device)
        return Rows(count, mean, rows - mean, covariance)


class Pair:
    """The larger side is the reference, as its spectrum stands in for what the other's rows miss.
    But `Y` stays the reference while it is long enough to miss nothing."""

    def __init__(self, X: Side, Y: Side) -> None:
        x, y = ((side.summary.samples, side.trace) for side in (X, Y))
        self.is_swapped = x > y and (Y.summary.covariance is None or x[0] == math.inf)
        self.own, self.other = (Y, X) if self.is_swapped else (X, Y)
        self.reference = self.other.reference
        self.found = estimate(self.own.rows(self.reference.mean.device), self.reference)
        self.counts = self.own.summary.samples, self.reference.samples
        self.is_exact = min(x[0], y[0]) == math.inf

    @property
    def value(self) -> float:
        """It may be negative."""
        return float(self.found.plug_in if self.is_exact else self.found.value)

    def interval(self) -> tuple[float, float]:
        if self.is_exact or not (unit := self.own.trace + self.other.trace):
            return interval.bounds(self.value, 0.0)
        return interval.bounds(self.value, math.hypot(self._by_rows(unit), self._by_tail()))

    def _by_rows(self, unit: float) -> float:
        """The standard error from the draw of both sides' rows."""
        device = self.reference.mean.device
        with torch.inference_mode(False), torch.enable_grad():
            total = interval.variance(self.own.rows(device), self.reference, unit)
            if self.reference.samples < math.inf:
                swapped = prepare(self.own.summary.to(device), self.reference.spectrum)
                total += interval.variance(self.other.rows(device), swapped, unit)
        return unit * math.sqrt(total)

    def _by_tail(self) -> float:
        found = self.found
        pairs = zip(self.counts, found.factors, strict=True)
        uneven = math.prod(float(_unevenness(*pair, found.df)[-1]) for pair in pairs)
        start = math.hypot(_ALWAYS, _UNEVEN * math.log(max(uneven, 1)))
        start /= max(float(found.df[-1]), 1)
        return 2 * float(found.tail) * math.hypot(start, _TILTED * math.tanh(found.tilt))

    def usual(self, count: float) -> float:
        """The usual formula's mean, had `X` this many rows."""
        found, had = self.found, self.counts
        counts = (had[0], count) if self.is_swapped else (count, had[1])
        df, parts = _with_tail(found, Table(*self.reference.table))
        kept = torch.ones_like(df)
        for now, then, factor in zip(had, counts, found.factors, strict=True):
            uneven = _unevenness(now, factor, found.df)
            uneven = torch.cat([uneven, uneven[-1].expand(len(df) - len(uneven))])
            room = (1 - df / (then - 1)).clamp_min(0)
            kept = kept * room / (room + uneven * (1 - room))
        means = found.trace / counts[0] + self.reference.trace / counts[1]
        return self.value + float(means + 2 * parts @ (1 - kept.sqrt()))


def _unevenness(count: float, factor: Tensor, df: Tensor) -> Tensor:
    """``c`` in ``factor = 1 + c x / (1 - x)``, ``x = df / (count - 1)``. It is 1 for rows alike."""
    used = df / (count - 1)
    found = torch.where(used > 1e-6, (factor - 1) * (1 - used) / used, 1).clamp_min(0.1)
    # Where the freedom runs out, one repeated row would outweigh all others.
    return torch.where(used < _NEARLY_ALL, found, found[used < _NEARLY_ALL][-1])


def _with_tail(found: Estimate, table: Table) -> tuple[Tensor, Tensor]:
    """``df`` and the parts of ``sum sqrt(b)``, with the tail shared out as the table's is."""
    df = table.df.clamp_min(found.df[-1])
    parts = df.diff() * (table.root[1:] * table.root[:-1]).sqrt()
    parts = parts / parts.sum().clamp_min(1e-300) * found.tail
    return torch.cat([found.df, (df[1:] + df[:-1]) / 2]), torch.cat([found.parts, parts])
