"""Simple denoisers of vectors, each for one kind of structure.

Each takes `x` of shape (copies, size, vectors), whose noise has the mean variance 1. None need be
well tuned, since its result is weighted by what it gains. On real tables, halving or doubling a
window changes the error by under 1%.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import torch
from scipy.ndimage import uniform_filter1d
from scipy.special import expit, logit
from torch.nn.functional import scaled_dot_product_attention

from ..._checks import Array

_MARGIN = 1.5  # on the noise's power, since a local mean of it is itself noisy
_BAND = 0.4  # the half-width of a band, over its frequency
_PIECE = 16  # entries of a piece that is filtered by itself
_ROTATED, _TURNS = 8, 6  # the vectors that varimax rotates, and its steps
_SHARE, _VARIANCE = 0.1, 250.0  # of entries that are not zero, unfitted: a threshold near 3
_FITTED = 2048  # entries, past which those are thinned for that fit
_PAIRS, _ANCHORS = 300_000, 40  # a cap on the distances; the fewest rows that they are taken to
_REACH = 4.0  # the kernel's width, in half standard deviations of a squared distance's noise


class Noise(NamedTuple):
    """Its variance in each entry and at each cosine frequency, each (size, 1)."""

    entries: Array
    waves: Array


def power(x: Array) -> Array:
    return x.real**2 + x.imag**2 if np.iscomplexobj(x) else x * x


def wiener_gain(ratio: Array, margin: float = _MARGIN) -> Array:
    """For coefficients whose neighbours have this power over that of the noise."""
    return 1 - margin / np.maximum(ratio, margin)


def local_mean(values: Array, *widths: int) -> Array:
    """Over windows along the last axes."""
    for axis, width in enumerate(widths, -len(widths)):
        values = uniform_filter1d(values, width, axis) if values.shape[axis] > 1 else values
    return values


def by_frequency(x: Array, noise: Noise) -> Iterator[Array]:
    """For smooth vectors, by bands; and for periodic ones, by what neighbouring vectors share."""
    waves, at = scipy.fft.dct(x, axis=1, norm="ortho"), np.arange(x.shape[1])
    ratio, half = power(waves) / noise.waves, (2 + _BAND * at).astype(int)
    low, high = np.maximum(at - half, 0), np.minimum(at + half + 1, len(at))
    after = np.concatenate([ratio, 0 * ratio[:, :1]], 1)[:, ::-1].cumsum(1)[:, ::-1]
    bands = (after[:, low] - after[:, high]) / (high - low)[:, None]
    for local in (bands, local_mean(ratio, 3, 5)):
        yield scipy.fft.idct(waves * wiener_gain(local), axis=1, norm="ortho")


@functools.cache
def _cosines() -> tuple[Array, Array]:
    """The transform of a piece, and its inverse under a window that adds up to 1 at half steps."""
    forth = scipy.fft.dct(np.eye(_PIECE), axis=0, norm="ortho")
    return forth, forth.T * np.sin(np.pi * (np.arange(_PIECE)[:, None] + 0.5) / _PIECE) ** 2


def by_pieces(x: Array, noise: Noise) -> Iterator[Array]:
    """For vectors that are smooth between peaks or edges."""
    size, hop = x.shape[1], _PIECE // 2
    if size < 2 * _PIECE:
        return
    starts = np.arange(-hop, size, hop)[:, None] + np.arange(_PIECE)
    index = np.minimum(np.maximum(starts, -1 - starts), 2 * size - 1 - starts)  # mirrored ends
    edges = np.arange(_PIECE) * size // _PIECE
    spectrum = np.add.reduceat(noise.waves, edges) / np.diff(np.r_[edges, size])[:, None]
    forth, back = _cosines()
    waves = forth @ x[:, index]
    ratio = power(waves) / (noise.entries[index].mean(1, keepdims=True) * spectrum)
    pieces = back @ (waves * wiener_gain(local_mean(ratio, 5, 11)))
    yield (pieces[:, 1:, :hop] + pieces[:, :-1, hop:]).reshape(len(x), -1, x.shape[2])[:, :size]


def by_size(x: Array, noise: Noise) -> Iterator[Array]:
    """For sparse vectors: the posterior mean, if each entry is zero or Gaussian.

    Vectors of similar strength come mixed. The leading ones are parted by varimax, and then the
    mixing and the share of zeros are fitted in turns.
    """
    count, std = min(_ROTATED, x.shape[1] // 8, x.shape[2]), noise.entries**0.5
    if not count:
        return
    every = 1 + x.shape[1] // _FITTED
    z = x[0, ::every, :count] / std[::every]
    unmix, share = _varimax(z), np.full(count, _SHARE)
    for _ in range(_TURNS):
        parted = z @ unmix
        variance = np.maximum(power(parted).mean(0) - 1, share) / share
        chance, gain = _nonzero(parted, share, variance), variance / (1 + variance)
        mean, share = parted * chance * gain, (chance.sum(0) + 1) / (len(z) + 2)
        doubt = (chance * gain * (1 + (1 - chance) * gain * power(parted))).sum(0)
        mix = np.linalg.solve(mean.conj().T @ mean + np.diag(doubt), mean.conj().T @ z)
        unmix = np.linalg.pinv(mix)
        unmix /= np.linalg.norm(unmix, axis=0)
    parted, rest = x[..., :count] @ unmix, x[..., count:]
    leading = parted * _nonzero(parted / std, share, variance) * gain @ np.linalg.pinv(unmix)
    yield np.concatenate([leading, rest * _nonzero(rest / std, _SHARE, _VARIANCE)], -1)


def _nonzero(x: Array, share: Any, variance: Any) -> Array:
    """The chance that each entry has a signal, if this `share` do, with this `variance`."""
    half = 1 if np.iscomplexobj(x) else 0.5
    odds = half * (power(x) * (variance / (1 + variance)) - np.log1p(variance)) + logit(share)
    return expit(odds)


def _varimax(x: Array) -> Array:
    turn = np.eye(x.shape[1], dtype=x.dtype)
    for _ in range(_TURNS * (len(turn) > 1)):
        sizes = power(turned := x @ turn)
        left, _, right = np.linalg.svd(x.conj().T @ (turned * (sizes - sizes.mean(0))))
        turn = left @ right
    return turn


def by_neighbours(x: Array, noise: Noise, weights: Array) -> Iterator[Array]:
    """For rows in clusters or along a curve: the mean of the other rows that are near each.

    `weights` say how much each vector counts in a distance.
    """
    if x.shape[1] < 3:
        return
    size, width = x.shape[1], _REACH * np.linalg.norm(weights)
    step = -(-size // max(_PAIRS // size, _ANCHORS))
    points = np.ascontiguousarray((x - x[:1].mean(1, keepdims=True)) * weights**0.5).view(float)
    anchors, variances = points[:, ::step], noise.entries[::step]
    # A row's own squared length is alike for all anchors, and drops out of their shares. An
    # anchor's is taken without its noise, and a noisy anchor counts less.
    offset = (anchors**2).sum(-1, keepdims=True) - variances * weights.sum()
    offset = offset / width + np.log(variances)
    values = np.ascontiguousarray(x[:, ::step]).view(float)
    others = torch.ones(size, len(variances), dtype=torch.bool)
    others[::step].fill_diagonal_(False)
    # A mean under the weights softmax(query . key) is attention, which torch has a kernel for.
    query, key, value = (
        torch.from_numpy(np.concatenate([M, np.broadcast_to(last, (*M.shape[:2], 1))], -1))[None]
        for M, last in ((points, 1.0), (anchors * (2 / width), -offset), (values, 0.0))
    )
    means = scaled_dot_product_attention(query, key, value, others, scale=1.0)[0, ..., :-1]
    yield means.contiguous().numpy().view(x.dtype)
