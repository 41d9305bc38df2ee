"""Keeps what a module put out, as a matrix with one column for each feature."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

_ROWS = 8192  # several for each feature of most layers, and little memory


class Tap:
    """A forward hook. A copy or a pickle of the network gets an empty one."""

    def __init__(self) -> None:
        self.matrix: Tensor | None = None

    def __reduce__(self) -> tuple[type[Tap], tuple[()]]:
        return Tap, ()

    @torch.compiler.disable
    def __call__(self, module: nn.Module, _: Any, output: Any) -> None:
        output = output[0] if isinstance(output, tuple | list) and output else output
        if not isinstance(output, Tensor) or output.is_nested or output.layout != torch.strided:
            return
        if output.dim() < 2 or not output.numel():
            return
        channels = output.dim() > 3 or isinstance(module, nn.Conv1d | nn.BatchNorm1d)
        rows = (output.detach().movedim(1, -1) if channels else output.detach()).flatten(0, -2)
        self.matrix = rows[:: -(-len(rows) // _ROWS)].clone()  # the next layer may write in place
