"""How far to standardise the columns before their spectrum is shrunk.

Shrinkage assumes that no basis is special. Under that assumption the variances differ too, by
sampling and by chance: their logarithms have twice the variance that the correlations have. Only
what goes beyond that is taken for a difference of units.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

_SIGNIFICANT = 4.5  # standard errors of a variance over the columns; their law has a long tail


def choose(scatter: Tensor, freedom: int) -> Tensor:
    """What to divide each column by. All must vary."""
    size, std = len(scatter), scatter.diagonal().real.sqrt()
    if size < 2:
        return torch.ones_like(std)
    correlation = scatter / std / std[:, None]
    pairs = size * (size - 1)
    mean = (float(correlation.real.sum()) - size) / pairs
    spread = (float(torch.linalg.matrix_norm(correlation)) ** 2 - size) / pairs - mean**2
    chance = (1 if scatter.is_complex() else 2) * max(spread, 1 / freedom)

    deviation = 2 * (std.log() - std.log().mean())
    excess = float(deviation.var()) - chance
    prior = excess * (excess > _SIGNIFICANT * chance * math.sqrt(2 / size))
    # One column in other units, such as cash among shares, barely moves that figure.
    own = (deviation**2 - 4 * math.log(size + 2) * chance).clamp_min(prior)
    return (deviation * own / (own + chance) / 2).exp()
