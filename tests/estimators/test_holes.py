"""Missing values, spikes, and kinds of input."""

import types
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import torch
from sklearn.datasets import load_digits

from benchmarks.noises import low_rank
from benchmarks.tables import alternating_svd, holes
from tests.estimators.rates import at_least
from torchcnl import ReliabilityWarning, denoise, estimate_covariance, estimate_signal


@pytest.mark.parametrize("rank", [4, 18])
@pytest.mark.parametrize(
    ("pattern", "share"), [("at random", 0.4), ("in blocks", 0.15), ("late", 0.15)]
)
@at_least(6, of=10)
def test_missing_values(rng, pattern, share, rank):
    right, ratios = [], []
    for _ in range(8):
        A, hidden = low_rank(rng, 240, 80, rank, 3), holes(rng, (240, 80), pattern, share)
        Y = np.where(hidden, np.nan, A + rng.normal(size=A.shape))
        found, clean = estimate_signal(Y, missing="impute"), denoise(Y, missing="impute")
        assert found.missing == hidden.sum()
        right.append(found.rank == rank and abs(found.noise_std - 1) < 0.03)
        ours, theirs = (np.std((M - A)[hidden]) for M in (clean, alternating_svd(Y, rank, 100)))
        ratios.append(ours / theirs)
    assert sum(right) >= 6 and np.mean(ratios) < 1.02


@at_least(4, of=6)
def test_every_kind_of_hole_gives_the_same_answer(rng):
    Y = (low_rank(rng, 150, 40, 3) + rng.normal(size=(150, 40))) * np.geomspace(1, 1e4, 40)
    Y[rng.random(Y.shape) < 0.1] = np.nan
    expected = denoise(Y, missing="impute")
    assert estimate_signal(Y, missing="impute").rank == 3
    nullable = pd.DataFrame(Y).astype("Float64")
    for given in (
        np.ma.masked_invalid(Y),
        nullable,
        pl.DataFrame(Y).fill_nan(None),
        torch.tensor(Y),
    ):
        np.testing.assert_allclose(denoise(given, missing="impute"), expected, rtol=1e-6, atol=1e-6)
        with pytest.raises(ValueError, match='missing="impute"'):
            denoise(given)


def test_a_product_without_noise_is_completed(rng):
    A = rng.normal(size=(80, 3)) @ rng.normal(size=(3, 40))
    Y = np.where(rng.random(A.shape) < 0.3, np.nan, A)
    assert estimate_signal(Y, missing="impute").rank == 3
    np.testing.assert_allclose(denoise(Y, missing="impute"), A, atol=1e-4)


@at_least(2, of=4)
def test_a_table_without_a_floor_is_filled_by_regression(rng):
    A = load_digits().data[:400]
    hidden = rng.random(A.shape) < 0.1
    with warnings.catch_warnings(action="error"):  # only the rank is in doubt
        clean = denoise(Y := np.where(hidden, np.nan, A), missing="impute")
    with pytest.warns(ReliabilityWarning, match="filled by regression"):
        estimate_signal(Y, missing="impute")
    assert np.std((clean - A)[hidden]) < 0.65 * np.std((A - A.mean(0))[hidden])


@at_least(4, of=6)
def test_lines_with_too_few_values_are_named(rng):
    Y = low_rank(rng, 100, 40, 5, 4) + rng.normal(size=(100, 40))
    Y[7, 2:] = np.nan
    with pytest.warns(ReliabilityWarning, match="row 7 has too few values"):
        estimate_signal(Y, missing="impute")
    Y[7] = np.nan
    with pytest.raises(ValueError, match="row 7 has 0"):
        estimate_signal(Y, missing="impute")


