"""Means, quantiles and edges, against closed forms, quadrature of known densities, and draws."""

import math

import numpy as np
import pytest
import torch
from helpers import double
from scipy.integrate import quad
from torch.testing import assert_close

from benchmarks.polynomials import GALLERY, gram, product
from torchcnl import CW, SPN, ConvergenceError
from torchcnl.polynomial import Diagonal, Ginibre, Haar, PolynomialModel, Scalar, Wigner, inverse


def close(found, expected, tolerance=1e-7):
    assert_close(found, torch.as_tensor(expected, dtype=found.dtype), rtol=0, atol=tolerance)


def polynomial(expression):
    return PolynomialModel(expression).double()


def follows(model, density, low, high, atoms=()):
    """The model has this density from `low` to `high`, and these (place, mass) besides."""

    def mean(f, end=high):
        inside = quad(lambda x: f(x) * density(x), low, end, epsabs=1e-11, points=[kink])[0]
        return inside + sum(mass * f(x) for x, mass in atoms if end == high or x < end)

    kink, x = 0.7 * low + 0.3 * high, 0.4 * low + 0.6 * high
    close(model.support(), sorted([[low, high], *([x, x] for x, _ in atoms)]))
    close(model.expect(lambda x: x**3), mean(lambda x: x**3))
    close(model.expect(lambda x: (x - kink).abs()), mean(lambda x: abs(x - kink)))
    close(model.expect(lambda x: x.abs().sqrt()), mean(lambda x: abs(x) ** 0.5))
    below = mean(lambda x: 1, x)
    for found in (model.cdf(x), model.expect(lambda t: t <= x)):
        close(found, below)
    ends = [low, high, *(x for x, _ in atoms)]
    close(model.quantile([0, below, 1]), [min(ends), x, max(ends)])
    close(model(double([-9.0])), [mean(lambda x: 1 / (-9 - x))])
    for place, mass in atoms:
        close(model.cdf([place - 0.01, place]).diff(), [mass])
        close(model.quantile(model.cdf(place).item() - mass / 2), place)


EDGES = 0.5 - 3**0.5 / 4, 0.5 + 3**0.5 / 4


def root(x, low, high):
    return math.sqrt((high - x) * (x - low))


@pytest.mark.parametrize(
    ("kind", "p"), [("cw", 5), ("cw", 10), ("spn", 10), ("spn", 30), ("any", 5), ("any", 10)]
)
def test_marchenko_pastur(kind, p):
    model = {
        "cw": lambda: CW(p, 10, np.ones(p)),
        "spn": lambda: SPN(p, 10, np.zeros(10), 1.0),
        "any": lambda: polynomial(gram(Ginibre(p, 10))),
    }[kind]()
    k = p / 10
    low, high = (1 - k**0.5) ** 2, (1 + k**0.5) ** 2
    atoms = [(0, 1 - k)] * (k < 1)
    follows(model, lambda x: root(x, low, high) / (2 * math.pi * x), low, high, atoms)
    if k >= 1:
        close(model.expect(torch.log), k * math.log(k) - (k - 1) * math.log(k - 1 or 1) - 1)
    else:
        with pytest.raises(ValueError, match=r"not finite at 0, where the spectrum has 0\.5"):
            model.expect(torch.log)


def test_the_semicircle_and_the_arcsine():
    model, U = polynomial(Wigner(4)), Haar(4)
    follows(model, lambda x: root(x, -2, 2) / (2 * math.pi), -2, 2)
    close(model.expect(lambda x: x.abs().log()), -0.5)
    close(model.expect(lambda x: x ** double([[2], [4], [6]])), [1, 2, 5])
    close(model.expect(lambda x: (1j * x).exp()), 0.5767248077568734)  # J_1(2)
    model, x = polynomial(U + U.H), torch.linspace(-2, 2, 9, dtype=torch.float64)
    follows(model, lambda x: 1 / (math.pi * root(x, -2, 2)), -2, 2)
    close(model.cdf(x), 0.5 + (x / 2).asin() / math.pi)


