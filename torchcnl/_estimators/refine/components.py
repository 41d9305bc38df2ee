"""Denoises the left and the right singular vectors in turns, by approximate message passing.

A denoised vector is nearer the truth, so the matrix times it shows the other side's more clearly.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from ..linalg import GRAM_LIMIT, energy, squares
from ..noise.whitening import Side, Whitening
from . import vectors

# The product of a component's two squared overlaps with the truth. Under it, its vectors are too
# faint for their structure to be told.
_FAINT = 0.1
# A vector's noise is Gaussian because each entry of it sums many of the matrix's. That fails for a
# component with most of its energy in one entry, which a heavy tail could have made.
_MOST_IN_ONE_ENTRY = 0.55
# The kurtosis, over the Gaussian's, at which the entries' variances spread by half their mean; and
# the number of entries that it is read off.
_UNEVEN, _SAMPLED = 1.25, 50_000
_TURNS = 1, 0, 1  # a tall matrix's cheaper side twice; a fourth turn gains 0.1%


class _Vectors(NamedTuple):
    """One side's singular vectors, and their squared cosines to the true ones."""

    unit: Tensor
    overlap: Array

    @property
    def length(self) -> Array:
        """That at which their noise has the variance 1."""
        return np.sqrt(len(self.unit) / (1 - self.overlap))


def change(
    Z: Tensor, rest: Tensor, rank: int, level: float, whitening: Whitening
) -> tuple[Tensor, Tensor]:
    """Factors of what to add to a shrunk matrix `Z`, whose noise was white and of this `level`.

    They, and the `rest` that `Z` leaves of the data, are in units of that level.
    """
    if not rank:
        return Z[:, :0], Z.mT[:, :0]
    sketch = torch.randn(Z.shape[1], rank, generator=torch.Generator().manual_seed(0))
    basis = torch.linalg.qr(Z @ sketch.to(Z.dtype)).Q
    V, values, turn = torch.linalg.svd(Z.mH @ basis / level, full_matrices=False)
    overlaps = _overlaps(values.numpy(), *Z.shape)
    both, overlap = (basis @ turn.mH, V.conj()), overlaps.prod(0)
    peak = (both[0].abs().amax(0) * both[1].abs().amax(0)).numpy() ** 2
    used = (overlap > _FAINT) & (peak < _MOST_IN_ONE_ENTRY * overlap)
    # The smoothers square the vectors, so like a Gram matrix they can lose the noise to rounding.
    used &= float(values[0]) ** 2 * GRAM_LIMIT < min(Z.shape)
    before = [M[:, used].resolve_conj() for M in both]
    if not used.any():
        return before[0], before[1]
    sides, after = list(map(_Vectors, before, overlaps[:, used])), list(before)
    echo, structured = torch.zeros_like(before[_TURNS[0]]), False
    probes = _probes(rest, sides)
    for turn, axis in enumerate(_TURNS):
        if turn == len(sides) and not structured:  # neither side has anything to pass on
            break
        own, other = sides[axis], sides[1 - axis]
        x, passed = _seen(own, other, after[1 - axis], echo, rest.mT if axis else rest)
        side = (whitening.rows, whitening.columns)[axis]
        after[axis], slope, found = _denoised(x, own, side, probes[axis])
        structured |= found
        echo = passed * torch.from_numpy(slope * own.overlap * own.length)
    left, right = torch.cat([after[0], -before[0]], 1), torch.cat([after[1], before[1]], 1)
    return left * values[used].repeat(2), right


def _probes(rest: Tensor, sides: list[_Vectors]) -> list[Array | None]:
    """For each side, what another draw of the noise adds to its vectors, with the mean variance 1.

    It is drawn by the wild bootstrap, and only if the noise's variance differs among the entries.
    That of counts does, even once whitened. Uneven variances show as kurtosis.
    """
    powers = squares(rest[:: 1 + rest.numel() // _SAMPLED])
    gaussian = (2 if rest.is_complex() else 3) * float(powers.mean()) ** 2
    if float(powers.square().mean()) <= _UNEVEN * gaussian:
        return [None, None]
    noise = rest * torch.from_numpy(vectors.signs(rest.shape))
    probes = (
        (M @ other.unit.conj().to(M)).to(other.unit).numpy()
        for M, other in ((noise, sides[1]), (noise.mT, sides[0]))
    )
    return [probe / np.sqrt(np.mean(abs(probe) ** 2, 0)).clip(1e-30) for probe in probes]


def _seen(
    own: _Vectors, other: _Vectors, better: Tensor, echo: Tensor, rest: Tensor
) -> tuple[Array, Tensor]:
    """One turn's input: the matrix times the other side's `better` vectors, scaled so that its
    noise has variance 1. Also returns the part of those vectors that the residual was multiplied
    by.

    What denoising added to them is orthogonal to the singular vectors, so the residual times it is
    new information. `echo` is Onsager's correction, which removes the noise that comes back from
    this side's own last turn.
    """
    plain = other.overlap * other.length
    gain = (better - other.unit * (other.unit.conj() * better).sum(0)) * torch.from_numpy(plain)
    size, second = energy(gain, 0), rest @ gain.conj().to(rest) - echo
    second -= own.unit @ (own.unit.mH @ second)
    first, norm = own.unit.numpy() * (plain * own.length + size), np.sqrt(plain**2 + size)
    return (first + second.numpy()) / norm, gain / torch.from_numpy(norm)


def _denoised(
    x: Array, own: _Vectors, side: Side, probe: Array | None
) -> tuple[Tensor, Array, bool]:
    """The true vectors' posterior mean, on the scale that the shrunk values assume; its divergence
    by `x`; and whether they showed any structure."""
    length = np.linalg.norm(x, axis=0)
    signal = np.maximum(1 - len(x) / length**2, own.overlap / 2)
    extra = vectors.correction(x, signal, side, probe)
    scale = length * np.sqrt(signal * own.overlap)
    mean = (torch.from_numpy(signal * x) + extra) / torch.from_numpy(scale)
    return mean, (len(x) * signal - energy(extra, 0)) / scale, bool(extra.any())


def _overlaps(values: Array, m: int, n: int) -> Array:
    """The squared cosines of the left and the right vectors to the true ones, (2, count).

    A signal value a has ``(a^4 - m n) / (a^2 (a^2 + m))`` on the left, and is shrunk to a times
    both cosines. That rises with a, and is inverted by interpolation.
    """
    squares = np.sqrt(m * n) * (1 + np.r_[0, np.geomspace(1e-3, 1e16, 400)])
    sides = np.array([[m], [n]])
    missing = sides * (squares + sides[::-1]) / (squares * (squares + sides))
    shrunk = np.sqrt(squares * np.maximum(1 - missing, 0).prod(0))
    return 1 - np.exp([np.interp(values, shrunk, np.log(row)) for row in missing])
