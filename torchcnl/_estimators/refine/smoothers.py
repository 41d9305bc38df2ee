"""Simple denoisers of vectors, each for one kind of structure.

Each takes `x` of shape (copies, vectors, size), whose noise has the mean variance 1, and keeps its
precision. None need be well tuned, since its result is weighted by what it gains. On real tables,
halving or doubling a window changes the error by under 1%.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import torch
from scipy.linalg import block_diag
from scipy.ndimage import uniform_filter1d
from torch.nn.functional import scaled_dot_product_attention

from ..._checks import Array
from ..inputs import double
from ..linalg import decompose, product

_MARGIN = 1.5  # on the noise's power, since a local mean of it is itself noisy
_BAND = 0.4  # the half-width of a band, over its frequency
_PIECE = 16  # entries of a piece that is filtered by itself
_MANY = 8  # vectors, from which a piece can show a lower rank
_ROTATED, _TURNS = 8, 6  # the vectors that varimax rotates, and its steps
_SHARE, _VARIANCE = 0.1, 250.0  # of entries that are not zero, unfitted: a threshold near 3
_FITTED = 2048  # entries, past which those are thinned for that fit
_PAIRS, _ANCHORS = 300_000, 40  # a cap on the distances; the fewest rows that they are taken to
_REACH = 4.0  # the kernel's width, in half standard deviations of a squared distance's noise


class Noise(NamedTuple):
    """Its variance in each entry and at each cosine frequency, each (size,)."""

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
    waves, at = scipy.fft.dct(x, norm="ortho"), np.arange(x.shape[-1])
    ratio, half = power(waves) / noise.waves, (2 + _BAND * at).astype(int)
    low, high = np.maximum(at - half, 0), np.minimum(at + half + 1, len(at))
    after = np.zeros((*x.shape[:-1], len(at) + 1), ratio.dtype)
    ratio[..., ::-1].cumsum(-1, out=after[..., -2::-1])
    bands = (after.take(low, -1) - after.take(high, -1)) / (high - low).astype(ratio.dtype)
    for local in (bands, local_mean(ratio, 5, 3)):
        yield scipy.fft.idct(waves * wiener_gain(local), norm="ortho", overwrite_x=True)


@functools.cache
def _cosines(dtype: np.dtype) -> tuple[Array, Array]:
    """For a piece: its transform, and the mean over neighbouring frequencies. The piece's own mean
    says nothing of those."""
    eye = np.eye(_PIECE, dtype=dtype)
    return scipy.fft.dct(eye, norm="ortho"), block_diag(eye[0, 0], local_mean(eye[1:, 1:], 5))


def by_pieces(x: Array, noise: Noise) -> Iterator[Array]:
    """On overlapping pieces: for vectors that are smooth between peaks or edges, and for many
    vectors of which only a few mixtures vary within a piece."""
    size, hop = x.shape[-1], _PIECE // 2
    if size < 2 * _PIECE:
        return
    starts = np.arange(-hop, size, hop)[:, None] + np.arange(_PIECE)
    index = np.minimum(np.maximum(starts, -1 - starts), 2 * size - 1 - starts)  # mirrored ends
    edges = np.arange(_PIECE) * size // _PIECE
    spectrum = np.add.reduceat(noise.waves, edges) / np.diff(np.r_[edges, size])
    std = np.sqrt(noise.entries[index].mean(1, keepdims=True) * spectrum.astype(noise.waves.dtype))
    forth, near = _cosines(std.dtype)
    waves = product(x.take(index, -1), forth.astype(x.dtype)) / std

    ratio = product(power(waves), near).reshape(*x.shape[:2], -1)
    shared = product(local_mean(np.eye(x.shape[1], dtype=std.dtype), 11).T, ratio)
    filtered = [waves * wiener_gain(shared).reshape(waves.shape)]
    if x.shape[1] >= _MANY:
        filtered.append(_of_lower_rank(waves))
    # This window adds up to 1 at half steps.
    back = (forth.T * np.sin(np.pi * (np.arange(_PIECE) + 0.5) / _PIECE) ** 2).astype(x.dtype)
    for pieces in (product(each * std, back) for each in filtered):
        yield (pieces[..., 1:, :hop] + pieces[..., :-1, hop:]).reshape(*x.shape[:2], -1)[..., :size]


def _of_lower_rank(waves: Array) -> Array:
    """Each piece keeps its mean. The singular values of the rest are shrunk, by the rule that is
    best under white noise."""
    rest = double(torch.from_numpy(waves[..., 1:]).transpose(1, 2))
    tall = rest.shape[-2] >= rest.shape[-1]
    Y = (rest if tall else rest.mT).flatten(0, 1)
    found, (m, n) = decompose(Y, True, 1), Y.shape[1:]
    y = np.maximum(found.s**2, (m**0.5 + n**0.5) ** 2)
    kept = np.sqrt(np.maximum((y - m - n) ** 2 - 4 * m * n, 0)) / y
    V = found.vectors((kept > 1e-6).sum(-1))
    Y = Y @ V * torch.from_numpy(kept[:, None, : V.shape[-1]]) @ V.mH
    shrunk = (Y if tall else Y.mT).reshape(rest.shape).transpose(1, 2).numpy()
    return np.concatenate([waves[..., :1], shrunk], -1, dtype=waves.dtype)


def by_size(x: Array, noise: Noise) -> Iterator[Array]:
    """For sparse vectors: the posterior mean, if each entry is zero or Gaussian."""
    count, std = min(_ROTATED, x.shape[-1] // 8, x.shape[1]), noise.entries**0.5
    if not count:
        return
    x = x / std
    z = x[0, :count, :: 1 + x.shape[-1] // _FITTED].astype(np.result_type(x, float))
    found = x * _nonzero(x, _SHARE, _VARIANCE)
    if _has_long_tails(z):
        found[:, :count] = _unmixed(x[:, :count], z)
    yield found * std


def _unmixed(x: Array, z: Array) -> Array:
    """Vectors of similar strength come mixed. They are parted by varimax, and then the mixing and
    the share of zeros are fitted in turns, to the entries `z`."""
    unmix, share, size = _varimax(z), np.full((len(z), 1), _SHARE), z.shape[-1]
    for _ in range(_TURNS):
        powers = power(parted := unmix @ z)
        variance = np.maximum(powers.sum(1, keepdims=True) / size - 1, share) / share
        chance, gain = _nonzero(parted, share, variance), variance / (1 + variance)
        kept, share = chance * gain, (chance.sum(1, keepdims=True) + 1) / (size + 2)
        mean, doubt = parted * kept, (kept * (1 + (gain - kept) * powers)).sum(1)
        unmix = (mean @ mean.conj().T + np.diag(doubt)) @ np.linalg.inv(z @ mean.conj().T)
        unmix /= power(unmix).sum(1, keepdims=True) ** 0.5
    parted, mix = product(unmix.astype(x.dtype), x), np.linalg.inv(unmix) * gain.T
    return product(mix.astype(x.dtype), parted * _nonzero(parted, share, variance))


def _has_long_tails(x: Array) -> bool:
    """Mardia's test of kurtosis, at one standard error, for vectors that are about orthogonal."""
    (count, size), powers = x.shape, power(x)
    lengths = (powers / powers.mean(1, keepdims=True)).sum(0)
    gaussian = count * (count + (1 if np.iscomplexobj(x) else 2))
    return bool(np.mean(lengths**2) > gaussian + np.sqrt(8 * gaussian / size))


