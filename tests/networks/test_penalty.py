import copy
import math
import pickle
import warnings
from unittest import mock

import pytest
import torch
from torch import func, nn
from torch.nn.utils import prune
from torch.testing import assert_close

from benchmarks.penalty import distance, pull
from torchcnl import CW, SPN, SpectrumPenalty
from torchcnl.polynomial import Ginibre, PolynomialModel

without_the_kernel = mock.patch("torchcnl._loss.fused_penalty.serves", return_value=False)


def uneven(rows, columns, dtype=torch.float64):
    return torch.randn(rows, columns, dtype=dtype) * torch.logspace(0, -0.7, columns)


def seeded(penalty):
    def call(*source):
        torch.manual_seed(1)
        return penalty(source)

    return call


@pytest.mark.parametrize("shape", [(80, 40), (60, 60), (20, 400)])
def test_it_is_near_zero_at_its_target_alone(shape):
    gaussian = torch.randn(shape)
    orthogonal = nn.init.orthogonal_(torch.empty(shape), 3.0)
    assert 0 <= SpectrumPenalty()(gaussian) < 1e-3 < SpectrumPenalty("orthogonal")(gaussian)
    for probes in (0, 4):
        assert SpectrumPenalty("orthogonal", scale=3, probes=probes)(orthogonal).abs() < 1e-6
        assert SpectrumPenalty("orthogonal", scale=2, probes=probes)(orthogonal) > 0.5


@pytest.mark.parametrize("probes", [0, 3])
@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_any_units(unit, probes):
    W = uneven(30, 20, torch.float32)
    for scale in (None, 2.0):
        plain, scaled = (
            seeded(SpectrumPenalty(scale=scale and scale * u, probes=probes)) for u in (1, unit)
        )
        assert_close(func.grad(scaled)(W * unit) * unit, func.grad(plain)(W), atol=1e-5, rtol=1e-3)


@pytest.mark.parametrize("very_wide", [1, 384])
@pytest.mark.parametrize("probes", [0, 3])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradcheck(dtype, probes, very_wide, monkeypatch):
    monkeypatch.setattr("torchcnl._loss.lanczos.VERY_WIDE", very_wide)
    matrices = [uneven(*shape, dtype).requires_grad_() for shape in ((7, 4), (4, 6), (3, 3))]
    for penalty in (SpectrumPenalty(), SpectrumPenalty("orthogonal", scale=1.5)):
        penalty.probes = probes
        assert torch.autograd.gradcheck(seeded(penalty), matrices, fast_mode=True)


def test_second_derivatives_without_probes():
    assert torch.autograd.gradgradcheck(SpectrumPenalty(), uneven(5, 3).requires_grad_())
    W = uneven(5, 3).requires_grad_()
    (gradient,) = torch.autograd.grad(SpectrumPenalty(probes=2)(W), W, create_graph=True)
    with pytest.raises(RuntimeError, match="probes=0"):
        torch.autograd.grad(gradient.sum(), W)


@pytest.mark.parametrize("shape", [(200, 100), (400, 500)])
def test_probes_estimate_the_exact_value_and_gradient(shape):
    W = uneven(*shape).requires_grad_()
    exact, many = (SpectrumPenalty(probes=probes)(W) for probes in (0, 2000))
    assert_close(many, exact, rtol=0.03, atol=0)
    wanted, found = (torch.autograd.grad(value, W)[0] for value in (exact, many))
    assert (found * wanted).sum() / wanted.square().sum() == pytest.approx(1, abs=0.05)
    assert torch.cosine_similarity(found.flatten(), wanted.flatten(), 0) > 0.85

    # With the same probes, the gradient is that of the value, up to the quadrature's error.
    penalty, step = seeded(SpectrumPenalty()), 1e-4 * wanted / wanted.norm()
    slope = (torch.autograd.grad(penalty(W), W)[0] * step).sum()
    assert_close(slope, (penalty(W + step) - penalty(W - step)) / 2, rtol=0.05, atol=0)


