"""Rows with heavy tails weigh less.

If each row is a Gaussian times a scale of its own, as under Student's law, its distance from the
rest shows that scale. Dividing it out leaves the covariance's shape, with far less noise.
"""

from __future__ import annotations

import torch
from scipy.optimize import brentq
from scipy.special import polygamma
from torch import Tensor

from .moments import scatter_of

_ROUNDS = 2
_RIDGE = 3.0  # mean eigenvalues: distances discount the strongest factors, and little else
_SIGNIFICANT, _SLIGHT = 4.0, 0.02  # standard errors; a variance of the log scales
_MANY = 50  # independent directions, from which plain norms show the scales well enough


def _excess(distances: Tensor, directions: float, beta: int) -> float:
    """The variance of the rows' log scales, or 0 if Gaussian rows could differ as much."""
    chance = float(polygamma(1, beta * directions / 2))
    excess = float(distances.clamp_min(1e-6 * float(distances.mean())).log().var()) - chance
    return excess if excess > _SIGNIFICANT * chance * (2 / len(distances)) ** 0.5 + _SLIGHT else 0.0


def _directions(M: Tensor, bias: float) -> float:
    """``tr(M)^2 / tr(M^2)``, less the part of its inverse that sampling adds."""
    inverse = float(torch.linalg.matrix_norm(M) / M.diagonal().real.sum()) ** 2
    return 1 / max(inverse - bias, 1 / len(M))


def weights(X: Tensor, scatter: Tensor, center: bool) -> Tensor | None:
    """For rows about their mean, whose columns all vary. None if they should weigh the same."""
    (n, p), beta = X.shape, 2 if X.is_complex() else 1
    if n < 12 or p < 2:
        return None
    std = (scatter.diagonal().real / n).sqrt()
    X, plain = X / std, scatter / (n * std * std[:, None])
    norms = torch.linalg.vector_norm(X, dim=1) ** 2
    if (directions := _directions(plain, 1 / n)) > _MANY and not _excess(norms, directions, beta):
        return None
    eye, found, S, Z = torch.eye(p, dtype=X.dtype, device=X.device), None, plain, X
    for _ in range(_ROUNDS):
        ridge = _RIDGE * S.diagonal().real
        lower = torch.linalg.cholesky(S + ridge * eye)
        root = torch.linalg.solve_triangular(lower, eye, upper=False)
        near = (Z @ root.mT).abs().square().sum(1) / n
        distances = near / (1 - near * (1 if found is None else found)).clamp_min(
            1e-6
        )  # leave one out
        directions = _directions(eye - (root * ridge) @ root.mH, 0.5 / n)
        if not (excess := _excess(distances, directions, beta)):
            break
        # Student's law whose log scales have that variance gives these weights.
        dof = 2 * brentq(lambda half, v=excess: polygamma(1, half) - v, 1e-3, 1e4)
        distances = distances / distances.median().clamp_min(1e-3 * float(distances.mean()))
        found = (dof + beta * directions) / (dof + beta * directions * distances)
        found, Z = found / found.mean(), X - center * (found / found.sum()).to(X.dtype) @ X
        S = scatter_of(Z * found.sqrt()[:, None]) / n
    if found is None:
        return None

    # Tails that belong to some columns or directions are part of the covariance. Weighting then
    # moves it further than the sample's noise can explain, and is scaled back.
    scale = p / float(S.diagonal().real.sum())
    noise = float(((norms * (1 - scale * found)) ** 2).sum()) / n**2
    share = min(
        1.0, 2 * noise / max(float(torch.linalg.matrix_norm(scale * S - plain)) ** 2, 1e-300)
    )
    return share * scale * found + (1 - share)
