import pytest
import torch
from helpers import events, example

import torchcnl
from benchmarks.paper import __main__ as paper


@pytest.mark.filterwarnings("error::UserWarning")
def test_demo(tmp_path, capsys):
    example("demo")["main"](tmp_path)
    line = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("Adam"))
    assert float(line.split()[-3]) == pytest.approx(2, rel=0.05)
    assert (tmp_path / "estimate.png").exists()
    log = events(next((tmp_path / "tensorboard").iterdir()))
    losses = [event.value for event in log.Scalars("loss")]
    assert log.Scalars("noise_std")[0].value > 5.9
    assert losses[0] > losses[5] > losses[20] > losses[-1]


def test_deformed_wigner():
    model = example("deformed_wigner")["main"]()
    assert [*model.levels.tolist(), model.sigma.item()] == pytest.approx([-1, 1, 0.6], abs=0.05)


def test_the_regulariser_makes_a_deep_network_train():
    train = example("regulariser")["train"]
    (plain, _), (accuracy, pulled) = (train(name, 0, steps=150) for name in ("none", "spectrum"))
    assert plain < 0.4 and accuracy > 0.7 and (pulled - 1).abs().max() < 0.4


def test_the_penalty_keeps_embeddings_from_collapsing():
    train = example("embeddings")["train"]
    (_, plain), (accuracy, kept) = (train(name, 0, epochs=20) for name in ("none", "spectrum"))
    assert accuracy > 0.8 and plain[0] < 0.1 * kept[-1]
    assert kept[0] < 4 * kept.median() and kept[0] < 15 * kept[-1]  # no direction is lost


@pytest.mark.parametrize("method", ["sample", "quadrature"])
@pytest.mark.parametrize("level", [0.0, 0.5])
def test_gradients_are_finite_when_singular_values_repeat(method, level):
    weight = (level * torch.eye(8, 12)).requires_grad_()
    target = torchcnl.SPN(12, 8, torch.ones(8), 0.05)
    torchcnl.CauchyNoiseLoss(0.2, method=method)(
        target, torch.linalg.svdvals(weight) ** 2
    ).backward()
    assert weight.grad.isfinite().all() and (weight.grad.trace() < 0) == (level > 0)


def test_the_monitor_leaves_training_alone(tmp_path):
    network = torch.nn.Sequential(torch.nn.Conv2d(8, 24, 3), torch.nn.Linear(5, 5))
    network[0].weight.data = 0.1 * torch.randn(24, 8, 3, 3) + 1
    network[1].weight.data[0, 0], state = torch.nan, torch.get_rng_state()
    with (
        torchcnl.SpectrumMonitor(network, tmp_path) as monitor,
        pytest.warns(match="1.weight has NaN"),
    ):
        assert list(monitor.step(7)) == ["0.weight"] and monitor.step(8) == {}
    log = events(tmp_path)
    assert [(e.step, e.value) for e in log.Scalars("rank/0.weight")] == [(7, 1)]
    assert log.Scalars("noise_std/0.weight")[0].value == pytest.approx(0.1, rel=0.1)
    assert torch.equal(state, torch.get_rng_state())


def test_the_reproduction_runs_and_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["paper", "--quick", "--out", str(tmp_path)])
    paper.main()
    first = capsys.readouterr()
    assert len(list(tmp_path.glob("quick/*.png"))) == 5 and "EVBMF" in first.out
    (tmp_path / "quick/cw-50.npz").unlink()
    monkeypatch.setattr(paper.report, "draw", lambda *_: None)
    paper.main()
    second = capsys.readouterr()
    assert second.out == first.out and [line[:6] for line in second.err.splitlines()] == ["cw-50:"]


@pytest.mark.parametrize("name", ["channel", "residual_network", "correlated_noise"])
def test_the_polynomial_examples(name, tmp_path):
    script = example("polynomials")
    found = script["recover"](script[name], tmp_path / "fit.png", 200)
    assert found == pytest.approx(script["MODELS"][script[name]], rel=0.15)


def test_the_generator_learns(tmp_path):
    example("generator")["main"](["--steps", "101", "--log-dir", str(tmp_path)])
    log = events(tmp_path)
    first, last = (event.value for event in log.Scalars("distance/corrected"))
    assert last < 0.25 * first and last < log.Scalars("distance/usual formula")[-1].value
    assert len(log.Images("generated")) == 2 and (tmp_path / "generator.png").exists()
