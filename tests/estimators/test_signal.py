import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import load_digits, load_sample_image

import torchcnl
from benchmarks.problems import SIGMA, noise, paper_grid, signal_plus_noise
from tests.estimators.rates import at_least
from torchcnl import denoise, estimate_signal, estimate_signal_from_spectrum

quietly = pytest.mark.filterwarnings("ignore::torchcnl.ReliabilityWarning")


def of_rank_30(rng):
    return signal_plus_noise(rng, 100, 50, np.linspace(0.3, 1, 30))[1]


@quietly
@pytest.mark.parametrize("law", ["normal", "uniform", "t(8)"])
def test_the_papers_grid(rng, law):
    errors, exact, levels = [], [], []
    for p, rank, low in paper_grid():
        batch = [
            signal_plus_noise(rng, p, 50, rng.uniform(low, 1, rank), law)[1] for _ in range(20)
        ]
        found = estimate_signal(np.stack(batch))
        errors += list(abs(found.rank - rank))
        exact += list(found.rank == rank) * (low >= 0.2)
        levels += list(abs(found.noise_std * 50**0.5 / SIGMA - 1))
    assert np.mean(errors) <= 0.6 and np.mean(exact) >= 0.95 and np.mean(levels) <= 0.04
    assert np.mean(estimate_signal(noise(rng, (2000, 50, 50), law)).rank == 0) >= 0.97


@quietly
@pytest.mark.parametrize(("p", "d", "rank"), [(2000, 20, 16), (300, 300, 240), (900, 450, 3)])
def test_other_sizes(rng, p, d, rank):
    signals = (
        rng.uniform(0.2, 1, (min(4000 // d, 80), rank)) * (p / d) ** 0.25
    )  # twice the threshold and up
    batch = [signal_plus_noise(rng, p, d, a)[1] for a in signals]
    found = estimate_signal(np.stack(batch))
    assert np.mean(found.rank == rank) >= 0.9 and np.mean(found.reliable) >= 0.9
    assert np.mean(abs(found.noise_std * d**0.5 / SIGMA - 1)) <= 0.04


@at_least(4, of=6)
def test_scaling_and_transposing_change_nothing(rng):
    Y = of_rank_30(rng)
    base = estimate_signal(Y)
    assert base.rank == 30 and estimate_signal(Y).noise_std == pytest.approx(base.noise_std, 1e-12)
    for scale in (1e-9, 1e9, 1e-200):
        found = estimate_signal(scale * Y.T)
        assert found.rank == 30 and found.noise_std / scale == pytest.approx(base.noise_std)


@at_least(4, of=6)
def test_the_clean_values_and_the_module(rng):
    found = estimate_signal(of_rank_30(rng))
    truth = np.r_[np.linspace(1, 0.3, 30), np.zeros(20)]
    assert abs(found.singular_values - truth).max() < 0.04
    assert isinstance(found.model, torchcnl.SPN)
    assert found.model.sigma.item() == pytest.approx(found.noise_std * 50**0.5)


@at_least(4, of=6)
def test_from_the_spectrum_alone(rng):
    Y = of_rank_30(rng)
    found = estimate_signal_from_spectrum(np.linalg.svd(Y)[1][::-1], Y.shape)
    assert found.rank == 30 and found.noise_std == pytest.approx(estimate_signal(Y).noise_std)
    with pytest.raises(ValueError, match="pass all of them"):
        estimate_signal_from_spectrum(np.ones(10), Y.shape)


def test_a_known_noise_level_allows_full_rank(rng):
    Y = signal_plus_noise(rng, 100, 50, np.linspace(0.5, 1, 50))[1]
    found = estimate_signal(Y, noise_std=SIGMA / 50**0.5)
    assert (found.rank, found.noise_std) == (50, pytest.approx(SIGMA / 50**0.5, rel=1e-12))


@at_least(4, of=6)
def test_kinds_of_input(rng, device):
    Y = of_rank_30(rng)
    clean = denoise(Y)
    frame = pd.DataFrame(Y, index=range(5, 105)).add_prefix("x")
    pd.testing.assert_frame_equal(denoise(frame), pd.DataFrame(clean, frame.index, frame.columns))
    tensor = torch.tensor(Y, dtype=torch.float32, device=device, requires_grad=True)
    torch.testing.assert_close(denoise(tensor.T), torch.tensor(clean.T).to(tensor))
    assert estimate_signal((Y * 1e4).astype(np.int16)).rank == 30
    waves = np.exp(1j * np.outer(np.arange(80), np.arange(40)) / 9)[:, :3] @ rng.normal(
        size=(3, 40)
    )
    found = estimate_signal(waves + rng.normal(size=(80, 40)) + 1j * rng.normal(size=(80, 40)))
    assert found.rank == 3 and found.noise_std == pytest.approx(2**0.5, rel=0.04)


@at_least(4, of=6)
def test_a_batch_equals_its_matrices(rng):
    Y = of_rank_30(rng)
    batch = np.stack([Y, 0 * Y, rng.normal(size=Y.shape), 5 * Y]).reshape(2, 2, *Y.shape)
    assert estimate_signal(batch).rank.tolist() == [[30, 0], [0, 30]]
    np.testing.assert_allclose(denoise(batch)[1, 1], 5 * denoise(Y), atol=1e-6)


@pytest.mark.parametrize(
    ("case", "bound"), [(5, 1.05), (80, 1.05), ("digits", 1.05), ("photograph", 1.1)]
)
@at_least(4, of=6)
def test_denoising_is_near_the_oracle(rng, case, bound):
    if isinstance(case, int):
        A, Y = signal_plus_noise(rng, 200, 100, rng.uniform(0.1, 1, case))
    else:
        A = 5 * load_digits().data if case == "digits" else load_sample_image("china.jpg").mean(-1)
        Y = A + 15 * rng.normal(size=A.shape)
    U, _, Vh = np.linalg.svd(Y, full_matrices=False)
    oracle = (U * ((U.T @ A) * Vh).sum(-1)) @ Vh
    assert ((denoise(Y) - A) ** 2).sum() <= bound * ((oracle - A) ** 2).sum()


def test_one_weak_component_lets_no_noise_through(rng):
    pairs = [
        signal_plus_noise(rng, 200, 100, np.array([1, 0.7, 0.6, 0.4, 0.13])) for _ in range(200)
    ]
    clean = denoise(np.stack([Y for _, Y in pairs]))
    assert np.linalg.matrix_rank(clean, tol=1e-9).max() < 12
