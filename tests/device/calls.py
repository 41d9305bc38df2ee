"""Every public call, on the pretend device. `test_device.py` runs this in a process of its own."""

import contextlib

import numpy as np
import pytest
import torch

import torchcnl
from torchcnl._estimators import processes
from torchcnl.polynomial import Dense, Diagonal, Ginibre, Haar, PolynomialModel, Scalar

from . import pretend
from .pretend import DEVICE, state

pytestmark = pytest.mark.filterwarnings("ignore::torchcnl.ReliabilityWarning")


@pytest.fixture(autouse=True, params=["as default", "no float64"])
def setting(request):
    with contextlib.ExitStack() as stack:
        if request.param == "as default":
            stack.enter_context(DEVICE)
        if request.param == "no float64":
            stack.enter_context(pretend.without_float64())
        yield request.param


def matrix(*batch, uneven=False):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(*batch, 90, 30)) * (np.geomspace(0.3, 3, 30) if uneven else 1)
    return torch.from_numpy(noise + 2 * rng.normal(size=(90, 2)) @ rng.normal(size=(2, 30))).float()


def agree(call, *tensors, tolerance=2e-3):
    """`call` gives on the device what it gives on the CPU, and leaves it there."""
    with torch.device("cpu"):
        expected = call(*tensors)
    found = call(*(tensor.to(DEVICE) for tensor in tensors))
    assert found.device == DEVICE
    error = (found.detach().cpu() - expected.detach()).abs().max()
    assert error <= tolerance * expected.abs().max()


def polynomial(device, dense=False):
    values = torch.linspace(1, 2, 4, device="cpu")
    Y = Scalar(1.0) * Ginibre(9, 4) @ (Dense(values.diag()) if dense else Diagonal(values))
    return PolynomialModel(Y.H @ Y).to(device)


MODELS = {
    "spn": lambda Y: torchcnl.SPN.from_matrix(Y),
    "cw": lambda Y: torchcnl.CW.from_matrix(Y),
    "torch": lambda Y: torchcnl.SPN(90, 30, Y[0].abs(), 5.0, backend="torch"),
    "polynomial": lambda Y: polynomial(Y.device),
    "dense": lambda Y: polynomial(Y.device, dense=True),
}


@pytest.mark.parametrize("kind", MODELS)
def test_models_and_losses(kind):
    def gradient(Y):
        model = MODELS[kind](Y)
        spectrum = model.sample()
        x = torch.linspace(1, 9, len(spectrum), device=Y.device)
        assert spectrum.device == model.density(x, 0.5).device == Y.device
        loss = torchcnl.SpectrumLoss(model)(Y[:9, :4] / 3 if model.d == 4 else Y)
        if model.d > 4:
            assert torchcnl.CauchyNoiseLoss(spectrum.mean().item())(model, spectrum).isfinite()
            loss = loss + torchcnl.CauchyNoiseLoss(1.0, method="quadrature")(model, x)
        return torch.cat([g.flatten() for g in torch.autograd.grad(loss, model.parameters())])

    agree(gradient, matrix(), tolerance=2e-2)


@pytest.mark.parametrize("kind", ["cw", "polynomial"])
def test_predictions(kind):
    def answers(Y):
        model = torchcnl.CW(2, 9, Y[0, :2].abs())
        if kind == "polynomial":
            U = Haar(4)
            model = PolynomialModel(U + U.H + Scalar(5.0)).to(Y.device)
        found = [model.expect(lambda x: (x - Y[0, 0]) ** 2)]
        found += [*model.support()[-1], model.quantile(0.9), model(-9.0)] if kind == "cw" else []
        (slope,) = torch.autograd.grad(sum(found), model.parameters())
        return torch.cat([torch.stack(found), slope.flatten()])

    agree(answers, matrix())


@pytest.mark.parametrize("shape", [(90, 30), (100, 120), (384, 384)])
def test_the_penalty(shape):
    def gradient(W):
        torch.manual_seed(0)
        value = torchcnl.SpectrumPenalty(scale=9.0)(W := W.clone().requires_grad_())
        return torch.autograd.grad(value, W)[0]

    agree(gradient, torch.randn(shape, device="cpu"))


def test_a_target_with_a_graph():
    def gradient(Y):
        a = Y[0].abs().requires_grad_()
        target = torchcnl.SPN(90, 30, a, 5.0, learn=False)
        return torch.autograd.grad(torchcnl.SpectrumLoss(target)(Y), a)[0]

    agree(gradient, matrix(), tolerance=2e-2)


def test_functions():
    z = torch.linspace(-1, 1, 9, device="cpu") + 0.5j
    agree(lambda z: torchcnl.fixed_point(lambda G: 1 / (z - G), 1 / z), z)
    agree(lambda z: torchcnl.fixed_point(lambda G, z: 1 / (z - G), 1 / z, z=z), z)
    agree(lambda z: torchcnl.functional.cw_cauchy(z, z.real.abs(), 12), z)


def test_models_follow_the_default_device(setting):
    Z = Ginibre(4, 3)
    for model in (torchcnl.SPN(4, 3), torchcnl.CW(4, 3), PolynomialModel(Scalar(2.0) * Z.H @ Z)):
        assert (next(model.parameters()).device == DEVICE) == (setting == "as default")


@pytest.mark.parametrize("options", [{}, {"gamma": torch.tensor([9.0, 20.0])}, {"preset": "paper"}])
def test_a_batched_fit_with_its_log_and_plot(options, tmp_path, monkeypatch):
    monkeypatch.setattr("torchcnl._training.board._PICTURES", 1)
    values = (torch.linalg.svdvals(matrix(2)) ** 2).to(DEVICE)
    model = torchcnl.SPN.from_eigenvalues(values, 90)
    result = torchcnl.fit(model, values, 4, log_dir=tmp_path, **options)
    assert result.sigma.device == DEVICE and result.plot(index=1).axes


