"""`denoise` removes what is noise, and leaves a column's own signal."""

import warnings

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer, load_digits, load_wine

from benchmarks.noises import autoregressive, levels, ratings
from benchmarks.problems import sparse_signal
from tests.estimators.hard import in_blocks
from tests.estimators.rates import at_least
from torchcnl import ReliabilityWarning, decompose, denoise, estimate_signal
from torchcnl._estimators.noise import spare
from torchcnl.sklearn import CauchyPCA

quietly = pytest.mark.filterwarnings("ignore::torchcnl.ReliabilityWarning")
strictly = pytest.mark.filterwarnings("error")
ROUTES = {"in memory": denoise, "in blocks": lambda Y, **options: in_blocks(denoise, Y, **options)}
OWN = {
    "yes or no": lambda rng, shape: 1.0 * (rng.random(shape) < rng.uniform(0.1, 0.5, shape[1])),
    "word counts": lambda rng, shape: rng.poisson(rng.gamma(0.1, 5, shape)),
    "incomes": lambda rng, shape: rng.lognormal(0, 1, shape),
}


def shared(rng, m, n):
    return rng.normal(size=(m, 3)) @ rng.normal(size=(3, n))


def standard(A):
    A = A[:, A.std(0) > 0]
    return (A - A.mean(0)) / A.std(0)


def harm(rng, A, level, clean=denoise, **options):
    """The squared error over that of doing nothing."""
    N = level * rng.normal(size=A.shape)
    return np.mean((clean(A + N, **options) - A) ** 2) / N.var()


@quietly
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("own", OWN)
def test_the_own_signal_of_every_column_stays(rng, own, route):
    def table():
        return standard(standard(OWN[own](rng, (600, 30))) + 0.3 * shared(rng, 600, 30))

    assert np.median([harm(rng, table(), 0.1, ROUTES[route]) for _ in range(5)]) < 1.2


@quietly
@pytest.mark.parametrize("shape", [(500, 30), (120, 200)])
@pytest.mark.parametrize(("rate", "factors"), [(0.3, 0), (0.22, 1)])  # the kurtosis is 3 at 0.21
def test_unrelated_yes_or_no_columns_stay_although_they_pass_for_white_noise(
    rng, shape, rate, factors
):
    tables = [
        standard(1.0 * (rng.random(shape) < rate)) + factors * shared(rng, *shape) for _ in range(5)
    ]
    assert np.median([harm(rng, A, 0.1) for A in tables]) < 1.5


@quietly
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("own", OWN)
def test_a_few_such_columns_stay_and_the_rest_are_cleaned(rng, own, route):
    A, errors = shared(rng, 1000, 40), []
    A[:, :3] = 3 * standard(OWN[own](rng, (1000, 3)))
    for N in 0.3 * rng.normal(size=(5, *A.shape)):
        errors.append(np.mean((ROUTES[route](A + N) - A) ** 2, 0) / 0.09)
    errors = np.median(errors, 0)
    assert errors[:3].max() < 1.3 and errors[3:].mean() < 0.15


@quietly
@pytest.mark.parametrize("load", [load_breast_cancer, load_digits, load_wine])
@pytest.mark.parametrize("turned", [False, True])
@at_least(6, of=9)
def test_real_tables_under_light_noise(rng, load, turned):
    A = standard(load().data[:600])
    assert harm(rng, A.T if turned else A, 0.1) < 1.5


@quietly
@pytest.mark.parametrize("options", [{}, {"refine": True}, {"outliers": "remove"}])
@pytest.mark.parametrize("turned", [False, True])
def test_yes_or_no_variables_stay_whatever_the_options_and_the_layout(rng, options, turned):
    tables = [shared(rng, 400, 30) for _ in range(5)]
    for A in tables:
        A[:, :3] = A[:, :3] > 0
    assert np.median([harm(rng, A.T if turned else A, 0.05, **options) for A in tables]) < 0.4