@pytest.mark.parametrize("options", [{}, {"scale": 3.0, "probes": 5}, {"target": "orthogonal"}])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-3), (torch.float64, 1e-7)])
def test_the_kernel_equals_the_tensor_operations(options, dtype, tolerance):
    penalty = seeded(SpectrumPenalty(**options))
    for shape in [
        (300, 101),
        (2, 97, 130),
        (3, 40, 95),
        (90, 2),
        (270, 300),
        (400, 390),
        (390, 400),
    ]:
        W = uneven(math.prod(shape[:-1]), shape[-1], dtype).view(shape).requires_grad_()
        with mock.patch("torchcnl._loss.target.Target.cost", side_effect=AssertionError):
            found = penalty(W)
        with without_the_kernel:
            expected = penalty(W)
        assert_close(found, expected, rtol=tolerance, atol=0)
        ours, theirs = (torch.autograd.grad(value, W)[0] for value in (found, expected))
        assert (ours - theirs).norm() < tolerance * theirs.norm()


def test_probes_in_the_null_space_give_no_nan():
    W = torch.ones(8, 4, requires_grad=True)  # three in eight single probes miss it
    values = torch.stack([SpectrumPenalty(probes=1)(W) for _ in range(20)])
    assert values.isfinite().all() and torch.autograd.grad(values.sum(), W)[0].isfinite().all()


def test_wide_matrices_are_never_decomposed():
    with (
        mock.patch("torch.linalg.eigh", wraps=torch.linalg.eigh) as eigh,
        mock.patch("torch.linalg.eigvalsh", side_effect=AssertionError),
        mock.patch("torch.linalg.svdvals", side_effect=AssertionError),
        without_the_kernel,
    ):
        shapes = [(128, 128), (512, 128), (128, 300), (400, 400), (400, 400)]
        SpectrumPenalty()([torch.randn(s, requires_grad=True) for s in shapes]).backward()
    assert [call.args[0].shape for call in eigh.call_args_list] == [(1, 12, 12)] * 3 + [(2, 12, 12)]


@pytest.mark.parametrize("probes", [0, 16])
@pytest.mark.parametrize(("target", "scale"), [("gaussian", None), ("orthogonal", 2.0)])
def test_a_matrix_ends_at_its_target(target, scale, probes):
    W = pull(0.3 * uneven(128, 64, torch.float32), target, scale, probes, steps=400)
    assert distance(W, target, scale) < 0.02


@pytest.mark.parametrize("columns", [20, 30])
def test_a_target_of_ones_own_is_built_once_and_has_no_size(columns):
    def polynomial(p, d):
        Z = Ginibre(p, d)
        return PolynomialModel(Z.H @ Z)

    W = uneven(20, columns)
    for build in (
        polynomial,
        lambda p, d: CW(p, d, [1e-6] * p),
        lambda p, d: SPN(p, d, [0] * d, 70),
    ):
        penalty = SpectrumPenalty(counted := mock.Mock(side_effect=build))
        assert_close(penalty([W, W.T]), SpectrumPenalty()(W), rtol=5e-3, atol=0)
        assert counted.call_args_list == [mock.call(columns, 20)] and not penalty.state_dict()


def test_a_targets_lone_spike_is_inside_its_range():
    a = torch.tensor([30.0] + [0.0] * 99)
    W = torch.randn(200, 100) / 10 + a * torch.eye(200, 100)
    assert SpectrumPenalty(lambda p, d: SPN(p, d, a, 1.0), probes=0)(W) < 2e-3


@pytest.mark.parametrize("shape", [(32, 128), (128, 32)])
def test_the_recipe_for_embeddings_gives_a_variance_of_one(shape):
    z, penalty = (0.3 * torch.randn(shape)).requires_grad_(), SpectrumPenalty(scale=1.0)
    adam = torch.optim.Adam([z], 0.02)
    for _ in range(300):
        adam.zero_grad()
        penalty((z - z.mean(0)) / max(z.shape) ** 0.5).backward()
        adam.step()
    assert z.var(0).mean().item() == pytest.approx(1, abs=0.1)


