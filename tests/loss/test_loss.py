import itertools
import math

import pytest
import torch
from helpers import double
from scipy.integrate import quad

import torchcnl
from torchcnl import CauchyNoiseLoss


@pytest.mark.parametrize(("gamma", "shift"), [(0.3, 0), (0.003, 0), (0.02, 3)])
def test_quadrature_against_adaptive_integration(model, gamma, shift):
    data = model.sample() + shift

    @torch.no_grad()
    def integrand(angle):
        x = math.tan(angle)
        observed = (gamma / math.pi / ((x - data) ** 2 + gamma**2)).mean()
        return -float(observed * model.density(double(x), gamma).log()) * (1 + x * x)

    cuts = [-math.pi / 2, *data.atan().tolist(), math.pi / 2]
    expected = sum(
        quad(integrand, *ends, epsabs=1e-9, epsrel=1e-9, limit=200)[0]
        for ends in itertools.pairwise(cuts)
    )
    assert CauchyNoiseLoss(gamma, method="quadrature")(model, data).item() == pytest.approx(
        expected, abs=1e-7
    )


def test_quadrature_of_a_point_mass_is_the_cauchy_entropy():
    model = torchcnl.SPN(1, 1, double([2.0]), 0.0)
    loss = CauchyNoiseLoss(0.5, method="quadrature")(model, double([4.0]))
    assert loss.item() == pytest.approx(math.log(4 * math.pi * 0.5), abs=1e-8)


def test_quadrature_is_the_mean_of_the_sampled_form(model):
    data, found = model.sample().requires_grad_(), []
    for criterion in (
        CauchyNoiseLoss(0.2, method="quadrature"),
        CauchyNoiseLoss(0.2, num_samples=400_000),
    ):
        loss = criterion(model, data)
        found.append((loss, torch.autograd.grad(loss, [data, *model.parameters()])))
    torch.testing.assert_close(*found, atol=0.012, rtol=0)


@pytest.mark.parametrize("shape", [(), (2, 3)])
@pytest.mark.parametrize("scale", [1e-60, 1, 1e60])
def test_the_one_call_form_equals_the_plain_one(model, shape, scale):
    factor = scale**0.5 if model._kind == "spn" else scale
    model = type(model)(
        model.p,
        model.d,
        *(factor * v.detach().expand((*shape, *v.shape)) for v in model.parameters()),
    )
    data, weights, found, calls = (
        model.sample().requires_grad_(),
        torch.rand(shape).double(),
        [],
        [],
    )
    criterion = CauchyNoiseLoss(
        scale * weights if shape else 0.1 * scale,
        weights / factor if shape else 0.2 / factor,
        num_samples=70,
        reduction="none",
    )
    for _ in range(2):
        loss = criterion(model, data, generator=torch.Generator().manual_seed(0))
        found.append((loss, torch.autograd.grad(loss, [data, *model.parameters()], weights)))
        model.register_forward_hook(lambda *_: calls.append(1))
    assert calls == [1]
    torch.testing.assert_close(*found, atol=0, rtol=1e-9)


def test_l1_is_on_the_spectrum_alone(model):
    data = model.sample()
    plain, penalised = (CauchyNoiseLoss(0.1, l1, "quadrature")(model, data) for l1 in (0, 0.5))
    torch.testing.assert_close(penalised - plain, 0.5 * next(model.parameters()).abs().sum())


def test_one_gamma_for_each_batch_entry(model):
    data, gammas = model.sample(), [0.05, 0.7]
    together = CauchyNoiseLoss(double(gammas), method="quadrature", reduction="none")(model, data)
    apart = [CauchyNoiseLoss(gamma, method="quadrature")(model, data) for gamma in gammas]
    torch.testing.assert_close(together, torch.stack(apart))


def test_a_fixed_grid_that_is_too_coarse_is_refused(model):
    with pytest.raises(ValueError, match="raise num_nodes"):
        CauchyNoiseLoss(1e-4, method="quadrature", num_nodes=64)(model, model.sample())


@pytest.mark.parametrize("method", ["sample", "quadrature"])
def test_bad_input_is_named(model, method):
    data, criterion = model.sample(), CauchyNoiseLoss(method=method, num_samples=1)
    for values, message in (
        (data.index_fill(0, torch.tensor(2), math.inf), r"eigenvalues has 1 NaN.*index \[2\]"),
        (data[:0], "eigenvalues is empty"),
        (data[:2], "eigenvalues must have d="),
        (data.to("meta"), "eigenvalues is on meta"),
    ):
        with pytest.raises(ValueError, match=message):
            criterion(model, values)
    next(model.parameters()).data[1] = math.nan
    with pytest.raises(ValueError, match=r"[ab] has 1 NaN"):
        criterion(model, data)
    model.check = False
    assert criterion(model, data).isnan() and "NaN or infinite parameter" in repr(model.status)


@pytest.mark.parametrize(
    "options", [{"gamma": 0}, {"gamma": math.nan}, {"l1": -1}, {"method": "x"}, {"num_samples": 0}]
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        CauchyNoiseLoss(**options)
