"""What must hold of the answer for any table, and tables of the kinds that people bring."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.ndimage import gaussian_filter
from scipy.signal import savgol_filter
from sklearn.datasets import load_digits, load_sample_image

from benchmarks.noises import autoregressive, genotypes, levels, low_rank, ratings
from tests.estimators import hard
from tests.estimators.rates import at_least
from torchcnl import ReliabilityWarning, denoise, estimate_covariance, estimate_signal

strictly = pytest.mark.filterwarnings("error")
quietly = pytest.mark.filterwarnings("ignore::torchcnl.ReliabilityWarning")


def fading(rng, m, n):
    return rng.normal(size=(m, 40)) * 4 / np.arange(1, 41) ** 1.3 @ rng.normal(size=(40, n))


@quietly
def test_the_rank_of_most_hard_tables_is_found_and_few_errors_are_silent():
    errors, reliable = [], []
    for Y, options, rank in map(hard.table, range(60)):
        found = estimate_signal(Y, **options)
        noisy = Y[found.noise.row_std > 0][:, found.noise.column_std > 0]
        assert not found.reliable or 0 < found.noise_std < 1.05 * np.nanstd(noisy)
        assert np.isfinite(denoise(Y, **options)).all()
        errors.append(max(rank[0] - found.rank, found.rank - rank[1], 0))
        reliable.append(found.reliable)
    errors, reliable = np.array(errors), np.array(reliable)
    assert np.mean(errors == 0) >= 0.8 and reliable.mean() >= 0.8
    assert np.mean(errors[reliable] > 1) <= 0.05


@quietly
def test_blocks_mostly_give_the_same_answer_and_never_another_in_silence():
    same = []
    for Y, options, _ in (hard.table(seed, long=True) for seed in range(30)):
        whole = estimate_signal(Y.toarray() if scipy.sparse.issparse(Y) else Y, **options)
        ours = hard.in_blocks(estimate_signal, Y, **options)
        same.append(hard.is_same(ours, whole))
        assert same[-1] or not (ours.reliable and whole.reliable)
    assert np.mean(same) >= 0.7


@quietly
@at_least(4, of=6)
def test_rating_scales(rng):
    errors = []
    for points in (2, 3, 5, 7, 11):
        for people, factors, items, skew in ((2000, 5, 5, 0), (400, 3, 4, 1), (800, 6, 8, 1)):
            Y = ratings(rng, people, factors, items, points, skew)
            errors.append(estimate_signal(Y, center=True).rank - factors)
    assert np.abs(errors).max() <= 1 and np.count_nonzero(errors) <= 2


@pytest.mark.parametrize("noise", ["auto", "binomial"])
@strictly
@at_least(4, of=6)
def test_genotypes(rng, noise):
    Y = genotypes(rng, 120, 900, 3)
    found, clean = (f(Y, center=True, noise=noise) for f in (estimate_signal, denoise))
    assert (found.rank, found.noise.kind) == (2, "binomial")
    assert clean.min() >= 0 and clean.max() <= 2
    holed = np.where(rng.random(Y.shape) < 0.03, np.nan, Y)
    assert estimate_signal(holed, center=True, noise=noise, missing="impute").rank == 2


@strictly
@at_least(4, of=6)
def test_yes_or_no(rng):
    found = estimate_signal(ratings(rng, 1500, 4, 6, 2, 1) - 1, center=True, noise="binomial")
    assert (found.rank, found.noise.kind) == (4, "binomial")


@strictly
@at_least(4, of=6)
def test_logged_and_standardised_counts(rng):
    rates = np.exp(rng.normal(-0.5, 1.1, 200) + 0.6 * rng.normal(size=(4, 200)))
    counts = rng.poisson(rates[np.arange(500) % 4] * rng.lognormal(0, 0.3, (500, 1)))
    Y = np.log1p(300 * counts / counts.sum(1, keepdims=True))
    assert estimate_signal(Y / Y.std(0), center=True).rank == 3


@strictly
@at_least(8, of=16)
def test_smoothed_spectra(rng):
    peaks = np.exp(-0.5 * ((np.arange(140) - np.array([[40], [90]])) / 8) ** 2)
    Y = 60 * rng.dirichlet(np.ones(2), 350) @ peaks + rng.normal(size=(350, 140))
    assert estimate_signal(savgol_filter(Y, 11, 2)).rank == 2


@quietly
@pytest.mark.parametrize("centred_before", [False, True])
@at_least(4, of=6)
def test_repeated_rows_of_a_wide_centred_table(rng, centred_before):
    Y = fading(rng, 80, 240) + rng.normal(size=(80, 240)) @ levels(rng, 240, 4)
    repeated = np.r_[Y, Y[:3]]
    found = estimate_signal(repeated - centred_before * repeated.mean(0), center=not centred_before)
    assert found.noise_std == pytest.approx(estimate_signal(Y, center=True).noise_std, rel=0.05)


@pytest.mark.parametrize("holes", [0, 0.1])
@pytest.mark.parametrize("kind", ["levels", "correlated"])
@strictly
@at_least(5, of=12)
def test_a_doubt_about_the_rank_alone_does_not_make_denoise_warn(rng, kind, holes):
    A, N = fading(rng, 400, 100), rng.normal(size=(400, 100))
    N = N @ levels(rng, 100, 5) if kind == "levels" else 2 * autoregressive(400, 0.75) @ N
    Y = np.where(rng.random(A.shape) < holes, np.nan, A + N)
    with warnings.catch_warnings(action="ignore"):
        found = estimate_signal(Y, missing="impute")
    assert found.noise.kind == kind and found.noise_std == pytest.approx(N.std(), rel=0.06)
    assert holes or (not found.reliable and found.rank_interval[0] < found.rank_interval[1])
    assert np.std(denoise(Y, missing="impute") - A) < 0.45 * N.std()


@quietly
@pytest.mark.parametrize(
    ("name", "part"), [("china", np.s_[100:260, 200:400]), ("flower", np.s_[::3, ::3])]
)
def test_a_clean_picture_is_left_alone(name, part):
    A = load_sample_image(f"{name}.jpg").mean(-1)[part]
    assert np.std(denoise(A) - A) < 0.03 * A.std()


@at_least(4, of=6)
def test_a_correlation_matrix_is_flagged(rng):
    Y = low_rank(rng, 400, 50, 3, 5) + rng.normal(size=(400, 50))
    with pytest.warns(ReliabilityWarning):
        assert not estimate_signal(np.corrcoef(Y.T)).reliable
    with pytest.warns(ReliabilityWarning, match="symmetric"):
        estimate_signal(Y[:50] + Y[:50].T, noise_std=2**0.5)


@at_least(4, of=6)
def test_noise_above_the_datas_spread_is_flagged(rng):
    with pytest.warns(ReliabilityWarning, match="exceeds the spread"):
        denoise(ratings(rng, 300, 2, 5, 5, 1), noise="poisson")
    assert estimate_signal(np.c_[rng.normal(size=(100, 20)), np.zeros((100, 20))]).reliable


@pytest.mark.parametrize("estimator", [estimate_signal, denoise, estimate_covariance])
@pytest.mark.parametrize("code", [-9999, 999])
def test_a_code_for_gaps_is_flagged(rng, estimator, code):
    Y = low_rank(rng, 600, 20, 2) + rng.normal(size=(600, 20))
    scattered, column = np.where(rng.random(Y.shape) < 0.002, code, Y), Y * np.geomspace(1, 1e5, 20)
    column[:200, 0] = code
    for coded in (scattered, column, np.stack([Y, scattered])):
        with pytest.warns(ReliabilityWarning, match=f'value {code} occurs .* missing="impute"'):
            estimator(coded)
    with pytest.warns(ReliabilityWarning, match='column "x0"'):
        hard.in_blocks(estimator, pd.DataFrame(column).add_prefix("x"))


@at_least(3, of=6)
def test_ordinary_extremes_are_no_code(rng):
    rare = rng.poisson(rng.gamma(0.3, 1, 300), (200, 300))
    padded = np.r_[100 + rng.normal(size=(200, 30)), np.zeros((10, 30))]
    factors = rng.poisson(0.2 * np.exp(rng.normal(size=(200, 2)) @ rng.normal(size=(2, 3000)) / 3))
    for Y in (rare, padded, factors, ratings(rng, 500, 2, 5, 3, 1), rng.standard_t(2, (300, 30))):
        with warnings.catch_warnings(action="ignore"):
            assert "code" not in "".join(estimate_signal(Y).warnings)


@strictly
@pytest.mark.parametrize("rows", [300, 1000])
@at_least(4, of=6)
def test_a_column_of_rare_events_is_signal(rng, rows):
    Y = low_rank(rng, rows, 40, 3, 4) + rng.normal(size=(rows, 40))
    Y[:, 0] = np.where(np.arange(rows) < 12, rng.normal(100, 5, rows), 0)
    np.testing.assert_allclose(denoise(Y)[:12, 0], Y[:12, 0], rtol=0.03)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_given_level_under_all_singular_values_leaks_no_other_warning(rng):
    with pytest.warns(ReliabilityWarning):
        found = estimate_signal(rng.normal(size=(30, 240, 60)), noise_std=0.1)
    assert (found.rank == 60).all()


@pytest.mark.parametrize("level", [0.4, 0.75])
@at_least(4, of=6)
def test_a_given_level_that_is_too_low_is_flagged(rng, level):
    with pytest.warns(ReliabilityWarning, match="higher noise floor, over which the rank is 3"):
        denoise(low_rank(rng, 200, 60, 3) + rng.normal(size=(200, 60)), noise_std=level)


@quietly
def test_rare_events_have_the_level_of_all_their_entries(rng):
    """With three events a column, a few columns agree by chance. That must not pass silently."""
    right = []
    for _ in range(8):
        for Y in (rng.poisson(0.01, (2000, 30)), rng.binomial(1, 0.99, (300, 40))):
            for found in (estimate_signal(Y), hard.in_blocks(estimate_signal, Y)):
                right.append(found.rank <= 4 and abs(found.noise_std / Y.std() - 1) < 0.2)
                assert not found.reliable or (right[-1] and found.rank <= 2)
    assert np.mean(right) >= 0.4


@pytest.mark.parametrize(
    "codes", [(98, 99), (-96, -97, -98, -99), (77, 88, 99), (np.finfo("f4").min,)]
)
def test_a_group_of_codes_is_flagged(rng, codes):
    Y = ratings(rng, 500, 2, 5, 5, 0)
    with pytest.warns(ReliabilityWarning, match="code for gaps"):
        estimate_signal(np.where(rng.random(Y.shape) < 0.03, rng.choice(codes, Y.shape), Y))


def test_a_code_that_overflows_is_named(rng):
    Y = rng.normal(size=(200, 20))
    Y[::9, 3] = np.finfo(float).min
    with pytest.raises(ValueError, match=r"too large .* code for gaps"):
        estimate_signal(Y)


@strictly
@pytest.mark.parametrize("wide", [False, True])
@at_least(4, of=6)
def test_copies_with_different_holes_are_still_copies(rng, wide):
    A = low_rank(rng, 400, 30, 3, 3)
    A, Y = (np.c_[M, M[:, [0, 1, 1]]] for M in (A, A + rng.normal(size=A.shape)))
    Y[rng.random(Y.shape) < 0.05] = np.nan
    A, Y = (A.T, Y.T) if wide else (A, Y)
    assert estimate_signal(Y, missing="impute").rank == 3
    assert np.std(denoise(Y, missing="impute") - A) < 0.4


@quietly
def test_counts_that_are_named_binomial_stay_within_their_bounds(rng):
    for Y in (rng.binomial(1, 0.99, (300, 40)), rng.binomial(1, 0.5, (12, 6))):
        clean = denoise(Y, noise="binomial")
        assert clean.min() >= 0 and clean.max() <= 1


@quietly
@pytest.mark.parametrize("level", [0.05, 0.2])
def test_a_smooth_surface_is_not_taken_for_correlated_noise(rng, level):
    surfaces = gaussian_filter(rng.normal(size=(5, 90, 60)), (0, 5, 5))
    for A in surfaces / surfaces.std() + 5:
        assert np.std(denoise(A + level * rng.normal(size=A.shape)) - A) < level


@quietly
@at_least(4, of=6)
def test_an_outlier_is_listed_in_every_copy_of_its_column(rng):
    Y = low_rank(rng, 200, 30, 2) + rng.normal(size=(200, 30))
    Y[5, 0] = 300
    assert estimate_signal(np.c_[Y, Y[:, 0]], outliers="remove").outliers.tolist() == [
        [5, 0],
        [5, 30],
    ]


@quietly
def test_a_fading_signal_of_high_rank_is_not_taken_for_a_pattern_of_the_noise(rng):
    A = load_digits().data
    found = estimate_signal(A + rng.normal(size=(3, *A.shape)))
    np.testing.assert_allclose(found.noise_std, 1, rtol=0.05)