def test_a_sparse_embedding_keeps_a_sparse_gradient():
    layer, penalty = nn.Embedding(30, 8, sparse=True), SpectrumPenalty()
    penalty(layer).backward()
    assert layer.weight.grad.is_sparse
    assert_close(layer.weight.grad.to_dense(), func.grad(penalty)(layer.weight))


def network():
    layers = nn.Conv2d(3, 8, 3), nn.Linear(8, 27), nn.LayerNorm(27), nn.Linear(27, 5)
    return nn.Sequential(*layers, nn.Conv1d(5, 6, 9))


def test_a_network_gives_the_mean_over_its_matrices():
    layers, penalty = network(), SpectrumPenalty("orthogonal")
    each = torch.stack([penalty(layers[i].weight.flatten(1)) for i in (0, 1, 3, 4)])
    assert_close(penalty(layers), each.mean())
    assert_close(penalty(torch.compile(layers)), each.mean())
    assert_close(SpectrumPenalty("orthogonal", include="[01].*", exclude="0")(layers), each[1])
    assert_close(penalty(nn.ModuleList([layers, copy.copy(layers[1])])), each.mean())
    assert_close(penalty(layers[1].parameters()), each[1])
    assert not list(penalty.parameters())
    assert_close(pickle.loads(pickle.dumps(penalty))(layers), each.mean())
    penalty.target = "gaussian"
    assert_close(penalty(layers), SpectrumPenalty()(layers))


def test_a_parametrised_layer_gives_the_weight_that_it_computes_with():
    layer = nn.utils.parametrizations.orthogonal(nn.Linear(9, 20))
    assert SpectrumPenalty("orthogonal", scale=1, include="weight")(layer) < 1e-6
    penalty = SpectrumPenalty("orthogonal", scale=1)
    for change in (nn.utils.weight_norm, lambda m: prune.l1_unstructured(m, "weight", 0.5)):
        with warnings.catch_warnings(action="ignore"):
            layer = change(nn.Linear(9, 20))
        for parameter in layer.parameters():
            parameter.data *= 3
        layer(torch.ones(9))
        assert_close(penalty(layer), penalty(layer.weight))
    layers = nn.Sequential(nn.utils.parametrizations.spectral_norm(nn.Linear(9, 9)), layer)
    before = copy.deepcopy(layers[0].state_dict())
    SpectrumPenalty(exclude="0.*")(layers)
    assert_close(layers[0].state_dict(), before)


@pytest.mark.parametrize("probes", [0, 2])
def test_any_shape(probes):
    penalty = SpectrumPenalty(scale=1.0, probes=probes)
    for shape in [(64, 16), (3, 16), (1, 16), (1, 1), (2, 3, 20, 9), (8, 2, 3, 3)]:
        W = torch.randn(shape, requires_grad=True)
        penalty(W).backward()
        assert W.grad.isfinite().all() and W.grad.any()
    batch, exact = torch.randn(3, 20, 9), SpectrumPenalty()
    assert_close(exact(batch), exact(list(batch.numpy())))


@pytest.mark.parametrize("probes", [0, 2])
@pytest.mark.parametrize("scale", [None, 1.0])
def test_degenerate_matrices_have_finite_gradients(scale, probes):
    penalty = SpectrumPenalty(scale=scale, probes=probes)
    for W in (torch.eye(30, 20), torch.ones(30, 20), torch.eye(30, 20) * (torch.arange(20) < 2)):
        assert func.grad(penalty)(W).isfinite().all()
    layer = nn.Linear(20, 30)
    nn.init.zeros_(layer.weight)
    with pytest.warns(UserWarning, match="weight is all zeros"):
        penalty(layer).backward()
    assert layer.weight.grad.isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_autocast(dtype):
    W = uneven(150, 100).to(dtype).requires_grad_()
    penalty = seeded(SpectrumPenalty())
    with torch.autocast("cpu", dtype):
        value = penalty(W)
        value.backward()
    twin = W.detach().float().requires_grad_()
    (expected := penalty(twin)).backward()
    assert_close((value, W.grad), (expected, twin.grad.to(dtype)))


