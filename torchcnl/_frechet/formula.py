"""The estimate itself, as a differentiable function of the rows.

The eigenvalues ``l`` of the two sample covariances' product have ``df = sum l / (l + lam)`` at a
ridge ``lam``. The populations have the same ``df`` at ``kappa``, which is ``lam`` times a factor
for each sampled side, as in `population/curve.py`. And ``sum sqrt(b)`` is ``2 / pi`` times the
integral of ``sqrt(kappa)`` over ``df``. Few rows reach only part of that range. Over the rest, the
*tail*, ``kappa`` falls as it would if both sides had the reference's spectrum, with the
tilt against it that the rows show.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from . import resolvent
from .reference import Reference, Table, below

# Ridges, for eigenvalues with a sum of 1. The integrand is analytic within pi of their logarithms,
# so the trapezoid rule is exact to rounding. The least ridge is well over the eigenvalues' errors.
_TOP, _SPACING, _NODES, _LEAST = 12.0, 0.6, 70, 1e-12
# Two samples of like size both run out of freedom at once, and kappa is then mostly noise. So the
# ridges end at the eigenvalue that has this share of the reference's freedom above it.
_TRUSTED = 0.6
# Each sample's noise makes the other's leverages look more unequal. That adds this many times
# df / (n m - df^2) to log(kappa), in Gaussian samples of 16 to 128 rows with any spectrum.
_JOINT = 3.0
# Rows that nearly repeat count as repeats, up to this share of the eigenvalues' lowest decile.
_ALIKE = 1e-3
# A tilt that changes the tail by less than this share is mostly a ripple that does not go on.
_RIPPLE = 0.06
_FEWEST_READ = 64  # of the reference's rows. The larger it is, the nearer its factor is to 1


class Rows(NamedTuple):
    """The `samples` less their `mean`. With a `covariance`, `centred` need hold only some.

    Weighted rows are multiplied by their `scales`, whose squares have a mean of 1.
    """

    samples: float
    mean: Tensor
    centred: Tensor
    covariance: Tensor | None
    scales: Tensor | None = None


class Estimate(NamedTuple):
    """`value` may be negative. `trace` is that of the rows' covariance.

    ``sum sqrt(b)`` is the sum of `parts`, and `tail`, which has some of the `tilt`. `parts` and
    `df` have an entry for each ridge, as do the `factors` of the rows and of the reference.
    """

    value: Tensor
    plug_in: Tensor
    trace: Tensor
    tail: Tensor
    tilt: Tensor
    parts: Tensor
    df: Tensor
    factors: tuple[Tensor, Tensor]


class _Product(NamedTuple):
    """The product's trace, and in that `unit` its eigenvalues, as a column, and the ridges.

    `widths` are the ridges' steps in the logarithm. `leverages` has ``h`` and ``1 - h`` for some
    rows of each side.
    """

    unit: Tensor
    values: Tensor
    ridges: Tensor
    widths: Tensor
    leverages: tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor]]


def estimate(rows: Rows, reference: Reference) -> Estimate:
    unit, values, ridges, widths, leverages = _product(rows, reference)
    n, m = rows.samples, reference.samples
    kept, lost = values / (values + ridges), ridges / (values + ridges)
    df, mass = kept.sum(0), (kept * lost).sum(0) * widths * (2 / math.pi)
    alike = reference.at(df)
    own, other = (_factor(k, *h, df, alike.excess) for k, h in zip((n, m), leverages, strict=True))
    factors = own * (-_JOINT * df / ((n - 1) * (m - 1) - df.square())).exp(), other
    root = (ridges * factors[0] * factors[1]).sqrt()

    size, tilt = unit.sqrt() * reference.trace.sqrt(), _tilt(root, df, mass, alike)
    trusted = (tilt**3 / (tilt**2 + _RIPPLE**2)).tanh()
    usual, tail = size * values.sqrt().sum(), size * root[-1] * alike.tail[-1] * trusted.exp()
    gain = size * (mass @ (root - ridges.sqrt()) - below(values, ridges[-1]).sum()) + tail
    if rows.covariance is None:
        trace = rows.centred.square().sum() / (n - 1)
    else:
        trace = rows.covariance.diagonal().sum()
    plug_in = (rows.mean - reference.mean).square().sum() + trace + reference.trace - 2 * usual
    # A sample's mean is off by trace / count, in the square.
    value = plug_in - trace / n - reference.trace / m - 2 * gain
    return Estimate(value, plug_in, trace, tail, tilt, size * mass * root, df, factors)


def _tilt(root: Tensor, df: Tensor, mass: Tensor, alike: Table) -> Tensor:
    """By what logarithm the tail changes if `root` goes on parting from the table's as a power of
    `df`. The power is fitted from about a sixth of the last `df` on."""
    share = df / df[-1]
    weights = mass * share**2 / (share**2 + 0.03) + 1e-100
    weights, x = weights / weights.sum(), share.log()
    x = x - weights @ x
    power = (weights * x) @ (root / alike.root).log() / (weights @ x.square() + 1e-6)
    return power * alike.reach[-1]


def _product(rows: Rows, reference: Reference) -> _Product:
    n, m, root = rows.samples, reference.samples, reference.root
    W = rows.centred @ root / (n - 1) ** 0.5
    spare = 1 if m == math.inf else 1 + int(m) // (4 * len(W) + 1)
    theirs = reference.whitened[: _FEWEST_READ + 2 * len(W) // spare]
    is_wide = rows.covariance is None and len(W) <= W.shape[1]
    if rows.covariance is None:
        matrix = W @ W.T if is_wide else W.T @ W
    else:
        matrix = root.T @ rows.covariance @ root
    unit = matrix.diagonal().sum().clamp_min(1e-290)
    matrix, W = matrix / unit, W / unit.sqrt()
    if is_wide:
        # Centring leaves a zero eigenvalue. It is lifted over all others, and dropped.
        null = 1 / n if rows.scales is None else rows.scales.outer(rows.scales) / n
        matrix, eye = matrix + 2 * null, torch.eye(len(W), dtype=W.dtype, device=W.device)
        probes = torch.cat([eye - null, theirs @ W.T])
    else:
        probes = torch.cat([W, theirs])
    every, vectors = resolvent.eigenvalues(matrix)
    values = every[:-1] if is_wide else every

    steps = (_TOP - _SPACING * torch.arange(_NODES, dtype=W.dtype, device=W.device)).exp()
    ridges = steps + _LEAST
    if (trusted := _TRUSTED * (m - 1)) < len(values):
        ridges = ridges + values[-1 - int(trusted)]
    elif is_wide:
        ridges = ridges + _ALIKE * values[len(values) // 10]
    forms = resolvent.Forms.apply(matrix, probes, ridges, every.detach(), vectors)
    own, other = forms[: len(W)] / (1 - 1 / n), forms[len(W) :] / (1 - 1 / m)
    if is_wide:
        first = 1 - ridges * own, ridges * own
    else:
        first = own, 1 - own
        other = theirs.square().sum(1, keepdim=True) / (1 - 1 / m) - ridges * other
    leverages = first, (other, 1 - other)
    return _Product(unit, values[:, None], ridges, _SPACING * steps / ridges, leverages)


def _factor(count: float, h: Tensor, rest: Tensor, df: Tensor, excess: Tensor) -> Tensor:
    if count == math.inf:
        return torch.ones_like(df)
    h, rest = h.clamp_min(1e-30), rest.clamp_min(1e-15)
    factor = (h / rest).mean(0) / h.mean(0) * (-excess / count).exp()
    # Some of the rows show how unequal all are. The mean of all is known.
    return factor if len(h) == count else factor * rest.mean(0) / (1 - df / (count - 1))
