"""How the noise of a long matrix differs from row to row, which its stand-in cannot show."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import betaincinv
from torch import Tensor

from ..._checks import Array
from ..linalg import energy, squares
from ..noise.stages.levels import FALSE_ALARM
from ..processes import from_all
from ..spectrum.result import CLEAR
from .solved import Long

# What is read to test the rows under a clear gap, where only gross unevenness can matter.
_SAMPLED_BLOCKS, _SAMPLED_ROWS, _LOUDEST_ROWS = 8, 256, 256
# The variance of the rows' levels, and the correlation of neighbours, that widen a bulk by 5%.
_UNEVEN, _CORRELATED = 0.05, 0.15
_SUSPECTS = 8  # loudest rows that are searched for an outlier
_QUIETEST = 1e-4  # of the usual variance; a row that is fitted exactly must not outweigh all others


class Differences(NamedTuple):
    uneven: bool = False
    correlated: bool = False
    outlying: bool = False


def levels(found: Long, first: bool, group: Any) -> Array:
    """Each row's noise level, up to a factor, from its residual.

    The `first` fit has too many components, and they would stay if the levels were blind to them.
    So that time the row's leverage is taken, which needs no rank.
    """
    operator = _inverse(found) if first else _residual(found)
    power = np.zeros(len(found.seen.varies))
    for span, block in found.blocks:
        power[span] = energy(found.condensed.apply(block, operator).cpu())
    usual = np.median(from_all(np.median(power) if len(power) else 0.0, group)) or 1.0
    return np.sqrt(np.maximum(power / usual, _QUIETEST))


def _inverse(found: Long) -> Tensor:
    factor = found.condensed.factor
    return found.condensed.operator(torch.eye(len(factor), dtype=factor.dtype))


def _residual(found: Long) -> Tensor:
    """The operator that gives what is removed from a row, over each column's level."""
    solution, condensed, d = found.solution, found.condensed, found.operator.shape[1]
    same = torch.cat([condensed.origin[None], condensed.unit * torch.eye(d).double()])
    std = solution.fit.noise_std * (np.ones(d) if solution.columns is None else solution.columns)
    return (same - found.operator) * torch.from_numpy(np.divide(1, std, 0 * std, where=std > 0))


def differences(found: Long, count: int, group: Any) -> Differences:
    """Of the residual's rows. With a clear gap, a sample of blocks and the largest rows will do."""
    blocks, seen, solution, condensed = found.blocks, found.seen, found.solution, found.condensed
    d, rank, spans = blocks.matrix.shape[1], solution.fit.rank, blocks.spans()
    sums, operator = torch.zeros(5, dtype=torch.float64), _residual(found)
    if not solution.evidence.has_floor:  # there is hardly a residual
        operator, rank = _inverse(found), 0
    if solution.fit.clear:
        spans = [
            slice(span.start, span.start + _SAMPLED_ROWS)
            for span in spans[:: max(1, len(spans) // _SAMPLED_BLOCKS)]
        ]
    for span in spans:
        R = condensed.apply(blocks[span].cpu()[seen.distinct[span]], operator)
        # The two halves of a row share its level, but not the heavy tails of single entries.
        left, right = (half.abs().square().sum(1) for half in R.tensor_split(2, 1))
        lag = (R[1:] * R[:-1].conj()).real.sum()
        sums += torch.stack([left.sum(), right.sum(), left @ right, lag, lag * 0 + len(R)])
    left, right, product, lag, rows = torch.stack(from_all(sums, group)).sum(0).tolist()
    # Unevenness that hardly widens the bulk can still make a component at its edge.
    free, slight = max(d - rank, 1), 0 if solution.fit.count_under(CLEAR) else _UNEVEN
    chance = 2 * rank / (d * free) + 16 / free / rows**0.5
    uneven = product * rows / max(left * right, 1e-300) - 1 > slight + chance
    correlated = abs(lag) > _CORRELATED * (left + right)

    loudest = np.arange(len(seen.norms))
    if len(loudest) > _LOUDEST_ROWS:
        loudest = np.sort(
            np.argpartition(-seen.norms * seen.distinct, _LOUDEST_ROWS)[:_LOUDEST_ROWS]
        )
    leverage = energy(condensed.apply(blocks[loudest.tolist()].cpu(), _inverse(found)))
    usual = max(d / count * (1 + 8 * (2 / d) ** 0.5 + 40 / d), (d / count) ** 0.5 / 2)
    outlying = any(from_all(bool((leverage[seen.distinct[loudest]] > usual).any()), group))
    return Differences(uneven, correlated, outlying)


def has_outliers(found: Long, group: Any) -> bool:
    """Whether a single entry, and not its level, makes one of the loudest rows so."""
    assert found.solution.rows is not None
    loudest = np.sort(np.argsort(-found.solution.rows)[:_SUSPECTS]).tolist()
    R = found.condensed.apply(found.blocks[loudest].cpu(), _residual(found))
    free = max(R.shape[1] - found.solution.fit.rank, 2)
    limit = betaincinv(0.5, (free - 1) / 2, 1 - FALSE_ALARM / max(R.numel(), 1))
    return any(from_all(bool((limit * energy(R) < squares(R).numpy().T).any()), group))
