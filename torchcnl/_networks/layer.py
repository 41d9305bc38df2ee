"""What one matrix of a network holds."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from .._checks import Array, widest_dtype
from .._estimators import flags
from .._estimators.signal import sources
from .._estimators.signal.options import Options
from .._estimators.signal.result import SignalEstimate
from .._results import to_numpy
from . import figures
from .stored import Values

_MATTERS = 0.1  # the share of a rank that may be in doubt without a flag
_EXACT = 1e-10  # of the largest singular value: under any rounding but that of double precision


@dataclass(frozen=True, kw_only=True, eq=False)
class Layer:
    """One row of a `WeightTable`. A figure that does not exist is None.

    Attributes:
        name: The weight's name; for one matrix of several, with its number in brackets.
        shape: The weight's shape, or that matrix's.
        rank: How many components stand above white noise.
        noise_std: That noise's level: the initialisation's, while training has left it alone.
        noise_floor: False if no noise can be seen, so that those two and the share mean little.
        signal_share: The share of the energy that is above the noise.
        stable_rank: The energy over that of the largest component.
        effective_rank: The exponential of the singular values' entropy.
        alpha: The power-law exponent of the eigenvalues' tail.
        tail: How many eigenvalues that tail holds.
        tail_distance: Its Kolmogorov-Smirnov distance from the power law.
        under_noise: How many singular values lie under the noise's bulk.
        reliable: False if the rank cannot be trusted; `reason` says why.
        layout: How a weight of more than two dimensions was read, as in `inspect_weights`.
        layout_guessed: Whether that follows from its shape and name alone.
    """

    name: str
    shape: tuple[int, ...]
    rank: int | None = None
    noise_std: float | None = None
    noise_floor: bool = False
    signal_share: float | None = None
    stable_rank: float | None = None
    effective_rank: float | None = None
    alpha: float | None = None
    tail: int | None = None
    tail_distance: float | None = None
    under_noise: int | None = None
    reliable: bool = False
    reason: str | None = None
    layout: str | None = None
    layout_guessed: bool = False
    singular_values: Array = field(default_factory=lambda: np.zeros(0), repr=False)


def examine(
    name: str, matrix: Tensor, activations: bool = False
) -> tuple[Layer, SignalEstimate | None]:
    """The figures and the estimate behind them, or no estimate and the reason."""
    shape = tuple(matrix.shape)
    if not (matrix.sum().isfinite() or matrix.isfinite().all()):
        return Layer(name=name, shape=shape, reason="has NaN or infinite values"), None
    # An initialisation is white. What departs from it is what training added, and not noise.
    # Activations are data, whose rows and features differ in level.
    options = Options(center=activations, noise="auto" if activations else "white", rough=True)
    estimate = sources.run(matrix, options, asked=None).estimate
    s, clean = (
        to_numpy(v).astype(float)
        for v in (estimate.observed_singular_values, estimate.singular_values)
    )
    rank, doubts = int(estimate.rank), estimate._flags[0]
    doubts += (flags.GAPLESS,) * _lacks_floor(s, rank, estimate)
    reason, floorless = flags.message_of(doubts), flags.Code.NO_FLOOR in (f.code for f in doubts)
    # Noise passes its edge in one matrix of 100, and a network has about that many.
    if not reason and estimate.rank_interval[0] < (1 - _MATTERS) * rank:
        reason = "the last component may be noise: it is barely over the noise's edge"
    tail = figures.power_law(s[: int(estimate.numerical_rank)])
    share = float(np.sum((clean / s[0]) ** 2)) / figures.stable_rank(s) if s[0] else 0.0
    layer = Layer(
        name=name,
        shape=shape,
        rank=rank,
        noise_std=float(estimate.noise_std),
        noise_floor=bool(estimate.noise_std > 0) and not floorless,
        signal_share=min(share, 1.0),
        stable_rank=figures.stable_rank(s),
        effective_rank=figures.effective_rank(s),
        alpha=tail.alpha if tail else None,
        tail=tail.size if tail else None,
        tail_distance=tail.distance if tail else None,
        under_noise=int(estimate.under_noise),
        reliable=reason is None,
        reason=reason,
        singular_values=s,
    )
    if reason and estimate.reliable:
        estimate = replace(estimate, reliable=False, warnings=(reason,))
    return layer, estimate


def examine_step(name: str, after: Values, before: Values) -> Layer:
    """The figures of the difference between two weights. Where little else changed, its noise is
    the rounding of the stored weights."""
    # In twice the precision where the device has it, so that subtracting adds no rounding.
    dtype = widest_dtype((new := after.weight).device)
    added = new.to(dtype.to_complex() if new.is_complex() else dtype, copy=True)
    layer, _ = examine(name, added.sub_(before.weight.to(new.device).to(added.dtype)))
    if not layer.rank:
        return layer
    # The base's rounding shows only if the other was not made from the rounded base.
    s, own, other = layer.singular_values, _rounding(after), _rounding(before)
    errors = own if other > 2 * own and s[len(s) // 2] <= own else math.hypot(own, other)
    # Neither shows if an adapter was added to the base as it is stored.
    if after.has_adapter and s[len(s) // 2] <= _EXACT * s[0]:
        errors = _EXACT * s[0]
    if not s[-1] <= errors:
        return layer
    rank = int((s > errors).sum())
    # That noise is as uneven as the weights, so it is known by its bound and not by its law.
    if 2 * rank > len(s) and s[rank - 1] < 2 * s[rank]:
        return layer
    clear = rank > 0 and s[rank - 1] > 2 * s[rank]
    rest = float(np.sum((s[rank:] / s[0]) ** 2))
    return replace(
        layer,
        rank=rank,
        noise_std=float(s[0] * (rest / (added.shape[0] - rank) / (added.shape[1] - rank)) ** 0.5),
        noise_floor=True,
        signal_share=max(0.0, 1 - rest / figures.stable_rank(s)),
        under_noise=0,
        reliable=bool(clear),
        reason=None if clear else "the change fades into the rounding of the stored weights",
    )


def _rounding(values: Values) -> float:
    """About the largest singular value of its rounding errors, each under half a step."""
    steps = values.rounding()
    return float(sum(torch.linalg.vector_norm(steps, dim=dim).max() for dim in (0, 1))) / 12**0.5


def _lacks_floor(s: Array, rank: int, estimate: SignalEstimate) -> bool:
    """Whether many components run into the noise with no gap, so that no noise floor can be seen.

    Any smooth spectrum ends in something that passes for a bulk. With few components above it, it
    is most of the spectrum and has had to fit the noise's law closely.
    """
    if not estimate.noise_std or 4 * rank <= len(s) or not 3 <= rank < len(s):
        return False
    span = min(rank - 1, 8)
    spacing = (s[rank - 1 - span] - s[rank - 1]) / span
    return bool(s[rank - 1] - s[rank] < 4 * spacing and s[rank - 1] < 1.2 * estimate.noise_edge)
