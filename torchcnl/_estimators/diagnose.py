"""Tells a fading signal from noise that is unequal or correlated.

Their singular values look alike. But such noise stops looking like signal once every line is
scaled to one level: as it stands if the noise is unequal, and in the frequency basis if it is
correlated along one axis. Noise correlated along both axes is not told from an image.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .decompose import decompose
from .spectrum import Outcome, quick_rank

_UNEQUAL = "differ between rows or columns", "divide each by its noise level first"
_CORRELATED = "be correlated between neighbouring entries", "whiten it first"


def doubt_the_noise(Y: Tensor, s: Tensor, outcomes: list[Outcome], beta: int) -> None:
    """Give a reason to each outcome whose fading signal is better explained by such noise."""
    for axis, (cause, advice) in ((None, _UNEQUAL), (-1, _CORRELATED), (-2, _CORRELATED)):
        rows = np.array([i for i, o in enumerate(outcomes) if o.fading and not o.reason], int)
        if not len(rows):
            return
        scaled, unequal = _equalized(Y[rows] if axis is None else _waves(Y[rows], axis), s[rows])
        if not unequal.any():
            continue
        suspects = [outcomes[i] for i in rows[unequal.cpu().numpy()]]
        size = min(len(outcome.s) for outcome in suspects)
        values = decompose(scaled[unequal], False)[0][:, :size].cpu().numpy()
        ranks, crowded = quick_rank(values, Y.shape[-2], beta)
        for outcome, rank, still_fading in zip(suspects, ranks, crowded, strict=True):
            if rank <= min(outcome.rank // (5 if still_fading else 2), outcome.rank - 3):
                outcome.reason = (
                    f"the noise seems to {cause}: allowing for that, the rank is {rank}, not "
                    f"{outcome.rank}; {advice}"
                )


def _waves(Y: Tensor, axis: int) -> Tensor:
    """A unitary change to frequencies along one axis: Hartley's for real data, to keep it real."""
    F = torch.fft.fft(Y, dim=axis, norm="ortho")
    return F if Y.is_complex() else F.real + F.imag


def _equalized(Y: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
    """Each matrix with its rows and columns at one noise level, and whether they differed.

    A line's level is what a ridge regression on the others leaves of it, so that strong signal
    does not count.
    """
    p, d = Y.shape[-2:]
    ridge = s[:, d // 2, None] ** 2
    eye = torch.eye(d, dtype=Y.dtype, device=Y.device)
    inverse = torch.linalg.inv_ex(Y.mH @ Y + ridge[..., None] * eye).inverse
    by_column = 1 / inverse.diagonal(dim1=-2, dim2=-1).real - ridge
    leverage = ((Y @ inverse) * Y.conj()).sum(-1).real
    by_row = leverage / (1 - leverage)
    # The logarithm of a variance from n entries has variance 2 / n; ask for thrice that.
    unequal = (by_column.log().var(-1) > 6 / p) | (by_row.log().var(-1) > 6 / d)
    scaled = Y / (by_row[:, :, None] * by_column[:, None, :]).sqrt()
    return scaled, unequal & torch.isfinite(scaled.sum((1, 2)))
