import copy
import os

import pytest
import torch
import torch.distributed as dist
from helpers import ENVIRONMENT, ROOT, python
from safetensors.torch import load, save
from torch import nn

from torchcnl import FrechetDistance, FrechetLoss, frechet_distance


def features(n, scale=1.0, seed=0):
    rows = torch.randn(n, 24, generator=torch.Generator().manual_seed(seed + n))
    return scale * rows / torch.arange(1, 25) ** 0.5


def fed(metric, rows, real, batch=37):
    for part in (*rows.split(batch), rows[:0]):
        metric.update(part, real=real)
    return metric


@pytest.mark.parametrize(("n", "m"), [(20, 300), (300, 20), (5000, 7000)])
def test_batches_give_the_distance_of_all_rows(n, m):
    X, Y = features(n, 2), features(m)
    metric = fed(fed(FrechetDistance(), Y, True), X, False, 1 if n < 99 else 37)
    found, expected = metric.compute(), frechet_distance(X, Y)
    assert found.shape == () and found.item() == pytest.approx(expected.value, rel=1e-6)
    assert metric.estimate().interval == pytest.approx(expected.interval, rel=1e-5)
    assert sum(t.numel() for t in metric.state_dict().values()) < 2 * 2100 * 25


def test_the_reference_stays_until_it_is_given_again():
    X, Y, Z = features(30, 2), features(200), features(100, 3)
    metric, buffer = FrechetDistance(Z), Y.clone()
    metric.update(buffer, real=True)
    buffer.zero_()
    for reference, given in ((Y, None), (Y, None), (Z, Z), (Z, Z), (Z, None)):
        fed(metric, Z[:0] if given is None else given, True)(X)
        assert metric.compute().item() == pytest.approx(frechet_distance(X, reference).value)
        metric.reset()
    with pytest.raises(ValueError, match="no generated samples"):
        metric.compute()


def test_a_refused_batch_loses_nothing():
    X, Y = features(30, 2), features(200)
    (metric := FrechetDistance(Y)).reset()
    metric.update(X)
    for rows, real, message in ((X[:, :3], False, "3 features"), (X / 0, True, "infinite")):
        with pytest.raises(ValueError, match=message):
            metric.update(rows, real)
    assert metric.compute().item() == pytest.approx(frechet_distance(X, Y).value)


def test_a_feature_network_is_applied_and_left_as_it_was():
    network = nn.Sequential(nn.Linear(24, 9), nn.BatchNorm1d(9), nn.Dropout())
    X, Y = features(30, 2), features(200)
    metric = fed(fed(FrechetDistance(feature=network), Y, True), X, False)
    assert network[2].training and network[1].num_batches_tracked == 0
    expected = frechet_distance(network.eval()(X), network(Y)).value
    assert metric.compute().item() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("reference", [features(3000), (torch.zeros(24), torch.eye(24))])
def test_the_state_dict(reference):
    parent = nn.Sequential(fed(FrechetDistance(reference), features(30, 2), False))
    state, other = load(save(parent.state_dict())), nn.Sequential(FrechetDistance())
    other.load_state_dict(state)
    for twin in (other, copy.deepcopy(parent).half()):
        assert twin[0].compute().item() == pytest.approx(parent[0].compute().item(), rel=1e-12)
    with pytest.raises(RuntimeError, match="format version 2"):
        other.load_state_dict(state | {"0.version": torch.tensor(2)})
    with pytest.raises(RuntimeError, match="Missing key"):
        other.load_state_dict({})


def test_state_dicts_of_version_1():
    states = torch.load(ROOT / "tests/data/v1/frechet.pt", weights_only=True)
    rows = torch.arange(60.0).view(20, 3).square().sin()
    (metric := FrechetDistance()).load_state_dict(states["metric"])
    assert metric.compute().item() == pytest.approx(frechet_distance(2 * rows[:12], rows).value)
    (criterion := FrechetLoss(-rows[:9])).load_state_dict(states["loss"])
    expected = FrechetLoss(rows)(torch.cat([rows[:5], 2 * rows[:12]]))
    assert criterion(rows[:5]).item() == pytest.approx(expected.item(), rel=1e-5)


def test_two_processes(tmp_path):
    python(__file__, tmp_path, env=ENVIRONMENT | {"PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}"})


def on_one_of_two(rank, folder):
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2)
    X, Y, Z, metric = features(41, 2), features(300), features(99, 3), FrechetDistance()
    fed(metric, Y[rank::2], True)
    with pytest.warns(match="only this process's share"):
        metric.state_dict()
    # The reference is shared out, kept, given to all alike, and then given to one.
    for reference, mine in ((Y, None), (Y, None), (Z, Z), (Y, Y if rank else None)):
        fed(fed(metric, X[:0] if mine is None else mine, True), X.tensor_split([9])[rank], False)
        for _ in range(2):
            expected = frechet_distance(X, reference).value
            assert metric.compute().item() == pytest.approx(expected, rel=2e-3)
        metric.reset()

    model = nn.parallel.DistributedDataParallel(nn.Linear(24, 24))
    criterion = FrechetLoss(Y, 10)
    for step in range(3):
        criterion(model(features(8 + rank, seed=step))).backward()
    total = model.module.weight.grad.clone()
    dist.all_reduce(total)
    torch.testing.assert_close(total, 2 * model.module.weight.grad)
    dist.barrier()
    os._exit(0)


if __name__ == "__main__":
    import sys

    torch.multiprocessing.start_processes(on_one_of_two, (sys.argv[1],), 2, start_method="fork")
