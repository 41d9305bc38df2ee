"""The choice of a noise model and its warnings, on records with no matrix."""

import itertools
import math
from dataclasses import replace

import pytest

from torchcnl._estimators import flags
from torchcnl._estimators.noise import doubts, policy
from torchcnl._estimators.noise.evidence import Evidence

FADES = {"weak": 2, "near": 3, "crowded": True}


def white(rank, noise_std=1.0, **fields):
    return Evidence("white", rank, 40, noise_std, **{"correlation": 0.0} | fields)


def levels(rank, noise_std=1.1, **fields):
    return replace(white(rank, noise_std, **fields), kind="levels", fitted=True)


def correlated(rank, down, across, **fields):
    found = levels(rank, 2, **{"span": 1 + 2 * max(down, across) ** 2} | fields)
    return replace(found, kind="correlated", smoothness=(down, across))


@pytest.mark.parametrize(
    ("found", "settled"),
    [
        (white(30, **FADES), True),
        (white(3, misfit=True), False),
        (white(3, correlation=0.1), False),
        (white(3, very_tall=True), True),
        (white(11, very_tall=True), False),
        (levels(10), True),
        (levels(11), False),
        (levels(3, near=1), False),
        (levels(3, excess=4), False),
        (levels(3, converged=False), False),
    ],
)
def test_what_ends_the_search(found, settled):
    assert policy.settles(found) is settled
    assert policy.is_worth_trying("levels", [found]) is not settled


def test_a_correlation_is_sought_only_where_it_can_hide():
    assert not policy.is_worth_trying("correlated", [levels(5, **FADES)])
    assert policy.is_worth_trying("correlated", [levels(20, **FADES)])
    assert policy.is_worth_trying("correlated", [levels(5, **FADES, correlation=math.nan)])


def test_a_fitted_model_without_a_gap_must_win_by_a_margin():
    start = white(12, misfit=True, **FADES)
    ranks = [policy.for_counting([start, levels(k, **FADES)]) for k in (3, 4)]
    assert ranks == [1, 0] and policy.for_counting([start, levels(11)]) == 1
    assert policy.for_counting([start, levels(11, **FADES, shared=True)]) == 1


def test_a_fitted_model_must_win_by_a_margin_where_white_noise_will_do():
    assert policy.for_counting([white(16, very_tall=True), levels(14)]) == 0


@pytest.mark.parametrize(("rank", "removed"), [(14, 1), (9, 2)])
def test_a_richer_model_must_be_beyond_doubt_to_remove_more_than_one_that_will_do(rank, removed):
    tried = [white(30, misfit=True), levels(16), correlated(rank, 1, 0)]
    assert (policy.for_counting(tried), policy.for_removing(tried)) == (2, removed)


@pytest.mark.parametrize(
    ("rank", "floor", "removed"), [(11, True, 1), (12, True, 2), (11, False, 2)]
)
def test_the_noise_of_counts_is_removed_unless_a_model_beats_it_by_the_margin(rank, floor, removed):
    counts = replace(white(rank, misfit=True, levels_off=floor), kind="poisson", of_counts=True)
    tried = [white(39, misfit=True), counts, levels(3)]
    assert (policy.for_counting(tried), policy.for_removing(tried)) == (2, removed)


def test_mixed_units_do_not_fall_back_to_white_noise():
    fitted = levels(18, misfit=True, **FADES)
    starts = [white(39, level, misfit=True, levels_off=False) for level in (0.01, 0.5)]
    assert [policy.for_counting([start, fitted]) for start in starts] == [1, 0]


@pytest.mark.parametrize(
    ("found", "counted", "removed"),
    [
        (correlated(3, 0, 1), 1, 1),
        (correlated(3, 0, 1, **FADES), 1, 0),
        (correlated(3, 0, 1, excess=5), 1, 0),
        (correlated(3, 1, 0, **FADES), 1, 1),
        (correlated(3, 2, 0, **FADES), 1, 0),
        (correlated(1, 2, 0, only_mean=True), 1, 0),
        (correlated(2, 2, 0, near=1), 1, 0),
        (correlated(3, 2, 0), 1, 1),
        (correlated(3, 1, 0, span=30), 1, 0),
        (correlated(3, 1, 1), 1, 1),
        (correlated(3, 1, 1, **FADES), 0, 0),
    ],
)
def test_smooth_noise_is_removed_only_under_a_clear_signal(found, counted, removed):
    tried = [white(30, misfit=True), found]
    assert (policy.for_counting(tried), policy.for_removing(tried)) == (counted, removed)


def test_smooth_noise_down_the_rows_may_have_a_fading_signal_where_white_noise_has_no_floor():
    start = white(39, misfit=True, levels_off=False)
    chosen = [policy.for_removing([start, correlated(k, 2, 0, **FADES)]) for k in (12, 5)]
    assert chosen == [1, 0]


def test_levels_from_the_last_few_singular_values_are_removed_only_if_they_are_loud():
    start = white(38, misfit=True)
    assert policy.for_counting([start, levels(30)]) == 1
    assert [policy.for_removing([start, levels(30, level)]) for level in (1.3, 5)] == [0, 1]


def test_the_order_of_the_richer_models_does_not_matter():
    rest = levels(9, **FADES), correlated(4, 1, 0, **FADES), correlated(2, 1, 1, **FADES)
    for order in itertools.permutations(rest):
        tried = [white(30, misfit=True), *order]
        assert tried[policy.for_counting(tried)] is rest[1]


def test_zero_singular_values_ask_for_a_clear_floor():
    few, many = white(38, 0.0), white(20, 0.0)
    assert policy.is_possible(levels(3), few) and not policy.is_possible(levels(3), many)
    assert policy.is_possible(levels(3, convincing=True), many)
    assert not policy.is_possible(levels(15, convincing=True), many)
    assert policy.is_possible(correlated(15, 1, 0, convincing=True), many)
    assert not policy.is_possible(levels(3, levels_off=False), few)


def test_the_warnings_of_a_model():
    assert doubts.of_model(levels(3)) == []
    assert doubts.of_model(levels(3, **FADES)) == [flags.FADES]
    assert doubts.of_model(levels(33)) == [flags.NO_PATTERN]
    slight, strong = (doubts.of_model(white(3, correlation=c))[0] for c in (0.1, 0.3))
    assert strong.concerns_denoising and not slight.concerns_denoising


def test_the_gravest_rival_is_reported():
    ours = levels(2, 1, misfit=True, **FADES)
    near, far = levels(20, 2, misfit=True), white(30, 0.1, misfit=True)
    assert doubts.of_rivals(ours, [ours]) is None
    assert not doubts.of_rivals(ours, [near, ours]).concerns_denoising
    assert doubts.of_rivals(ours, [far, near, ours]).concerns_denoising