@pytest.mark.parametrize("rows", [40, 6])
def test_wachter(rows):
    """With fewer rows than columns in Y there is an atom at 1."""
    X, Y, a, b = Ginibre(30, 10), Ginibre(rows, 10), 3, rows / 10
    low, high = (((a * (a + b - 1)) ** 0.5 + s * b**0.5) ** 2 / (a + b) ** 2 for s in (-1, 1))
    model = polynomial(X @ inverse(gram(X) + gram(Y)) @ X.H)

    def density(x):
        return (a + b) * root(x, low, high) / (2 * math.pi * x * (1 - x)) / a

    follows(model, density, low, high, [(0, 1 - 1 / a)] + [(1, (1 - b) / a)] * (b < 1))


def test_the_f_matrix():
    X, Y, y1, y2 = Ginibre(30, 10), Ginibre(40, 10), 1 / 3, 1 / 4
    h = (y1 + y2 - y1 * y2) ** 0.5
    low, high = ((1 - h) / (1 - y2)) ** 2, ((1 + h) / (1 - y2)) ** 2

    def density(x):
        return (1 - y2) * root(x, low, high) / (2 * math.pi * x * (y1 + y2 * x)) * y1

    model = polynomial(X @ inverse(gram(Y) / 4) @ X.H / 3)
    follows(model, density, low, high, [(0, 1 - y1)])


def test_spectra_of_atoms_alone():
    X = Ginibre(30, 10)
    for model in (polynomial(X @ inverse(gram(X)) @ X.H), SPN(3, 3, double([0, 1, 0]), 0.0)):
        close(model.support(), [[0, 0], [1, 1]])
        close(model.cdf([-math.inf, -1e-9, 0, 0.5, 1, math.inf]), [0, 0, *[2 / 3] * 2, 1, 1])
        close(model.quantile([0, 2 / 3, 0.7]), [0, 0, 1])
        close(model.expect(torch.sqrt), 1 / 3)


def test_kinks_and_thresholds_on_an_atom():
    """Two projections in general position share a quarter of the space."""
    U, P, Q = Haar(4), Diagonal(double([1, 1, 1, 0])), Diagonal(double([1, 1, 0, 0]))
    model, entr = PolynomialModel(gram(Q @ U @ P)), torch.special.entr
    inner = quad(lambda x: entr(double([x, 1 - x])).sum() * root(x, *EDGES) / (x - x * x), *EDGES)
    close(model.expect(lambda x: entr(x) + entr(1 - x)), inner[0] / (2 * math.pi))
    close(model.expect(lambda x: torch.stack([x >= 1, x > 1, (1 - x).relu()])), [1 / 4, 0, 5 / 8])
    offsets = double([-1e-7, -1e-8, -1e-10, 0, 1e-10, 1e-9, 1e-8, 1e-7])
    close(model.cdf(1 + offsets), [0.75] * 2 + [1] * 6)
    single = SPN(4, 2, [0.3, 0.7], 0.0)
    close(single.cdf(single.quantile([0.25, 0.75])), [0.5, 1])


def test_rows_of_a_batch_do_not_disturb_each_other():
    scales = double([1e-10, 1e10])
    model = CW(5, 5, scales[:, None].expand(2, 5))
    close(model.expect(lambda x: x) / scales, [1, 1])
    close(model.expect(torch.log), scales.log() - 1, 1e-6)
    model = CW(2, 4, double([1, 0]))
    model.expect(lambda x: torch.stack([x, x.sqrt()]))[0].backward()
    close(model.b.grad, [0.25, 0.25], 1e-5)


