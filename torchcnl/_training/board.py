"""TensorBoard logging of a fit."""

from __future__ import annotations

import os
from typing import Any

import torch
from torch import Tensor, nn

from .._models.base import SpectralModel
from .._models.signal_plus_noise import SignalPlusNoise
from .._optional import require
from .._plots.density import draw_density, new_figure
from .._results import to_numpy
from .history import measure
from .recipe import Recipe

_SCALARS, _HISTOGRAMS, _PICTURES = 200, 40, 4  # over a whole fit


def open_writer(log_dir: str | os.PathLike[str]) -> Any:
    require("tensorboard", "logging to TensorBoard")
    from torch.utils.tensorboard import SummaryWriter

    return SummaryWriter(os.fspath(log_dir))


def log_verdict(log_dir: Any, reliable: Any, reasons: tuple[str, ...], step: int) -> None:
    with open_writer(log_dir) as writer:
        writer.add_scalar("reliable", float(to_numpy(reliable).mean()), step)
        words = f"not reliable; {'; '.join(reasons[:3])}" if reasons else "reliable"
        writer.add_text("verdict", words, step)


class Board:
    """Writes a fit's events. For a batch, scalars are means, and the first entry is drawn."""

    def __init__(
        self, log_dir: str | os.PathLike[str], model: nn.Module, eigenvalues: Tensor, recipe: Recipe
    ) -> None:
        require("matplotlib", "the density picture in TensorBoard")
        self.writer = open_writer(log_dir)
        self.model, self.eigenvalues, self.recipe = model, eigenvalues, recipe
        self.last = 0

    def __enter__(self) -> Board:
        self.scalars(0, measure(self.model, self.recipe))
        self.finish(0)
        return self

    def __exit__(self, *_: object) -> None:
        self.writer.close()

    def is_due(self, step: int, times: int = _SCALARS) -> bool:
        return step * times // self.recipe.steps > self.last * times // self.recipe.steps

    def log(self, step: int, row: dict[str, Tensor]) -> None:
        self.scalars(step, row)
        for times, draw in ((_HISTOGRAMS, self._histograms), (_PICTURES, self._picture)):
            if step < self.recipe.steps and self.is_due(step, times):  # `finish` draws the last
                draw(step)
        self.last = step

    def finish(self, step: int) -> None:
        self._histograms(step)
        self._picture(step)

    def scalars(self, step: int, row: dict[str, Tensor]) -> None:
        if isinstance(self.model, SignalPlusNoise) and "sigma" in row:
            row = row | {"noise_std": row["sigma"] / self.model.d**0.5}
        for name, value in row.items():
            self.writer.add_scalar(name, float(to_numpy(value).mean()), step)

    def _histograms(self, step: int) -> None:
        values: dict[str, Tensor] = dict(self.model.named_parameters())
        if isinstance(self.model, SpectralModel):
            values = self.model._values()
        for name, parameter in values.items():
            if parameter.numel() > 1 and torch.isfinite(parameter).all():
                entries = parameter.detach().cpu().double()
                self.writer.add_histogram(f"parameters/{name}", entries, step, "sqrt")

    def _picture(self, step: int) -> None:
        figure, axes = new_figure(1)
        draw_density(axes, self.model, self.eigenvalues, self.recipe.gamma, self.recipe.roots)
        self.writer.add_figure("density", figure, step)