def _nonzero(x: Array, share: Any, variance: Any) -> Array:
    """The chance that each entry has a signal, if this `share` do, with this `variance`."""
    half, odds = 1 if np.iscomplexobj(x) else 0.5, power(x)
    odds *= np.asarray(half * variance / (1 + variance), odds.dtype)
    odds += np.asarray(np.log(share / (1 - share)) - half * np.log1p(variance), odds.dtype)
    return torch.from_numpy(odds).sigmoid_().numpy()


def _varimax(x: Array) -> Array:
    turn = np.eye(len(x), dtype=x.dtype)
    for _ in range(_TURNS * (len(x) > 1)):
        sizes = power(turned := turn @ x)
        sizes -= sizes.sum(1, keepdims=True) / x.shape[1]
        left, _, right = np.linalg.svd(turned * sizes @ x.conj().T)
        turn = left @ right
    return turn


def by_neighbours(x: Array, noise: Noise, weights: Array) -> Iterator[Array]:
    """For rows in clusters or along a curve: the mean of the other rows that are near each.

    `weights` say how much each vector counts in a distance.
    """
    if (size := x.shape[-1]) < 3:
        return
    weights, step = weights.astype(noise.entries.dtype), -(-size // max(_PAIRS // size, _ANCHORS))
    points, values = (x - x[:1].mean(-1, keepdims=True)) * weights[:, None] ** 0.5, x[..., ::step]
    if np.iscomplexobj(x):
        points, values = (np.concatenate([M.real, M.imag], 1) for M in (points, values))
    anchors, variances = points[..., ::step], noise.entries[::step]
    # A row's own squared length is alike for all anchors, and drops out of their shares. An
    # anchor's is taken without its noise, and a noisy anchor counts less.
    width = _REACH * float(np.linalg.norm(weights))
    offset = ((anchors**2).sum(1) - variances * weights.sum()) / width + np.log(variances)
    others = torch.ones(size, len(variances), dtype=torch.bool)
    others[::step].fill_diagonal_(False)
    # A mean under the weights softmax(query . key) is attention, which torch has a kernel for.
    query, key, value = (
        torch.from_numpy(np.concatenate([M, np.full_like(M[:, :1], last)], 1)).mT.contiguous()[None]
        for M, last in ((points, 1), (anchors * (2 / width), -offset[:, None]), (values, 0))
    )
    means = scaled_dot_product_attention(query, key, value, others, scale=1.0)[0].mT[:, :-1].numpy()
    yield means[:, : x.shape[1]] + 1j * means[:, x.shape[1] :] if np.iscomplexobj(x) else means
