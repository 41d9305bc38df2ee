"""From an expression to its Cauchy transform, at the letters' present values."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._errors import SingularError
from .._statistics.axis import heights_at_zero, is_outside, two_heights
from ._algebra import Inverse, Sum
from ._dyson import Equation, Reduction
from ._evaluate import norm
from ._function import Dyson, kernel_lacks
from ._linearize import Pencil
from ._pairing import Pattern


class Transform(NamedTuple):
    """Of a flat batch of models. Called with z ``(models, points)``, it gives G and the status."""

    pattern: Pattern
    use_kernel: bool
    reach: Tensor
    equation: Equation

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        z = z.to(self.equation.level.dtype)
        G, _, status = Dyson.apply(self.pattern, self.use_kernel, self.reach, z, *self.equation)
        return G, status

    def select(self, rows: slice) -> Transform:
        parts = (*(part[rows] for part in self.equation[:4]), *self.equation[4:])
        return self._replace(reach=self.reach[rows], equation=Equation._make(parts))


class Solver:
    def __init__(self, expression: Sum) -> None:
        self.expression, self.reduction = expression, Reduction(Pencil(expression))
        distinct: dict[frozenset[object], Inverse] = {}
        for found in expression.inverses():
            distinct.setdefault(frozenset([found.key(), found.adjoint().key()]), found)
        # Each inverse, with a self-adjoint expression that is singular where its argument is.
        self.inverses = [
            (found, Solver(M if (M := found.inner).key() == M.H.key() else M.H @ M))
            for found in distinct.values()
        ]

    def prepare(
        self, batch: torch.Size, device: torch.device, backend: str, check: bool
    ) -> Transform:
        """Where an inverse does not exist this raises or, without `check`, every point fails."""
        like = torch.zeros((), dtype=_checks.widest_dtype(device), device=device)
        reach = norm(self.expression, like).expand(batch).flatten()
        for term, solver in self.inverses:
            with torch.no_grad():
                inner = solver.prepare(batch, device, backend, check)
                heights = heights_at_zero(inner.reach)
                regular = is_outside(inner(two_heights(0 * heights, heights))[0]).any(-1)
            if check and not (regular | ~inner.reach.isfinite()).all():
                raise SingularError(
                    f"{term} does not exist: the singular values of its argument reach down to "
                    "zero, or to rounding error. Add a multiple of the identity, or use more rows"
                )
            reach = torch.where(regular, reach, torch.nan)
        equation = self.reduction.equation(batch, like.dtype.to_complex(), device)
        pattern = self.reduction.pairing.pattern
        lacks = kernel_lacks(pattern, equation)
        if lacks and backend == "native":
            raise RuntimeError(f'backend="native" is not available: {lacks}')
        return Transform(pattern, not lacks and backend != "torch", reach, equation)
