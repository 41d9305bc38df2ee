"""Weights that are sharded, and gradients as DistributedDataParallel expects them."""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

_PATIENCE = 30.0  # seconds by which processes may come to the same step apart


class Gatherer:
    """Brings sharded weights to the first process, if all that hold a part ask for them too.

    A gather that one of them never joins would hang, so they first meet in the group's store.
    """

    def __init__(self) -> None:
        self.has_met: dict[tuple[int, ...], bool] = {}

    def __call__(self, weight: Any) -> Any:
        if not hasattr(weight, "device_mesh"):
            return weight
        members = tuple(weight.device_mesh.mesh.flatten().tolist())
        if members not in self.has_met:
            self.has_met[members] = 0 in members and _meet(members)
        return whole(weight.detach()) if self.has_met[members] else weight


def _meet(members: tuple[int, ...]) -> bool:
    store = torch.distributed.distributed_c10d._get_default_store()
    keys = (f"torchcnl/{hash(members)}/{number}" for number in itertools.count())
    key = next(key for key in keys if not store.check([f"{key}/full"]))  # not yet decided
    deadline = time.monotonic() + _PATIENCE
    store.add(key, 1)
    while not (is_full := store.add(key, 0) == len(members)) and time.monotonic() < deadline:
        time.sleep(0.01)
    # The first to decide decides for all.
    return store.compare_set(f"{key}/full", "", str(is_full)) == b"True"


def whole(weight: Any) -> Any:
    """A DTensor is gathered, so all its processes must come here. Each gets its own gradient."""
    return weight.full_tensor() if hasattr(weight, "device_mesh") else weight


def reshard(network: nn.Module) -> None:
    """After a forward pass, `fully_shard` may leave a gathered copy in a weight's place, which
    loses its gradient once a backward pass has freed it."""
    for module in () if torch.compiler.is_compiling() else network.modules():
        state = getattr(type(module), "_get_fsdp_state", None)
        if state and state(module)._training_state.name == "IDLE":
            module.reshard()  # type: ignore[operator]


def meshes_of(weights: Iterable[Any], known: list[Any]) -> list[Any]:
    """Each once, in order, without the `known`."""
    found: list[Any] = []
    for weight in weights:
        if hasattr(weight, "device_mesh") and weight.device_mesh not in known + found:
            found.append(weight.device_mesh)
    return found


def alike(tensor: Tensor, meshes: list[Any]) -> Tensor:
    """The first process's. Nothing averages the gradient that copies of a weight get from the
    penalty, so with other probes they would drift apart."""
    for group in (group for mesh in meshes for group in mesh.get_all_groups()):
        torch.distributed.broadcast(tensor, torch.distributed.get_global_rank(group, 0), group)
    return tensor


def read(module: nn.Module, weight: Tensor) -> Tensor:
    """DDP and `SparseAdam` refuse a dense gradient for an embedding whose own is sparse."""
    if isinstance(module, (nn.Embedding, nn.EmbeddingBag)) and module.sparse:
        rows = torch.arange(len(weight), device=weight.device)
        return nn.functional.embedding(rows, weight, sparse=True)
    return whole(weight)


def for_ddp(network: Any, value: Tensor) -> Tensor:
    """With `find_unused_parameters`, DDP takes all that its forward pass left out to have no
    gradient, and fails when the penalty gives one. So it is told to wait for every parameter."""
    network = getattr(network, "_orig_mod", network)
    if isinstance(network, DistributedDataParallel) and network.find_unused_parameters:
        return _Reaching.apply(value, network, *_trained(network))
    return value


def _trained(network: nn.Module) -> list[Tensor]:
    return [parameter for parameter in network.parameters() if parameter.requires_grad]


class _Reaching(torch.autograd.Function):
    """Leads to every parameter, so none gets its gradient before this node has run. It adds
    nothing to them, and DDP counts one whose gradient stays None as unused."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, network: nn.Module, *_: Tensor) -> Tensor:
        ctx.network = network
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        network = ctx.network
        if network.require_forward_param_sync:  # which is false under `no_sync`
            with torch.enable_grad():
                reaching = for_ddp(network, grad.detach())
            network.reducer.prepare_for_backward([reaching])
        return grad, *[None] * (len(ctx.needs_input_grad) - 1)
