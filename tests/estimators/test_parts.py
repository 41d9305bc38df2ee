"""`decompose`, `major_rank`, `refine` and `noise_sample`."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose

from benchmarks.noises import autoregressive, levels, low_rank, ratings
from benchmarks.problems import orthonormal, sparse_signal
from tests.estimators import hard
from tests.estimators.rates import at_least
from torchcnl import ReliabilityWarning, decompose, denoise, estimate_signal

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def quietly():
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        yield


def noisy(rng, m, n, rank=3):
    return low_rank(rng, m, n, rank, 3) + rng.normal(size=(m, n))


def error(found, clean):
    return np.sum(np.abs(found - clean) ** 2)


@pytest.mark.parametrize("route", [lambda f, *a, **k: f(*a, **k), hard.in_blocks])
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("shape", [(600, 20), (20, 600)])
@at_least(4, of=6)
def test_the_parts_make_up_the_clean_copy(rng, route, center, shape):
    Y = noisy(rng, *shape) + center * rng.normal(9, 1, shape[1])
    found = route(decompose, Y, center=center)
    assert found.estimate.rank == 3 and "scores=" in repr(found)
    assert_allclose(found.clean, denoise(Y, center=center), atol=1e-7)
    assert_allclose(found.mean + found.scores @ found.components, found.clean, atol=1e-7)
    assert_allclose(found.mean, center * Y.mean(0), atol=1e-9)
    Vh = np.linalg.svd(found.clean - found.mean, full_matrices=False)[2][:3]
    Vh *= np.sign(np.take_along_axis(Vh, np.abs(Vh).argmax(1)[:, None], 1))
    assert_allclose(found.components, Vh, atol=1e-7)


@at_least(4, of=6)
def test_parts_of_a_batch_of_tensors_and_of_no_signal(rng):
    Y = torch.tensor(np.stack([noisy(rng, 80, 30, k) + 1j * noisy(rng, 80, 30, 0) for k in (0, 2)]))
    found = decompose(Y.to(torch.complex64))
    assert found.scores.shape == (2, 80, 2) and found.components.dtype == torch.complex64
    torch.testing.assert_close(found.scores @ found.components, found.clean, atol=1e-4, rtol=0)
    assert not found.components[0].any() and decompose(Y[0].real).scores.shape == (80, 0)


@at_least(4, of=6)
def test_parts_keep_their_labels(rng):
    frame = pd.DataFrame(noisy(rng, 90, 30, 2), range(5, 95)).add_prefix("x")
    found = decompose(frame, center=True)
    pd.testing.assert_frame_equal(found.scores @ found.components + found.mean, found.clean)
    assert list(found.scores) == ["PC1", "PC2"] and found.scores.index.equals(frame.index)
    found = decompose(pl.DataFrame(frame.to_dict("list")))
    assert found.components.columns == found.clean.columns == list(frame)


def parallel_analysis(Y):
    (m, n), values = Y.shape, np.linalg.eigvalsh(np.corrcoef(Y.T))
    return int((values > 1.04 * (1 + (n / m) ** 0.5) ** 2).sum())


@pytest.mark.usefixtures("quietly")
@pytest.mark.parametrize("shape", [(900, 30), (40, 400)])
@at_least(4, of=6)
def test_the_major_rank_is_that_of_the_standardised_table_on_every_route(rng, shape):
    Y = rng.normal(size=(shape[0], 3)) @ rng.normal(size=(3, shape[1])) + rng.normal(size=shape)
    Y = Y * np.geomspace(1, 1e4, shape[1]) + 7
    holed = np.where(rng.random(shape) < 0.05, np.nan, Y)
    found = [
        estimate_signal(Y),
        estimate_signal(Y, center=True, noise="white"),
        estimate_signal(Y + 1e12),
        estimate_signal(1e-200 * np.c_[Y, np.ones((len(Y), 9))]),
        estimate_signal(holed, missing="impute"),
        hard.in_blocks(estimate_signal, Y),
        hard.in_blocks(estimate_signal, scipy.sparse.csr_array(Y), noise="white"),
    ]
    assert {estimate.major_rank for estimate in found} == {3} == {parallel_analysis(Y)}


@pytest.mark.usefixtures("quietly")
@at_least(4, of=6)
def test_the_major_rank_needs_no_floor_and_is_zero_for_independent_columns(rng):
    mixer = orthonormal(rng, 25, 25) * np.geomspace(0.8, 0.01, 25)
    Y = ratings(rng, 800, 5, 5, 6, 0) @ (np.eye(25) + 0.2 * mixer)
    assert estimate_signal(Y).major_rank == 5
    independent = rng.exponential(size=(100, 80, 20)) * levels(rng, 20, 50).diagonal()
    assert np.mean(estimate_signal(independent, noise="white").major_rank == 0) >= 0.95


@pytest.mark.parametrize("rank", [1, 3, 5])
@at_least(4, of=6)
def test_refining_sparse_vectors(rng, rank):
    A = sparse_signal(rng, 400, 300, rank, 0.05)
    Y = A + rng.normal(size=A.shape)
    assert error(denoise(Y, refine=True), A) < 0.2 * error(denoise(Y), A)


@at_least(5, of=11)
def test_sparse_vectors_behind_dense_ones(rng):
    A = 10 * low_rank(rng, 400, 200, 8) + sparse_signal(rng, 400, 200, 8, 0.05)
    Y = A + rng.normal(size=A.shape)
    assert error(denoise(Y, refine=True), A) < 0.8 * error(denoise(Y), A)


@pytest.mark.usefixtures("quietly")
def test_refining_under_a_level_that_is_less_than_rounding(rng):
    Y = rng.normal(size=(80, 3)) @ rng.normal(size=(3, 40))
    assert_allclose(denoise(Y, noise_std=1e-60, refine=True), Y, atol=1e-9)


@at_least(4, of=6)
def test_sparse_vectors_that_come_mixed(rng):
    """With a tenth not zero, an oracle that knows the other side and the law reaches 0.18."""
    A = np.stack([sparse_signal(rng, 400, 300, 5, 0.1) for _ in range(4)])
    Y = A + rng.normal(size=A.shape)
    assert error(denoise(Y, refine=True), A) < 0.22 * error(denoise(Y), A)


@pytest.mark.parametrize("shape", [(100, 50), (40, 300), (6, 400), (2000, 30)])
@at_least(2, of=4)
def test_refining_vectors_without_structure_costs_nothing(rng, shape):
    A = np.stack([low_rank(rng, *shape, 2) for _ in range(8)])
    Y = A + rng.normal(size=A.shape)
    noise = "auto" if min(shape) >= 16 else "white"  # or some are returned as they are
    assert error(denoise(Y, noise=noise, refine=True), A) < 1.01 * error(denoise(Y, noise=noise), A)


@pytest.mark.parametrize("strength", [1e5, 1e8])
@pytest.mark.parametrize("shape", [(600, 20), (200, 100)])
@at_least(4, of=6)
def test_refining_a_very_strong_signal(rng, shape, strength):
    left, right = (rng.normal(size=(4, 2))[rng.integers(4, size=side)] for side in shape)
    Y = (A := strength * left @ right.T) + rng.normal(size=shape)
    assert error(denoise(Y, refine=True), A) < 1.01 * error(denoise(Y), A)


@pytest.mark.usefixtures("quietly")
@at_least(4, of=6)
def test_refining_does_not_sharpen_outliers(rng):
    A = np.stack([low_rank(rng, 200, 50, 3) for _ in range(4)])
    Y = A + rng.normal(size=A.shape)
    Y[:, 7, 9] += 22
    assert error(denoise(Y, refine=True), A) < 1.02 * error(denoise(Y), A)


def structured(rng, m=300, n=120):
    """Rows in three clusters, and smooth spectra."""
    peaks = np.exp(-0.5 * ((np.arange(n) - np.array([[0.2], [0.5], [0.8]]) * n) / (n / 12)) ** 2)
    return (1 + 4 * np.eye(3))[rng.integers(3, size=m)] @ peaks


@pytest.mark.parametrize(
    "kind", ["white", "levels", "correlated", "poisson", "map", "sample", "holes", "complex"]
)
@at_least(4, of=6)
def test_refining_under_every_noise(rng, kind):
    A = structured(rng) * (1j if kind == "complex" else 1)
    (N, other), scale = rng.normal(size=(2, *A.shape)), levels(rng, 120, 3).diagonal() / 2
    Y = {
        "levels": A + N * scale,
        "map": A + N * scale,
        "correlated": A + autoregressive(300, 0.6) @ N,
        "poisson": rng.poisson(abs(A)),
        "holes": np.where(rng.random(A.shape) < 0.2, np.nan, A + N),
        "complex": A + N + 1j * other,
    }.get(kind, A + N)
    options = {"map": {"noise_std": scale[None]}, "sample": {"noise_sample": other}}.get(kind, {})
    plain, better = (denoise(Y, missing="impute", refine=r, **options) for r in (False, True))
    assert error(better, A) < 0.6 * error(plain, A)


@at_least(4, of=6)
def test_refining_runs_of_rows_that_each_use_few_components(rng):
    scores = (
        rng.normal(size=(480, 10)) * np.eye(10)[np.arange(480) // 48] @ orthonormal(rng, 10, 10)
    )
    A = scores @ rng.normal(size=(10, 60))
    Y = A + rng.normal(size=A.shape)
    runs, mixed = (
        error(denoise(Y[order], refine=True), A[order])
        for order in (np.arange(480), rng.permutation(480))
    )
    assert runs < 0.8 * mixed


@at_least(4, of=6)
def test_refining_spares_columns_in_small_units(rng):
    A, units = structured(rng), 10 ** rng.uniform(-6, 6, 120)
    Y = (A + rng.normal(size=A.shape)) * units
    plain, better = (denoise(Y, refine=r) / units for r in (False, True))
    assert error(better, A) < error(plain, A)
    assert np.isfinite(denoise(Y * units, noise_std=units[None] ** 2, refine=True)).all()


def test_a_matrix_without_a_floor_is_not_refined_and_says_so(rng):
    Y = orthonormal(rng, 200, 60) * 0.9 ** np.arange(60) @ orthonormal(rng, 60, 60)
    with pytest.warns(ReliabilityWarning, match=r"no noise floor.*refine=True was skipped"):
        refined = denoise(Y, noise="white", refine=True)
    with pytest.warns(ReliabilityWarning, match=r"no noise floor(?!.*refine)"):
        assert_allclose(refined, denoise(Y, noise="white"))


@at_least(4, of=6)
def test_a_long_matrix_is_refined_whole_or_flagged(rng):
    Y = structured(rng, 400, 40) + rng.normal(size=(400, 40))
    assert_allclose(hard.in_blocks(denoise, Y, refine=True), denoise(Y, refine=True))
    with pytest.warns(ReliabilityWarning, match="refine=True needs a dense matrix"):
        denoise(scipy.sparse.csr_array(rng.poisson(0.5, (60_000, 20))), refine=True)


MIXERS = {
    "white": lambda rng, n: np.eye(n),
    "neighbours": lambda rng, n: autoregressive(n, 0.9),
    "any": lambda rng, n: orthonormal(rng, n, n) * np.geomspace(1, 100, n),
    "units": lambda rng, n: np.geomspace(1e-13, 1e-5, n)[:, None] * (np.eye(n) + 1 / n),
}


@pytest.mark.parametrize("kind", MIXERS)
@pytest.mark.parametrize(("m", "rank"), [(300, 0), (200, 4), (25, 2)])
@at_least(3, of=6)
def test_a_sample_of_the_noise(rng, kind, m, rank):
    C = MIXERS[kind](rng, 40).T
    std = np.linalg.norm(C, axis=0)
    A = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, 40)) * std
    Y, sample = A + rng.normal(size=A.shape) @ C, 3 * std + rng.normal(size=(100, 40)) @ C
    found = decompose(Y, noise_sample=sample)
    assert (found.estimate.rank, found.estimate.noise.kind) == (rank, "sample")
    assert_allclose(found.estimate.noise.column_std, std, rtol=0.35)
    best = denoise(Y @ np.linalg.inv(C), 1.0) @ C
    assert error(found.clean / std, A / std) <= 1.35 * error(best / std, A / std)


@at_least(4, of=6)
def test_a_sample_on_every_route(rng):
    C = MIXERS["any"](rng, 20).T / 50
    A = rng.normal(size=(600, 2)) @ rng.normal(size=(2, 20))
    Y, sample = A + rng.normal(size=A.shape) @ C + 5, rng.normal(size=(400, 20)) @ C
    options = {"center": True, "noise_sample": sample, "missing": "impute"}
    whole = decompose(Y, **options)
    assert_allclose(hard.in_blocks(denoise, Y, **options), whole.clean, atol=1e-6)
    tiny = denoise(1e-200 * Y, **options | {"noise_sample": 1e-200 * sample})
    assert_allclose(1e200 * tiny, whole.clean, atol=0.02)
    assert estimate_signal(np.stack([Y, Y - A]), **options).rank.tolist() == [2, 0]
    holed = decompose(np.where(rng.random(A.shape) < 0.05, np.nan, Y), **options)
    assert holed.estimate.rank == 2 and error(holed.clean, A + 5) < np.sum((Y - A - 5) ** 2) / 10
    waves = [
        rng.normal(size=(m, 20, 2)) @ [1, 1j] @ (C * np.exp(1j * np.arange(20))) for m in (600, 99)
    ]
    assert estimate_signal(A + waves[0], noise_sample=waves[1]).rank == 2
    assert len(whole.estimate.plot().axes) == 3


@at_least(4, of=6)
def test_a_wrong_sample_is_named(rng):
    Y, sample = pd.DataFrame(noisy(rng, 200, 20)), rng.normal(size=(100, 20))
    for factor in (0.6, 1.3):
        with pytest.warns(ReliabilityWarning, match="louder or quieter than noise_sample"):
            denoise(Y, noise_sample=factor * sample)
    with pytest.warns(ReliabilityWarning, match="fewer independent rows than columns"):
        low, high = estimate_signal(Y, noise_sample=sample[:15]).noise_std_interval
    assert 1.05 < high / low < 1.3
    for wrong, message in (
        (sample[:, 1:], "20 columns"),
        (sample[:3], "at least 10 rows"),
        (0 * sample, "does not vary"),
        (1j * sample, "both be real"),
        (np.where(sample > 2, np.nan, sample), "noise_sample has .* NaN"),
        (pd.DataFrame(sample).iloc[:, ::-1], "column 19 where the matrix has 0"),
    ):
        with pytest.raises(ValueError, match=message):
            estimate_signal(Y, noise_sample=wrong)
    for options in ({"noise_std": 1}, {"noise": "white"}, {"noise": "levels"}):
        with pytest.raises(ValueError, match="give one"):
            estimate_signal(Y, noise_sample=sample, **options)


@at_least(4, of=6)
def test_refining_skewed_counts_does_no_harm(rng, quietly):
    """Whitened by rows and columns, their variance still differs from entry to entry."""
    rates = 2 * abs(rng.normal(size=(400, 6)))[:, np.arange(32) % 6] ** 3
    Y = rng.poisson(rates)
    plain, refined = (
        denoise(Y, noise="poisson", refine=refine) - rates for refine in (False, True)
    )
    assert np.sum(refined**2) < np.sum(plain**2)
