"""Run under torchrun by test_train_script.py."""

import copy
import warnings
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import torchcnl
from tests.estimators import hard

dist.init_process_group("gloo")
rank = dist.get_rank()
torch.manual_seed(0)
X = torch.randn(90, 20, dtype=torch.float64) * torch.linspace(1, 3, 20) + 1e6
for cut in (25, 0):
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reduce:
        sharded = torchcnl.estimate_covariance(X[cut:] if rank else X[:cut], group=dist.group.WORLD)
    assert reduce.call_count == 1 and sharded.shape == (90, 20)
    torch.testing.assert_close(sharded.covariance, torchcnl.estimate_covariance(X).covariance)
with pytest.raises(ValueError, match=r"a shard has NaN.*on rank 1"):
    torchcnl.estimate_covariance(X * (torch.nan if rank else 1), group=dist.group.WORLD)

for rows, cut in ((200, 70), (70_000, 30_000), (70_000, 0)):
    Y = torch.randn(rows, 4) @ torch.randn(4, 64) + torch.randn(rows, 64) * torch.linspace(1, 4, 64)
    mine = slice(cut, None) if rank else slice(cut)
    ours, alone = (
        torchcnl.estimate_signal(Y[mine], group=dist.group.WORLD),
        torchcnl.estimate_signal(Y),
    )
    assert (ours.rank, ours.noise.kind, ours.shape) == (4, "levels", Y.shape)
    assert ours.noise_std == pytest.approx(alone.noise_std, rel=1e-6)
    clean = torchcnl.denoise(Y[mine], center=True, group=dist.group.WORLD)
    torch.testing.assert_close(clean, torchcnl.denoise(Y, center=True)[mine], atol=1e-4, rtol=0)
    sharded = torchcnl.estimate_covariance(Y[mine], group=dist.group.WORLD)
    torch.testing.assert_close(
        sharded.covariance, torchcnl.estimate_covariance(Y).covariance, atol=1e-3, rtol=0
    )

for rows in (300, 70_000):
    Y = torch.randn(rows, 2).double() @ torch.randn(2, 30).double() + torch.randn(rows, 30) + 4
    mine, options = slice(100, None) if rank else slice(100), {"center": True}
    options["noise_sample"] = torch.randn(200, 30)
    ours = torchcnl.decompose(Y[mine], group=dist.group.WORLD, **options)
    whole = torchcnl.decompose(Y, **options)
    assert ours.estimate.major_rank == whole.estimate.major_rank == whole.estimate.rank == 2
    torch.testing.assert_close(
        (ours.scores, ours.components, ours.mean),
        (whole.scores[mine], whole.components, whole.mean),
    )

with warnings.catch_warnings(action="ignore", category=torchcnl.ReliabilityWarning):
    for seed in range(12):
        Y, options, has = hard.table(seed, long=True)
        whole = torchcnl.estimate_signal(Y.toarray() if "sparse" in has else Y, **options)
        cut = Y.shape[0] // 3
        mine, options["group"] = Y[cut:] if rank else Y[:cut], dist.group.WORLD
        assert hard.agree(hard.in_blocks(torchcnl.estimate_signal, mine, **options), whole)
    X[40::9, 3] = -9999
    for estimator in (torchcnl.estimate_signal, torchcnl.estimate_covariance):
        assert "-9999" in estimator(X[25:] if rank else X[:25], group=dist.group.WORLD).warnings[0]

criterion = torchcnl.CauchyNoiseLoss(0.02, 0.1, "quadrature")
for model in (torchcnl.SPN(8, 5).double(), torchcnl.CW(8, 5).double()):
    data, alone = torch.stack([model.sample(), model.sample() + 5]), copy.deepcopy(model)
    wrapped = torch.nn.parallel.DistributedDataParallel(model)
    for _ in range(2):
        criterion(wrapped, data[rank]).backward()
        criterion(alone, data).backward()
    torch.testing.assert_close(
        *([p.grad for p in m.parameters()] for m in (model, alone)), rtol=1e-5, atol=1e-5
    )
Y = torch.randn(2, 30, 12, dtype=torch.float64)
model = torchcnl.SPN.from_matrix(Y[0])
alone, wrapped = copy.deepcopy(model), torch.nn.parallel.DistributedDataParallel(model)
for _ in range(2):
    torchcnl.SpectrumLoss(wrapped)(Y[rank]).backward()
    torchcnl.SpectrumLoss(alone)(Y).backward()
torch.testing.assert_close(*([p.grad for p in m.parameters()] for m in (model, alone)))
layer, penalty = torch.nn.Linear(12, 20).double(), torchcnl.SpectrumPenalty(scale=1.0)
alone, wrapped = copy.deepcopy(layer), torch.nn.parallel.DistributedDataParallel(layer)
for _ in range(2):
    (penalty(wrapped(Y[rank])) + penalty(wrapped)).backward()
    (penalty(alone(Y)) + penalty(alone)).backward()
torch.testing.assert_close(layer.weight.grad, alone.weight.grad)
print("agreed")
dist.destroy_process_group()
