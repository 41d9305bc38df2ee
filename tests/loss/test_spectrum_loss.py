import copy
import math
import pickle
import warnings
from unittest import mock

import numpy as np
import pytest
import torch
from torch import func
from torch.testing import assert_close

import torchcnl
from benchmarks.problems import population
from benchmarks.training import loop
from torchcnl import CW, SPN, SpectrumLoss, fit


def noisy(rows, columns, rank, dtype=torch.float64):
    Y = torch.randn(rows, columns, dtype=dtype)
    Y.diagonal()[:rank] += (rows * columns) ** 0.25 * torch.linspace(2.5, 9, rank)
    return Y


@pytest.fixture(params=["spn", "cw", "frozen", "fixed"])
def case(request):
    Y = noisy(24, 12, 2)
    model = CW.from_matrix(Y) if request.param == "cw" else SPN.from_matrix(Y, 0.8)
    if request.param == "fixed":
        model = SPN(24, 12, model.a.detach(), 0.8, learn=False)
    return SpectrumLoss(model.requires_grad_(request.param != "frozen")), Y


@pytest.mark.parametrize("shape", [(50, 110), (70, 70), (2000, 50)])
def test_the_plain_loop_in_any_units_from_any_start(shape):
    ranks, units = [0, 5, 30, 30, 5], torch.tensor([1, 1e-6, 1e6, 1e-6, 1e6])
    Y = torch.stack([noisy(*shape, rank, torch.float32) for rank in ranks]) * units[:, None, None]
    model = SPN.from_matrix(Y, units * torch.tensor([1, 5, 5, 0.2, 0.2]))
    loop(model, Y)
    assert model.rank.tolist() == ranks
    assert_close(model.noise_std, units, rtol=0.06, atol=0)


@pytest.mark.parametrize("samples", [50, 250])
def test_the_plain_loop_finds_a_population(rng, samples):
    b = np.stack([population(name, 80) for name in ("clustered", "uniform")])
    X = torch.tensor(rng.normal(size=(2, samples, 80)) * b[:, None] ** 0.5 + 9)
    model = CW.from_matrix(X)
    loop(model, X, 500)
    sample = np.stack([np.linalg.eigvalsh(np.cov(x.T)) for x in X.numpy()])
    ours, plain = (
        np.linalg.norm(np.sort(v) - b[:, ::-1], axis=1) for v in (model.b.detach(), sample)
    )
    assert (ours < 0.55 * plain).all()


@pytest.mark.parametrize(("a", "sigma"), [(0.0, 1.0), (1.0, 0.1)])
def test_a_frozen_target_spreads_the_values(a, sigma):
    target = SPN(48, 24, torch.full((24,), a), sigma).requires_grad_(False)
    expected = torch.stack([target.sample() for _ in range(100)]).sqrt().mean(0).flip(0)
    W = (torch.linalg.qr(torch.randn(48, 24))[0] * torch.logspace(0.7, -3, 24)).requires_grad_()
    criterion, adam = SpectrumLoss(target), torch.optim.Adam([W], 0.01)
    for _ in range(400):
        adam.zero_grad()
        criterion(W).backward()
        adam.step()
    assert (torch.linalg.svdvals(W) - expected).norm() < 0.03 * expected.norm()
    assert 0 <= criterion(W) < 1e-3


def test_the_value_has_no_unit_and_is_near_zero_at_a_match():
    Y = torch.randn(200, 100, dtype=torch.float64)
    values = [
        SpectrumLoss(SPN(200, 100, torch.zeros(100).double(), 10 * u))(u * Y) for u in (1e-8, 1e8)
    ]
    assert_close(*values)
    assert 0 < values[0] < 1e-3 < 0.05 < SpectrumLoss(SPN(200, 100, torch.zeros(100), 20))(Y)


