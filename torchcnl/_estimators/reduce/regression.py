"""Missing values under a Gaussian model of the rows, by the EM algorithm."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs import BLOCK

_STEPS, _SETTLED = 60, 2e-3  # a change of any correlation

Model = Callable[[Tensor], Tensor]  # from a sample covariance to a better one


class Filled(NamedTuple):
    """A matrix with its missing entries' expected values, and with one fixed draw from their
    law."""

    expected: Tensor
    drawn: Tensor
    converged: bool


def fill(X: Tensor, center: bool = True, model: Model | None = None) -> Filled:
    """For (samples, features) on the CPU, with NaN for missing entries.

    The missing entries are predicted from the `model`'s covariance, or else from a correlation
    matrix that is shrunk linearly, as far as its own sampling noise calls for.
    """
    holes = X.isnan()
    counts = (~holes).sum(0)
    origin = X.gather(0, (~holes).to(torch.uint8).argmax(0, keepdim=True)) * center
    mean = (X - origin).nan_to_num().sum(0) / counts * center
    Z = (X - origin - mean).nan_to_num()
    std = (Z.abs().square().sum(0) / (counts - int(center))).sqrt()
    scale = torch.where(std > 0, std, 1)
    Z, units = Z / scale, scale * scale[:, None]
    n, p = Z.shape
    pairs = ((~holes).double().T @ (~holes).double()).clamp_min(1)
    eye = torch.eye(p, dtype=Z.dtype)
    # Correlations of each pair's common rows are unbiased, and say how much there is to find.
    noise = float(((1 - eye.real) / pairs).sum())
    found = float(((Z.mT @ Z.conj() / pairs) * (1 - eye)).abs().square().sum())
    weight = min(max(noise / max(found, 1e-300), 1 / n), 1.0)

    covariance, shift, converged = eye, Z.new_zeros(p), False
    for _ in range(_STEPS):
        size = covariance.diagonal().real.clamp_min(1e-12)
        shrunk = (1 - weight) * covariance + torch.diag(weight * size + 1e-10)
        precision = torch.linalg.inv(model(covariance * units) / units if model else shrunk)
        expected, drawn, spread = _given_the_rest(Z - shift, holes, precision)
        step = expected.mean(0) * center
        expected, drawn, shift = expected - step, drawn - step, shift + step
        covariance, before = (expected.mT @ expected.conj() + spread) / (n - center), covariance
        if converged := float((covariance - before).abs().max()) < _SETTLED:
            break
    expected, drawn = (
        torch.where(holes, (M + shift) * std + mean + origin, X) for M in (expected, drawn)
    )
    return Filled(expected, drawn, converged)


def _given_the_rest(Z: Tensor, holes: Tensor, precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The expected rows, drawn rows, and the sum of the rows' conditional covariances.

    For missing entries h, the covariance is ``P_hh^-1`` and the mean ``-P_hh^-1 P_ho z_o``. Rows
    are taken in groups with about as many missing entries, padded to one size.
    """
    p, Z = Z.shape[1], torch.where(holes, 0, Z)
    pull = torch.nn.functional.pad(-(Z @ precision.mT), (0, 1))
    padded = torch.nn.functional.pad(precision, (0, 1, 0, 1))
    expected = torch.nn.functional.pad(Z, (0, 1))
    drawn, spread = expected.clone(), torch.zeros_like(padded)
    source, counts = torch.Generator().manual_seed(0), holes.sum(1)
    order = counts.argsort(descending=True, stable=True)[: int((counts > 0).sum())]
    while len(order):
        most = int(counts[order[0]])
        rows, order = order.tensor_split([max(1, BLOCK // max(most**2, p))])
        index = torch.where(holes[rows], torch.arange(p), p).sort().values[:, :most]
        block = padded[index[:, :, None], index[:, None]] + torch.diag_embed(
            (index == p).to(Z.dtype)
        )
        root = torch.linalg.solve_triangular(
            torch.linalg.cholesky(block).mH, torch.eye(most, dtype=Z.dtype), upper=True
        )
        inverse = root @ root.mH
        mean = (inverse @ pull[rows[:, None], index, None])[..., 0]
        noise = torch.randn((len(rows), most, 1), dtype=Z.dtype, generator=source)
        expected[rows[:, None], index], drawn[rows[:, None], index] = (
            mean,
            mean + (root @ noise)[..., 0],
        )
        spread.view(-1).index_add_(
            0, (index[:, :, None] * (p + 1) + index[:, None]).flatten(), inverse.flatten()
        )
    return expected[:, :p], drawn[:, :p], spread[:p, :p]
