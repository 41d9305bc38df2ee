"""The intervals that one spectrum fills.

G is analytic along the real axis except at edges and atoms. So the axis is sampled until G is a
polynomial on each stretch, which leaves no band or gap unseen, and each edge is then found by
bisection.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import chebyshev
from scipy.optimize import brentq
from torch import Tensor

from .._autograd.tracing import host
from .._checks import Array
from .axis import AT_EDGE, is_outside, two_heights
from .implicit import follow_root
from .law import Law, unsolved
from .panels import place

HEIGHT = 1e-9  # over the distance from zero
_UNSEEN = 1e-8  # the mass that a stretch may hide
_BLUR = 0.01  # failures this near each other, for their size, have one cause
_NODES = chebyshev.chebpts2(9)
_LAST_TERMS = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))[-2:]
_SECTIONS = np.arange(9) / 8


class Scan(NamedTuple):
    ends: Array  # (intervals, 2)
    heights: Array  # from which each was seen
    x: Array  # ascending samples
    density: Array


def _height(law: Law, x: Array) -> Array:
    """How near the axis G is read."""
    return HEIGHT * np.maximum(np.abs(x), law.zero.floor)


def _look(law: Law, x: Array) -> tuple[Array, Array]:
    """G, and whether each point is in the support. One that fails counts as in it."""
    flat = x.reshape(1, -1)
    G = law.attempt(two_heights(torch.from_numpy(flat), torch.from_numpy(_height(law, flat))))
    upper, lower = host(G).reshape(2, *x.shape)
    return lower + 0 * upper, ~host(is_outside(G, AT_EDGE)).reshape(x.shape)


def _samples(law: Law) -> tuple[Array, Array, Array]:
    """Ascending points on either side of zero, with what `_look` says of them."""
    signs, top = np.array([1.0] if law.positive else [1.0, -1.0]), law.reach[0]
    floor = min(law.zero.floor[0], top / 2)
    knots = np.geomspace(floor, top, 2 + int(np.log(top / floor) / 1.5))
    panels = np.concatenate([sign * np.stack([knots[:-1], knots[1:]], 1) for sign in signs])
    innermost = signs * min(law.zero.radius[0], floor)
    found = [(innermost, *_look(law, innermost))]
    while len(panels):
        x, slope = place(panels, _NODES)
        G, inside = _look(law, x)
        found.append((x.ravel(), G.ravel(), inside.ravel()))
        failures = np.isnan(G).sum(1)
        rough = np.abs((G * slope) @ _LAST_TERMS.T).sum(1) > _UNSEEN
        rough |= (failures > 0) & (failures < 3)
        x = x[rough & (np.abs(x[:, -1] / x[:, 0] - 1) > 4 * HEIGHT)]
        panels = np.concatenate([x[:, [0, 4]], x[:, [4, 8]]])
    x, G, inside = map(np.concatenate, zip(*found, strict=True))
    x, first = np.unique(x, return_index=True)
    return x, G[first], inside[first]


def _close_in(law: Law, inner: Array, outer: Array) -> Array:
    """The edges between points of the support and points outside it."""
    inner, outer = inner.copy(), outer.copy()
    while (wide := np.abs(outer - inner) > 1e-4 * _height(law, inner)).any():
        x = inner[wide, None] + (outer - inner)[wide, None] * _SECTIONS
        steps = _look(law, x[:, 1:-1])[1].cumprod(1).sum(1)
        inner[wide], outer[wide] = (x[np.arange(len(x)), steps + k] for k in (0, 1))
    return (inner + outer) / 2


def _from_above(law: Law, low: float, high: float) -> tuple[float, float]:
    """The atom or hard edge that made the points from `low` to `high` fail, and a safe height.

    G's singular part is a power of the distance, so straight above it its phase is constant.
    """
    height = max(high - low, _height(law, np.array(high))[0])
    for _ in range(12):
        height *= 3
        if np.isfinite(host(law.attempt([np.linspace(low, high, 5) + 1j * height / 3]))).all():
            break

    def twist(x: float) -> float:
        first, second = np.diff(host(law([x + 1j * height * np.array([4, 2, 1])]))[0])
        return np.angle(first / second)

    if height > _BLUR * law.reach[0] or twist(low - height) * twist(high + height) > 0:
        raise unsolved(low)
    return brentq(twist, low - height, high + height, xtol=1e-9 * height), height


@torch.no_grad()
def scan(law: Law) -> Scan:
    x, G, inside = _samples(law)
    failed = x[np.isnan(G)]
    runs = np.split(failed, 1 + np.flatnonzero(np.diff(failed) > _BLUR * np.abs(failed[1:])))
    blurred = [_from_above(law, run[0], run[-1]) for run in runs if len(run)]
    middle = np.searchsorted(x, 0)
    at_zero = law.zero.atom[0] > 0 or inside[max(middle - 1, 0) : middle + 1].any()
    points = np.concatenate([[-law.reach[0]], np.insert(x, middle, 0), law.reach])
    held = np.concatenate([[False], np.insert(inside, middle, at_zero), [False]])
    for spot, height in blurred:
        held |= np.abs(points - spot) < height
    changes = np.flatnonzero(held[1:] != held[:-1])
    inner, outer = points[changes + held[changes + 1]], points[changes + held[changes]]
    heights, known = np.where(inner == 0, law.zero.radius, _height(law, inner)), inner == 0
    for spot, height in blurred:
        near = (np.abs(inner - spot) < height) & ~known
        inner[near], heights[near], known[near] = spot, height, True
    ends = _close_in(law, inner, np.where(known, inner, outer)).reshape(-1, 2)
    # Seen from a height, an atom is a few heights wide.
    centres = ends.mean(1, keepdims=True)
    ends = np.where(np.diff(ends) < 20 * HEIGHT * np.abs(centres), centres, ends)
    return Scan(ends, heights.reshape(-1, 2), x, np.nan_to_num(-G.imag / np.pi) * inside)


def moving(law: Law, ends: Array, heights: Array) -> Tensor:
    """Edges and atoms, with their gradients: G's singular part moves with them, and keeps its form.

    The difference between two heights takes the regular part away, and its phase is held.
    """
    height = torch.from_numpy(heights.reshape(1, -1))
    with torch.no_grad():
        for _ in range(8 if ends.size else 0):
            G = law.attempt(two_heights(torch.from_numpy(ends.reshape(1, -1)), height))
            if not (failed := G.isnan().view(2, -1).any(0)).any():
                break
            height = torch.where(failed, 10 * height, height)

    def singular(x: Tensor) -> Tensor:
        high, low = law(two_heights(x[None], height))[0].chunk(2)
        difference = low - high
        return (difference * difference.detach().sgn().conj()).imag

    return follow_root(singular, ends.ravel()).reshape(ends.shape)
