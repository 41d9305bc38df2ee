import dataclasses
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal
from sklearn.covariance import ledoit_wolf
from sklearn.datasets import load_iris

from benchmarks.noises import autoregressive
from benchmarks.problems import orthonormal, population
from tests.estimators.rates import at_least
from torchcnl import ReliabilityWarning, estimate_covariance
from torchcnl._estimators.covariance import holdout


@pytest.mark.parametrize("name", ["clustered", "uniform", "power law", "spiked"])
@pytest.mark.parametrize("samples", [50, 100, 300])
@at_least(4, of=6)
def test_near_the_best_matrix_on_the_samples_eigenvectors(rng, name, samples):
    b, ours, best, reliable = population(name, 100), 0, 0, 0
    for _ in range(3):
        X = rng.normal(size=(samples, 100)) * b**0.5 + 5
        found, V = estimate_covariance(X), np.linalg.eigh(np.cov(X.T))[1]
        reliable += found.reliable
        assert np.linalg.eigvalsh(found.covariance)[0] > 0
        np.testing.assert_allclose(found.covariance @ found.precision, np.eye(100), atol=1e-9)
        ours += np.linalg.norm(found.covariance - np.diag(b))
        best += np.linalg.norm((V * (b @ V**2)) @ V.T - np.diag(b))
    assert ours < 1.15 * best and reliable >= (2 if samples == 100 else 3)


@pytest.mark.parametrize(
    ("name", "bound"), [("uniform", 0.063), ("clustered", 0.079), ("flat", 0.03)]
)
@at_least(3, of=6)
def test_population_spectrum(rng, name, bound):
    b = population(name, 100)
    found = estimate_covariance(rng.normal(size=(20, 300, 100)) * b**0.5)
    assert np.linalg.norm(found.eigenvalues - b, axis=-1).mean() <= bound * np.linalg.norm(b)
    assert np.array_equal(found.model.b.detach(), found.eigenvalues)


def test_units_and_kinds_of_input(rng):
    X = rng.normal(size=(60, 20)) * np.linspace(1, 3, 20)
    base = estimate_covariance(X).covariance
    for scale in (1e-9, 1e9):
        np.testing.assert_allclose(
            estimate_covariance(scale * X).covariance / scale**2, base, atol=1e-6
        )
    np.testing.assert_allclose(estimate_covariance(pd.DataFrame(X)).covariance, base, atol=1e-9)
    found = estimate_covariance(torch.tensor(X + 1e3).float()).covariance
    torch.testing.assert_close(found, torch.tensor(base).float(), atol=1e-2, rtol=0)
    assert estimate_covariance(X + 10, center=False).eigenvalues[0] > 1500


def test_complex_data(rng):
    mixer = np.array([[1, 1j, 0], [0, 1, 0], [0, 0, 2]])
    X = (rng.normal(size=(4000, 3)) + 1j * rng.normal(size=(4000, 3))) @ mixer.T / 2**0.5
    np.testing.assert_allclose(estimate_covariance(X).covariance, mixer @ mixer.conj().T, atol=0.2)


@pytest.mark.filterwarnings("ignore::torchcnl.ReliabilityWarning")
def test_positive_definite_in_float32_however_ill_conditioned(rng):
    X = (rng.normal(size=(200, 30)) * np.geomspace(1, 1e-5, 30)) @ orthonormal(rng, 30, 30)
    assert (
        torch.linalg.cholesky_ex(estimate_covariance(torch.tensor(X).float()).covariance).info == 0
    )


def test_degenerate_data(rng):
    X = rng.normal(size=(80, 10))
    with pytest.warns(ReliabilityWarning, match="no variance in 2 directions"):
        found = estimate_covariance(np.c_[X, X[:, 0], np.ones(80)])
    assert not found.reliable and np.linalg.eigvalsh(found.covariance)[0] > 0
    assert estimate_covariance(X[:, :1]).covariance.item() == pytest.approx(X[:, 0].var(ddof=1))
    for bad, message in (
        (X[:1], "needs more samples"),
        (0 * X, "does not vary"),
        (X * np.nan, "800 NaN"),
    ):
        with pytest.raises(ValueError, match=message):
            estimate_covariance(bad)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("samples", [50, 400])
