"""Noise that is not white."""

import warnings

import numpy as np
import pytest
from scipy import ndimage
from sklearn.datasets import load_sample_image

from benchmarks import noises
from benchmarks.noises import autoregressive, levels, low_rank
from benchmarks.problems import orthonormal
from tests.estimators.rates import at_least
from torchcnl import SPN, ReliabilityWarning, decompose, denoise, estimate_signal

quietly = pytest.mark.filterwarnings("ignore::torchcnl.ReliabilityWarning")


def error(found, case):
    return np.sum((found - case.clean) ** 2)


@quietly
@pytest.mark.parametrize("name", noises.COVERED)
@at_least(3, of=6)
def test_covered_noise(rng, name):
    (top, make), exact, ratios, kinds = noises.COVERED[name], [], [], []
    for (m, n), share in (((240, 60), 1), ((700, 30), 0.4), ((50, 130), 0.5), ((90, 90), 0.1)):
        case = make(rng, m, n, round(share * top * min(m, n)))
        found, (rows, columns) = estimate_signal(case.noisy), case.mixers
        exact.append(found.rank == case.rank and found.reliable)
        white = np.linalg.solve(rows, np.linalg.solve(columns, case.noisy.T).T)
        best = rows @ denoise(white, noise="white") @ columns.T
        ratios.append(error(denoise(case.noisy), case) / error(best, case))
        kinds.append(found.noise.kind)
        truth = np.linalg.norm(columns, axis=1) * np.linalg.norm(rows) / m**0.5
        assert np.abs(np.log(found.noise.column_std / truth)).mean() < 0.25
        assert np.mean(found.noise.row_std**2) == pytest.approx(found.noise_std**2)
    assert kinds.count("correlated" if "correlated" in name else "levels") >= 3
    assert sum(exact) >= 3 and np.median(ratios) < 1.1


@pytest.mark.parametrize("name", list(noises.OTHERS)[:3])
@at_least(4, of=6)
def test_filtered_resampled_and_projected_noise(rng, name):
    cases = [noises.OTHERS[name][1](rng, 600, 50, 6) for _ in range(3)]
    assert np.median([estimate_signal(case.noisy).rank for case in cases]) == 6
    assert error(denoise(cases[0].noisy), cases[0]) < 0.3 * error(cases[0].noisy, cases[0])


@quietly
@at_least(4, of=6)
def test_other_noise_is_right_or_flagged(rng):
    silent = 0
    for name in list(noises.OTHERS)[3:]:
        top, make = noises.OTHERS[name]
        for m, n in ((216, 60), (512, 40)):
            case = make(rng, m, n, round(top * n))
            found = estimate_signal(case.noisy)
            silent += found.reliable and abs(found.rank - case.rank) > max(2, 0.2 * case.rank)
    assert silent <= 1


@quietly
@at_least(6, of=14)
def test_white_noise_stays_white_and_its_intervals_cover(rng):
    ranks = np.repeat([0, 3, 12, 30], 50)
    Y = np.stack([low_rank(rng, 100, 50, k, 1.3) for k in ranks]) + rng.normal(size=(200, 100, 50))
    found, white = estimate_signal(Y), estimate_signal(Y, noise="white")
    assert np.mean((found.noise.kind == "white") & (found.rank == white.rank)) >= 0.97
    (least, most), (low, high) = found.rank_interval, found.noise_std_interval
    assert np.mean((least <= ranks) & (ranks <= most)) >= 0.85 and np.mean(most - least) < 1
    assert 0.83 <= np.mean((low < 1) & (high > 1)) <= 0.97


@pytest.mark.parametrize("rank", [1, 10, 35])
@at_least(4, of=6)
def test_a_diagonal_signal_keeps_its_rank(rng, rank):
    Y = rng.normal(size=(100, 50))
    Y[range(rank), range(rank)] += rng.uniform(25, 80, rank)
    found = estimate_signal(Y)
    assert (found.rank, found.noise.kind) == (rank, "white")


@at_least(4, of=6)
def test_a_large_matrix_with_a_few_loud_lines(rng):
    Y = low_rank(rng, 500, 300, 5, 4) + rng.normal(size=(500, 300))
    for scale in (np.where(np.arange(300) < 2, 9, 1), np.where(np.arange(500) < 2, 9, 1)[:, None]):
        assert estimate_signal(Y * scale).rank == 5


@quietly
@at_least(3, of=6)
def test_two_loud_columns_in_a_tall_narrow_table(rng):
    A = rng.normal(size=(600, 3)) @ rng.normal(size=(3, 10))
    found = estimate_signal(A + rng.normal(size=A.shape) * np.where(np.arange(10) < 2, 5, 0.17))
    assert (found.rank, found.noise.kind) == (3, "levels")


