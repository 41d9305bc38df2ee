"""The self-energy eta: which unknown each of its entries reads, and with what weight."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._checks import Array
from ._letters import Ginibre, Haar, Wigner
from ._linearize import Entry, Pencil


class Pattern(NamedTuple):
    """`entries` are eta's places that are not zero, and `unknowns` the traces they read.

    The first unknowns are the Haar letters' cavities: square matrices, of the sides `cavities`.
    """

    t: int
    d: int
    entries: Array
    unknowns: Array
    cavities: tuple[int, ...] = ()
    has_inverse: bool = False


def is_random(entry: Entry) -> bool:
    return isinstance(entry.letter, Ginibre | Wigner | Haar)


class Pairing:
    """Each occurrence of a random letter pairs with each of its adjoint.

    An entry of eta is named ``(None, a, b)``, and a plain trace ``(None, j, k)``. A cavity's trace,
    and the self-energy that is taken out of it, have the letter and its side in place of None.
    """

    def __init__(self, pencil: Pencil) -> None:
        self.random = [entry for entry in pencil.entries if is_random(entry)]
        places = [e[:2] for e in self.random] + [inverted[:2] for inverted in pencil.inverted]
        self.touched = sorted({block for place in places for block in place}) or [0]
        # Occurrence 2 i is entry i as it stands, and 2 i + 1 its adjoint across the diagonal.
        groups: dict[tuple[Any, bool], list[tuple[int, int, int]]] = defaultdict(list)
        for i, (row, column, _, letter) in enumerate(self.random):
            groups[letter, False].append((2 * i, row, column))
            groups[letter, not isinstance(letter, Wigner)].append((2 * i + 1, column, row))

        links, cavities, sides = list[Any](), list[tuple[Any, int, int]](), []
        for (letter, side), found in groups.items():
            own = (letter, side) if isinstance(letter, Haar) else None
            for (first, a, j), (second, b, k) in itertools.product(found, repeat=2):
                weight = first, second, 1 / letter.shape[1]
                links.append(((None, a, b), (own, j, k), *weight))
                if own:
                    weight = first, second, 1 / letter.shape[1] ** 2
                    links.append((((letter, not side), a, b), (own, j, k), *weight))
            if own:
                read = sorted({j for *_, j in found})
                cavities += [(own, j, k) for j in read for k in read]
                sides.append(len(read))
        shifted = [{(None, a, b), (None, b, a)} for a, b, _ in pencil.inverted]
        lifted = [{(None, a, a), (None, b, b)} for a, b, _ in pencil.inverted]
        rows = _plain([link[0] for link in links] + [*set().union(*shifted, *lifted)])
        columns = cavities + _plain([link[1] for link in links])
        self.pattern = Pattern(
            len(self.touched),
            pencil.sizes[0],
            self._places(rows),
            self._places(columns),
            tuple(sides),
            bool(pencil.inverted),
        )
        rows += cavities
        self.shape = len(rows), len(columns) + 2
        self.links = [
            (rows.index(row) * self.shape[1] + columns.index(column), *weight)
            for row, column, *weight in links
        ]
        self.by_shift = np.zeros((len(shifted), *self.shape), complex)
        for column, value, names in ((-2, 1, shifted), (-1, -1j, lifted)):
            for i, found_here in enumerate(names):
                self.by_shift[i, [rows.index(place) for place in found_here], column] = value

    def _places(self, names: Sequence[tuple[Hashable, int, int]]) -> Array:
        places = [[self.touched.index(block) for block in name[1:]] for name in names]
        return np.array(places, np.int64).reshape(-1, 2)

    def coupling(self, values: list[Tensor], shifts: list[Tensor], zero: Tensor) -> Tensor:
        """Its product with ``(unknowns, 1, lift)`` is eta, and then the cavities' self-energies.

        `values` are the random letters' coefficients. Each argument has a number for each model.
        """

        def constant(array: Any, dtype: torch.dtype) -> Tensor:
            return torch.from_numpy(np.array(array)).to(dtype).to(zero.device)

        total = zero.new_zeros(len(zero), self.shape[0] * self.shape[1])
        if self.links:
            *indices, variance = zip(*self.links, strict=True)
            where, one, other = (constant(index, torch.int64) for index in indices)
            both = torch.stack([part for value in values for part in (value, value.conj())], -1)
            products = both[:, one] * both[:, other].conj() * constant(variance, zero.dtype)
            total = total.index_add(1, where, products)
        if shifts:
            by_shift = constant(self.by_shift, zero.dtype).flatten(1)
            total = total + torch.stack(shifts, -1).to(zero.dtype) @ by_shift
        return total.reshape(len(zero), *self.shape)


def _plain(names: list[Any]) -> list[Any]:
    return sorted({name for name in names if name[0] is None})