@pytest.mark.parametrize("kind", ["spn", "cw"])
def test_a_fit_with_standard_errors(kind):
    model = MODELS[kind](matrix().to(DEVICE))
    found = torchcnl.fit(model, model.sample(), 2, simulations=3).uncertainty
    assert all(error.device == DEVICE for error in found.standard_errors.values())


def test_a_fit_of_a_polynomial(monkeypatch):
    monkeypatch.setattr("torchcnl._training.search._ROUNDS", 1)
    model = polynomial(DEVICE)
    assert torchcnl.fit(model, model.sample(), 1).history["loss"].isfinite().all()


@pytest.mark.parametrize("kind", ["spn", "cw"])
def test_a_step_of_fit_is_lean_and_never_waits(kind):
    Y, counts = matrix().to(DEVICE), []
    for steps in (16, 48):
        model = MODELS[kind](Y)
        state.operations.clear(), state.waits.clear()
        torchcnl.fit(model, Y, steps, progress=False)
        counts.append(np.array([state.operations.total(), state.waits.total()]))
    operations, waits = (counts[1] - counts[0]) / 32
    assert 10 < operations <= 40 and waits < 0.25  # the verdict's own count varies


@pytest.mark.parametrize(
    ("Y", "options"),
    [
        (matrix(2), {}),
        ((10 * matrix()).int(), {"center": True}),
        (matrix().T * (1 + 1j), {}),
        (matrix(uneven=True), {}),
        (matrix(uneven=True).cumsum(1), {"noise": "correlated"}),
        (matrix(2, uneven=True), {"shared_noise": True}),
        (matrix(), {"noise_std": torch.ones(90, 1)}),
        (matrix().abs().round(), {"noise": "poisson"}),
        (matrix().where(matrix() < 9, torch.nan), {"missing": "impute"}),
        (matrix().index_fill(0, torch.tensor(3), 0), {"outliers": "remove"}),
    ],
)
def test_signal_estimators(Y, options):
    agree(lambda Y: torchcnl.denoise(Y, **options), Y)
    agree(lambda Y: torchcnl.decompose(Y, refine=True, **options).scores, Y)
    agree(lambda Y: torchcnl.estimate_signal(Y, **options).noise.column_std, Y)


def test_other_estimators_and_plots():
    Y = matrix(uneven=True)
    for X in (Y, (9 * Y).long(), Y.T, Y.where(Y < 9, torch.nan)):
        agree(lambda X: torchcnl.estimate_covariance(X, missing="impute").covariance, X)
    s = torch.linalg.svdvals(Y)
    agree(lambda s: torchcnl.estimate_signal_from_spectrum(s, (90, 30)).singular_values, s)
    for estimator in (torchcnl.estimate_signal, torchcnl.estimate_covariance):
        assert estimator(Y.to(DEVICE)).plot().axes


def test_a_long_matrix():
    Y = torch.from_numpy(np.random.default_rng(0).normal(size=(70_000, 30))).float() + 1
    agree(torchcnl.denoise, Y)
    agree(lambda X: torchcnl.estimate_covariance(X).covariance, Y)


@pytest.mark.filterwarnings("error::UserWarning")
def test_networks(tmp_path):
    layer = torch.nn.Linear(30, 90, device="cpu")
    layer.weight.data, base = matrix(), {"weight": matrix() - 1}
    layer = layer.to(DEVICE)
    assert torchcnl.inspect_weights(layer)[0].rank == 2
    assert torchcnl.inspect_weights(layer, base=base)[0].rank == 1
    with torchcnl.SpectrumMonitor(layer, tmp_path, activations=True) as monitor:
        layer(matrix().to(DEVICE))
        assert set(monitor.step()) == {"weight", "output"}


@pytest.mark.parametrize(("served", "other"), [("pretend", "cpu"), ("cpu", "pretend")])
def test_a_sum_travels_on_the_groups_device(served, other, monkeypatch):
    """NCCL takes only its own device's tensors. The second process is a stand-in."""

    def all_reduce(message, group):
        assert message.device.type == served
        message.mul_(2)

    monkeypatch.setattr(processes, "_exchange", lambda value, group: [value, value])
    monkeypatch.setattr(processes.dist, "get_backend_config", lambda group: f"{served}:ccl")
    monkeypatch.setattr(processes.dist, "all_reduce", all_reduce)
    for device in (served, other):
        total = processes.sum_over_all(torch.ones(3, device=device), group="two")
        assert total.device.type == device and total.tolist() == [2, 2, 2]


def test_the_benchmark_for_a_gpu():
    from benchmarks.cuda import timing_rows

    with torch.device("cpu"):
        assert float(next(timing_rows("pretend", lambda: None, ((1, 5, 8),)))[3]) > 0


def test_populations():
    def gradient(X):
        criterion = torchcnl.FrechetLoss(matrix())
        criterion(X[:9])
        return torch.autograd.grad(criterion(X := X[:12].clone().requires_grad_()), X)[0]

    def figures(X):
        metric = torchcnl.FrechetDistance()
        metric.update(X[20:], real=True)
        metric.update(2 * X[:20])
        (twin := torchcnl.FrechetDistance()).load_state_dict(metric.state_dict())
        found = twin.estimate()
        return X.new_tensor([metric.compute().item(), *found.interval, found.at(50)])

    agree(lambda X: torchcnl.estimate_spectrum(X[:20]).eigenvalues, matrix())
    agree(gradient, matrix(uneven=True))
    agree(figures, matrix())
