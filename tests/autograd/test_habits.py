"""What PyTorch users expect of any module and loss."""

import copy
import io
import pickle

import pytest
import torch
from torch import func
from torch.testing import assert_close

import torchcnl
from torchcnl._autograd import operators

METHODS = pytest.mark.parametrize("method", ["sample", "quadrature"])


def seeded_loss(model, data, method, **options):
    torch.manual_seed(1)
    return torchcnl.CauchyNoiseLoss(0.3, 0.01, method, **options)(model, data)


class Objective(torch.nn.Module):
    def __init__(self, model, method):
        super().__init__()
        self.model, self.criterion = (
            model,
            torchcnl.CauchyNoiseLoss(0.3, 0.01, method, num_nodes=512),
        )

    def forward(self, data):
        return self.criterion(self.model, data)


def test_opcheck(model):
    z = torch.tensor([0.2 + 0.5j, 1j], dtype=torch.complex128, requires_grad=True)
    inputs = (z, model._spectrum(), getattr(model, "sigma", None))
    settings = (model._kind, model.p, model.d, "auto")
    assert set(torch.library.opcheck(operators.solve, (*inputs, *settings, True)).values()) == {
        "SUCCESS"
    }
    plain = [t if t is None else t.detach() for t in (*inputs, model(z), z)]
    torch.library.opcheck(operators.solve_backward, (*plain, *settings))
    torch.library.opcheck(operators.require, (torch.tensor([True]), "message"))


@METHODS
def test_compile_fullgraph(model, method):
    # Code generation takes most of a minute, so only one case goes through it.
    backend = "inductor" if (model._kind, method) == ("spn", "sample") else "aot_eager"
    torch.compiler.reset()
    objective, data, found = Objective(model, method), model.sample().requires_grad_(), []
    with torch._inductor.config.patch(fallback_random=True):
        for run in (objective, torch.compile(objective, fullgraph=True, backend=backend)):
            torch.manual_seed(1)
            loss = run(data)
            found.append((loss, torch.autograd.grad(loss, [data, *model.parameters()])))
        assert_close(*found)
        with pytest.raises(ValueError, match="eigenvalues has NaN"):
            run(data * torch.nan)


def test_a_compiled_model_is_accepted(model):
    torch.compiler.reset()
    data, compiled = model.sample(), torch.compile(model, backend="aot_eager", fullgraph=True)
    assert_close(seeded_loss(compiled, data, "sample"), seeded_loss(model, data, "sample"))


@METHODS
def test_func_transforms(model, method):
    objective, data = Objective(model, method), model.sample()
    parameters = {name: value.detach() for name, value in objective.named_parameters()}

    def loss(values, data=data):
        torch.manual_seed(1)
        return func.functional_call(objective, values, data)

    expected = torch.autograd.grad(
        loss(dict(objective.named_parameters())), list(model.parameters())
    )
    for transform in (func.grad, func.jacrev):
        assert_close(tuple(transform(loss)(parameters).values()), expected)
    slope = func.jvp(loss, (parameters,), (parameters,))[1]
    assert_close(
        slope, sum((g * v).sum() for g, v in zip(expected, parameters.values(), strict=True))
    )
    both = {name: torch.stack([value, 2 * value]) for name, value in parameters.items()}
    batched = func.vmap(func.grad(loss), randomness="same")(both, torch.stack([data, data + 1]))
    assert_close(tuple(value[0] for value in batched.values()), expected)


def test_hessians_agree_in_every_mode(model):
    name, theta = next(model.named_parameters())
    z = torch.tensor([0.4 + 0.3j], dtype=torch.complex128)

    def value(theta):
        return func.functional_call(model, {name: theta}, z).imag.sum()

    expected = torch.autograd.functional.hessian(value, theta.detach())
    for outer in (func.jacfwd, func.jacrev):
        for inner in (func.jacfwd, func.jacrev):
            assert_close(outer(inner(value))(theta.detach()), expected)


@METHODS
def test_gradgradcheck_of_the_loss(model, method):
    objective, (name, theta) = Objective(model, method), next(model.named_parameters())

    def loss(theta, data):
        torch.manual_seed(1)
        return func.functional_call(objective, {f"model.{name}": theta}, data + theta[0])

    inputs = theta.detach().requires_grad_(), model.sample().requires_grad_()
    assert torch.autograd.gradcheck(loss, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(loss, inputs, fast_mode=True)
    first, second = (
        torch.autograd.grad(loss(*inputs), inputs, create_graph=flag) for flag in (False, True)
    )
    assert_close(first, second)


def test_lbfgs_reaches_a_stationary_point(model):
    data, criterion = model.sample(), torchcnl.CauchyNoiseLoss(0.3, method="quadrature")
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = criterion(model, data)
        loss.backward()
        return loss

    assert optimizer.step(closure) > closure()
    assert max(parameter.grad.abs().max() for parameter in model.parameters()) < 1e-3


@METHODS
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_and_half_precision(model, method, dtype):
    data = model.to(dtype).sample().to(dtype).requires_grad_()
    expected = seeded_loss(copy.deepcopy(model).float(), data.float(), method)
    with torch.autocast("cpu", dtype):
        loss = seeded_loss(model, data, method)
    loss.backward()
    assert_close(loss, expected)
    assert all(
        t.grad.dtype == dtype and t.grad.isfinite().all() for t in (data, *model.parameters())
    )


@METHODS
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_gradients(model, method, mode):
    data = model.sample().repeat_interleave(2)[::2]
    with mode():
        loss = seeded_loss(model, data, method)
    assert not loss.requires_grad
    assert_close(loss, seeded_loss(model, data.contiguous(), method))


def test_copies_and_state_dicts(model):
    z, file = torch.tensor([0.4 + 0.3j]), io.BytesIO()
    expected, fresh = model(z), type(model)(model.p, model.d).to(torch.float64)
    torch.save(model.state_dict(), file)
    file.seek(0)
    fresh.load_state_dict(torch.load(file, weights_only=True))
    for twin in (fresh, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_close(twin(z), expected)
    assert model.to(torch.float32)(z).dtype == torch.complex64
    criterion = pickle.loads(pickle.dumps(copy.deepcopy(torchcnl.CauchyNoiseLoss(0.3, 0.2))))
    assert (criterion.gamma, criterion.l1) == (0.3, 0.2)
