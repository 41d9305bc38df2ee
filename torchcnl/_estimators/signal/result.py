"""What the signal estimators return."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from ..._checks import Array
from ..._models.signal_plus_noise import SignalPlusNoise
from ..._noise.law import edge
from ..._plots.results import Plots
from ..._results import brief, report_doubts, to_numpy
from ..flags import Code, Flag, message_of
from ..inputs import Data
from ..problem import Solution
from .verdict import Asked, concerning

_NINETY = 1.645  # standard errors that hold 90% of a normal law
_BLURRED = Code.NO_FLOOR, Code.NO_GAP


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Noise:
    """The model of the noise that an estimate took.

    Attributes:
        kind: ``"white"``, ``"levels"``, ``"correlated"``, ``"poisson"``, ``"binomial"``,
            ``"subspace"`` or, for a known one, ``"map"`` or ``"sample"``. For a batch, an
            array of them.
        row_std: The root mean square of the noise in each row, in the data's units.
        column_std: The same for each column.
    """

    kind: Any
    row_std: Any
    column_std: Any

    def __repr__(self) -> str:
        kinds = "/".join(np.unique(self.kind))
        spans = [
            f", {name} {to_numpy(levels).min():.3g} to {to_numpy(levels).max():.3g}"
            for name, levels in (("rows", self.row_std), ("columns", self.column_std))
            if levels.shape[-1] and np.ptp(to_numpy(levels), axis=-1).any()
        ]
        return f"Noise({kinds}{''.join(spans)})"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SignalEstimate(Plots):
    """The signal and noise in a matrix.

    Arrays are tensors for a tensor and NumPy arrays otherwise. For a batch, the scalars are
    arrays of the batch's shape too.

    Attributes:
        rank: How many components stand out from the noise.
        noise_std: The root mean square of the entries' noise, in the data's units.
        singular_values: Those of the low-rank signal: ``min(shape)``, descending, zero past `rank`.
        reliable: False if the model cannot be trusted here; `warnings` says why.
        observed_singular_values: Those of the matrix itself, descending.
        noise_edge: The singular value that the noise exceeds once in a hundred. Unless the noise
            is white, this and `model` are of the matrix once whitened to the level `noise_std`.
        shape: The matrix's shape.
        warnings: One message for each matrix that is not reliable.
        model: The fitted module. Its size leaves out constant and repeated rows and columns.
        noise: The noise's `kind`, `row_std` and `column_std`.
        numerical_rank: How many singular values are more than rounding errors.
        rank_interval: The ends of a 90% interval, both included. It ends at ``min(shape)`` if the
            signal fades into the noise.
        noise_std_interval: The ends of a 90% interval.
        under_noise: How many singular values are far smaller than noise would be, and were left
            out.
        outliers: The index of each outlier that was found, as from ``argwhere``.
        outliers_removed: Whether those were taken out, and not counted as signal.
        missing: How many entries were missing.
        major_rank: How many components stand out of the whole table's variance, by parallel
            analysis of its standardised columns. Use it to choose a few factors, above all if there
            is no noise floor. None for an estimate from singular values alone.
        sharp_rank: False if no gap separates the signal from a noise floor, as in most real tables.
            The rank then means little.
    """

    rank: Any
    noise_std: Any
    singular_values: Any
    reliable: Any
    observed_singular_values: Any
    noise_edge: Any
    shape: tuple[int, int]
    warnings: tuple[str, ...]
    model: SignalPlusNoise
    noise: Any = None
    numerical_rank: Any = None
    rank_interval: Any = None
    noise_std_interval: Any = None
    under_noise: Any = 0
    outliers: Any = ()
    outliers_removed: bool = False
    missing: Any = 0
    major_rank: Any = None
    sharp_rank: Any = True
    _fitted_values: Any = field(default=None)  # the spectra that `model` was fitted to
    _flags: tuple[tuple[Flag, ...], ...] = ()  # all of each matrix's

    _picture = "signal"

    def __repr__(self) -> str:
        outliers = ""
        if len(self.outliers):
            fate = "removed" if self.outliers_removed else 'kept (see outliers="remove")'
            outliers = f"outliers={len(self.outliers)} {fate}, "
        major = "" if self.major_rank is None else f"major_rank={brief(self.major_rank)}, "
        major = (
            "" if to_numpy(self.sharp_rank).all() else f"sharp_rank={brief(self.sharp_rank)}, "
        ) + major
        return (
            f"SignalEstimate(rank={brief(self.rank)}, {major}noise_std={brief(self.noise_std)}, "
            f"noise={self.noise}, {outliers}shape={self.shape}, reliable={brief(self.reliable)})"
        )


def _padded(rows: list[Array], size: int) -> Array:
    table = np.zeros((len(rows), size))
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    return table


def _levels(patterns: list[Array | None], size: int, noise_std: Array) -> Array:
    table = np.repeat(noise_std[:, None], size, 1)
    for target, pattern in zip(table, patterns, strict=True):
        if pattern is not None:
            target *= pattern
    return table


def _outliers(data: Data, solutions: list[Solution]) -> Any:
    found = [np.zeros((0, len(data.batch) + 2), np.int64)]
    for position, solution in enumerate(solutions):
        if solution.outliers is not None and len(outliers := solution.outliers):
            index = np.tile(np.unravel_index(position, data.batch), (len(outliers), 1))
            found.append(np.c_[index, outliers[np.lexsort(outliers.T[::-1])]].astype(np.int64))
    places = np.concatenate(found)
    return places if data.device is None else torch.from_numpy(places).to(data.device)


def assemble(
    data: Data,
    solutions: list[Solution],
    shape: tuple[int, int],
    beta: int,
    missing: Array,
    rows: int | None = None,
) -> SignalEstimate:
    """`rows` is how many of the matrix's rows this process holds, if not all. It does not warn."""
    fits = [solution.fit for solution in solutions]
    white_std = np.array([f.noise_std for f in fits], float)
    noise_std = white_std * np.sqrt([solution.share for solution in solutions])
    lengths, sizes, ranks = np.array([(f.p, len(f.s), f.rank) for f in fits]).T
    noise_edge = np.sqrt(edge(np.maximum(lengths - ranks, 1), np.maximum(sizes - ranks, 1), beta))
    # One module serves a batch, so it takes the largest of the matrices' effective shapes.
    p, d = int(lengths.max()), int(sizes.max())
    a = _padded([f.a for f in fits], d).reshape(*data.batch, d)
    sigma = (white_std * np.sqrt(d)).reshape(data.batch)
    with torch.inference_mode(False):
        model = SignalPlusNoise(p, d, a, sigma, **data.model_options)

    rank = np.array([len(solution.values) for solution in solutions])
    low, high = np.array([f.ranks for f in fits]).T + rank - ranks
    spread = np.exp(_NINETY * np.array([f.error for f in fits]))
    kinds = np.array([solution.kind for solution in solutions]).reshape(data.batch)
    majors = [solution.major for solution in solutions]
    noise = Noise(
        kind=kinds if data.batch else str(kinds),
        row_std=data.like(
            _levels([s.rows for s in solutions], shape[0] if rows is None else rows, noise_std),
            widen=True,
        ),
        column_std=data.like(
            _levels([s.columns for s in solutions], shape[1], noise_std), widen=True
        ),
    )
    return SignalEstimate(
        rank=data.each(rank),
        noise_std=data.each(noise_std),
        singular_values=data.like(_padded([s.values for s in solutions], min(shape)), widen=True),
        reliable=data.each(np.array([not solution.flags for solution in solutions])),
        observed_singular_values=data.like(
            _padded([s.observed for s in solutions], min(shape)), widen=True
        ),
        noise_edge=data.each(np.maximum(noise_edge * white_std, [f.edge for f in fits])),
        shape=shape,
        warnings=report_doubts(
            "estimate", [message_of(s.flags) for s in solutions], data.batch, quiet=True
        ),
        _flags=tuple(solution.flags for solution in solutions),
        model=model,
        noise=noise,
        numerical_rank=data.each(np.array([s.numerical_rank for s in solutions])),
        rank_interval=(data.each(np.maximum(low, 0)), data.each(np.minimum(high, min(shape)))),
        noise_std_interval=(data.each(noise_std / spread), data.each(noise_std * spread)),
        under_noise=data.each(np.array([f.under for f in fits])),
        outliers=_outliers(data, solutions),
        missing=data.each(missing),
        major_rank=None if None in majors else data.each(np.array(majors)),
        sharp_rank=data.each(np.array([not any(map(s.has, _BLURRED)) for s in solutions])),
        _fitted_values=_padded([f.s for f in fits], d).reshape(a.shape),
    )


def warn(estimate: SignalEstimate, batch: tuple[int, ...], asked: Asked = "estimate") -> None:
    report_doubts(asked, [message_of(concerning(asked, each)) for each in estimate._flags], batch)
