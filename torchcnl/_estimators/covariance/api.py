"""A covariance matrix from few samples."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ... import _checks
from ..._checks import Array
from ..._models.compound_wishart import CompoundWishart
from ..._results import report_doubts
from .. import inputs
from ..decompose import GRAM_LIMIT, numerical_rank, rounding_level
from ..results import CovarianceEstimate
from .population import estimate_population, shrink

# Under the model the misfit is at most about half the number of nodes.
_POOR_MISFIT_PER_NODE = 5.0
_FEWEST_SAMPLES = 4
# Directions without any variance get this share of the smallest other eigenvalue.
_FLOOR = 1e-4


@dataclass(frozen=True)
class _Spectrum:
    """The eigenvectors of one scatter matrix, and its eigenvalues above rounding, descending."""

    values: Array
    vectors: Tensor


@dataclass(frozen=True)
class _Shrunk:
    values: Array
    population: Array
    reason: str | None


def estimate_covariance(X: Any, center: bool = True, *, group: Any = None) -> CovarianceEstimate:
    """The covariance of the rows of `X`, for any ratio of samples to features.

    It keeps the sample's eigenvectors, and gives each the variance to be expected along it under
    the fitted compound Wishart model. There is nothing to tune.

    Args:
        X: A tensor, array or DataFrame ``(..., samples, features)``; real, complex or integer.
        center: Subtract the mean. Turn it off only if the true mean is known to be zero.
        group: A `torch.distributed` process group, such as ``dist.group.WORLD``. `X` is then this
            rank's shard of the rows; after one all-reduce every rank has the estimate for all.

    Example:
        >>> X = np.random.default_rng(0).normal(size=(50, 100))  # the truth is the identity
        >>> estimate = estimate_covariance(X)
        >>> bool(np.linalg.norm(estimate.covariance - np.eye(100), 2) < 0.3)
        True
    """
    data = inputs.read("X", X, dims=2, shard=group is not None)
    features = data.values.shape[-1]
    if group is None:
        samples, mean, centred = data.values.shape[-2], *_subtract_mean(data.values, center)
        scatter = centred.mT @ centred.conj()
    else:
        samples, mean, scatter = _gather_scatter(data.values, center, group)
    freedom = samples - center
    if freedom < 1:
        raise ValueError(f"X has {_checks.plural(samples, 'row')}; a covariance needs more samples")

    covariances, precisions, shrunk, observed = [], [], [], np.zeros((len(scatter), features))
    for i, matrix in enumerate(scatter):
        _require_variance(matrix, f"{data.label(i)}X")
        live = matrix.diagonal().real > 0
        rows = (centred[i], data.values[i]) if group is None else None
        spectrum = _decompose(matrix, live, freedom, rows, data.rounding)
        observed[i, : len(spectrum.values)] = spectrum.values / freedom
        shrunk.append(_shrink(spectrum.values, features, int(live.sum()), freedom, data.beta))
        values = torch.from_numpy(shrunk[i].values).to(matrix.device)
        values, covariance = _definite(spectrum.vectors, values, data.dtype)
        covariances.append(covariance)
        precisions.append(_compose(spectrum.vectors, 1 / values))

    population = np.stack([part.population for part in shrunk])
    with torch.inference_mode(False):
        b = population.reshape(*data.batch, features)
        model = CompoundWishart(features, freedom, b, **data.model_options)
    return CovarianceEstimate(
        covariance=data.like(_stack(covariances), widen=True),
        precision=data.like(_stack(precisions), widen=True),
        eigenvalues=data.like(population, widen=True),
        reliable=data.each(np.array([part.reason is None for part in shrunk])),
        sample_eigenvalues=data.like(observed, widen=True),
        mean=data.like(mean, widen=True),
        shape=(samples, features),
        warnings=report_doubts("estimate", [part.reason for part in shrunk], data.batch),
        model=model,
    )


def _subtract_mean(X: Tensor, center: bool) -> tuple[Tensor, Tensor]:
    if not center or X.shape[1] == 0:
        return X.new_zeros(len(X), X.shape[-1]), X
    return inputs.subtract_mean(X)


def _gather_scatter(X: Tensor, center: bool, group: Any) -> tuple[int, Tensor, Tensor]:
    """The row count, mean and scatter matrix of all ranks' rows, by one all-reduce.

    Each rank sends its scatter about its own mean, and that mean in a slot of its own: raw second
    moments would cancel under a large mean.
    """
    (batch, rows, features), ranks = X.shape, dist.get_world_size(group)
    mean, centred = _subtract_mean(X, center)
    message = X.new_zeros(batch, features + ranks, features + 1)
    message[:, :features, :-1] = centred.mT @ centred.conj()
    mine = message[:, features + dist.get_rank(group)]
    mine[:, :-1], mine[:, -1] = mean, rows
    dist.all_reduce(message, group=group)

    means, counts = message[:, features:, :-1], message[:, features:, -1:].real
    samples = int(counts[0].sum())
    origin = means[:, counts[0].argmax(), None]
    shift = (counts * (means - origin)).sum(1, keepdim=True) / max(samples, 1)
    apart = means - origin - shift
    scatter = message[:, :features, :-1] + (counts * apart).mT @ apart.conj()
    return samples, (origin + shift)[:, 0], scatter


def _require_variance(scatter: Tensor, name: str) -> None:
    top = float(scatter.diagonal().real.max())
    if not top < 1e300:
        raise ValueError(
            f"{name} has no finite covariance: a shard has NaN or infinite values, or the squares "
            "overflow; check the data and its units"
        )
    if top < 1e-290:
        raise ValueError(
            f"{name} does not vary (or its squares underflow), so it has no covariance"
        )


def _decompose(
    scatter: Tensor, live: Tensor, freedom: int, rows: tuple[Tensor, Tensor] | None, rounding: float
) -> _Spectrum:
    """Constant features (those not `live`) come last, each as its own eigenvector."""
    whole, size = bool(live.all()), int(live.sum())
    squares, V = (
        v.flip(-1) for v in torch.linalg.eigh(scatter if whole else scatter[live][:, live])
    )
    rank = min(size, freedom)
    limit = max(GRAM_LIMIT, 100 * rounding**2) * squares[0]
    if squares[rank - 1] < limit:
        if rows is None:
            rank = int((squares[:rank] > 1e-3 * limit).sum())
        else:
            centred, given = (M[:, live] for M in rows)
            _, s, Vh = torch.linalg.svd(centred, full_matrices=len(centred) < size)
            level = rounding_level(given, rounding)
            rank, squares, V = numerical_rank(s[:rank], max(centred.shape), level), s * s, Vh.mT
    if not whole:
        order = torch.cat([live.nonzero(), (~live).nonzero()])[:, 0]
        V = torch.block_diag(V, torch.eye(len(live) - size).to(V))[order.argsort()]
    return _Spectrum(squares[:rank].cpu().numpy(), V)


def _shrink(scatter: Array, features: int, live: int, freedom: int, beta: int) -> _Shrunk:
    rank = len(scatter)
    # Missing rank is repeated samples where they are the fewer, and otherwise dependent features.
    p, n = (live, rank) if freedom < live and 2 * rank > freedom else (rank, freedom)
    values = scatter / (freedom if p == rank else n)
    found = estimate_population(values, p, n, beta)
    shrunk = shrink(values, found.spectrum, n)
    floor = np.full(features - p, _FLOOR * shrunk.min())

    reason = None
    if found.misfit > _POOR_MISFIT_PER_NODE * max(found.nodes, 10):
        reason = "the model fits the eigenvalues poorly: the rows may be dependent or heavy-tailed"
    if not found.converged:
        reason = "the fit did not converge"
    if n < _FEWEST_SAMPLES:
        reason = "there are too few samples to tell the spectrum"
    if len(floor):
        reason = (
            f"the data has no variance in {_checks.plural(len(floor), 'direction')} (constant, "
            "repeated or dependent columns), so the precision there is only a floor; drop them"
        )
    return _Shrunk(np.r_[shrunk, floor], np.r_[found.spectrum, floor], reason)


def _definite(V: Tensor, values: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The values and their matrix, with the least floor that keeps it definite in `dtype`."""
    real = _checks.working_dtype(dtype)
    floor = float(values.max()) * torch.finfo(real).eps
    safe = floor * len(values)
    while True:
        matrix = _compose(V, values)
        if values.min() >= safe:
            return values, matrix
        # Columns in very different units are no trouble, however small the least value is.
        stored = matrix.to(real.to_complex() if matrix.is_complex() else real)
        if not (
            torch.linalg.cholesky_ex(stored).info or torch.linalg.cholesky_ex(stored.to(V)).info
        ):
            return values, matrix
        values, floor = values.clamp_min(floor), 4 * floor


def _stack(matrices: list[Tensor]) -> Tensor:
    return matrices[0][None] if len(matrices) == 1 else torch.stack(matrices)


def _compose(V: Tensor, values: Tensor) -> Tensor:
    """V diag(values) V*, exactly Hermitian. The block over the diagonal is only copied."""
    half = len(V) // 2
    scaled, matrix = V * values, torch.empty_like(V, memory_format=torch.contiguous_format)
    for part in (slice(None, half), slice(half, None)):
        block = scaled[part] @ V[part].mH
        matrix[part, part] = (block + block.mH).div_(2)
    matrix[half:, :half] = corner = scaled[half:] @ V[:half].mH
    matrix[:half, half:] = corner.mH
    return matrix
