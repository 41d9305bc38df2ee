"""Expressions, as sums of products. Nothing is multiplied out, so ``Y.H @ Y`` stays a square."""

from __future__ import annotations

import numbers
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any


class Algebra:
    """The operators of everything that an expression can hold."""

    __array_ufunc__ = None  # a NumPy number on the left leaves the operation to this class

    def _node(self) -> Coefficient | Sum:
        raise NotImplementedError

    def __add__(self, other: Any) -> Any:
        return _add(self._node(), _as_node(other))

    def __radd__(self, other: Any) -> Any:
        return _add(_as_node(other), self._node())

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + _as_node(other) * -1

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __mul__(self, other: Any) -> Any:
        left, right = self._node(), _as_node(other)
        if isinstance(left, Coefficient):
            return right.times(left)
        if isinstance(right, Coefficient):
            return left.times(right)
        raise TypeError(f"{left} * {right}: * is for numbers and scalars; multiply matrices with @")

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Any:
        if not isinstance(other, numbers.Complex):
            raise TypeError(f"a polynomial can only be divided by a plain number, got {other}")
        return self * (1 / complex(other))

    def __matmul__(self, other: Any) -> Any:
        left, right = self._node(), _as_node(other)
        if isinstance(left, Coefficient) or isinstance(right, Coefficient):
            raise TypeError(f"{left} @ {right}: @ is for matrices; multiply by a scalar with *")
        if left.shape[1] != right.shape[0]:
            raise ValueError(f"{_sized(left)} and {_sized(right)} cannot be multiplied")
        first, second = left.as_term(), right.as_term()
        term = Term(first.coefficient.times(second.coefficient), first.factors + second.factors)
        return Sum((left.shape[0], right.shape[1]), (term,))

    def __rmatmul__(self, other: Any) -> Any:
        return _as_node(other) @ self

    def __pow__(self, power: int) -> Any:
        if not isinstance(power, int) or power < 1:
            raise ValueError(f"a power must be a whole number from 1, got {power!r}")
        node = self._node()
        if power == 1:
            return node
        return (
            node * node ** (power - 1)
            if isinstance(node, Coefficient)
            else node @ node ** (power - 1)
        )

    @property
    def H(self) -> Any:
        """The conjugate transpose."""
        return self._node().adjoint()


@dataclass(frozen=True, eq=False, repr=False)
class Coefficient(Algebra):
    """A polynomial in real scalars: each monomial is a constant and the scalars in it."""

    monomials: tuple[tuple[complex, tuple[Any, ...]], ...]

    def _node(self) -> Coefficient:
        return self

    def times(self, other: Coefficient) -> Coefficient:
        pairs = ((a * b, s + t) for a, s in self.monomials for b, t in other.monomials)
        return Coefficient(tuple(pairs))

    def adjoint(self) -> Coefficient:
        return Coefficient(tuple((constant.conjugate(), s) for constant, s in self.monomials))

    def collected(self) -> dict[tuple[int, ...], complex]:
        total: dict[tuple[int, ...], complex] = defaultdict(complex)
        for constant, scalars in self.monomials:
            total[tuple(sorted(map(id, scalars)))] += constant
        return total

    def key(self) -> Hashable:
        return frozenset(self.collected().items())

    def value(self, of: Callable[[Any], Any]) -> Any:
        """A number or a tensor, given each scalar's."""
        total: Any = 0
        for constant, scalars in self.monomials:
            product: Any = constant if constant.imag else constant.real
            for scalar in scalars:
                product = product * of(scalar)
            total = total + product
        return total

    def __repr__(self) -> str:
        parts = [
            " * ".join(
                [f"{c if c.imag else c.real:g}"] * (c != 1 or not s) + [x._label() for x in s]
            )
            for c, s in self.monomials
        ]
        return parts[0] if len(parts) == 1 else f"({' + '.join(parts)})"


ONE = Coefficient(((1 + 0j, ()),))


@dataclass(frozen=True, eq=False, repr=False)
class Symbol:
    """A matrix letter, or its adjoint."""

    letter: Any
    flipped: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.letter.shape[:: -1 if self.flipped else 1]

    def adjoint(self) -> Symbol:
        return self if self.letter._hermitian else Symbol(self.letter, not self.flipped)

    def key(self) -> Hashable:
        return id(self.letter), self.flipped

    def __repr__(self) -> str:
        return self.letter._label() + ".H" * self.flipped


@dataclass(frozen=True, eq=False, repr=False)
class Inverse:
    """A factor that is the inverse of `inner`."""

    inner: Sum

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    def adjoint(self) -> Inverse:
        return Inverse(self.inner.adjoint())

    def key(self) -> Hashable:
        return "inverse", self.inner.key()

    def __repr__(self) -> str:
        return f"inverse({' + '.join(map(repr, self.inner.terms))})"