@quietly
@at_least(3, of=6)
def test_one_loud_column_of_a_fading_signal_does_not_raise_the_level(rng):
    """As the unweighted image of a diffusion scan would."""
    A = rng.normal(size=(125, 30)) * 0.9 / np.arange(1, 31) @ rng.normal(size=(30, 65))
    A[:, 0] = 12 * rng.normal(size=125)
    found = estimate_signal(A + autoregressive(125, 0.4) @ rng.normal(size=A.shape))
    assert found.noise_std < 1.25


@quietly
def test_a_small_signal_of_nearly_full_rank_is_rarely_taken_for_correlated_noise(rng):
    A = np.stack([low_rank(rng, 20, 20, 16) for _ in range(200)])
    assert np.sum(estimate_signal(A + rng.normal(size=A.shape)).noise.kind == "correlated") <= 2


@quietly
def test_unequal_columns_under_an_even_signal_of_half_the_rank(rng):
    A = rng.normal(size=(7, 100, 15)) @ rng.normal(size=(7, 15, 30))
    Y = A + 0.8 * rng.normal(size=A.shape) * rng.lognormal(size=(7, 1, 30))
    assert abs(np.median(estimate_signal(Y).rank) - 15) <= 3


@pytest.mark.parametrize(
    "store", [lambda Y: Y, lambda Y: Y.astype("f4").astype("f8"), lambda Y: Y.round(4)]
)
@pytest.mark.parametrize("removed", [1, 12])
@at_least(4, of=6)
def test_projected_noise_however_it_was_stored(rng, store, removed):
    Y, basis = low_rank(rng, 800, 48, 4) + rng.normal(size=(800, 48)), orthonormal(rng, 48, removed)
    found = estimate_signal(store(Y - Y @ basis @ basis.T))
    assert (found.rank, found.reliable) == (4, True)
    assert found.noise_std == pytest.approx((1 - removed / 48) ** 0.5, rel=0.03)


@at_least(4, of=6)
def test_small_units_are_not_rounding(rng):
    Y = (low_rank(rng, 400, 60, 4) + rng.normal(size=(400, 60))) * np.tile([1e-13, 1e-5], 30)
    found = estimate_signal(Y.astype("f4"))
    assert (found.rank, found.numerical_rank) == (4, 60)


@quietly
def test_a_product_without_noise_is_not_taken_for_confined_noise(rng):
    found = estimate_signal(rng.random((40, 200, 30)) @ rng.random((40, 30, 60)))
    assert np.mean((found.rank == 30) & (found.noise_std == 0) & found.reliable) >= 0.9


@pytest.mark.parametrize("noise", ["auto", "white"])
@pytest.mark.parametrize("factors", [[0.3], [0.05, 0.2, 0.3]])
@at_least(4, of=6)
def test_values_under_the_bulk_are_reported(rng, noise, factors):
    Y, basis = (
        low_rank(rng, 480, 120, 10) + rng.normal(size=(480, 120)),
        orthonormal(rng, 120, len(factors)),
    )
    found = estimate_signal(Y - Y @ basis * (1 - np.array(factors)) @ basis.T, noise=noise)
    assert (found.rank, found.under_noise, found.reliable) == (10, len(factors), True)
    assert found.noise_std == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize("shape", [(600, 80), (150, 150)])
@at_least(6, of=14)
def test_a_signal_without_a_floor_says_so(rng, shape):
    Y = (
        rng.normal(size=shape)
        * np.geomspace(1, 0.01, shape[1])
        @ orthonormal(rng, shape[1], shape[1])
    )
    with pytest.warns(ReliabilityWarning, match="no noise floor was found"):
        assert not estimate_signal(Y).reliable


@pytest.mark.parametrize("last", [1e-4, 1e-6, 1e-12])
def test_values_that_fall_by_a_steady_factor_are_no_floor(rng, last):
    Y = orthonormal(rng, 200, 60) * np.geomspace(1, last, 60) @ orthonormal(rng, 60, 60)
    with pytest.warns(ReliabilityWarning, match="no noise floor was found"):
        assert not estimate_signal(Y).reliable


@pytest.mark.parametrize("width", [0.01, 0.02])
def test_narrow_peaks_without_noise_are_flagged(width):
    """Their tails reach 1e-300, and the narrower ones have the singular values of white noise."""
    Y = np.exp(-(((np.linspace(0, 1, 300)[:, None] - np.linspace(0, 1, 40)) / width) ** 2) / 2)
    with pytest.warns(ReliabilityWarning):
        estimate_signal(Y)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(denoise(Y), Y, atol=1e-9)


