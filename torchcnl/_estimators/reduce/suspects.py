"""Which entries to remove as outliers: first without a fit, and then by the fit without them."""

from __future__ import annotations

import numpy as np
import torch
from scipy.special import chdtri, ndtri, pdtr, pdtrc
from torch import Tensor

from ..linalg import energy, squares
from ..noise import outliers
from .completion import Fit

_QUIET = 0.01  # the chance that a row of the usual noise level is taken for a noisier one


def candidates(Y: Tensor, present: Tensor) -> Tensor:
    """Outliers, found without a rank. Holes get a first fit, or its errors would hide them."""
    if not present.all():
        medians = Y.real.nanmedian(0, keepdim=True).values
        Y = torch.where(present, Y, medians.to(Y.dtype))
    wide = len(Y) < Y.shape[1]
    found = outliers.find(Y.mT if wide else Y)
    if found is None:
        return torch.zeros_like(present)
    return _sparing((found[0].mT if wide else found[0]) & present, present)


def _sparing(removed: Tensor, present: Tensor) -> Tensor:
    """If half of a row or column is flagged, it has a high variance, and not outliers."""
    for dim in (0, 1):
        removed = removed & (2 * removed.sum(dim, keepdim=True) < present.sum(dim, keepdim=True))
    return removed


def outliers_of(
    Y: Tensor, present: Tensor, removed: Tensor, means: Tensor, fit: Fit, counts: bool
) -> Tensor:
    """The entries that are further from the fit than all of so many Gaussians would be."""
    chance, signal = outliers.FALSE_ALARM / int(present.sum()), fit.signal()
    limit = np.sqrt(-np.log(chance)) if Y.is_complex() else -ndtri(chance / 2)
    scale = fit.scale
    whole = torch.where(present, (Y - means) / scale, signal)

    def far_from(fitted: Tensor, spread: Tensor) -> Tensor:
        mean, deviation = means + fitted * scale, scale * fit.variance**0.5 * spread
        floor = 1e-6 * float(mean.abs().max()) * (not fit.variance)
        found = present & ((Y - mean).abs() > limit * deviation + floor)
        if counts and found.any():  # small counts have a far longer tail
            seen, rate = Y[found].numpy(), (mean.clamp_min(0) + deviation / 4)[found].numpy()
            tail = np.minimum(pdtr(seen, rate), pdtrc(seen - 1, rate))
            found[found.clone()] = torch.from_numpy(tail < chance)
        return found

    # An entry that was left out of the fit is also off by the error of its prediction.
    down, across = (
        torch.from_numpy(np.maximum(1 - energy(M), 1e-3)) ** -0.5 for M in (fit.U, fit.V)
    )
    found = far_from(signal, torch.where(removed, down[:, None] * across, 1.0))
    # An outlier can pass for a noisy row or column. So the largest entry of each is judged by the
    # usual level, if the rest of it has that level.
    left = squares(whole - signal).masked_fill_(removed, 0)
    for dim, levels, error in ((0, fit.columns, down[:, None]), (1, fit.rows, across)):
        usual = torch.from_numpy(np.median(levels) / levels).unsqueeze(dim)
        top, place = (left * error**2).max(dim, keepdim=True)
        freedom = (present.sum(dim, keepdim=True) - fit.rank - 1).clamp_min(1)
        most = fit.variance * usual**2 * torch.from_numpy(chdtri(freedom.numpy(), _QUIET))
        quiet = left.sum(dim, keepdim=True) - top < most
        found |= far_from(signal, usual) & torch.zeros_like(found).scatter_(dim, place, quiet)
    # The entries that show one large score are suspected together, and then none is left to predict
    # the others. So a row or column has no outlier if each entry in it follows from all the rest.
    for dim, error, fitted in (
        (0, down[:, None], fit.U @ (fit.U.mH @ whole)),
        (1, across, whole @ fit.V @ fit.V.mH),
    ):
        left_out = whole + (fitted - whole) * error**2  # each entry, from the rest of its line
        alone = (removed & found).sum(dim, keepdim=True) < 2
        found &= alone | far_from(left_out, error).any(dim, keepdim=True)
    return _sparing(found, present)