@dataclass(frozen=True, eq=False, repr=False)
class Term:
    """A coefficient times a product. No factors make the identity."""

    coefficient: Coefficient
    factors: tuple[Symbol | Inverse | Sum, ...]

    def adjoint(self) -> Term:
        return Term(self.coefficient.adjoint(), tuple(f.adjoint() for f in reversed(self.factors)))

    def key(self) -> Hashable:
        return self.coefficient.key(), tuple(factor.key() for factor in self.factors)

    def __repr__(self) -> str:
        product = " @ ".join(map(repr, self.factors))
        if self.coefficient.key() == ONE.key() and product:
            return product
        return f"{self.coefficient} * {product}" if product else repr(self.coefficient)


@dataclass(frozen=True, eq=False, repr=False)
class Sum(Algebra):
    shape: tuple[int, int]
    terms: tuple[Term, ...]

    def _node(self) -> Sum:
        return self

    def times(self, coefficient: Coefficient) -> Sum:
        return Sum(
            self.shape, tuple(Term(coefficient.times(t.coefficient), t.factors) for t in self.terms)
        )

    def adjoint(self) -> Sum:
        return Sum(self.shape[::-1], tuple(term.adjoint() for term in self.terms))

    def key(self) -> Hashable:
        keys = [term.key() for term in self.terms]
        return frozenset((key, keys.count(key)) for key in keys)

    def as_term(self) -> Term:
        return self.terms[0] if len(self.terms) == 1 else Term(ONE, (self,))

    def letters(self) -> Iterator[Any]:
        """Scalars too, in the order in which they appear, with repeats."""
        for term in self.terms:
            for _, scalars in term.coefficient.monomials:
                yield from scalars
            for factor in term.factors:
                if isinstance(factor, Symbol):
                    yield factor.letter
                else:
                    yield from (factor if isinstance(factor, Sum) else factor.inner).letters()

    def inverses(self) -> Iterator[Inverse]:
        """Those that stand inside no other inverse."""
        for factor in (factor for term in self.terms for factor in term.factors):
            if not isinstance(factor, Symbol):
                yield from factor.inverses() if isinstance(factor, Sum) else [factor]

    def __repr__(self) -> str:
        text = " + ".join(map(repr, self.terms))
        return text if len(self.terms) == 1 else f"({text})"


def inverse(expression: Any) -> Any:
    """The inverse of a square expression, as a factor of other expressions.

    Its singular values must stay clear of zero as the matrices grow, which those of a square
    `Ginibre` or a `Wigner` matrix do not. A model raises a ValueError where they do not.

    Example:
        >>> from torchcnl.polynomial import Ginibre, PolynomialModel
        >>> Z = Ginibre(200, 100)
        >>> round(PolynomialModel(inverse(Z.H @ Z)).expect(lambda x: x).item(), 5)
        1.0
    """
    node = _as_node(expression)
    if isinstance(node, Coefficient):
        raise TypeError(f"inverse takes a matrix, and {node} is a scalar")
    if node.shape[0] != node.shape[1]:
        raise ValueError(f"{_sized(node)} has no inverse, since it is not square")
    return Sum(node.shape, (Term(ONE, (Inverse(node),)),))


def _sized(matrix: Sum) -> str:
    return f"{matrix} ({matrix.shape[0]} x {matrix.shape[1]})"


def _as_node(value: Any) -> Coefficient | Sum:
    if isinstance(value, Algebra):
        return value._node()
    if not isinstance(value, numbers.Complex):
        raise TypeError(
            f"an expression cannot hold a {type(value).__name__}; "
            "wrap it in Scalar, Diagonal or Dense"
        )
    if not abs(number := complex(value)) < float("inf"):
        raise ValueError(f"a constant must be finite, got {value}")
    return Coefficient(((number, ()),))


def _add(left: Coefficient | Sum, right: Coefficient | Sum) -> Coefficient | Sum:
    """Beside a square matrix, a number is that multiple of the identity."""
    if isinstance(left, Coefficient) and isinstance(right, Coefficient):
        return Coefficient(left.monomials + right.monomials)
    matrices = [node for node in (left, right) if isinstance(node, Sum)]
    shape = matrices[0].shape
    terms: tuple[Term, ...] = ()
    if matrices[-1].shape != shape:
        raise ValueError(f"{_sized(matrices[0])} and {_sized(matrices[1])} cannot be added")
    for node in (left, right):
        if isinstance(node, Sum):
            terms += node.terms
        elif any(node.collected().values()):  # Python's sum() starts with a 0
            if shape[0] != shape[1]:
                raise ValueError(
                    f"the number {node} cannot be added to {_sized(matrices[0])}, "
                    "which is not square"
                )
            terms += (Term(node, ()),)
    return Sum(shape, terms)
