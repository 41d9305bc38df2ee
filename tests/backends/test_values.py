"""Every back end against answers that are known."""

import math

import pytest
import torch
from helpers import double, reference_cases, relative_error

import torchcnl
from torchcnl._backends import native, tensor
from torchcnl._backends.problem import Problem
from torchcnl.functional import cw_cauchy, spn_cauchy

BACKENDS = ["native", "torch"]


@pytest.mark.parametrize("backend", [*BACKENDS, "portable", "reference"])
def test_reference_values_and_gradients(backend, device, monkeypatch):
    if backend == "portable":
        monkeypatch.setattr(native, "_PORTABLE", True)
        backend = "native"
    for problem, expected in reference_cases():
        # The paper's iteration takes minutes near the axis.
        rows = problem.z.imag > (0.004 * problem.z.abs() if backend == "reference" else 0)
        z = problem.z[rows, None].to(device).requires_grad_()
        theta = problem.theta.to(device).repeat(len(z), 1).requires_grad_()
        inputs = {"dG_dz": z, "dG_dlast": theta}
        if problem.model == "spn":
            inputs["dG_dsigma"] = sigma = problem.sigma.to(device).repeat(len(z)).requires_grad_()
            G = spn_cauchy(z, theta, sigma, problem.p, backend)
        else:
            G = cw_cauchy(z, theta, problem.d, backend)
        bound = 1e-5 if backend == "reference" else 1e-9
        assert relative_error(G.detach().cpu()[:, 0], expected["G"][rows]) < bound
        for name, value in inputs.items():
            re, im = (
                torch.autograd.grad(part.sum(), value, retain_graph=True)[0]
                for part in (G.real, G.imag)
            )
            found = torch.complex(re.real, im.real).reshape(len(z), -1)[:, -1]
            assert relative_error(found.cpu(), expected[name][rows]) < bound


@pytest.mark.parametrize("backend", [*BACKENDS, "reference"])
@pytest.mark.parametrize("p", [10, 35])
def test_marchenko_pastur(backend, p, device):
    z, kappa = torch.linspace(-1, 10, 23, dtype=torch.float64, device=device) + 0.2j, p / 10
    root = (z - (1 + kappa**0.5) ** 2).sqrt() * (z - (1 - kappa**0.5) ** 2).sqrt()
    expected, ones = (z + 1 - kappa - root) / (2 * z), z.real.new_ones(p)
    bound = 1e-5 if backend == "reference" else 1e-11
    assert relative_error(cw_cauchy(z, ones, 10, backend), expected) < bound
    assert relative_error(spn_cauchy(z, 0 * ones[:10], 1.0, p, backend), expected) < bound


@pytest.mark.parametrize("backend", [*BACKENDS, "reference"])
def test_no_noise_and_no_signal_are_valid(backend):
    z, a = double([0.3, 5]) + 0.01j, double([0, 0.5, 2])
    assert (
        relative_error(spn_cauchy(z, a, 0.0, 4, backend), (1 / (z[:, None] - a**2)).mean(-1)) < 1e-6
    )
    assert relative_error(spn_cauchy(z, 0 * a, 0.0, 4, backend), 1 / z) < 1e-6


@pytest.mark.parametrize("complex_noise", [False, True])
@pytest.mark.parametrize(("kind", "p"), [("spn", 500), ("cw", 500), ("cw", 150)])
def test_simulated_matrices(kind, p, complex_noise):
    if kind == "spn":
        model = torchcnl.SPN(p, 300, torch.rand(300), 0.4)
    else:
        model = torchcnl.CW(p, 300, 2 * torch.rand(p) - 0.7)
    z = torch.linspace(-1, 3, 9) + 0.3j
    observed = (1 / (z[:, None] - model.sample(complex=complex_noise))).mean(-1)
    assert relative_error(model(z).detach(), observed) < 0.03


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["spn", "cw", "empirical"])
@pytest.mark.parametrize("scale", [1e-9, 1.0])
def test_many_points_on_compressed_atoms(kind, dtype, scale):
    t = torch.rand(2, 700, dtype=dtype)
    t[:, :100] = 0
    z = scale * (t[:, :600] + 0.08 * (torch.tan(math.pi * torch.rand(2, 600, dtype=dtype)) + 1j))
    sigma = t.new_full((2,), 0.2 * scale**0.5) if kind == "spn" else None
    problem = Problem(
        kind, 700, 700, z, (scale * t).sqrt() if kind == "spn" else scale * (t - 0.2), sigma
    )
    G, exact = native.solve(problem)[0], tensor.solve(problem)[0]
    bound = 1e-11 if dtype == torch.float64 else 2e-6
    assert relative_error(G.imag, exact.imag) < bound
    grad = 1j / exact.imag
    for ours, theirs in zip(
        *(b.backward(problem, exact, grad) for b in (native, tensor)), strict=True
    ):
        assert (ours - theirs).abs().max() <= 10 * bound * theirs.abs().max()


