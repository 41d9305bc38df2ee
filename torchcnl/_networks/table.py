"""What `inspect_weights` returns."""

from __future__ import annotations

import html
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .._optional import require
from .._plots.density import new_figure
from .layer import Layer

_COLUMNS = {
    "rank": "d",
    "noise_std": ".3g",
    "signal_share": ".1%",
    "stable_rank": ".1f",
    "effective_rank": ".1f",
    "alpha": ".2f",
}
_NEED_A_FLOOR = ("rank", "noise_std", "signal_share")


@dataclass(frozen=True, repr=False, eq=False)
class WeightTable:
    """A sequence of `layers`, which can also be looked up by name."""

    layers: tuple[Layer, ...]

    def __len__(self) -> int:
        return len(self.layers)

    def __iter__(self) -> Iterator[Layer]:
        return iter(self.layers)

    def __getitem__(self, key: int | str) -> Layer:
        if isinstance(key, str):
            return {layer.name: layer for layer in self.layers}[key]
        return self.layers[key]

    def to_records(self) -> list[dict[str, Any]]:
        """A dictionary for each layer, without its singular values."""
        names = [field.name for field in fields(Layer) if field.repr]
        return [{name: getattr(layer, name) for name in names} for layer in self.layers]

    def to_dataframe(self) -> Any:
        """The same as a pandas DataFrame."""
        return require("pandas", "to_dataframe").DataFrame(self.to_records())

    def __repr__(self) -> str:
        rows = [["name", "shape", *_COLUMNS, "note"], *map(_cells, self.layers)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), note]).rstrip()
            for name, *numbers, note in rows
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def plot(self, path: Any = None) -> Any:
        """Draw the spectra, ranks and exponents by depth, and return the matplotlib figure."""
        figure, (spectra, ranks, exponents) = new_figure(3)
        colours = require("matplotlib", "drawing").colormaps["viridis"]
        for place, layer in enumerate(self.layers):
            if len(s := layer.singular_values[layer.singular_values > 0]):
                colour = colours(place / max(len(self) - 1, 1))
                spectra.loglog(np.arange(1, len(s) + 1), s, color=colour, lw=0.8)
        spectra.set(
            xlabel="component", ylabel="singular value", title="first layer dark, last layer light"
        )
        series = {
            "rank, where reliable": [layer.rank if layer.reliable else None for layer in self],
            "stable rank": [layer.stable_rank for layer in self],
            "effective rank": [layer.effective_rank for layer in self],
        }
        for (label, values), marker in zip(series.items(), "ox+", strict=True):
            ranks.plot(np.array(values, float), marker, ms=4, label=label)
        ranks.legend()
        exponents.plot(np.array([layer.alpha for layer in self], float), "o", ms=4)
        for axes, label in ((ranks, "components"), (exponents, "power-law exponent, alpha")):
            axes.set(xlabel="row of the table", ylabel=label)
            axes.xaxis.get_major_locator().set_params(integer=True)
        if path is not None:
            figure.savefig(path)
        return figure


def _cells(layer: Layer) -> list[str]:
    floorless, numbers = bool(layer.noise_std) and not layer.noise_floor, []
    for name, style in _COLUMNS.items():
        value = None if floorless and name in _NEED_A_FLOOR else getattr(layer, name)
        numbers.append("-" if value is None else format(value, style))
    note = "no noise floor" if floorless else (layer.reason or "").split(":")[0].split(";")[0]
    if not note and not layer.noise_floor:
        note = "no noise floor: the rank is exact" if layer.rank else "all zero"
    if layer.under_noise and not floorless:
        note = "; ".join(filter(None, [note, f"{layer.under_noise} under the noise"]))
    if layer.layout_guessed:
        note = "; ".join(filter(None, [note, f"layout guessed: {layer.layout}"]))
    return [layer.name, " x ".join(map(str, layer.shape)), *numbers, note]
