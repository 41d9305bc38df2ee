"""A covariance matrix from few samples."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _checks
from ..._devices import ignoring_default_device
from ..._models.compound_wishart import CompoundWishart
from ..._results import report_doubts
from .. import inputs
from ..blocks import Blocks, is_long
from ..inputs import Data
from ..processes import all_rows, from_all, read_everywhere, require_alike, sharing_errors
from ..reduce import regression
from ..survey import gap_codes
from . import moments, pipeline
from .moments import Moments
from .pipeline import Spectra
from .result import CovarianceEstimate, later
from .sample import Sample

_RUN = 2048  # rows of a long matrix that are looked at for dependence
_FEW_VALUES = 10  # with fewer, a column's variance is not known to a factor of 2


@sharing_errors
@ignoring_default_device
def estimate_covariance(
    X: Any, center: bool = True, *, missing: str = "error", group: Any = None
) -> CovarianceEstimate:
    """The covariance of the rows of `X`, for any ratio of samples to features.

    It gives each of the sample's eigenvectors the variance to be expected along it under the fitted
    compound Wishart model. There is nothing to tune: the data decides how far to standardise the
    columns, what dependent rows are worth, and whether rows with heavy tails weigh less.

    Args:
        X: A tensor, array, DataFrame or sparse matrix ``(..., samples, features)``; real, complex
            or integer.
        center: Subtract the mean. Turn it off only if the true mean is known to be zero.
        missing: ``"impute"`` allows entries that are NaN, masked or NA.
        group: A `torch.distributed` process group, such as ``dist.group.WORLD``. `X` is then this
            process's shard of the rows, and every process gets the estimate for all.

    Example:
        >>> X = np.random.default_rng(0).normal(size=(50, 100))  # the truth is the identity
        >>> estimate = estimate_covariance(X)
        >>> bool(np.linalg.norm(estimate.covariance - np.eye(100), 2) < 0.3)
        True
    """
    _checks.choice("missing", missing, inputs.MISSING)
    center = bool(center)
    require_alike(group, center=center, missing=missing)
    data, shape, holes = read_everywhere("X", X, missing, group)
    samples, features = shape
    if samples - center < 1:
        raise ValueError(f"X has {_checks.plural(samples, 'row')}; a covariance needs more samples")
    whole = bool(holes) or not (is_long(data, shape) and samples > features)
    rows, found, doubts = (_in_memory if whole else _in_blocks)(data, center, holes, group)

    estimates, codes = [], gap_codes(data, group)
    for i, scatter in enumerate(found.scatter):
        _require_variance(scatter, f"{data.label(i)}X")
        sample = Sample.of(scatter, samples - center, rows[i], found.mean[i], whole, data.rounding)
        estimate = pipeline.estimate(sample, center, data.dtype)
        code = codes[i]
        reason = code.message if code else doubts[i] or estimate.reason
        estimates.append(replace(estimate, reason=reason))

    form = replace(data, stored=None, frame=None)
    spectra = functools.cache(
        functools.partial(_spectra, [e.spectra for e in estimates], form, samples - center)
    )
    return CovarianceEstimate(
        covariance=data.like(_stack([e.covariance for e in estimates]), widen=True),
        precision=data.like(_stack([e.precision for e in estimates]), widen=True),
        eigenvalues=later(lambda: spectra()[0]),
        reliable=data.each(np.array([e.reason is None for e in estimates])),
        sample_eigenvalues=later(lambda: spectra()[1]),
        mean=data.like(found.mean, widen=True),
        shape=shape,
        warnings=report_doubts("estimate", [e.reason for e in estimates], data.batch),
        model=later(lambda: spectra()[2]),
        effective_samples=data.each(np.array([e.effective_samples for e in estimates], float)),
    )


@ignoring_default_device
def _spectra(
    each: list[Callable[[], Spectra]], form: Data, freedom: int
) -> tuple[Any, Any, CompoundWishart]:
    """The population's eigenvalues, the sample's and the model, for an argument of this `form`."""
    fitted, own = zip(*(spectra() for spectra in each), strict=True)
    population, features = np.stack(fitted), len(fitted[0])
    observed = np.stack([np.pad(values, (0, features - len(values))) for values in own])
    with torch.inference_mode(False):
        b = population.reshape(*form.batch, features)
        model = CompoundWishart(features, freedom, b, **form.model_options)
        return form.like(population, widen=True), form.like(observed, widen=True), model


def _in_memory(
    data: Data, center: bool, holes: int, group: Any
) -> tuple[Tensor, Moments, list[str | None]]:
    """All rows without missing entries, their moments, and each matrix's doubt."""
    mine = data.double()
    X = mine if group is None else torch.cat(all_rows(data, group), 1)
    doubts: list[str | None] = [None] * len(X)
    if holes:
        X, named = X.clone(), data if group is None else replace(data, frame=None)
        for i, matrix in enumerate(X):
            present = ~matrix.isnan().cpu()
            if not present.all():
                inputs.require_values(named, i, present, (1, 2))
                filled = regression.fill(matrix.cpu(), center)
                matrix.copy_(filled.drawn)
                doubts[i] = _doubt(named, present.sum(0), len(matrix), filled.converged)
    if group is None or holes:
        return X, moments.of_matrices(X, center), doubts
    return X, moments.of_all_ranks(moments.of_matrices(mine, center), group), doubts


def _in_blocks(
    data: Data, center: bool, _: int, group: Any
) -> tuple[Tensor, Moments, list[str | None]]:
    """The same with only the first rows."""
    blocks = Blocks.of(data)
    found = moments.of_blocks(blocks, center)
    found = found if group is None else moments.of_all_ranks(found, group)
    first = torch.cat(from_all(blocks[:_RUN].cpu(), group))[:_RUN]
    return first.to(found.mean.device)[None], found, [None]


def _doubt(data: Data, counts: Tensor, samples: int, converged: bool) -> str | None:
    if counts.min() < min(_FEW_VALUES, samples // 2):
        column = data.line(1, int(counts.argmin()))
        return f"{column} has only {int(counts.min())} values, too few for its variance; drop it"
    return None if converged else "the imputation did not converge"


def _require_variance(scatter: Tensor, name: str) -> None:
    top = float(scatter.diagonal().real.max())
    if not top < 1e300:
        raise ValueError(f"{name} has no finite covariance, as its squares overflow; rescale it")
    if top < 1e-290:
        raise ValueError(
            f"{name} does not vary (or its squares underflow), so it has no covariance"
        )


def _stack(matrices: list[Tensor]) -> Tensor:
    return matrices[0][None] if len(matrices) == 1 else torch.stack(matrices)
