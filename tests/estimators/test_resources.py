"""Threads, narrow types, and too little memory."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import ml_dtypes
import numpy as np
import pytest
import scipy.sparse
import torch

import torchcnl
from torchcnl import _errors, _memory
from torchcnl._cli.main import main
from torchcnl.sklearn import CauchyPCA


@pytest.fixture
def Y(rng):
    return 2 * rng.normal(size=(200, 3)) @ rng.normal(size=(3, 30)) + rng.normal(size=(200, 30))


def test_no_call_touches_the_warning_filters(Y, rng, monkeypatch):
    Y.flags.writeable, model = False, torchcnl.SignalPlusNoise.from_matrix(Y)
    calls = (
        lambda: torchcnl.denoise(Y, noise_sample=rng.normal(size=(90, 30))),
        lambda: torchcnl.estimate_covariance(Y),
        lambda: torchcnl.estimate_spectrum(Y),
        lambda: torchcnl.fit(model, Y, steps=2, progress=False, simulations=8),
    )
    warnings.simplefilter("ignore", torchcnl.ReliabilityWarning)
    for call in calls:  # a first call imports modules, which may set filters
        call()
    with monkeypatch.context() as patch:
        for name in ("catch_warnings", "simplefilter", "filterwarnings"):
            patch.setattr(warnings, name, None)
        for call in calls:
            assert call() is not None


def test_a_quiet_thread_leaves_the_others_their_warnings():
    with pytest.warns(UserWarning) as caught, ThreadPoolExecutor(1) as pool, _errors.quietly():
        _errors.warn("ours")
        pool.submit(_errors.warn, "theirs").result()
    assert [str(warning.message) for warning in caught] == ["theirs"]


@pytest.mark.parametrize("name", ["bfloat16", "float8_e4m3fn"])
def test_narrow_arrays_are_read_as_tensors_are(Y, name):
    array = Y.astype(getattr(ml_dtypes, name))[::-1]
    tensor = torch.from_numpy(array.astype(float)).to(getattr(torch, name))
    found, expected = torchcnl.denoise(array, 1), torchcnl.denoise(tensor, 1)
    assert found.dtype.name == str(expected.dtype).removeprefix("torch.")
    np.testing.assert_allclose(found.astype(float), expected.double(), rtol=1e-2, atol=1e-5)


def test_a_saved_bfloat16_array(Y, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", array := Y.astype(ml_dtypes.bfloat16))
    for name in ("b.npy", "b.csv", "b.pt"):
        assert main(["denoise", "a.npy", "-o", name]) == 0
    for found in (np.load("b.npy"), np.loadtxt("b.csv", delimiter=","), torch.load("b.pt")):
        np.testing.assert_allclose(found, torchcnl.denoise(array).astype(float), atol=0.1)


@pytest.mark.parametrize("estimate", [torchcnl.estimate_covariance, torchcnl.estimate_spectrum])
def test_results_that_their_type_cannot_hold(Y, estimate):
    scales = np.array([1e-30, 1e-20, 1e-12, 1, 1e15, 1e19])
    with pytest.warns(torchcnl.ReliabilityWarning, match="overflows or vanishes"):
        found = estimate((scales[:, None, None] * Y).astype("f4"))
    assert found.reliable.tolist() == [False, False, True, True, True, False]
    assert estimate(scales[:, None, None] * Y).reliable.all()


def test_one_column_or_the_singular_values_out_of_range(Y):
    with pytest.warns(torchcnl.ReliabilityWarning, match="overflows or vanishes"):
        torchcnl.estimate_covariance((Y * np.r_[1e-22, np.ones(29)]).astype("f4"))
    with pytest.warns(torchcnl.ReliabilityWarning, match="overflows or vanishes"):
        torchcnl.estimate_signal((Y * 1e37).astype("f4"))


@pytest.mark.parametrize(
    ("call", "shape"),
    [
        (torchcnl.estimate_covariance, (20, 40_000)),
        (torchcnl.estimate_signal, (10**6, 10**6)),
        (torchcnl.estimate_spectrum, (30_000, 20_000)),
        (torchcnl.denoise, (10**7, 500)),
        (lambda X: torchcnl.frechet_distance(X, X), (30_000, 20_000)),
        (CauchyPCA().fit, (10**7, 500)),
    ],
)
def test_what_cannot_fit_is_refused_at_once(call, shape, monkeypatch):
    monkeypatch.setattr(_memory, "room", lambda: 2**32)
    X = scipy.sparse.coo_array((np.ones(3), ([0, 1, 2], [2, 1, 0])), shape)
    with pytest.raises(MemoryError, match=r"needs at least [\d,.]+ GB .* room for 4.0 GB"):
        call(X)


def test_the_allocators_own_failure_is_named():
    with pytest.raises(MemoryError, match="MB were needed"), _memory.naming_shortages():
        torch.empty(2**60, dtype=torch.uint8)


@pytest.mark.parametrize(
    "call",
    [
        torchcnl.estimate_covariance,
        torchcnl.estimate_spectrum,
        lambda X: torchcnl.frechet_distance(X, -X),
    ],
)
def test_a_warning_points_at_the_caller(Y, call):
    with pytest.warns(torchcnl.ReliabilityWarning) as caught:
        call(Y[:4])
    assert caught[0].filename == __file__
