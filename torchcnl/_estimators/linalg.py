"""Singular values and right singular vectors, by the cheapest route that keeps their accuracy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._backends import native
from .._checks import Array

# The Gram matrix squares the condition number. Down to this ratio of its eigenvalues, the smallest
# still has five digits.
GRAM_LIMIT = 1e-11
# Inside this range, squares and their sums neither overflow nor underflow.
_SAFE = 1e60
# Up to this side a matrix stays in cache, and csrc/cpu/eigen.h beats LAPACK's blocked routines.
SMALL = 256
_PANELS = 4
_FEWEST_VECTORS = 16  # a product with fewer takes as long, since it waits for memory
_LARGEST_BATCH = 16384  # cuSOLVER's batched eigh is reported to fail past about 32,000

Vectors = Callable[[Array], Tensor]


@dataclass(frozen=True)
class Decomposition:
    """Of tall matrices (batch, p, d). `s` is descending, on the CPU.

    ``vectors(counts)`` is (batch, d, max(counts)), and zero past each matrix's count. Unless
    that `is_cheap`, it decomposes again.
    """

    s: Array
    vectors: Vectors
    cheap: bool
    gram: Tensor

    def is_cheap(self, counts: Array) -> bool:
        return self.cheap or _iterations(self.s**2, counts) is not None


def unit_of(Y: Tensor) -> Tensor:
    """For each matrix, 1 or the power of two that brings extreme entries near 1."""
    flat = (torch.view_as_real(Y) if Y.is_complex() else Y).flatten(1)
    top = torch.maximum(-flat.amin(1), flat.amax(1))
    if top.isnan().any():
        top = flat.nan_to_num().abs().amax(1)
    extreme = (top > _SAFE) | ((top < 1 / _SAFE) & (top > 0))
    return torch.where(extreme, top.log2().floor().clamp_min(-1000).exp2(), 1.0)


def energy(Y: Tensor, dim: int = -1) -> Array:
    """The sums of squared moduli along a dimension."""
    if Y.is_complex():
        return energy(Y.real, dim) + energy(Y.imag, dim)
    M = np.moveaxis(Y.resolve_neg().numpy(), dim, -1)
    return np.einsum("...i,...i->...", M, M)


def squares(Y: Tensor) -> Tensor:
    """The squared moduli."""
    return Y.real**2 + Y.imag**2 if Y.is_complex() else Y * Y


def product(first: Array, second: Array) -> Array:
    """By torch. NumPy's threads would spin for 0.1 s after it, on the cores that torch needs."""
    return (torch.from_numpy(first) @ torch.from_numpy(second)).numpy()


def solve(matrix: Array, columns: Array) -> Array:
    """By torch, as `product` is."""
    return torch.linalg.solve(torch.from_numpy(matrix), torch.from_numpy(columns)).numpy()


