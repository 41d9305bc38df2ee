import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks.problems import orthonormal, population
from torchcnl import ReliabilityWarning, estimate_covariance


@pytest.mark.parametrize("name", ["clustered", "uniform", "power law", "spiked"])
@pytest.mark.parametrize("samples", [50, 100, 300])
def test_near_the_best_matrix_on_the_samples_eigenvectors(rng, name, samples):
    b, ours, best = population(name, 100), 0, 0
    for _ in range(3):
        X = rng.normal(size=(samples, 100)) * b**0.5 + 5
        found, V = estimate_covariance(X), np.linalg.eigh(np.cov(X.T))[1]
        assert found.reliable and np.linalg.eigvalsh(found.covariance)[0] > 0
        np.testing.assert_allclose(found.covariance @ found.precision, np.eye(100), atol=1e-9)
        ours += np.linalg.norm(found.covariance - np.diag(b))
        best += np.linalg.norm((V * (b @ V**2)) @ V.T - np.diag(b))
    assert ours < 1.15 * best


@pytest.mark.parametrize(
    ("name", "bound"), [("uniform", 0.063), ("clustered", 0.079), ("flat", 0.03)]
)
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
