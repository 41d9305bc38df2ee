"""The figures and tables of the reproduction."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..measure import table
from ..problems import SMALLEST, Array
from .experiments import GAMMAS, RANKS, WEIGHTS, Result

METHODS = ("threshold", "EVBMF", "Cauchy noise loss", "estimate_signal")
PAPER_ITERATIONS = {
    "cw-50": (35, 27, 26),
    "cw-200": (35, 27, 26),
    "spn-50": (1400, 130, 75),
    "spn-200": (500, 100, 75),
}


def panels(path: Path, rows: int, columns: int, **sharing: Any) -> Iterator[Any]:
    """Yields each axes, and then saves the figure."""
    figure = Figure(figsize=(3.4 * columns + 1, 3 * rows), dpi=90, layout="constrained")
    yield from figure.subplots(rows, columns, squeeze=False, **sharing).flat
    figure.axes[0].legend()
    figure.savefig(path)


def at_paper_weight(result: Result, values: Array) -> Array:
    return values[list(result["weights"]).index(1e-3)]


def errors(result: Result, method: str) -> Array:
    """(rank, smallest signal, repeat)."""
    return at_paper_weight(result, result[method]) if method == METHODS[2] else result[method]


def draw_errors(axes: Any, error: Array, title: str) -> None:
    for rank, row in zip(RANKS, error, strict=True):
        axes.errorbar(SMALLEST, row.mean(-1), row.std(-1, ddof=1), capsize=2, label=f"rank {rank}")
    axes.set(title=title, xlabel="smallest signal", ylabel="rank found - true rank")


def draw(results: dict[str, Result], folder: Path) -> None:
    for axes, kind in zip(panels(folder / "scales.png", 1, 2), ("cw", "spn"), strict=True):
        result = results[f"{kind}-50"]
        axes.plot(result["step"], result["curve"].mean(-1), label=[f"gamma = {g}" for g in GAMMAS])
        axes.set(title=kind.upper(), xlabel="step", ylabel="validation loss", ylim=0)
    cells = itertools.product((50, 100), METHODS)
    for axes, (p, method) in zip(panels(folder / "rank.png", 2, 4), cells, strict=True):
        draw_errors(axes, errors(results[f"rank-{p}"], method), f"{method}, {p} x 50")
    square = results["rank-50"]
    curves = at_paper_weight(square, square["curve"].swapaxes(0, 1)).mean(-1)
    for axes, rank in zip(panels(folder / "curves.png", 1, 2), (10, 40), strict=True):
        for low in (0.1, 0.2, 0.3):
            curve = curves[:, RANKS.index(rank), SMALLEST.index(low)]
            axes.plot(square["step"], curve, label=f"smallest signal {low}")
        axes.set(title=f"rank {rank}", xlabel="step", ylabel="validation loss", ylim=0)
    weights = panels(folder / "weights.png", 1, 3, sharey=True)
    for axes, weight, error in zip(weights, WEIGHTS, square[METHODS[2]], strict=True):
        draw_errors(axes, error, f"L1 weight {weight:g}")
    for axes, kind in zip(panels(folder / "gap.png", 1, 2), ("cw", "spn"), strict=True):
        size, gap = (results[f"gap-{kind}"][key] for key in ("size", "gap"))
        axes.loglog(size, gap.mean(-1), "o-", label="mean of the repeats")
        axes.loglog(size, gap[0].mean() * size[0] / size, ":", label="1 / d")
        axes.set(title=kind.upper(), xlabel="d", ylabel="determination gap")


def _each(values: Any, digits: int = 0) -> str:
    return " / ".join(f"{value:,.{digits}f}" for value in values)


def _accuracy(error: Array) -> list[str]:
    strong = error[..., np.array(SMALLEST) >= 0.2, :]
    return [f"{np.abs(error).mean():.2f}", f"{(strong == 0).mean():.0%}"]


def tables(results: dict[str, Result]) -> None:
    table(
        "Validation loss, for gamma = 0.01 / 0.1 / 1",
        ["model and d", "start", "a quarter through", "end"],
        (
            [name, f"{curve[0, 0]:.2f}", _each(curve[len(curve) // 4], 2), _each(curve[-1], 2)]
            for name in PAPER_ITERATIONS
            for curve in [results[name]["curve"].mean(-1)]
        ),
    )
    table(
        "Iterations a point, for gamma = 0.01 / 0.1 / 1",
        ["model and d", "paper", "compiled as written", "reference back end", "native sweeps"],
        (
            [
                name,
                _each(paper),
                _each(results[name]["written"].mean(-1)) if "written" in results[name] else "-",
                _each(results[name]["reference"].mean(-1)),
                _each(results[name]["native"].mean(-1), 1),
            ]
            for name, paper in PAPER_ITERATIONS.items()
        ),
    )
    shapes = results["rank-50"], results["rank-100"]
    table(
        "Rank recovery",
        ["method", "50 x 50: mean error", "exact", "100 x 50: mean error", "exact"],
        ([m, *_accuracy(errors(shapes[0], m)), *_accuracy(errors(shapes[1], m))] for m in METHODS),
    )
    table(
        "The L1 weight, 50 x 50",
        ["weight", "mean error", "exact"],
        ([w, *_accuracy(e)] for w, e in zip(WEIGHTS, shapes[0][METHODS[2]], strict=True)),
    )
    gaps = {kind: results[f"gap-{kind}"] for kind in ("cw", "spn")}
    table(
        "Determination gap",
        ["model", "smallest d", "largest d", "fitted power of d"],
        (
            [
                kind,
                f"{gap[0]:.1e}",
                f"{gap[-1]:.1e}",
                f"{np.polyfit(np.log(size), np.log(gap), 1)[0]:.2f}",
            ]
            for kind, result in gaps.items()
            for size, gap in [(result["size"], result["gap"].mean(-1))]
        ),
    )
