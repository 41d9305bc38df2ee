"""Each noise model and each reduction, alone."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
from sklearn.datasets import load_sample_image
from torch.testing import assert_close

from benchmarks.noises import autoregressive, levels, low_rank
from tests.estimators.rates import at_least
from torchcnl._estimators import major, survey
from torchcnl._estimators.blocks import Blocks
from torchcnl._estimators.linalg import decompose
from torchcnl._estimators.noise import outliers, select
from torchcnl._estimators.noise.models import MODELS, require, whitenings
from torchcnl._estimators.noise.white import White
from torchcnl._estimators.problem import Answer, Problem, Solution
from torchcnl._estimators.reduce import holes, lines, steps
from torchcnl._estimators.reduce.census import census
from torchcnl._estimators.reduce.condense import condense
from torchcnl._estimators.spectrum.result import SpectrumFit


def problem_of(Y, **options):
    Y = torch.tensor(Y, dtype=torch.float64)[None]
    return Problem(Y, Y, 2e-16, denoise=True, **options)


def as_it_is(problem):
    """The answer of a solver that finds rank 0 and removes nothing."""
    s = torch.linalg.svdvals(problem.Y[0]).numpy()
    fit = SpectrumFit(s, problem.Y.shape[1], 0, 1.0, 0 * s, (0, 0))
    return Answer([Solution.of(fit, s, len(s))], problem.Y.clone())


def signal_and_noise(name, rng):
    if name in ("poisson", "binomial"):
        mean = rng.dirichlet(np.ones(3) / 2, 300) @ rng.uniform(0.05, 0.95, (3, 60)) * 12
        drawn = rng.poisson(mean) if name == "poisson" else rng.binomial(12, mean / 12)
        return mean, drawn - mean
    mixer = levels(rng, 60, 6) if name == "levels" else autoregressive(60, 0.8)
    return low_rank(rng, 300, 60, 3, 3) @ mixer.T, rng.normal(size=(300, 60)) @ mixer.T


@pytest.mark.parametrize("name", MODELS)
@at_least(8, of=16)
def test_a_model_whitens_its_own_noise(rng, name):
    A, N = signal_and_noise(name, rng)
    problem = problem_of(A + N)
    white = White(problem)
    candidate = next(whitenings(name, problem, white.lost(0)))
    whitening = candidate.view.whitening
    assert_close(whitening.restore(whitening.whiten(problem.Y)), problem.Y)
    s = torch.linalg.svdvals(whitening.whiten(torch.tensor(N)[None])[0]) / candidate.level[0]
    assert (s[0], s[-1]) == pytest.approx((300**0.5 + 60**0.5, 300**0.5 - 60**0.5), rel=0.07)
    (solution,), clean, _ = candidate.solve(problem, white.solutions)
    assert (solution.kind, solution.fit.rank, solution.evidence.passes) == (name, 3, True)
    assert solution.noise_std == pytest.approx(N.std(), rel=0.03)
    assert np.std(clean[0].numpy() - A) < 0.3 * N.std()
    assert select.solve(problem).solutions[0].kind == name


@pytest.mark.parametrize("name", MODELS)
@at_least(4, of=6)
def test_a_model_offers_nothing_for_white_noise(rng, name):
    problem = problem_of(low_rank(rng, 300, 60, 3) + rng.normal(size=(300, 60)))
    white = White(problem)
    assert white.tested()[0].evidence.passes
    assert not any(whitenings(name, problem, white.lost(0)))


@pytest.mark.parametrize(("name", "Y"), [("poisson", [[1, -1]]), ("binomial", [[1, 0.5]])])
def test_a_model_of_counts_refuses_other_values(name, Y):
    with pytest.raises(ValueError, match=f'noise="{name}" is for raw'):
        require(name, torch.tensor(Y, dtype=torch.float64))


def test_a_photograph_under_noise_that_is_correlated_along_one_axis():
    """A fit along both axes passes its tests on this draw, and takes the picture for noise."""
    A = load_sample_image("china.jpg").mean(-1)[:300, :400]
    A = (A - A.mean(0)) / (A - A.mean(0)).std()
    N = autoregressive(300, 0.6) @ np.random.default_rng(10).normal(size=A.shape)
    (solution,) = select.solve(problem_of((A + 0.7 * N).T)).solutions
    assert solution.kind == "correlated" and min(solution.evidence.smoothness) == 0


@pytest.mark.parametrize("name", ["china.jpg", "flower.jpg"])
@pytest.mark.parametrize("level", [0.05, 0.7])
def test_a_noisy_photograph_has_white_noise(rng, name, level):
    A = load_sample_image(name).mean(-1)[::2, ::2]
    problem = problem_of(A.T + level * A.std() * rng.normal(size=A.T.shape))
    assert select.solve(problem).solutions[0].kind == "white"


@pytest.mark.parametrize(
    ("step", "scale", "simpler"),
    [
        (steps.rescale, 1e-200, lambda Y: 0.1 < Y.abs().max() < 10),
        (steps.turn, 1, lambda Y: Y.shape == (1, 30, 8)),
        (steps.centre, 1, lambda Y: Y.sum(1).abs().max() < 1e-12),
    ],
)
def test_a_step_is_undone(rng, step, scale, simpler):
    problem = problem_of(scale * rng.normal(5, 1, (8, 30)), mean_dim=-2)
    reduced, undo = step(problem)
    assert simpler(reduced.Y)
    assert_close(undo(as_it_is(reduced)).clean / scale, problem.Y / scale)


def test_constant_and_repeated_lines_are_set_aside_and_put_back(rng):
    core = rng.normal(size=(50, 12))
    Y = np.c_[core, core[:, :2], np.full(50, 9.0)]
    problem = problem_of(np.r_[Y, Y[:3], np.zeros((2, 15))])
    ((members, step),) = lines.groups(problem)
    reduced, undo = step(problem)
    assert members == [0] and np.array_equal(reduced.Y[0], core)
    (solution,), clean, _ = undo(as_it_is(reduced))
    assert torch.equal(clean, problem.Y) and len(solution.values) == 1
    assert (solution.rows > 0).sum() == 53 and (solution.columns > 0).sum() == 14


def test_rows_that_repeat_by_chance_stay(rng):
    problem = problem_of(1 + (rng.random((500, 18)) < 0.1))
    ((_, step),) = lines.groups(problem)
    assert step(problem)[0].Y.shape == (1, 500, 18)


@pytest.mark.parametrize("units", [1, 1e6])
@at_least(4, of=6)
def test_holes_are_filled_with_signal_and_noise(rng, units):
    A, scale = low_rank(rng, 120, 50, 3, 4), np.geomspace(1, units, 120)[:, None]
    hidden = rng.random(A.shape) < 0.1
    problem = problem_of(np.where(hidden, np.nan, A + rng.normal(size=A.shape)) * scale)
    reduced, undo = holes.fill(problem)
    assert np.std((reduced.Y[0].numpy() / scale - A)[hidden]) == pytest.approx(1, abs=0.15)
    assert np.std(undo(select.solve(reduced)).clean[0].numpy() / scale - A) < 0.4
    assert holes.fill(replace(problem, Y=reduced.Y))[0].Y is reduced.Y


@at_least(4, of=6)
def test_outliers_are_found_and_rare_values_are_not(rng):
    Y = torch.tensor(rng.binomial(2, rng.uniform(0.02, 0.5, 60), (200, 60)), dtype=torch.float64)
    assert outliers.find(Y) is None
    Y[7, 3] = 40
    assert outliers.find(Y)[0].nonzero().tolist() == [[7, 3]]


def test_a_stand_in_has_the_spectrum_and_the_means_of_its_matrix(rng):
    X = torch.tensor(rng.normal(3, 1, (1000, 10)))
    blocks = Blocks(torch.cat([X, X[:4], X.new_full((3, 10), 2)]))
    seen = census(blocks, False, False, None)
    assert (seen.varies.sum(), seen.distinct.sum(), seen.constants.tolist()) == (
        1004,
        1000,
        [2] * 3,
    )
    small = condense(blocks, seen.distinct * 1.0, None).stand_in()
    for ours, theirs in ((small, X), (small - small.mean(0), X - X.mean(0))):
        assert_close(torch.linalg.svdvals(ours), torch.linalg.svdvals(theirs))


def test_the_kernels_extremes_are_those_of_torch(rng):
    Y = torch.tensor(rng.integers(0, 6, (3, 7, 11)), dtype=torch.float64)
    Y[Y == 3], Y[0, :, 0], Y[1, :, 1] = torch.nan, 2, torch.nan
    with mock.patch("torchcnl._backends.native.on_host", return_value=None):
        expected = survey._extremes(Y)
    np.testing.assert_array_equal(survey._extremes(Y), expected)
    column = torch.tensor([3, 99, 1, 88, 2, 40, 30.0], dtype=torch.float64)
    assert survey._extremes(column[None, :, None]).ravel().tolist() == [1, 30, 40, 99]


def test_the_kernels_major_rank_is_that_of_torch(rng):
    Y = np.stack([low_rank(rng, 90, 30, rank, 1) for rank in range(25)])
    Y = torch.tensor((Y + rng.normal(3, 1, Y.shape)) * np.r_[0, np.geomspace(1e-9, 1e9, 29)])
    counts = major._of_gram(Y.mT @ Y, Y, False, 90)
    assert counts.tolist() == major.of_table(Y, 90).tolist() and np.ptp(counts) > 3


def test_a_few_leading_vectors_come_without_a_second_decomposition(rng):
    Y = torch.tensor(low_rank(rng, 900, 700, 4, 6) + rng.normal(size=(900, 700)))[None]
    found, counts = decompose(Y, vectors=False), np.array([4])
    assert found.is_cheap(counts) and not found.is_cheap(counts + 1)
    overlaps = torch.linalg.svd(Y).Vh[0, :4] @ found.vectors(counts)[0]
    assert_close(overlaps.abs(), torch.eye(4).double(), atol=1e-9, rtol=0)
