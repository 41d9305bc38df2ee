"""A covariance matrix from few samples."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._devices import ignoring_default_device
from ..._memory import naming_shortages
from ..._models.compound_wishart import CompoundWishart
from ..._results import report_doubts
from .. import flags
from ..inputs import Data
from ..processes import sharing_errors
from ..survey import gap_codes
from . import pipeline, reading
from .pipeline import Spectra
from .result import CovarianceEstimate, later


@sharing_errors
@ignoring_default_device
@naming_shortages()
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
    center = bool(center)
    table = reading.read(X, center, missing, group, matrices=True)
    data, shape, estimates = table.data, table.shape, []
    each = zip(table.samples, table.doubts, gap_codes(data, group), strict=True)
    for i, (sample, doubt, code) in enumerate(each):
        if sample.squares.max() < 1e-290:
            cause = "X does not vary (or its squares underflow), so it has no covariance"
            raise ValueError(data.label(i) + cause)
        estimate = pipeline.estimate(sample, center, data.dtype, data.line)
        own = estimate.covariance.diagonal().real, estimate.precision.diagonal().real
        if not data.can_hold(torch.cat([*own, own[0].sum()[None]]).cpu().numpy()):
            doubt = flags.OUT_OF_RANGE.message
        doubt = code.advised(missing == "impute").message if code else doubt
        estimates.append(replace(estimate, reason=doubt or estimate.reason))

    form = replace(data, stored=None, frame=None)
    spectra = functools.cache(
        functools.partial(_spectra, [e.spectra for e in estimates], form, shape[0] - center)
    )
    return CovarianceEstimate(
        covariance=data.like(_stack([e.covariance for e in estimates]), widen=True),
        precision=data.like(_stack([e.precision for e in estimates]), widen=True),
        eigenvalues=later(lambda: spectra()[0]),
        reliable=data.each(np.array([e.reason is None for e in estimates])),
        sample_eigenvalues=later(lambda: spectra()[1]),
        mean=data.like(table.mean, widen=True),
        shape=shape,
        warnings=report_doubts("estimate", [e.reason for e in estimates], data.batch),
        model=later(lambda: spectra()[2]),
        columns=getattr(data.frame, "columns", None),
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


def _stack(matrices: list[Tensor]) -> Tensor:
    return matrices[0][None] if len(matrices) == 1 else torch.stack(matrices)