def test_a_steep_hard_edge():
    """The density of a product of four square matrices grows like x^(-4/5)."""
    model, q = polynomial(product(3, 4)), double([1e-4, 0.5])
    close(model.expect(torch.log), -4)
    close(model.support(), [[0, 5**5 / 4**4]])
    close(model.cdf(model.quantile(q)), q, 1e-10)
    close(polynomial(gram(Ginibre(3) @ Ginibre(3))).expect(torch.log) / -2, 1, 1e-6)
    close(
        CW(3, 3, np.ones(3)).expect(lambda x: x > 3.999), 1 - CW(3, 3, np.ones(3)).cdf(3.999), 1e-11
    )
    with pytest.raises(ConvergenceError, match="may be infinite"):
        CW(3, 3, [1, 1, 1]).expect(torch.reciprocal)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_bands_of_any_size(unit):
    """Each cluster of the population has a band with its own share, however far apart they are."""
    b = unit * double([-3] * 2 + [1e-9] * 5 + [1] * 12 + [1e6])
    model = CW(20, 400, b)
    ends = model.support().detach()
    close(400 * model.cdf((ends[1:, 0] + ends[:-1, 1]) / 2), [2, 382, 387, 399])
    assert_close(model.quantile(double([2, 387, 399]) / 400), ends[[0, 2, 3], 1], rtol=1e-9, atol=0)
    assert_close(model.expect(lambda x: x), b.sum() / 400, rtol=1e-8, atol=0)
    positive = CW(20, 400, b.abs()).expect(lambda x: torch.where(x > 0, x.log(), 0))
    close(20 * positive, b.abs().log().mean() - 1 - 19 * math.log(0.95), 1e-6)


def test_a_gap_that_has_just_opened():
    """Two atoms at plus and minus a, with a unit semicircle, part at a = 1."""
    counts = [
        len(polynomial(Diagonal(double([-a, a])) + Wigner(2) + 3).support()) for a in (0.998, 1.002)
    ]
    assert counts == [1, 2]


@pytest.mark.parametrize(
    "name",
    [
        "a sum of rotated diagonals",
        "an orthogonal network",
        "a ratio of covariances",
        "a ridge estimator",
        "spikes",
    ],
)
def test_against_draws(name):
    spikes = SPN(90, 60, double([6, 4, 4] + [0] * 57), 1.0)
    model = polynomial(GALLERY[name](60)) if name in GALLERY else spikes
    draws = torch.stack([model.sample(complex=True) for _ in range(60)])
    x, middle = draws.mean(0)[[10, 30, 50]], draws.median()
    for found, values in (
        (model.expect(torch.tanh), draws.tanh().mean(1)),
        (model.expect(lambda x: (x - middle).relu()), (draws - middle).relu().mean(1)),
        (model.cdf(x), (draws[..., None] <= x).double().mean(1)),
        (model.quantile(double([10.5, 30.5, 50.5]) / 60), draws[:, [10, 30, 50]]),
    ):
        assert ((found - values.mean(0)).abs() < 4 * values.std(0) / 60**0.5 + 1e-4).all()


def rational(values, scale):
    X, U = Ginibre(9, 3) @ Diagonal(values, learn=False), Haar(3)
    ridge = inverse(gram(X) + Scalar(scale, learn=False))
    return PolynomialModel(ridge + 0.2 * U @ Diagonal(values, learn=False) @ U.H)


BUILDERS = {
    "spn": lambda a, sigma: SPN(5, 3, a, sigma, learn=False),
    "cw": lambda b, scale: CW(3, 20, b * scale, learn=False),
    "rational": rational,
}
QUESTIONS = {
    "expect": lambda model, x: model.expect(lambda t: (t - x[:, None]).abs() + t.sqrt()),
    "cdf": lambda model, x: model.cdf(x),
    "quantile": lambda model, x: model.quantile(torch.cat([1 - x / 9, double([0, 0.9, 1])])),
    "support": lambda model, x: model.support(),
    "real z": lambda model, x: model(-x),
}


@pytest.mark.parametrize("kind", BUILDERS)
@pytest.mark.parametrize("question", QUESTIONS)
def test_gradients(kind, question):
    def answer(values, scale, x):
        return QUESTIONS[question](BUILDERS[kind](values, scale), x)

    inputs = [double(v).requires_grad_() for v in ([0.5, 1.1, 3.0], 0.4, [0.31, 1.2])]
    assert torch.autograd.gradcheck(answer, inputs, fast_mode=kind == "rational")
    if kind == "cw" and question in ("expect", "cdf"):
        assert torch.autograd.gradgradcheck(lambda *v: answer(*v, inputs[2].detach()), inputs[:2])
    elif kind == "cw" and question != "real z":
        (slope,) = torch.autograd.grad(answer(*inputs).sum(), inputs[1], create_graph=True)
        with pytest.raises(RuntimeError, match="first derivatives only"):
            slope.backward()


