"""What real tables hold is found and named, and a warning concerns what was asked for."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.estimators.rates import at_least
from torchcnl import ReliabilityWarning, decompose, denoise, estimate_covariance, estimate_signal
from torchcnl._estimators.noise.evidence import Evidence
from torchcnl._estimators.signal import verdict
from torchcnl.sklearn import CauchyPCA

pytestmark = pytest.mark.filterwarnings("error")


def table(rng, m=400, n=30, rank=2, noise=1.0):
    values = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n))
    return pd.DataFrame(values + noise * rng.normal(size=(m, n))).add_prefix("x")


def said(call, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments, **options)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("rows", [2, 5, 12])
@pytest.mark.parametrize("rank", [1, 6, 30])
def test_few_rows_are_returned_unchanged(rng, rows, rank):
    Y = table(rng, rows, 40, rank, 0.1)
    with pytest.warns(ReliabilityWarning, match=r"too few rows.*\.apply"):
        parts = decompose(Y)
    assert_allclose(parts.clean, Y)
    assert_allclose(parts.apply(Y), Y)
    assert "too few rows" not in said(denoise, Y, noise_std=0.1)


def test_a_few_sensors_with_many_samples_are_denoised(rng):
    A = table(rng, 8, 2000, 1, 0).to_numpy()
    assert np.std(denoise(A + 0.5 * rng.normal(size=A.shape)) - A) < 0.25


@pytest.mark.parametrize("rows", range(4, 9))
def test_few_rows_of_mixed_columns(rng, rows):
    """Areas, years, small counts and columns that are mostly zero, as in a table of houses."""
    for _ in range(6):
        areas = np.round(rng.lognormal(6, 1, (rows, 12))) * (rng.random((rows, 12)) < 0.6)
        Y = np.c_[areas, rng.integers(1950, 2010, (rows, 3)), rng.poisson(1, (rows, 12))]
        Y = np.c_[Y, 42 + rng.normal(size=(rows, 2)) / 1e3, areas[:, :3].sum(1), np.ones(rows)]
        with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
            assert_allclose(denoise(Y), Y, atol=1e-6)


@pytest.mark.parametrize("name", ["customer", "order_id"])
def test_identifiers(rng, name):
    numbers = 10_000 + rng.permutation(400) if name == "customer" else rng.choice(10**9, 400, False)
    Y = table(rng).assign(**{name: numbers})
    assert_allclose(denoise(Y)[name], numbers, rtol=0, atol=1e-6)
    for call in (estimate_signal, CauchyPCA(keep="major_rank").fit):
        assert f'column "{name}" may hold identifiers' in said(call, Y)
    assert "identifiers" not in said(estimate_signal, (1e6 * table(rng)).round())


@pytest.mark.parametrize("mean", [12, 30])
@pytest.mark.parametrize("kinds", [["ratio"] * 6, ["total", "ratio"] * 3])
@pytest.mark.parametrize("in_front", [False, True])
@at_least(4, of=7)
def test_derived_columns(rng, kinds, mean, in_front):
    Y = mean + table(rng)
    for k, kind in enumerate(kinds):
        parts = Y.iloc[:, 5 * k : 5 * k + 5]
        Y[f"{kind}{k}"] = (
            parts.sum(axis=1) if kind == "total" else 100 * parts.iloc[:, 0] / parts.iloc[:, 1]
        )
    names = ", ".join(f'"{name}"' for name in Y.columns[30:])
    Y = Y[np.roll(Y.columns, 6 * in_front)]
    text = said(estimate_signal, Y.round(2), center=True)
    assert names in text and "the rank is 2, not" in text


@pytest.mark.parametrize("drop_first", [False, True])
def test_one_hot_groups(rng, drop_first):
    kinds = pd.DataFrame(rng.integers(4, size=(400, 5)).astype(str)).add_prefix("colour")
    groups = pd.get_dummies(kinds, dtype=float, drop_first=drop_first)
    text = said(estimate_signal, groups, center=True)
    assert "one-hot" in text and f'columns "{groups.columns[0]}"' in text
    with warnings.catch_warnings(action="ignore"):
        found = estimate_signal(pd.concat([table(rng), groups], axis=1), center=True)
    assert found.rank == 2 or "one-hot" in found.warnings[0]


@pytest.mark.parametrize(("mean", "share"), [(20, 0.3), (10, 0.1), (12, 0.45)])
def test_zeros_for_missing_values(rng, mean, share):
    Y = (mean + table(rng)) * (rng.random((400, 30)) > share)
    for call in (estimate_signal, denoise):
        assert 'replace them by NaN and pass missing="impute"' in said(call, Y).replace(
            " it ", " them "
        )
    assert 'missing="impute"' not in said(denoise, Y, missing="impute")


@pytest.mark.parametrize(("rows", "times"), [(40, 3), (100, 2)])
def test_rows_that_nearly_repeat(rng, rows, times):
    Y = np.repeat(table(rng, rows, 150, 3).to_numpy(), times, 0)
    text = said(estimate_signal, rng.permutation(Y + 0.01 * rng.normal(size=Y.shape)), center=True)
    assert f"{rows * (times - 1)} rows nearly repeat" in text and "the rank is 3, not" in text


def test_a_few_repeats_or_one_total_beside_a_plain_signal(rng):
    Y = table(rng, 100, 200, 3).to_numpy()
    twice = np.r_[Y, Y[:8] + 0.05 * rng.normal(size=(8, 200))]
    assert "8 rows nearly repeat" in said(estimate_signal, twice)
    Y = table(rng)
    assert 'column "total" can be' in said(
        denoise, Y.assign(total=Y.iloc[:, :5].sum(axis=1).round(1))
    )


def test_plain_tables_have_no_cause(rng):
    for shape, rank, noise in [
        ((300, 20), 12, 0.01),
        ((200, 60), 2, 1e-3),
        ((60, 300), 25, 0.1),
    ] * 2:
        text = said(estimate_signal, table(rng, *shape, rank, noise) * np.geomspace(1, 9, shape[1]))
        assert "without them" not in text


def test_a_small_factor_is_a_major_one(rng):
    loadings = 0.6 * np.repeat(np.eye(2), [25, 5], 1)
    Y = rng.normal(size=(60, 100, 2)) @ loadings + 0.8 * rng.normal(size=(60, 100, 30))
    with warnings.catch_warnings(action="ignore"):
        assert np.mean(estimate_signal(Y).major_rank == 2) > 0.75


def test_a_table_without_a_sharp_rank_says_so_and_warns_only_of_its_rank(rng):
    Y = (
        rng.normal(size=(300, 60))
        * 0.9 ** np.arange(60)
        @ np.linalg.qr(rng.normal(size=(60, 60)))[0]
    )
    parts = decompose(Y)
    assert not parts.estimate.sharp_rank and "sharp_rank=False" in repr(parts)
    assert "sharp_rank=False" in repr(CauchyPCA(keep="major_rank").fit(Y).estimate_)
    assert said(estimate_signal, Y) and "sharp" not in repr(estimate_signal(table(rng)))


@at_least(6, of=9)
def test_a_small_table_may_lose_its_columns_own_signal(rng):
    """Test scores: what each has of its own is Gaussian, and cannot be told from noise."""
    Y = (
        table(rng, 100, 16, 3, 0)
        + rng.normal(size=(100, 16)) * np.r_[20, np.geomspace(0.3, 1.5, 15)]
    )
    assert 'removed from columns "x0"' in said(denoise, Y)
    assert not said(denoise, Y, noise="levels")
    assert "so small a table" in said(denoise, table(rng, 30, 7))


@pytest.mark.parametrize("near", [1, 2, 3, 4])
def test_a_narrow_table_is_doubted_however_many_components_are_weak(near):
    used, losses = Evidence("white", 6, 20, 1.0, near=near), np.full((2, 20), 0.3)
    doubt = verdict._may_be_signal(used, (300, 20), lambda: losses, lambda _, j: str(j))
    assert "so small a table" in doubt.message


def test_advice_that_was_followed_is_not_given(rng):
    Y = table(rng, 300, 80, 2, 0) + rng.normal(size=(300, 80)) * np.geomspace(0.3, 3, 80)
    assert 'pass noise="auto"' in said(estimate_signal, Y, noise="white")
    text = said(estimate_signal, Y, noise_std=0.8)
    assert text and "pass noise" not in text


def test_noise_levels_by_name(rng):
    levels = pd.Series(np.linspace(0.5, 2, 30), table(rng).columns)
    Y = table(rng) * levels
    assert_allclose(denoise(Y, levels[::-1]), denoise(Y, levels.to_numpy()[None]))
    assert_allclose(denoise(Y.T, levels[::-1]), denoise(Y, levels).T, atol=1e-8)
    with pytest.raises(ValueError, match="noise_std lacks the column 'x0'"):
        denoise(Y, levels[1:])


def test_a_labelled_covariance_and_its_faults(rng):
    found = estimate_covariance(Y := table(rng, 100, 6))
    for which in ("covariance", "precision"):
        expected = pd.DataFrame(getattr(found, which), Y.columns, Y.columns)
        pd.testing.assert_frame_equal(found.to_dataframe(which), expected)
    assert 'drop columns "one", "total"' in said(
        estimate_covariance, Y.assign(one=1, total=Y.x0 + Y.x1)
    )
    twice = table(rng, 50, 40).iloc[np.r_[:44, :6]]
    assert "6 rows repeat others" in said(estimate_covariance, rng.permutation(twice))
