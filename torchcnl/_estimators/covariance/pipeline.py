"""One covariance from top to bottom: undo the rows' dependence, weigh them, standardise the
columns, decompose, shrink, and restore the scales."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from ..linalg import decompose
from . import dependence, holdout, scales, shrinkage, tails
from .moments import scatter_of
from .sample import Sample, Spectrum

# Up to this ratio of the columns' scales, the unscaled spectrum is a density that can be fitted.
_COMPARABLE = 100.0
# Dependent rows that stay so are flagged if they are worth fewer samples a column than this.
_ENOUGH = 4
_DRIFT = (
    "the rows drift so slowly that they hardly show the size of the variances; if they are prices "
    "or running totals, take their differences"
)
_UNLIKE_ROWS = (
    "a few rows differ so much from the rest that the estimate may not hold for new ones; more "
    "rows, a logarithm or one estimate for each group of rows would help"
)

Spectra = tuple[Array, Array]  # the population's eigenvalues, and the sample's


@dataclass(frozen=True)
class Estimate:
    """`spectra` are in the table's own units. They can take another decomposition and another fit,
    so they are left as a function."""

    covariance: Tensor
    precision: Tensor
    spectra: Callable[[], Spectra]
    effective_samples: float
    reason: str | None


def estimate(sample: Sample, center: bool, dtype: torch.dtype) -> Estimate:
    varies = sample.scatter.diagonal().real > 0
    live, features = varies.nonzero()[:, 0], len(varies)
    given = sample = sample if len(live) == features else sample.columns(live)
    beta, size = 2 if sample.scatter.is_complex() else 1, len(live)

    sample, effective, dependent = _independent(sample, center)
    weights = tails.weights(sample.rows, sample.scatter, center) if sample.whole else None
    unweighted, centred = sample.rows, center and sample is given
    if weights is not None:
        rows = sample.rows
        if centred:
            rows = rows - (weights / weights.sum()).to(rows.dtype) @ rows
        rows = rows * weights.sqrt()[:, None]
        sample = replace(sample, scatter=scatter_of(rows), rows=rows)
    scale = scales.choose(sample.scatter, sample.freedom)
    spectrum = sample.spectrum(scale)
    found = shrinkage.shrunk(spectrum.values, features, size, sample.freedom, beta)

    own = spectrum if sample is given else given.spectrum(scale)
    freedoms = sample.freedom, given.freedom
    spectra = functools.partial(_as_fitted, found.population, own.values / given.freedom)
    if (scale != 1).any():
        spectra = functools.partial(
            _unscaled, found.population, spectrum, own, scale, freedoms, beta
        )
    V, values, unlike = spectrum.vectors, found.values.copy(), None
    if weights is not None or (sample.whole and holdout.is_due(*unweighted.shape)):
        verdict = holdout.judge(unweighted, weights, values[:size], scale, centred)
        unlike = _UNLIKE_ROWS if verdict.doubtful else None
        if verdict.share:
            ours = shrinkage.compose(V, torch.from_numpy(values[:size]).to(V.device))
            theirs = holdout.linear(unweighted) / scale / scale[:, None]
            mixed, V = torch.linalg.eigh(ours.lerp(theirs, verdict.share))
            values[:size] = mixed.clamp_min(1e-16 * mixed[-1]).cpu().numpy()
    if size < features:  # each constant column is an eigenvector, in the smallest unit
        order = torch.cat([live, (~varies).nonzero()[:, 0]]).argsort()
        V = torch.block_diag(V, torch.eye(features - size, dtype=V.dtype, device=V.device))[order]
        scale = torch.cat([scale, scale.min().expand(features - size)])[order]
    covariance, precision = shrinkage.matrices(
        V, torch.from_numpy(values).to(V.device), scale, dtype
    )
    return Estimate(covariance, precision, spectra, effective, found.reason or dependent or unlike)


def _as_fitted(population: Array, observed: Array) -> Spectra:
    return population, observed


def _unscaled(
    population: Array,
    fitted: Spectrum,
    own: Spectrum,
    scale: Tensor,
    freedoms: tuple[int, int],
    beta: int,
) -> Spectra:
    """From those of the columns over `scale`: the `fitted` sample's, and the table's `own`."""
    size, observed = len(scale), _rescaled(own.vectors, own.values, scale)
    if float(scale.max() / scale.min()) > _COMPARABLE:
        # The units then decide the spectrum, and the sample's vectors will do for the population's.
        floor = population[size:] * float(scale.min()) ** 2
        population = np.r_[_rescaled(fitted.vectors, population[:size], scale), floor]
    else:
        values = observed if own is fitted else _rescaled(fitted.vectors, fitted.values, scale)
        population = shrinkage.shrunk(values, len(population), size, freedoms[0], beta).population
    return population, observed / freedoms[1]


def _independent(sample: Sample, center: bool) -> tuple[Sample, float, str | None]:
    """The sample with independent rows if it can have them, what they are worth, and any doubt."""
    found = dependence.find(sample.rows.cpu(), center)
    if found.rows is not None and sample.whole:
        rows = found.rows.to(sample.rows.device)
        # The filter may have amplified the rounding errors along with the rows.
        roundoff = sample.roundoff * (rows.norm() / sample.rows.norm()).clamp_min(1)
        independent = replace(
            sample, scatter=scatter_of(rows), freedom=found.freedom, rows=rows, roundoff=roundoff
        )
        return independent, len(rows), _DRIFT if found.drift else None
    effective = found.share * (sample.freedom + center)
    if found.share == 1 or effective > _ENOUGH * len(sample.scatter):
        return sample, effective, None
    return (
        sample,
        effective,
        (
            f"the rows resemble their neighbours, and are worth about {effective:.0f} independent "
            "ones, so the estimate is noisier than it assumes; if their order means nothing, "
            "shuffle them"
        ),
    )


def _rescaled(V: Tensor, values: Array, scale: Tensor) -> Array:
    """The eigenvalues of ``scale V values V* scale``, by its root, which keeps small ones."""
    root = scale[:, None] * V[:, : len(values)] * torch.from_numpy(values**0.5).to(V.device)
    return decompose(root[None, scale.argsort(descending=True)], vectors=False).s[0] ** 2
