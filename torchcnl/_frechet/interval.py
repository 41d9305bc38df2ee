"""The estimate's error: from the draw of each side's rows, and from the tail that was not seen."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from .formula import Rows, estimate
from .reference import Reference

_LEVEL = 0.9
_ROWS = 512  # of a long side give its standard error to a tenth
_NUDGE = 0.01  # of a row's weight, for a second derivative


class Jackknife:
    """Variances from drawing these rows, over ``unit**2``."""

    def __init__(self, rows: Rows, reference: Reference, unit: float) -> None:
        centred, covariance, root = rows.centred, rows.covariance, unit**0.5
        if covariance is not None:
            centred, covariance = centred[:_ROWS], covariance / unit
        self.rows = Rows(rows.samples, rows.mean / root, centred / root, covariance)
        self.reference = reference._replace(
            mean=reference.mean / root, trace=reference.trace / unit
        )
        self.size, self.share = len(centred), len(centred) / rows.samples
        self.slopes = _slopes(self.rows, self.reference, centred.new_ones(self.size))

    def total(self) -> float:
        """The infinitesimal jackknife's: that of the derivatives by the rows' weights."""
        return float(self.slopes.var()) * self.size * self.share

    def pairs(self) -> float:
        """The part that comes from pairs of rows, which `total` counts twice. Near a distance of
        zero it is all there is. Half the weights are nudged, and the other half's slopes are read.
        """
        order = torch.randperm(self.size, generator=torch.Generator().manual_seed(0))
        read, nudged = order.to(self.slopes.device).tensor_split(2)
        weights = torch.ones_like(self.slopes)
        weights[nudged[::2]], weights[nudged[1::2]] = 1 + _NUDGE, 1 - _NUDGE
        changes = (_slopes(self.rows, self.reference, weights) - self.slopes)[read] / _NUDGE
        return float(changes.var()) * math.comb(self.size, 2) / len(nudged) * self.share**2


def _slopes(rows: Rows, reference: Reference, weights: Tensor) -> Tensor:
    """If only some rows are at hand, each stands for several."""
    leaf = weights.clone().requires_grad_()
    change = (leaf / leaf.mean() - 1)[:, None]
    shift, covariance = (change * rows.centred).mean(0), rows.covariance
    scales = (1 + change).sqrt()
    if covariance is not None:
        covariance = covariance + rows.centred.T @ (rows.centred * (change / len(change)))
    weighted = Rows(
        rows.samples, rows.mean + shift, (rows.centred - shift) * scales, covariance, scales[:, 0]
    )
    return torch.autograd.grad(estimate(weighted, reference).value, leaf)[0]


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
