"""How much of each row and column a ridge regression on the others fails to predict.

Strong signal is predicted away and noise is not, so this estimates the noise without a rank. With
``P = (Y* Y + ridge)^-1 = M M*``, column j keeps the share ``ridge P_jj`` of its freedom, and row i
the share ``1 - |(Y M)_i|^2``. A row's or column's noise level is proportional to ``1 / freedom -
1``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._checks import Array
from .linalg import squares

_QUANTILE = 0.75  # of the descending eigenvalues: noise, at any rank that levels can be fitted at


class Ridge(NamedTuple):
    """For tall matrices (batch, p, d)."""

    M: Tensor  # times the ridge's root
    W: Tensor  # Y M

    @classmethod
    def of(cls, Y: Tensor, s: Array, gram: Tensor, quantile: float = _QUANTILE) -> Ridge:
        """`s` are the nonzero singular values."""
        root = _root(s, quantile, Y)
        eye = torch.eye(Y.shape[-1], dtype=Y.dtype, device=Y.device)
        upper = torch.linalg.cholesky_ex(gram + root**2 * eye, upper=True).L
        M, W = (torch.linalg.solve_triangular(upper, B, upper=True, left=False) for B in (eye, Y))
        return cls(M * root, W)


def _root(s: Array, quantile: float, Y: Tensor) -> Tensor:
    values = np.maximum(s[:, int(quantile * s.shape[-1])], 1e-6 * s[:, 0] + 1e-150)
    return torch.from_numpy(values).to(Y.device)[:, None, None]


def sketched_levels(Y: Tensor, s: Array, gram: Tensor, probes: int) -> tuple[Array, Array]:
    """Log variances of the rows, from what is left of a few random vectors, and of the columns."""
    root = _root(s, _QUANTILE, Y)
    low, high = s[:, int(_QUANTILE * s.shape[-1])], s[:, 0]
    if not Y.is_complex() and ((high < 100 * low) & (low > 1e-12) & (high < 1e12)).all():
        Y, root, shifted = Y.float(), root.float(), gram.float()  # three digits are left
    else:
        shifted = gram.clone()
    shifted.diagonal(dim1=1, dim2=2).add_(root[..., 0] ** 2)
    eye = torch.eye(Y.shape[-1], dtype=Y.dtype, device=Y.device)
    M = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(shifted).L, eye.mT, upper=False).mH
    bits = np.random.default_rng(0).integers(2, size=(1, probes, Y.shape[-2]), dtype=np.int8)
    signs = torch.from_numpy(2 * bits - 1).to(Y)
    left = signs - signs @ Y @ M @ M.mH @ Y.mH
    return -squares(left).sum(1).log().cpu().numpy(), column_levels(M.mul_(root))


def _odds(M: Tensor) -> Array:
    return torch.logit(squares(M).sum(-1), 1e-14).cpu().numpy()


def column_levels(M: Tensor) -> Array:
    """Log variances, up to a constant."""
    return -_odds(M)


def row_levels(W: Tensor) -> Array:
    return _odds(W)
