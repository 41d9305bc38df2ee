import pytest
import torch
from helpers import events

import torchcnl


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
    assert model.a.abs().max() == 0.5 and model.sigma == 0.125


def test_tensorboard_and_progress(data, tmp_path, capsys):
    result = torchcnl.fit(torchcnl.SPN(100, 50), data, steps=8, log_dir=tmp_path, progress=True)
    log = events(tmp_path)
    for name in ("loss", "sigma", "rank", "iterations"):
        assert [e.value for e in log.Scalars(name)] == pytest.approx(result.history[name].tolist())
    assert log.Histograms("parameters/a")[-1].histogram_value.num == 50
    assert [image.step for image in log.Images("density")] == [2, 4, 6, 8]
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
