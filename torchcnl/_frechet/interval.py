"""The estimate's error: from the draw of each side's rows, and from the tail that was not seen."""

from __future__ import annotations

import numpy as np
import torch
from scipy.special import ndtr

from .formula import Rows, estimate
from .reference import Reference

_LEVEL = 0.9
_ROWS = 512  # of a long side give its standard error to a tenth


def variance(rows: Rows, reference: Reference, unit: float) -> float:
    """From drawing these rows, over ``unit**2``. It is the infinitesimal jackknife's: that of the
    derivatives by the rows' weights. If only some rows are at hand, each stands for several."""
    centred, covariance, root = rows.centred / unit**0.5, rows.covariance, unit**0.5
    centred = centred if covariance is None else centred[:_ROWS]
    weights = centred.new_ones(len(centred), requires_grad=True)
    change = (weights / weights.mean() - 1)[:, None]
    shift, scales = (change * centred).mean(0), (1 + change).sqrt()
    if covariance is not None:
        covariance = covariance / unit + centred.T @ (centred * (change / len(change)))
    mean, centred = rows.mean / root + shift, (centred - shift) * scales
    reference = reference._replace(mean=reference.mean / root, trace=reference.trace / unit)
    value = estimate(Rows(rows.samples, mean, centred, covariance, scales[:, 0]), reference).value
    return float(torch.autograd.grad(value, weights)[0].var()) * len(centred) ** 2 / rows.samples


def bounds(value: float, error: float) -> tuple[float, float]:
    """Feldman and Cousins's interval for a quantity that cannot be negative: the truths that a
    likelihood ratio test accepts. Far from zero it is the usual one, and it is never empty."""
    if error <= 1e-12 * abs(value):
        return max(value, 0.0), max(value, 0.0)
    x = value / error
    truths = (max(x, 0) + np.linspace(-2, 2, 2001)).clip(1e-9)
    ratio = (truths - max(x, 0)) * (truths - x - min(x, 0))
    left = np.where(ratio <= truths**2, np.sqrt(ratio), (ratio + truths**2) / (2 * truths))
    accepted = truths[ndtr(np.sqrt(ratio)) - ndtr(-left) <= _LEVEL]
    return float(accepted[0] * error * (accepted[0] > 1e-9)), float(accepted[-1] * error)
