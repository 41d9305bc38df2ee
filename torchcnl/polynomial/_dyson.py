"""The matrix Dyson equation ``G = (Lambda(z) - A - eta(G))^-1`` of a linearised polynomial.

A holds the deterministic matrices. The self-energy eta is a multiple of the identity in each block,
read from the traces of blocks of G: ``E[Z X Z*] = Tr(X) / d``. Those traces are the only unknowns.

A Haar matrix enters eta as a Ginibre matrix does, but through other traces: those without the part
that its own adjoint adds. These are the *cavity* traces of csrc/cpu/cavity.h.

Only the t blocks that a random letter touches need stay. On them the deterministic resolvent is
``C + u (z - level)^-1 u*``, with C, u and level free of z. With diagonal letters everything splits
by the index along the diagonal, into matrices of side t. With a dense letter there is one index,
and each block is padded to the largest side.

What is inverted may be singular without its random part. So A holds it with a shift that exceeds
its norm, and eta takes the shift away again.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._autograd.tracing import is_plain_eager
from .._checks import Array
from . import _pairing
from ._algebra import Coefficient
from ._eliminate import Blocks, eliminate
from ._evaluate import norm
from ._letters import Dense, Diagonal
from ._linearize import Entry, Pencil
from ._pairing import Pairing, is_random

Pattern = _pairing.Pattern  # where pickled models look for it
LARGEST_DENSE = 4000  # blocks times the largest side


class Equation(NamedTuple):
    """Complex tensors for a flat batch of models, with K indices and blocks of side r."""

    level: Tensor  # (models, K, r, r)
    u: Tensor  # (models, K, t r, r)
    C: Tensor  # (models, K, t r, t r)
    coupling: Tensor  # (models, entries + cavities, unknowns + 2), as in `Pairing.coupling`
    counts: Tensor  # (K,): how many equal indices each stands for
    head: Tensor  # (K, r): each one's share of the Cauchy transform


class Reduction:
    """What follows from the form of the linearisation alone, whatever the letters' values."""

    def __init__(self, pencil: Pencil) -> None:
        self.pencil, self.sizes, self.pairing = pencil, np.array(pencil.sizes), Pairing(pencil)
        self.fixed = [entry for entry in pencil.entries if not is_random(entry)]
        self.dense = any(isinstance(e.letter, Dense) for e in self.fixed)
        if self.dense and len(self.sizes) * self.sizes.max() > LARGEST_DENSE:
            raise ValueError(
                f"with a Dense letter this polynomial is {len(self.sizes)} blocks of side "
                f"{self.sizes.max()}, and their product may be at most {LARGEST_DENSE}; "
                "where noise meets the letter on both sides, a Diagonal of its singular values "
                "is the same model"
            )

    def _indices(self) -> tuple[Array, Array]:
        """One of each set of equal indices, and the sets' sizes."""
        size = self.sizes.max()
        keys = [np.searchsorted(np.sort(self.sizes), np.arange(size), "right")[None]]
        for letter in dict.fromkeys(e.letter for e in self.fixed if isinstance(e.letter, Diagonal)):
            values = letter.values
            fixed = values.is_cpu and not (values.requires_grad and torch.is_grad_enabled())
            if fixed and torch.autograd.forward_ad._current_level < 0 and is_plain_eager(values):
                own = values.detach().double().reshape(-1, values.shape[-1]).numpy()
            else:
                own = np.arange(values.shape[-1])[None]
            keys.append(np.pad(own, ((0, 0), (0, size - own.shape[1]))))
        table = np.concatenate(keys)
        order = np.lexsort(table)
        starts = np.flatnonzero(
            np.diff(table[:, order], prepend=-1).any(0) | (np.arange(size) == 0)
        )
        return order[starts], np.diff(starts, append=size)

    def equation(self, batch: torch.Size, dtype: torch.dtype, device: torch.device) -> Equation:
        """For the letters' present values, differentiably."""
        real, models, touched = dtype.to_real(), batch.numel(), self.pairing.touched
        r = int(self.sizes.max()) if self.dense else 1
        first, counts = (np.zeros(1, int), np.ones(1)) if self.dense else self._indices()
        inside = (first[:, None] + np.arange(r))[:, None] < self.sizes[:, None]  # (K, blocks, r)
        like = torch.zeros((), dtype=real, device=device)

        def constant(values: Array, kind: torch.dtype = real) -> Tensor:
            return torch.from_numpy(np.ascontiguousarray(values)).to(kind).to(device)

        def flat(value: Any) -> Tensor:
            """A number for each model."""
            return (like + value).expand(batch).reshape(models)

        def number(coefficient: Coefficient) -> Tensor:
            return flat(coefficient.value(lambda scalar: scalar.value.to(device).to(real)))

        def block(entry: Entry) -> Tensor:
            """(models, K, r, r), or what broadcasts to it."""
            letter = entry.letter
            if isinstance(letter, Dense):
                matrix = letter._matrix().expand(*batch, -1, -1).reshape(models, 1, *letter.shape)
                return torch.nn.functional.pad(
                    matrix.to(device).to(dtype), (0, r - letter.shape[1], 0, r - letter.shape[0])
                )
            values = constant(inside[None, :, entry.row] & inside[:, entry.column])
            if isinstance(letter, Diagonal):
                index = np.minimum(first[:, None] + np.arange(r), min(letter.shape) - 1)
                own = letter.values.to(device).to(real).expand(*batch, -1).reshape(models, -1)
                values = values * own[:, constant(index, torch.int64)]
            return torch.diag_embed(values).to(dtype) if self.dense else values[..., None]

        H, eye = Blocks(), torch.eye(r, dtype=dtype if self.dense else real, device=device)
        for entry in self.fixed:
            matrix = number(entry.coefficient)[:, None, None, None] * block(entry)
            H.add(entry.row, entry.column, matrix)
            H.add(entry.column, entry.row, matrix.mH)
        shifts = [flat(2 * norm(matrix, like)) for *_, matrix in self.pencil.inverted]
        for (row, column, _), shift in zip(self.pencil.inverted, shifts, strict=True):
            for place in {(row, column), (column, row)}:
                H.add(*place, -shift[:, None, None, None] * eye)
        level, u, C = eliminate(H, self.pencil, touched, eye.expand(models, len(first), r, r))

        mask, head = constant(inside[:, touched].reshape(len(first), -1, 1)), constant(inside[:, 0])
        weights = constant(counts)
        values = [number(entry.coefficient).to(dtype) for entry in self.pairing.random]
        return Equation(
            level.to(dtype),
            (u * (mask * head[:, None])).to(dtype),
            (C * (mask * mask.mT)).to(dtype),
            self.pairing.coupling(values, shifts, flat(0).to(dtype)),
            weights,
            head * weights[:, None] / self.sizes[0],
        )
