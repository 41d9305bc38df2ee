"""Quick signs, for a whole batch, that noise is not white. A false alarm only costs time."""

from __future__ import annotations

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from ..._checks import Array
from . import ridge

_FALSE_ALARM = 1e-4  # of each test
_Z = float(-ndtri(_FALSE_ALARM))


def _limit(count: int) -> float:
    """What the largest of `count` standard normals rarely exceeds."""
    return float(-ndtri(_FALSE_ALARM / count))


def _normal(ratio: Array, dof: Array) -> Array:
    """A chi-squared over its degrees of freedom as a standard normal, by Wilson and Hilferty."""
    return (np.cbrt(ratio) - 1 + 2 / (9 * dof)) * np.sqrt(9 * dof / 2)


def _sums(A: Tensor, B: Tensor, dims: int | tuple[int, ...]) -> Array:
    return (A * B.conj()).real.sum(dims).cpu().numpy()


def residual_is_uneven(
    R: Tensor, U: Tensor, V: Tensor, rank: Array, crowded: Array, hidden: int
) -> Array:
    """From the residual (batch, p, d), which lacks the directions `U` and `V`.

    A loud line can pass for a component, and then shows in the leverages alone. Where signal and
    noise are `crowded`, so can any unevenness.
    """
    beta, (p, d) = 2 if R.is_complex() else 1, R.shape[-2:]
    squares = R.abs().square_() if beta == 2 else R * R
    leverages = [_sums(M, M, -1) for M in (U, V)]
    free = [
        np.maximum(side - h.sum(-1), 1) for side, h in zip((p + hidden, d), leverages, strict=True)
    ]
    suspect = np.zeros(len(R), bool)
    for axis in (1,) if hidden else (0, 1):
        M, h, size = (U, V)[axis], leverages[axis], (p, d)[axis]
        if size < 2:
            continue
        lines, dof = squares.sum(2 - axis).cpu().numpy(), beta * free[1 - axis][:, None]
        total = np.maximum(lines.sum(-1), 1e-300)
        ratio = lines / np.maximum(1 - h, 1e-6) * (free[axis] / total)[:, None]
        z = _normal(ratio, dof) * (h < 0.999)
        suspect |= (z.max(-1) > _limit(size)) | (_normal((z * z).mean(-1), np.array(size)) > _Z)

        # Neighbours' products expect minus those of the directions that were taken out.
        turned, smooth = R.mT if axis else R, _sums(M[:, 1:], M[:, :-1], (1, 2))
        lag = _sums(turned[:, 1:], turned[:, :-1], (1, 2)) / total + smooth / free[axis]
        suspect |= np.abs(lag) * np.sqrt(beta * free[0] * free[1]) > _Z

        # In a random subspace, the odds of a leverage are a ratio of chi-squareds.
        k = np.maximum(size - free[axis], 1)[:, None]
        odds = np.cbrt(h / np.maximum(1 - h, 1e-12) * free[axis][:, None] / k)
        above, below = 2 / (9 * beta * k), 2 / (9 * beta * free[axis][:, None])
        z = (odds * (1 - below) - (1 - above)) / np.sqrt(above + odds**2 * below)
        owned = (h > 0.4) & ((z > _limit(size)) | (1 - h < 0.01 * free[axis][:, None] / size))
        uneven = _normal((z * z).mean(-1), np.array(size)) > _Z
        smooth = np.abs(smooth) > _Z * np.sqrt(k[:, 0] * free[axis]) / size
        suspect |= (rank > 0) & (owned.any(-1) | (crowded & (uneven | smooth)))
    rest = np.flatnonzero(crowded & ~suspect).tolist()
    if rest and not hidden:
        suspect[rest] = entries_are_dependent(R[rest], U[rest], V[rest])
    return suspect


def entries_are_dependent(R: Tensor, U: Tensor, V: Tensor, least: float = 0.0) -> Array:
    """Whether the residual is correlated, by more than `least`, at any shift of rows and columns."""
    p, d = R.shape[-2:]

    def freedom(M: Tensor, size: int) -> Tensor:
        if not M.shape[-1]:
            return M.real.new_ones(len(M), size)
        return 1 - torch.fft.fft(M, dim=-2, norm="ortho").abs().square().sum(-1)

    expected = freedom(U, p)[:, :, None] * freedom(V.conj(), d)[:, None]
    power, dof = torch.fft.fft2(R).abs().square(), expected.sum((1, 2), keepdim=True).clamp_min(1)
    excess = power / power.sum((1, 2), keepdim=True).clamp_min(1e-300) - expected / dof
    largest = torch.fft.rfft2(excess).abs().amax((1, 2)).cpu().numpy()
    # A shift by half of a side pairs each entry twice, which doubles the variance there.
    return largest > np.maximum(least, 1.25 * _limit(p * d) / dof.flatten().sqrt().cpu().numpy())


def has_loud_lines(Y: Tensor, s: Array, gram: Tensor | None, rank: Array) -> Array:
    """For large matrices with a clear gap, without their singular vectors.

    Their spectra show any broad unevenness by themselves. What is left is lines that stand out.
    """
    found, (p, d) = ridge.Ridge.of(Y, s, gram), Y.shape[-2:]
    suspect = np.zeros(len(Y), bool)
    for levels, size, other in (
        (ridge.row_levels(found.W), p, d),
        (ridge.column_levels(found.M), d, p),
    ):
        deviation = np.sqrt(4 / (other - rank) + 2 * rank / (size * (size - rank)))
        suspect |= (
            levels.max(-1) - np.quantile(levels, 0.1, -1) > (_limit(size) + 1.3) * deviation + 0.1
        )
    return suspect


def bulk_excess(s: Array, p: float, beta: int) -> float:
    """John's test of sphericity: a standard normal if `s` are the values of noise with `p` rows."""
    squares = s * s
    wider = p * (np.mean(squares**2) / np.mean(squares) ** 2 - 1) - len(s) - (beta == 1)
    return float(wider / np.sqrt(4 / beta))
