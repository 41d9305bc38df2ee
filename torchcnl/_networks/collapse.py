"""How many directions a layer's outputs use, and whether they are collapsing."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from .._estimators.covariance.spectrum import spectrum_of
from .._estimators.inputs import double
from .._estimators.linalg import squares

_FEWEST_ROWS = 12  # fewer miss too many units that fire now and then
# A deep network starts with up to half its ReLUs dead, and with outputs that vary little. So each
# figure must also fall from its peak, which is taken to have been at least what such a start gives.
_ALIVE, _ALIVE_AT_START, _ALIVE_KEPT = 0.5, 0.5, 0.75  # shares of the units
_VARYING, _VARYING_AT_START, _VARYING_KEPT = 0.01, 0.001, 0.25  # shares of the mean square
# Healthy training gathers the variance in a few directions, but keeps the weak ones. RankMe counts
# those, and a collapse leaves under this share of its logarithm: 12 of 64, or 63 of 1,000.
_ENTROPY_KEPT = 0.6
_LINE = 2.0  # an effective rank that is a collapse, whatever went before
_WIDE = 16  # units; a narrower layer may be meant to have few directions


class Usage(NamedTuple):
    """The `figures` to log. A collapse has a `kind`, which stays while its `words` change. It
    `is_news` the first time that a layer has this kind after it was healthy."""

    figures: dict[str, float]
    kind: str | None = None
    words: str | None = None
    is_news: bool = False


class Watch:
    """Follows one layer."""

    def __init__(self) -> None:
        self._peaks = [_ALIVE_AT_START, _VARYING_AT_START, 0.0]
        self._was_healthy, self._told = False, set[str]()

    def see(self, outputs: Tensor) -> Usage:
        """For finite `outputs` ``(rows, units)``."""
        (count, units), rows = outputs.shape, double(outputs)
        figures = {"dead_share": (dead := int((rows == rows[0]).all(0).sum())) / units}
        if count < 3:
            return Usage(figures)
        spectrum = spectrum_of(outputs, quiet=True)
        rank, rankme = (float(spectrum._rank(name)[0]) for name in ("effective_rank", "rankme"))
        figures |= {"population_effective_rank": rank, "population_rankme": rankme}
        if count < _FEWEST_ROWS:
            return Usage(figures)

        alive = 1 - dead / units
        varying = alive and float(squares(rows - rows.mean(0)).sum() / squares(rows).sum())
        self._peaks = list(map(max, self._peaks, (alive, varying, rankme)))
        most_alive, most_varying, peak = self._peaks
        if alive <= min(_ALIVE, _ALIVE_KEPT * most_alive):
            kind = "dead"
            words = f"{dead} of its {units} units are dead: they give one value for every sample"
        elif varying < min(_VARYING, _VARYING_KEPT * most_varying):
            kind = "constant"
            words = f"all samples give nearly the same output: {varying:.2%} of its energy varies"
        elif units >= _WIDE and (rankme < peak**_ENTROPY_KEPT or rank < _LINE):
            kind = "narrow"
            words = f"its {units} units have an effective rank of {rank:.1f}, and a RankMe of "
            words += f"{rankme:.1f}" + f", down from {peak:.1f}" * (peak > rankme)
        else:
            self._was_healthy = True
            return Usage(figures)
        if is_news := self._was_healthy and kind not in self._told:
            self._told.add(kind)
        return Usage(figures, kind, f"collapsing: {words}", is_news)
