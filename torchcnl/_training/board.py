"""TensorBoard logging of a fit, and the picture of the fitted density."""

from __future__ import annotations

import math
import os
from typing import Any

import torch
from torch import Tensor, nn

from .._autograd.functions import Settings
from .._autograd.transform import cauchy_transform
from .._models.dilation import dilate
from .._optional import require
from .recipe import Recipe, bulk_width

_SCALARS, _HISTOGRAMS, _PICTURES = 200, 40, 4  # over a whole fit


def open_writer(log_dir: str | os.PathLike[str]) -> Any:
    require("tensorboard", "logging to TensorBoard")
    from torch.utils.tensorboard import SummaryWriter

    return SummaryWriter(os.fspath(log_dir))


def new_figure(columns: int) -> tuple[Any, Any]:
    """A figure and its axes, made without pyplot, which would keep it alive and want a screen."""
    figure = require("matplotlib.figure", "drawing").Figure(
        figsize=(5.6 * columns, 3.9), dpi=110, layout="constrained"
    )
    return figure, figure.subplots(1, columns)


@torch.no_grad()
def draw_density(
    axes: Any, model: nn.Module, eigenvalues: Tensor, gamma: float | Tensor, roots: bool, index: int = 0
) -> None:
    """The model's density over the data's, both smoothed by gamma, for one entry of a batch.

    With `roots`, the axis is that of the singular values.
    """

    def entry(tensor: Tensor) -> Tensor:
        rows = tensor.reshape(-1, tensor.shape[-1])
        return rows[index if len(rows) > 1 else 0]

    eigenvalues, d = entry(eigenvalues), eigenvalues.shape[-1]
    values = eigenvalues.clamp_min(0).sqrt() if roots else eigenvalues
    smoothing = float(entry(torch.as_tensor(gamma)[..., None]))
    # Linear across the bulk and logarithmic beyond it, so that a huge value hides nothing.
    scale = max(float(bulk_width(values)), 4 * smoothing)
    origin = float(values[values.abs().argmin()])
    ends = torch.asinh((torch.stack(values.aminmax()) - origin) / scale)
    u = torch.linspace(float(ends[0]) - 0.5, float(ends[1]) + 0.5, 1500).to(values)
    x = torch.cat([origin + scale * torch.sinh(u), values[:: 1 + len(values) // 500]]).sort().values
    x = x[x >= 0] if roots else x

    def observed(z: Tensor) -> Tensor:
        return cauchy_transform(z, eigenvalues, None, Settings("empirical", d, d, "auto", True))[0]

    z = x + 1j * smoothing
    data, fitted = (entry(2 * dilate(G, z) if roots else G(z)).imag.cpu() for G in (observed, model))
    where, quantity = x.cpu(), "singular value" if roots else "eigenvalue"
    axes.fill_between(where, data / -math.pi, color="C0", alpha=0.35, lw=0, label="data")
    axes.plot(where, fitted / -math.pi, color="C1", label="fitted model")
    axes.plot(values.cpu(), torch.zeros(d), "|", color="C0", ms=10)
    if float(ends.abs().max()) > 2.5:
        axes.set_xscale("asinh", linear_width=max(scale, abs(origin)))
    axes.set(xlabel=quantity, ylabel=f"density, smoothed by gamma = {smoothing:.3g}")
    axes.set_xlim(float(where[0]), float(where[-1]))
    axes.legend()


class Board:
    """Writes a fit's events. For a batch, scalars are means and the picture is the first entry's."""

    def __init__(
        self, log_dir: str | os.PathLike[str], model: nn.Module, eigenvalues: Tensor, recipe: Recipe
    ) -> None:
        require("matplotlib", "the density picture in TensorBoard")
        self.writer = open_writer(log_dir)
        self.model, self.eigenvalues, self.recipe = model, eigenvalues, recipe
        self.last = 0

    def __enter__(self) -> Board:
        return self

    def __exit__(self, *_: object) -> None:
        self.writer.close()

    def log(self, step: int, row: dict[str, Tensor]) -> None:
        def due(times: int) -> bool:
            return step * times // self.recipe.steps > self.last * times // self.recipe.steps

        if due(_SCALARS):
            for name, value in row.items():
                if name != "step":
                    self.writer.add_scalar(name, value.float().mean(), step)
        if step < self.recipe.steps:  # the last are left to `finish`
            if due(_HISTOGRAMS):
                self._histograms(step)
            if due(_PICTURES):
                self._picture(step)
        self.last = step

    def finish(self, step: int) -> None:
        self._histograms(step)
        self._picture(step)

    def _histograms(self, step: int) -> None:
        for name, parameter in self.model.named_parameters():
            if parameter.numel() > 1 and torch.isfinite(parameter).all():
                self.writer.add_histogram(f"parameters/{name}", parameter.cpu().double(), step, "sqrt")

    def _picture(self, step: int) -> None:
        figure, axes = new_figure(1)
        draw_density(axes, self.model, self.eigenvalues, self.recipe.gamma, self.recipe.roots)
        self.writer.add_figure("density", figure, step)
