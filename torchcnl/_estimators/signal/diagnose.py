"""Tells a signal that runs into the noise from noise that is unequal or correlated.

Their singular values look alike. But such noise stops looking like signal once every line is
scaled to one level: as it stands if the noise is unequal, and in the frequency basis if it is
correlated along one axis. Noise correlated along both axes is not told from an image.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..decompose import decompose
from .spectrum import Outcome, quick_rank

_UNEQUAL = "differ between rows or columns", "divide each by its noise level first"
_CORRELATED = "be correlated between neighbouring entries", "whiten it first"


def doubt_the_noise(Y: Tensor, s: Tensor, outcomes: list[Outcome], beta: int) -> None:
    """Give a reason to each outcome whose signal is better explained by such noise.

    A line's level is what a ridge regression on the others leaves of it, so that strong signal
    does not count. With (Y* Y + ridge)^-1 = M M*, that follows from the rows of M and of Y M.
    """
    index = [i for i, outcome in enumerate(outcomes) if outcome.crowded and not outcome.reason]
    if not index:
        return
    (p, d), outcomes = Y.shape[-2:], [outcomes[i] for i in index]
    Y, ridge = Y[index], s[index, d // 2, None] ** 2
    eye = torch.eye(d, dtype=Y.dtype, device=Y.device)
    upper = torch.linalg.cholesky_ex(Y.mH @ Y + ridge[..., None] * eye, upper=True).L
    M = torch.linalg.solve_triangular(upper, eye, upper=True)
    W = Y @ M

    def of_columns(M: Tensor) -> Tensor:
        return 1 / torch.linalg.vector_norm(M, dim=-1) ** 2 - ridge

    def of_rows(W: Tensor) -> Tensor:
        return 1 / (1 / torch.linalg.vector_norm(W, dim=-1) ** 2 - 1)

    columns, rows = of_columns(M), of_rows(W)
    for axis, by_column, by_row in (
        (None, columns, rows),
        (-1, of_columns(_waves(M.conj(), -2)), rows),
        (-2, columns, of_rows(_waves(W, -2))),
    ):
        # The logarithm of a variance from n entries has variance 2 / n; ask for thrice that.
        spreads = by_column.log().var(-1), by_row.log().var(-1)
        unequal = ((spreads[0] > 6 / p) | (spreads[1] > 6 / d)) & (
            spreads[0] + spreads[1]
        ).isfinite()
        chosen = [i for i in np.flatnonzero(unequal.cpu()).tolist() if not outcomes[i].reason]
        if chosen:
            scaled = Y[chosen] if axis is None else _waves(Y[chosen], axis)
            scaled = scaled * by_row[chosen, :, None].rsqrt() * by_column[chosen, None].rsqrt()
            _judge(scaled, [outcomes[i] for i in chosen], beta, _CORRELATED if axis else _UNEQUAL)


def _judge(scaled: Tensor, outcomes: list[Outcome], beta: int, words: tuple[str, str]) -> None:
    size = min(len(outcome.s) for outcome in outcomes)
    values = decompose(scaled, False)[0][:, :size].cpu().numpy()
    ranks, crowded = quick_rank(values, scaled.shape[-2], beta)
    for outcome, rank, still_crowded in zip(outcomes, ranks, crowded, strict=True):
        if rank <= min(outcome.rank // (5 if still_crowded else 2), outcome.rank - 3):
            outcome.reason = (
                f"the noise seems to {words[0]}: allowing for that, the rank is {rank}, not "
                f"{outcome.rank}; {words[1]}"
            )


def _waves(Y: Tensor, axis: int) -> Tensor:
    """A unitary change to frequencies along one axis: Hartley's for real data, to keep it real."""
    if Y.is_complex():
        return torch.fft.fft(Y, dim=axis, norm="ortho")
    # The frequencies' order is immaterial, as long as it is always the same.
    F, size = torch.fft.rfft(Y, dim=axis, norm="ortho"), Y.shape[axis]
    mirrored = F.narrow(axis, 1, (size - 1) // 2)
    return torch.cat([F.real + F.imag, mirrored.real - mirrored.imag], axis)
