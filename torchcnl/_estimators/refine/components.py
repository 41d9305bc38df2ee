"""Denoises the left and the right singular vectors in turns, by approximate message passing.

A denoised vector is nearer the truth, so the matrix times it shows the other side's more clearly.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from ..linalg import energy
from ..noise.whitening import Side, Whitening
from . import vectors

# The product of a component's two squared overlaps with the truth. Under it, its vectors are too
# faint for their structure to be told.
_FAINT = 0.1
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
    sketch = torch.randn(Z.shape[1], rank, generator=torch.Generator().manual_seed(0))
    basis = torch.linalg.qr(Z @ sketch.to(Z.dtype)).Q
    V, values, turn = torch.linalg.svd(Z.mH @ basis / level, full_matrices=False)
    overlaps = _overlaps(values.numpy(), *Z.shape)
    count = int((overlaps.prod(0) > _FAINT).sum())
    before = [M[:, :count].resolve_conj() for M in (basis @ turn.mH, V.conj())]
    sides, after = list(map(_Vectors, before, overlaps[:, :count])), list(before)
    for axis in _TURNS if count else ():
        x = _seen(sides[axis], sides[1 - axis], after[1 - axis], rest.mT if axis else rest)
        after[axis] = _denoised(x, sides[axis], (whitening.rows, whitening.columns)[axis])
    left, right = torch.cat([after[0], -before[0]], 1), torch.cat([after[1], before[1]], 1)
    return left * values[:count].repeat(2), right


def _seen(own: _Vectors, other: _Vectors, better: Tensor, rest: Tensor) -> Array:
    """The matrix times the other side's `better` vectors, with noise of variance 1.

    What those gained is orthogonal to the singular vectors, so the residual times it is a second,
    independent look. The Onsager correction adds the square of that gain to the first.
    """
    plain = other.overlap * other.length
    gain = (better - other.unit * (other.unit.conj() * better).sum(0)) * torch.from_numpy(plain)
    size, second = energy(gain, 0), rest @ gain.conj()
    second -= own.unit @ (own.unit.mH @ second)
    first = own.unit.numpy() * (plain * own.length + size)
    return (first + second.numpy()) / np.sqrt(plain**2 + size)


def _denoised(x: Array, own: _Vectors, side: Side) -> Tensor:
    """The true vectors' posterior mean, on the scale that the shrunk values assume."""
    length = np.linalg.norm(x, axis=0)
    signal = np.maximum(1 - len(x) / length**2, own.overlap / 2)
    mean = torch.from_numpy(signal * x) + vectors.correction(x, signal, side)
    return mean / torch.from_numpy(length * np.sqrt(signal * own.overlap))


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
