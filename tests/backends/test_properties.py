"""No failure and no wrong root, however hard the problem."""

import math

import torch
from helpers import relative_error
from hypothesis import given
from hypothesis import strategies as st

from torchcnl.functional import cw_cauchy, spn_cauchy


def powers(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


SEEDS, SIZES = st.integers(0, 2**31), st.integers(1, 40)


def atoms(seed, size):
    torch.manual_seed(seed)
    values = torch.rand(size, dtype=torch.float64) ** (1 + seed % 5)
    values[1:] *= torch.rand(size - 1) > 0.3
    return values


def points(width, height):
    """Across the spectrum, and out to 1e9 widths on both sides."""
    tails = torch.logspace(0, 9, 10, dtype=torch.float64)
    x = torch.cat([2 * torch.rand(40, dtype=torch.float64) - 1, tails, -tails, 0 * tails[:1]])
    return width * (x + 1j * height)


def agreed(transform):
    G = transform("native")
    assert relative_error(G, transform("torch")) < 1e-7
    assert (G.imag < 0).all()
    return G


@given(SEEDS, SIZES, powers(0, 3), powers(-3, 1), powers(-12, 12), powers(-6, 0))
def test_signal_plus_noise(seed, d, ratio, noise, scale, height):
    p, a, sigma = math.ceil(ratio * d), atoms(seed, d) * scale**0.5, noise * scale**0.5
    z = points(float(a.max() + sigma * (1 + (p / d) ** 0.5)) ** 2, height)
    G = agreed(lambda backend: spn_cauchy(z, a, sigma, p, backend))
    # The equation has one solution with Im G < 0 and Im(z G) <= 0.
    beta = 1 - sigma**2 * G
    w = beta * (beta * z - sigma**2 * (p / d - 1))
    assert relative_error(beta * (1 / (w[:, None] - a**2)).mean(-1), G) < 1e-5
    assert ((z * G).imag <= 1e-9 * (z * G).abs()).all() and (w.imag > 0).all()


@given(SEEDS, SIZES, powers(-3, 3), st.booleans(), powers(-12, 12), powers(-6, 0))
def test_compound_wishart(seed, size, ratio, signed, scale, height):
    b = atoms(seed, size).repeat(math.ceil(ratio)) * scale
    b[::2] *= -1 if signed else 1
    d = math.ceil(len(b) / ratio)
    z = points(float(b.abs().max()) * (1 + (len(b) / d) ** 0.5) ** 2, height)
    u = 1 / agreed(lambda backend: cw_cauchy(z, b, d, backend))
    terms = b * u[:, None] / (u[:, None] - b) / d
    assert ((u + terms.sum(-1) - z).abs() <= 1e-7 * (u.abs() + terms.abs().sum(-1))).all()
