"""Polynomials that people use, at any size, and random ones."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchcnl.polynomial import Dense, Diagonal, Ginibre, Haar, Scalar, Wigner, inverse
from torchcnl.polynomial._linearize import Pencil
from torchcnl.polynomial._pairing import Pairing


def ramp(low: float, high: float, size: int, **options: Any) -> Diagonal:
    return Diagonal(torch.linspace(low, high, size, dtype=torch.float64), **options)


def gram(Y: Any) -> Any:
    return Y.H @ Y


def correlated_signal(d: int) -> Any:
    p = 3 * d // 2
    return gram(
        ramp(0, 2, d, shape=(p, d))
        + Scalar(0.5) * ramp(0.5, 1.5, p) @ Ginibre(p, d) @ ramp(1.5, 0.5, d)
    )


def product(d: int, factors: int) -> Any:
    sides = [d + (d // 4) * (i % 3) for i in range(factors, -1, -1)]
    return gram(functools.reduce(operator.matmul, map(Ginibre, sides, sides[1:])))


def twice(d: int) -> Any:
    Z = Ginibre(d, d)
    return gram(Z @ Z + Scalar(0.7) * Z)


def anticommutator(d: int) -> Any:
    S, T = Wigner(d), Wigner(d) + ramp(-1, 1, d)
    return S @ T + T @ S


def dense(d: int) -> Any:
    M = torch.randn(d, d, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).triu()
    return gram(Dense(M / d**0.5) + ramp(0, 1, d) @ Ginibre(d, d))


def rotated_sum(d: int) -> Any:
    U = Haar(d)
    return ramp(-1, 1, d) + U @ ramp(0, 2, d) @ U.H


def orthogonal_network(d: int, layers: int = 4) -> Any:
    """The Jacobian of orthogonal layers, each with leaky gates of which half are open."""
    gates = Diagonal(torch.where(torch.arange(d) < d // 2, 1.4, 0.4).double())
    return gram(functools.reduce(operator.matmul, [gates @ Haar(d) for _ in range(layers)]))


def ridge(d: int) -> Any:
    """The covariance of a ridge estimator under white noise."""
    X = Ginibre(2 * d, d) @ ramp(0.3, 1, d)
    return gram(X @ inverse(gram(X) + Scalar(0.3)))


def feedback(d: int) -> Any:
    return gram(inverse(1 - Scalar(0.4) * Haar(d) @ ramp(0, 1, d) - 0.2 * Ginibre(d)))


def ratio(d: int) -> Any:
    X, Y = Ginibre(d, d) @ ramp(1, 2, d), Ginibre(3 * d, d)
    return X @ inverse(gram(Y)) @ X.H


GALLERY: dict[str, Callable[[int], Any]] = {
    "signal plus doubly correlated noise": correlated_signal,
    "separable covariance": lambda d: gram(ramp(0.2, 2, 2 * d) @ Ginibre(2 * d, d) @ ramp(1, 3, d)),
    "a product of 3 rectangular factors": lambda d: product(d, 3),
    "a product of 8": lambda d: product(d, 8),
    "a residual block": lambda d: gram(1 + Scalar(0.5) * Ginibre(d, 2 * d) @ Ginibre(2 * d, d)),
    "a sum of Wisharts": lambda d: (
        gram(Ginibre(d // 2, d)) + Scalar(-0.6) * gram(Ginibre(2 * d, d))
    ),
    "an anticommutator": anticommutator,
    "a letter used twice": twice,
    "a dense deformation": dense,
    "a sum of rotated diagonals": rotated_sum,
    "an orthogonal network": orthogonal_network,
    "a ridge estimator": ridge,
    "a feedback loop": feedback,
    "a ratio of covariances": ratio,
}


def random_polynomial(rng: np.random.Generator, d: int, most: float = 50) -> Any:
    """One with at `most` so many unknown traces, since a point costs their cube."""
    while True:
        expression = _random_polynomial(rng, d)
        if len(Pairing(Pencil(expression)).pattern.unknowns) <= most:
            return expression


def _random_polynomial(rng: np.random.Generator, d: int) -> Any:
    """Of up to about ten letters, with repeats, inverses, and sizes that span a factor of 100."""
    pool: dict[tuple[int, int], list[Any]] = {}

    def letter(m: int, n: int) -> Any:
        if (
            known := pool.get((m, n), []) + [x.H for x in pool.get((n, m), [])]
        ) and rng.random() < 0.4:
            return known[rng.integers(len(known))]
        kind = rng.integers(4 if m == n else 2)
        values = rng.choice(rng.normal(size=3) * [0, 1, 1], min(m, n))
        made = [
            lambda: Ginibre(m, n),
            lambda: Diagonal(values, (m, n), learn=False),
            lambda: Wigner(m),
            lambda: Haar(m),
        ][kind]()
        pool.setdefault((m, n), []).append(made)
        return made

    def matrix(m: int, n: int, depth: int) -> Any:
        if m == n and depth and rng.random() < 0.15:
            X, shift = matrix(m, m, depth - 1), rng.choice([0.1, 1, 5])
            return inverse([gram(X) + shift, X + X.H + 1j * shift][rng.integers(2)])
        if not depth or rng.random() < 0.2:
            return letter(m, n) * rng.choice([1, 1, -1, 1j, 0.2, 3])
        if rng.random() < 0.5:
            return matrix(m, n, depth - 1) + matrix(m, n, depth - 1)
        inner = int(rng.choice([d, 3 * d // 2]))
        return matrix(m, inner, depth - 1) @ matrix(inner, n, depth - 1)

    X, Y = matrix(d, d, 2), matrix(int(rng.choice([d // 2, d, 3 * d // 2])), d, 2)
    return [X + X.H, gram(Y), gram(Y) - gram(X), X @ Wigner(d) @ X.H + 0.3 * (X + X.H)][
        rng.integers(4)
    ]
