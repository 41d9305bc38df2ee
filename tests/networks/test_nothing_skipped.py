"""No matrix or output is left out or misread in silence."""

import warnings

import pytest
import torch
from helpers import events
from torch import nn

import torchcnl
from torchcnl import SpectrumMonitor, SpectrumPenalty, inspect_weights

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")


def mlp():
    return nn.Sequential(nn.Linear(24, 40), nn.LayerNorm(40), nn.Linear(40, 16))


def features(*shape):
    return torch.randn(*shape, 4) @ torch.randn(4, 48) + 0.1 * torch.randn(*shape, 48)


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function, self.unused = function, nn.Linear(48, 48)

    def forward(self, x):
        return self.function(x)


def outputs(network, x, names):
    with SpectrumMonitor(network, activations=names) as monitor:
        network(x)
        return [found for name, found in monitor.step().items() if name.endswith(".output")]


@pytest.mark.parametrize("option", ["include", "exclude"])
def test_a_pattern_that_selects_nothing(option):
    patterns = {option: ["0.*", "decoder.*"]}
    with pytest.warns(UserWarning, match=rf"{option}: .*'decoder\.\*'"):
        SpectrumPenalty(**patterns)(mlp())
    with pytest.warns(UserWarning, match="decoder"):
        inspect_weights(mlp(), **patterns)
    assert SpectrumPenalty(exclude=["*.bias", "1.*"])(mlp()) > 0


def test_tied_and_frozen_matrices():
    network = nn.ModuleDict({"embed": nn.Embedding(50, 24), "head": nn.Linear(24, 50)})
    network.head.weight = network.embed.weight
    with pytest.warns(UserWarning, match=r"head\.weight is excluded.*embed\.weight"):
        SpectrumPenalty(exclude="head.*")(network)
    with pytest.warns(UserWarning, match="frozen"):
        SpectrumPenalty()(network.requires_grad_(False))
    with torch.no_grad():
        assert SpectrumPenalty()(network) > 0


def test_a_computed_kernel_is_read_as_its_layers():
    layer, penalty = nn.Conv1d(8, 16, 3), SpectrumPenalty("orthogonal")
    kernel = (layer.weight * torch.tensor([1.0, 1, 0])).tanh()
    torch.testing.assert_close(penalty(kernel), penalty(kernel.flatten(1)))
    batch = nn.Linear(5, 3)(torch.randn(16, 8, 5))
    torch.testing.assert_close(penalty(batch), penalty(list(batch)))


def test_a_nan_reaches_the_gradient():
    model = torchcnl.SPN(60, 20, a=torch.ones(20), sigma=0.1, learn=False, check=False)
    for criterion in (SpectrumPenalty(check=False), torchcnl.SpectrumLoss(model)):
        (Y := torch.randn(60, 20))[3, 4] = torch.inf
        criterion(Y.requires_grad_()).backward()
        assert Y.grad.isnan().all()


def test_a_scripted_network():
    network = nn.Sequential(nn.Conv1d(8, 16, 3, groups=2), nn.Flatten(), nn.Linear(32, 20))
    script, penalty = torch.jit.script(network), SpectrumPenalty()
    torch.testing.assert_close(penalty(script), penalty(network))
    assert list(SpectrumMonitor(script).step()) == [row.name for row in inspect_weights(network)]
    with pytest.raises(ValueError, match="scripted"):
        SpectrumMonitor(script, activations=True)


def packed(x):
    return nn.utils.rnn.pack_padded_sequence(x, [50] * 4 + [20] * 6, batch_first=True), None


@pytest.mark.parametrize("form", [packed, lambda x: {"loss": x.sum(), "hidden": (x, None)}])
def test_outputs_in_containers(form):
    (found,) = outputs(nn.Sequential(Function(form)), features(10, 50), "0")
    assert found.rank == 4


def test_outputs_that_are_not_seen():
    network = nn.Sequential(Function(torch.tanh), Function(torch.sum))
    with pytest.warns(UserWarning, match=r"no activations of '0\.unused':"):
        outputs(network, features(400), ["0", "0.unused"])
    with pytest.warns(UserWarning, match="no matrix in the output of '1'"):
        outputs(network, features(400), "1")


class ChannelsFirstNorm(nn.LayerNorm):
    def forward(self, x):
        return super().forward(x.movedim(1, -1)).movedim(-1, 1)


@pytest.mark.parametrize("width", [14, 48])
def test_a_layer_norm_over_channels(width):
    x = features(4, 14, width)
    for norm, given in ((ChannelsFirstNorm(48), x.movedim(-1, 1)), (nn.LayerNorm(48), x)):
        (found,) = outputs(nn.Sequential(norm, Function(torch.tanh)), given, "0")
        assert found.shape == (56 * width, 48)


def test_a_network_that_was_compiled_in_place():
    network, calls = Function(nn.Identity()), []
    network.compile(backend=lambda graph, _: lambda *x: calls.append(1) or graph(*x))
    network.function = nn.Tanh()
    network(x := features(400) / 50)
    assert [found.rank for found in outputs(network, x, "function")] == [4]
    network(x)
    assert len(calls) == 2
    monitor = torchcnl.SpectrumMonitor(network, activations="function")
    network(x), network(x)  # the first is watched, and no step follows
    assert len(calls) == 3 and monitor.step()["function.output"].rank == 4


def test_features_come_before_a_mask():
    network = nn.Sequential(Function(lambda x: {"mask": x[:, :20] > 0, "hidden": x}))
    assert [found.rank for found in outputs(network, features(400), "0")] == [4]


def test_what_may_be_a_kernel_is_named():
    penalty, short = torchcnl.SpectrumPenalty(), nn.Conv1d(16, 32, 3)
    with pytest.warns(UserWarning, match="is read as a batch"):
        penalty(nn.Conv1d(16, 32, 9).weight)
    with pytest.warns(UserWarning, match="is read as a batch"), torch.no_grad():
        penalty(2 * short.weight)


def test_fit_refuses_other_rows_and_logs_its_start_and_verdict(tmp_path):
    for kind, Y in ((torchcnl.CW, torch.randn(40, 60).relu()), (torchcnl.SPN, torch.rand(60, 20))):
        with pytest.raises(ValueError, match="the model is for"):
            torchcnl.fit(kind.from_matrix(Y), Y[:30], steps=5)
        spectra = torch.stack([kind.from_matrix(Y).sample() for _ in range(2)])
        shuffled = spectra[:, torch.randperm(spectra.shape[1])]
        with warnings.catch_warnings(action="ignore"):
            assert torchcnl.fit(kind.from_matrix(Y), shuffled, steps=5).steps == 5
    result = torchcnl.fit(torchcnl.SPN.from_matrix(Y := features(200)), Y, 300, log_dir=tmp_path)
    log = events(tmp_path)
    assert log.Scalars("noise_std")[0].step == log.Images("density")[0].step == 0
    assert log.Scalars("noise_std")[-1].value == pytest.approx(result.noise_std, rel=1e-3)
    assert log.Scalars("reliable")[-1].value == result.reliable
    assert log.Tensors("verdict/text_summary")[-1].step == 300
