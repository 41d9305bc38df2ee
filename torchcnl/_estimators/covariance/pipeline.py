"""One covariance from top to bottom: undo the rows' dependence, weigh them, standardise the
columns, decompose, shrink, and restore the scales."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._checks import Array, plural
from .. import causes, flags
from . import dependence, eigenvalues, holdout, scales, shrinkage, tails
from .factored import Factored
from .sample import Sample, Spectrum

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


def estimate(
    sample: Sample, center: bool, dtype: torch.dtype, line: Callable[..., str]
) -> Estimate:
    """`line` names a row or a column, for messages."""
    varies, given = sample.squares > 0, sample.varying()
    features, size = len(varies), len(given.squares)

    sample, effective, dependent = _independent(given, center)
    centred = center and sample is given
    weights = tails.weights(sample, center) if sample.whole else None
    weighted = sample if weights is None else sample.weighted(weights, centred)
    scale = scales.choose(weighted)
    spectrum = weighted.spectrum(scale)
    spectra = functools.partial(_spectra, sample, given, center, features)
    best, empty, reason = shrinkage.shrunk(
        spectrum.values, features, size, sample.freedom, sample.beta
    )

    if empty:
        reason = _without_variance(empty, varies, spectrum, line)
    V, values, unlike = spectrum.of_columns(), torch.from_numpy(best).to(scale), None
    if weights is not None or (sample.whole and holdout.is_due(*sample.rows.shape)):
        verdict = holdout.judge(sample.rows, weights, best[:size], scale, centred)
        unlike = _UNLIKE_ROWS if verdict.doubtful else None
        if verdict.share:
            ours = Factored.of(V, values[:size]).over(1 / scale)
            floor = values[size:] * scale.min() ** 2
            scale, V, mixed = ours.mix(holdout.linear(sample.rows), verdict.share).diagonalised()
            values = torch.cat([mixed, floor / scale.min() ** 2])
    reason = reason or dependent or unlike or _repeated(given)
    covariance, precision = shrinkage.matrices(V, values, scale, varies, dtype)
    return Estimate(covariance, precision, spectra, effective, reason)


def _without_variance(
    count: int, varies: Tensor, spectrum: Spectrum, line: Callable[..., str]
) -> str:
    """It names the constant columns and, in a tall sample, one that each relation is solved for."""
    columns = (~varies).nonzero().flatten().tolist()
    relations = spectrum.basis[:, len(spectrum.values) :][:, -(count - len(columns)) :]
    if count > len(columns) and not spectrum.is_wide:
        solved = causes.solved_for(relations.mT.cpu().resolve_conj().numpy())[: relations.shape[1]]
        columns += varies.nonzero().flatten()[solved.tolist()].tolist()
    which = flags.listed([line(1, j) for j in sorted(columns)]) if columns else "them"
    return (
        f"the data has no variance in {plural(count, 'direction')} (constant, repeated or "
        f"dependent columns), so the precision there is arbitrary; drop {which}"
    )


def _repeated(sample: Sample) -> str | None:
    """The smallest eigenvalues rest on the rows beyond the number of columns. A repeat is none."""
    spare = sample.freedom - sample.rows.shape[1]
    if not (sample.whole and 0 < spare < sample.rows.shape[1]):
        return None
    count = len(sample.rows) - len(
        {row.tobytes() for row in sample.rows.cpu().resolve_conj().numpy()}
    )
    if 3 * count <= spare:
        return None
    return (
        f"{count} rows repeat others, which leaves hardly more than there are columns, so the "
        "precision is too large; drop the duplicates"
    )


def _spectra(independent: Sample, given: Sample, center: bool, features: int) -> Spectra:
    same = independent is given
    found = eigenvalues.estimate(independent, given.freedom + center if same else None)
    sample = found.sample if same else given.spectrum().values / given.freedom
    return shrinkage.floored(found.population, features), sample


def _independent(sample: Sample, center: bool) -> tuple[Sample, float, str | None]:
    """The sample with independent rows if it can have them, what they are worth, and any doubt."""
    found = dependence.find(sample.rows.cpu(), center)
    if found.rows is not None and sample.whole:
        rows = found.rows.to(sample.rows.device)
        # The filter may have amplified the rounding errors along with the rows.
        roundoff = sample.roundoff * (rows.norm() / sample.rows.norm()).clamp_min(1)
        independent = sample.with_rows(rows, freedom=found.freedom, roundoff=roundoff)
        return independent, len(rows), _DRIFT if found.drift else None
    effective = found.share * (sample.freedom + center)
    if found.share == 1 or effective > _ENOUGH * len(sample.squares):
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
