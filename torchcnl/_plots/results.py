"""The picture of a result: how the model fits, and what it recovered."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np
import torch

from .._backends.arrays import transform
from .._checks import Array
from .._devices import ignoring_default_device
from .._models.base import SpectralModel, unwrap
from .._noise.law import edge as squared_edge
from .._results import RANK_ADVICE, to_numpy
from .density import draw_density, new_figure

_WIDE_RANGE = 15  # a ratio of values that a linear axis would flatten
_BARS = 12


class Plots:
    """Gives a result its `plot` method."""

    _picture: ClassVar[str]  # "signal", "covariance" or "fit"

    def plot(self, path: Any = None, *, index: int | tuple[int, ...] | None = None) -> Any:
        """Draw the fit, save it if `path` is given, and return the matplotlib figure.

        `index` picks one matrix of a batch.
        """
        return plot(self._picture, self, path, index)


@ignoring_default_device
def plot(
    kind: str, result: Any, path: Any, index: Any, removed: Any = None, names: Any = None
) -> Any:
    """With the shares that were `removed`, a last panel has the columns that lost most."""
    position = _position(tuple(np.shape(result.reliable)), index)
    uneven = kind == "signal" and np.ravel(result.noise.kind)[position] != "white"
    figure, (left, right, *more) = new_figure(2 + uneven + (removed is not None))
    if removed is not None:
        _removed(more[-1], _row(removed, position), names)
    if uneven:
        _levels(more[0], result.noise, position)
    draw = {"signal": _signal, "covariance": _covariance, "fit": _fit}[kind]
    title = draw(left, right, result, position)
    if not to_numpy(result.reliable).flat[position]:
        title += " (not reliable)"
    figure.suptitle(title)
    if path is not None:
        figure.savefig(path)
    return figure


def _position(batch: tuple[int, ...], index: int | tuple[int, ...] | None) -> int:
    try:
        return np.arange(math.prod(batch)).reshape(batch)[() if index is None else index].item()
    except (IndexError, ValueError):
        raise ValueError(
            f"index must pick one matrix of a batch of shape {tuple(batch)}, got {index}"
        ) from None


def _row(values: Any, position: int) -> Array:
    rows = to_numpy(values).astype(float).reshape(-1, values.shape[-1])
    return rows[position if len(rows) > 1 else 0]


def _compare(axes: Any, observed: Array, recovered: Array, quantity: str, floor: float = 0) -> None:
    """Both in descending order. Above `floor` the axis turns logarithmic if their range is wide."""
    size = 4 if len(observed) <= 100 else 2
    for values, marker, label in ((observed, "o", "observed"), (recovered, "x", "recovered")):
        axes.plot(np.arange(1, len(values) + 1), -np.sort(-values), marker, ms=size, label=label)
    sizes = np.abs(observed[np.abs(observed) > 1e-12 * np.abs(observed).max()])
    if len(sizes) and sizes.max() > _WIDE_RANGE * (floor or np.median(sizes)):
        if floor or min(observed.min(), recovered.min()) <= 0:
            width = floor or np.median(sizes)
            axes.set_yscale("asinh", linear_width=width)
            axes.set_ylim(
                1.5 * min(observed.min(), recovered.min(), -width / 10), 1.5 * sizes.max()
            )
            low, high = axes.get_ylim()
            ticks = [t for t in axes.get_yticks() if t == 0 or abs(t) > width / 3]
            axes.set_yticks([t for t in ticks if low <= t <= high])
            axes.set_yticks([], minor=True)
        else:
            axes.set_yscale("log")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(xlabel="component", ylabel=quantity)


def blur(d: int, rank: int, level: float) -> float:
    """About the spacing of the noise values, or a fiftieth of their range."""
    return level * math.sqrt(d) * max(0.04, min(4 / max(d - rank, 1), 0.3))


def signal_density(axes: Any, result: Any, position: int) -> None:
    rank, level, edge = (
        to_numpy(v).flat[position] for v in (result.rank, result.noise_std, result.noise_edge)
    )
    if not level > 0:
        axes.text(0.5, 0.5, "no noise, so no density to fit", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return
    model = result.model
    gamma = blur(model.d, rank, level)
    values = torch.from_numpy(_row(result._fitted_values, position)).to(model.a)
    draw_density(axes, model, values**2, gamma, True, position, edge)


def _signal(left: Any, right: Any, result: Any, position: int) -> str:
    rank, level, edge = (
        to_numpy(v).flat[position] for v in (result.rank, result.noise_std, result.noise_edge)
    )
    observed, model = _row(result.observed_singular_values, position), result.model
    kind, recovered = np.ravel(result.noise.kind)[position], _row(result.singular_values, position)
    if kind not in ("white", "subspace"):  # the edge is that of the whitened matrix
        observed, recovered = _row(result._fitted_values, position), _row(model.a, position)
        recovered[rank:] = 0
    whitened = "" if kind in ("white", "subspace") else ", whitened"
    _compare(right, observed, recovered, f"singular value{whitened}", edge)
    signal_density(left, result, position)
    if level > 0:
        right.axhline(edge, color="0.3", ls="--", lw=1, label="noise edge")
    title = f"{result.shape[0]} x {result.shape[1]}: rank {rank}, noise level {level:.3g}"
    title += f", noise model: {kind}" if level else ""
    if result.major_rank is not None:
        major = to_numpy(result.major_rank).flat[position]
        right.axvline(major + 0.5, color="C2", ls=":", lw=1, label=f"major rank {major}")
        right.figure.supxlabel(RANK_ADVICE, fontsize="small")
    right.legend()
    return title


def _levels(axes: Any, noise: Any, position: int) -> None:
    for name, levels in (("rows", noise.row_std), ("columns", noise.column_std)):
        values = _row(levels, position)
        axes.plot(
            np.linspace(0, 100, len(values)),
            np.where(values > 0, values, np.nan),
            ".",
            ms=3,
            label=name,
        )
    low, high = axes.dataLim.intervaly
    axes.set_yscale("log") if high > _WIDE_RANGE * low else axes.set_ylim(0, 1.1 * high)
    axes.set(xlabel="place along the axis, in percent", ylabel="noise level")
    axes.legend()


def _removed(axes: Any, shares: Array, names: Any) -> None:
    order = np.argsort(-shares, kind="stable")[:_BARS]
    axes.barh(np.arange(len(order)), 100 * shares[order])
    labels = [str(names[j])[:24] if names else f"column {j}" for j in order.tolist()]
    axes.set_yticks(np.arange(len(order)), labels, parse_math=False)
    axes.invert_yaxis()
    axes.axvline(100 * np.median(shares), color="0.3", ls="--", lw=1, label="median column")
    axes.set(xlabel="variance removed, in percent", xlim=(0, None))
    axes.legend(loc="lower right")


def _covariance(left: Any, right: Any, result: Any, position: int) -> str:
    observed, b = (_row(v, position) for v in (result.sample_eigenvalues, result.eigenvalues))
    values, n = observed[observed > 0], result.model.d
    # On a logarithmic axis the smoothing is an angle, and the zeros drop out.
    angle = min(0.5, max(0.04, 2 * np.ptp(np.log(np.quantile(values, [0.1, 0.9]))) / len(values)))
    x = np.unique(np.r_[np.geomspace(values[-1] / 2, values[0] * 2, 1500), values])
    z = x[None] * np.exp(1j * angle)
    data, fitted = (
        -(z * transform(kind, len(atoms), n, z, atoms[None]))[0].imag * n / (np.pi * len(values))
        for kind, atoms in (("empirical", values), ("cw", b))
    )
    left.fill_between(x, data, alpha=0.35, lw=0, label="data")
    left.plot(x, fitted, color="C1", label="fitted model")
    left.plot(values, 0 * values, "|", color="C0", ms=10)
    left.set(xscale="log", xlabel="eigenvalue of the sample covariance", ylabel="smoothed density")
    left.xaxis.set_minor_formatter("")
    left.legend()
    _compare(right, values, b, "eigenvalue")
    right.legend(["observed", "recovered for the population"])
    return f"covariance of {result.shape[1]} features from {result.shape[0]} samples"


def _fit(left: Any, right: Any, result: Any, position: int) -> str:
    model, roots, edge = unwrap(result.model), result.axis == "singular values", None
    observed, title = _row(result.eigenvalues, position), f"after {result.steps:,} Adam steps"
    title = title if result.steps else "the model as it stands"
    if not isinstance(model, SpectralModel) or result.rank is None:
        if len(loss := result.history["loss"]):
            right.plot(result.history["step"], loss.reshape(len(loss), -1)[:, position])
        right.set(xlabel="step", ylabel="loss")
    elif result.sigma is None:
        largest = observed[np.argsort(-np.abs(observed))[: model.p]]
        _compare(right, largest, _row(model._spectrum(), position), "eigenvalue")
        right.legend()
    else:
        rank, level = (
            to_numpy(v).reshape(-1)[position % np.size(to_numpy(v))]
            for v in (result.rank, result.noise_std)
        )
        top = level * math.sqrt(squared_edge(max(model.p - rank, 1), max(model.d - rank, 1), 1))
        a = np.abs(_row(model._spectrum(), position))
        _compare(right, np.sqrt(observed.clip(0)), a, "singular value", top)
        right.axhline(top, color="0.3", ls="--", lw=1, label="noise edge")
        right.legend()
        edge, title = top if roots else top**2, f"{title}: rank {rank}, noise level {level:.3g}"
    draw_density(left, model, result.eigenvalues, result.gamma, roots, position, edge)
    return title
