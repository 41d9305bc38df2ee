"""Denoises one side's singular vectors, by the mix of smoothers that Stein's estimate prefers.

A vector is the true one plus Gaussian noise of known variance. So the squared error of any denoiser
can be estimated without the truth, from its divergence; and one random probe measures that.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.ndimage import convolve1d
from torch import Tensor

from ..._checks import Array
from ..noise.whitening import Side
from . import smoothers

# Single precision resolves the probe's effect up to this ratio of an entry to its noise level, and
# of one level to another.
_SINGLE = 300.0
_STEP = 0.02  # of the probe. Its power biases the divergence by the square of this.
# A smoother that changes only a few entries has a divergence that is mostly chance.
_RIDGE = 10.0
# Vectors of neighbouring rank have similar structure, so each one's weights are fitted with these
# shares of its neighbours' evidence.
_NEIGHBOURS = np.array([0.4, 0.4, 1, 0.4, 0.4])
# The weights are shrunk as by James and Stein. _PRICE is the squared error that each smoother must
# save, which would be 1 for an exact divergence; _PROBE is the variance that the random probe adds.
_PRICE, _PROBE = 2.0, 0.3


def correction(x: Array, signal: Array, side: Side, probe: Array | None) -> Tensor:
    """What to add to ``signal * x``, which is best for vectors without structure.

    `x` is (size, vectors), whitened, with noise of variance 1. `signal` is the share of each that
    is not noise. A `probe` is another draw of that noise, if it is not alike in all entries.
    """
    size, variances = len(x), side.variances(len(x))
    unit = np.sqrt(variances.mean())
    if probe is None:
        probe = signs(x.shape).astype(x.dtype)
        if np.iscomplexobj(x):
            probe *= np.exp(2j * np.pi * np.random.default_rng(1).random(x.shape))
    single = np.abs(x).max() < _SINGLE and variances.max() < _SINGLE**2 * variances.min()
    real = torch.float32 if single else torch.float64
    both = side.restore(torch.from_numpy(np.stack([x, probe]))).mT / unit
    x, probe = both.to(real.to_complex() if both.is_complex() else real).contiguous().numpy()
    waves = side.correlation.std**2 if side.correlation else np.ones(size)
    noise = smoothers.Noise(*((v / v.mean()).astype(x.real.dtype) for v in (variances, waves)))

    copies, std = np.stack([x, x + _STEP * probe]), np.sqrt(noise.entries)
    found = np.stack(
        [
            *smoothers.by_frequency(copies, noise),
            *smoothers.by_pieces(copies, noise),
            *smoothers.by_size(copies, noise),
            *smoothers.by_neighbours(copies, noise, signal),
        ],
        2,
    )
    # Each entry's error counts in units of its own noise, so that rows in small units are not
    # neglected.
    (changes, moved), x, probe = np.divide(found, std, out=found), x / std, probe / std
    whole = _inner(probe[:, None], probe)
    divergence = _inner(np.subtract(moved, changes, out=moved), probe) / _STEP
    # The right multiple of x itself is known, so only what is orthogonal to it is weighted.
    along = _inner(changes, x) / _inner(x[:, None], x)
    changes -= along[..., None] * x[:, None]
    # A smoother that amplifies the noise is of no use, and too unstable for its probe.
    stable = divergence <= whole
    changes[~stable] = 0
    count, gains = changes.shape[1], (along * whole - divergence) * stable
    overlaps = np.einsum("kai,kbi->kab", changes, changes.conj()).real + _RIDGE * np.eye(count)
    overlaps, gains = (convolve1d(M, _NEIGHBOURS, 0, mode="constant") for M in (overlaps, gains))
    weights = np.linalg.solve(overlaps, gains[..., None])[..., 0]
    gained, chance = (weights * gains).sum(-1), _PRICE * count * (1 - signal + _PROBE)
    weights *= (1 - chance / np.maximum(gained, chance))[:, None]
    mixed = np.einsum("ka,kai->ik", weights.astype(std.dtype), changes) * std[:, None]
    return side.whiten(torch.from_numpy(mixed).to(both.dtype) * unit)


def signs(shape: tuple[int, ...]) -> Array:
    """At random, but always the same."""
    return 2 * np.random.default_rng(0).integers(2, size=shape, dtype=np.int8) - 1


def _inner(each: Array, vectors: Array) -> Array:
    return np.einsum("kai,ki->ka", each, vectors.conj()).real
