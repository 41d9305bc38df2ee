"""The *letters*: the matrices and scalars that expressions are made of."""

from __future__ import annotations

import numbers
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._devices import home
from .._models.base import make_parameter, warn_of_copy
from ._algebra import ONE, Algebra, Coefficient, Sum, Symbol, Term


class Letter(Algebra, nn.Module):
    """The same object is the same matrix wherever it appears, and two random ones are
    independent."""

    shape: tuple[int, int]
    _hermitian = False

    def __init__(self, name: str | None) -> None:
        super().__init__()
        if name is not None and not (isinstance(name, str) and name.isidentifier()):
            raise ValueError(f"name must be an identifier, got {name!r}")
        self.name = name

    def _node(self) -> Coefficient | Sum:
        return Sum(self.shape, (Term(ONE, (Symbol(self),)),))

    def _label(self) -> str:
        return self.name or f"{type(self).__name__}({self.extra_repr()})"

    def _hold(self, name: str, tensor: Tensor, given: Any, learn: bool) -> None:
        """Stores `value`. A Parameter that is to be learned is shared with the caller, and a fixed
        tensor keeps its graph. Anything else is copied."""
        has_graph = isinstance(given, Tensor) and (
            given.requires_grad or torch.autograd.forward_ad.unpack_dual(given).tangent is not None
        )
        if not learn:
            self.register_buffer(name, given if has_graph else tensor.detach())
        elif isinstance(given, nn.Parameter):
            self.register_parameter(name, given)
        else:
            if has_graph:
                warn_of_copy(name)
            self.register_parameter(name, nn.Parameter(tensor.detach()))

    def extra_repr(self) -> str:
        return f"{self.shape[0]}, {self.shape[1]}"


class Ginibre(Letter):
    """A ``p x d`` matrix of independent entries of variance ``1/d``; square without `d`."""

    def __init__(self, p: int, d: int | None = None, *, name: str | None = None) -> None:
        super().__init__(name)
        self.shape = _checks.count("p", p), _checks.count("d", p if d is None else d)


class _Square(Letter):
    def __init__(self, d: int, *, name: str | None = None) -> None:
        super().__init__(name)
        self.shape = (_checks.count("d", d),) * 2

    def extra_repr(self) -> str:
        return str(self.shape[0])


class Wigner(_Square):
    """A Hermitian ``d x d`` matrix whose spectrum is the semicircle on ``[-2, 2]``."""

    _hermitian = True


class Haar(_Square):
    """A uniformly random ``d x d`` rotation: orthogonal or, in a complex sample, unitary."""


class Diagonal(Letter):
    """A matrix with real `values` ``(..., min(shape))`` on its diagonal.

    Args:
        values: Leading dimensions make a batch of models.
        shape: By default square.
        learn: Whether `values` is a parameter. If not, gradients flow back to the tensor given.
        name: For messages and state dicts.
    """

    values: Tensor

    def __init__(
        self,
        values: Any,
        shape: tuple[int, int] | None = None,
        learn: bool = True,
        *,
        name: str | None = None,
    ) -> None:
        super().__init__(name)
        tensor = _checks.spectrum("values", make_parameter("values", values, None, None))
        size = tensor.shape[-1]
        sides = (
            (size, size) if shape is None else tuple(_checks.count("shape", side) for side in shape)
        )
        if len(sides) != 2 or min(sides) != size:
            raise ValueError(
                f"values has {size} entries, which is not the diagonal of the shape {sides}"
            )
        self.shape, self._hermitian = sides, sides[0] == sides[1]
        self._hold("values", tensor, values, learn)


class Dense(Letter):
    """Any real or complex matrix ``(..., m, n)``. A point then costs the cube of the sides.

    A matrix that is Hermitian as given stays so while it is learned.
    """

    values: Tensor

    def __init__(self, values: Any, learn: bool = True, *, name: str | None = None) -> None:
        super().__init__(name)
        tensor = _checks.as_tensor("values", values).detach()
        if tensor.dim() < 2 or not tensor.numel():
            raise ValueError(
                f"values must be a matrix (..., m, n), got shape {tuple(tensor.shape)}"
            )
        _checks.finite("values", tensor)
        tensor = (
            tensor.to(home(values), copy=True)
            if tensor.is_complex()
            else make_parameter("values", values, None, None)
        )
        self.shape = tensor.shape[-2], tensor.shape[-1]
        if self.shape[0] == self.shape[1]:
            rounding = 100 * torch.finfo(tensor.dtype).eps * tensor.abs().max()
            self._hermitian = bool((tensor - tensor.mH).abs().max() <= rounding)
        self._hold("values", tensor, values, learn)

    def _matrix(self) -> Tensor:
        return (self.values + self.values.mH) / 2 if self._hermitian else self.values


class Scalar(Letter):
    """A real number that is learned, as `value`; or several, for a batch of models.

    With ``learn=False`` it is no parameter, and gradients flow back to the tensor given.
    """

    value: Tensor

    def __init__(self, value: Any, learn: bool = True, *, name: str | None = None) -> None:
        super().__init__(name)
        self._hold("value", make_parameter("value", value, None, None), value, learn)
        # A plain number has more digits than the default dtype, should the model be in float64.
        self._exact = float(value) if isinstance(value, numbers.Real) else None

    def _node(self) -> Coefficient:
        return Coefficient(((1 + 0j, (self,)),))

    def extra_repr(self) -> str:
        return "..." if self.value.dim() or self.value.is_meta else f"{self.value.item():g}"

    def _widen_(self) -> None:
        if "value" in self._buffers and self.value.requires_grad:  # the caller's own tensor
            return
        unchanged = self._exact is not None and bool(
            self.value == self.value.new_tensor(self._exact)
        )
        self.value.data = self.value.data.double()
        if unchanged and self._exact is not None:
            self.value.data.fill_(self._exact)
