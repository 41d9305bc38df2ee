"""The distribution function and its inverse."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid
from torch import Tensor

from .._autograd.tracing import host
from .._checks import Array
from .._errors import ConvergenceError
from . import support
from .implicit import follow_root
from .law import NO_MASS, Law, aitken, pole

_STEP = 0.38  # in the height's logarithm; the trapezoid rule's error is exp(-pi^2 / step)
_TOP = 1e4  # over the reach; the error above it is the inverse's cube
_CHUNK = 1 << 12  # points at a time
_ITERATIONS = 100


class _Mass(NamedTuple):
    total: Tensor
    density: Array
    sure: Array
    at_atom: Array


def cdf(law: Law, x: Tensor) -> Tensor:
    """The mass up to and at the points `x`, which are ``(models, n)``."""
    mass = _mass(law, x)
    if not mass.sure.all():
        raise _too_near(host(x)[~mass.sure][0])
    beyond = torch.from_numpy(np.abs(host(x)) >= law.reach[:, None])
    return torch.where(beyond, x > 0, mass.total.clamp(0, 1))


def _too_near(x: float) -> ConvergenceError:
    return ConvergenceError(
        f"{x:.9g} is so near an atom or a hard edge that rounding decides the mass below it"
    )


def _mass(law: Law, x: Tensor) -> _Mass:
    total, *rest = zip(*(_integral(law, part) for part in x.split(_CHUNK, -1)), strict=True)
    return _Mass(torch.cat(total, -1), *map(np.hstack, rest))


def _integral(law: Law, x: Tensor) -> _Mass:
    """``1/2 + (1/pi) int Re G(x + iy) dy`` over y > 0, plus half of any atom at x.

    The integral is cut at a few small heights. What each lacks is a power of its height, which
    is 1 inside the support and less at a hard edge, and is extrapolated away.
    """
    reach = law.reach[:, None]
    x = x.clamp(torch.from_numpy(-reach), torch.from_numpy(reach))
    size = np.abs(host(x))
    lowest = wanted = support.HEIGHT * np.where(size > 0, size, law.zero.floor[:, None]).clip(
        1e-120 * reach
    )
    for solve in (*[law.attempt] * 3, law.__call__):
        span = np.log(_TOP * reach / lowest)
        count = int(span.max() / _STEP) + 1
        step = span[..., None] / count
        heights = lowest[..., None] * np.exp(step * np.arange(count, -1, -1))
        y = torch.from_numpy(heights)
        z = torch.complex(x[..., None].expand_as(y), y)
        G = solve(z.flatten(1)).reshape(y.shape)
        if (failed := ~np.isfinite(host(G))).any():
            lowest = np.maximum(lowest, np.minimum(3 * (heights * failed).max(-1), reach))
            continue
        # An atom about as near as the lowest height would be blurred, so it is counted apart. G
        # loses digits beside it, and without it the integral can stop higher up.
        nodes = [-1, -3, -5]
        atom, place = pole(z[..., nodes] - x[..., None], G[..., nodes], law.least_atom)
        low = (host(atom) > 0) & (lowest == wanted)
        if not low.any():
            break
        lowest = np.where(low, 100 * lowest, lowest)

    slack = np.maximum(wanted, 2 * law.rounding * size) + 10 * np.abs(host(place).imag)
    counted = torch.from_numpy((host(place).real <= slack) - 0.5)
    terms = y * (G - atom[..., None] / (1j * y - place.real[..., None]))
    sums = terms.real.cumsum(-1) + terms.real[..., :1] / torch.from_numpy(np.expm1(step))
    cuts = (
        0.5 + (atom * counted)[..., None] + sums * torch.from_numpy(step / np.pi) - terms.imag / 2
    )
    total, higher = (aitken(*cuts[..., -5 - k :: 2][..., :3].unbind(-1)) for k in (0, 1))
    sure = (lowest == wanted) | (np.abs(host(total - higher)) < 1e-5)
    at_atom = (host(atom) > 0) & (np.abs(host(place).real) <= 2 * slack)
    return _Mass(total, host(terms)[..., -1].imag / (-np.pi * lowest), sure, at_atom)


def quantile(law: Law, q: Tensor) -> Tensor:
    """For one model, the least x where the mass reaches each of `q`, which is ``(n,)``."""
    found, wanted = support.scan(law), host(q)
    ends = found.ends
    with torch.no_grad():
        between = np.concatenate([[0], (ends[1:, 0] + ends[:-1, 1]) / 2])
        above, *steps = host(cdf(law, torch.from_numpy(between[None])))[0]
    below = above - law.zero.atom[0]
    masses = np.array([0, *steps, 1])
    band = np.searchsorted(masses[1:-1], least := wanted - 10 * NO_MASS)
    at_top = (wanted > masses[band + 1] - 10 * NO_MASS) | (ends[band, 0] == ends[band, 1])
    at_zero = (law.zero.atom[0] > 0) & (below < least) & (least <= above)
    fixed = at_top | at_zero | (wanted == 0)

    which = np.where(at_zero, ends.size, 2 * band + at_top)
    x, heights = np.append(ends, 0)[which], np.append(found.heights, law.zero.radius)[which]
    if (free := ~fixed).any():
        start = np.interp(wanted[free], *_rough_cdf(found, masses))
        x[free], fixed[free] = _invert(law, wanted[free], start, *ends[band[free]].T)
        heights[free] = support.HEIGHT * np.abs(x[free])
    levels = q[torch.from_numpy(~fixed)]
    parts = (
        support.moving(law, x[fixed], heights[fixed]),
        follow_root(lambda x: cdf(law, x[None])[0] - levels, x[~fixed]),
    )
    return torch.cat(parts)[torch.from_numpy(np.argsort(np.argsort(~fixed, kind="stable")))]


def _rough_cdf(found: support.Scan, masses: Array) -> tuple[Array, Array]:
    """Masses and their points, from the density's samples."""
    parts = []
    for (low, high), first, last in zip(found.ends, masses, masses[1:], strict=False):
        run = slice(np.searchsorted(found.x, low, "right"), np.searchsorted(found.x, high))
        x = np.concatenate([[low], found.x[run], [high]])
        total = cumulative_trapezoid(np.pad(found.density[run], 1), x, initial=0)
        parts.append((first + (last - first) * total / (total[-1] or 1), x))
    levels, points = map(np.concatenate, zip(*parts, strict=True))
    return levels, points


