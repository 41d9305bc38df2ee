import math

import pytest
import torch

import torchcnl


def test_the_density_has_mass_one(model):
    angle = (torch.arange(4000, dtype=torch.float64) + 0.5) * math.pi / 4000
    mass = (model.density(1 / angle.tan(), 0.1) / angle.sin() ** 2).mean() * math.pi
    assert mass.item() == pytest.approx(1)


def test_sampling_follows_the_generator(model):
    first, second = (model.sample(torch.Generator().manual_seed(3)) for _ in range(2))
    torch.testing.assert_close(first, second)
    assert first.shape == (model.d,) and not torch.allclose(first, model.sample())


def test_projection():
    model = torchcnl.SPN(3, 3, [-2, 0.5, 3], 4, bound=1).project_()
    assert (model.a.tolist(), model.sigma.item()) == ([-1, 0.5, 1], 1)
    assert torchcnl.CW(1, 3, [7]).project_().b.item() == 7


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_from_eigenvalues_starts_at_the_data(scale):
    data = scale**2 * torchcnl.SPN(80, 40, [1.0] * 20 + [0.0] * 20, 0.1).double().sample()
    model = torchcnl.SPN.from_eigenvalues(data, 80)
    torch.testing.assert_close(model.a.data, data.sqrt(), rtol=1e-12, atol=0)
    assert model.sigma.item() == pytest.approx(0.1 * scale, rel=0.1)


def test_state_dict_format(model):
    state = model.state_dict()
    assert list(state) == (["b"] if model._kind == "cw" else ["a", "sigma"])
    assert state._metadata[""] == {"version": 1}
    state._metadata[""]["version"] = 2
    with pytest.raises(RuntimeError, match="format version 2"):
        model.load_state_dict(state)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: torchcnl.SPN(2, 3), "p must be at least d"),
        (lambda: torchcnl.SPN(3, 3, [1, 2]), "a must have d=3"),
        (lambda: torchcnl.CW(2, 3, [1, math.nan]), "b has 1 NaN"),
        (lambda: torchcnl.CW(2, 3, bound=0), "bound must be"),
        (lambda: torchcnl.CW(2, 3).density([0.0], 0), "gamma must be"),
        (lambda: torchcnl.SPN.from_eigenvalues([], 3), "eigenvalues is empty"),
        (lambda: torchcnl.SPN.from_eigenvalues([-1.0, 1.0], 3), "negative"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
