"""A population's spectrum from few samples, and the figures that are read off it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import entr

from ... import _checks
from ..._checks import Array
from ..._devices import ignoring_default_device
from ..._errors import ReliabilityWarning, warn
from ..._memory import naming_shortages
from ..._results import brief, report_doubts, to_numpy
from .. import flags
from ..inputs import Data
from ..processes import sharing_errors
from . import eigenvalues, reading
from .eigenvalues import Eigenvalues

# The power of the eigenvalues by which each figure weighs them.
_POWERS = {"effective_rank": 1.0, "rankme": 0.5}


def _shares(weights: Array) -> Array:
    return weights / np.maximum(weights.sum(-1, keepdims=True), 1e-300)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SpectrumEstimate:
    """A population's spectrum. Arrays are tensors for a tensor and NumPy arrays otherwise.

    With fewer samples than features, the small eigenvalues are continued from the large ones.
    A figure that rests mostly on them gives a `ReliabilityWarning` when it is read.

    Attributes:
        eigenvalues: Those of the population's covariance, one for each feature, descending.
        sample_eigenvalues: Those of the sample covariance.
        reliable: False if the model cannot be trusted here; `warnings` says why.
        shape: The numbers of samples and of features.
        warnings: One message for each matrix that is not reliable.
    """

    eigenvalues: Any
    sample_eigenvalues: Any
    reliable: Any
    shape: tuple[int, int]
    warnings: tuple[str, ...]
    _values: Array = field(repr=False)  # (matrices, features), in double precision
    _unseen: Array = field(repr=False)  # the share of each direction outside the samples' span
    _form: Data = field(repr=False)

    @property
    def effective_rank(self) -> Any:
        """The exponential of the entropy of the eigenvalues."""
        return self._figure("effective_rank")

    @property
    def rankme(self) -> Any:
        """The same of their square roots (Garrido and others, arXiv:2210.02885)."""
        return self._figure("rankme")

    @property
    def participation_ratio(self) -> Any:
        """The square of their sum, over the sum of their squares."""
        return self._form.each(self._rank("participation_ratio"))

    @property
    def seen(self) -> Any:
        """The share of the variance that the data determines: it lies in the samples' span."""
        return self._form.each(1 - self._guessed(self._values))

    @property
    def extrapolated(self) -> tuple[str, ...]:
        """Which of `effective_rank` and `rankme` rest mostly on eigenvalues that are not seen."""
        return tuple(name for name in _POWERS if self._guessed(self._weights(name)).max() > 0.5)

    def coding_rate(self, eps: float) -> Any:
        """``logdet(I + features * covariance / eps**2) / 2``: the nats that code a row with a
        squared error of ``eps**2``."""
        _checks.positive("eps", eps)
        terms = np.log1p(self.shape[1] * self._values / float(eps) ** 2) / 2
        return self._flagged("coding_rate", terms.sum(-1), terms)

    def expect(self, f: Callable[[Any], Any]) -> Any:
        """The mean of ``f(eigenvalues)``. `f` acts on each entry, as `torch.sqrt` does."""
        if not callable(f):
            raise TypeError(f"f must be a function of an array, such as np.sqrt; got {f!r:.60}")
        terms = to_numpy(f(self._form.like(self._values.copy(), widen=True))).astype(float)
        if terms.shape != tuple(self.eigenvalues.shape):
            raise ValueError(f"f must give one value for each eigenvalue, got shape {terms.shape}")
        terms = terms.reshape(self._values.shape)
        if not np.isfinite(terms).all():
            at = self._values[~np.isfinite(terms)][0]
            raise ValueError(f"f is NaN or infinite at the eigenvalue {at:.4g}")
        return self._flagged("expect(f)", terms.mean(-1), np.abs(terms))

    def _weights(self, name: str) -> Array:
        return _shares(_shares(self._values) ** _POWERS[name])

    def _rank(self, name: str) -> Array:
        """Zero for rows that are all the same."""
        if name == "participation_ratio":
            rank = 1 / np.maximum((_shares(self._values) ** 2).sum(-1), 1e-300)
        else:
            rank = np.exp(entr(self._weights(name)).sum(-1))
        return rank * self._values.any(-1)

    def _guessed(self, weights: Array) -> Array:
        return (_shares(weights) * self._unseen).sum(-1)

    def _figure(self, name: str) -> Any:
        return self._flagged(name, self._rank(name), self._weights(name))

    def _flagged(self, name: str, figure: Array, weights: Array) -> Any:
        if self._guessed(weights).max() > 0.5:
            warn(
                f"{name} rests mostly on eigenvalues that are too small for so few samples to "
                "show, and that were continued from the larger ones; more samples would settle it",
                ReliabilityWarning,
            )
        return self._form.each(figure)

    def __repr__(self) -> str:
        names = *_POWERS, "participation_ratio"
        ranks = (f"{name}={brief(self._form.each(self._rank(name)))}" for name in names)
        return (
            f"SpectrumEstimate(samples={self.shape[0]}, features={self.shape[1]}, "
            f"{', '.join(ranks)}, seen={brief(self.seen)}, extrapolated={self.extrapolated}, "
            f"reliable={brief(self.reliable)})"
        )


