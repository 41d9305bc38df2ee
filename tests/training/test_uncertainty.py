import pytest
import torch

import torchcnl
from torchcnl.polynomial import Diagonal, Ginibre, PolynomialModel, Scalar, Wigner


def test_standard_errors_of_signal_plus_noise():
    data = torchcnl.SPN(120, 60, [9.0, 5.0] + [0.0] * 58, 1.0).double().sample()
    found = torchcnl.fit(torchcnl.SPN(120, 60), data, 300, simulations=40).uncertainty
    # A level from 7,000 entries, and a value that one entry's noise moves.
    assert found.standard_errors["sigma"].item() == pytest.approx((2 * 118 * 58) ** -0.5, rel=0.4)
    assert 0.7 < found.standard_errors["a"].max().item() * 60**0.5 < 1.7  # 1 would be efficient
    low, high = found.intervals["sigma"]
    assert low - 0.01 < 1 < high + 0.01 and found.p_value > 0.03 and not found.confounded


def test_parameters_that_the_spectrum_cannot_tell_apart():
    first, second, shift = (Scalar(1.0, name=name) for name in ("first", "second", "shift"))
    model = PolynomialModel(first * Wigner(80) + second * Wigner(80) + shift)
    found = torchcnl.fit(model, model.sample(), 100, simulations=10).uncertainty
    assert found.confounded == (("first", "second"),)
    assert found.standard_errors["first"].isinf() and found.standard_errors["shift"] < 0.1


def test_a_wrong_model_fails_the_test_of_fit():
    Z = Ginibre(100, 100)
    data = PolynomialModel(Z.H @ Diagonal([1.0, 5.0] * 50) @ Z).sample()
    with pytest.warns(torchcnl.ReliabilityWarning):
        found = torchcnl.fit(
            PolynomialModel(Scalar(2.0) * Wigner(100) + Scalar(3.0)), data, 100, simulations=19
        )
    assert found.uncertainty.p_value == pytest.approx(0.05)


class Shifted(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.shift, self.law = torch.nn.Parameter(torch.ones(())), PolynomialModel(Wigner(40))

    def forward(self, z):
        return self.law(z - self.shift)

    def sample(self):
        return self.law.sample() + self.shift


def test_a_model_of_ones_own():
    model = Shifted()
    found = torchcnl.fit(model, model.sample(), 40, simulations=5).uncertainty
    assert 0.003 < found.standard_errors["shift"] < 0.15
    with pytest.raises(ValueError, match="not a batch"):
        torchcnl.fit(model, torch.randn(2, 40), simulations=5)
