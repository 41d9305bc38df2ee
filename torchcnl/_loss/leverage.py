"""Rows of unequal leverage, for a model whose rows are alike.

Either kind of sample has ``df = sum l / (l - z)`` where its population has it at ``kappa``. Leaving
each row out gives the data's ``kappa``, as in `_estimators/population/curve.py`, and the model has
the same one at another ``z``. So the data's masses stay, and the model's nodes move.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from .. import _checks
from .._models.compound_wishart import ScaledCompoundWishart
from .nodes import Nodes

_LEAST_ANGLE = 0.2  # between a moved node and the real axis
_ROWS = 4096  # show how unequal all are


def rows_of(model: nn.Module, matrix: Tensor, device: torch.device) -> Tensor | None:
    """If `model` is of a covariance, the rows `R` of which that is ``R.mH @ R``."""
    if not isinstance(model, ScaledCompoundWishart):
        return None
    X, wide = model._centred(matrix), _checks.widest_dtype(device)
    wide = torch.promote_types(wide, torch.complex64) if X.is_complex() else wide
    return X.to(device, wide) / model.d**0.5


def moved(nodes: Nodes, rows: Tensor | None, d: int) -> Nodes:
    """For `rows` with `d` degrees of freedom. Nothing moves for rows that look Gaussian."""
    if rows is None:
        return nodes
    (n, p), real = rows.shape[-2:], rows.real.dtype
    gram = rows @ rows.mH if n <= p else rows.mH @ rows
    trace = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True)
    is_usable = (trace > 0) & trace.isfinite()
    trace = torch.where(is_usable, trace, 1)
    # Eigenvectors have a gradient only if no eigenvalues are equal, so these are parted by a hair.
    hair = torch.finfo(real).eps ** 0.7
    ramp = torch.linspace(hair / 2, hair, min(n, p), dtype=real, device=rows.device).diag()
    gram = torch.where(is_usable[..., None], gram / trace[..., None], 0)
    values, U = torch.linalg.eigh(gram + ramp)
    if n > p:
        U = rows[..., :: -(-n // _ROWS), :] @ U / (trace * values).sqrt()[..., None, :]
    shares = torch.where(is_usable[..., None], (U * U.conj()).real * (n / d), 1 / n)

    z = nodes.z / trace
    u = values[..., None] / (values[..., None] - (z + 100 * hair * z.sgn())[..., None, :])
    h = torch.complex(shares @ u.real, shares @ u.imag)
    factor = (h / (1 - h)).mean(-2) * (1 / h.mean(-2) - 1)
    trust, angle = _trust(shares, values), nodes.z.angle()
    turned = (angle + factor.angle()).clamp(_LEAST_ANGLE, math.pi - _LEAST_ANGLE)
    factor = torch.polar(factor.abs() ** trust, (turned - angle) * trust).to(nodes.z.dtype)
    return nodes._replace(z=nodes.z * factor, weight=nodes.weight * factor)


def _trust(shares: Tensor, values: Tensor) -> Tensor:
    """From 0, while the leverages' variance is within three standard errors of a Gaussian
    sample's, to 1 at twice that. The ridge is the mean eigenvalue."""
    u = values / (values + values.mean(-1, keepdim=True))
    h, count = (shares @ u[..., None])[..., 0], shares.shape[-2]
    odds = h / (1 - h)
    chance = 2 * u.square().sum(-1, keepdim=True) / u.sum(-1, keepdim=True).square()
    limit = chance * (1 + 3 * ((2 + 6 * chance) / count).sqrt())
    spread = odds.var(-1, correction=0, keepdim=True) / odds.mean(-1, keepdim=True).square()
    return (spread / limit - 1).clamp(0, 1)
