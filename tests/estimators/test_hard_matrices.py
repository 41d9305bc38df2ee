"""Matrices that break other tools. A warning that a test does not expect fails it."""

import numpy as np
import pandas as pd
import pytest

from tests.estimators.rates import at_least
from torchcnl import ReliabilityWarning, denoise, estimate_signal
from torchcnl._estimators import scoring

pytestmark = pytest.mark.filterwarnings("error")


def noisy(rng, rows=120, columns=40, rank=4):
    signal = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns))
    return signal + rng.normal(size=(rows, columns))


def holds(Y, rank, **options):
    found = estimate_signal(Y, **options)
    return (found.rank, found.noise_std) == (rank, pytest.approx(1, rel=0.06))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rank", [0, "ones", 3, 30])
def test_no_noise(rng, dtype, rank):
    Y = (
        np.ones((60, 40))
        if rank == "ones"
        else rng.normal(size=(60, rank)) @ rng.normal(size=(rank, 40))
    )
    found = estimate_signal(Y.astype(dtype))
    assert (found.rank, found.noise_std) == (1 if rank == "ones" else rank, 0)
    np.testing.assert_allclose(denoise(Y.astype(dtype)), Y, atol=1e-5)


@at_least(8, of=16)
def test_zero_constant_and_repeated_columns(rng):
    Y = noisy(rng)
    assert holds(np.c_[Y, np.zeros((120, 15))], 4)
    assert holds(np.c_[Y, np.full((120, 15), 7.0)], 5)
    assert holds(np.c_[Y, Y[:, :15]], 4) and holds(np.c_[Y, Y[:, :15]].T, 4)
    total = estimate_signal(np.c_[Y, Y.sum(1)])  # it adds no signal, and has all columns' noise
    assert (total.rank, total.noise.column_std[-1]) == (4, pytest.approx(40**0.5, rel=0.15))
    assert (denoise(np.c_[Y, np.full(120, 7.0)])[:, -1] == 7).all()


@pytest.mark.parametrize("shape", [(120, 40), (40, 120), (50, 50)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@at_least(4, of=6)
def test_centred_data_and_huge_means(rng, shape, dtype):
    Y = noisy(rng, *shape)
    assert holds((Y - Y.mean(0)).astype(dtype), 4)
    assert holds((Y + 1e6).astype(dtype), 5)
    assert holds((Y + 1e6).astype(dtype), 4, center=True)


@pytest.mark.parametrize("columns", [2, 3])
@at_least(8, of=14)
def test_two_or_three_columns(rng, columns):
    assert holds(rng.normal(size=(500, columns)), 0)
    Y = rng.normal(size=(500, columns)) + 5 * rng.normal(size=(500, 1))
    if columns == 3:
        assert holds(Y, 1)
    else:
        with pytest.warns(ReliabilityWarning, match="too few noise values"):
            assert holds(Y, 1)


def test_bad_values_are_counted_and_placed(rng):
    Y = noisy(rng)
    Y[7, 2], Y[9, 0] = np.nan, np.inf
    for given, where in (
        (Y, "row 7, column 2"),
        (pd.DataFrame(Y).add_prefix("x"), 'row 7, column "x2"'),
        (np.stack([noisy(rng), Y]), "matrix 1, row 7, column 2"),
    ):
        with pytest.raises(
            ValueError, match=rf"Y has 2 NaN or infinite values \(the first at {where}\)"
        ):
            estimate_signal(given)


@pytest.mark.parametrize("fault", ["unequal", "correlated"])
@at_least(4, of=6)
def test_noise_outside_the_model_is_flagged_by_index(rng, fault):
    E = rng.normal(size=(200, 61))
    bad = E[:, 1:] * np.geomspace(1, 5, 60) if fault == "unequal" else E[:, 1:] + 0.5 * E[:, :-1]
    with pytest.warns(ReliabilityWarning, match="matrix 1: .*(differ between|correlated)"):
        assert estimate_signal(np.stack([E[:, 1:], bad]), noise="white").reliable.tolist() == [
            True,
            False,
        ]


@at_least(4, of=6)
def test_a_wrong_noise_level_is_flagged(rng):
    with pytest.warns(ReliabilityWarning, match="noise_std may be wrong"):
        assert not estimate_signal(noisy(rng), noise_std=2).reliable


def test_no_convergence_is_flagged(rng, monkeypatch):
    monkeypatch.setattr(scoring, "_MAX_STEPS", 0)
    with pytest.warns(ReliabilityWarning, match="did not converge"):
        assert not estimate_signal(noisy(rng)).reliable
