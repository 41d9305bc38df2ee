import copy
import functools
import math
import operator
import pickle

import numpy as np
import pytest
import torch
from helpers import double, events
from torch.testing import assert_close

import torchcnl
from benchmarks.polynomials import GALLERY, gram, ramp, random_polynomial
from torchcnl.polynomial import (
    Dense,
    Diagonal,
    Ginibre,
    Haar,
    PolynomialModel,
    Scalar,
    Wigner,
    inverse,
)

BACKENDS = pytest.mark.parametrize("backend", ["native", "torch"])
Z = torch.cat([double([-1, 0, 0.3, 1, 2.5, 1e5]) + 1j * gamma for gamma in (1, 0.003)])


def value_and_gradients(model, parameters):
    z = Z.clone().requires_grad_()
    G = model(z)
    return G, torch.autograd.grad((G.imag.neg().log() + G.real).sum(), [z, *parameters])


def sampling_error(model, z, draws):
    """The distance from simulation, in units of its standard error and of 1 / d^2 of bias."""
    samples = torch.stack(
        [(1 / (z[:, None] - model.sample(complex=True))).mean(-1) for _ in range(draws)]
    )
    allowed = samples.std(0) / draws**0.5 + samples.abs().mean(0) / model.d**2 + 1e-9
    return float(((samples.mean(0) - model(z).detach()).abs() / allowed).max())


@BACKENDS
@pytest.mark.parametrize(("p", "d"), [(7, 7), (11, 5), (4, 9)])
def test_the_built_in_models(backend, p, d):
    noise, B = Ginibre(p, d), ramp(-1, 2, p)
    pairs = [(noise.H @ B @ noise, [B.values], torchcnl.CW(p, d, B.values.detach()))]
    if p >= d:
        A, sigma = ramp(0, 1, d, shape=(p, d)), Scalar(0.3)
        pairs.append(
            (
                gram(A + sigma * noise),
                [A.values, sigma.value],
                torchcnl.SPN(p, d, A.values.detach(), 0.3),
            )
        )
    for expression, parameters, twin in pairs:
        ours = value_and_gradients(PolynomialModel(expression, backend), parameters)
        assert_close(ours, value_and_gradients(twin, twin.parameters()), rtol=1e-9, atol=1e-10)


@BACKENDS
@pytest.mark.parametrize("factors", [1, 2, 5, 8])
def test_fuss_catalan(backend, factors):
    model = PolynomialModel(
        gram(functools.reduce(operator.matmul, [Ginibre(3) for _ in range(factors)])), backend
    )
    w = Z * model(Z)
    assert_close(w, 1 + w ** (factors + 1) / Z, rtol=1e-9, atol=1e-10)
    moments = [math.comb((factors + 1) * k, k) / (factors * k + 1) for k in range(60)]
    far = double([30.0, -40.0]) + 40j
    assert_close(model(far), sum(m / far ** (k + 1) for k, m in enumerate(moments)))


@BACKENDS
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_free_sums_of_semicircles(backend, unit):
    S = Wigner(4)
    model = PolynomialModel(unit * sum([0.3 * S, 0.3 * S, -0.8 * Wigner(4), 0.5]), backend)
    z = Z - 0.5
    assert_close(
        unit * model(unit * Z), 2 / (z + (z - 2).sqrt() * (z + 2).sqrt()), rtol=1e-9, atol=0
    )


@pytest.mark.parametrize("name", GALLERY)
def test_against_simulation(name):
    model = PolynomialModel(GALLERY[name](48)).double()
    values = model.sample()
    assert sampling_error(model, values[4::10] + 0.2j * values.std(), 40) < 4