@pytest.mark.parametrize("spread", ["all", "one"])
@at_least(4, of=6)
def test_every_column_keeps_its_unit(rng, samples, dtype, spread):
    scale = 10 ** rng.uniform(-8, 0, 80) if spread == "all" else np.r_[1e-3, np.ones(79)]
    X = (0.6 * rng.normal(size=(samples, 1)) + 0.8 * rng.normal(size=(samples, 80))) * scale
    found = estimate_covariance(X.astype(dtype))
    assert found.reliable and np.abs(np.log(found.covariance.diagonal() / scale**2)).max() < np.log(
        3
    )
    truth = (
        np.linalg.svd(np.linalg.cholesky(0.36 + 0.64 * np.eye(80)).T * np.sort(scale)[::-1])[1] ** 2
    )
    assert np.abs(np.log(found.eigenvalues / truth)).mean() < 0.3


def test_a_null_direction_is_seen_through_float32(rng):
    X = rng.normal(size=(500, 30))
    with pytest.warns(ReliabilityWarning, match="no variance in 1 direction"):
        estimate_covariance((X - X.mean(1, keepdims=True)).astype("f4").astype("f8"))


@at_least(12, of=13)
def test_a_total_of_random_walks_is_seen_through_float32(rng):
    walks = rng.normal(size=(1000, 8)).cumsum(0)
    walks -= walks.mean(0)
    with pytest.warns(ReliabilityWarning, match="no variance in 1 direction"):
        estimate_covariance(np.c_[walks, walks.sum(1)].astype("f4"))


@pytest.mark.parametrize("samples", [59, 61, 63])
@at_least(5, of=7)
def test_a_nearly_square_sample_is_reliable(rng, samples):
    assert estimate_covariance(rng.normal(size=(samples, 60)) * np.linspace(1, 3, 60)).reliable


@pytest.mark.parametrize("rows", ["0.6", "0.95", "student"])
@at_least(4, of=6)
def test_dependent_and_heavy_rows(rng, rows):
    root, ours, theirs = orthonormal(rng, 40, 40) * population("clustered", 40) ** 0.5, 0, 0
    for X in rng.normal(size=(4, 200, 40)) @ root.T:
        X = (
            X * np.sqrt(2 / rng.chisquare(4, (200, 1)))
            if rows == "student"
            else autoregressive(200, float(rows)) @ X
        )
        ours += np.linalg.norm(estimate_covariance(X).covariance - root @ root.T)
        theirs += np.linalg.norm(ledoit_wolf(X)[0] - root @ root.T)
    assert ours < 0.9 * theirs


@at_least(4, of=6)
def test_filtered_rows_are_worth_fewer(rng):
    X = signal.sosfiltfilt(signal.butter(4, 0.1, output="sos"), rng.normal(size=(800, 50)), axis=0)
    found = estimate_covariance(X[100:-100])
    assert np.linalg.cond(found.covariance) < 5 and 45 < found.effective_samples < 80


@at_least(4, of=6)
def test_structure_is_not_taken_for_dependence_or_tails(rng):
    rare = rng.normal(size=(5000, 6)) * np.where(rng.random((5000, 6)) < 0.05, 6, 0.3)
    for X in (load_iris().data, rare):
        with warnings.catch_warnings(action="ignore"):
            error = estimate_covariance(X).covariance - np.cov(X.T)
        assert np.linalg.norm(error) < 0.15 * np.linalg.norm(np.cov(X.T))


