import contextlib
import functools
import math
import operator

import pytest
import torch
from helpers import double
from torch.autograd import gradcheck, gradgradcheck

import torchcnl
from torchcnl.functional import cw_cauchy, spn_cauchy
from torchcnl.polynomial import Ginibre, PolynomialModel

Z, A = torch.tensor([0.5 + 0.3j, 1 + 1j]), torch.tensor([0.5, 1.0])


@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.parametrize("kind", ["spn", "cw"])
def test_first_and_second_derivatives(kind, backend, device):
    inputs = [
        double([0.1, 0.9]) + 0.3j,
        double([[0.3, -0.8, 0.0], [1, 1, 0.2]]),
        double([0.3, 0.1]),
    ]
    inputs = [value.to(device).requires_grad_() for value in inputs[: 3 if kind == "spn" else 2]]

    def G(*values):
        return spn_cauchy(*values, 5, backend) if kind == "spn" else cw_cauchy(*values, 4, backend)

    assert gradcheck(G, inputs, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(G, inputs, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("backend", ["native", "torch", "reference"])
def test_leading_dimensions_broadcast(backend):
    z, a, sigma = torch.rand(2, 1, 1, 4) + 1j, torch.rand(3, 1, 5), torch.tensor([0.1, 0.4])
    G = spn_cauchy(z, a, sigma, 6, backend)
    assert G.shape == (2, 3, 2, 4) and G.dtype == torch.complex64
    torch.testing.assert_close(G[1, 2, 1], spn_cauchy(z[1, 0, 0], a[2, 0], 0.4, 6, backend))
    assert spn_cauchy(z[..., :0], a, sigma, 6, backend).shape == (2, 3, 2, 0)


def test_views():
    z, b = torch.rand(4, 6, dtype=torch.float64) - 1j, torch.rand(10, 6, dtype=torch.float64)
    z, b = z.requires_grad_().mT.conj(), b.requires_grad_().mT[:, ::2]
    viewed, copied = cw_cauchy(z, b, 7), cw_cauchy(z.resolve_conj().contiguous(), b.contiguous(), 7)
    torch.testing.assert_close(viewed, copied)
    gradients = [torch.autograd.grad(G.conj().imag.sum(), (z, b)) for G in (viewed, copied)]
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: spn_cauchy(Z.conj(), A, 0.1, 2), "z must have Im z > 0"),
        (lambda: cw_cauchy(Z.real + 0j, A, 2), "z must have Im z > 0"),
        (lambda: cw_cauchy(Z.real, A, 2), "z must be complex"),
        (lambda: cw_cauchy(Z * math.inf, A, 2), "z has 2 NaN"),
        (lambda: cw_cauchy(Z, A * math.nan, 2), "b has 2 NaN"),
        (lambda: spn_cauchy(Z, A / 0, 0.1, 2), "a has 2 NaN or infinite"),
        (lambda: spn_cauchy(Z, A, math.nan, 2), "sigma is nan"),
        (lambda: spn_cauchy(Z, A[:0], 0.1, 2), "a is empty"),
        (lambda: spn_cauchy(Z, A, 0.1, 1), "p must be at least d"),
        (lambda: cw_cauchy(Z, A, 0), "d must be at least 1"),
        (lambda: cw_cauchy(Z.expand(3, 2), A.expand(2, 2), 2), r"z has \(3,\), b has \(2,\)"),
        (lambda: cw_cauchy(Z.to("meta"), A, 2), "z is on meta but b is on cpu"),
        (lambda: cw_cauchy(Z, A, 2, "fast"), "backend must be one of"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_fixed_point_has_the_built_in_derivatives():
    def own(z, b):
        return torchcnl.fixed_point(
            lambda G: 1 / (z - (b / (1 - b * G[:, None])).sum(-1) / 4), 1 / z
        )

    inputs = (double([0.1, 0.9]) + 0.05j).requires_grad_(), double([0.3, -0.8]).requires_grad_()
    torch.testing.assert_close(own(*inputs), cw_cauchy(*inputs, 4))
    assert gradcheck(own, inputs) and gradgradcheck(own, inputs, fast_mode=True)


def test_fixed_point_refuses_what_it_cannot_solve():
    with pytest.raises(torchcnl.ConvergenceError, match="did not converge"):
        torchcnl.fixed_point(lambda x: x + 1, Z, max_iterations=20)
    with pytest.raises(ValueError, match="each entry"):
        torchcnl.fixed_point(lambda x: 1 / (Z - x.flip(0)), 1 / Z)


@pytest.mark.parametrize("height", [0.002, 0.02, 0.3, 2])
@pytest.mark.parametrize("factors", [2, 3])
def test_fixed_point_gives_the_right_root_or_raises(factors, height):
    def step(G, z):
        return 1 / (z - (z * G) ** factors)

    Y = functools.reduce(operator.matmul, [Ginibre(2) for _ in range(factors)])
    z = torch.linspace(-1, 11, 40, dtype=torch.float64) + 1j * height
    right, solved = PolynomialModel(Y.H @ Y)(z), 0
    torch.testing.assert_close(torchcnl.fixed_point(step, 1 / z, z=z), right)
    for point, expected in zip(z, right, strict=True):
        with contextlib.suppress(torchcnl.ConvergenceError):
            found = torchcnl.fixed_point(
                functools.partial(step, z=point), 1 / point, max_iterations=200
            )
            torch.testing.assert_close(found, expected)
            solved += 1
    assert solved > 25


def test_fixed_point_with_coupled_unknowns():
    def own(z, a):
        """Signal plus noise, 8 x 2, through the traces of both blocks of its dilation."""

        def step(x):
            small, large = (z - 0.25 * 4 * x[:, 1])[:, None], (z - 0.25 * x[:, 0])[:, None]
            shared = (1 / (small * large - a**2)).mean(-1)
            return torch.stack(
                [large[:, 0] * shared, (small[:, 0] * shared + 3 / large[:, 0]) / 4], -1
            )

        return torchcnl.fixed_point(step, (1 / z)[:, None].expand(-1, 2), coupled=True)[:, 0] / z

    inputs = (double([0.4, 1.5]) + 0.05j).requires_grad_(), double([0.3, 1.0]).requires_grad_()
    torch.testing.assert_close(own(*inputs), spn_cauchy(inputs[0] ** 2, inputs[1], 0.5, 8))
    assert gradcheck(own, inputs) and gradgradcheck(own, inputs, fast_mode=True)
