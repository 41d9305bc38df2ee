"""Rank, noise level and a clean copy of a noisy matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from ... import _checks
from ..._checks import Array
from ..._models.signal_plus_noise import SignalPlusNoise
from ..._noise.law import edge
from ..._results import report_doubts
from .. import inputs
from ..decompose import numerical_rank, unit_of
from ..inputs import Data
from ..results import SignalEstimate
from . import white
from .white import Analysis, Request


def estimate_signal(Y: Any, noise_std: Any = None, center: bool = False) -> SignalEstimate:
    """The rank, noise level and clean singular values of ``Y = signal + independent noise``.

    There is nothing to tune, and the result is deterministic. If it cannot be trusted, `reliable`
    is false and a `ReliabilityWarning` says why.

    Args:
        Y: A tensor, array or DataFrame ``(..., m, n)``; real, complex or integer; in any units.
        noise_std: The standard deviation of one entry's noise, if it is known; one number, or one
            for each matrix. For complex noise, the root of the mean squared modulus.
        center: Subtract each column's mean first, so that the mean is not counted in the rank.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> Y = rng.normal(size=(200, 5)) @ rng.normal(size=(5, 80)) + rng.normal(size=(200, 80))
        >>> estimate = estimate_signal(Y)
        >>> estimate.rank, round(estimate.noise_std, 1)
        (5, 1.0)
    """
    return separate(Y, noise_std, center, clean=False)[0]


def denoise(Y: Any, noise_std: Any = None, center: bool = False) -> Any:
    """`Y` with the same singular vectors, and the values that minimise the squared error.

    The arguments are those of `estimate_signal`; with `center`, the means are added back. The
    result has the shape, type and precision of `Y`; integers give float64.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> A = rng.normal(size=(200, 5)) @ rng.normal(size=(5, 80))
        >>> round(float(np.std(denoise(A + rng.normal(size=A.shape)) - A)), 1)
        0.3
    """
    return separate(Y, noise_std, center, clean=True)[1]


def estimate_signal_from_spectrum(
    singular_values: Any, shape: tuple[int, int], *, noise_std: Any = None, complex: bool = False
) -> SignalEstimate:
    """`estimate_signal` for a matrix of which only the singular values are at hand.

    Args:
        singular_values: All ``min(shape)`` of them, in any order, ``(..., min(shape))``.
        shape: The matrix's shape. If its columns were centred, give one row less.
        noise_std: As for `estimate_signal`.
        complex: Whether the matrix was complex.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(200, 80))
        >>> estimate_signal_from_spectrum(np.linalg.svd(Y, compute_uv=False), Y.shape).rank
        0
    """
    data = inputs.read("singular_values", singular_values, dims=1)
    if np.ndim(shape) != 1 or len(shape) != 2:
        raise ValueError(f"shape must be the matrix's (rows, columns), got {shape!r}")
    m, n = (_checks.count("shape", side) for side in shape)
    p, d = max(m, n), min(m, n)
    if data.values.is_complex() or (data.values < 0).any():
        raise ValueError("singular_values must be real and not negative")
    if data.values.shape[-1] != d:
        raise ValueError(
            f"singular_values has {data.values.shape[-1]} values, but a {m} x {n} matrix has {d}; "
            "pass all of them, since the smallest tell the noise level"
        )
    s = data.values.sort(descending=True).values.cpu()
    ranks = [numerical_rank(row, p, data.rounding * p**0.5 * float(row[0])) for row in s]
    request = Request(2 if complex else 1, data.rounding, denoise=False)
    observed, known = list(s.numpy()), _known_noise(noise_std, data)
    outcomes = white.from_spectra(observed, ranks, [p] * len(s), known, request)
    analyses = [Analysis(o, v, o.a[: o.rank]) for o, v in zip(outcomes, observed, strict=True)]
    return _result(data, analyses, np.ones(len(s)), (m, n), request.beta)


def separate(Y: Any, noise_std: Any, center: bool, clean: bool) -> tuple[SignalEstimate, Any]:
    """The estimate and, if `clean`, the denoised matrix."""
    data = inputs.read("Y", Y, dims=2)
    m, n = data.values.shape[-2:]
    unit = unit_of(data.values)[:, None, None]
    given = data.values / unit if (unit != 1).any() else data.values
    mean, values = inputs.subtract_mean(given) if center else (None, given)
    if m < n:
        values, given = values.mT, given.mT

    units, known = unit.flatten().cpu().numpy(), _known_noise(noise_std, data)
    request = Request(data.beta, data.rounding, clean)
    analyses, denoised = white.analyze(
        values, None if known is None else known / units, request, given
    )
    estimate = _result(data, analyses, units, (m, n), data.beta)
    if denoised is None:
        return estimate, None
    denoised = denoised.mT if m < n else denoised
    denoised = data.like(
        ((denoised if mean is None else denoised + mean[:, None]) * unit).contiguous()
    )
    if data.frame is not None:
        denoised = type(data.frame)(denoised, index=data.frame.index, columns=data.frame.columns)
    return estimate, denoised


def _known_noise(noise_std: Any, data: Data) -> Array | None:
    if noise_std is None:
        return None
    level = _checks.as_tensor("noise_std", noise_std).detach().cpu()
    _checks.positive("noise_std", level if level.dim() else level.item(), or_zero=True)
    if _checks.broadcast(noise_std=level.shape, matrices=data.batch) != data.batch:
        raise ValueError(
            f"noise_std has shape {tuple(level.shape)}; give one number, or one for each matrix"
        )
    return level.double().expand(data.batch).flatten().numpy()


def _padded(rows: list[Array], size: int, unit: Array) -> Array:
    table = np.zeros((len(rows), size))
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    return table * unit[:, None]


def _result(
    data: Data, analyses: list[Analysis], unit: Array, shape: tuple[int, int], beta: int
) -> SignalEstimate:
    outcomes = [analysis.outcome for analysis in analyses]
    noise_std = np.array([o.noise_std for o in outcomes]) * unit
    lengths, sizes, ranks = np.array([(o.p, len(o.s), o.rank) for o in outcomes]).T
    noise_edge = np.sqrt(edge(np.maximum(lengths - ranks, 1), np.maximum(sizes - ranks, 1), beta))
    # One module serves a batch, so it takes the largest of the matrices' effective shapes.
    p, d = int(lengths.max()), int(sizes.max())
    a = _padded([o.a for o in outcomes], d, unit).reshape(*data.batch, d)
    sigma = (noise_std * np.sqrt(d)).reshape(data.batch)
    with torch.inference_mode(False):
        model = SignalPlusNoise(p, d, a, sigma, **data.model_options)
    values = _padded([analysis.values for analysis in analyses], min(shape), unit)
    observed = _padded([analysis.observed for analysis in analyses], min(shape), unit)
    return SignalEstimate(
        rank=data.each(np.array([len(analysis.values) for analysis in analyses])),
        noise_std=data.each(noise_std),
        singular_values=data.like(values, widen=True),
        reliable=data.each(np.array([o.reason is None for o in outcomes])),
        observed_singular_values=data.like(observed, widen=True),
        noise_edge=data.each(noise_edge * noise_std),
        shape=shape,
        warnings=report_doubts("estimate", [o.reason for o in outcomes], data.batch),
        model=model,
        _fitted_values=_padded([o.s for o in outcomes], d, unit).reshape(a.shape),
    )
