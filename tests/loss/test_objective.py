"""`SpectrumLoss` is one function with its own gradient, whatever is fitted or fixed."""

import warnings
from unittest import mock

import pytest
import torch
from torch import func, nn
from torch.testing import assert_close

from benchmarks import training
from torchcnl import CW, SPN, SpectrumLoss
from torchcnl.polynomial import Diagonal, Ginibre, PolynomialModel, Scalar


def noisy(rows=14, columns=8, rank=2):
    Y = torch.randn(rows, columns, dtype=torch.float64)
    Y.diagonal()[:rank] += (rows * columns) ** 0.25 * torch.linspace(2.5, 6, rank)
    return Y


def polynomial(Y):
    X = Scalar(3.0) * Ginibre(14, 8) + Diagonal(Y[0].abs(), (14, 8))
    return PolynomialModel(X.H @ X)


class Semicircle(nn.Module):
    def __init__(self, Y):
        super().__init__()
        self.centre = nn.Parameter(Y.square().sum(0).mean())

    def forward(self, z):
        z = z - self.centre
        return 2 / (z + (z - 20).sqrt() * (z + 20).sqrt())


MODELS = {
    "spn": SPN.from_matrix,
    "spn above its ceiling": lambda Y: SPN.from_matrix(Y, 5.0),
    "spn under its floor": lambda Y: SPN.from_matrix(Y, 0.02),
    "spn with far values": lambda Y: SPN(14, 8, Y[0] * torch.logspace(-2, 2, 8), 2.0),
    "spn with lost signal": lambda Y: SPN(14, 8, 0.3 * Y[0], 2.0),
    "cw": CW.from_matrix,
    "plain cw": lambda Y: CW(8, 14, Y[0]),
    "polynomial": polynomial,
    "own": Semicircle,
}


@pytest.mark.parametrize("role", ["fit", "target"])
@pytest.mark.parametrize("kind", MODELS)
def test_gradcheck_in_every_parameter_and_the_matrix(kind, role):
    Y = noisy()
    criterion = SpectrumLoss(MODELS[kind](Y), role=role)
    names, values = zip(*criterion.named_parameters(), strict=True)
    inputs = [t.detach().clone().requires_grad_() for t in (Y, *values)]

    def loss(Y, *values):
        return func.functional_call(criterion, dict(zip(names, values, strict=True)), Y)

    assert torch.autograd.gradcheck(loss, inputs, fast_mode=True, atol=1e-7, rtol=1e-4)


@pytest.mark.parametrize("role", ["auto", "fit"])
def test_gradcheck_through_a_model_that_learns_nothing(role):
    def loss(Y, a, sigma):
        models = SPN(14, 8, a, sigma, learn=False), CW(8, 14, a, learn=False)
        return torch.stack([SpectrumLoss(model, role=role)(Y) for model in models])

    inputs = [t.double().requires_grad_() for t in (noisy(), 9 * torch.rand(2, 8), torch.tensor(2))]
    assert torch.autograd.gradcheck(loss, inputs, fast_mode=True, atol=1e-7, rtol=1e-4)


def both_forms(criterion, Y, wanted, second=True):
    """The loss and its derivatives, by the kernel and by tensor operations."""
    for is_fused in (True, False):
        with mock.patch("torchcnl._loss.fused_objective.serves", return_value=is_fused):
            loss = criterion(Y)
        assert ("Precomputed" in loss.grad_fn.name()) == is_fused
        first = torch.autograd.grad(loss.sum(), wanted, retain_graph=True)
        (again,) = torch.autograd.grad(loss.sum(), wanted[0], create_graph=True)
        yield loss, first, second and torch.autograd.grad(again.sum(), wanted)


