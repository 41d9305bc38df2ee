"""A fit cleans new rows about as well as a run on all rows does."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import torch
from helpers import ROOT
from numpy.testing import assert_allclose

import torchcnl
from benchmarks.noises import autoregressive
from tests.estimators import hard
from tests.estimators.rates import at_least
from torchcnl import ReliabilityWarning, decompose, denoise

quietly = pytest.mark.filterwarnings("ignore::torchcnl.ReliabilityWarning")


def signal(rng, m, n, rank=3):
    return rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n))


@pytest.fixture
def frame(rng):
    return pd.DataFrame(signal(rng, 220, 30) + rng.normal(size=(220, 30))).add_prefix("x")


def draw(rng, kind, m, n):
    """The signal, the same with noise, and the options."""
    A, noise = signal(rng, m, n), rng.normal(size=(m, n))
    if kind == "fading":
        A = rng.normal(size=(m, n)) * 20 / np.arange(1, n + 1) @ np.linalg.qr(noise.T @ noise)[0]
        return A, A + rng.normal(size=(m, n)), {"noise": "white"}
    if kind == "counts":
        return (A := np.exp(1 + A / 4)), rng.poisson(A), {"noise": "poisson"}
    if kind == "complex":
        turns = np.exp(1j * rng.normal(size=n))
        return A * turns, (A + noise + 1j * rng.normal(size=(m, n))) * turns, {}
    if kind == "holes":
        return A, np.where(rng.random((m, n)) < 0.1, np.nan, A + noise), {"missing": "impute"}
    if kind == "levels":
        return A + 9, A + 9 + noise * np.geomspace(0.3, 3, n), {"center": True, "noise": "levels"}
    if kind == "correlated":
        return A, A + noise @ autoregressive(n, 0.7).T, {"noise": "correlated"}
    return A, A + noise, {}


@quietly
@pytest.mark.parametrize("shape", [(600, 40), (200, 200)])
@pytest.mark.parametrize(
    "kind", ["white", "levels", "correlated", "counts", "complex", "holes", "fading"]
)
@at_least(2, of=3)
def test_held_out_rows(rng, kind, shape):
    errors, cut = np.zeros(2), shape[0] // 10
    for A, Y, options in (draw(rng, kind, *shape) for _ in range(4)):
        cleans = decompose(Y[cut:], **options).apply(Y[:cut]), denoise(Y, **options)[:cut]
        errors += [np.sum(abs(clean - A[:cut]) ** 2) for clean in cleans]
    assert errors[0] < 1.15 * errors[1]


@quietly
def test_what_was_left_in_the_table_is_left_in_new_rows(rng):
    A = signal(rng, 700, 30)
    Y = np.c_[A + rng.normal(size=A.shape), rng.random(700) < 0.3, np.full(700, 4.0)]
    found = decompose(Y[:600]).apply(Y[600:])
    assert_allclose(found[:, -2:], Y[600:, -2:], atol=0.05)
    assert np.std(found[:, :-2] - A[600:]) < 0.5


def test_a_table_without_noise_changes_nothing_and_fills_holes(rng):
    A = signal(rng, 60, 20)
    new = np.where(rng.random((10, 20)) < 0.2, np.nan, A[50:])
    assert_allclose(decompose(A[:50]).apply(new), A[50:], atol=1e-3)


@pytest.mark.parametrize("scale", [1e-150, 1, 1e150])
def test_a_long_table_is_read_in_blocks(rng, scale):
    Y = scale * (signal(rng, 3000, 20) + rng.normal(size=(3000, 20)) + 5)
    whole, long = decompose(Y, center=True), hard.in_blocks(decompose, Y, center=True)
    assert_allclose(long.apply(Y[:9]) / scale, whole.apply(Y[:9]) / scale, atol=0.01)
    assert_allclose(long.apply(Y[:9]) / scale, whole.clean[:9] / scale, atol=0.02)
    assert_allclose(long.removed, whole.removed, atol=1e-3)


def test_every_form_of_rows(frame):
    parts, new = decompose(frame[:200]), frame[200:]
    expected = parts.apply(values := new.to_numpy())
    for row in (
        values[4],
        list(values[4]),
        new.iloc[4],
        new.iloc[4][::-1],
        torch.tensor(values[4]),
    ):
        found = parts.apply(row)
        assert_allclose(found[new.columns] if hasattr(found, "iloc") else found, expected[4])
    assert_allclose(parts.apply(scipy.sparse.csr_array(values)), expected)
    assert_allclose(parts.apply(values.reshape(4, 5, 30)), expected.reshape(4, 5, 30))
    assert parts.apply(torch.tensor(values).float()).dtype == torch.float32
    assert parts.apply(values[:0]).shape == (0, 30)
    mixed = new.iloc[:, ::-1].assign(site="north")
    clean = pd.DataFrame(expected, new.index, new.columns).assign(site="north")[mixed.columns]
    pd.testing.assert_frame_equal(parts.apply(mixed), clean)
    found = parts.apply(pl.DataFrame(mixed.to_dict("list")))
    assert found.columns == list(mixed) and found["x0"].to_list() == pytest.approx(expected[:, 0])


def test_rows_that_do_not_fit(frame):
    parts, new = decompose(frame[:200]), frame[200:]
    for bad, message in (
        (new.drop(columns="x3"), "lacks the column 'x3'"),
        (pd.concat([new, new.x5], axis=1), "repeated column 'x5'"),
        (new.to_numpy()[:, 1:], "29 columns, but the fit is for 30"),
        (new.assign(x2=np.inf), "infinite"),
        (new.reindex([200, 7]), "no values in row 7"),
        (new * 1j, "both be real"),
    ):
        with pytest.raises(ValueError, match=message):
            parts.apply(bad)
    with pytest.warns(ReliabilityWarning, match="new rows are unlike .*20 of 20"):
        found = parts.apply(1000 * new)
    assert_allclose(found, 1000 * new, atol=1)
    frame.loc[150, "x4"] = -9999
    with pytest.warns(ReliabilityWarning, match='1 of 220; most of all row 150, in column "x4"'):
        parts.apply(frame)
    with pytest.raises(ValueError, match="a batch has a fit for each"):
        decompose(frame.to_numpy().reshape(2, 110, 30)).apply(new)


def test_the_file(frame, tmp_path):
    parts, path = decompose(frame[:200], center=True), tmp_path / "fit.npz"
    parts.save(path)
    fit, new = torchcnl.load(path), frame[200:].iloc[:, ::-1]
    pd.testing.assert_frame_equal(fit.apply(new), parts.apply(new), check_exact=True)
    assert fit.rank == 3 and fit.columns == tuple(frame)
    assert_allclose(fit.removed, parts.removed)
    arrays, raw = dict(np.load(path, allow_pickle=False)), path.read_bytes()
    for changed, message in (
        (arrays | {"version": 2}, "version 2.*upgrade"),
        ({"a": np.ones(3)}, "not a fit"),
        (arrays | {"mean": np.array([{}])}, "not a fit"),
    ):
        np.savez(path, **changed)
        with pytest.raises(ValueError, match=message):
            torchcnl.load(path)
    path.write_bytes(raw[:-40])
    with pytest.raises(ValueError, match="damaged"):
        torchcnl.load(path)


def test_a_file_of_version_1():
    """It was fitted to a signal of rank 1 along (1, ..., 8), under noise of level 0.5."""
    fit, along = torchcnl.load(ROOT / "tests/data/fit_v1.npz"), np.arange(1.0, 9)
    assert fit.columns == tuple("abcdefgh") and fit.rank == 1
    assert_allclose(fit.apply(along + np.r_[0.4, -0.2, np.nan, np.zeros(5)]), along, atol=0.05)


def test_what_was_removed(rng, frame):
    holed = (frame + rng.normal(size=frame.shape) * np.r_[80, np.zeros(29)]).assign(one=1.0)
    holed.iloc[::9, 4] = np.nan
    parts = decompose(holed, noise="levels", missing="impute")
    expected = ((holed - parts.clean).var() / holed.var()).fillna(0).clip(upper=1)
    pd.testing.assert_series_equal(parts.removed, expected, check_names=False)
    assert parts.removed.idxmax() == "x0" == parts.plot().axes[-1].get_yticklabels()[0].get_text()
    batch = decompose(torch.tensor(frame.to_numpy()).view(2, 110, 30))
    assert_allclose(batch.removed[1], decompose(frame[110:]).removed, atol=1e-6)
