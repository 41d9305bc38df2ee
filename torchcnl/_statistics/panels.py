"""Panels of the real axis, on each of which a function is a polynomial.

One panel is centred on zero. The others lie on either side, and are mapped logarithmically, so that
powers and logarithms are smooth on them. A panel is a row ``(low, high)`` of an array.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._checks import Array

NODES = chebyshev.chebpts1(24)
TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, len(NODES) - 1))
_CHECKS = np.linspace(-1, 1, 257)  # where the interpolant is checked
_INSET = 1e-12  # a jump may stand at an end, so f is read this far inside
_TO_CHECKS = chebyshev.chebvander(_CHECKS, len(NODES) - 1) @ TO_SERIES
_SHRINK = 32.0  # of the central panel, at each split
_ZOOMS = 8  # each by 64, which ends at rounding

Function = Callable[[Array], Array]  # from points (n,) to values (..., n)


class Fit(NamedTuple):
    """A function on panels, as ``(..., panels)``. Values that are not finite count as 0."""

    moduli: Array  # (..., panels, nodes)
    largest: Array
    error: Array  # of the interpolant
    finite: Array  # the share of the values that are


def place(panels: Array, t: Array) -> tuple[Array, Array]:
    """The points ``(panels, n)`` at the coordinates `t`, from -1 to 1, and their slopes."""
    low, high = panels[:, :1], panels[:, 1:]
    central = low == -high
    rate = np.log(np.divide(high, low, out=np.ones_like(low), where=~central)) / 2
    side = low * np.exp(rate * (t + 1))
    return np.where(central, high * t, side), np.where(central, high, side * rate)


def _inside(panels: Array, t: Array) -> Array:
    ends = panels + np.minimum(_INSET * np.abs(panels), np.diff(panels) / 4) * [1, -1]
    return place(panels, t)[0].clip(ends[:, :1], ends[:, 1:])


def fit(f: Function, panels: Array) -> Fit:
    x = _inside(panels, np.concatenate([NODES, _CHECKS]))
    values = f(x.ravel())
    values = values.reshape(*values.shape[:-1], *x.shape)
    finite = np.isfinite(values)
    values = np.where(finite, values, 0)
    at_nodes, at_checks = np.split(values, [len(NODES)], -1)
    error = np.abs(at_nodes @ _TO_CHECKS.T - at_checks).max(-1)
    return Fit(np.abs(at_nodes), np.abs(values).max(-1), error, finite.mean(-1))


def split(f: Function, panels: Array, positive: bool) -> Array:
    """Each at its kink, jump or pole if it has one, and else in the middle."""
    central = panels[:, 0] == -panels[:, 1]
    sides = panels[~central]
    parts = [np.empty((0, 2))]
    if len(sides):
        cuts = place(sides, _roughest(f, sides)[:, None])[0][:, 0]
        parts += [np.stack([sides[:, 0], cuts], 1), np.stack([cuts, sides[:, 1]], 1)]
    for outer in panels[central, 1]:
        inner = outer / _SHRINK
        parts.append(np.array([(-inner, inner), (inner, outer), (-outer, -inner)])[: 3 - positive])
    return np.concatenate(parts)


def _roughest(f: Function, panels: Array) -> Array:
    """The coordinate of the largest second difference, found by zooming in; 0 if f is smooth."""
    centre, half, rough = np.zeros(len(panels)), 1.0, np.ones(len(panels), bool)
    rows, last = np.arange(len(panels)), np.zeros(len(panels))
    for zoom in range(_ZOOMS):
        t = centre[:, None] + half * _CHECKS
        inside, t = np.abs(t) <= 1, t.clip(-1, 1)
        values = f(_inside(panels, t).ravel()).reshape(-1, *t.shape)
        finite = np.isfinite(values)
        values = np.where(finite.all(-1, keepdims=True), values, finite)
        if not zoom:
            unit = np.abs(values).max(-1, keepdims=True).clip(1e-300)
        bends = (np.abs(np.diff(values, 2)) / unit).max(0) * (inside[:, :-2] & inside[:, 2:])
        best = bends.argmax(1)
        # A zoom divides a kink's second difference by about 64, and a smooth bend's by 64 squared.
        if zoom == 1:
            rough &= bends[rows, best] > last / 512
            if not rough.any():
                break
        centre, half, last = t[rows, best + 1], half / 64, bends[rows, best]
    return np.where(rough & (np.abs(centre) < 1 - 1e-8), centre, 0)
