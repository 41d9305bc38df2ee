import math

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import torch

from torchcnl import ReliabilityWarning, frechet_distance

P = 150
B = 1 / np.arange(1.0, P + 1)
EXACT = np.zeros(P), np.diag(B)
TRUTH = 0.25 * B.sum()  # for rows that are 1.5 times as large
CASES = [(40, None, 0), (64, None, 0), (40, None, 0.4), (40, 40, 0), (100, 40, 0), (160, 200, 0)]


def draw(rng, n, scale=1.0, uneven=0.0):
    lengths = np.exp(uneven * rng.normal(size=(n, 1)) - uneven**2)
    return rng.normal(size=(n, P)) * B**0.5 * scale * lengths


def usual(X, Y):
    (a, A), (b, C) = (s if isinstance(s, tuple) else (s.mean(0), np.cov(s.T)) for s in (X, Y))
    cross = scipy.linalg.eigvals(A @ C).real.clip(0) ** 0.5
    return ((a - b) ** 2).sum() + np.trace(A + C) - 2 * cross.sum()


def trials(rng, n, m, uneven):
    return [
        frechet_distance(draw(rng, n, 1.5, uneven), draw(rng, m) if m else EXACT) for _ in range(60)
    ]


@pytest.mark.parametrize(("n", "m", "uneven"), CASES)
def test_the_bias_is_gone(rng, n, m, uneven):
    values, plain = np.array([(d.value, d.plug_in) for d in trials(rng, n, m, uneven)]).T - TRUTH
    assert abs(values.mean()) < 0.06 * plain.mean() and values.std() < 1.5 * plain.std()


@pytest.mark.parametrize(("n", "m", "uneven"), CASES)
def test_the_interval_covers(rng, n, m, uneven):
    values, low, high = np.array([(d.value, *d.interval) for d in trials(rng, n, m, uneven)]).T
    assert np.mean((low <= TRUTH) & (high >= TRUTH)) >= 0.8
    assert np.mean(high - low) < 1.4 * 3.29 * values.std()


def test_the_interval_at_a_distance_of_zero(rng):
    found = [frechet_distance(draw(rng, 50), EXACT) for _ in range(60)]
    assert all(0 <= d.interval[0] <= d.value <= d.interval[1] < 0.3 * d.plug_in for d in found)
    assert np.mean([d.interval[0] == 0 for d in found]) >= 0.8


def test_another_shape_of_spectrum_is_followed_past_what_is_seen(rng):
    steep = 2 * B**1.4
    truth = ((steep**0.5 - B**0.5) ** 2).sum()
    found = [frechet_distance(rng.normal(size=(40, P)) * steep**0.5, EXACT) for _ in range(200)]
    # With the reference's shape for what is not seen, the mean is 0.7 of the truth.
    assert np.mean([d.value for d in found]) == pytest.approx(truth, rel=0.15)


@pytest.mark.filterwarnings("ignore:.*repeat others")
def test_a_collapsed_generator(rng):
    found = [frechet_distance(draw(rng, 64) * (np.arange(P) < 5), EXACT).value for _ in range(20)]
    assert np.mean(found) == pytest.approx(B[5:].sum(), rel=0.02)
    assert frechet_distance(np.ones((20, P)), EXACT).value == pytest.approx(P + B.sum())


@pytest.mark.parametrize(("n", "m"), [(30, 500), (500, 30), (30, 30), (3000, 2500)])
def test_the_plug_in_is_the_usual_formula_in_either_order(rng, n, m):
    X, Y = draw(rng, n, 1.5) + 0.1, draw(rng, m)
    there, back = frechet_distance(X, Y), frechet_distance(Y, X)
    assert there.plug_in == pytest.approx(usual(X, Y), rel=1e-5) and there.samples == (n, m)
    assert back.value == pytest.approx(there.value, rel=1e-3)


def test_plenty_of_samples_and_exact_moments(rng):
    found = frechet_distance(draw(rng, 30_000, 1.5), EXACT)
    assert found.value == pytest.approx(found.plug_in, rel=0.01)
    assert found.interval == pytest.approx((TRUTH, TRUTH), rel=0.02)
    exact = frechet_distance((np.ones(P), 2.25 * EXACT[1]), EXACT)
    assert [exact.value, exact.plug_in, *exact.interval] == pytest.approx([P + TRUTH] * 4)


@pytest.mark.parametrize("n", [20, 400])
def test_at_predicts_the_usual_formula(rng, n):
    expected = np.mean([usual(draw(rng, n, 1.5), EXACT) for _ in range(30)])
    found = [frechet_distance(draw(rng, 80, 1.5), EXACT) for _ in range(30)]
    assert np.mean([d.at(n) for d in found]) == pytest.approx(expected, rel=0.06)
    assert found[0].at(math.inf) == pytest.approx(found[0].value)
    assert frechet_distance((EXACT[0], 2.25 * EXACT[1]), EXACT).at(n) == pytest.approx(
        expected, rel=0.06
    )


def test_ordinary_variations_change_nothing(rng, tmp_path):
    X, Y = draw(rng, 40, 1.5), draw(rng, 100)
    plain = frechet_distance(X, Y)
    for unit, pair in [
        (1e-240, (1e-120 * X, 1e-120 * Y)),
        (1e240, (1e120 * X, 1e120 * Y)),
        (1, (X + 1e5, Y + 1e5)),
        (1, (np.c_[X, 0 * X], np.c_[Y, 0 * Y])),
        (1, (pd.DataFrame(X), Y.tolist())),
        (1, (torch.tensor(X).half(), torch.tensor(Y).bfloat16())),
    ]:
        with torch.inference_mode():
            found = frechet_distance(*pair)
            figures = np.array([found.value, *found.interval]) / unit
        assert figures == pytest.approx([plain.value, *plain.interval], rel=5e-3)
    np.savez(tmp_path / "stats.npz", mu=EXACT[0], sigma=EXACT[1].astype("f4"))
    expected = frechet_distance(X, EXACT).value
    assert frechet_distance(X, tmp_path / "stats.npz").value == pytest.approx(expected)


def test_a_repeated_row_and_a_wild_one(rng):
    X = draw(rng, 60, 1.5)
    plain, repeated = (frechet_distance(rows, EXACT) for rows in (X, np.r_[X, X[:1]]))
    assert repeated.interval == pytest.approx(plain.interval, abs=0.4 * np.ptp(plain.interval))
    with pytest.warns(ReliabilityWarning, match="50% of the rows of X repeat"):
        frechet_distance(np.r_[X, X], EXACT)
    X[0] *= 1e8
    wild = frechet_distance(X, EXACT)
    assert np.isfinite([*wild.interval, wild.at(100)]).all()


def test_bad_input(rng, tmp_path):
    X = draw(rng, 20)
    np.savez(tmp_path / "other.npz", mean=B)
    for Y, message in [
        (X[:, :9], "150 features, but Y has 9"),
        (np.where(X > 1, np.nan, X), "NaN"),
        (X[:2], "Y has 2 rows"),
        (X[..., None], "pool or flatten"),
        (1e160 * X, "overflow"),
        ((B, -EXACT[1]), "negative eigenvalue"),
        ((B, np.triu(np.ones((P, P)))), "not symmetric"),
        ((B[:9], EXACT[1]), "got shapes"),
        (tmp_path / "other.npz", "mu and sigma"),
    ]:
        with pytest.raises(ValueError, match=message):
            frechet_distance(X, Y)
    with pytest.warns(ReliabilityWarning, match="only 5 rows"):
        found = frechet_distance(X[:5], EXACT)
    with pytest.raises(ValueError, match="at least 2"):
        found.at(1)
