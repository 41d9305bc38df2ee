"""Rows with heavy tails weigh less.

If each row is a Gaussian times a scale of its own, as under Student's law, its distance from the
rest shows that scale. Dividing it out leaves the covariance's shape, with far less noise.
"""

from __future__ import annotations

import torch
from scipy.optimize import brentq
from scipy.special import polygamma
from torch import Tensor

from ..linalg import squares
from .moments import narrow, scatter_of
from .sample import Sample

_ROUNDS = 2
_RIDGE = 3.0  # mean eigenvalues: distances discount the strongest factors, and little else
_SIGNIFICANT, _SLIGHT = 4.0, 0.02  # standard errors; a variance of the log scales
_MANY = 50  # independent directions, from which plain norms show the scales well enough


def _excess(distances: Tensor, directions: float, beta: int) -> float:
    """The variance of the rows' log scales, or 0 if Gaussian rows could differ as much."""
    chance = float(polygamma(1, beta * directions / 2))
    excess = float(distances.clamp_min(1e-6 * float(distances.mean())).log().var()) - chance
    return excess if excess > _SIGNIFICANT * chance * (2 / len(distances)) ** 0.5 + _SLIGHT else 0.0


def _directions(M: Tensor, bias: float, columns: int) -> float:
    """``tr(M)^2 / tr(M^2)``, less the part of its inverse that sampling adds."""
    inverse = float(torch.linalg.matrix_norm(M) / M.diagonal().real.sum()) ** 2
    return 1 / max(inverse - bias, 1 / columns)


def _leverages(sample: Sample) -> tuple[Tensor, Tensor]:
    """The rows' leverages under a ridge, and a matrix with the spectrum of the hat matrix."""
    scale = (_RIDGE * sample.squares).sqrt()
    product = sample.product(scale)
    eye = torch.eye(len(product), dtype=product.dtype, device=product.device)
    root = torch.linalg.solve_triangular(torch.linalg.cholesky(product + eye), eye, upper=False)
    hat = eye - root @ root.mH
    if sample.scatter is None:
        return 1 - squares(root).sum(0), hat
    return squares(sample.rows @ (root / scale).mT).sum(1), hat


def weights(sample: Sample, center: bool) -> Tensor | None:
    """For a whole sample, whose columns all vary. None if its rows should weigh the same."""
    (n, p), beta = sample.rows.shape, sample.beta
    if n < 12 or p < 2:
        return None
    std = (sample.squares / n).sqrt()
    norms = torch.linalg.vector_norm(sample.rows / std, dim=1) ** 2
    directions = _directions(sample.product(std), 1 / n, p)
    if directions > _MANY and not _excess(norms, directions, beta):
        return None
    found, weighted = torch.ones_like(norms), sample
    for _ in range(_ROUNDS):
        h, hat = _leverages(weighted)
        distances = h / found / (1 - h).clamp_min(1e-6)  # leave one out
        directions = _directions(hat, 0.5 / n, p)
        if not (excess := _excess(distances, directions, beta)):
            break
        # Student's law whose log scales have that variance gives these weights.
        dof = 2 * brentq(lambda half, v=excess: polygamma(1, half) - v, 1e-3, 1e4)
        distances = distances / distances.median().clamp_min(1e-3 * float(distances.mean()))
        found = (dof + beta * directions) / (dof + beta * directions * distances)
        found = found / found.mean()
        weighted = sample.weighted(found, center)
    if weighted is sample:
        return None

    # Tails that belong to some columns or directions are part of the covariance. Weighting then
    # moves it further than the sample's noise can explain, and is scaled back.
    scale = p / float((weighted.squares / sample.squares).sum())
    noise = float(((norms * (1 - scale * found)) ** 2).sum())
    after, before = map(scatter_of, narrow(torch.cat([weighted.rows, sample.rows]) / std).split(n))
    moved = float(torch.linalg.matrix_norm(scale * after - before)) ** 2
    share = min(1.0, 2 * noise / max(moved, 1e-300))
    return share * scale * found + (1 - share)