def test_an_atom_that_moves():
    def answer(shift):
        model = PolynomialModel(gram(Ginibre(2, 8)) + (shift := Scalar(shift, learn=False)))
        mask = Diagonal([1.0, 0.0], learn=False)  # an atom inside a semicircle
        within = PolynomialModel(mask @ Wigner(2) @ mask + shift)
        return torch.cat([model.support().flatten(), model.quantile([0.3]), within.quantile([0.4])])

    for shift in (0.0, 0.7):
        close(torch.autograd.functional.jacobian(answer, double(shift)), [1] * 6, 1e-6)


def test_batches():
    b = torch.rand(2, 1, 4, dtype=torch.float64) * double([[[1]], [[1e4]]])
    model, x = CW(4, 9, b), torch.rand(3, 2, dtype=torch.float64)
    for question in (
        lambda model: model.expect(lambda t: (x[:, :1] * t).log1p()),
        lambda model: model.cdf(x),
        lambda model: model.quantile(x),
        lambda model: model(-x),
    ):
        assert_close(question(model), torch.stack([question(CW(4, 9, row)) for row in b[:, 0]]))
    assert model.cdf(0.5).shape == (2, 1) and model.quantile([]).shape == (2, 1, 0)
    with pytest.raises(ValueError, match="is for one model"):
        model.support()


def test_single_precision_and_functions_with_weights():
    model, layer = CW(4, 8, torch.ones(4)), torch.nn.Linear(1, 1)
    mean = model.expect(lambda x: layer(x[:, None])[:, 0])
    close(mean, layer.weight.item() / 2 + layer.bias.item(), 1e-6)
    mean.backward()
    close(layer.weight.grad, [[0.5]], 1e-6)
    assert mean.dtype == model.support().dtype == model.cdf(1).dtype == model(-1).dtype
    assert mean.dtype == torch.float32
    slopes = torch.func.grad(lambda b: CW(4, 8, b, learn=False).expect(lambda x: x))(torch.ones(4))
    close(slopes, [1 / 8] * 4)


def test_inside_a_compiled_function():
    model = CW(4, 8, torch.ones(4))
    mean = torch.compile(lambda scale: scale * model.expect(lambda x: x), backend="eager")
    close(mean(torch.tensor(3.0)), 1.5, 1e-6)


def test_resized():
    X = torch.randn(41, 5, dtype=torch.float64)
    for model in (CW(5, 40, np.arange(1.0, 6)), CW.from_matrix(X)):
        more = model.resized(4000)
        assert (model.d, more.d) == (40, 4000)
        assert_close(more.support(), CW(5, 4000, model.b.detach()).support())
        more.expect(torch.square).backward()
        assert next(model.parameters()).grad.abs().min() > 0
    with pytest.raises(ValueError, match="d must be at least 1"):
        model.resized(0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m(double([-1, 1])), "but 1 is in it"),
        (lambda m: m(0.0), "but 0 is in it"),
        (lambda m: m(math.nan), "z is nan"),
        (lambda m: m.cdf(math.nan), "x has a NaN"),
        (lambda m: m.cdf(1j), "x must be real"),
        (lambda m: m.quantile(1.5), r"q must lie in \[0, 1\]"),
        (lambda m: m.expect(2), "f must be a function"),
        (lambda m: m.expect(torch.sum), "a value for each"),
        (lambda m: m.expect(lambda x: (x - 1).log()), "f is not finite"),
        (lambda m: (m.b.data.fill_(math.inf), m.support()), "b has 4 NaN or infinite"),
    ],
)
def test_errors(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(CW(4, 8, np.ones(4)))


def test_a_real_point_without_checks():
    G = CW(8, 4, np.ones(8), check=False)(double([0, 1]))
    assert G[0].item() == pytest.approx(-1) and G[1].isnan()