def test_kinds_of_matrix():
    Y, kernel = noisy(40, 18, 3), torch.nn.Conv2d(2, 40, 3).weight
    criterion = SpectrumLoss(SPN.from_matrix(Y), reduction="none")
    for same in (Y.T, Y.numpy(), Y * 1j, Y.reshape(40, 2, 3, 3)):
        assert_close(criterion(same), criterion(Y))
    assert_close(criterion(torch.stack([Y, 2 * Y]))[1], criterion(2 * Y))
    assert (SPN.from_matrix(kernel).p, SPN.from_matrix(kernel).d) == (40, 18)
    assert SPN.from_matrix(kernel, kernel=False).a.shape == (40, 2, 3)
    for dtype in (torch.float16, torch.bfloat16):
        half = Y.to(dtype).requires_grad_()
        with torch.autocast("cpu", dtype):
            loss = SpectrumLoss(SPN.from_matrix(half))(half)
        loss.backward()
        assert loss.dtype == torch.float32 and half.grad.isfinite().all()
        assert_close(loss, SpectrumLoss(SPN.from_matrix(half.float()))(half.float()))


def test_an_unchanged_matrix_is_decomposed_once(case):
    criterion, Y = case
    with mock.patch("torch.linalg.svdvals", wraps=torch.linalg.svdvals) as svd:
        with torch.inference_mode():
            first = criterion(Y)
        assert_close(criterion(Y.numpy()), first)
        assert svd.call_count == 1
        Y.numpy()[0] *= 3  # a write that torch does not see
        assert not torch.allclose(criterion(Y), first) and svd.call_count == 2


def test_compile(case):
    (criterion, Y), found = case, []
    torch.compiler.reset()
    criterion.model.check = False  # the same nodes in both modes
    wanted = [Y.requires_grad_(), *(p for p in criterion.parameters() if p.requires_grad)]
    for run in (criterion, torch.compile(criterion, fullgraph=True, backend="aot_eager")):
        found.append((loss := run(Y), torch.autograd.grad(loss, wanted)))
    assert_close(*found)


def test_func(case):
    criterion, Y = case
    values = {name: p.detach() for name, p in criterion.named_parameters()}

    def loss(values, Y):
        return func.functional_call(criterion, values, Y)

    by_values, by_matrix = func.grad(loss, (0, 1))(values, Y)
    criterion(Y.requires_grad_()).backward()
    assert_close(by_matrix, Y.grad)
    for name, parameter in criterion.named_parameters():
        if parameter.requires_grad:
            assert_close(by_values[name], parameter.grad)
    Y = Y.detach()
    assert_close(func.jvp(lambda Y: loss(values, Y), (Y,), (Y,))[1], (by_matrix * Y).sum())
    batched = func.vmap(criterion)(torch.stack([Y, 2 * Y]))
    assert_close(batched[1], criterion(2 * Y), rtol=0.02, atol=0)


def test_gradients_with_given_settings():
    Y = noisy(8, 5, 1)
    criterion = SpectrumLoss(SPN.from_matrix(Y), gamma=0.7, l1=0.01)

    def loss(raw, Y):
        return func.functional_call(criterion, {"model.raw_a": raw}, Y)

    inputs = criterion.model.raw_a.detach().requires_grad_(), Y.requires_grad_()
    assert torch.autograd.gradcheck(loss, inputs, fast_mode=True)


def test_bad_input(case):
    criterion, Y = case
    for bad, message in (
        (Y[:-1], "drop_last=True"),
        (Y[0], "must be a non-empty matrix"),
        (Y * torch.nan, "matrix has 288 NaN"),
        (Y.to("meta"), "matrix is on meta"),
    ):
        with pytest.raises(ValueError, match=message):
            criterion(bad)
    criterion.model.check = False
    assert criterion(Y * torch.nan).isnan()
    with pytest.raises(ValueError, match="gamma must be"):
        criterion.gamma = "wide"


