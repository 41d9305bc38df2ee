"""Single entries that nothing in their row or column predicts."""

from __future__ import annotations

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from ..linalg import decompose, squares
from ..ridge import Ridge

FALSE_ALARM = 0.01  # for a whole matrix
LARGEST_SHARE = 0.05  # more than this are the noise's own tails
_GROSS = 10  # robust standard deviations from its column's median, at which an entry starts as one
_TIED = 0.2  # the share of a column that equals its median, from which its values are discrete
_SAMPLED = 256  # entries of a row or column, whose median is good to 8% of their spread
_MEDIAN_OF_NORMAL = 0.6745  # of its absolute value
_CLIP, _CLIPPED_MEAN = 2.5, 0.7939  # the mean of that, if it is cut off there


def _surprises(Z: Tensor) -> tuple[Tensor, Tensor]:
    """Each entry less its prediction from the rest, and the standard deviation of that.

    Both come from the inverse of the 2 x 2 block that row i and column j have in the resolvent of
    ``[[0, Z], [Z*, 0]]``. So an entry that has become a component of its own still stands out.
    """
    found = decompose(Z[None], False)
    M, W = (part[0] for part in Ridge.of(Z[None], found.s, found.gram, 0.5))
    root = float(max(found.s[0, Z.shape[-1] // 2], 1e-6 * found.s[0, 0]))
    cross, columns = W @ M.mH, torch.linalg.vector_norm(M, dim=-1)
    rows = (1 - torch.linalg.vector_norm(W, dim=-1) ** 2).clamp_min(1e-16).sqrt()
    free = rows[:, None] * columns
    determinant = squares(cross).addcmul_(free, free)
    typical = _typical(cross.abs().div_(free))
    return cross.div_(determinant).mul_(root), typical.mul_(free).div_(determinant).mul_(root)


def _typical(sizes: Tensor) -> Tensor:
    """The standard deviation behind absolute values, as a row's factor times a column's."""
    scale = sizes.new_full((1, 1), float(np.median(sizes.flatten()[:: 1 + sizes.numel() // 5000])))
    scale = (scale / _MEDIAN_OF_NORMAL).clamp_min(1e-300)
    for dim in (0, 1, 0, 1):
        usual = (sizes / scale).clamp_max_(_CLIP).mean(dim, keepdim=True) / _CLIPPED_MEAN
        scale = scale * usual.clamp_min(0.1)
    return scale


def _share(found: Tensor) -> float:
    return int(found.count_nonzero()) / found.numel()


def _median(M: Tensor, dim: int) -> Tensor:
    return torch.from_numpy(np.median(_thinned(M, dim).numpy(), dim, keepdims=True))


def _thinned(M: Tensor, dim: int) -> Tensor:
    return M.movedim(dim, 0)[:: max(1, M.shape[dim] // _SAMPLED)].movedim(0, dim)


def _steps(Y: Tensor, dim: int) -> Tensor:
    """For rows or columns of discrete values, their usual distance from the median when they leave
    it. Most residuals there can be near zero, and yet one step of the scale is no outlier."""
    middle, many = _median(Y.real, dim), max(_TIED * min(Y.shape[dim], _SAMPLED), 2)
    discrete = (_thinned(Y, dim) == middle).sum(dim, keepdim=True) > many
    if not discrete.any():
        return discrete.double()
    sizes = torch.where(middle != Y, (Y - middle).abs(), torch.nan)
    return sizes.nanmedian(dim, keepdim=True).values.nan_to_num() * discrete


def find(Y: Tensor, rounds: int = 12) -> tuple[Tensor, Tensor] | None:
    """For one tall matrix on the host: where the outliers are, and the matrix without them."""
    (p, d), scale = Y.shape, torch.ones(1, 1, dtype=torch.float64)
    if d < 4:
        return None
    # Differences of rows have no mean, and medians ignore the outliers.
    for dim in (0, 1):
        size = Y.abs() / scale if dim else (Y[1:] - Y[:-1]).abs()
        usual, mean = _median(size, dim), size.mean(dim, keepdim=True)
        usual = torch.where(usual > torch.finfo(size.dtype).eps * mean, usual, mean)
        if usual.max() > 30 * usual.min():
            scale = scale * torch.where(usual > 0, usual, 1.0)
    # The standard deviations rest on about half of a row, so the ratios follow Student's law.
    limit = -stdtrit(max(d // 2, 4), FALSE_ALARM / (2 * p * d))
    given, step = Y / scale, torch.maximum(_steps(Y, 0), _steps(Y, 1)) / scale
    # The largest would smear into every prediction, so they start at their column's median.
    middle = _median(given.real, 0)
    size = (given - middle).abs()
    found = size > _GROSS * torch.maximum(_typical(size), step)
    Z = torch.where(found, middle, given)
    for _ in range(rounds):
        surprise, deviation = _surprises(Z)
        predicted, before, deviation = Z - surprise, found, torch.maximum(deviation, step)
        found = (given - predicted).abs() > limit * deviation
        if _share(found) > 2 * LARGEST_SHARE or torch.equal(found, before):
            break
        Z = torch.where(found, predicted, given)
    if not 0 < _share(found) <= LARGEST_SHARE:
        return None
    return found, torch.where(found, Z * scale, Y)
