"""A flat batch of spectra, each known by its Cauchy transform."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._autograd.tracing import host
from .._checks import Array
from .._errors import ConvergenceError

NO_MASS = 1e-11  # about the error of a mass
_RUNG, _RUNGS, _DEEPEST = 16.0, 13, 1e-120


class Zero(NamedTuple):
    """What lies around zero, where a low rank puts an atom and a square matrix a hard edge."""

    atom: Array  # its mass
    radius: Array  # within this distance of zero there is only the mass `rest` besides
    rest: Array  # nothing, unless rounding keeps the solver from coming nearer
    floor: Array  # within this distance lies much less than one more eigenvalue


def unsolved(x: float) -> ConvergenceError:
    return ConvergenceError(f"the Cauchy transform did not converge near the eigenvalue {x:.6g}")


def aitken(first: Tensor, second: Tensor, third: Tensor) -> Tensor:
    """The limit of a sequence whose error falls by a constant factor."""
    ratio = ((third - second) / (second - first)).detach().nan_to_num().clamp(0, 0.95)
    return third + (third - second) * (ratio / (1 - ratio))


def pole(z: Tensor, G: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """The mass and the place of an atom that stands out, from ``G = c + mass / (z - place)``.

    The last dimension has three points, the lowest first. Without such an atom the mass is 0. The
    place's imaginary part is about its error.
    """
    (z1, z2, z3), (G1, G2, G3) = z.unbind(-1), G.unbind(-1)

    def fitted(near: Tensor, far: Tensor) -> tuple[Tensor, Tensor]:
        apart = (z3 - z1) * far / (near - far)
        return near * apart * (apart + z2 - z1), apart

    near, far = (G1 - G2) / (z2 - z1), (G2 - G3) / (z3 - z2)
    mass, apart = fitted(near.detach(), far.detach())
    seen = (mass.real > least) & (mass.imag.abs() < 1e-3 * mass.real)
    seen &= ((z1 - apart).imag.abs() < 1e-3 * apart.abs()) & (apart.abs() < 1e4 * z1.imag)
    mass, apart = fitted(torch.where(seen, near, 1), torch.where(seen, far, 0.5))
    return mass.real * seen, torch.where(seen, z1 - apart, z1.real + 0j)


class Law:
    """Called with points ``(models or 1, n)``, it gives G on the CPU, in double precision.

    Args:
        solve: G for the given rows of the batch, with NaN where a point fails.
        d: The number of eigenvalues.
        reach: For each model a bound on their moduli or, unless it is `bounded`, a rough size.
        positive: Whether none can be negative.
        finest: Under this share of `reach`, rounding may have moved an atom off zero.
    """

    rounding = 0.0  # of the precision that the model answers in

    def __init__(
        self,
        solve: Callable[[Tensor, slice], Tensor],
        d: int,
        reach: Tensor,
        positive: bool,
        finest: float = 1e-30,
        bounded: bool = True,
    ) -> None:
        self._solve, self._rows, self._finest = solve, slice(None), finest
        self.positive, self.size = positive, host(reach)
        self.least_atom = 0.01 / d  # a true one holds a whole eigenvalue
        if not np.isfinite(self.size).all():
            raise ValueError("a parameter is so large that the spectrum overflows; rescale it")
        self.reach = self.size = np.where(self.size > 0, self.size, 1.0)
        if not bounded:
            self.reach = self._beyond()
        # In steps, so that a small change of the parameters leaves the points where they are.
        self.reach = 2 ** (np.ceil(2 * np.log2(1.05 * self.reach)) / 2)

    @torch.no_grad()
    def _beyond(self) -> Array:
        """A bound, from the y at which ``y^2 (1 + y Im G(iy))`` has grown to the mean square."""
        height = self.size[:, None]
        for _ in range(_RUNGS**2):
            y = height * [1.0, 4.0]
            square = y**2 * (1 + y * host(self(1j * y)).imag)
            if not (growing := square[:, 1:] > 1.01 * square[:, :1]).any():
                return 8 * height[:, 0]
            height = np.where(growing, 4 * height, height)
        raise ConvergenceError("the spectrum has no finite bound")

    def one(self, row: int) -> Law:
        law = copy.copy(self)
        vars(law).pop("zero", None)
        law._rows = rows = slice(row, row + 1)
        law.reach, law.size = self.reach[rows], self.size[rows]
        return law

    def attempt(self, z: Any) -> Tensor:
        """G with NaN where a point fails, as it may near an atom or hard edge of an inverse."""
        z = z if isinstance(z, Tensor) else torch.from_numpy(np.asarray(z, complex))
        return self._solve(z.expand(len(self.reach), -1), self._rows).cpu()

    def __call__(self, z: Any) -> Tensor:
        G = self.attempt(z)
        if not (good := np.isfinite(host(G))).all():
            first = np.broadcast_to(host(z) if isinstance(z, Tensor) else z, good.shape)[~good][0]
            raise unsolved(first.real)
        return G

    @functools.cached_property
    @torch.no_grad()
    def zero(self) -> Zero:
        """``-y Im G(iy)`` is about the mass within y of zero, and falls to that of the atom."""
        heights = masses = np.empty((len(self.reach), 0))
        while True:
            rungs = heights.shape[1] + np.arange(_RUNGS)
            lower = self.size[:, None] * _RUNG**-rungs
            found = -lower * host(self.attempt(1j * lower)).imag
            heights, masses = np.hstack([heights, lower]), np.hstack([masses, found])
            solved = np.isfinite(masses).cumprod(1, bool)
            masses = np.fmin.accumulate(np.where(solved, masses, np.nan), 1)
            depth, last = _RUNG ** -rungs[-1], masses[:, -1]
            level = masses[:, -2] - last < NO_MASS
            done = (last < NO_MASS) | ~solved[:, -1] | (level & (depth < _RUNG**2 * self._finest))
            if done.all() or depth < _DEEPEST:
                break
        rows, count = np.arange(len(last)), solved.sum(1)
        if (count < 4).any():
            raise unsolved(0)
        lowest = count - 2  # the last one that was solved may have few digits
        limit = host(aitken(*(torch.from_numpy(masses[rows, lowest - k]) for k in (2, 1, 0))))
        atom = np.where(limit > self.least_atom, limit, 0)

        def first(mass: float) -> Array:
            return np.minimum((masses - atom[:, None] >= mass).sum(1), lowest)

        inner, floor = (rows, first(NO_MASS)), (rows, first(self.least_atom))
        return Zero(atom, heights[inner], masses[inner] - atom, heights[floor])
