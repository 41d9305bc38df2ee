"""The population's eigenvalues for a `Sample`, in its own units."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._checks import Array
from ..linalg import squares
from ..population.curve import Curve
from ..population.estimate import estimate_population
from .sample import Sample


@dataclass(frozen=True)
class Eigenvalues:
    """Those of the `population` and of the `sample` that are not zero.

    A direction with variance `b` lies in the sample's span by a share ``b / (b + resolution)``.
    """

    population: Array
    sample: Array
    resolution: float
    doubt: str | None


def estimate(sample: Sample, samples: int | None) -> Eigenvalues:
    """For columns that all vary. Without the number of `samples`, the rows count as alike."""
    spectrum, n = sample.spectrum(), sample.freedom
    # The mean takes 1 / samples from every row's leverage, if it takes a degree of freedom.
    shares = squares(spectrum.of_rows()) * (samples / n) if samples else None
    curve = Curve(spectrum.values / n, n, sample.beta, shares)
    return of_curve(curve, sample.squares.cpu().numpy() / n)


def in_mixed_units(sample: Sample, scale: Tensor) -> Array:
    """For a wide sample, which does not show its small columns at all until they are divided by
    their `scale`. The eigenvectors of that sample then do for the population's."""
    spectrum, n = sample.spectrum(scale), sample.freedom
    curve = Curve(spectrum.values / n, n, sample.beta)
    p = curve.directions(len(scale))
    b = torch.from_numpy(estimate_population(curve.with_rows_alike(p), p).spectrum).to(scale)
    V = torch.linalg.qr(spectrum.of_columns(), mode="complete").Q[:, :p]
    root = (scale[:, None] * V * b.sqrt())[scale.argsort(descending=True)]  # keeps the small ones
    return torch.linalg.svdvals(root).square().cpu().numpy()


def of_curve(curve: Curve, variances: Array) -> Eigenvalues:
    sample = curve.values
    curve = curve.without_near_repeats() if len(variances) > curve.freedom else curve
    p = curve.directions(len(variances))
    found = estimate_population(curve, p, variances if p == len(variances) else None)
    resolution = curve.at(1e-9 * curve.values[-1:])[0].item() * (p > len(curve.values))
    return Eigenvalues(found.spectrum, sample, resolution, found.doubt)
