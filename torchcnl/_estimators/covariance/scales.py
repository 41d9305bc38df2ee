"""How far to standardise the columns before their spectrum is shrunk.

Shrinkage assumes that no basis is special. Under that assumption the variances differ too, by
sampling and by chance: their logarithms have twice the variance that the correlations have. Only
what goes beyond that is taken for a difference of units.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..linalg import squares
from .sample import Sample

_SIGNIFICANT = 4.5  # standard errors of a variance over the columns; their law has a long tail


def choose(sample: Sample) -> Tensor:
    """What to divide each column by. All must vary."""
    size, std = len(sample.squares), sample.squares.sqrt()
    if size < 2:
        return torch.ones_like(std)
    correlation = sample.product(std)
    total = squares((sample.rows / std).sum(1)) if sample.scatter is None else correlation.real
    pairs = size * (size - 1)
    mean = (float(total.sum()) - size) / pairs
    spread = (float(torch.linalg.matrix_norm(correlation)) ** 2 - size) / pairs - mean**2
    chance = 2 / sample.beta * max(spread, 1 / sample.freedom)

    deviation = 2 * (std.log() - std.log().mean())
    excess = float(deviation.var()) - chance
    prior = excess * (excess > _SIGNIFICANT * chance * math.sqrt(2 / size))
    # One column in other units, such as cash among shares, barely moves that figure.
    own = (deviation**2 - 4 * math.log(size + 2) * chance).clamp_min(prior)
    return (deviation * own / (own + chance) / 2).exp()
