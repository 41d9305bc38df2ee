import math

import pytest
import torch
from helpers import double
from torch.autograd import gradcheck, gradgradcheck

import torchcnl
from torchcnl.functional import cw_cauchy, spn_cauchy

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
