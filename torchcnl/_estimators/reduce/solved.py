"""The answer for a long matrix, which denoises its rows as they are read."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..blocks import Blocks
from ..problem import Solution
from .census import Census
from .condense import Condensed


@dataclass(frozen=True)
class Long:
    """The solution for a long matrix, and the `operator` that denoises its rows."""

    solution: Solution
    blocks: Blocks
    seen: Census
    condensed: Condensed
    operator: Tensor
    denoise: Callable[[slice, Tensor], Tensor] | None = None  # if the operator removes too much

    def clean(self) -> Iterator[tuple[slice, Tensor]]:
        """This process's denoised rows."""
        bounds = self.solution.bounds
        for span, block in self.blocks:
            if self.denoise:
                clean = self.denoise(span, block)
            else:
                clean = self.condensed.apply(block, self.operator)
            constant = torch.from_numpy(np.flatnonzero(~self.seen.varies[span])).to(block.device)
            clean[constant] = block[constant]
            yield span, clean.clamp_(*bounds) if bounds else clean
