"""What a training step costs on the pretend device, and that it is right there."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchcnl
from torchcnl import SPN, SpectrumLoss, SpectrumPenalty

from .pretend import DEVICE, count, state


def noisy():
    return torch.randn(300, 10) @ torch.randn(10, 100) + 2 * torch.randn(300, 100)


def cost_of_a_step(criterion, source, leaves):
    def step():
        for leaf in leaves:
            leaf.grad = None
        criterion(source).backward()

    step()
    operations, waits = count(step)
    assert not +state.in_float64
    return operations, waits


def readme_loop(check, by_matrix=False):
    Y = noisy().to(DEVICE).requires_grad_(by_matrix)
    model = SPN.from_matrix(Y, check=check)
    return cost_of_a_step(SpectrumLoss(model), Y, [Y, *model.parameters()])


@pytest.mark.parametrize("check", [False, True])
def test_the_readmes_loop(check):
    operations, waits = readme_loop(check)
    assert operations <= 40 and waits.total() == 2 * check


def test_with_a_gradient_for_the_matrix():
    operations, waits = readme_loop(False, by_matrix=True)
    assert operations <= 80 and waits == {"_linalg_svd": 1}


def test_without_a_kernel(monkeypatch):
    monkeypatch.setattr(state, "kernel", False)
    operations, waits = readme_loop(False)
    assert operations <= 600 and waits.total() == 1


def resnet18():
    shapes, before = [(64, 3, 7, 7), (1000, 512)], 64
    for width in (64, 128, 256, 512):
        shapes += [(width, before, 3, 3), *[(width, width, 3, 3)] * 3]
        shapes, before = shapes + [(width, before, 1, 1)] * (width > before), width
    return shapes


def gpt2(blocks):
    return [(768, 2304), (768, 768), (768, 3072), (3072, 768)] * blocks


def penalty_on(shapes, check, dtype=torch.float32):
    network = nn.ParameterList(torch.randn(shape, dtype=dtype).to(DEVICE) for shape in shapes)
    return cost_of_a_step(SpectrumPenalty(check=check), network, list(network))


@pytest.mark.parametrize("check", [False, True])
def test_the_penalty_on_resnet18(check):
    operations, waits = penalty_on(shapes := resnet18(), check)
    assert operations < 100 * len(set(shapes)) and waits.total() == check


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_penalty_at_any_depth(dtype):
    (shallow, waits), (deep, _) = (penalty_on(gpt2(n), False, dtype) for n in (2, 3))
    assert deep == shallow < 400 and not waits


@pytest.mark.parametrize("unit", [1e-25, 1.0, 1e25])
@pytest.mark.parametrize("mean", [0, 300])
def test_float32_gives_the_cpus_loss_and_gradient(unit, mean):
    Y, found = (noisy() + mean) * unit, []
    for matrix in (Y.double(), Y.to(DEVICE)):
        model = SPN.from_matrix(Y.double(), 3 * unit).to(matrix)
        loss = SpectrumLoss(model)(matrix.requires_grad_())
        by_matrix, *rest = torch.autograd.grad(loss, [matrix, *model.parameters()])
        found.append([t.cpu().double() for t in (loss, by_matrix * unit, *rest)])
    for theirs, ours in zip(*found, strict=True):
        assert (ours - theirs).norm() < 0.02 * theirs.norm()


@pytest.mark.parametrize("shape", [(40, 30), (100, 120), (390, 400)])
def test_the_penalty_on_extreme_matrices(shape):
    W, found = torch.randn(shape) * torch.linspace(0.1, 1, shape[1]), []
    for unit, device in ((1, "cpu"), (1e-25, DEVICE), (1e25, DEVICE)):
        torch.manual_seed(0)
        value = SpectrumPenalty(scale=5 * unit)(X := (W * unit).to(device).requires_grad_())
        found.append((value.cpu(), torch.autograd.grad(value, X)[0].cpu() * unit))
    for each in found[1:]:
        assert_close(each, found[0], rtol=1e-3, atol=1e-3 * found[0][1].abs().max().item())
    with pytest.warns(UserWarning, match="all zeros"):
        value = SpectrumPenalty()(X := torch.zeros(shape).to(DEVICE).requires_grad_())
    assert not torch.autograd.grad(value, X)[0].any()
    with pytest.raises(ValueError, match="too far from scale"):
        SpectrumPenalty(scale=1)((1e18 * W).to(DEVICE))
    W[1, 2] = torch.inf
    with pytest.raises(ValueError, match="matrix has 1 NaN or infinite"):
        SpectrumPenalty()(W.to(DEVICE))
    value = SpectrumPenalty(check=False)(X := W.to(DEVICE).requires_grad_())
    assert value.isnan() and torch.autograd.grad(value, X)[0].isnan().all()


@pytest.mark.parametrize("kind", [SPN, torchcnl.CW])
def test_a_decomposition_is_never_stale(kind):
    """A fused optimiser writes as `.data` does, and changes no version."""
    Y = noisy().to(DEVICE)
    model = kind.from_matrix(Y, check=False)
    criterion, weight = SpectrumLoss(model), nn.Parameter(Y.clone())
    for matrix, written in ((Y, Y), (weight, weight.data)):
        with torch.no_grad():
            before = criterion(matrix)
            written.mul_(1.5)
            assert criterion(matrix) == SpectrumLoss(model)(matrix) != before
    criterion(Y)
    Y.data.mul_(1.5)  # nothing tells of this without a wait
    (loss := criterion(Y)).backward()
    assert loss.isnan() and next(model.parameters()).grad.isnan().all()
    with pytest.warns(UserWarning, match="changed through .data"):
        assert criterion(Y) == SpectrumLoss(model)(Y)
    criterion = SpectrumLoss(model)
    assert [count(lambda: criterion(Y[:]))[1]["_linalg_svd"] for _ in range(3)] == [1, 0, 0]


def test_a_wrong_kernel_is_not_used(monkeypatch):
    from torchcnl._backends import native
    from torchcnl._loss import fused

    def wrong(name, like, *arguments, run=native.run):
        found = run(name, like, *arguments)
        if like.device == DEVICE and name == "objective":
            arguments[-1].mul_(2)
        return found

    Y = noisy()
    monkeypatch.setattr(native, "run", wrong)
    fused.agrees_with_the_cpu.cache_clear()
    with pytest.warns(RuntimeWarning, match="disagrees with the CPU's"):
        loss = SpectrumLoss(SPN.from_matrix(Y).to(DEVICE))(Y.to(DEVICE))
    fused.agrees_with_the_cpu.cache_clear()
    assert "Precomputed" not in loss.grad_fn.name()
