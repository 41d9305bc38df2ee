"""Generalised least squares of ``sum b / (b + kappa) = df``, at imaginary ridges.

The data gives both ``kappa`` and ``df``, so a trial spectrum costs one sum and no fixed point.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from ..._checks import Array
from ..linalg import product, solve
from .curve import Curve

# In the logarithm of the ridge: the nodes' spacing, and how far they go from any eigenvalue. The
# curve is smooth on a scale of pi / 2, so closer nodes add nothing.
_SPACING, _REACH = 0.6, 2.0
# The share of each node's variance that is taken as independent of the others: it stands for
# the terms that the central limit theorem drops.
_NUGGET = 3e-3
# The objective is a negative log-likelihood: a step that gains less changes no conclusion.
_NEGLIGIBLE_GAIN, _RELATIVE_GAIN = 0.02, 1e-3
_MAX_STEPS = 80
_MAX_MOVE = 0.7  # of a log-eigenvalue in one step
# With rows and columns that differ by fewer, the last eigenvalues fall by random factors. The
# central limit theorem does not hold for those, so they get no nodes.
_NEARLY_SQUARE = 8


def bounded_exp(log_b: Array) -> Array:
    """A poor start may be anywhere, and must still have a finite misfit."""
    return np.exp(np.minimum(np.maximum(log_b, -100), 100))


@dataclass(frozen=True)
class Family:
    """Spectra as a function of coefficients x, which have a standard normal prior.

    The value ``exp(offset + design @ x)`` occurs ``counts + count_design @ x`` times.
    """

    offset: Array
    design: Array
    counts: Array
    count_design: Array | None = None

    def at(self, x: Array) -> tuple[Array, Array]:
        moved = 0 if self.count_design is None else self.count_design @ x
        return bounded_exp(self.offset + self.design @ x), self.counts + moved


@dataclass(frozen=True)
class Fit:
    x: Array
    misfit: float
    converged: bool

    @property
    def objective(self) -> float:
        return self.misfit + float(self.x @ self.x) / 2


@dataclass(frozen=True)
class Nodes:
    """The curve at its nodes. `whiten` makes the real and imaginary parts of the errors there
    independent, with variance 1."""

    kappa: Array
    df: Array
    freedom: int
    beta: int
    whiten: Array

    @classmethod
    def of(cls, curve: Curve, p: int) -> Nodes:
        erratic = np.clip(_NEARLY_SQUARE - abs(curve.freedom - p), 0, len(curve.values) // 4)
        logs = np.log(curve.values[: len(curve.values) - erratic])
        grid = np.arange(logs[0] + _REACH, logs[-1] - _REACH - _SPACING, -_SPACING)
        grid = grid[np.abs(grid[:, None] - logs).min(1) <= _REACH + _SPACING]
        return cls(*curve.at(1j * np.exp(grid)), curve.freedom, curve.beta, np.eye(2 * len(grid)))

    def weighted(self, b: Array, counts: Array) -> Nodes:
        """With the errors' covariance for this population.

        By the central limit theorem for linear statistics it is ``-(2 / beta) d1 d2 log(E)``, where
        ``E = 1 - sum u1 u2 / n``, ``u = b / (b + kappa)``, and the derivatives are by log kappa.
        """
        n, u = self.freedom, b / (b + self.kappa[:, None])
        f = u * np.sqrt(counts / n)
        # The population may be a poor guess yet. The data's own E keeps the covariance definite.
        room = (self.kappa * (1 - self.df / n)).imag / self.kappa.imag
        limit = np.clip(1 - room, 1 / n, 1 - 1e-3 / n)
        f *= np.sqrt(limit / np.maximum((np.abs(f) ** 2).sum(1), limit))[:, None]
        s = f * (1 - u)

        def moments(f2: Array, s2: Array) -> Array:
            E = 1 - product(f, f2.T)
            return (product(s, s2.T) + product(s, f2.T) * product(f, s2.T) / E) / E / self.beta

        plain, mixed = moments(f, s), moments(f.conj(), s.conj())
        corner = (plain - mixed).imag
        C = np.block([[(mixed + plain).real, corner], [corner.T, (mixed - plain).real]])
        # The sum's own mean is off by about this, which matters where nothing else fluctuates.
        bias = np.abs((u * (1 - u)) @ counts / n) ** 2
        C += np.diag(np.tile(_NUGGET * (mixed.diagonal().real + bias), 2))
        lower = torch.linalg.cholesky(torch.from_numpy(C))
        eye = torch.eye(len(C), dtype=lower.dtype)
        return replace(self, whiten=torch.linalg.solve_triangular(lower, eye, upper=False).numpy())

    def residual(self, b: Array, counts: Array) -> Array:
        error = self.df - (b / (b + self.kappa[:, None]) * counts).sum(1)
        return self.whiten @ np.concatenate([error.real, error.imag])

    def linearize(self, family: Family, x: Array) -> tuple[Array, Array, Array]:
        """The residual, its slopes by x, and the curvature by each log-eigenvalue that those miss.

        Spreading equal values changes nothing to first order, so without the last, steps overshoot.
        """
        b, counts = family.at(x)
        residual, u = self.residual(b, counts), b / (b + self.kappa[:, None])
        first = u * (1 - u) * counts
        slopes = product(_parts(first), family.design)
        if family.count_design is not None:
            slopes += _parts(u) @ family.count_design
        bend = -(residual @ self.whiten) @ _parts(first * (1 - 2 * u))
        return residual, product(self.whiten, slopes), np.maximum(bend, 0)


def _parts(values: Array) -> Array:
    return np.concatenate([values.real, values.imag])


def fit(nodes: Nodes, family: Family, start: Array) -> Fit:
    """The most probable coefficients, by Gauss-Newton steps with Levenberg-Marquardt damping."""

    def at(x: Array) -> Fit:
        b, counts = family.at(x)
        residual = nodes.residual(b, counts)
        return Fit(x, float(residual @ residual) / 2 if counts.min() >= 0 else np.inf, False)

    best, damping, eye, moved = at(start), 0.0, np.eye(len(start)), True
    for _ in range(_MAX_STEPS):
        if moved:
            residual, slopes, bend = nodes.linearize(family, best.x)
            both = np.concatenate([slopes, np.sqrt(bend)[:, None] * family.design])
            gradient, curvature = residual @ slopes - best.x, product(both.T, both)
        step = solve(curvature + (1 + damping) * eye, gradient)
        gain, move = gradient @ step, np.abs(family.design @ step).max()
        finished = gain / 2 < _NEGLIGIBLE_GAIN + _RELATIVE_GAIN * best.objective
        trial = at(best.x + step * (_MAX_MOVE / max(move, _MAX_MOVE)))
        if moved := trial.objective < best.objective:
            best, damping = trial, damping / 5
        else:  # damp by the curvature along the step, which about halves the next one
            damping = 2 * damping + gain / max(step @ step, 1e-300)
        if finished:
            return replace(best, converged=True)
    return best


def evidence(nodes: Nodes, family: Family, found: Fit) -> tuple[float, Array]:
    """Laplace's approximation of the log evidence, and the coefficients' posterior precision."""
    slopes = nodes.linearize(family, found.x)[1]
    precision = product(slopes.T, slopes) + np.eye(slopes.shape[1])
    return -found.objective - torch.from_numpy(precision).logdet().item() / 2, precision