@pytest.mark.parametrize("samples", [40, 400])
@at_least(4, of=6)
def test_missing_values(rng, samples):
    truth = 0.5 + 0.5 * np.eye(50)
    X = rng.normal(size=(samples, 50)) @ np.linalg.cholesky(truth).T + 7
    holed = np.where(rng.random(X.shape) < 0.25, np.nan, X)
    holed[: samples // 2, :3] = np.nan
    with warnings.catch_warnings(action="ignore"):
        found, again = (
            estimate_covariance(M, missing="impute") for M in (holed, np.ma.masked_invalid(holed))
        )
    np.testing.assert_allclose(found.covariance, again.covariance)
    assert np.linalg.eigvalsh(found.covariance)[0] > 0
    assert np.linalg.norm(
        found.covariance - estimate_covariance(X).covariance
    ) < 0.25 * np.linalg.norm(truth)
    holed[1:, 4] = np.nan
    with pytest.raises(ValueError, match=r'column "x4" has [01]'):
        estimate_covariance(pd.DataFrame(holed).add_prefix("x"), missing="impute")


def held_out_cost(covariance, rows):
    scatter = np.cov(rows.T)
    cost = np.linalg.slogdet(covariance)[1] + np.trace(np.linalg.solve(covariance, scatter))
    return cost / (2 * len(scatter))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [25, 50, 200])
@at_least(4, of=6)
def test_rows_of_two_regimes_do_no_worse_than_linear_shrinkage(rng, rows):
    X = np.exp(0.7 * rng.normal(size=(900, 50))) * np.where(rng.random((900, 1)) < 0.5, 1000, 1)
    ours, theirs = estimate_covariance(X[:rows]), ledoit_wolf(X[:rows])[0]
    assert held_out_cost(ours.covariance, X[rows:]) < held_out_cost(theirs, X[rows:]) + 0.1
    np.testing.assert_allclose(ours.precision @ ours.covariance, np.eye(50), atol=1e-8)
    shuffled = estimate_covariance(rng.permutation(X[:rows])).covariance
    assert np.linalg.norm(shuffled - ours.covariance) < 1e-3 * np.linalg.norm(shuffled)


@pytest.mark.filterwarnings("ignore::torchcnl.ReliabilityWarning")
@at_least(4, of=6)
def test_the_hold_out_check_fires_on_wild_rows_alone(rng):
    mixer = orthonormal(rng, 30, 30) * np.geomspace(1, 0.01, 30)
    tame, wild = (
        "".join(estimate_covariance(rows @ mixer.T).warnings)
        for rows in (rng.normal(size=(8, 40, 30)), rng.standard_t(1.5, (16, 40, 30)))
    )
    assert not tame and "a few rows differ so much" in wild


def test_the_linear_shrinkage_is_that_of_ledoit_and_wolf(rng):
    X = rng.standard_t(5, (40, 25)) * np.geomspace(1, 5, 25)
    found = holdout.linear(torch.tensor(X - X.mean(0))).dense()
    np.testing.assert_allclose(found, ledoit_wolf(X)[0], atol=1e-10)


def test_the_spectra_are_those_of_the_table_as_it_was(rng):
    X = rng.normal(size=(60, 12)) * np.geomspace(1, 30, 12)
    expected, first, second = (
        np.linalg.eigvalsh(np.cov(X.T))[::-1],
        *map(estimate_covariance, [X, X]),
    )
    X[:], first.covariance[:] = 0, 0
    for found in (first, pickle.loads(pickle.dumps(second)), dataclasses.replace(second)):
        np.testing.assert_allclose(found.sample_eigenvalues, expected)
        np.testing.assert_allclose(found.model.b.detach(), found.eigenvalues)
        assert found.model is found.model


@at_least(4, of=6)
def test_a_random_walk_is_flagged_and_its_steps_are_not(rng):
    steps = rng.normal(size=(1500, 4)) @ rng.normal(size=(4, 4))
    with pytest.warns(ReliabilityWarning, match="drift so slowly"):
        estimate_covariance(steps.cumsum(0))
    assert estimate_covariance(steps).reliable


def test_a_large_mean_hides_no_small_variance_in_other_columns_of_a_long_matrix(rng):
    X = rng.normal(size=(80_000, 30))
    X[:, 0], X[:, 2] = X[:, 0] + 1e5, X[:, 1] + 0.01 * X[:, 2] / 3
    found = estimate_covariance(X.astype("f4"))
    assert found.reliable and found.sample_eigenvalues[-1] == pytest.approx(1e-4 / 18, rel=0.05)
    X[:, 2] = X[:, 0] + X[:, 1]
    with pytest.warns(ReliabilityWarning, match="no variance in 1 direction"):
        estimate_covariance(X.astype("f4"))
