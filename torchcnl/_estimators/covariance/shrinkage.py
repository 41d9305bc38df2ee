"""From a sample's spectrum to a shrunk one, and back to a definite matrix."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ... import _checks
from ..._checks import Array
from .population import estimate_population, shrink

# Under the model the misfit is at most about half the number of nodes.
_POOR_MISFIT_PER_NODE = 5.0
# In general, and for more features than that. A dozen rows miss a kind of row that makes up a
# quarter of all, such as weekends, 3 times in 100.
_FEWEST_SAMPLES = 4, 11
# Directions without any variance get this share of the smallest other eigenvalue.
_FLOOR = 1e-4


@dataclass(frozen=True)
class Shrunk:
    values: Array
    population: Array
    reason: str | None


def shrunk(scatter: Array, features: int, live: int, freedom: int, beta: int) -> Shrunk:
    rank = len(scatter)
    # Missing rank is repeated samples where they are the fewer, and otherwise dependent features.
    p, n = (live, rank) if freedom < live and 2 * rank > freedom else (rank, freedom)
    values = scatter / (freedom if p == rank else n)
    found = estimate_population(values, p, n, beta)
    best = shrink(values, found.spectrum, n)
    floor = np.full(features - p, _FLOOR * best.min())

    reason = None
    if found.misfit > _POOR_MISFIT_PER_NODE * max(found.nodes, 10):
        reason = "the model fits the eigenvalues poorly: the rows may be dependent or heavy-tailed"
    if not found.converged:
        reason = "the fit did not converge"
    if n < np.clip(p, *_FEWEST_SAMPLES):
        reason = "there are too few samples to estimate the eigenvalues"
    if len(floor):
        reason = (
            f"the data has no variance in {_checks.plural(len(floor), 'direction')} (constant, "
            "repeated or dependent columns), so the precision there is arbitrary; drop them"
        )
    return Shrunk(np.r_[best, floor], np.r_[found.spectrum, floor], reason)


def matrices(V: Tensor, values: Tensor, scale: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The covariance and its inverse, with the least floor that keeps it definite in `dtype`.

    `V` and `values` are those of the columns divided by `scale`.
    """
    real = _checks.working_dtype(dtype)
    floor = float(values.max()) * torch.finfo(real).eps
    safe, scale = floor * len(values), scale[:, None]
    while True:
        matrix = compose(V * scale, values)
        if values.min() >= safe:
            break
        stored = matrix.to(real.to_complex() if matrix.is_complex() else real)
        failed = (
            torch.linalg.cholesky_ex(stored).info or torch.linalg.cholesky_ex(stored.to(V)).info
        )
        if not failed or floor > values.max():
            break
        values, floor = values.clamp_min(floor), 4 * floor
    return matrix, compose(V / scale, 1 / values)


def compose(V: Tensor, values: Tensor) -> Tensor:
    """V diag(values) V*, exactly Hermitian. The block over the diagonal is only copied."""
    half = len(V) // 2
    scaled, matrix = V * values, torch.empty_like(V, memory_format=torch.contiguous_format)
    for part in (slice(None, half), slice(half, None)):
        block = scaled[part] @ V[part].mH
        matrix[part, part] = (block + block.mH).div_(2)
    matrix[half:, :half] = corner = scaled[half:] @ V[:half].mH
    matrix[:half, half:] = corner.mH
    return matrix
