"""Tests of whether what a signal leaves is white noise, for a whole batch."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from ..._backends import native
from ..._checks import Array
from .. import ridge
from ..linalg import squares

# The false-alarm rate of each test. It is lower if a clear gap separates signal from noise, since
# only a gross departure can then change the answer.
_FALSE_ALARM, _CLEAR_FALSE_ALARM = 1e-4, 1e-6
_PROBES = 64  # random vectors; enough to find a row with 3 times the usual variance
_KERNEL_RANK = 48  # past it, BLAS forms the residual faster


def _limit(count: int, chance: Any = _FALSE_ALARM) -> Any:
    """What the largest of `count` standard normals rarely exceeds."""
    return -ndtri(chance / count)


def _normal(ratio: Array, dof: Any) -> Array:
    """A chi-squared over its degrees of freedom as a standard normal, by Wilson and Hilferty."""
    return (np.cbrt(ratio) - 1 + 2 / (9 * dof)) * np.sqrt(9 * dof / 2)


def _residual_sums(Y: Tensor, scores: Tensor, V: Tensor) -> list[Array]:
    """Of ``Y - scores V*``: the rows' energies, the columns', and both axes' lagged products."""
    (batch, p, d), kernel = Y.shape, native.on_host("residual_sums")
    if kernel and Y.is_cpu and not Y.is_complex():
        if V.shape[-1] > _KERNEL_RANK:
            Y, scores, V = torch.baddbmm(Y, scores, V.mH, alpha=-1), scores[..., :0], V[..., :0]
        sums = np.empty((batch, p + d + 2))
        kernel(*(M.contiguous().numpy() for M in (Y, scores, V.mT)), sums)
        return [sums[:, :p], sums[:, p : p + d], sums[:, p + d :]]
    R = torch.baddbmm(Y, scores, V.mH, alpha=-1)
    power = squares(R)
    lags = [(M[:, 1:] * M[:, :-1].conj()).real.sum((1, 2)) for M in (R, R.mT)]
    return [part.cpu().numpy() for part in (power.sum(2), power.sum(1), torch.stack(lags, -1))]


def is_uneven(
    Y: Tensor,
    scores: Tensor,
    V: Tensor,
    s: Array,
    rank: Array,
    centred: Array,
    crowded: Array,
    extra_rows: int,
) -> Array:
    """Whether the residual's variance differs between rows or columns, or its neighbours are
    correlated. For matrices (batch, p, d), their signal's right vectors `V`, and ``scores = Y V``.

    `centred` is (batch, 2): whether the left vectors, and the right, lack the constant one. A
    high-variance row or column can pass for a component, and then shows in the leverages alone.
    Where signal and noise are `crowded`, so can any unevenness.
    """
    beta, (p, d) = 2 if Y.is_complex() else 1, Y.shape[-2:]
    *energies, lags = _residual_sums(Y, scores, V)
    inverse = np.divide(1, s, out=np.zeros_like(s), where=s > 0)[:, None, : V.shape[-1]]
    vectors = scores.cpu().resolve_conj().numpy() * inverse, V.cpu().resolve_conj().numpy()
    free = np.maximum(np.array([p + extra_rows, d]) - rank[:, None] - centred, 1)
    chance = np.where(crowded, _FALSE_ALARM, _CLEAR_FALSE_ALARM)
    suspect, usual = np.zeros(len(Y), bool), _limit(1, chance)
    total = np.maximum(energies[1].sum(-1), 1e-300)
    for axis in (1,) if extra_rows else (0, 1):
        M, size, left = vectors[axis], (p, d)[axis], free[:, axis, None]
        other, largest = M.conj() if beta == 2 else M, _limit(size, chance)
        h = np.einsum("bik,bik->bi", M, other).real + centred[:, axis, None] / size
        unclaimed = np.maximum(1 - h, 1e-9)
        ratio = energies[axis] / unclaimed * (left / total[:, None])
        z = _normal(ratio, beta * free[:, 1 - axis, None]) * (h < 0.999)
        suspect |= (z.max(-1) > largest) | (_normal((z * z).mean(-1), size) > usual)

        # Projecting out smooth vectors makes neighbours anticorrelated. That is added back.
        smooth = np.einsum("bik,bik->b", M[:, 1:], other[:, :-1]).real
        lag = lags[:, axis] / total + (smooth + centred[:, axis]) / left[:, 0]
        suspect |= np.abs(lag) * np.sqrt(beta * free.prod(-1)) > usual
        if not (crowded.any() or h.max() > 0.4):
            continue

        # In a random subspace, the odds of a leverage are a ratio of chi-squareds.
        k = np.maximum(size - left, 1)
        odds = np.cbrt(h / unclaimed * left / k)
        above, below = 2 / (9 * beta * k), 2 / (9 * beta * left)
        z = (odds * (1 - below) - (1 - above)) / np.sqrt(above + odds**2 * below)
        owned = (h > 0.4) & ((z > largest[:, None]) | (unclaimed < 0.01 * left / size))
        uneven = _normal((z * z).mean(-1), size) > usual
        uneven |= np.abs(smooth) > usual * np.sqrt(k * left)[:, 0] / size
        suspect |= (rank > 0) & (owned.any(-1) | (crowded & uneven))
    return suspect


def correlation(R: Tensor, U: Tensor, V: Tensor) -> Array:
    """The residual's largest correlation at any shift of both axes; 0 if chance explains it."""
    (p, d), real = R.shape[-2:], not R.is_complex()

    def freedom(M: Tensor, size: int) -> Tensor:
        if not M.shape[-1]:
            return M.real.new_ones(len(M), size)
        return 1 - squares(torch.fft.fft(M, dim=-2, norm="ortho")).sum(-1)

    down, across = freedom(U, p), freedom(V.conj(), d)
    dof = (down.sum(-1) * across.sum(-1)).clamp_min(1)[:, None, None]
    size = torch.linalg.vector_norm(R, dim=(1, 2), keepdim=True).clamp_min(1e-150)
    single = (R / size).to(torch.float32 if real else torch.complex64)  # a test needs few digits
    power = squares((torch.fft.rfft2 if real else torch.fft.fft2)(single, norm="ortho"))
    expected = (down[:, :, None] / dof).float(), across[:, None, : power.shape[-1]].float()
    excess = power.addcmul_(*expected, value=-1)
    shifts = (torch.fft.irfft2 if real else torch.fft.ifft2)(excess, (p, d), norm="forward")
    largest = shifts.abs().amax((1, 2)).cpu().numpy()
    # A shift by half of a side pairs each entry twice, which doubles the variance there.
    return largest * (largest > 1.25 * _limit(p * d) / dof.flatten().sqrt().cpu().numpy())


def has_loud_lines(Y: Tensor, s: Array, gram: Tensor, rank: Array) -> Array:
    """Whether some row or column has a far higher variance than the rest. It needs no singular
    vectors, and serves large matrices with a clear gap.

    Any broader unevenness shows in their singular values.
    """
    p, d = Y.shape[-2:]
    suspect = np.zeros(len(Y), bool)
    rows, columns = ridge.sketched_levels(Y, s, gram, _PROBES)
    for levels, size, other, sketch in ((rows, p, d, 2 / _PROBES), (columns, d, p, 0)):
        variance = 4 / (other - rank) + 2 * rank / (size * (size - rank)) + sketch
        suspect |= levels.max(-1) - np.median(levels, -1) > _limit(size) * np.sqrt(variance)
    return suspect