@pytest.mark.parametrize("probes", [0, 2])
def test_compile_with_a_short_last_batch(probes, monkeypatch):
    monkeypatch.setattr("torchcnl._loss.lanczos.STEPS", 3)  # less to trace
    torch.compiler.reset()
    layer, penalty = nn.Linear(6, 9), SpectrumPenalty(scale=1.0, probes=probes)

    def loss(x):
        return penalty(layer) + penalty(layer(x))

    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    for x in (torch.randn(12, 6), torch.randn(5, 6)):
        found = []
        for run in (compiled, loss):
            torch.manual_seed(0)
            found.append((value := run(x), torch.autograd.grad(value, layer.weight)))
        assert_close(*found)
    with pytest.raises(ValueError, match="NaN or infinite"):
        compiled(x * torch.nan)


@pytest.mark.parametrize(("width", "lengths"), [(16, range(20, 32)), (160, range(100, 112))])
def test_compile_with_batches_of_any_length(width, lengths, monkeypatch):
    monkeypatch.setattr("torchcnl._loss.lanczos.STEPS", 2)
    torch.compiler.reset()
    penalty = SpectrumPenalty(lambda p, d: SPN(p, d, [1.0] * d, 0.5))
    compiled = torch.compile(copy.deepcopy(penalty), fullgraph=True, backend="aot_eager")
    for rows in lengths:
        W = uneven(rows, width).requires_grad_()
        assert_close(seeded(compiled)(W), seeded(penalty)(W))


def test_a_compiled_graph_is_not_reused_for_another_target():
    torch.compiler.reset()
    W, own = uneven(9, 6), [lambda p, d, a=a: SPN(p, d, [a] * d, 1.0) for a in (1, 3)]
    for target in ("gaussian", "orthogonal", *own):
        penalty = SpectrumPenalty(target)
        assert_close(torch.compile(penalty, fullgraph=True, backend="eager")(W), penalty(W))


def test_vmap_and_inference_mode():
    batch, penalty = torch.randn(3, 20, 9), SpectrumPenalty()
    with torch.inference_mode():
        expected = penalty(batch)
    assert_close(func.vmap(penalty)(batch).mean(), expected)
    assert_close(func.vmap(SpectrumPenalty())(batch).mean(), expected)
    penalty(batch.requires_grad_()).backward()


def test_bad_input():
    layers = network()
    layers[3].weight.data[1, 2] = torch.nan
    for call, message in (
        (lambda: SpectrumPenalty("normal"), "target must be one of"),
        (lambda: SpectrumPenalty(SPN(4, 3)), "lambda p, d: model"),
        (lambda: SpectrumPenalty(scale=0), "scale must be"),
        (lambda: SpectrumPenalty(probes=-1), "probes must be"),
        (lambda: SpectrumPenalty()(layers), r"3.weight has 1 NaN.*\[1, 2\]"),
        (lambda: SpectrumPenalty(include="head")(layers), "leave none"),
        (lambda: SpectrumPenalty()(nn.ReLU()), "no matrix"),
        (lambda: SpectrumPenalty()(torch.ones(5)), "non-empty matrix"),
        (lambda: SpectrumPenalty(lambda p, d: SPN(9, 9))(torch.eye(3)), "must model d=3"),
        (
            lambda: SpectrumPenalty(lambda p, d: CW(p, d, [-1] * p))(torch.eye(3)),
            "squared singular",
        ),
        (
            lambda: SpectrumPenalty(lambda p, d: CW(p, d, [[1] * p] * 2))(torch.eye(3)),
            "not a batch",
        ),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    with warnings.catch_warnings(action="error"):
        assert SpectrumPenalty(check=False)(layers).isnan()


def test_a_parameter_is_not_taken_for_a_part_of_its_namesake():
    module, penalty = nn.Module(), SpectrumPenalty()
    module.w, module.w_v = nn.Parameter(uneven(9, 6)), nn.Parameter(torch.randn(9, 6).double())
    assert_close(penalty(module), penalty([module.w, module.w_v]))
