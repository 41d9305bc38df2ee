"""What denoising took out of each column."""

from __future__ import annotations

import math
from typing import Any

import torch

from ..._checks import Array
from ..blocks import Blocks
from ..inputs import Data
from ..linalg import squares
from ..processes import from_all, sum_over_all

_SAMPLED = 256  # rows that show the size of a column


def shares_removed(given: Data, clean: Data, group: Any) -> Array:
    return losses(given, clean, group)[:, 0]


def losses(given: Data, clean: Data, group: Any) -> Array:
    """(batch, 2, columns): the variance of what each column lost, among the entries that it has.
    First over its own variance, and then in one unit for all columns."""
    found = []
    for i in range(math.prod(given.batch)):
        ours, theirs = (Blocks(d.stored if d.is_sparse else d.stored[i]) for d in (given, clean))
        first = torch.cat(from_all(theirs[:_SAMPLED].cpu(), group))
        origin, unit = first[0], first.abs().amax(0).clamp_min(1e-150)
        sums = first.new_zeros(3, 2, given.shape[1])
        for span, block in ours:
            both = torch.stack([block.cpu() - theirs[span].cpu(), block.cpu() - origin]) / unit
            present, both = (~both.isnan()).sum(1), torch.where(both.isnan(), 0, both)
            sums += torch.stack([present, both.sum(1), squares(both).sum(1)])
        count, total, energy = sum_over_all(sums, group)
        lost, own = energy.real - squares(total) / count.real.clamp_min(1)
        shares = torch.where(own > 0, lost / own, 0).clamp(0, 1)
        found.append(torch.stack([shares, lost * (unit / unit.max()) ** 2]))
    return torch.stack(found).numpy()