@sharing_errors
@ignoring_default_device
def estimate_spectrum(
    X: Any, *, center: bool = True, missing: str = "error", group: Any = None
) -> SpectrumEstimate:
    """The eigenvalues and effective ranks of the population that the rows of `X` are drawn from.

    A sample's own eigenvalues are too spread, and at most as many as its rows. These are not, so
    they do not depend on the number of rows. The rows must be independent.

    Args:
        X: A tensor, array, DataFrame or sparse matrix ``(..., samples, features)``.
        center: Subtract the mean. Without it, the eigenvalues are those of the second moments.
        missing: ``"impute"`` allows entries that are NaN, masked or NA.
        group: A `torch.distributed` process group. `X` is then this process's shard of the rows,
            and every process gets the estimate for all.

    Example:
        >>> variances = 1 / np.arange(1, 501)  # their effective rank is 115
        >>> X = np.random.default_rng(0).normal(size=(200, 500)) * variances**0.5
        >>> 105 < estimate_spectrum(X).effective_rank < 130
        True
    """
    return spectrum_of(X, bool(center), missing, group)


@naming_shortages()
def spectrum_of(
    X: Any, center: bool = True, missing: str = "error", group: Any = None, quiet: bool = False
) -> SpectrumEstimate:
    table = reading.read(X, center, missing, group)
    (count, features), found = table.shape, []
    if count < 3:
        raise ValueError(f"X has {_checks.plural(count, 'row')}; a spectrum needs at least 3")
    for i, sample in enumerate(table.samples):
        if not sample.rows.any() and not sample.squares.any():
            found.append(Eigenvalues(np.zeros(0), np.zeros(0), 0.0, None))
        elif sample.squares.max() < 1e-290:
            raise ValueError(f"{table.data.label(i)}the squares of X underflow; rescale it")
        else:
            found.append(eigenvalues.estimate(sample.varying(), count))

    def padded(spectra: list[Array]) -> Array:
        return np.stack([np.pad(values, (0, features - len(values))) for values in spectra])

    form, values = replace(table.data, stored=None, frame=None), [e.population for e in found]
    doubts = [doubt or e.doubt for doubt, e in zip(table.doubts, found, strict=True)]
    for i, spectrum in enumerate(values):  # far smaller ones than the largest may well vanish
        if spectrum.any() and not form.can_hold(spectrum[spectrum > 1e-7 * spectrum.max()]):
            doubts[i] = flags.OUT_OF_RANGE.message
    return SpectrumEstimate(
        eigenvalues=form.like(padded(values), widen=True),
        sample_eigenvalues=form.like(padded([e.sample for e in found]), widen=True),
        reliable=form.each(np.array([doubt is None for doubt in doubts])),
        shape=table.shape,
        warnings=report_doubts("spectrum", doubts, form.batch, quiet),
        _values=padded(values),
        _unseen=padded([e.resolution / (e.population + e.resolution) for e in found]),
        _form=form,
    )
