"""The module of a polynomial."""

from __future__ import annotations

import functools
import math
from collections import Counter
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._autograd.tracing import can_branch
from .._autograd.transform import beside
from .._backends.status import raise_on_points
from .._models import matrices
from .._models.base import Gaussian, SpectralModel
from .._statistics.law import Law
from ._algebra import Algebra, Sum
from ._evaluate import evaluate, norm
from ._letters import Dense, Diagonal, Ginibre, Haar, Letter, Scalar, Wigner
from ._solver import Solver

_PREFIXES = {Ginibre: "Z", Wigner: "S", Haar: "U", Diagonal: "D", Dense: "M", Scalar: "c"}


class PolynomialModel(SpectralModel):
    """The spectrum of a self-adjoint polynomial of large random matrices.

    Calling it at points ``z`` of shape ``(..., n)`` gives the Cauchy transform ``G(z)``, with
    first and second derivatives. Its parameters are its letters', which it keeps in `letters`.

    Args:
        polynomial: An expression in letters and numbers, by ``+``, ``-``, ``*``, ``@``, ``.H``
            and `inverse`.
        backend: ``"auto"``, ``"native"`` (the CPU kernel) or ``"torch"``.
        check: If false, a failed point gives NaN and shows in `status` instead of raising.

    Example:
        >>> S, T = Wigner(100), Wigner(100)
        >>> model = PolynomialModel(0.6 * S + 0.8 * T)  # a semicircle again
        >>> round(model(torch.tensor([1j])).imag.item(), 4)
        -0.618
    """

    _kind = "polynomial"
    _anchor: Tensor

    def __init__(self, polynomial: Any, backend: str = "auto", *, check: bool = True) -> None:
        expression = polynomial._node() if isinstance(polynomial, Algebra) else None
        if not isinstance(expression, Sum):
            raise TypeError(
                f"polynomial must be an expression with a matrix letter in it, "
                f"got {polynomial!r:.60}"
            )
        _checks.choice("backend", backend, ("auto", "native", "torch"))
        solver, rows = Solver(expression), _rows_of_root(expression)
        super().__init__(rows or expression.shape[0], expression.shape[0], None, backend, check)
        self._expression, self._solver, self._has_roots = expression, solver, rows is not None
        self.letters = _named(list(dict.fromkeys(expression.letters())))

        tensors = list(self._tensors().values())
        wide = any(_checks.working_dtype(tensor.dtype) == torch.float64 for tensor in tensors)
        for letter in self.letters.values():
            if wide and isinstance(letter, Scalar) and letter.value.dtype != torch.float64:
                letter._widen_()
        elsewhere = [tensor.device for tensor in tensors if not tensor.is_cpu]
        device = elsewhere[0] if elsewhere else "cpu" if tensors else None
        anchor = torch.zeros((), dtype=torch.float64 if wide else None, device=device)
        self.register_buffer("_anchor", anchor, persistent=False)
        self.to(anchor.device)
        self._batch_shape()

    @torch.compiler.disable  # the solver's control flow follows the data
    def forward(self, z: Tensor) -> Tensor:
        z, batch = beside(self._anchor, "z", z, "the model"), self._batch_shape()
        if not z.is_complex():
            zero = self._anchor.to(_checks.widest_dtype(z.device))
            return self._on_axis(self.forward, z, norm(self._expression, zero).expand(batch))
        result = _checks.working_dtype(z.dtype, self._anchor.dtype).to_complex()
        if batch:
            self._refuse_replicas()
            batch = _checks.broadcast(z=z.shape[:-1], model=batch)
            z = z.expand(*batch, *z.shape[-1:])
        with torch.autocast(z.device.type, enabled=False):
            transform = self._solver.prepare(batch, z.device, self.backend, self.check)
            G, status = transform(z.reshape(batch.numel(), z.numel() // max(batch.numel(), 1)))
        self._last.codes = status = status.reshape(z.shape)
        if self.check and (status < 0).any():
            self._require_finite()
            raise_on_points(z, status, "a letter")
        return G.reshape(z.shape).to(result)

    def _law(self, device: torch.device) -> Law:
        self._require_finite()
        transform = self._solver.prepare(self._batch_shape(), device, self.backend, check=True)
        return Law(
            lambda z, rows: transform.select(rows)(z.to(device))[0],
            self.d,
            transform.reach,
            positive=self._has_roots,
            finest=1e-30 if self._has_roots else 1e-15,  # terms that cancel leave their rounding
            bounded=not self._solver.inverses,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        state.pop("_reduction", None)
        super().__setstate__(state | {"_solver": Solver(state["_expression"])})

    def _tensors(self) -> dict[str, Tensor]:
        """Each deterministic letter's, learned or not."""
        found = (
            (name, getattr(letter, "value", getattr(letter, "values", None)))
            for name, letter in self.letters.items()
        )
        return {name: tensor for name, tensor in found if tensor is not None}

    def _like(self) -> Tensor:
        return self._anchor

    def _batch_shape(self) -> torch.Size:
        shapes = {}
        for name, tensor in self._tensors().items():
            own = {Scalar: 0, Diagonal: 1}.get(type(self.letters[name]), 2)
            shapes[name] = tensor.shape[: tensor.dim() - own]
        return _checks.broadcast(**shapes)

    def _values(self) -> dict[str, Tensor]:
        return {name: t for name, t in self._tensors().items() if self.letters[name]._parameters}

    def _require_finite(self) -> None:
        for name, tensor in self._tensors().items():
            _checks.finite(name, tensor)

    def _l1_norm(self) -> Tensor:
        """Of the learned diagonal letters, as for the built-in models."""
        learned = (
            v for name, v in self._values().items() if isinstance(self.letters[name], Diagonal)
        )
        return sum((values.abs().sum(-1) for values in learned), self._anchor)

    def _adapt_(self, eigenvalues: Tensor, paper: bool) -> None:
        """Nothing to do: the user gave every letter its starting value."""

    def _draw(self, gaussian: Gaussian) -> Tensor:
        dtype = _checks.working_dtype(self._anchor.dtype)
        if self._solver.inverses:  # a draw has an inverse even where the model has none
            self._solver.prepare(self._batch_shape(), self._anchor.device, "auto", check=True)

        @functools.cache
        def drawn(letter: Letter) -> Tensor:
            if isinstance(letter, Dense):
                return letter._matrix()
            if isinstance(letter, Diagonal):
                matrix = letter.values.new_zeros(*letter.values.shape[:-1], *letter.shape)
                return matrix.diagonal_scatter(letter.values, 0, -2, -1)
            Z = gaussian(*letter.shape)
            if isinstance(letter, Haar):
                Q, R = torch.linalg.qr(Z)
                return Q * R.diagonal(0, -2, -1).sgn()[..., None, :]
            return (Z + Z.mH) / math.sqrt(2) if isinstance(letter, Wigner) else Z

        P = evaluate(self._expression, drawn, self._anchor.to(dtype))
        values = torch.linalg.eigvalsh(P.expand(*self._batch_shape(), self.d, self.d))
        return values.clamp_min(0) if self._has_roots else values

    def _eigenvalues(self, matrix: Tensor) -> Tensor:
        """Of the polynomial's own Hermitian matrix or, for ``Y.H @ Y``, of Y."""
        shapes = [(self.p, self.d), (self.d, self.p), (self.d, self.d)]
        matrix = matrices.fit_shape(matrix, shapes)
        if matrix.shape[-2] != matrix.shape[-1]:
            return matrices.padded_squares(matrix, self.d)
        hermitian = (matrix - matrix.mH).abs().max() <= 1e-4 * matrix.abs().max()
        may_be_root = self._has_roots and self.p == self.d
        if can_branch() and not hermitian:
            if may_be_root:
                return matrices.padded_squares(matrix, self.d)
            raise ValueError(f"matrix is not Hermitian, so it is no draw of {self._expression}")
        values = torch.linalg.eigvalsh(matrix).flip(-1).to(_checks.widest_dtype(matrix.device))
        if may_be_root and not can_branch():
            return torch.where(hermitian, values, matrices.padded_squares(matrix, self.d))
        return values

    def extra_repr(self) -> str:
        return f"{self._expression}, backend={self.backend!r}"


def _named(letters: list[Letter]) -> nn.ModuleDict:
    """Letters without a name are numbered by kind, in the order in which they appear."""
    named, counts = nn.ModuleDict(), Counter[str]()
    taken = [letter.name for letter in letters if letter.name]
    if repeated := [name for name in taken if taken.count(name) > 1]:
        raise ValueError(f"two letters have the name {repeated[0]!r}")
    for letter in letters:
        name, prefix = (
            letter.name,
            next(p for kind, p in _PREFIXES.items() if isinstance(letter, kind)),
        )
        while name is None or (name in taken and name != letter.name):
            counts[prefix] += 1
            name = f"{prefix}{counts[prefix]}"
        named[name] = letter
    return named


def _rows_of_root(polynomial: Sum) -> int | None:
    """The rows of Y, if the polynomial is ``Y.H @ Y``."""
    term = polynomial.as_term()
    half, monomials = len(term.factors) // 2, term.coefficient.collected()
    if (
        not half
        or len(term.factors) % 2
        or term.key() != term.adjoint().key()
        or len(monomials) > 1
    ):
        return None
    ((scalars, constant),) = monomials.items()
    return (
        term.factors[half].shape[0] if constant.real > 0 and scalars[::2] == scalars[1::2] else None
    )