@quietly
@pytest.mark.parametrize("rows", [500, 5000])
@at_least(4, of=6)
def test_a_column_that_counts_the_rows_stays(rng, rows):
    A = np.c_[shared(rng, rows, 24), np.arange(rows)]
    errors = np.var(denoise(A + rng.normal(size=A.shape) * (np.arange(25) < 24)) - A, 0)
    assert errors[-1] < 0.01 and errors[:-1].mean() < 0.2


@quietly
@pytest.mark.parametrize("shape", [(300, 40), (600, 10)])
@at_least(4, of=6)
def test_a_steep_ramp_with_noise_stays(rng, shape):
    A = shared(rng, *shape)
    A[:, 0] = np.arange(shape[0])
    assert harm(rng, A, 0.1) < 1


def errors_beside(rng, own, shape, holes):
    """Over the noise's, of the table and of the one column that is its `own`."""
    A, given = shared(rng, *shape), rng.random(shape) >= holes
    A[:, 2] = own
    Y = np.where(given, A + 0.05 * rng.normal(size=shape), np.nan)
    errors = np.ma.array((denoise(Y, missing="impute") - A) ** 2 / 0.05**2, mask=~given)
    return errors.mean(), errors[:, 2].mean()


@quietly
@pytest.mark.parametrize("shape", [(40, 12), (150, 14), (400, 20)])
@pytest.mark.parametrize("holes", [0, 0.05])
@pytest.mark.parametrize("kind", ["ramp", "incomes"])
@at_least(4, of=6)
def test_one_column_keeps_its_own_signal_and_gets_no_new_noise(rng, kind, holes, shape):
    own = np.linspace(0, 30, shape[0]) if kind == "ramp" else rng.lognormal(size=shape[0])
    table, column = errors_beside(rng, own, shape, holes)
    assert table < 1 and column < 2


@quietly
@pytest.mark.parametrize("shape", [(40, 12), (150, 14), (400, 20)])
@pytest.mark.parametrize("holes", [0, 0.05])
@at_least(5, of=10)
def test_one_column_keeps_its_random_walk(rng, holes, shape):
    """Part of a walk can pass for a component, which then carries other columns' noise."""
    table, column = errors_beside(rng, 0.2 * rng.normal(size=shape[0]).cumsum(), shape, holes)
    assert table < 1 and column < 8


@strictly
@at_least(4, of=6)
def test_the_more_a_column_would_lose_the_more_gaussian_it_must_be(rng):
    A = shared(rng, 500, 70)
    A[:, :3] = rng.uniform(-2, 2, (500, 3))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*noise was left in")
        assert harm(rng, A, 0.05) < 0.2


@strictly
@at_least(4, of=6)
def test_what_several_unrelated_columns_lose_adds_up_to_a_warning(rng):
    A = shared(rng, 120, 300) / 3**0.5
    A[:, :6] = rng.normal(size=(120, 6))
    with pytest.warns(ReliabilityWarning, match="far less from most others"):
        denoise(A + 0.07 * rng.normal(size=A.shape))


@strictly
@at_least(4, of=6)
def test_short_waves_of_many_frequencies_are_not_harmed_silently(rng):
    A = np.sin(np.linspace(0, 1, 40)[:, None] * rng.uniform(3, 60, 400) + rng.uniform(0, 6, 400))
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert harm(rng, A, 0.1) < 1 or "smooth or periodic" in str([w.message for w in caught])


@strictly
@pytest.mark.parametrize("mixed", [False, True])
@at_least(4, of=6)
def test_a_gaussian_column_that_is_unrelated_to_the_rest_is_not_removed_silently(rng, mixed):
    Y = shared(rng, 400, 20) + 0.1 * rng.normal(size=(400, 20))
    Y[:, 7] = rng.normal(size=400)
    Y *= 10 ** rng.uniform(-2, 2, 20) if mixed else 1
    with pytest.warns(ReliabilityWarning, match=r"from columns? 7\b.* far less from most"):
        denoise(Y)
    assert denoise(Y, noise="levels")[:, 7].std() < 0.3 * Y[:, 7].std()