@quietly
@at_least(4, of=6)
def test_a_picture_is_not_taken_for_correlated_noise(rng):
    A = load_sample_image("flower.jpg").mean(-1)[::3, ::3]
    assert estimate_signal(A + 20 * rng.normal(size=A.shape)).noise.kind == "white"


@quietly
@pytest.mark.parametrize(("down", "across"), [(0.5, 0.5), (0.8, 0.3)])
def test_noise_that_is_correlated_along_both_axes_under_a_weak_component(rng, down, across):
    A = rng.normal(size=(9, 200, 10)) * np.geomspace(1, 0.04, 10) @ rng.normal(size=(9, 10, 100))
    N = autoregressive(200, down) @ rng.normal(size=A.shape) @ autoregressive(100, across).T
    assert np.median(np.mean((denoise(A + N) - A) ** 2, (1, 2))) < 0.1


@pytest.mark.parametrize("noise", ["auto", "poisson"])
@at_least(4, of=6)
def test_counts(rng, noise):
    rate = rng.gamma(0.7, 1, (300, 3)) @ rng.gamma(0.5, 2, (3, 120))
    Y = rng.poisson(rate)
    Y[:, 5] = 0
    found, clean = estimate_signal(Y, noise=noise), denoise(Y, noise=noise)
    assert (found.rank, found.noise.kind) == (3, "poisson") and clean.min() >= 0
    assert found.noise_std == pytest.approx(rate.mean() ** 0.5, rel=0.05)
    with pytest.raises(ValueError, match="raw counts"):
        estimate_signal(Y - 1, noise="poisson")


@quietly
@pytest.mark.parametrize(("m", "n", "size"), [(3000, 40, 1), (300, 120, 0.3)])
def test_counts_whose_variances_are_no_product(rng, m, n, size):
    rates = size * rng.gamma(0.7, 1, (20, m, 3)) @ rng.gamma(0.5, 2, (20, 3, n))
    assert np.mean(estimate_signal(rng.poisson(rates), noise="poisson").rank == 3) >= 0.85


@pytest.mark.parametrize(("side", "size"), [(1, 1e6), (10, 500)])
@quietly
@at_least(4, of=7)
def test_a_few_very_large_counts_are_one_component(rng, side, size):
    rate = rng.gamma(1, 1, (300, 3)) @ rng.gamma(1, 1, (3, 80))
    rate[:side, :side] += size
    assert estimate_signal(rng.poisson(rate), noise="poisson").rank == 4


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_values_far_too_small_for_counts_are_named(rng):
    with pytest.warns(ReliabilityWarning, match="exceeds the spread"):
        decompose(1e-9 * rng.poisson(3, (60, 30)), noise="poisson")


@quietly
@at_least(6, of=7)
def test_a_few_nearly_empty_lines_do_not_hide_that_a_table_holds_counts(rng):
    rate = 0.05 * rng.gamma(0.3, 1, (1000, 3)) @ rng.gamma(0.5, 2, (3, 50))
    Y = rng.poisson(rate)
    assert np.sum((denoise(Y) - rate) ** 2) < 0.2 * np.sum((Y - rate) ** 2)


@pytest.mark.parametrize("shape", [(200, 1), (1, 40), (200, 40)])
@pytest.mark.parametrize("center", [False, True])
@at_least(4, of=6)
def test_a_known_map(rng, shape, center):
    level = rng.uniform(0.3, 3, shape)
    Y = 3 * low_rank(rng, 200, 40, 3) + level * rng.normal(size=(200, 40)) + 50 * center
    found = estimate_signal(Y, level, center)
    assert (found.rank, found.noise.kind) == (3, "map")
    assert found.noise_std == pytest.approx(np.mean(level**2) ** 0.5, rel=0.01)
    assert center or estimate_signal(Y.T[None], level.T[None]).rank.tolist() == [3]
    with pytest.raises(ValueError, match="noise_std has shape"):
        estimate_signal(Y, np.ones((7, 1)))


@quietly
@at_least(4, of=6)
def test_one_pattern_for_a_batch(rng):
    noise = ndimage.gaussian_filter(rng.normal(size=(60, 9, 9, 9, 50)), (0, 0.6, 0.6, 0.6, 0))
    noise = noise[:, 2:7, 2:7, 2:7].reshape(60, 125, 50) / noise[:, 2:7, 2:7, 2:7].std()
    Y = noise + rng.normal(size=(60, 125, 4)) @ rng.normal(size=(60, 4, 50))
    found = estimate_signal(Y, shared_noise=True)
    assert np.mean(found.rank == 4) >= 0.9 and np.median(found.noise_std) == pytest.approx(
        1, rel=0.03
    )


