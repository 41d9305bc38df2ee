"""The picture of a model's density over the data's."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._autograd.functions import Settings
from .._autograd.transform import cauchy_transform
from .._models.dilation import dilate
from .._optional import require


def new_figure(columns: int) -> tuple[Any, Any]:
    """A figure and its axes, made without pyplot, which would keep it alive and want a screen."""
    figure = require("matplotlib.figure", "drawing").Figure(
        figsize=(5.6 * columns, 3.9), dpi=110, layout="constrained"
    )
    return figure, figure.subplots(1, columns)


@torch.no_grad()
def draw_density(
    axes: Any,
    model: nn.Module,
    eigenvalues: Tensor,
    gamma: float | Tensor,
    roots: bool,
    index: int = 0,
    edge: float | None = None,
) -> None:
    """Both densities, smoothed by gamma, for one entry of a batch.

    With `roots`, the axis is that of the singular values. `edge` is where the noise ends.
    """

    def entry(tensor: Tensor) -> Tensor:
        rows = tensor.reshape(-1, tensor.shape[-1])
        return rows[index if len(rows) > 1 else 0]

    def observed(z: Tensor) -> Tensor:
        return cauchy_transform(z, eigenvalues, None, Settings("empirical", d, d, "auto", True))[0]

    eigenvalues, d = entry(eigenvalues), eigenvalues.shape[-1]
    values = eigenvalues.clamp_min(0).sqrt() if roots else eigenvalues
    smoothing = float(entry(gamma[..., None])) if isinstance(gamma, Tensor) else gamma
    x = _points(axes, values, smoothing, edge, roots)
    z, where = x + 1j * smoothing, x.cpu()
    data, fitted = (
        entry(2 * dilate(G, z) if roots else G(z)).imag.cpu() for G in (observed, model)
    )
    axes.fill_between(where, data / -math.pi, color="C0", alpha=0.35, lw=0, label="data")
    axes.plot(where, fitted / -math.pi, color="C1", label="fitted model")
    axes.plot(values.cpu(), torch.zeros(d), "|", color="C0", ms=10)
    if edge is not None:
        axes.axvline(edge, color="0.3", ls="--", lw=1, label="noise edge")
    axes.set(xlabel="singular value" if roots else "eigenvalue", ylabel="smoothed density")
    axes.legend(loc="upper right")


def _points(axes: Any, values: Tensor, gamma: float, edge: float | None, roots: bool) -> Tensor:
    """Sets the x axis and returns points along it.

    It is linear across the bulk. If values lie far beyond, it turns logarithmic there, and the bulk
    keeps two thirds of the width.
    """
    low, high = float(values.min()) - 4 * gamma, float(values.max()) + 4 * gamma
    low = max(low, 0) if roots else low
    reach = max(float(values.abs().cpu().quantile(0.75)), 4 * gamma)
    reach = min(max(reach, edge), 4 * edge) if edge else reach
    limit = 1.5 * max(reach, float(values.abs().min()))  # a failed fit's edge may be under all
    axes.set_xlim(low, high)
    if (top := max(-low, high)) < 4 * limit:
        x = torch.linspace(low, high, 1500, dtype=torch.float64)
    else:
        inner = max(low, -limit), min(high, limit)
        decades = math.log10(top / limit)
        axes.set_xscale(
            "symlog", linthresh=limit, linscale=2 * decades * limit / (inner[1] - inner[0])
        )
        ticker = require("matplotlib.ticker", "drawing")
        near = [t for t in ticker.MaxNLocator(4).tick_values(*inner) if inner[0] <= t <= inner[1]]
        powers = range(
            math.floor(math.log10(top)),
            math.floor(math.log10(limit) + decades / 3),
            -math.ceil(decades / 2),
        )
        far = [t for power in powers for t in (10.0**power, -(10.0**power)) if low < t < high]
        axes.set_xticks(near + far, [f"{t:.4g}" for t in near + far])
        axes.set_xticks([], minor=True)
        axes.set_xlim(low, high * 10 ** (decades / 10) if high > limit else high)
        axes.axvspan(limit, 10 * top, color="0.95", zorder=0, label="logarithmic from here")
        outer = torch.logspace(math.log10(limit), math.log10(top), 400, dtype=torch.float64)
        x = torch.cat([torch.linspace(*inner, 1000, dtype=torch.float64), outer, -outer]).clamp(
            low, high
        )
    return torch.cat(
        [x.to(values.dtype).to(values.device), values[:: 1 + len(values) // 500]]
    ).unique()
