"""Cross-validates a covariance, if its rows are few or differ from each other.

If rows differ in kind and not only in size, a few of them hold most of the variance, and in
directions of their own. A spectrum does not show that, but their likelihood does once they are left
out. The estimate is then mixed with Ledoit and Wolf's linear shrinkage, which allows for it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from ..linalg import gram_matrix, squares
from .factored import Factored
from .moments import scatter_of

_FOLDS = 5
_SMALL = 200  # columns; with more, chance averages out, and the test costs more than the fit
_SHARES = (0, 1e-3, 1e-2, 0.1, 0.3, 0.6, 1)
# Nats a column by which the result may be worse than linear shrinkage, at two standard errors,
# without a flag.
_WORSE = 0.1


class Verdict(NamedTuple):
    """The `share` to give to linear shrinkage, and whether the mix may still be worse than it."""

    share: float
    doubtful: bool


def linear(rows: Tensor) -> Factored:
    """Ledoit and Wolf's estimate, for rows about their mean."""
    (n, p), unit = rows.shape, rows.abs().max()
    S = gram_matrix((rows if n > p else rows.mT) / unit) / n
    mean, size = S.diagonal().real.sum() / p, torch.linalg.matrix_norm(S) ** 2
    noise = (squares(rows / unit).sum(1).square().mean() - size) / n
    share = (noise / (size - p * mean**2).clamp_min(1e-300)).clamp(1 / n, 1)
    return Factored((share * mean * unit**2).expand(p), rows.mT, ((1 - share) / n).expand(n))


def is_due(rows: int, columns: int) -> bool:
    """Whether so small a sample may mislead though its rows look alike."""
    return 2 * _FOLDS <= rows < 2 * columns <= 2 * _SMALL


def judge(
    rows: Tensor, weights: Tensor | None, values: Array, scale: Tensor, center: bool
) -> Verdict:
    """For an estimate with these `values` on the weighted and scaled rows' eigenvectors."""
    alike = weights is None
    weights = rows.real.new_ones(len(rows)) if weights is None else weights
    costs, variances = np.empty((len(_SHARES), len(rows))), torch.from_numpy(values).to(scale)
    # Dealt by size, so that the folds are alike and owe nothing to the rows' order.
    folds = squares(rows / scale).sum(1).argsort().argsort().cpu().numpy() % _FOLDS
    for fold in range(_FOLDS):
        held = torch.from_numpy(folds == fold).to(rows.device)
        X = rows - center * rows[~held].mean(0)
        known, w = X[~held], weights[~held, None]
        weighted = (known - center * (w * known).sum(0) / w.sum()) * w.sqrt() / scale
        costs_of = _wide_costs if len(rows) < len(scale) else _tall_costs
        theirs, tested = linear(known).over(scale), X[held] / scale
        costs[:, folds == fold] = costs_of(weighted, variances, theirs, tested).cpu().numpy()
    excess = (costs - costs[-1]) / (2 * rows.shape[1])
    means = excess.mean(1)
    at_worst = means + 2 * excess.std(1) / len(rows) ** 0.5
    # The one-standard-error rule: of the shares that tie with the best, take the safest. If the
    # rows look alike, that is the least. If they differ, new rows may differ more, and it is the
    # largest.
    errors = (excess - excess[means.argmin()]).std(1) / len(rows) ** 0.5
    best = np.flatnonzero(means <= means.min() + errors)[0 if alike else -1]
    return Verdict(_SHARES[best], at_worst[best] > _WORSE)


def _tall_costs(known: Tensor, values: Tensor, theirs: Factored, held: Tensor) -> Tensor:
    """For each share and held row, twice its negative log-likelihood, up to a constant."""
    V = torch.linalg.eigh(scatter_of(known)).eigenvectors.flip(-1)
    # In the basis that whitens the estimate and makes the other diagonal, any mix is cheap.
    whitening = V.mH / values[:, None].sqrt()
    ratios, turn = torch.linalg.eigh(whitening @ theirs.dense() @ whitening.mH)
    mixed = 1 + values.new_tensor(_SHARES)[:, None] * (ratios.clamp_min(1e-12) - 1)
    powers = squares(held @ (turn.mH @ whitening).mT)
    return mixed.log().sum(1, keepdim=True) + (1 / mixed) @ powers.T


def _wide_costs(known: Tensor, values: Tensor, theirs: Factored, held: Tensor) -> Tensor:
    """The same, with no matrix as large as the covariance."""
    V = torch.linalg.svd(known.mT, full_matrices=False).U[:, :-1]  # the mean took the last
    ours = Factored.of(V, values)
    return torch.stack([ours.mix(theirs, share).cost(held) for share in _SHARES])
