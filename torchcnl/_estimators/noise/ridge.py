"""What a ridge regression on all other lines leaves of each line. It needs no rank.

Strong signal is predicted away and noise is not, so this is a first look at the noise. With
``P = (Y* Y + ridge)^-1 = M M*``, column j keeps the share ``ridge P_jj`` of its freedom, and row i
the share ``1 - |(Y M)_i|^2``. A line's noise level is proportional to ``1 / freedom - 1``.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from ..decompose import gram_matrix

_QUANTILE = 0.75  # of the descending eigenvalues: noise, at any rank that levels can be fitted at


class Ridge(NamedTuple):
    """For tall matrices (batch, p, d)."""

    M: Tensor  # times the ridge's root
    W: Tensor  # Y M

    @classmethod
    def of(
        cls,
        Y: Tensor,
        s: Array,
        gram: Tensor | None = None,
        quantile: float = _QUANTILE,
        rough: bool = False,
    ) -> Ridge:
        """`s` are the nonzero singular values. If `rough`, three digits will do."""
        root = np.maximum(s[:, int(quantile * s.shape[-1])], 1e-6 * s[:, 0] + 1e-150)
        scale: Any = torch.from_numpy(root).to(Y.device)[:, None, None]
        eye = torch.eye(Y.shape[-1], dtype=Y.dtype, device=Y.device)
        gram = gram_matrix(Y) if gram is None else gram
        upper = torch.linalg.cholesky_ex(gram + scale**2 * eye, upper=True).L
        if rough and not Y.is_complex() and (s[:, 0] < 1e3 * root).all():
            upper, eye, Y, scale = (upper / scale).float(), eye.float(), (Y / scale).float(), 1
        M, W = (torch.linalg.solve_triangular(upper, B, upper=True, left=False) for B in (eye, Y))
        return cls(M * scale, W)


def _odds(share: Tensor) -> Array:
    return torch.logit(share.square(), 1e-14).cpu().numpy()


def column_levels(M: Tensor) -> Array:
    """Log variances, up to a constant."""
    return -_odds(torch.linalg.vector_norm(M, dim=-1))


def row_levels(W: Tensor) -> Array:
    return _odds(torch.linalg.vector_norm(W, dim=-1))