def test_results_repeat_and_do_not_depend_on_threads(device):
    model = torchcnl.SPN(300, 200, torch.rand(3, 200).double(), 0.1, device=device)
    z = torch.rand(501, dtype=torch.float64, device=device) + 0.01j
    found, before = [], torch.get_num_threads()
    for threads in (2, 2, 1, 5):
        torch.set_num_threads(threads)
        found.append(torch.autograd.grad(model(z).imag.sum(), model.a)[0])
    torch.set_num_threads(before)
    assert torch.equal(found[0], found[1])
    torch.testing.assert_close(found[2], found[3], rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("gamma", [0.01, 0.1, 1.0])
def test_few_sweeps_in_the_papers_setting(gamma):
    for model in (
        torchcnl.SPN(50, 50, torch.rand(50), 0.1),
        torchcnl.CW(50, 50, 0.2 * torch.rand(50) - 0.1),
    ):
        torchcnl.CauchyNoiseLoss(gamma, num_samples=2000)(model.double(), model.sample())
        assert 1 <= model.status.mean_iterations <= 6


@pytest.mark.parametrize(("dtype", "bound"), [(torch.float64, 1e-9), (torch.float32, 1e-4)])
@pytest.mark.parametrize("kind", ["spn", "cw"])
@pytest.mark.parametrize(
    ("d", "gamma", "gaps"), [(40, 0.1, True), (1500, 0.01, False), (1500, 0.004, True)]
)
def test_crowds_of_points_and_panels_of_atoms_change_nothing(d, gamma, gaps, kind, dtype, bound):
    theta = torch.rand(2, d, dtype=torch.float64).float().double()
    theta = (theta + (3 * theta).floor()) / 3 if gaps else theta
    theta, x = theta.float(), torch.rand(2, 1100) * (1 if d > 40 else 0.5)
    noise = torch.tan(torch.pi * torch.rand_like(x))
    sigma = torch.tensor([0.02, 0.1]) if kind == "spn" else None
    parts = [None if v is None else v.to(dtype) for v in (x, theta - 0.25, sigma)]
    problem = Problem(kind, d, d if kind == "spn" else 20 * d, *parts)
    loss, status, found = native.sampled_loss(problem, noise.to(dtype), gamma, 0.0, True)

    x, theta, sigma = (None if v is None else v.double() for v in parts)
    exact = problem._replace(z=x + gamma * (noise.double() + 1j), theta=theta, sigma=sigma)
    # A few points at a time are swept atom by atom.
    few = [exact._replace(z=z) for z in exact.z.split(25, -1)]
    G = [native.solve(part)[0] for part in few]
    by = [native.backward(part, g, -1j / (1100 * g.imag)) for part, g in zip(few, G, strict=True)]
    by_z, by_theta, by_sigma = zip(*by, strict=True)
    expected = [
        -(torch.cat(G, -1).imag / -torch.pi).log().mean(-1),
        sum(by_theta),
        sum(by_sigma),
        torch.cat(by_z, -1).real,
    ]
    assert (status > 0).all()
    for ours, theirs in zip(
        [loss, found[:, :d], found[:, d], found[:, d + 1 :]], expected, strict=True
    ):
        assert (ours - theirs).abs().max() <= bound * theirs.abs().max()
