import numpy as np
import pytest
import torch
from helpers import events

import torchcnl
from torchcnl._loss.leverage import rows_of
from torchcnl._training.adam import Adam
from torchcnl._training.spectrum_loss import trainer as trainer_for


@pytest.fixture
def data():
    a = torch.cat([torch.linspace(0.3, 1, 30), torch.zeros(20)]).double()
    return torchcnl.SPN(100, 50, a, 0.1).sample()


def test_defaults_recover_rank_and_noise_at_any_scale(data):
    scales = torch.tensor([1e-9, 1, 1e9], dtype=torch.float64)
    batch = scales[:, None] ** 2 * data
    result = torchcnl.fit(torchcnl.SPN.from_eigenvalues(batch, 100, sigma=0.14 * scales), batch)
    assert result.rank.tolist() == [30] * 3
    torch.testing.assert_close(result.sigma, 0.1 * scales, rtol=0.07, atol=0)
    assert set(result.history) == {"step", "loss", "sigma", "rank", "iterations"}
    assert result.history["loss"].shape == (1000, 3)


def test_compound_wishart_finds_the_population():
    b = torch.tensor([1.0, 4.0]).repeat_interleave(30) * 1e6
    data = torchcnl.CW(60, 150, b).sample()
    model = torchcnl.fit(torchcnl.CW(60, 150), data, steps=400).model
    assert (model.b.sort().values - b).norm() < 0.6 * (data[-60:] - b).norm()


def test_the_preset_is_the_papers_algorithm(data):
    model = torchcnl.SPN(100, 50, data.sqrt(), 0.2, bound=1.2)
    optimizer = torch.optim.Adam(model.parameters(), lr=1e-4)
    criterion = torchcnl.CauchyNoiseLoss(
        0.1, 1e-3, num_samples=1, generator=torch.Generator().manual_seed(2)
    )
    for _ in range(30):
        optimizer.zero_grad()
        criterion(model, data).backward()
        optimizer.step()
        model.project_()
    ours = torchcnl.SPN.from_eigenvalues(data, 100)
    torchcnl.fit(ours, data, 30, preset="paper", generator=torch.Generator().manual_seed(2))
    torch.testing.assert_close(ours.state_dict(), model.state_dict(), rtol=1e-12, atol=0)
    assert torchcnl.fit(torchcnl.CW(1, 1), [1.0], preset="paper").steps == 400
    with pytest.warns(UserWarning, match="rescale the data"):
        torchcnl.fit(torchcnl.SPN(100, 50), 100 * data, 1, preset="paper")


def test_bounds_and_frozen_parameters_hold(data):
    model = torchcnl.SPN.from_eigenvalues(data, 100, sigma=0.125, bound=0.5)
    model.sigma.requires_grad_(False)
    torchcnl.fit(model, data, steps=5, lr=0.1, gamma=0.1)
    assert 0.5 - 1e-12 < model.a.abs().max() <= 0.5
    assert model.sigma == 0.125  # a frozen parameter keeps its bits


def test_tensorboard_and_progress(data, tmp_path, capsys):
    result = torchcnl.fit(torchcnl.SPN(100, 50), data, steps=8, log_dir=tmp_path, progress=True)
    log = events(tmp_path)
    for name in ("loss", "sigma", "rank", "iterations"):
        logged = [event.value for event in log.Scalars(name) if event.step]
        assert logged == pytest.approx(result.history[name].tolist())
        assert log.Scalars(name)[0].step == (name == "iterations")
    assert log.Histograms("parameters/a")[-1].histogram_value.num == 50
    assert [image.step for image in log.Images("density")] == [0, 2, 4, 6, 8]
    assert "fit:" in capsys.readouterr().err


def test_ctrl_c_keeps_the_fit(data):
    def interrupt(step):
        if step == 7:
            raise KeyboardInterrupt

    result = torchcnl.fit(torchcnl.SPN(100, 50), data, callback=interrupt)
    assert result.interrupted and result.steps == len(result.history["loss"]) == 7
    assert result.sigma == pytest.approx(result.history["sigma"][-1].item())


@pytest.mark.parametrize("values", [[0.0] * 4, [2.0] * 4, [0.0, 0.0, 1.0, 5.0], [3.0]])
@pytest.mark.parametrize("kind", [torchcnl.SPN, torchcnl.CW])
def test_degenerate_spectra_stay_finite(kind, values):
    result = torchcnl.fit(kind.from_eigenvalues(values, 6), values, steps=10)
    assert result.history["loss"].isfinite().all()