@pytest.mark.parametrize("slope", [0, 1])
@at_least(4, of=6)
def test_one_large_unrelated_column_is_named_even_if_the_others_lose_much(rng, slope):
    A = shared(rng, 500, 30)
    A[:, 7] = 10 * rng.normal(size=500)
    A[:, 0] += slope * np.arange(500)  # the model's largest noise, but it stays
    with pytest.warns(ReliabilityWarning, match=r"from columns? 7\b.* far less from most"):
        denoise(A + 0.5 * rng.normal(size=A.shape))


@strictly
@at_least(4, of=6)
def test_a_batch_with_one_noisy_column_is_cleaned(rng):
    A = np.stack([shared(rng, 200, 30) for _ in range(2)])
    N = rng.normal(size=A.shape) * np.where(np.arange(30) == 3, 8, 1)
    assert np.var(denoise(A + N) - A) < 0.15 * N.var()


@strictly
@pytest.mark.parametrize("size", [3, 100])
@at_least(4, of=6)
def test_slow_variation_beside_a_clear_signal_is_not_removed_silently(rng, size):
    A, N = size * shared(rng, 400, 40), rng.normal(size=(400, 40))
    with pytest.warns(ReliabilityWarning, match="smooth or periodic, so it may be signal"):
        denoise(A + autoregressive(400, 0.9) @ N)
    for memory, noise in ((0.9, "correlated"), (0.6, "auto")):
        assert np.std(denoise(A + autoregressive(400, memory) @ N, noise=noise) - A) < 0.4


@quietly
def test_a_component_of_a_few_entries_is_no_noisy_row(rng):
    A = np.stack([sparse_signal(rng, 300, 200, 5, 0.02) for _ in range(20)])
    assert np.mean(estimate_signal(A + rng.normal(size=A.shape)).rank == 5) >= 0.8


@quietly
def test_a_strong_drift_leaks_into_no_component(rng):
    errors = []
    for _ in range(5):
        A = shared(rng, 400, 30)
        A[:, 0] += np.linspace(0, 3, 400)
        N = 0.1 * rng.normal(size=A.shape) * rng.lognormal(0, 0.5, (400, 1))
        errors.append(np.mean((denoise(A + N) - A) ** 2, 0) / N.var())
    assert np.median(errors, 0).max() < 1 and np.median(errors) < 0.2


@quietly
def test_most_of_a_noise_that_grows_with_the_signal_is_removed(rng):
    tables = [shared(rng, 300, 100) for _ in range(5)]
    noises = [rng.normal(size=A.shape) * (0.1 + abs(A) / 4) for A in tables]
    errors = [np.var(denoise(A + N) - A) / N.var() for A, N in zip(tables, noises, strict=True)]
    assert np.median(errors) < 0.2


@quietly
def test_smooth_curves_stay(rng):
    """Each row is a curve, so neighbouring columns share what no component explains."""

    def curves():
        steps = rng.standard_t(5, (150, 300)) * rng.lognormal(0, 0.4, (150, 1))
        return standard(scipy.signal.lfilter([1], [1, -0.97], steps))

    assert np.median([harm(rng, curves(), 0.1) for _ in range(5)]) < 1.1


@quietly
@pytest.mark.parametrize(("memory", "factors"), [(0.93, 0), (0.99, 0), (0.99, 1)])
@at_least(4, of=6)
def test_gaussian_series_that_wander_stay(rng, memory, factors):
    A = standard(scipy.signal.lfilter([1], [1, -memory], rng.normal(size=(800, 24)), axis=0))
    assert harm(rng, A + factors * shared(rng, 800, 24), 0.1) < 1.2


@quietly
@pytest.mark.parametrize("band", [0.35, 0.6])
@at_least(4, of=6)
def test_filtered_series_over_a_white_floor_stay(rng, band):
    design = scipy.signal.butter(4, band, output="sos")
    A = scipy.signal.sosfiltfilt(design, rng.normal(size=(600, 30)), axis=0)
    assert harm(rng, standard(A), 0.1) < 1.2


@quietly
@at_least(2, of=4)
def test_the_last_components_of_a_fading_signal_are_no_noise_levels(rng):
    tables = [
        rng.normal(size=(300, 30)) / np.arange(1, 31) @ rng.normal(size=(30, 30)) for _ in range(12)
    ]
    assert np.sort([harm(rng, A, 0.1) for A in tables])[-2] < 1.1


