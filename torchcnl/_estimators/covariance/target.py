"""A sample covariance's spectrum as a target for Fisher scoring, and its sampling fluctuations.

`p` counts features and `n` degrees of freedom; `values` are the nonzero eigenvalues, descending.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._backends.arrays import transform
from ..._checks import Array
from ..._noise.law import typical_values
from ..scoring import Target

Model = tuple[Array, Array | None, Array]  # as `Family.at` gives it

_MAX_NODES = 96
_NODE_STEP = 0.6  # of the smoothing scale
_MAX_ANGLE = 1.2
# The share of each node's variance that is taken as independent of the others: it stands for
# the terms that the central limit theorem drops.
_NUGGET = 0.05
# The relative error of a node at the widest angle. It holds one or two eigenvalues, which fluctuate
# more than the theorem allows.
_WIDE = 0.3


def white_gaps(p: int, n: int) -> Array:
    """The typical gaps between the logarithms of the eigenvalues if the population is flat."""
    return -2 * np.diff(np.log(typical_values(max(p, n), min(p, n))))


def make_target(values: Array, p: int, n: int) -> Target:
    """Nodes ``exp(u + i h)`` that follow the eigenvalues, with masses in counts of eigenvalues."""
    x = np.log(values[::-1])
    gaps, spacing = np.diff(x), white_gaps(p, n)[::-1]
    spacing = np.r_[spacing, spacing[-1:]] if len(spacing) else np.zeros(1)
    # One eigenvalue fluctuates by sqrt(2 / n); the smoothing must be wider than that and the
    # spacing.
    floor = 2 / np.sqrt(max(p, n))
    while True:
        h = np.minimum(np.maximum(floor, 3 * spacing), _MAX_ANGLE)
        up, down = np.arcsinh(gaps / (2 * h[:-1])), np.arcsinh(gaps / (2 * h[1:]))
        phi = np.r_[0, np.cumsum(up + down)]
        nodes = np.arange(-1.5, phi[-1] + 1.5 + _NODE_STEP / 2, _NODE_STEP)
        if len(nodes) <= _MAX_NODES or floor >= _MAX_ANGLE:
            break
        floor *= 1.15
    nearest = np.searchsorted(phi[:-1] + up, nodes)
    offset, h = nodes - phi[nearest], h[nearest]
    angle = np.minimum(h * np.cosh(offset), _MAX_ANGLE)
    z = np.exp(x[nearest] + h * np.sinh(offset) + 1j * angle)[None]
    weight = n * z * angle * _NODE_STEP / np.pi
    mass = -(transform("empirical", n, n, z, values[None]) * weight).imag
    # A node's count has a variance of order 1 however large it is: the spectrum is rigid.
    return Target("cw", p, n, z, weight, mass, np.array([30 * mass.mean()]))


def _terms(target: Target, model: Model, G: Array) -> tuple[Array, Array, Array]:
    """sqrt(c) b / (u - b), sqrt(c) b / (u - b)^2, and J = dz/du, with u = 1 / G."""
    atoms, counts = model[0][0], model[2][0]
    inverse = 1 / (1 / G[0, :, None] - atoms)
    first = inverse * (atoms * np.sqrt(counts / target.d))
    return first, first * inverse, 1 - (first * first).sum(-1)


def unbiased_mass(raw: Target, model: Model, G: Array, beta: int) -> Array:
    """The data's masses, less the mean -(1/2) d/dz log u' that n G has for real data."""
    if beta == 2:
        return raw.mass
    first, second, J = _terms(raw, model, G)
    return raw.mass + (raw.weight / raw.d * (first * second).sum(-1) / J**2).imag


def whitening(raw: Target, model: Model, G: Array, beta: int) -> Array:
    """The inverse square root of the masses' covariance at this model.

    By the central limit theorem for linear statistics, the covariance of n G at two points is
    (2 / beta) d1 d2 log((u1 - u2) / (z1 - z2)).
    """
    # In torch: products of this size would leave NumPy's threads spinning on its cores.
    first, second, J = map(torch.from_numpy, _terms(raw, model, G))
    scale = torch.from_numpy(raw.weight[0]) / raw.d / J

    def covariance(flip: bool) -> Tensor:
        a, b, other = (v.conj() if flip else v for v in (first, second, scale))
        D, D1 = 1 - first @ a.T, second @ a.T
        D2 = D1.mH if flip else D1.T
        return (scale[:, None] * other * (second @ b.T + D1 * D2 / D) / D).real

    C = (covariance(True) - covariance(False)) / beta
    wide = _WIDE * raw.mass[0] * (np.angle(raw.z[0]) / _MAX_ANGLE) ** 2
    variances = C.diagonal().add_(torch.from_numpy(wide**2))
    root, eye = (
        variances.clamp_min(1e-12 * variances.max()).sqrt(),
        torch.eye(len(C), dtype=C.dtype),
    )
    lower = torch.linalg.cholesky(C / root / root[:, None] + _NUGGET * eye)
    return (torch.linalg.solve_triangular(lower, eye, upper=False) / root)[None].numpy()