@pytest.mark.parametrize(
    "options", [{"steps": 0}, {"lr": -1}, {"gamma": 0}, {"batch_size": 0}, {"preset": "x"}]
)
def test_bad_settings_are_named(data, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        torchcnl.fit(torchcnl.SPN(100, 50), data, **options)


@pytest.mark.parametrize("start", ["high", "low", "random"])
@pytest.mark.parametrize(("p", "d", "rank"), [(120, 60, 6), (80, 80, 60)])
def test_poor_starts(p, d, rank, start):
    a = torch.cat([torch.linspace(2.5, 8, rank), torch.zeros(d - rank)]).double()
    data = (truth := torchcnl.SPN(p, d, a * (p / d) ** 0.25, 1.0)).sample()
    a, sigma = {
        "high": (data.sqrt(), 5),
        "low": (data.sqrt(), 0.2),
        "random": (20 * torch.rand(d), 2),
    }[start]
    result = torchcnl.fit(torchcnl.SPN(p, d, a, sigma), data)
    assert (result.rank, result.reliable, result.model.rank) == (rank, True, rank)
    Y = torch.eye(p, d) * data.sqrt()
    divergence = torchcnl.SpectrumLoss(result.model, l1=0.0)(Y)  # the loss without its penalty
    assert result.sigma == pytest.approx(1, rel=0.1) and divergence < 0.01
    assert result.loss < torchcnl.SpectrumLoss(truth)(Y)


@pytest.mark.parametrize(("low", "high"), [(0, 0), (5, 5), (5, 20)])
def test_values_that_start_equal_or_beyond_their_bound_part(low, high):
    a = torch.cat([torch.linspace(10, 3, 6), torch.zeros(54)]).double()
    data, start = torchcnl.SPN(120, 60, a, 1.0).sample(), low + (high - low) * torch.rand(8, 60)
    model = torchcnl.fit(torchcnl.SPN(120, 60, start.double(), 2), data).model
    assert (model.a.sort(descending=True).values[:, :6] - a[:6]).abs().max() < 0.5


@pytest.mark.parametrize("sigma", [0.02, 0.5])
def test_a_fit_that_has_not_arrived_says_so(data, sigma):
    with pytest.warns(torchcnl.ReliabilityWarning, match="fit is not reliable"):
        result = torchcnl.fit(torchcnl.SPN.from_eigenvalues(data, 100, sigma=sigma), data, steps=10)
    assert not result.reliable and len(result.warnings) == 1


def test_models_from_a_matrix_take_the_matrix_or_its_eigenvalues(rng):
    Y = rng.normal(size=(40, 3)) @ rng.normal(size=(3, 90)) + rng.normal(size=(40, 90))
    assert torchcnl.fit(torchcnl.SPN.from_matrix(Y), Y, 200).rank == 3
    assert torchcnl.fit(torchcnl.SPN.from_matrix(Y), Y, 400, lr=0.03).rank == 3
    first, second = (
        torchcnl.fit(torchcnl.CW.from_matrix(Y), given, 50).model.b
        for given in (Y, np.linalg.eigvalsh(np.cov(Y.T)))
    )
    torch.testing.assert_close(first, second, rtol=1e-4, atol=0)


def test_a_tensor_gamma_is_a_constant_of_the_batchs_shape(data):
    model, gamma = torchcnl.SPN(100, 50, torch.rand(2, 50)), torch.full((2,), 0.1).requires_grad_()
    with pytest.warns(torchcnl.ReliabilityWarning):
        assert torchcnl.fit(model, data, 3, gamma=gamma).steps == 3 and gamma.grad is None
    with pytest.raises(ValueError, match="gamma"):
        torchcnl.fit(model, data.expand(2, -1), 3, gamma=torch.ones(3))


def test_adam_is_that_of_torch():
    theirs = torch.randn(7, dtype=torch.float64, requires_grad=True)
    ours, optimizer = Adam(theirs.detach().clone()), torch.optim.Adam([theirs], lr=0.1)
    for gradient in torch.randn(30, 7, dtype=torch.float64) * torch.logspace(-10, 2, 7):
        theirs.grad = gradient
        ours.step(gradient, 0.1)
        optimizer.step()
    torch.testing.assert_close(ours.values, theirs.detach())


def test_the_written_out_gradient_is_that_of_the_loss():
    Y = torch.randn(30, 12, dtype=torch.float64) + 3 * torch.eye(30, 12)
    signals = [torchcnl.SPN.from_matrix(Y, 0.5, backend=name) for name in ("native", "torch")]
    for model in (*signals, torchcnl.CW.from_matrix(Y)):
        trainer = trainer_for(model, model._eigenvalues(Y), 10, None, rows_of(model, Y, Y.device))
        trace, loss = trainer.step(8), torchcnl.SpectrumLoss(model)(Y)
        expected = torch.cat(
            [g.flatten() for g in torch.autograd.grad(loss, [*model.parameters()])]
        )
        torch.testing.assert_close(10 * trainer.adam.mean, expected)
        torch.testing.assert_close(trainer.measure(trace)["loss"], loss.detach())


def test_a_verdict_without_training(data):
    model = torchcnl.SPN.from_eigenvalues(data, 100)
    before = model.a.detach().clone()
    with pytest.warns(torchcnl.ReliabilityWarning):
        result = torchcnl.fit(model, data, train=False)
    assert (result.steps, result.loss, result.reliable) == (0, None, False)
    assert torch.equal(model.a, before) and result.plot().axes
    with torch.inference_mode():
        torchcnl.fit(model, data, 400)
    result = torchcnl.fit(model.requires_grad_(False), data, train=False)
    assert (result.rank, result.reliable) == (30, True)
    fixed = torchcnl.SPN(100, 50, model.a, model.sigma, learn=False)
    assert torchcnl.fit(fixed, torch.eye(100, 50) * data.sqrt(), train=False).reliable is True
    with pytest.raises(ValueError, match="cannot go with train=False"):
        torchcnl.fit(model, data, train=False, simulations=9)


def test_a_long_history_is_thinned():
    result = torchcnl.fit(torchcnl.CW(3, 6), [0, 0, 0, 1.0, 2, 3], steps=2005)
    assert result.history["step"].tolist() == [*range(2, 2005, 2), 2005]
    assert result.history["rank"].shape == (1003,)