def test_models_from_a_matrix_copy_load_and_assign():
    Y = 1e4 * noisy(20, 10, 2)
    model, plain = SPN.from_matrix(Y, noise_std=3e4, bound=5e4), SPN(20, 10).double()
    assert model.noise_std == pytest.approx(3e4)
    assert_close(model.a, torch.linalg.svdvals(Y))
    plain.load_state_dict(model.state_dict())
    twins = [SPN.from_matrix(torch.randn(20, 10).double()) for _ in range(2)]
    for twin, source in zip(twins, (model, plain), strict=True):
        twin.load_state_dict(source.state_dict())
    for twin in (plain, *twins, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_close((twin.a, twin.sigma), (model.a, model.sigma))
    model.sigma = 7.0
    assert [model.sigma.item(), model.project_().a.max().item()] == pytest.approx([7, 5e4])


def test_the_three_natural_mistakes_are_named(rng):
    Y = rng.normal(size=(300, 100))
    for kind, eigenvalues, p, message in (
        (CW, np.cov(Y.T), 100, "need zeros"),
        (CW, np.cov(Y[:40].T), 100, "one value for each sample"),
        (SPN, Y.T @ Y, 100, "longer side"),
        (SPN, Y @ Y.T, 300, "Y @ Y.T"),
    ):
        with pytest.warns(UserWarning, match=f"{message}.*from_matrix"):
            kind.from_eigenvalues(np.linalg.eigvalsh(eigenvalues), p)
    with warnings.catch_warnings(action="error"):
        for square in rng.normal(size=(50, 40, 40)):
            SPN.from_eigenvalues(np.linalg.eigvalsh(square.T @ square), 40)


@pytest.mark.parametrize("level", [1e-3, 1, 50])
def test_the_papers_loss_warns_once_of_a_gamma_out_of_scale(level):
    data = torch.linalg.svdvals(level * noisy(300, 100, 10)) ** 2
    model, criterion = SPN.from_eigenvalues(data, 300), torchcnl.CauchyNoiseLoss()
    with pytest.warns(UserWarning, match="SpectrumLoss") as caught:
        criterion(model, data), criterion(model, data)
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        torchcnl.CauchyNoiseLoss(100 * level**2)(model, data)


def test_long_training_on_one_sample_does_not_overfit():
    b = torch.arange(1.0, 385) ** -0.5
    X, errors = torch.randn(3, 128, 384) * b.sqrt(), []
    model = CW.from_matrix(X)
    for steps in (200, 2000):
        loop(model, X, steps)
        errors.append((model.b.detach().sort(descending=True).values - b).abs().mean() / b.mean())
    assert errors[1] < min(errors[0], 0.1)


@pytest.mark.filterwarnings("error::torchcnl.ReliabilityWarning")
def test_rows_of_unequal_length_give_the_population():
    b = 1 / torch.arange(1.0, 151)

    def batch(*shape):
        return torch.randn(*shape, 64, 150) * b.sqrt() * (0.4 * torch.randn(*shape, 64, 1)).exp()

    model, X = CW.from_matrix(batch()), batch(8)
    criterion, adam = SpectrumLoss(model), torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(600):
        adam.zero_grad()
        criterion(batch()).backward()
        adam.step()
    for found in (model.b, fit(CW.from_matrix(X), X, 300).model.b):
        ratios = found.detach().sort(descending=True).values / (b * math.exp(0.32))
        assert ratios[..., 75:125].mean().item() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("shape", "dtype"), [((30, 40), torch.float64), ((60, 12), torch.cdouble)])
def test_the_gradient_in_unequal_rows_with_dead_features(shape, dtype):
    X = torch.randn(shape, dtype=dtype) * torch.logspace(-1, 1, shape[0])[:, None]
    alive = torch.arange(shape[1]) > 2
    criterion = SpectrumLoss(CW.from_matrix(X * alive))
    assert torch.autograd.gradcheck(
        lambda X: criterion(X * alive), X.requires_grad_(), fast_mode=True, eps=1e-3, atol=1e-6
    )