@quietly
@pytest.mark.parametrize("size", [0.7, 3, 100])
@pytest.mark.parametrize(
    ("route", "shape", "holes"),
    [
        ("in memory", (600, 30), 0),
        ("in memory", (200, 260), 0),
        ("in memory", (600, 30), 0.05),
        ("in blocks", (5000, 20), 0),
    ],
)
def test_a_drift_in_one_column_survives(rng, route, shape, size, holes):
    slopes, errors, drift = [], [], size * np.linspace(-1.7, 1.7, shape[0])
    for _ in range(9):
        A = shared(rng, *shape)
        Y = A + rng.normal(size=shape) + np.outer(drift, np.arange(shape[1]) == 4)
        Y[rng.random(shape) < holes] = np.nan
        left = ROUTES[route](Y, missing="impute") - A
        slopes.append(left[:, 4] @ drift / (drift @ drift))
        errors.append(np.delete(left, 4, 1).var())
    assert np.median(slopes) == pytest.approx(1, abs=0.2) and np.median(errors) < 0.25


@quietly
@pytest.mark.parametrize("kind", ["levels", "correlated"])
def test_gaussian_noise_is_removed_as_if_it_had_been_named(rng, kind):
    ratios = []
    for _ in range(12):
        mixer = levels(rng, 200, 5) if kind == "levels" else autoregressive(200, 0.7)
        A = 3 * shared(rng, 200, 40)
        Y = A + mixer @ rng.normal(size=A.shape) @ levels(rng, 40, 3)
        ratios.append(np.std(denoise(Y) - A) / np.std(denoise(Y, noise=kind) - A))
    assert np.median(ratios) < 1.01 and np.mean(np.array(ratios) < 1.1) >= 0.75


@strictly
@pytest.mark.parametrize(
    "noise", [lambda r, s: r.laplace(size=s), lambda r, s: r.uniform(-2, 2, s)]
)
@at_least(4, of=6)
def test_white_noise_of_another_shape_is_removed(rng, noise):
    A = shared(rng, 400, 50)
    assert np.median([np.var(denoise(A + noise(rng, A.shape)) - A) for _ in range(3)]) < 0.2


@strictly
@at_least(4, of=6)
def test_rounded_values_are_cleaned_without_a_warning(rng):
    A = 4 * shared(rng, 800, 40) + 100
    Y = np.round(A + rng.normal(size=A.shape) * np.linspace(1, 3, 40))
    assert np.var(denoise(Y) - A) < 0.15 * np.var(Y - A)


STORED = {
    "whole": lambda Y, hidden: Y.round(),
    "some with a decimal": lambda Y, hidden: np.r_[Y[:200].round(1), Y[200:].round()],
    "with holes": lambda Y, hidden: np.where(hidden, np.nan, Y.round()),
    "with a mean": lambda Y, hidden: np.where(hidden, Y.mean(0), Y.round()),
}


@quietly
@pytest.mark.parametrize(
    ("stored", "size"),
    [("whole", 4), ("whole", 20), ("with holes", 20), *((name, 1) for name in list(STORED)[1:])],
)
@at_least(4, of=6)
def test_noise_is_removed_from_rounded_values(rng, stored, size):
    A = size * shared(rng, 1000, 30) + 100
    Y = A + rng.normal(size=A.shape) * np.linspace(1, 3, 30)
    Y = STORED[stored](Y, rng.random(A.shape) < 0.01)
    ours, named = (denoise(Y, noise=noise, missing="impute") for noise in ("auto", "levels"))
    assert np.var(ours - A) < 1.1 * np.var(named - A)


@at_least(4, of=6)
def test_it_says_what_it_left_and_a_named_model_is_taken_at_its_word(rng):
    A = shared(rng, 600, 30)
    Y = A + (rng.exponential(size=A.shape) - 1) * np.linspace(0.5, 2, 30)
    with pytest.warns(ReliabilityWarning, match='noise was left in.*pass noise="levels"'):
        assert np.var(denoise(Y) - A) > 0.5 * np.var(Y - A)
    with warnings.catch_warnings(action="error"):
        assert np.var(denoise(Y, noise="levels") - A) < 0.15 * np.var(Y - A)


