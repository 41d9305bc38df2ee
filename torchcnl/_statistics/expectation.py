"""The mean of a function of the eigenvalues.

The function is replaced by a polynomial on each of a few panels. A polynomial's integral over its
panel is ``-Im / pi`` of that of its product with G, along an arc through the upper half-plane from
one end to the other. So atoms, gaps and edges need not be found, and the result is a weighted sum
of the function's values, with weights that are linear in G.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from .. import _checks
from .._checks import Array
from .._errors import ConvergenceError
from . import panels as _panels
from .law import NO_MASS, Law, host
from .panels import NODES, TO_SERIES, Fit, Function, place

_WANTED, _ENOUGH = 1e-9, 1e-6  # errors, over the mean of |f|
_LEVELS, _ROUNDS, _MOST_PANELS = 3, 40, 4000  # splits between two solves; solves; panels
_NARROWEST = 1e-13
# An atom on the end of a panel spoils the masses. Another outer end moves all the others.
_STRETCHES = (1.0137, 1.2391, 1.5772)


def _arc() -> tuple[Array, Array]:
    """Points from -1 to 1, and the trapezoid rule's weights.

    They crowd geometrically toward each end, down to 1e-7, and meet it at a right angle. So the
    rule's error, exp(-pi^2 / step), holds wherever the spectrum lies. The middle is lowered, to
    where polynomials are still small.
    """
    step = 0.38
    t = step * np.arange(-48, 49) + 0.5j * np.pi
    bend = np.tanh(t / 3)
    s = (t - 1.5 * bend) / 2
    weights = step * (1 + bend**2) / 4 / np.cosh(s) ** 2
    weights[[0, -1]] /= 1 - np.exp(-step)  # G hardly changes below the last point
    return np.tanh(s), weights


_ARC, _ARC_WEIGHTS = _arc()
_LAGRANGE = torch.from_numpy(chebyshev.chebvander(_ARC, len(NODES) - 1) @ TO_SERIES)


class _Solved(NamedTuple):
    panels: Array
    weights: Tensor  # (..., panels, nodes)
    size: Array  # (..., panels): the sum of the moduli of a mass's terms

    def replace(self, old: Array, new: _Solved) -> _Solved:
        return _Solved(
            np.concatenate([self.panels[~old], new.panels]),
            torch.cat([self.weights[..., torch.from_numpy(~old), :], new.weights], -2),
            np.concatenate([self.size[..., ~old], new.size], -1),
        )


def expect(
    law: Law, f: Callable[[Tensor], Tensor], batch: torch.Size, resolution: Callable[[], float]
) -> Tensor:
    """`f` maps points ``(n,)`` to values ``(..., n)``, whose rounding is `resolution()`."""

    @torch.no_grad()
    def values(x: Array) -> Array:
        return host(f(torch.from_numpy(x)))

    for stretch in _STRETCHES:
        with np.errstate(all="ignore"):
            solved, fit, point = _refine(law, values, batch, law.reach.max() * stretch, resolution)
        weights = host(solved.weights)
        if np.abs(weights.sum((-2, -1)) - 1).max() < 100 * _WANTED:
            break
    else:
        raise ConvergenceError("the spectrum's mass does not add up to 1, so no mean is returned")
    used = ~_is_empty(weights.sum(-1), solved.size) & (fit.finite == 1)
    kept = np.flatnonzero(_anywhere(used))
    x = place(solved.panels[kept] * ~point[kept, None], NODES)[0]
    at_nodes = f(torch.from_numpy(x.ravel())).unflatten(-1, x.shape)
    at_nodes = torch.where(torch.from_numpy(used[..., kept, None]), at_nodes, 0)
    return (at_nodes * solved.weights[..., torch.from_numpy(kept), :]).sum((-2, -1))


def _solve(law: Law, panels: Array, batch: torch.Size) -> _Solved:
    z, slope = place(panels, _ARC)
    terms = law(z.reshape(1, -1)).reshape(*batch, *z.shape)
    terms = terms * torch.from_numpy(slope * _ARC_WEIGHTS / -np.pi)
    return _Solved(panels, (terms @ _LAGRANGE).imag, np.abs(host(terms)).sum(-1))


def _is_empty(mass: Array, size: Array) -> Array:
    return np.abs(mass) < 10 * NO_MASS * size


def _anywhere(mask: Array) -> Array:
    """For each panel, whether it holds for any entry of the batch."""
    return np.asarray(mask.reshape(-1, mask.shape[-1]).any(0))


def _refine(
    law: Law, f: Function, batch: torch.Size, reach: float, resolution: Callable[[], float]
) -> tuple[_Solved, Fit, Array]:
    """Splits the panels where the mass times the interpolant's error is too large."""

    def solve(panels: Array) -> _Solved:
        return _solve(law, _resolved(f, panels, law.positive, resolution), batch)

    solved = solve(np.array([[-reach, reach]]))
    for rounds in itertools.count():
        fit = _panels.fit(f, solved.panels)
        if (point := _points(law, solved.panels, fit)).any():
            fit = _panels.fit(f, solved.panels * ~point[:, None])
        _checks.broadcast(model=batch, f=fit.error.shape[:-1])
        weights = host(solved.weights)
        mass = weights.sum(-1)
        full = ~_is_empty(mass, solved.size)
        _require_values(solved.panels, point, full & (fit.finite == 0) & (mass > _WANTED), mass)

        scale = (np.abs((weights * fit.moduli).sum(-1)) * full).sum(-1, keepdims=True)
        unknown = np.where(fit.finite == 1, fit.error, np.maximum(fit.largest, scale.clip(1e-300)))
        errors = full * (np.abs(mass) * unknown + NO_MASS * solved.size * fit.largest)
        wanted = scale * max(_WANTED, 10 * resolution())
        total = errors.sum(-1, keepdims=True)
        share = wanted / np.maximum(full.sum(-1, keepdims=True), 1)
        width = np.diff(solved.panels)[:, 0]
        poor = _anywhere((total > wanted) & (errors > share)) & ~point
        poor &= width > np.maximum(_NARROWEST * np.abs(solved.panels[:, 0]), 1e-120 * reach)
        if not poor.any() or len(poor) > _MOST_PANELS or rounds > _ROUNDS:
            break
        try:
            solved = solved.replace(
                poor, solve(_panels.split(f, solved.panels[poor], law.positive))
            )
        except ConvergenceError:  # so near the axis that rounding decides
            break
    if (total > np.maximum(wanted, _ENOUGH * scale)).any():
        worst = solved.panels[errors.reshape(-1, len(point)).max(0).argmax()]
        raise ConvergenceError(
            f"the mean of f did not converge near the eigenvalue {worst.mean():.6g}: it may be "
            "infinite, or f too rough there"
        )
    return solved, fit, point