@at_least(4, of=6)
def test_complex_data_with_levels_and_correlation_on_one_axis(rng):
    Z = [low_rank(rng, 300, 50, 2, 4) + rng.normal(size=(300, 50)) for _ in range(2)]
    Y = (Z[0] + 1j * Z[1]) @ (levels(rng, 50, 10) @ autoregressive(50, 0.7)).T
    found = estimate_signal(Y, center=True)
    assert (found.rank, found.noise.kind) == (4, "correlated") and "correlated" in repr(found)
    assert len(found.plot().axes) == 3


@pytest.mark.parametrize(
    "options",
    [{"noise": "pink"}, {"missing": "drop"}, {"outliers": 1}, {"noise": "levels", "noise_std": 1}],
)
def test_bad_options_are_named(rng, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        estimate_signal(rng.normal(size=(9, 5)), **options)


@pytest.mark.parametrize("seed", range(2))
def test_a_long_matrix_whose_bulk_is_narrower_than_the_first_levels_errors(seed):
    rng = np.random.default_rng(seed)
    Y = rng.normal(size=(30_000, 25)) @ rng.normal(size=(25, 100))
    found = estimate_signal(Y + rng.normal(size=Y.shape) * np.linspace(1, 4, 100))
    assert (found.rank, found.noise.kind, found.reliable) == (25, "levels", True)


def test_a_chance_gap_inside_the_noise_is_not_its_lower_edge(rng):
    """Without the values under that gap, many weak components would pass for louder noise."""
    Y = rng.normal(size=(12, 600, 300))
    Y[:, range(240), range(240)] += rng.uniform(1.3, 4.3, (12, 240)) * (600 * 300) ** 0.25
    assert (SPN.from_matrix(Y).noise_std - 1).abs().max() < 0.05


@pytest.mark.parametrize("shape", [(300, 30), (30, 300), (80_000, 30)])
@pytest.mark.parametrize(("mean", "std"), [(1013, 5), (10, 1), (3, 1), (1.7e9, 1e4)])
def test_the_mean_of_one_column_is_not_noise(rng, shape, mean, std):
    shifts, errors = [], []
    for _ in range(1 if shape[0] > 1000 else 9):
        clean = rng.normal(size=(shape[0], 3)) @ rng.normal(size=(3, shape[1]))
        Y = np.c_[rng.normal(mean, std, shape[0]), clean + 0.5 * rng.normal(size=shape)]
        found = denoise(Y)
        shifts.append(abs(found[:, 0].mean() - Y[:, 0].mean()))
        errors.append(np.std(found[:, 1:] - clean))
    assert np.median(shifts) < 0.5 * std and np.median(errors) < 0.25


@pytest.mark.parametrize("offset", [0, 20])
@at_least(4, of=6)
def test_unrelated_smooth_series_are_not_removed_silently(rng, offset):
    Y = ndimage.gaussian_filter1d(rng.normal(size=(1000, 10)), 8, axis=0)
    Y += offset * rng.normal(size=10) + 0.01 * rng.normal(size=Y.shape)
    with pytest.warns(ReliabilityWarning, match="all the variation was taken for correlated"):
        denoise(Y)


@quietly
@at_least(4, of=6)
def test_noise_that_is_filtered_in_time_and_shared_by_sensors_is_no_picture(rng):
    places = np.sort(rng.random(100)) + 1j * rng.random(100)
    sharing = np.linalg.cholesky(np.exp(-abs(places[:, None] - places) / 0.15))
    N = ndimage.gaussian_filter1d(rng.normal(size=(400, 100)), 1.5, axis=0) @ sharing.T
    A = 3 * ndimage.gaussian_filter1d(rng.normal(size=(400, 4)), 8, 0) @ rng.normal(size=(4, 100))
    assert np.mean((denoise(A + N / N.std()) - A) ** 2) < 0.8


@at_least(4, of=6)
def test_the_mean_of_one_column_is_not_shared_noise(rng):
    Y = rng.normal(size=(3, 200, 3)) @ rng.normal(size=(3, 3, 40)) + rng.normal(size=(3, 200, 40))
    Y[..., 2] += 2000
    assert denoise(Y, shared_noise=True)[..., 2].mean(1) == pytest.approx([2000] * 3, abs=1)
