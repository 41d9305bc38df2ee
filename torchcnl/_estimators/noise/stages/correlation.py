"""Noise that is stationary along an axis: a level for each frequency, on a smooth curve.

The cosine transform nearly diagonalises any such correlation, without wrapping the ends around. The
curve must be smooth, since a mean or a sinusoid is one strong frequency, and is signal.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.ndimage
import torch
from torch import Tensor

from ...._checks import Array
from .levels import Measured

# Caps on the cost of a fit; and the fewest frequencies that a curve of several terms can be put on.
_BINS, _MOST_TERMS, _SHORTEST, _LONGEST_EXACT = 160, 40, 8, 1024
_RHO = np.tanh(np.linspace(-3, 3.4, 160))  # of a first-order autoregression
# In chi-squared units: the gain at which a correlation is accepted (one chance in 3,000), and the
# gain that each further term must add.
_ENTRY, _PRICE = 13.0, 4.0
# The power spectrum of filtered noise is flat and then drops steeply, where that of an
# autoregression falls slowly. Beyond the drop, the power has leaked or is aliased from the pass
# band, and is no independent noise. In order: the depth of such a drop; the power at which the pass
# band ends, since the aliases of any interpolation cross there; the least share of the band that is
# flat; and the power that counts as none.
_CLIFF, _PASS_BAND, _PLATEAU, _EMPTY = 2e-3, 0.25, 0.3, 1e-6
_SIDE_LOBE = 0.05  # the power that a moving average or a local polynomial fit leaks past its band


def _down_columns(transform: Callable[..., Array], Y: Tensor) -> Tensor:
    values, workers = Y.resolve_conj().numpy(), torch.get_num_threads()
    return torch.from_numpy(transform(values, axis=-2, norm="ortho", workers=workers))


def cosines(Y: Tensor) -> Tensor:
    return _down_columns(scipy.fft.dct, Y)


def from_cosines(Y: Tensor) -> Tensor:
    return _down_columns(scipy.fft.idct, Y)


@functools.lru_cache(maxsize=8)
def _design(size: int) -> tuple[Array, Array, Array, Array]:
    """For bins of frequencies: their first indices, their centres, the log spectra of first-order
    autoregressions, and the cosine terms that may be added to those."""
    starts = np.unique((size * np.linspace(0, 1, _BINS, endpoint=False) ** 1.5).astype(int))
    starts = np.arange(size) if size <= _BINS else starts
    omega = np.pi * (starts + np.r_[starts[1:], size] - 1) / (2 * size)
    first_order = -np.log(1 + _RHO**2 - 2 * _RHO * np.cos(omega[:, None]))
    if size <= _BINS:  # what the cosine transform of so short a piece shows of each
        lag, sine = np.arange(size), np.sin(omega[:, None])
        window = (1 - lag / size) * np.cos(omega[:, None] * lag)
        window -= np.sin(omega[:, None] * lag) / (size * np.where(sine > 0, sine, 1))
        first_order = np.log(2 * window @ _RHO ** lag[:, None] - 1)
    terms = np.cos(omega[:, None] * np.arange(1, min(size // 3, _MOST_TERMS) + 1))
    return starts, omega, first_order, terms


@functools.lru_cache(maxsize=8)
def _ends(size: int, rho: float) -> Tensor:
    covariance = cosines(cosines(torch.from_numpy(scipy.linalg.toeplitz(rho ** np.arange(size)))).T)
    std = covariance.diagonal().sqrt()
    return torch.linalg.cholesky(covariance / std / std[:, None])


@dataclass(frozen=True)
class Correlation:
    """`std` at each frequency. Those not `kept` were emptied by a filter. `ends` is the Cholesky
    factor of the correlation that is left between frequencies, because the axis has ends."""

    std: Array
    kept: Array
    ends: Tensor | None = None

    def whiten(self, Y: Tensor) -> Tensor:
        waves = cosines(Y) / torch.from_numpy(self.std[:, None])
        if self.ends is None:
            return waves
        return torch.linalg.solve_triangular(self.ends.to(Y.dtype), waves, upper=False)

    def restore(self, Y: Tensor) -> Tensor:
        Y = Y if self.ends is None else self.ends.to(Y.dtype) @ Y
        return from_cosines(Y * torch.from_numpy(self.std[:, None]))

    @classmethod
    def fit(cls, measured: Measured, short: bool, filtered: bool = False) -> Correlation | None:
        """A first-order autoregression times a cosine series; None if white noise does as well.

        The cosine transform is not exact at the axis's two ends. That matters, and is corrected,
        only on the `short` side of a matrix. If the noise is taken to be `filtered`, a smaller drop
        ends its pass band.
        """
        size = len(measured.value)
        if size < _SHORTEST or not np.isfinite(measured.value).all():
            return None
        starts, omega, first_order, terms = _design(size)
        weight = np.add.reduceat(1 / measured.variance, starts)
        value = np.add.reduceat(measured.value / measured.variance, starts) / weight
        counts = np.diff(np.r_[starts, size])
        kept = _pass_band(value, counts, weight, _SIDE_LOBE if filtered else _CLIFF)
        curve, rho = _smooth(
            value[kept], weight[kept], first_order[kept], terms[kept], not kept.all()
        )
        if curve is None:
            return None
        at = np.pi * np.arange(size) / size
        inside = np.repeat(kept, counts)
        log = np.where(inside, np.interp(at, omega[kept], curve), np.interp(at, omega, value))
        log = np.maximum(log, curve.max() + np.log(_EMPTY))
        exact = short and size <= _LONGEST_EXACT and kept.all()
        return cls(
            np.exp((log - log[inside].mean()) / 2), inside, _ends(size, rho) if exact else None
        )


def _pass_band(value: Array, counts: Array, weight: Array, cliff: float) -> Array:
    """Which bins hold noise of their own."""
    if np.ptp(value) < -np.log(cliff):
        return np.ones(len(value), bool)
    local = scipy.ndimage.median_filter(value, 5, mode="nearest")
    sure = weight > 0.05 * np.median(weight / counts) * counts
    ordered = np.sort(np.repeat(local[sure], counts[sure]))
    power = np.exp(local - local[sure].max())
    if ordered[len(ordered) // 50] - ordered[-1] > np.log(cliff):
        return np.ones(len(value), bool)
    # The plateau's height is its median, which one noisy bin does not move.
    power /= np.median(np.repeat(power, counts * (power > _PASS_BAND / 2) * sure))
    filtered = counts[power > _PASS_BAND].sum() > _PLATEAU * counts[power > cliff].sum()
    kept = power > (_PASS_BAND if filtered else 10 * _EMPTY)
    return kept if counts[kept].sum() >= _SHORTEST else np.ones(len(value), bool)


def _smooth(
    value: Array, weight: Array, shapes: Array, terms: Array, forced: bool
) -> tuple[Array | None, float]:
    """Weighted least squares on the best of `shapes`, and as many `terms` as are significant.

    Also gives that shape's correlation.
    """
    share = weight / weight.sum()
    mean, shapes = share @ value, shapes - share @ shapes
    gains = (weight * (value - mean)) @ shapes * 2 - weight @ shapes**2
    columns = np.c_[shapes[:, gains.argmax()], terms - share @ terms][:, : max(len(value) // 2, 1)]
    normal = columns.T @ (weight[:, None] * columns)
    normal += (1e-7 * normal.diagonal().max() + 1e-9) * np.eye(len(normal))
    lower = np.linalg.cholesky(normal)
    parts = scipy.linalg.solve_triangular(lower, (weight * (value - mean)) @ columns, lower=True)
    net = np.cumsum(parts**2) - _PRICE * np.arange(len(parts))
    if net.max() < _ENTRY and not forced:
        return None, 0.0
    used = net.argmax() + 1
    coefficients = scipy.linalg.solve_triangular(lower[:used, :used].T, parts[:used])
    return mean + columns[:, :used] @ coefficients, float(_RHO[gains.argmax()])
