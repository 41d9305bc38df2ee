import pytest
import torch
from torch.testing import assert_close

from torchcnl import FrechetLoss, frechet_distance

P = 16
STD = torch.arange(1.0, P + 1).double() ** -0.5
EXACT = torch.zeros(P), STD.square().diag()


def draw(n, scale=1.0):
    return scale * torch.randn(n, P).double() * STD


def gradient(criterion, rows):
    loss = criterion(rows := rows.clone().requires_grad_())
    return loss, torch.autograd.grad(loss, rows)[0]


@pytest.mark.parametrize("rows", [2, 9, 40])
@pytest.mark.parametrize("samples", [None, 12, 100])
def test_the_gradient_is_that_of_the_value(rows, samples):
    criterion = FrechetLoss(draw(samples) if samples else EXACT, memory=4)
    criterion(draw(6))
    assert torch.autograd.gradcheck(
        criterion.eval(), draw(rows, 2).requires_grad_(), fast_mode=True
    )


@pytest.mark.parametrize("rows", [torch.eye(P)[:9], torch.cat([torch.eye(P), -torch.eye(P)])])
def test_also_where_eigenvalues_repeat(rows):
    criterion = FrechetLoss((torch.zeros(P), torch.eye(P))).eval()
    assert torch.autograd.gradcheck(criterion, rows.double().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("count", [3, 12])
def test_the_gradient_is_moderate_where_eigenvalues_vanish(count):
    X = draw(3)
    for rows in (0 * X, X, X * (torch.arange(P) < 2), 1 + 1e-6 * X.float()):
        assert gradient(FrechetLoss(EXACT), rows.repeat(count, 1))[1].norm() < 10


def test_the_memory_holds_the_last_rows():
    Y, batches = draw(200), [draw(n, 2) for n in (10, 10, 10, 1, 10)]
    criterion = FrechetLoss(Y, memory=15)
    for i, batch in enumerate(batches):
        criterion.eval()(draw(7))
        expected = frechet_distance(torch.cat(batches[i::-1])[: len(batch) + 15], Y) if i else None
        found = criterion.train()(batch).item()
        assert expected is None or found == pytest.approx(expected.value)
    (twin := FrechetLoss(EXACT, memory=15)).load_state_dict(criterion.state_dict())
    assert_close(twin(batches[0]), criterion(batches[0]))
    criterion.reset()
    with pytest.raises(ValueError, match="1 row and the memory is empty"):
        criterion(batches[3])


def test_it_trains_a_linear_generator_on_batches_narrower_than_its_features():
    std = torch.arange(1.0, 49) ** -0.5
    criterion, W = FrechetLoss((0 * std, std.square().diag()), 16), 0.3 * torch.randn(48, 48)
    adam = torch.optim.Adam([W.requires_grad_()], 0.01)
    for step in range(400):
        adam.param_groups[0]["lr"] = 0.02 * (1 - step / 400)
        adam.zero_grad()
        criterion(torch.randn(16, 48) @ W).backward()
        adam.step()
    assert frechet_distance((0 * std, W.T @ W), (0 * std, std.square().diag())).value < 0.25
    assert W.square().sum().item() == pytest.approx(std.square().sum().item(), rel=0.15)


def test_autocast_half_precision_and_inference_mode():
    X = draw(12, 2).bfloat16()
    with torch.inference_mode():
        criterion = FrechetLoss(draw(50)).half()
        criterion(draw(5))
    expected = gradient(criterion.eval(), X.float())
    with torch.autocast("cpu"):
        loss, slope = gradient(criterion, X)
    assert_close((loss, slope), (expected[0], expected[1].bfloat16()))


def test_nan_reaches_the_gradient_and_not_the_memory():
    X, bad = draw(12), draw(12).index_fill(0, torch.tensor(3), torch.nan)
    for check in (True, False):
        criterion = FrechetLoss(EXACT, check=check)
        if check:
            with pytest.raises(ValueError, match="NaN"):
                criterion(bad)
        else:
            assert all(found.isnan().all() for found in gradient(criterion, bad))
        assert_close(criterion(X), FrechetLoss(EXACT)(X))
    with pytest.raises(ValueError, match="3 features, but the reference has 16"):
        criterion(X[:, :3])


def test_compile_with_a_bad_batch_and_a_short_last_one():
    Y = draw(100)
    plain, compiled = (FrechetLoss(Y, 8, check=False) for _ in range(2))
    compiled.compile(fullgraph=True, backend="eager")
    for X in (draw(8, 2), draw(8, 2), draw(8, torch.nan), draw(5, 2)):
        assert_close(gradient(compiled, X), gradient(plain, X), equal_nan=True)
