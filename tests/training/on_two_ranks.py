"""Run under torchrun by test_train_script.py."""

import contextlib
import copy
import pickle
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed import fsdp
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

import torchcnl
from tests.estimators import hard
from torchcnl._networks import parallel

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
        (ours.scores, ours.components, ours.mean, ours.removed, ours.apply(Y[:9])),
        (whole.scores[mine], whole.components, whole.mean, whole.removed, whole.apply(Y[:9])),
    )

with warnings.catch_warnings(action="ignore", category=torchcnl.ReliabilityWarning):
    same = []
    for seed in range(12):
        Y, options, _ = hard.table(seed, long=True)
        whole = torchcnl.estimate_signal(Y.toarray() if hasattr(Y, "toarray") else Y, **options)
        cut = Y.shape[0] // 3
        mine, options["group"] = Y[cut:] if rank else Y[:cut], dist.group.WORLD
        ours = hard.in_blocks(torchcnl.estimate_signal, mine, **options)
        same.append(hard.is_same(ours, whole))
        assert same[-1] or not (ours.reliable and whole.reliable)
    assert sum(same) >= 7
    source = np.random.default_rng(5)
    A = source.normal(size=(3000, 2)) @ source.normal(size=(2, 20))
    A[:, 0] += np.linspace(-5, 5, 3000)
    Y, mine = (
        A + source.normal(size=A.shape) * source.uniform(0.2, 2, (3000, 1)),
        np.s_[1000:] if rank else np.s_[:1000],
    )
    errors = hard.in_blocks(torchcnl.denoise, Y[mine], group=dist.group.WORLD) - A[mine]
    assert errors.var() < 0.3 and abs(errors[:, 0].mean()) < 0.5
    X[40::9, 3] = -9999
    for estimator in (torchcnl.estimate_signal, torchcnl.estimate_covariance):
        assert "-9999" in estimator(X[25:] if rank else X[:25], group=dist.group.WORLD).warnings[0]

WORLD, rng = dist.group.WORLD, np.random.default_rng(0)
ESTIMATORS = torchcnl.estimate_signal, torchcnl.estimate_covariance


def most_bytes(shard):
    sizes, gather = [], dist.all_gather_object

    def spy(gathered, value, group):
        sizes.append(len(pickle.dumps(value)))
        gather(gathered, value, group=group)

    with mock.patch.object(dist, "all_gather_object", spy):
        for estimator in ESTIMATORS:
            estimator(shard, group=WORLD)
    return max(sizes)


with warnings.catch_warnings(action="ignore"):
    Y = 9 * torch.randn(100_000, 24, dtype=torch.float64)[rank::2]
    for dtype in (torch.float64, torch.float32, torch.bfloat16, torch.complex128, torch.int16):
        assert most_bytes(Y.to(dtype)) < 2 * Y.numel() / 3 * max(dtype.itemsize / 4, 1)
    sparse = scipy.sparse.random(50_000 if rank else 500, 60, 0.02, "csr", random_state=rank)
    assert most_bytes(sparse) < 2e6  # of 24e6 when dense

    Y = torch.from_numpy(rng.normal(size=(200, 3)) @ rng.normal(size=(3, 20)))
    assert torchcnl.estimate_signal((Y.half() if rank else Y)[rank::2], group=WORLD).rank == 3
    Y = Y + torch.from_numpy(rng.normal(size=Y.shape)) * 1j
    for first in (Y[:0].real.float(), Y[:50].real):
        whole = torchcnl.estimate_covariance(torch.cat([first, Y]))
        found = torchcnl.estimate_covariance(Y if rank else first, group=WORLD)
        torch.testing.assert_close(found.covariance, whole.covariance)
    mine = Y.imag[: 200 * rank]
    assert "rank=0" in repr(torchcnl.estimate_signal(mine, torch.ones(len(mine), 1), group=WORLD))

    with pytest.raises(ValueError, match="center must be the same"):
        torchcnl.estimate_signal(Y.imag, center=bool(rank), group=WORLD)
    frame = pd.DataFrame(Y.imag[rank::2, :4].numpy(), columns=list("abdc" if rank else "abcd"))
    for estimator in (*ESTIMATORS, torchcnl.denoise, torchcnl.estimate_spectrum):
        with pytest.raises(ValueError, match="column 'd' on rank 1, where rank 0 has 'c'"):
            estimator(frame, group=WORLD)
        estimator(frame[list("abcd")] if rank else frame.to_numpy(), group=WORLD)
    for place in ("survey._extremes", "signal.sources.assemble", "signal.options._checks.choice"):
        fault = mock.patch(f"torchcnl._estimators.{place}", side_effect=OSError("no disk"))
        with fault if rank else contextlib.nullcontext(), pytest.raises(Exception, match="no disk"):
            torchcnl.estimate_signal(Y.imag[rank::2], group=WORLD)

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

