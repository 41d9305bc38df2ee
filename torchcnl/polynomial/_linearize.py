"""A self-adjoint polynomial as the Schur complement of a block matrix linear in its letters.

The block matrix is ``Lambda - H``, where Lambda is z in block 0 and swaps the two blocks of each
further pair. Eliminating a pair (a, b) turns X at (i, a) and Y at (b, j) into X Y at (i, j), and
turns X at (a, i) and M at (b, b) into X* M X at (i, i).

An inverse has blocks of its own, where Lambda is 0. Eliminating one with a Hermitian -M at (a, a)
leaves the inverse of M there. Any other M stands at (b, a), and leaves its inverse at (a, b).
"""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

from ._algebra import ONE, Coefficient, Inverse, Sum, Symbol, Term
from ._letters import Diagonal, Scalar

_HALF = Coefficient(((0.5 + 0j, ()),))


class Entry(NamedTuple):
    """H has ``coefficient * letter`` at (row, column), and its adjoint across the diagonal.

    A `letter` of None stands for the identity.
    """

    row: int
    column: int
    coefficient: Coefficient
    letter: object | None


class Inverted(NamedTuple):
    """Where H has minus a matrix that is to be inverted."""

    row: int
    column: int
    matrix: Sum


class Pencil:
    """The linearisation. Each block but block 0 has a `partner`, or belongs to one of
    `inverted`."""

    def __init__(self, polynomial: Sum) -> None:
        if polynomial.shape[0] != polynomial.shape[1]:
            raise ValueError(
                f"the polynomial must be self-adjoint, but {polynomial} is {polynomial.shape[0]} x "
                f"{polynomial.shape[1]}; for its singular values, write Y.H @ Y"
            )
        self.sizes, self.entries = [polynomial.shape[0]], list[Entry]()
        self.partner, self.inverted = dict[int, int](), list[Inverted]()
        self._place_hermitian(list(polynomial.terms), 0)

    def _block(self, size: int) -> int:
        self.sizes.append(size)
        return len(self.sizes) - 1

    def _pair(self, size: int) -> tuple[int, int]:
        a, b = self._block(size), self._block(size)
        self.partner |= {a: b, b: a}
        return a, b

    def _place(self, term: Term, row: int, column: int) -> None:
        coefficient, factors = term.coefficient, term.factors
        if len(factors) > 1:
            a, b = self._pair(factors[0].shape[1])
            self._place(Term(coefficient, factors[:1]), row, a)
            self._place(Term(ONE, factors[1:]), b, column)
        elif not factors:
            self.entries.append(Entry(row, column, coefficient, None))
        elif isinstance(factor := factors[0], Sum):
            for inner in factor.times(coefficient).terms:
                self._place(inner, row, column)
        elif isinstance(factor, Inverse):
            a, b = self._block(factor.shape[0]), self._block(factor.shape[0])
            self.entries += [Entry(row, a, coefficient, None), Entry(b, column, ONE, None)]
            self.inverted.append(Inverted(b, a, factor.inner))
            self._place((-factor.inner).as_term(), b, a)
        elif factor.flipped:
            self.entries.append(Entry(column, row, coefficient.adjoint(), factor.letter))
        else:
            self.entries.append(Entry(row, column, coefficient, factor.letter))

    def _place_hermitian(self, terms: list[Term], block: int) -> None:
        """Symmetry that shows in the terms' form saves unknowns. The rest is multiplied out."""
        rest = []
        while terms:
            term = terms.pop(0)
            mirror = term.adjoint().key()
            if term.key() == mirror:
                self._place_palindrome(term, block)
            elif twin := next((other for other in terms if other.key() == mirror), None):
                terms.remove(twin)
                self._place(term, block, block)
            else:
                rest.append(term)
        _require_self_adjoint(rest)
        for term in rest:
            self._place(Term(term.coefficient.times(_HALF), term.factors), block, block)

    def _place_palindrome(self, term: Term, block: int) -> None:
        half, factors = len(term.factors) // 2, term.factors
        if half:
            a, b = self._pair(factors[-half].shape[0])
            self._place(Term(ONE, factors[-half:]), a, block)
            self._place_palindrome(Term(term.coefficient, factors[half:-half]), b)
        elif factors and isinstance(factors[0], Sum):
            self._place_hermitian(list(factors[0].times(term.coefficient).terms), block)
        elif factors and isinstance(factors[0], Inverse) and term.coefficient.key() == ONE.key():
            a = self._block(factors[0].shape[0])
            self.entries.append(Entry(block, a, ONE, None))
            self.inverted.append(Inverted(a, a, factors[0].inner))
            self._place_hermitian(list((-factors[0].inner).terms), a)
        else:
            self._place(Term(term.coefficient.times(_HALF), factors), block, block)


def _words(term: Term) -> Iterator[tuple[Coefficient, tuple[Symbol | Inverse, ...]]]:
    choices = [
        [word for inner in factor.terms for word in _words(inner)]
        if isinstance(factor, Sum)
        else [(ONE, (factor,))]
        for factor in term.factors
    ]
    for parts in itertools.product(*choices):
        coefficient = term.coefficient
        for part, _ in parts:
            coefficient = coefficient.times(part)
        yield coefficient, tuple(symbol for _, word in parts for symbol in word)


def _commutes(factor: Symbol | Inverse) -> bool:
    """Whether it is a square diagonal matrix."""
    letters = factor.inner.letters() if isinstance(factor, Inverse) else [factor.letter]
    return all(isinstance(x, Scalar) or (isinstance(x, Diagonal) and x._hermitian) for x in letters)


def _expanded(terms: Iterable[Term]) -> dict[Hashable, complex]:
    """The constant before each product of letters and scalars, when multiplied out."""

    def key(factor: Symbol | Inverse) -> Hashable:
        if isinstance(factor, Symbol):
            return factor.key()
        return frozenset(_expanded(factor.inner.terms).items())

    total: dict[Hashable, complex] = defaultdict(complex)
    for coefficient, word in itertools.chain.from_iterable(map(_words, terms)):
        runs = tuple(
            frozenset(Counter(map(key, run)).items()) if commutes else tuple(map(key, run))
            for commutes, run in itertools.groupby(word, _commutes)
        )
        for scalars, constant in coefficient.collected().items():
            total[runs, scalars] += constant
    return total


def _require_self_adjoint(terms: list[Term]) -> None:
    difference: dict[Hashable, complex] = defaultdict(complex)
    size: dict[Hashable, float] = defaultdict(float)
    source: dict[Hashable, Term] = {}
    for term in terms:
        for sign, side in ((1, term), (-1, term.adjoint())):
            for key, constant in _expanded([side]).items():
                difference[key] += sign * constant
                size[key] += abs(constant)
                source.setdefault(key, term)
    for place, left in difference.items():
        if abs(left) > 1e-12 * size[place]:
            term = source[place]
            raise ValueError(
                f"the polynomial must be self-adjoint, but nothing matches the term {term} with "
                f"its adjoint {term.adjoint()}; add that, or write Y.H @ Y. Letters that were "
                "made separately count as different, even with equal values"
            )