def gram_matrix(Y: Tensor) -> Tensor:
    """``Y* Y``. For a large one, the panels over the diagonal are only copied."""
    d = Y.shape[-1]
    if d < 128:
        return Y.mH @ Y
    gram, width = Y.new_empty((*Y.shape[:-2], d, d)), -(-d // _PANELS)
    for low in range(0, d, width):
        high = low + width
        gram[..., low:, low:high] = panel = Y[..., low:].mH @ Y[..., low:high]
        gram[..., low:high, high:] = panel[..., width:, :].mH
    return gram


def eigh(matrices: Tensor, vectors: bool = True) -> tuple[Tensor, Tensor | None]:
    """Descending eigenvalues of a batch of any length and, if asked, their vectors."""
    chunks = matrices.split(_LARGEST_BATCH)
    if not vectors:  # a transpose has the same values, and is laid out as LAPACK reads it
        return torch.cat([torch.linalg.eigvalsh(chunk.mT) for chunk in chunks]).flip(-1), None
    values, V = zip(*map(torch.linalg.eigh, chunks), strict=True)
    return torch.cat(values).flip(-1), (V[0] if len(V) == 1 else torch.cat(V)).flip(-1)


def decompose(Y: Tensor, vectors: bool, size: int | None = None) -> Decomposition:
    """`vectors` says that they will be wanted. Only the first `size` values need be accurate."""
    gram = gram_matrix(Y)
    small = _small(gram) if Y.is_cpu and not Y.is_complex() and Y.shape[-1] <= SMALL else None
    if small:
        powers, leading = small
    else:
        values, V = eigh(gram, vectors)
        powers = values.cpu().numpy()

        def leading(counts: Array) -> Tensor:
            if not counts.any():
                return gram[..., :0].clone()
            if V is None and (steps := _iterations(powers, counts)):
                return _first(_iterated(gram, int(counts.max()), steps), counts)
            return _first(eigh(gram)[1] if V is None else V, counts)

    s = np.sqrt(np.maximum(powers, 0))
    poor = np.flatnonzero(powers[:, (size or 0) - 1] < GRAM_LIMIT * powers[:, 0]).tolist()
    if not poor:
        return Decomposition(s, leading, vectors or bool(small), gram)
    triangle = torch.linalg.qr(Y[poor], mode="r").R
    s[poor] = torch.linalg.svdvals(triangle).cpu().numpy()

    def accurate(counts: Array) -> Tensor:
        V, exact = leading(counts), _first(torch.linalg.svd(triangle).Vh.mH, counts[poor])
        V[poor] = torch.nn.functional.pad(exact, (0, V.shape[-1] - exact.shape[-1]))
        return V

    return Decomposition(s, accurate, True, gram)


def _iterations(powers: Array, counts: Array) -> int | None:
    """How many steps of subspace iteration give these vectors to 10 digits; None if too many."""
    count, d = int(counts.max()), powers.shape[-1]
    if not 0 < count < d or (powers[:, count - 1] <= 0).any():
        return None
    rate = np.clip((powers[:, count] / powers[:, count - 1]).max(), 1e-10, 0.99)
    steps = int(np.log(1e-10 / d) / np.log(rate)) + 1
    return steps if steps * max(count, _FEWEST_VECTORS) <= d // 2 else None


def _iterated(gram: Tensor, count: int, steps: int) -> Tensor:
    start = torch.randn(gram.shape[-1], count, generator=torch.Generator().manual_seed(0))
    basis = start.to(gram)
    for _ in range(steps):
        basis = torch.linalg.qr(gram @ basis).Q
    turn = eigh(basis.mH @ gram @ basis)[1]
    assert turn is not None
    return basis @ turn


def _first(V: Tensor | None, counts: Array) -> Tensor:
    assert V is not None
    wanted = np.arange(counts.max(initial=0)) < counts[:, None, None]
    return V[..., : wanted.shape[-1]] * torch.from_numpy(wanted).to(V.device)


def _small(gram: Tensor) -> tuple[Array, Vectors] | None:
    """By the kernel, which threads over the batch and finds only the vectors that are asked for."""
    reduce, find = native.on_host("reduce"), native.on_host("leading_vectors")
    if reduce is None or find is None:
        return None
    batch, d, _ = gram.shape
    top = gram.diagonal(dim1=1, dim2=2).amax(-1).clamp_min(1e-300).numpy()[:, None]
    reflectors, bands, values = (
        gram.numpy() / top[..., None],
        np.empty((batch, 2 * d)),
        np.empty((batch, d)),
    )
    reduce(reflectors, bands, values)
    if np.isnan(values).any():
        return None

    def leading(counts: Array) -> Tensor:
        rows = np.zeros((batch, counts.max(initial=0), d))
        find(reflectors, bands, values, counts.astype(np.int64), rows)
        return _first(eigh(gram)[1], counts) if np.isnan(rows).any() else torch.from_numpy(rows).mT

    return values * top, leading
