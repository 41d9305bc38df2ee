"""The population's eigenvalues for a `Sample`, in its own units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from ..linalg import squares
from ..population.curve import Curve
from ..population.estimate import estimate_population
from . import scales
from .sample import Sample, Spectrum

# The largest column's peak over that of the lower quartile, from which the columns have different
# units. Peaks, since a ReLU that rarely fires has a small variance in the same unit.
_UNITS = 100.0
_BLOCK = 256  # columns; enough for a block's spectrum to be that of the whole, to a few per cent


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
    """For columns that all vary. Without the number of `samples`, the rows count as alike.

    Few rows span only the largest columns. What lies outside their span is therefore read off the
    standardised sample, if the columns' units differ.
    """
    variances = sample.squares.cpu().numpy() / sample.freedom
    found = of_curve(_curve(sample.spectrum(), sample, samples), variances)
    if sample.scatter is not None:
        return found
    peaks = sample.rows.abs().amax(0).cpu()
    if peaks.max() < _UNITS * peaks.quantile(0.25):
        # The k smallest columns span k directions, none with more variance than all of theirs.
        most = np.sort(variances).cumsum()[::-1][: len(found.population)]
        return replace(found, population=np.minimum(found.population, most))
    scale = scales.choose(sample)
    spectrum = sample.spectrum(scale)
    even = of_curve(_curve(spectrum, sample, samples), variances / scale.cpu().numpy() ** 2)
    restored = _in_units(even.population, spectrum.of_columns().cpu(), scale.cpu())
    size = min(len(restored), len(found.population))
    seen = (found.population / (found.population + found.resolution))[:size] ** 2
    restored[:size] *= (found.population[:size] / restored[:size]) ** seen
    return replace(found, population=-np.sort(-restored), doubt=even.doubt)


def _curve(spectrum: Spectrum, sample: Sample, samples: int | None) -> Curve:
    n = sample.freedom
    # The mean takes 1 / samples from every row's leverage, if it takes a degree of freedom.
    shares = squares(spectrum.of_rows()) * (samples / n) if samples else None
    return Curve(spectrum.values / n, n, sample.beta, shares)


def _in_units(b: Array, V: Tensor, scale: Tensor) -> Array:
    """The eigenvalues of a covariance with the spectrum `b` and the leading eigenvectors `V`, once
    its columns are multiplied by `scale`.

    Columns and components are dealt out in turn to small blocks. Each has the same mix of both as
    the whole, and so the same spectrum, at a cost that is linear in the columns.
    """
    order, step, values = scale.argsort(descending=True), -(-len(scale) // _BLOCK), []
    source = torch.Generator().manual_seed(0)
    for first in range(min(step, len(b))):
        columns, root = order[first::step], torch.from_numpy(b[first::step] ** 0.5)
        known = V[columns, first::step]
        others = torch.randn(len(columns), len(root), dtype=V.dtype, generator=source)
        basis = torch.linalg.qr(torch.cat([known, others], 1)[:, : len(root)]).Q
        values.append(torch.linalg.svdvals(scale[columns, None] * basis * root))
    return -np.sort(-torch.cat(values).square().numpy())


def of_curve(curve: Curve, variances: Array) -> Eigenvalues:
    sample = curve.values
    curve = curve.without_near_repeats() if len(variances) > curve.freedom else curve
    p = curve.directions(len(variances))
    found = estimate_population(curve, p, variances if p == len(variances) else None)
    resolution = curve.at(1e-9 * curve.values[-1:])[0].item() * (p > len(curve.values))
    return Eigenvalues(found.spectrum, sample, resolution, found.doubt)
