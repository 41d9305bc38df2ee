"""Rank, noise level and a clean copy of a noisy matrix."""

from __future__ import annotations

from typing import Any

import numpy as np

from ... import _checks
from ..._devices import ignoring_default_device
from .. import inputs, rounding
from ..noise import white
from ..problem import Solution
from ..processes import sharing_errors
from . import parts
from .check import against_its_spectrum
from .options import Options, known_noise
from .result import SignalEstimate, assemble, warn
from .sources import run


@sharing_errors
def estimate_signal(
    Y: Any,
    noise_std: Any = None,
    center: bool = False,
    *,
    noise: str = "auto",
    shared_noise: bool = False,
    missing: str = "error",
    outliers: str = "keep",
    group: Any = None,
    noise_sample: Any = None,
) -> SignalEstimate:
    """The rank, noise level and clean singular values of ``Y = signal + noise``.

    There is nothing to tune, and the result is deterministic. If it cannot be trusted, `reliable`
    is false and a `ReliabilityWarning` says why.

    Args:
        Y: A tensor, array, DataFrame or sparse matrix ``(..., m, n)``; real, complex or integer;
            in any units. Every column counts as data, so move IDs to a DataFrame's index.
        noise_std: The standard deviation of one entry's noise, if it is known: one number, one for
            each matrix, or a map with as many dimensions as `Y`, such as ``(m, 1)``. For complex
            noise, the root of the mean squared modulus.
        center: Subtract each column's mean first, so that the mean is not counted in the rank.
        noise: ``"white"``; ``"levels"``, which differ between rows or columns; ``"correlated"``
            along either axis, with levels too; ``"poisson"``, for raw counts; or ``"binomial"``,
            for counts out of a fixed number, such as genotypes. ``"auto"`` chooses among them.
        shared_noise: The matrices of a batch have the same noise, as the patches of one image do.
            It is then fitted to all of them at once.
        missing: ``"impute"`` fits the signal to the entries that are not NaN, masked or NA.
        outliers: ``"remove"`` treats single entries that nothing predicts as missing.
        group: A `torch.distributed` process group. `Y` is then this process's shard of the rows,
            and every process gets the estimate for all.
        noise_sample: Rows of noise alone, with the columns of `Y`: an empty-room recording, dark
            frames or a baseline. The noise may then have any covariance between the columns.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> Y = rng.normal(size=(200, 5)) @ rng.normal(size=(5, 80)) + rng.normal(size=(200, 80))
        >>> estimate = estimate_signal(Y)
        >>> estimate.rank, round(estimate.noise_std, 1)
        (5, 1.0)
        >>> estimate = estimate_signal(Y * np.geomspace(1, 1000, 80))
        >>> estimate.rank, estimate.noise.kind
        (5, 'levels')
    """
    options = Options(
        noise_std, center, noise, shared_noise, missing, outliers, group, noise_sample
    )
    return run(Y, options).estimate


@sharing_errors
def denoise(
    Y: Any,
    noise_std: Any = None,
    center: bool = False,
    *,
    noise: str = "auto",
    shared_noise: bool = False,
    missing: str = "error",
    outliers: str = "keep",
    group: Any = None,
    noise_sample: Any = None,
    refine: bool = False,
) -> Any:
    """`Y` with its singular values shrunk to minimise the squared error, once its noise is white.

    The arguments are those of `estimate_signal`; with `center`, the means are added back. Missing
    values are filled. The result has the shape, type and precision of `Y`; integers give float64,
    a sparse matrix a dense one, and a long memory-mapped one a map of a temporary file.
    It warns only of what may harm the result, and not of a doubt about the rank alone.

    By default only what looks like measurement noise is removed. A column's own trend, or its
    discrete or skewed values, are left in. A model that is named with `noise` is taken at its word.

    With `refine`, the singular vectors are denoised too, as far as they are smooth, sparse or
    clustered. That uses the order of the rows and columns, and draws similar rows together.
    If the fit of the noise is in doubt, the matrix is not refined, and the warning says so.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> A = rng.normal(size=(200, 5)) @ rng.normal(size=(5, 80))
        >>> round(float(np.std(denoise(A + rng.normal(size=A.shape)) - A)), 1)
        0.3
    """
    options = Options(
        noise_std,
        center,
        noise,
        shared_noise,
        missing,
        outliers,
        group,
        noise_sample,
        refine,
        major=False,
    )
    return run(Y, options, True, "denoised matrix").clean


