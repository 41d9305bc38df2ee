"""How many directions a layer's outputs use, and whether they are collapsing."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from .._estimators.covariance.spectrum import spectrum_of
from .._estimators.inputs import double
from .._estimators.linalg import squares

_FEWEST_ROWS = 12  # fewer miss too many units that fire now and then
_DEAD = 0.5  # of the units
_VARYING = 0.01  # of the mean square: the outputs then lie within 6 degrees of their mean
# Healthy training gathers the variance in a few directions, but keeps the weak ones. RankMe counts
# those, and a collapse leaves under this share of its logarithm: 16 of 64, or 100 of 1,000.
_KEPT = 2 / 3
_LINE = 2.0  # an effective rank that is a collapse, whatever went before
_WIDE = 16  # units; a narrower layer may be meant to have few directions


class Usage(NamedTuple):
    """The `figures` to log. A collapse has a `kind`, which stays while its `words` change."""

    figures: dict[str, float]
    kind: str | None = None
    words: str | None = None


class Watch:
    """Follows one layer."""

    def __init__(self) -> None:
        self.peak = 0.0

    def see(self, outputs: Tensor) -> Usage:
        """For finite `outputs` ``(rows, units)``."""
        (count, units), rows = outputs.shape, double(outputs)
        dead = int((rows == rows[0]).all(0).sum())
        if count < 3:
            return Usage({"dead_share": dead / units})
        spectrum = spectrum_of(outputs, quiet=True)
        rank, rankme = (float(spectrum._rank(name)[0]) for name in ("effective_rank", "rankme"))
        figures = {
            "population_effective_rank": rank,
            "population_rankme": rankme,
            "dead_share": dead / units,
        }
        if count < _FEWEST_ROWS:
            return Usage(figures)
        self.peak = max(self.peak, rankme)
        if dead >= _DEAD * units:
            words = f"{dead} of its {units} units are dead: they give one value for every sample"
            return Usage(figures, "dead", f"collapsing: {words}")
        if (varying := float(squares(rows - rows.mean(0)).sum() / squares(rows).sum())) < _VARYING:
            words = f"all samples give nearly the same output: {varying:.2%} of its energy varies"
            return Usage(figures, "constant", f"collapsing: {words}")
        if rankme < self.peak**_KEPT and units >= _WIDE:
            words = f"the RankMe of its {units} units is {rankme:.1f}, down from {self.peak:.1f}"
            return Usage(figures, "narrow", f"collapsing: {words}")
        if rank < _LINE and units >= _WIDE:
            words = f"its {units} units have an effective rank of {rank:.1f}"
            return Usage(figures, "narrow", f"collapsing: {words}")
        return Usage(figures)
