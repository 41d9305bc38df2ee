"""The matrix Dyson equation ``G = (Lambda(z) - A - eta(G))^-1`` of a linearised polynomial.

A holds the deterministic letters. eta is a multiple of the identity in each block, read from the
traces of blocks of G: ``E[Z X Z*] = Tr(X) / d``. Those traces are the only unknowns.

Only the t blocks that a random letter touches need stay. On them the deterministic resolvent is
``C + u (z - level)^-1 u*``, with C, u and level free of z. With diagonal letters everything splits
by the index along the diagonal, into matrices of side t. With a dense letter there is one index,
and each block is padded to the largest side.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._checks import Array
from ._letters import Dense, Diagonal, Ginibre, Wigner
from ._linearize import Entry, Pencil

LARGEST_DENSE = 4000  # blocks times the largest side


class Pattern(NamedTuple):
    """`entries` are eta's places that are not zero, and `unknowns` the traces they read."""

    t: int
    d: int
    entries: Array
    unknowns: Array


class Equation(NamedTuple):
    """Complex tensors for a flat batch of models, with K indices and blocks of side r."""

    level: Tensor  # (models, K, r, r)
    u: Tensor  # (models, K, t r, r)
    C: Tensor  # (models, K, t r, t r)
    coupling: Tensor  # (models, entries, unknowns): eta = coupling @ unknowns
    counts: Tensor  # (K,): how many equal indices each stands for
    head: Tensor  # (K, r): each one's share of the Cauchy transform


