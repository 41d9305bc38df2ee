"""Fisher scoring of the Cauchy cross-entropy on fixed nodes, for a batch of small problems.

Arrays are NumPy float64 with the batch first; the fixed points are solved by the kernel. Each row
is damped and stopped on its own, so its result does not depend on the rest of the batch.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from .._backends.arrays import transform
from .._backends.equations import EQUATIONS
from .._checks import Array
from .linalg import product, solve

# The objective is a negative log-likelihood: a step that gains less changes no conclusion.
_NEGLIGIBLE_GAIN = 0.02
_RELATIVE_GAIN = 1e-3
_MAX_STEPS = 80
_MAX_MOVE = 1.0  # of an atom's or sigma's logarithm, in one step


class Rows:
    """A dataclass whose array fields all have the batch first."""

    def take(self, rows: Array) -> Self:
        values = {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        arrays = {name: v[rows] for name, v in values.items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[type-var]


@dataclass(frozen=True)
class Target(Rows):
    """The data at nodes `z`, where a transform G has mass ``-Im(G * weight)``.

    The misfit is ``strength * sum(q log(q / m) - q + m)``, the cross-entropy less its minimum.
    """

    model: str
    p: float
    d: float
    z: Array
    weight: Array
    mass: Array
    strength: Array

    def misfit(self, G: Array) -> Array:
        q, m = self.mass, -(G * self.weight).imag
        return self.strength * (q * np.log(q / m) - q + m).sum(-1)

    def standardize(self, G: Array, slopes: Array) -> tuple[Array, Array]:
        """The residual and the masses' slopes, scaled so that least squares is the scoring step."""
        m = -(G * self.weight).imag
        scale = np.sqrt(self.strength[:, None] / m)
        return scale * (self.mass - m), scale[..., None] * slopes

    def pressure(self, G: Array, residual: Array) -> Array:
        """Minus the misfit's derivative by each mass."""
        return residual * np.sqrt(self.strength[:, None] / -(G * self.weight).imag)


@dataclass(frozen=True)
class Family(Rows):
    """Models as a function of coefficients x, which have a standard normal prior.

    atoms * exp(design @ x), and sigma * exp(sigma_design . x).
    """

    atoms: Array
    design: Array
    counts: Array
    sigma: Array | None = None
    sigma_design: Array | None = None

    def at(self, x: Array) -> tuple[Array, Array | None, Array]:
        """The atoms, sigma and counts."""
        atoms, sigma, counts = self.atoms * np.exp(_apply(self.design, x)), self.sigma, self.counts
        if self.sigma_design is not None:
            sigma = sigma * np.exp((self.sigma_design * x).sum(-1))
        return atoms, sigma, counts


@dataclass(frozen=True)
class Fit:
    x: Array
    G: Array
    misfit: Array
    converged: Array

    @property
    def objective(self) -> Array:
        return self.misfit + 0.5 * (self.x**2).sum(-1)


def _apply(matrix: Array, vector: Array) -> Array:
    """Not by NumPy's BLAS, for the reason that `product` gives."""
    return np.einsum("...ij,...j->...i", matrix, vector)


def linearize(target: Target, family: Family, x: Array, G: Array) -> tuple[Array, Array, Array]:
    """The standardized residual (batch, nodes), its slopes by x (batch, nodes, coefficients), and
    the misfit's curvature by each log-atom that those slopes miss (batch, atoms).

    Spreading equal atoms changes nothing to first order, so without the last, steps overshoot.
    """
    eq, kappa = EQUATIONS[target.model], target.p / target.d
    theta, sigma, counts = family.at(x)
    s2 = 0 if sigma is None else sigma[:, None] ** 2
    atoms, c, unknown = theta**eq.power, counts / target.d, eq.convert(G)
    inverse = 1 / (eq.pole(unknown, target.z, s2, kappa)[..., None] - atoms[:, None])
    table, weights = inverse * inverse, eq.weights(atoms, c).astype(complex)
    dG = eq.derivatives(
        unknown, target.z, s2, kappa, _apply(inverse, weights), -_apply(table, weights)
    )
    pull = -dG.atom * target.weight
    table *= pull[..., None]
    slopes = product(table.imag, (eq.power * c * atoms)[..., None] * family.design)
    if family.sigma_design is not None:
        slopes -= (2 * s2 * dG.s2 * target.weight).imag[..., None] * family.sigma_design[:, None]
    residual, slopes = target.standardize(G, slopes)
    table *= inverse
    second = _apply(table.imag.swapaxes(1, 2), target.pressure(G, residual))
    return residual, slopes, np.maximum(-2 * c * (eq.power * atoms) ** 2 * second, 0)


def _evaluate(target: Target, family: Family, x: Array, guess: Array | None) -> tuple[Array, Array]:
    G = transform(target.model, target.p, target.d, target.z, *family.at(x), guess, check=False)
    with np.errstate(invalid="ignore", divide="ignore"):
        return G, target.misfit(G)


def score(target: Target, family: Family, start: Array | None = None) -> Fit:
    """The most probable coefficients, by Fisher scoring with Levenberg-Marquardt damping."""
    batch, size = family.design.shape[0], family.design.shape[-1]
    x = np.zeros((batch, size)) if start is None else start.copy()
    G, misfit = _evaluate(target, family, x, None)
    converged, damping = np.zeros(batch, bool), np.zeros(batch)
    rows, alive = np.arange(batch), np.isfinite(misfit)
    for _ in range(_MAX_STEPS):
        if not alive.all():
            rows, target, family = rows[alive], target.take(alive), family.take(alive)
        if not len(rows):
            break
        here = x[rows]
        residual, slopes, bend = linearize(target, family, here, G[rows])
        transposed = slopes.transpose(0, 2, 1)
        gradient, fisher = _apply(transposed, residual) - here, product(transposed, slopes)
        fisher += product(family.design.swapaxes(1, 2), bend[..., None] * family.design)
        damped = fisher + (1 + damping[rows, None, None]) * np.eye(size)
        step = solve(damped, gradient[..., None])[..., 0]
        before = misfit[rows] + 0.5 * (here**2).sum(-1)
        finished = (gradient * step).sum(-1) / 2 < _NEGLIGIBLE_GAIN + _RELATIVE_GAIN * before

        move = np.abs(_apply(family.design, step)).max(-1)
        if family.sigma_design is not None:
            move = np.maximum(move, np.abs((family.sigma_design * step).sum(-1)))
        trial = here + step * (_MAX_MOVE / np.maximum(move, _MAX_MOVE))[:, None]
        trial_G, trial_misfit = _evaluate(target, family, trial, G[rows])
        better = trial_misfit + 0.5 * (trial**2).sum(-1) < before
        moved = rows[better]
        x[moved], G[moved], misfit[moved] = trial[better], trial_G[better], trial_misfit[better]
        # After a failure, damp by the curvature along the step, which about halves the next one.
        curvature = (gradient * step).sum(-1) / np.maximum((step**2).sum(-1), 1e-300)
        damping[rows] = np.where(better, damping[rows] / 5, 2 * damping[rows] + curvature)
        converged[rows], alive = finished, ~finished
    return Fit(x, G, misfit, converged)