@quietly
@pytest.mark.parametrize("share", [0.02, 0.2])
@at_least(4, of=6)
def test_whole_numbers_that_are_no_counts_are_not_made_worse(rng, share):
    A = rng.permutation(load_digits().data)[:600]
    A = A[:, A.std(0) > 0]
    Y = np.clip(A + rng.choice([-1, 1], A.shape) * (rng.random(A.shape) < share), 0, 16)
    assert np.sum((denoise(Y) - A) ** 2) < 1.2 * np.sum((Y - A) ** 2)


@quietly
@at_least(4, of=6)
def test_rounded_measurements_keep_their_own_signal(rng):
    A = 100 + 3 * shared(rng, 1000, 30) + 6 * rng.integers(2, size=(1000, 30))
    assert harm(rng, A, 0.5, lambda Y: denoise(Y.round())) < 1.5


@strictly
@at_least(6, of=7)
def test_pixels_that_pass_for_counts_are_not_harmed_silently(rng):
    A = load_digits().data[(start := rng.integers(1600)) : start + 100]
    Y = (A + rng.normal(size=A.shape)).round().clip(0, 16)
    with warnings.catch_warnings(record=True, action="always") as caught:
        error = np.sum((denoise(Y) - A) ** 2) / np.sum((Y - A) ** 2)
    assert error < 1.5 or "taken for counts" in str([w.message for w in caught])


@quietly
@pytest.mark.parametrize("kind", ["blocks", "band"])
@at_least(8, of=16)
def test_counts_over_a_nearly_empty_background_are_cleaned(rng, kind):
    apart = np.linspace(0, 1, 1000)[:, None] - np.linspace(0, 1, 30)
    groups = rng.integers(4, size=(1000, 1)) == rng.integers(4, size=30)
    rate = 0.5 * groups + 0.01 if kind == "blocks" else 3 * np.exp(-((apart / 0.15) ** 2)) + 0.01
    Y = rng.poisson(rate)
    assert np.sum((denoise(Y) - rate) ** 2) < 0.3 * np.sum((Y - rate) ** 2)


@quietly
def test_the_factors_of_a_questionnaire_are_counted_as_before(rng):
    tables = [ratings(rng, 1000, 4, 6, 5, 1) for _ in range(5)]
    ranks = [estimate_signal(Y, center=True).rank for Y in tables]
    assert np.median(ranks) == 4
    assert [decompose(Y, center=True).estimate.rank for Y in tables] == ranks
    assert [CauchyPCA().fit(Y).n_components_ for Y in tables] == ranks


@quietly
@pytest.mark.parametrize("route", ROUTES)
def test_the_units_change_nothing(rng, route):
    Y = standard(OWN["incomes"](rng, (400, 20))) + shared(rng, 400, 20)
    for unit in (1e-200, 1e100):
        assert_allclose(ROUTES[route](unit * Y) / unit, ROUTES[route](Y), atol=1e-5)


@pytest.mark.parametrize("n", [30, 2000])
def test_gaussian_columns_pass_the_tests_of_shape(rng, n):
    draws = rng.normal(size=(100, n, 20))
    stakes = np.linspace(1, 14, 20)
    shares, odd = zip(*(spare._gaussian(Z, np.ones(20), stakes) for Z in draws), strict=True)
    assert np.mean(shares) > 0.9 and sum(odd) <= 3
    assert np.mean([spare._most_noise(Z, Z) > 0.8 for Z in draws]) > 0.98


@pytest.mark.parametrize("level", [0.05, 0.2])
def test_the_bound_is_the_noise_itself_for_two_values(rng, level):
    Y = (rng.random((2000, 50)) < 0.4) + level * rng.normal(size=(2000, 50))
    ratios = spare._most_noise(Y, Y) / level**2
    assert ratios.min() > 0.95 and np.median(ratios) < 1.5