@torch.no_grad()
def _invert(law: Law, q: Array, x: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The roots, and whether each is at an atom. By Newton's method on ``asinh(x / radius)``, with
    bisection where it fails to close in."""
    unit = law.zero.radius[0]
    t, low, high = (np.arcsinh(values / unit) for values in (x.clip(low, high), low, high))
    left, moved, at_atom = np.arange(len(q)), high - low, np.zeros(len(q), bool)
    for _ in range(_ITERATIONS):
        if not len(left):
            return unit * np.sinh(t), at_atom
        now = t[left]
        mass = _mass(law, torch.from_numpy(unit * np.sinh(now))[None])
        excess, slope = host(mass.total)[0] - q[left], mass.density[0] * unit * np.cosh(now)
        low[left] = np.where(excess < 0, now, low[left])
        high[left] = np.where(excess < 0, high[left], now)
        newton = now - excess / slope.clip(1e-300)
        sound = (
            (low[left] <= newton) & (newton <= high[left]) & (abs(newton - now) < moved[left] / 2)
        )
        settled = sound & (np.abs(excess) < 1e-7 * np.minimum(q[left], 1 - q[left]) + NO_MASS / 10)
        t[left] = np.where(sound, newton, (low[left] + high[left]) / 2)
        moved[left] = np.where(sound, np.abs(t[left] - now), high[left] - low[left])
        settled |= high[left] - low[left] < 1e-13
        if (doubtful := settled & ~mass.sure[0]).any():
            raise _too_near(unit * np.sinh(now[doubtful][0]))
        at_atom[left], left = mass.at_atom[0], left[~settled]
    raise ConvergenceError(f"the quantile at {q[left[0]]:.6g} did not converge")
