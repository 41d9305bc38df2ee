"""Every type of input gives the same answer, and is left as it was."""

import numpy as np
import polars as pl
import pytest
import scipy.sparse
import torch

import torchcnl
from tests.estimators.rates import at_least

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def Y(rng):
    return rng.normal(size=(120, 2)) @ rng.normal(size=(2, 20)) + rng.normal(size=(120, 20))


@pytest.mark.parametrize(
    "convert",
    [
        *(lambda Y, kind=kind: Y.astype(kind) for kind in ("u1", "u2", "u4", "u8")),
        lambda Y: torch.tensor(-1j * Y).conj().imag,
        lambda Y: torch.tensor(Y).to(torch.float8_e4m3fn),
        lambda Y: pl.DataFrame(Y).cast(pl.Int128),
    ],
)
def test_types_of_counts(convert, Y):
    counts = (2 * Y + 8).round().clip(0, 16)
    found, expected = (
        torchcnl.estimate_signal(M, noise="poisson") for M in (convert(counts), counts)
    )
    assert (found.rank, found.noise_std) == (expected.rank, pytest.approx(expected.noise_std))


@at_least(4, of=6)
def test_masks_in_a_list(rng):
    Y = rng.normal(size=(120, 2)) @ rng.normal(size=(2, 20)) + rng.normal(size=(120, 20))
    holes = rng.random(Y.shape) < 0.05
    masked = np.ma.masked_array(np.where(holes, -9999, Y).astype("f4"), holes)
    for given in ([masked, masked], [list(masked)] * 2):
        found = torchcnl.estimate_signal(given, missing="impute")
        assert found.rank.tolist() == [2, 2] and found.missing.tolist() == [holes.sum()] * 2
    assert torchcnl.denoise(masked, missing="impute").dtype == "f4"


def test_the_callers_data_is_not_changed(Y, rng):
    Y[3, 4], holed = 90, np.where(rng.random(Y.shape) < 0.05, np.nan, Y)
    A = scipy.sparse.csr_array(rng.poisson(0.3, (30_000, 40)).astype(float))
    repeats = scipy.sparse.csr_matrix((A.data.repeat(2) / 2, A.indices.repeat(2), 2 * A.indptr))
    for given, options in ((Y, {"outliers": "remove"}), (holed, {"refine": True}), (repeats, {})):
        parts = [given.data, given.indices, given.indptr] if given is repeats else [given]
        before = [part.copy() for part in parts]
        torchcnl.decompose(given, center=True, missing="impute", **options)
        torchcnl.estimate_covariance(given, missing="impute")
        for part, original in zip(parts, before, strict=True):
            np.testing.assert_array_equal(part, original)
    assert torchcnl.estimate_signal(repeats).noise_std == pytest.approx(
        torchcnl.estimate_signal(A).noise_std
    )
