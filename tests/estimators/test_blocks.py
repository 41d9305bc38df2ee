"""Long matrices, which are read in blocks, get the answers that they would get in memory."""

from unittest import mock

import numpy as np
import pytest
import scipy.signal
import scipy.sparse
import torch

from benchmarks.noises import autoregressive, low_rank
from tests.estimators.hard import in_blocks
from tests.estimators.rates import at_least
from torchcnl import ReliabilityWarning, denoise, estimate_covariance, estimate_signal
from torchcnl._backends import native
from torchcnl._estimators import linalg
from torchcnl._estimators.signal import sources
from torchcnl._noise import evidence

ROWS, COLUMNS = 3000, 24


@pytest.fixture
def Y(rng):
    return low_rank(rng, ROWS, COLUMNS, 3) + rng.normal(size=(ROWS, COLUMNS))


CHANGES = {
    "plain": lambda Y: Y,
    "wide": lambda Y: Y.T,
    "complex": lambda Y: Y + 1j * Y[::-1],
    "huge mean": lambda Y: Y + 1e6,
    "tiny": lambda Y: Y * 1e-200,
    "levels": lambda Y: Y * np.geomspace(1, 1e5, COLUMNS),
    "correlated columns": lambda Y: Y @ autoregressive(COLUMNS, 0.7).T,
    "zero and repeated rows": lambda Y: np.r_[Y, np.zeros((2, COLUMNS)), Y[:50]],
    "constant and repeated columns": lambda Y: np.c_[Y, np.full(ROWS, 7.0), Y[:, :2], 0 * Y[:, 0]],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("change", CHANGES)
@at_least(3, of=6)
def test_the_same_answers(rng, change, center):
    Y = low_rank(rng, ROWS, COLUMNS, 3) + rng.normal(size=(ROWS, COLUMNS))
    if center and change == "zero and repeated rows":
        Y = Y - Y.mean(0)  # or the zero rows would be a component once centred
    Y = CHANGES[change](Y)
    with mock.patch("torchcnl._estimators.signal.sources._in_memory", side_effect=AssertionError):
        found, clean = (in_blocks(f, Y, center=center) for f in (estimate_signal, denoise))
    expected, unit = estimate_signal(Y, center=center), np.abs(Y - Y.mean(0)).mean(0)
    assert (found.rank, found.noise.kind) == (expected.rank, expected.noise.kind)
    assert found.noise_std == pytest.approx(expected.noise_std, rel=0.01)
    np.testing.assert_allclose(found.singular_values, expected.singular_values, rtol=0.02)
    assert (
        np.abs(clean - denoise(Y, center=center)).mean(0) <= 0.02 * unit + 1e-9 * unit.max()
    ).all()


@at_least(4, of=6)
def test_known_levels(rng):
    Y = low_rank(rng, ROWS, COLUMNS, 3) + rng.normal(size=(ROWS, COLUMNS))
    level = rng.uniform(0.2, 5, (ROWS, 1))
    found, expected = (
        in_blocks(estimate_signal, Y * level, level),
        estimate_signal(Y * level, level),
    )
    assert (found.rank, found.noise_std) == (3, pytest.approx(expected.noise_std))
    np.testing.assert_allclose(
        in_blocks(denoise, Y * level, level), denoise(Y * level, level), atol=1e-6
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("change", ["plain", "wide", "complex", "huge mean", "tiny", "levels"])
@at_least(4, of=6)
def test_a_level_for_each_row_is_fitted_in_blocks(rng, change):
    level = rng.uniform(0.3, 3, (ROWS, 1))
    A = 2 * low_rank(rng, ROWS, COLUMNS, 3, 4)
    N = rng.normal(size=(*A.shape, 2)) @ [1, 1j * (change == "complex")]
    Y = A + level * np.real_if_close(N)
    A, Y = (A, Y) if change == "complex" else (CHANGES[change](M) for M in (A, Y))
    center, unit = change == "huge mean", np.abs(Y - A).mean(0)
    with mock.patch("torchcnl._estimators.signal.sources._in_memory", side_effect=AssertionError):
        found, clean = (in_blocks(f, Y, center=center) for f in (estimate_signal, denoise))
    expected = estimate_signal(Y, center=center)
    assert (found.rank, found.noise.kind) == (expected.rank, "levels")
    assert found.noise_std == pytest.approx(expected.noise_std, rel=0.05)
    errors = [np.abs((M - A) / unit).std() for M in (clean, denoise(Y, center=center))]
    assert errors[0] < 1.1 * errors[1]
    std = found.noise.column_std if change == "wide" else found.noise.row_std
    assert np.corrcoef(std / std.max(), level[:, 0])[0, 1] > 0.9


@at_least(4, of=6)
def test_rows_of_unequal_noise_in_sparse_storage(rng):
    A = rng.normal(size=(ROWS, 3)) @ rng.normal(size=(3, COLUMNS))
    N = rng.normal(size=A.shape) * rng.lognormal(0, 0.6, (ROWS, 1))
    assert np.var(in_blocks(denoise, scipy.sparse.csr_array(A + N)) - A) < 0.25 * N.var()


def test_correlated_rows_are_loaded_or_flagged(Y, rng, tmp_path, monkeypatch):
    Y = scipy.signal.lfilter([1], [1, -0.7], Y, axis=0)
    assert in_blocks(estimate_signal, Y).noise.kind == "correlated"
    np.save(tmp_path / "Y.npy", Y)
    monkeypatch.setattr(sources, "_LOADABLE", 0)
    with pytest.warns(ReliabilityWarning, match="differs between rows"):
        assert isinstance(in_blocks(denoise, np.load(tmp_path / "Y.npy", "r")), np.memmap)


@pytest.mark.parametrize("noise", ["auto", "poisson"])
@at_least(4, of=9)
def test_a_sparse_matrix_is_not_made_dense(rng, noise):
    Y = rng.poisson(rng.gamma(0.5, 0.3, (20_000, 3)) @ rng.gamma(2, 0.25, (3, 60)))
    with mock.patch("torchcnl._estimators.inputs.Data.double", side_effect=AssertionError):
        for given in (
            scipy.sparse.csc_array(Y),
            scipy.sparse.csr_array(Y.T),
            torch.tensor(Y).to_sparse(),
        ):
            found = estimate_signal(given, noise=noise)
            assert (found.rank, found.noise.kind) == (3, "poisson")
        covariance = estimate_covariance(scipy.sparse.csr_array(Y)).covariance
    np.testing.assert_allclose(covariance, np.cov(Y.T), atol=0.03, rtol=0.03)


def test_the_covariance(Y):
    Y = Y * np.geomspace(1, 1e3, COLUMNS) + 1e6
    np.testing.assert_allclose(
        in_blocks(estimate_covariance, Y).precision, estimate_covariance(Y).precision, atol=1e-6
    )


@pytest.mark.parametrize("d", [1, 2, 7, 33, 100])
def test_the_kernels_eigenvectors(rng, d):
    Y = torch.tensor(rng.normal(size=(4, d + 3, d)))
    Y[1], Y[2], Y[3, :, 0] = 0, torch.eye(d + 3, d), 1e4 * Y[3, :, 0]
    gram, counts = Y.mT @ Y, np.array([d, d, d, (d + 1) // 2])
    values, leading = linalg._small(gram)
    V, size = leading(counts), gram.abs().amax((1, 2), keepdim=True).clamp_min(1)
    assert (
        (torch.tensor(values) - torch.linalg.eigvalsh(gram).flip(-1)).abs() < 1e-13 * size[..., 0]
    ).all()
    assert ((gram @ V - V * torch.tensor(values)[:, None]).abs() < 1e-12 * size).all()
    torch.testing.assert_close(
        V.mT @ V, torch.diag_embed(torch.tensor(1.0 * (np.arange(d) < counts[:, None])))
    )


@pytest.mark.parametrize(("beta", "first", "stop"), [(1, 0, 24), (2, 0, 24), (1, 5, 9)])
def test_the_kernels_evidence_is_that_of_numpy(Y, beta, first, stop):
    s = np.linalg.svd(Y.reshape(-1, 30, COLUMNS)[:5], compute_uv=False)
    assert native.on_host("score_ranks")
    np.testing.assert_allclose(
        *(f(s, 30, beta, first, stop) for f in (evidence._score, evidence._score_in_numpy)),
        atol=1e-7,
    )