@pytest.mark.parametrize("columns", [1, 2, 7, 11, 70])
@pytest.mark.parametrize("gamma", ["auto", 0.7])
def test_the_kernel_at_any_width(columns, gamma):
    Y = torch.stack([noisy(70, columns, rank % (columns + 1)) for rank in range(12)])
    Y[::3, :, : columns // 4] *= 1e-6
    model = SPN.from_matrix(Y, 10 ** (3 * torch.rand(12) - 2))
    model.a = model.a * 2 * torch.rand(12, columns)
    wanted = [*model.parameters(), *[Y.requires_grad_()][: gamma == "auto"]]
    criterion = SpectrumLoss(model, gamma, reduction="none")
    found = both_forms(criterion, Y if gamma == "auto" else Y.detach(), wanted, second=False)
    assert_close(*found, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("known", [None, "a", "sigma", "matrix"])
@pytest.mark.parametrize("scaled", [False, True])
def test_the_kernels_form_equals_the_plain_one(scaled, known):
    Y = torch.stack([noisy(40, 16, rank) for rank in range(16)] * 4)
    a = torch.linalg.svdvals(Y) * torch.randn(64, 16) * torch.logspace(-1, 0.5, 64)[:, None]
    a[::5, 3:] = 0
    model = SPN(40, 16, a, 4 * 10 ** (4 * torch.rand(64) - 3) * torch.randn(64).sign())
    if scaled:
        state, model = model.state_dict(), SPN.from_matrix(Y)
        model.load_state_dict(state)
    if known in ("a", "sigma"):
        getattr(model, "raw_" * scaled + known).requires_grad_(False)
    inputs = *model.parameters(), Y.requires_grad_(known != "matrix")
    wanted = [tensor for tensor in inputs if tensor.requires_grad]
    found = both_forms(SpectrumLoss(model, reduction="none"), Y, wanted)
    assert_close(*found, rtol=1e-7, atol=1e-11)


@pytest.mark.parametrize("start", [None, 5.0, 0.2])
def test_lbfgs_finds_the_rank(start):
    for rank in (0, 30):
        Y = noisy(90, 60, rank).float()
        training.lbfgs(model := SPN.from_matrix(Y, start), Y)
        assert model.rank == rank and model.noise_std == pytest.approx(1, rel=0.05)


def test_rounding_errors_do_not_set_the_unit():
    Y = torch.randn(40, 20) * (torch.arange(20) < 7)
    assert SPN.from_matrix(Y).unit > 1e-3 * torch.linalg.matrix_norm(Y, 2)


def test_lbfgs_returns_from_an_overshoot_to_almost_no_noise():
    Y = noisy(300, 300, 15)
    training.lbfgs(model := SPN.from_matrix(Y, 0.03), Y)
    assert model.rank == 15 and model.noise_std == pytest.approx(1, rel=0.02)


def test_any_step_of_a_line_search_has_a_finite_higher_loss():
    Y = 1e6 * noisy().float()
    for raw_a, raw_sigma in ((1e4, 0), (-1e4, 1e4), (0, -1e4)):
        criterion = SpectrumLoss(model := SPN.from_matrix(Y))
        start = criterion(Y)
        model.raw_a.data[:3] += raw_a
        model.raw_sigma.data += raw_sigma
        (loss := criterion(Y)).backward()
        assert start < loss < torch.inf and model.raw_a.grad.isfinite().all()


def test_weak_signal_keeps_its_level_and_the_lowest_loss_has_the_final_rank(rng):
    Y, ranks, levels = training.matrices(rng, 100, 50, 3, weak=True)
    at_lowest = training.loop(model := SPN.from_matrix(Y), Y)
    assert (at_lowest == model.rank).all() and (model.rank - ranks).abs().float().mean() <= 1
    assert_close(model.noise_std, levels, rtol=0.2, atol=0)


@pytest.mark.parametrize("method", training.ABLATIONS)
def test_without_the_divergence_the_rank_is_lost(method, rng):
    Y = noisy(60, 30, 6)[None]
    assert training.train(method, "default start", Y, torch.ones(1), rng)[0] == 0


def test_a_tall_matrix_does_not_stall_at_too_little_noise():
    ranks, starts = [0, 5, 30] * 2, torch.tensor([1.0, 0.2]).repeat_interleave(3)
    Y = torch.stack([noisy(2000, 50, rank) for rank in ranks])
    training.loop(model := SPN.from_matrix(Y, starts), Y)
    assert model.rank.tolist() == ranks and (model.noise_std - 1).abs().max() < 0.02


def test_values_at_zero_come_back():
    Y = noisy(80, 40, 5)
    model = SPN.from_matrix(Y)
    model.a = 0.0
    training.loop(model, Y, 600)
    assert model.rank == 5


def test_a_known_signal_of_full_rank_gives_the_noise_under_it():
    a = torch.linspace(1, 2, 60).double()
    Y = torch.eye(240, 60) * a + 0.1 * torch.randn(240, 60) / 60**0.5
    model = SPN.from_matrix(Y)
    model.a = a
    model.raw_a.requires_grad_(False)
    training.lbfgs(model, Y)
    assert model.sigma.item() == pytest.approx(0.1, rel=0.1)


def test_a_model_that_learns_nothing_stays_a_target():
    a, Y = torch.ones(8, dtype=torch.float64), noisy()
    holder = nn.ModuleList([SpectrumLoss(target := SPN(14, 8, a, 0.1, learn=False))])
    frozen = SpectrumLoss(SPN(14, 8, a, 0.1).requires_grad_(False))
    assert not list(holder.requires_grad_(True).parameters()) and target.a is a
    assert_close(holder[0](Y), frozen(Y))
    assert set(target.state_dict()) == {"a", "sigma"} and target.float().a.dtype == torch.float32
    with pytest.warns(UserWarning, match="learn=False") as caught:
        frozen.requires_grad_(True)(Y), frozen(Y)
    assert len(caught) == 1
    with pytest.raises(ValueError, match="learn=False"):
        SPN.from_matrix(Y, learn=False)
    with pytest.raises(ValueError, match="convert a itself"):
        SPN(14, 8, nn.Parameter(a), learn=False, dtype=torch.float32)
    with pytest.raises(ValueError, match="a has 8 NaN"):
        SPN(14, 8, a * torch.nan, learn=False)


def test_a_graph_that_would_be_cut_is_named():
    output = nn.Linear(3, 8)(torch.ones(3))
    for build in (
        lambda: SPN(14, 8, output),
        lambda: SPN(9, 8, sigma=output[0]),
        lambda: CW(8, 4, output),
    ):
        with pytest.warns(UserWarning, match="learn=False"):
            build()
    with warnings.catch_warnings(action="error"):
        SPN(14, 8, output.detach()), SPN.from_matrix(nn.Linear(8, 14).weight)


def test_a_network_learns_to_predict_the_model():
    Y, network = noisy(80, 40, 4) / 40**0.5, nn.Linear(1, 41)
    adam = torch.optim.Adam(network.parameters(), 0.01)
    for _ in range(500):
        output = network(torch.ones(1))
        model = SPN(80, 40, 3 * output[1:], output[0].exp(), learn=False)
        adam.zero_grad()
        SpectrumLoss(model, role="fit")(Y).backward()
        adam.step()
    assert model.rank == 4 and model.sigma.item() == pytest.approx(1, rel=0.05)


def test_a_frozen_polynomial_draws_a_matrix_to_itself():
    Z = Ginibre(48, 24)
    target, W = PolynomialModel(Z.H @ Z), (0.5 * torch.randn(48, 24)).requires_grad_()
    expected = torch.stack([target.sample() for _ in range(100)]).sqrt().mean(0).flip(0)
    criterion, adam = SpectrumLoss(target), torch.optim.Adam([W], 0.01)
    for _ in range(250):
        adam.zero_grad()
        criterion(W).backward()
        adam.step()
    assert (torch.linalg.svdvals(W) - expected).norm() < 0.03 * expected.norm()


def test_a_zero_matrix_is_named():
    criterion = SpectrumLoss(SPN(14, 8, torch.ones(8), 0.05, learn=False))
    with pytest.warns(UserWarning, match="no gradient"):
        criterion(torch.zeros(14, 8, requires_grad=True))
