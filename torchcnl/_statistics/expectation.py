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
from .._autograd.tracing import host
from .._checks import Array
from .._errors import ConvergenceError
from . import panels as _panels
from .law import NO_MASS, Law, pole
from .panels import NODES, TO_SERIES, Fit, Function, place

_WANTED, _ENOUGH = 1e-9, 1e-6  # errors, over the mean of |f|
_LEVELS, _ROUNDS, _MOST_PANELS = 3, 40, 4000  # splits between two solves; solves; panels
_NARROWEST = 1e-13
_CLEAR = 14  # from this point of an arc on, G keeps 11 digits beside an atom on its end
# An atom just beside the end of a panel spoils the masses. Another outer end moves all the others.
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
    atoms: Tensor  # (..., panels): the mass of an atom on the right end, which `weights` leave out

    def replace(self, old: Array, new: _Solved) -> _Solved:
        return _Solved(
            np.concatenate([self.panels[~old], new.panels]),
            torch.cat([self.weights[..., torch.from_numpy(~old), :], new.weights], -2),
            np.concatenate([self.size[..., ~old], new.size], -1),
            torch.cat([self.atoms[..., torch.from_numpy(~old)], new.atoms], -1),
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
        if np.abs((weights.sum(-1) + host(solved.atoms)).sum(-1) - 1).max() < 100 * _WANTED:
            break
    else:
        raise ConvergenceError("the spectrum's mass does not add up to 1, so no mean is returned")

    used = ~_is_empty(weights.sum(-1), solved.size) & (fit.finite == 1) & ~point
    kept = _anywhere(used)
    x = place(solved.panels[kept], NODES)[0]
    at_nodes = f(torch.from_numpy(x.ravel())).unflatten(-1, x.shape)
    at_nodes = torch.where(torch.from_numpy(used[..., kept, None]), at_nodes, 0)
    mean = (at_nodes * solved.weights[..., torch.from_numpy(kept), :]).sum((-2, -1))
    if (central := _anywhere(point)).any():
        masses = (solved.weights.sum(-1) * torch.from_numpy(point))[..., torch.from_numpy(central)]
        mean = mean + _at_atoms(f, np.zeros(1), masses)
    if (ends := _anywhere(host(solved.atoms) > 0)).any():
        # A jump of f is located to about 13 digits, and the threshold that the user wrote has
        # fewer.
        places = np.array([float(f"{end:.11e}") for end in solved.panels[ends, 1]])
        mean = mean + _at_atoms(f, places, solved.atoms[..., torch.from_numpy(ends)])
    return mean


def _at_atoms(f: Callable[[Tensor], Tensor], x: Array, masses: Tensor) -> Tensor:
    values = torch.where(masses > 0, f(torch.from_numpy(x)), 0)
    if not (finite := np.isfinite(host(values))).all():
        index = tuple(np.argwhere(~finite)[0])
        raise _no_value(f"at {x[index[-1]]:.6g}", host(masses.expand_as(values))[index])
    return (masses * values).sum(-1)


def _no_value(where: str, mass: float) -> ValueError:
    return ValueError(f"f is not finite {where}, where the spectrum has {mass:.3g} of its mass")


def _solve(law: Law, panels: Array, batch: torch.Size) -> _Solved:
    z, slope = map(torch.from_numpy, place(panels, _ARC))
    G = law(z.reshape(1, -1)).reshape(*batch, *z.shape)
    steps = slope * torch.from_numpy(_ARC_WEIGHTS / -np.pi)
    moduli, atoms = np.abs(host(G) * host(steps)), G.real.new_zeros(G.shape[:-1])
    # A kink is often put on an atom, and the cut then goes through it.
    if moduli[..., [0, -1]].max() > law.least_atom / 10:
        count = torch.from_numpy(np.arange(len(_ARC)))
        for end, steps_up in enumerate((count, count.flip(0))):
            foot, nodes = torch.from_numpy(panels[:, end : end + 1]), steps_up[_CLEAR::2][:3]
            atoms, apart = pole(z[:, nodes] - foot, G[..., nodes], law.least_atom)
            atoms = atoms * (apart.real.abs() < 1e-9 * foot[:, 0].abs())
            G = G - atoms[..., None] / (z - foot - apart.real[..., None])
            G = torch.where((atoms[..., None] > 0) & (steps_up < _CLEAR), G[..., nodes[:1]], G)
    return _Solved(panels, ((G * steps) @ _LAGRANGE).imag, moduli.sum(-1), atoms)


def _is_empty(mass: Array, size: Array) -> Array:
    return np.abs(mass) < 10 * NO_MASS * size


def _anywhere(mask: Array) -> Array:
    """For each panel, whether it holds for any entry of the batch."""
    return np.asarray(mask.reshape(-1, mask.shape[-1]).any(0))


class _Errors(NamedTuple):
    """The estimated errors of the mean."""

    each: Array  # (..., panels)
    scale: Array  # (..., 1): the mean of |f|
    poor: Array  # (panels,): which to split
    point: Array  # (..., panels): where the central panel stands for an atom at zero alone


def _errors(law: Law, solved: _Solved, fit: Fit, tolerance: float) -> _Errors:
    """A panel's error is its mass times that of the interpolant."""
    weights, (low, high) = host(solved.weights), solved.panels.T
    full = ~_is_empty(mass := weights.sum(-1), solved.size)
    # |f| has a kink wherever f is 0, so its interpolant's mean can be far too large.
    relative = fit.moduli / fit.largest[..., None].clip(1e-300)
    first, second = (np.abs((weights * relative**k).sum(-1)) for k in (1, 2))
    sizes = np.minimum(first, np.sqrt(np.abs(mass) * second)) * full + host(solved.atoms)
    scale = (sizes * fit.largest).sum(-1, keepdims=True)
    unknown = np.where(fit.finite == 1, fit.error, np.maximum(fit.largest, scale.clip(1e-300)))
    share = scale * tolerance / np.maximum(full.sum(-1, keepdims=True), 1)

    point = (low == -high) & (np.abs(mass) * unknown > share)
    if point.any():
        alone = (law.zero.atom > 0) & (law.zero.rest < _ENOUGH)
        point &= (alone[:, None] & (high <= law.zero.radius[:, None])).reshape(mass.shape)
    if (bad := full & ~point & (fit.finite == 0) & (mass > _WANTED)).any():
        index = tuple(np.argwhere(bad)[0])
        where = f"from {low[index[-1]]:.6g} to {high[index[-1]]:.6g}"
        raise _no_value(where, np.broadcast_to(mass, bad.shape)[index])

    each = (full & ~point) * (np.abs(mass) * unknown + NO_MASS * solved.size * fit.largest)
    poor = (each.sum(-1, keepdims=True) > scale * tolerance) & (each > share)
    return _Errors(each, scale, _anywhere(poor), point)


def _refine(
    law: Law, f: Function, batch: torch.Size, reach: float, resolution: Callable[[], float]
) -> tuple[_Solved, Fit, Array]:
    """Splits the panels whose error is too large. The last result is `_Errors.point`."""
    levels = _LEVELS

    def solve(panels: Array) -> _Solved:
        return _solve(law, _resolved(f, panels, law.positive, resolution, levels), batch)

    solved = solve(np.array([[-reach, reach]]))
    for rounds in itertools.count():
        fit, (low, high) = _panels.fit(f, solved.panels), solved.panels.T
        _checks.broadcast(model=batch, f=fit.error.shape[:-1])
        errors = _errors(law, solved, fit, max(_WANTED, 10 * resolution()))
        poor = errors.poor & (high - low > np.maximum(_NARROWEST * np.abs(low), 1e-120 * reach))
        if not poor.any() or len(poor) > _MOST_PANELS or rounds > _ROUNDS:
            break
        try:
            halves = _panels.split(f, solved.panels[poor], law.positive)
            solved = solved.replace(poor, solve(halves))
        except ConvergenceError:  # so near the axis that rounding decides
            if not levels:
                break
            levels = 0
    if (errors.each.sum(-1, keepdims=True) > errors.scale * max(_ENOUGH, 10 * resolution())).any():
        worst = solved.panels[errors.each.reshape(-1, len(low)).max(0).argmax()]
        raise ConvergenceError(
            f"the mean of f did not converge near the eigenvalue {worst.mean():.6g}: it may be "
            "infinite, or f too rough there"
        )
    return solved, fit, errors.point


def _resolved(
    f: Function, panels: Array, positive: bool, resolution: Callable[[], float], levels: int
) -> Array:
    """Split a few times for the function's sake alone, since that costs no solve."""
    done = []
    for _ in range(levels):
        fit = _panels.fit(f, panels)
        inexact = fit.error > fit.largest * max(_WANTED / 4, 10 * resolution())
        rough = _anywhere((fit.finite > 0) & (inexact | (fit.finite < 1)))
        done.append(panels[~rough])
        if not len(panels := _panels.split(f, panels[rough], positive)):
            break
    return np.concatenate([*done, panels])