network = torch.nn.Sequential(torch.nn.Conv1d(8, 15, 3), torch.nn.Linear(21, 12))
alone, flat, penalty = copy.deepcopy(network), copy.deepcopy(network), torchcnl.SpectrumPenalty()
fsdp.fully_shard(network, mesh=init_device_mesh("cpu", (2,)))
for each in (network, alone):
    (penalty(each) + penalty(each[1].weight)).backward()
for ours, theirs in zip(network, alone, strict=True):
    torch.testing.assert_close(ours.weight.grad.full_tensor(), theirs.weight.grad)


def deep():
    torch.manual_seed(1)
    return nn.Sequential(nn.Linear(12, 31), nn.Tanh(), nn.Linear(31, 20), nn.Linear(20, 9))


mesh, x = init_device_mesh("cpu", (2,)), torch.randn(2, 30, 12)
network, split, alone = deep(), deep(), deep()
fsdp.fully_shard(network[0], mesh=mesh), fsdp.fully_shard(network, mesh=mesh)
parallelize_module(split, mesh, {"2": ColwiseParallel(), "3": RowwiseParallel()})
for each, batch in ((network, x[rank]), (split, x), (alone, x)):
    (each(batch).square().mean() + penalty(each)).backward()
    (penalty(each) + each(batch).square().mean()).backward()
    for loss in (each(batch).square().mean(), penalty(each)):
        loss.backward()
with torchcnl.SpectrumMonitor(alone) as monitor:
    expected = monitor.step().scalars
for each in (network, split):
    for ours, theirs in zip(each.parameters(), alone.parameters(), strict=True):
        torch.testing.assert_close(parallel.whole(ours.grad), theirs.grad)
    with torchcnl.SpectrumMonitor(each, every=1) as monitor:
        for _ in range(2):
            assert monitor.step().scalars == pytest.approx(expected) and bool(expected) != rank
torch.manual_seed(rank)  # copies of a weight get one gradient, though each process draws probes
torchcnl.SpectrumPenalty(probes=2)(split).backward()
dist.all_gather(both := [torch.empty(31, 12) for _ in range(2)], split[0].weight.grad)
assert torch.equal(*both)
torch.manual_seed(0)
if not rank:  # the other process never comes
    with mock.patch.object(parallel, "_PATIENCE", 0.1), pytest.warns(UserWarning, match="sharded"):
        assert not torchcnl.SpectrumMonitor(network).step()
dist.barrier()
assert torchcnl.SpectrumMonitor(network).step().scalars == pytest.approx(expected)


class Branches(nn.Module):
    def __init__(self):
        super().__init__()
        self.words = nn.Embedding(40, 12, sparse=True)
        self.used, self.unused = nn.Linear(12, 9), nn.Linear(12, 7)

    def forward(self, words):
        return self.used(self.words(words)).square().mean()


network, words = Branches(), torch.randint(40, (2, 25))
alone = copy.deepcopy(network)
wrapped = nn.parallel.DistributedDataParallel(network, find_unused_parameters=True)
for each, batch in ((wrapped, words[rank]), (alone, words)):
    with wrapped.no_sync():
        (each(batch) + penalty(each)).backward()
    (each(batch) + penalty(each)).backward()
    (penalty(each) + each(batch)).backward()
    loss, _ = each(batch), penalty(each)  # only to be logged
    loss.backward()
assert network.words.weight.grad.is_sparse and network.unused.bias.grad is None
torch.testing.assert_close(
    *([layer.weight.grad.to_dense() for layer in each.children()] for each in (network, alone))
)
flat[1] = fsdp.FullyShardedDataParallel(flat[1], device_id=torch.device("cpu"))
for call in (penalty, torchcnl.SpectrumMonitor):
    with pytest.raises(ValueError, match=r"1 is in the older FSDP wrapper.*fully_shard"):
        call(flat)
print("agreed")
dist.destroy_process_group()
