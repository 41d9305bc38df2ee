"""Single entries that nothing in their row or column predicts."""

from __future__ import annotations

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from ..decompose import decompose
from .ridge import Ridge

FALSE_ALARM = 0.01  # for a whole matrix
LARGEST_SHARE = 0.05  # more than this are the noise's own tails
_ROUNDS, _GROSS = 12, 10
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
    determinant = cross.abs().square() + free.square()
    return root * cross / determinant, root * _typical(cross.abs() / free) * free / determinant


def _typical(sizes: Tensor) -> Tensor:
    """The standard deviation behind absolute values, as a row's factor times a column's."""
    scale = sizes.new_full((1, 1), float(np.median(sizes.flatten()[:: 1 + sizes.numel() // 5000])))
    scale = (scale / _MEDIAN_OF_NORMAL).clamp_min(1e-300)
    for dim in (0, 1, 0, 1):
        usual = (sizes / scale).clamp_max_(_CLIP).mean(dim, keepdim=True) / _CLIPPED_MEAN
        scale = scale * usual.clamp_min(0.1)
    return scale


def find(Y: Tensor) -> tuple[Tensor, Tensor] | None:
    """For one tall matrix on the host: where the spikes are, and the matrix without them."""
    (p, d), scale = Y.shape, torch.ones(1, 1, dtype=torch.float64)
    if d < 4:
        return None
    # Differences of rows have no mean, and medians ignore the spikes.
    steps = (Y[1:] - Y[:-1]).abs()
    for dim in (0, 1):
        size = Y.abs() / scale if dim else steps
        usual = torch.from_numpy(np.median(size.numpy(), dim, keepdims=True))
        usual = torch.where(usual > 0, usual, size.mean(dim, keepdim=True))
        if usual.max() > 30 * usual.min():
            scale = scale * torch.where(usual > 0, usual, 1.0)
    # The standard deviations rest on about half of a row, so the ratios follow Student's law.
    limit = -stdtrit(max(d // 2, 4), FALSE_ALARM / (2 * p * d))
    given = Y / scale
    # The largest would smear into every prediction, so they start at their column's median.
    middle = torch.from_numpy(np.median(given.real.numpy(), 0, keepdims=True))
    size = (given - middle).abs()
    found = size > _GROSS * _typical(size)
    Z = torch.where(found, middle, given) if found.double().mean() <= LARGEST_SHARE else given
    for _ in range(_ROUNDS):
        surprise, deviation = _surprises(Z)
        predicted, before = Z - surprise, found
        found = (given - predicted).abs() > limit * deviation
        if found.double().mean() > 2 * LARGEST_SHARE:
            return None
        if torch.equal(found, before) and not (surprise.abs() > 3 * deviation)[found].any():
            break
        Z = torch.where(found, predicted, given)
    if not 0 < found.double().mean() <= LARGEST_SHARE:
        return None
    return found, torch.where(found, Z * scale, Y)
