"""What a back end is asked to solve."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .equations import EQUATIONS, Equations

# Tensor code visits the points in chunks of this many point-atom pairs, to bound its memory.
CHUNK_TERMS = 1 << 17


class Problem(NamedTuple):
    """`theta.shape[:-1]` is the batch shape: that of `sigma`, and a prefix of that of `z`.

    All tensors share one device and one precision. `counts`, shaped like `theta`, says how often
    each atom occurs.
    """

    model: str
    p: float
    d: float
    z: Tensor
    theta: Tensor
    sigma: Tensor | None = None
    counts: Tensor | None = None

    @property
    def equations(self) -> Equations:
        return EQUATIONS[self.model]


class Scaled:
    """A problem as (batch, points) and (batch, atoms) tensors, in units where it is of order 1.

    It stays differentiable. `unit` has shape (batch, 1), and is a power of `base`.
    """

    def __init__(self, problem: Problem, dtype: torch.dtype, base: float = 4.0) -> None:
        self.equations = eq = problem.equations
        self.kappa = problem.p / problem.d
        self.dtype = torch.complex128 if dtype == torch.float64 else torch.complex64
        self.batch = problem.theta.shape[:-1].numel()
        self.points = problem.z.shape[problem.theta.dim() - 1 :].numel()
        self.theta = problem.theta.to(dtype).reshape(self.batch, problem.theta.shape[-1])
        self.sigma = (
            torch.zeros_like(self.theta[:, :1])
            if problem.sigma is None
            else problem.sigma.to(dtype).reshape(self.batch, 1)
        )
        counts = torch.ones_like(self.theta) if problem.counts is None else problem.counts
        self.c = counts.to(dtype).reshape(self.theta.shape) / problem.d

        atoms, s2 = self.theta**eq.power, self.sigma**2
        reach = eq.reach(atoms.detach().abs().amax(-1, keepdim=True), s2.detach(), self.kappa)
        self.finite = torch.isfinite(reach)
        exponent = torch.where(reach > 0, reach, 1.0).log2() / math.log2(base)
        self.unit = base ** exponent.round()
        self.atoms, self.s2 = atoms / self.unit, s2 / self.unit
        self.weights = eq.weights(self.atoms, self.c)
        self.z = self.rows(problem.z) / self.unit

    def rows(self, per_point: Tensor) -> Tensor:
        return per_point.to(self.dtype).reshape(self.batch, self.points)

    def chunks(self) -> list[slice]:
        size = max(1, CHUNK_TERMS // max(1, self.atoms.numel()))
        return [slice(start, start + size) for start in range(0, max(1, self.points), size)]