@sharing_errors
def decompose(
    Y: Any,
    noise_std: Any = None,
    center: bool = False,
    *,
    noise: str = "auto",
    shared_noise: bool = False,
    missing: str = "error",
    outliers: str = "keep",
    group: Any = None,
    noise_sample: Any = None,
    refine: bool = False,
) -> parts.Parts:
    """The `estimate`, the `clean` copy, and its `scores`, `components` and `mean`, from one run.

    The arguments are those of `denoise`. Scores are ``(..., m, rank)`` and components
    ``(..., rank, n)``, as in PCA of the clean copy. DataFrames keep their labels. The clean
    copy can hold more than they do: weak components, and what single columns have of their own.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> Y = rng.normal(size=(200, 5)) @ rng.normal(size=(5, 80)) + rng.normal(size=(200, 80))
        >>> found = decompose(Y, center=True)
        >>> found.scores.shape, found.components.shape
        ((200, 5), (5, 80))
        >>> np.allclose(found.mean + found.scores @ found.components, found.clean)
        True
    """
    options = Options(
        noise_std, center, noise, shared_noise, missing, outliers, group, noise_sample, refine
    )
    return parts.of(run(Y, options, True, "denoised matrix"), Y, bool(center), group)


@ignoring_default_device
def estimate_signal_from_spectrum(
    singular_values: Any, shape: tuple[int, int], *, noise_std: Any = None, complex: bool = False
) -> SignalEstimate:
    """`estimate_signal` under white noise, for a matrix known by its singular values alone.

    Args:
        singular_values: All ``min(shape)`` of them, in any order, ``(..., min(shape))``.
        shape: The matrix's shape. If its columns were centred, give one row less.
        noise_std: One number, or one for each matrix, if it is known.
        complex: Whether the matrix was complex.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(200, 80))
        >>> estimate_signal_from_spectrum(np.linalg.svd(Y, compute_uv=False), Y.shape).rank
        0
    """
    data = inputs.read("singular_values", singular_values, dims=1)
    inputs.count_missing(data, None)
    if np.ndim(shape) != 1 or len(shape) != 2:
        raise ValueError(f"shape must be the matrix's (rows, columns), got {shape!r}")
    m, n = (_checks.count("shape", side) for side in shape)
    p, d, values = max(m, n), min(m, n), data.double().cpu()
    if values.is_complex() or (values < 0).any():
        raise ValueError("singular_values must be real and not negative")
    if values.shape[-1] != d:
        raise ValueError(
            f"singular_values has {values.shape[-1]} values, but a {m} x {n} matrix has {d}; "
            "pass all of them, since the smallest tell the noise level"
        )
    spectra = list(values.sort(descending=True).values.numpy())
    ranks = [rounding.rank_above(s, p, data.rounding * p**0.5 * s[0]) for s in spectra]
    beta, level = 2 if complex else 1, known_noise(noise_std, data, maps=False)[0]
    fits = white.from_spectra(spectra, ranks, [p] * len(ranks), level, beta)
    solutions = [
        against_its_spectrum(Solution.of(*fields), level is not None, beta)
        for fields in zip(fits, spectra, ranks, strict=True)
    ]
    estimate = assemble(data, solutions, (m, n), beta, np.zeros(len(ranks), np.int64))
    warn(estimate, data.batch)
    return estimate