class Reduction:
    """What follows from a pencil's form alone."""

    def __init__(self, pencil: Pencil) -> None:
        self.sizes = np.array(pencil.sizes)
        random = [e for e in pencil.entries if isinstance(e.letter, Ginibre | Wigner)]
        self.fixed = [e for e in pencil.entries if not isinstance(e.letter, Ginibre | Wigner)]
        self.touched = sorted({block for e in random for block in e[:2]}) or [0]
        self.dense = any(isinstance(e.letter, Dense) for e in self.fixed)
        if self.dense and len(self.sizes) * self.sizes.max() > LARGEST_DENSE:
            raise ValueError(
                f"with a Dense letter this polynomial is {len(self.sizes)} blocks of side "
                f"{self.sizes.max()}, and their product may be at most {LARGEST_DENSE}; "
                "where noise meets the letter on both sides, a Diagonal of its singular values "
                "is the same model"
            )
        self.random, self.links = random, self._links(random)
        places = [sorted({link[side] for link in self.links}) for side in (0, 1)]
        self.where = np.array(
            [[places[0].index(a) * len(places[1]) + places[1].index(b)] for a, b, *_ in self.links],
            int,
        ).ravel()
        entries, unknowns = (np.array(p, np.int64).reshape(-1, 2) for p in places)
        self.pattern = Pattern(len(self.touched), pencil.sizes[0], entries, unknowns)

    def _links(self, random: list[Entry]) -> list[tuple[Any, ...]]:
        """(entry of eta, trace, two occurrences, variance) for each pairing of a letter.

        Occurrence ``2 i`` is entry i as it stands, and ``2 i + 1`` its adjoint across the diagonal.
        """
        groups, place = defaultdict(list), self.touched.index
        for i, (row, column, _, letter) in enumerate(random):
            groups[letter, False].append((2 * i, place(row), place(column)))
            groups[letter, isinstance(letter, Ginibre)].append(
                (2 * i + 1, place(column), place(row))
            )
        return [
            ((a, b), (j, k), first, second, 1 / letter.shape[1])  # type: ignore[attr-defined]
            for (letter, _), found in groups.items()
            for first, a, j in found
            for second, b, k in found
        ]

    def _indices(self) -> tuple[Array, Array]:
        """The first index of each run of equal ones, and the runs' lengths."""
        letters = {e.letter for e in self.fixed if isinstance(e.letter, Diagonal)}
        starts = [np.zeros(1, int), self.sizes]
        for letter in letters:
            values = letter.values
            if (
                values.is_cpu
                and not values.requires_grad
                and torch.autograd.forward_ad._current_level < 0
            ):
                changes = (values.diff() != 0).reshape(values.shape[:-1].numel(), -1).any(0)
                starts.append(np.flatnonzero(changes.numpy()) + 1)
            else:
                starts.append(np.arange(values.shape[-1]))
        edges = np.unique(np.concatenate(starts))
        return edges[:-1], np.diff(edges)

    def equation(self, batch: torch.Size, dtype: torch.dtype, device: torch.device) -> Equation:
        """For the letters' present values, differentiably."""
        real, n, models = dtype.to_real(), len(self.sizes), batch.numel()
        r = int(self.sizes.max()) if self.dense else 1
        first, counts = (np.zeros(1, int), np.ones(1)) if self.dense else self._indices()
        inside = (first[:, None] + np.arange(r))[:, None] < self.sizes[:, None]  # (K, n, r)

        def constant(values: Array, kind: torch.dtype = real) -> Tensor:
            return torch.from_numpy(np.ascontiguousarray(values)).to(kind).to(device)

        def coefficient(entry: Entry) -> Tensor:
            value = entry.coefficient.value(lambda scalar: scalar.value.to(real))
            value = (
                value
                if isinstance(value, Tensor)
                else torch.full((), value, dtype=dtype, device=device)
            )
            return value.to(dtype).expand(batch).reshape(models)

        def block(entry: Entry) -> Tensor:
            """(models, K, r, r), or what broadcasts to it."""
            letter = entry.letter
            if isinstance(letter, Dense):
                matrix = letter._matrix().expand(*batch, -1, -1).reshape(models, 1, *letter.shape)
                return torch.nn.functional.pad(
                    matrix.to(dtype), (0, r - letter.shape[1], 0, r - letter.shape[0])
                )
            values = constant(inside[None, :, entry.row] & inside[:, entry.column])
            if isinstance(letter, Diagonal):
                index = np.minimum(first[:, None] + np.arange(r), min(letter.shape) - 1)
                own = letter.values.to(real).expand(*batch, -1).reshape(models, -1)
                values = values * own[:, constant(index, torch.int64)]
            return torch.diag_embed(values)

        H = torch.zeros(models, len(first), n, r, n, r, dtype=dtype, device=device)
        for entry in self.fixed:
            H[:, :, entry.row, :, entry.column] += coefficient(entry)[:, None, None, None] * block(
                entry
            )
        H = H.reshape(models, len(first), n * r, n * r)
        level, u, C = _eliminate(H + H.mH, r)
        kept = (np.array(self.touched)[:, None] * r + np.arange(r)).ravel()
        mask = constant(inside[:, self.touched].reshape(len(first), -1, 1))
        head, kept = constant(inside[:, 0]), constant(kept, torch.int64)
        u, C = (
            u[..., kept, :] * (mask * head[:, None]),
            C[..., kept, :][..., kept] * (mask * mask.mT),
        )

        shape = len(self.pattern.entries), len(self.pattern.unknowns)
        coupling = torch.zeros(models, shape[0] * shape[1], dtype=dtype, device=device)
        if self.links:
            values = torch.stack([coefficient(entry) for entry in self.random], -1)
            both = torch.stack([values, values.conj()], -1).flatten(1)
            *_, one, other, variance = map(np.array, zip(*self.links, strict=True))
            products = (
                both[:, constant(one, torch.int64)] * both[:, constant(other, torch.int64)].conj()
            )
            coupling = coupling.index_add(
                1, constant(self.where, torch.int64), products * constant(variance)
            )
        weights = constant(counts)
        return Equation(
            level,
            u,
            C,
            coupling.reshape(models, *shape),
            weights,
            head * weights[:, None] / self.sizes[0],
        )


def _eliminate(H: Tensor, r: int) -> tuple[Tensor, Tensor, Tensor]:
    """level, u and C on all blocks.

    The inverse beyond block 0 is a Neumann series that ends, since H is nilpotent there. Unlike
    elimination, it keeps zeros exact and mixes no units.
    """
    size, inner = H.shape[-1] - r, H[..., r:, r:]
    eye = torch.eye(r, dtype=H.dtype, device=H.device).expand(*H.shape[:-2], r, r)
    if not size:
        return H, eye, torch.zeros_like(H)
    swap = torch.arange(size, device=H.device).reshape(-1, 2, r).flip(1).flatten()
    power = inner[..., swap, :]
    inverse = torch.eye(size, dtype=H.dtype, device=H.device)[swap].expand_as(power)
    for done in range(steps := (size // r - 1).bit_length()):
        inverse = inverse + power @ inverse
        power = power @ power if done + 1 < steps else power
    below = inverse @ H[..., r:, :r]
    level = H[..., :r, :r] + H[..., :r, r:] @ below
    return level, torch.cat([eye, below], -2), torch.nn.functional.pad(inverse, (r, 0, r, 0))