def _is_rough(fit: Fit, resolution: float) -> Array:
    inexact = fit.error > fit.largest * max(_WANTED / 4, 10 * resolution)
    return _anywhere((fit.finite > 0) & (inexact | (fit.finite < 1)))


def _resolved(f: Function, panels: Array, positive: bool, resolution: Callable[[], float]) -> Array:
    """Split a few times for the function's sake alone, since that costs no solve."""
    done = []
    for _ in range(_LEVELS):
        rough = _is_rough(_panels.fit(f, panels), resolution())
        done.append(panels[~rough])
        if not len(panels := _panels.split(f, panels[rough], positive)):
            break
    return np.concatenate([*done, panels])


def _points(law: Law, panels: Array, fit: Fit) -> Array:
    """Marks the central panel if f is not smooth there, and it holds an atom and nothing else."""
    central = (panels[:, 0] == -panels[:, 1]) & (_is_rough(fit, 0) | _anywhere(fit.finite == 0))
    if not central.any():
        return central
    alone = law.zero.atom.any() and law.zero.rest.max() < _ENOUGH
    return central & alone & (panels[:, 1] <= law.zero.radius.min())


def _require_values(panels: Array, point: Array, bad: Array, mass: Array) -> None:
    if bad.any():
        index = tuple(np.argwhere(bad)[0])
        low, high = panels[index[-1]]
        where = "at 0" if point[index[-1]] else f"from {low:.6g} to {high:.6g}"
        raise ValueError(
            f"f is not finite {where}, where the spectrum has "
            f"{np.broadcast_to(mass, bad.shape)[index]:.3g} of its mass"
        )
