"""One side of a distance, in memory that does not grow with its rows."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._estimators import inputs
from .._estimators.linalg import gram_matrix

_KEPT = 2048  # rows that show how rows differ, to a few percent
_GOLDEN = (5**0.5 - 1) / 2


def capacity(features: int) -> int:
    """Up to twice the features, a few rows can have a leverage near 1, so all of them are kept."""
    return max(_KEPT, 2 * features)


class Summary(NamedTuple):
    """`samples` counts the rows, and is infinite for exact moments. All is in double precision.

    `covariance` is None while `rows` has them all. Past `capacity`, `rows` has those with the least
    `keys`, which are spread evenly over the rows' places, however those were sorted.
    """

    samples: float
    mean: Tensor
    covariance: Tensor | None
    rows: Tensor
    keys: Tensor

    @classmethod
    def of(cls, rows: Tensor, first: float = 0) -> Summary:
        """Of rows that follow `first` others. It shares their memory."""
        places = torch.arange(len(rows), dtype=rows.dtype, device=rows.device) + first
        mean = rows[0] + (rows - rows[0]).mean(0)  # exact in a constant column
        return cls(len(rows), mean, None, rows, places * _GOLDEN % 1)

    @property
    def features(self) -> int:
        return len(self.mean)

    def variances(self) -> Tensor:
        if self.covariance is None:
            return (self.rows - self.mean).square().sum(0) / (self.samples - 1)
        return self.covariance.diagonal()

    def to(self, device: torch.device) -> Summary:
        return Summary._make(v.to(device) if isinstance(v, Tensor) else v for v in self)


def merge(parts: Sequence[Summary]) -> Summary:
    parts = [part.to(parts[0].mean.device) for part in parts]
    count, origin = sum(part.samples for part in parts), parts[0].mean
    if len(parts) == 1 and (count <= capacity(len(origin)) or parts[0].covariance is not None):
        return parts[0]
    counts, means = (
        origin.new_tensor([p.samples for p in parts]),
        torch.stack([p.mean for p in parts]),
    )
    mean = origin + counts @ (means - origin) / count
    rows, keys = torch.cat([p.rows for p in parts]), torch.cat([p.keys for p in parts])
    if count <= capacity(len(mean)):
        return Summary(count, mean, None, rows, keys)
    loose = [p.rows - mean for p in parts if p.covariance is None]
    apart = [(p.mean - mean)[None] * p.samples**0.5 for p in parts if p.covariance is not None]
    within = (p.covariance * (p.samples - 1) for p in parts if p.covariance is not None)
    scatter = sum(within, gram_matrix(torch.cat(loose + apart)))
    kept = keys.argsort(stable=True)[: capacity(len(mean))]
    return Summary(count, mean, scatter / (count - 1), rows[kept], keys[kept])


def read(name: str, value: Any) -> Summary:
    """Samples, a pair ``(mean, covariance)``, or the path of an .npz file with `mu` and `sigma`."""
    if isinstance(value, str | os.PathLike):
        with open(value, "rb") as file:
            if file.read(2) != b"PK":
                raise ValueError(f"{name}: {value} is no .npz file with mu and sigma")
        with np.load(value) as archive:
            return read(name, archive)
    if isinstance(value, Mapping):
        if not {"mu", "sigma"} <= set(value):
            raise ValueError(f"{name} must hold mu and sigma, but has {list(value)[:6]}")
        value = value["mu"], value["sigma"]
    is_pair = isinstance(value, tuple | list) and len(value) == 2
    if is_pair and (isinstance(value, tuple) or np.ndim(value[1]) == 2):
        return _of_moments(name, *value)
    return of_samples(name, value)


def of_samples(name: str, value: Any, first: float = 0) -> Summary:
    data = inputs.read(name, value, dims=2)
    if data.batch or data.dtype.is_complex:
        shape = (*data.batch, *data.shape)
        raise ValueError(
            f"{name} must be a real matrix (samples, features), got {data.dtype} of shape {shape}"
            + "; pool or flatten each sample's features" * bool(data.batch)
        )
    (count, features), parts = data.shape, list[Summary]()
    data.require_memory(data.shape, 2 * min(count, 2 * capacity(features)) * features)
    inputs.count_missing(data, None)
    matrix, step = data.stored if data.is_sparse else data.stored[0], 2 * capacity(features)
    for low in range(0, count, step):
        block = Summary.of(inputs.double(matrix[low : low + step]), first + low)
        parts = [merge([*parts, block])]
    # The caller may reuse its array.
    return parts[0]._replace(rows=parts[0].rows.clone())


def _of_moments(name: str, mean: Any, covariance: Any) -> Summary:
    given = inputs.read(f"the covariance of {name}", covariance, dims=2)
    centre = inputs.read(f"the mean of {name}", mean, dims=1)
    shapes = (*centre.batch, centre.stored.shape[-1]), (*given.batch, *given.shape)
    if shapes[0] * 2 != shapes[1] or given.batch or given.beta * centre.beta > 1:
        raise ValueError(
            f"{name} must be a real mean (features,) and covariance (features, features), "
            f"got shapes {shapes[0]} and {shapes[1]}"
        )
    inputs.count_missing(centre, None)
    inputs.count_missing(given, None)
    C = given.double()[0]
    # It may have been summed in single precision, whatever it is stored in, and from raw moments.
    m = centre.double()[0].to(C.device)
    slack = 4 * given.rounding * C.trace() + 1e-6 * C.trace() + 2e-7 * m.square().sum()
    shifted = C + (slack.abs() + 1e-300) * torch.eye(len(C), dtype=C.dtype, device=C.device)
    if (C - C.T).abs().max() > slack.abs():
        raise ValueError(f"the covariance of {name} is not symmetric, so it is no covariance")
    if torch.linalg.cholesky_ex(shifted).info:
        raise ValueError(
            f"the covariance of {name} has the negative eigenvalue "
            f"{float(torch.linalg.eigvalsh(C)[0]):.3g}, so it is no covariance"
        )
    return Summary(math.inf, m.clone(), (C + C.T) / 2, C[:0].clone(), m[:0].clone())


def require_width(name: str, features: int, other: str, expected: int) -> None:
    if features != expected:
        raise ValueError(
            f"{name} has {_checks.plural(features, 'feature')}, but {other} has {expected:,}; "
            "take both from the same layer of the same network"
        )