@pytest.mark.parametrize(("share", "size"), [(0.001, 30), (0.01, 15), (0.01, 1000)])
@at_least(4, of=6)
def test_spikes(rng, share, size):
    A, hit = low_rank(rng, 150, 90, 4), rng.random((150, 90)) < share
    Y = A + rng.normal(size=A.shape) + hit * size * rng.uniform(1, 3, A.shape)
    found = estimate_signal(Y, outliers="remove")
    assert found.rank == 4 and np.array_equal(found.outliers, np.argwhere(hit))
    assert np.std(denoise(Y, outliers="remove") - A) < 0.3
    if share < 0.01:
        kept = estimate_signal(Y)
        assert kept.rank > 10 and 'outliers="remove"' in repr(kept)


@at_least(4, of=6)
def test_nothing_is_removed_from_clean_data(rng):
    Y = np.stack([low_rank(rng, 80, 40, 3) for _ in range(40)]) + rng.normal(size=(40, 80, 40))
    found = estimate_signal(Y, outliers="remove")
    assert len(found.outliers) <= 2 and found.outliers.shape[1] == 3


@pytest.mark.parametrize("estimator", [estimate_signal, denoise, estimate_covariance])
def test_things_that_are_no_matrix(estimator, rng):
    with pytest.raises(TypeError, match=r"got SimpleNamespace; pass its \.X"):
        estimator(types.SimpleNamespace(X=np.ones((3, 3))))
    dated = pl.DataFrame(rng.normal(size=(9, 3))).with_columns(
        day=np.arange(9).astype("datetime64[D]")
    )
    with pytest.raises(TypeError, match="'day'"):
        estimator(dated)


def test_small_sparse_matrices(rng):
    Y = rng.poisson(rng.gamma(1, 1, (200, 2)) @ rng.gamma(0.5, 1, (2, 50))).astype(float)
    for given in (scipy.sparse.coo_matrix(Y), torch.tensor(Y).to_sparse()):
        np.testing.assert_allclose(denoise(given), denoise(Y), atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*a code for gaps")
@pytest.mark.parametrize("counts", [False, True])
@at_least(5, of=10)
def test_the_entries_that_show_one_large_score_are_no_outliers(rng, counts):
    A = 2 * abs(rng.normal(size=(400, 6)))[:, np.arange(32) % 6] ** 3
    Y = rng.poisson(A) if counts else A + rng.normal(size=A.shape)
    Y[7, 3] += 100
    found = estimate_signal(Y, noise="poisson" if counts else "auto", outliers="remove")
    assert found.rank == 6 and [7, 3] in found.outliers.tolist()
    assert set(found.outliers[:, 0]) == {7}


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("columns", [1, 2])
@at_least(4, of=6)
def test_a_hole_gets_a_mean_that_no_other_entry_of_its_row_has(rng, center, columns):
    A = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 40))
    A[:, :columns] += 2000
    Y = A + rng.normal(size=A.shape)
    Y[5, :columns] = np.nan
    assert denoise(Y, missing="impute", center=center)[5, :2] == pytest.approx(A[5, :2], abs=2)
    assert denoise(Y.T, missing="impute")[:2, 5] == pytest.approx(A[5, :2], abs=2)


@at_least(4, of=6)
def test_a_wide_table_that_was_centred_is_filled_at_its_rank(rng):
    A = rng.normal(size=(100, 2)) @ rng.normal(size=(2, 800))
    Y = np.where(rng.random(A.shape) < 0.01, np.nan, A + rng.normal(size=A.shape))
    found = estimate_signal(Y - np.nanmean(Y, 0), missing="impute", center=True)
    assert found.rank == 2 and found.reliable


@at_least(4, of=6)
def test_one_outlier_in_a_narrow_table(rng):
    """It must not pass for a noisy row."""
    Y = rng.normal(size=(20, 300, 3)) @ rng.normal(size=(20, 3, 8)) + rng.normal(size=(20, 300, 8))
    Y[:, 5, 1] += 25
    assert sum([5, 1] in estimate_signal(y, outliers="remove").outliers.tolist() for y in Y) >= 19