@pytest.mark.parametrize("name", GALLERY)
def test_derivatives(name):
    model = PolynomialModel(GALLERY[name](4)).double()
    names = [name for name, _ in model.named_parameters()]

    def G(z, *values):
        return torch.func.functional_call(model, dict(zip(names, values, strict=True)), z)

    inputs = [
        t.detach().clone().requires_grad_() for t in (double([0.4, 2]) + 0.3j, *model.parameters())
    ]
    assert torch.autograd.gradcheck(G, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(G, inputs, fast_mode=True)


@pytest.mark.parametrize("seed", range(30))
def test_random_expressions_near_the_axis(seed):
    """Warm and cold starts agree, and the whole line of values is one analytic function."""
    expression = random_polynomial(np.random.default_rng(seed), 40, most=math.inf)
    model = PolynomialModel(expression).double()
    values = model.sample()
    width = float(values[-1] - values[0])
    width = width if width > 1e-9 else 1.0  # terms may cancel to a constant
    x = torch.linspace(values[0] - 2 * width, values[-1] + 2 * width, 10_001, dtype=torch.float64)
    low = model(x + 1e-3j * width)
    z = values[::13] + 0.2j * width
    assert sampling_error(model, z, 12) < 6
    # Poisson's integral carries the values near the axis up to where simulation checks them.
    kernel = (z.imag[:, None] - 1e-3 * width) / (
        (x - z.real[:, None]) ** 2 + (z.imag[:, None] - 1e-3 * width) ** 2
    )
    assert_close(kernel @ low.imag * (x[1] - x[0]) / math.pi, model(z).imag, rtol=2e-3, atol=0)
    model.backend = "torch"
    assert_close(model(x[3900:6100:200] + 1e-3j * width), low[3900:6100:200], rtol=1e-6, atol=0)


@BACKENDS
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_inverses_and_rotations_that_cancel(backend, unit):
    X, U, M = Ginibre(7, 4), Haar(4), Dense(np.random.default_rng(0).normal(size=(4, 4)))
    W, z = gram(X @ ramp(1, 2, 4)), Z[:5] / 3
    shifted = unit * (W + 1)
    for expression, twin in (
        (inverse(inverse(unit * W)) / unit, W),
        (W @ inverse(shifted) @ W * unit, W - 1 + inverse(W + 1)),
        (gram(unit * inverse(unit * (U + 3)) @ (U + 3) @ X.H), gram(X.H)),
        (U @ (M + M.H) @ U.H + W, W + (V := Haar(4)).H @ (M + M.H) @ V),
    ):
        found = PolynomialModel(expression, "auto" if backend == "native" else backend)(z)
        assert_close(found, PolynomialModel(twin)(z), rtol=1e-8, atol=0)


@BACKENDS
def test_kesten_mckay(backend):
    model = PolynomialModel(sum(U + U.H for U in (Haar(5), Haar(5))), backend)
    root = (Z - 12**0.5).sqrt() * (Z + 12**0.5).sqrt()
    assert_close(model(Z), 3 / (Z + 2 * root), rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    "argument",
    [
        lambda: Wigner(4) + 2,
        lambda: Ginibre(4),
        lambda: gram(Ginibre(3, 4)),
        lambda: 1 + Haar(4),
        lambda: Diagonal([0.0, 1, 2, 3]),
    ],
)
def test_a_singular_inverse_is_named(argument):
    term = inverse(argument())
    model = PolynomialModel(gram(inverse(term + 1j) @ Ginibre(4)))
    for call in (lambda: model(Z), model.sample, model.support):
        with pytest.raises(ValueError, match=r"^inverse\(.* does not exist") as caught:
            call()
        assert "0+1j" not in str(caught.value) and "0-1j" not in str(caught.value)
    model.check = False
    assert model(Z).isnan().all()


def test_an_inverse_inside_a_ring_of_eigenvalues():
    model = PolynomialModel(gram(inverse(0.5 + Haar(5)))).double()
    assert_close(model.support(), double([[4 / 9, 4]]))
    assert_close(PolynomialModel(gram(0.5 + Haar(5)))(double(0)), double(-4 / 3))


def test_fixed_letters_keep_their_graph():
    leaf = torch.nn.Parameter(torch.tensor([1.0, 2.0]))
    D, scale = Diagonal(leaf, learn=False), Scalar(2 * leaf[0], learn=False)
    model = PolynomialModel(scale * gram(Ginibre(2) @ D @ Diagonal(np.ones(2), learn=False)))
    model.expect(lambda x: x).backward()
    assert_close(leaf.grad, torch.tensor([7.0, 4.0]))
    assert not list(model.parameters()) and leaf.dtype == torch.float32
    with pytest.warns(UserWarning, match="learn=False"):
        Diagonal(2 * leaf)


@pytest.mark.parametrize("start", [3, 1 / 3])
def test_a_fit_of_rotations_and_inverses(start):
    def build(factor):
        U, gain, ridge = Haar(100), Scalar(1.5 * factor), Scalar(0.5 / factor)
        D = ramp(0, 1, 100, learn=False)
        return PolynomialModel(gain * U @ D @ U.H + inverse(gram(Ginibre(100)) + ridge))

    data, model = build(1).sample(), build(start)
    assert torchcnl.fit(model, data, steps=100).reliable
    assert [p.item() for p in model.parameters()] == pytest.approx([1.5, 0.5], abs=0.08)
    for loss in (
        lambda model: torchcnl.CauchyNoiseLoss(0.2, num_samples=500)(model, data),
        lambda model: torchcnl.SpectrumLoss(model)(data.diag()),
    ):
        assert loss(model) < loss(build(start))


def test_a_dense_letter_that_is_diagonal():
    A, noise, C = ramp(0, 1, 4, shape=(6, 4)), Ginibre(6, 4), ramp(1, 2, 4)
    full = Dense(torch.eye(6, 4) * A.values.detach())
    assert_close(*(PolynomialModel(gram(M + noise @ C))(Z) for M in (A, full)), rtol=1e-8, atol=0)
    with pytest.raises(ValueError, match="may be at most 4000"):
        PolynomialModel(gram(Dense(torch.ones(1500, 2))))


@BACKENDS
def test_batches(backend):
    def build(values, sigma):
        return PolynomialModel(gram(Diagonal(values) + Scalar(sigma) * Ginibre(3)), backend)

    values, sigma = torch.rand(2, 1, 3).double(), torch.rand(4).double()
    model = build(values, sigma)
    assert model.sample().shape == (2, 4, 3) and model.density([0.5], 0.1).shape == (2, 4, 1)
    assert_close(model(Z)[1, 2], build(values[1, 0], sigma[2])(Z))
    torchcnl.CauchyNoiseLoss(0.3)(model, model.sample()).backward()
    assert all(parameter.grad.abs().min() > 0 for parameter in model.parameters())


def test_copies_and_state_dicts():
    def build(start):
        noise = Scalar(start, name="sigma") * Wigner(3)
        return PolynomialModel(Diagonal([0, start, 1], learn=False) + noise)

    model, other = build(0.5), build(2.0)
    assert list(model.state_dict()) == ["letters.D1.values", "letters.sigma.value"]
    other.load_state_dict(model.state_dict())
    for twin in (other, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_close(twin(Z), model(Z))
        twin.letters.sigma.value.data *= 2
        assert not torch.allclose(twin(Z), model(Z))


@pytest.mark.parametrize("start", [3, 1 / 3])
def test_both_losses_and_fit_recover_the_parameters(start, tmp_path):
    def build(factor):
        spread, sigma = Scalar(0.3 * factor), Scalar(1.5 / factor)
        Y = sigma * (1 + spread * ramp(-1, 1, 150, learn=False)) @ Ginibre(150, 100)
        return PolynomialModel(gram(Y)), lambda: [abs(spread.value.item()), abs(sigma.value.item())]

    data, (model, found) = build(1)[0].sample(), build(start)
    result = torchcnl.fit(model, data, steps=200, log_dir=tmp_path)
    assert found() == pytest.approx([0.3, 1.5], abs=0.08) and result.reliable
    assert events(tmp_path).Images("density") and result.plot()
    root = torch.eye(150, 100) * data.sqrt()
    matched = torchcnl.SpectrumLoss(model)
    assert_close(matched(root), matched(root.T @ root))
    assert matched(root) < 1e-3 < torchcnl.SpectrumLoss(build(start)[0])(root)
    criterion = torchcnl.CauchyNoiseLoss(0.5, method="quadrature")
    assert criterion(model, data) < criterion(build(start)[0], data)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda X, S: X @ X, r"X \(3 x 2\) and X \(3 x 2\) cannot be multiplied"),
        (lambda X, S: X + S, "cannot be added"),
        (lambda X, S: X + 1, "not square"),
        (lambda X, S: X, "write Y.H @ Y"),
        (lambda X, S: S + S @ X.H @ X, "the term S @ X.H @ X"),
        (lambda X, S: 1j * S, "nothing matches"),
        (lambda X, S: S * S, "multiply matrices with @"),
        (lambda X, S: S + torch.eye(2), "wrap it in"),
        (lambda X, S: Scalar(1.0), "matrix letter"),
        (lambda X, S: inverse(X), "no inverse, since it is not square"),
        (lambda X, S: inverse(Scalar(2.0)), "inverse takes a matrix"),
        (lambda X, S: inverse(X.H @ X) @ S, r"the term inverse\(X.H @ X\) @ S"),
        (lambda X, S: Diagonal([1.0], (3, 2)), "not the diagonal"),
    ],
)
def test_an_error_names_the_term(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        PolynomialModel(build(Ginibre(3, 2, name="X"), Wigner(2, name="S")))


def test_symmetry_that_shows_only_when_multiplied_out():
    S, T, D, E = Wigner(3), Wigner(3), ramp(0, 1, 3), ramp(2, 1, 3)
    assert_close(PolynomialModel(S @ (S + T) + T @ (S + T))(Z), PolynomialModel((S + T) ** 2)(Z))
    for expression, values in (
        (D @ E, D.values * E.values),
        (D @ inverse(D @ E + 1), D.values / (D.values * E.values + 1)),
    ):
        twin = PolynomialModel(Diagonal(values, learn=False) + S)
        assert_close(PolynomialModel(expression + S)(Z), twin(Z))


@BACKENDS
def test_bad_points_and_parameters(backend):
    sigma = Scalar(1.0, name="sigma")
    model = PolynomialModel(sigma * Wigner(3), backend)
    with pytest.raises(ValueError, match="Im z > 0"):
        model(Z.conj())
    sigma.value.data.fill_(math.nan)
    with pytest.raises(ValueError, match="sigma is nan"):
        model(Z)
    model.check = False
    assert model(Z).isnan().all() and not model.status.ok


def test_crowded_points_give_the_loss_of_the_built_in_model():
    a = torch.linspace(0, 1, 20, dtype=torch.float64)
    Y = Diagonal(a, shape=(30, 20)) + Scalar(0.2) * Ginibre(30, 20)
    models, found = (PolynomialModel(gram(Y)).double(), torchcnl.SPN(30, 20, a, 0.2)), []
    data = models[1].sample().detach().requires_grad_()
    for model in models:
        criterion = torchcnl.CauchyNoiseLoss(0.1, num_samples=2000)
        loss = criterion(model, data, generator=torch.Generator().manual_seed(0))
        gradients = torch.autograd.grad(loss, [data, *model.parameters()])
        found.append(torch.cat([loss[None], *(g.flatten() for g in gradients)]))
    assert_close(*found, rtol=1e-7, atol=1e-9)
