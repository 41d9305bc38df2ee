"""`GaussRule` and `Target.cost` by csrc/penalty.h, on the CPU or CUDA, where no decomposition then
waits for the device."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._backends import native
from . import lanczos, target
from .fused import Precomputed, agrees_with_the_cpu, has_kernel

_DECOMPOSED = 96  # the widest Gram matrix that the kernel decomposes
_LAPACK_PAYS = 1 << 20  # from this much work on, the CPU is faster by the plain form


def serves(W: Tensor, probes: int) -> bool:
    count, _, d = W.shape
    return (
        has_kernel("auto", W)
        and W.is_floating_point()
        and (probes > 0 or (d <= _DECOMPOSED and (not W.is_cpu or count * d**3 <= _LAPACK_PAYS)))
        and agrees_with_the_cpu(_example, W.device)
    )


def cost(
    W: Tensor,
    signs: Tensor | None,
    table: Tensor,
    scale: float | None,
    plain: Callable[..., Tensor],
) -> tuple[Tensor, Tensor | None] | None:
    """Of each tall matrix of a batch, and on a device its largest entry, by which it is divided.

    The CPU saves that pass, and gives None if a matrix proves to be extreme, zero or not finite.
    ``plain(small, size)`` is the cost of the compressed matrices.
    """
    largest = size = None
    if not W.is_cpu:
        largest = torch.linalg.vector_norm(W.detach(), math.inf, (1, 2), keepdim=True)
        W = W / (size := torch.where(largest > 0, largest, 1))
    # The public `apply` first inspects its arguments, which is a tenth of a small matrix's time.
    small = super(torch.autograd.Function, lanczos.Compressed).apply(W, signs, True)[0]
    costs, by, is_finite = _run(small.detach(), size, signs is not None, table, scale)
    known = costs, by.flatten(1), lambda flat: plain(flat.view_as(small), size)
    if W.is_cpu and not is_finite:
        return None
    return Precomputed.apply(known, small.flatten(1)), largest


def _run(
    small: Tensor, size: Tensor | None, is_rule: bool, table: Tensor, scale: float | None
) -> tuple[Tensor, Tensor, bool]:
    """The costs, their gradients, and whether they are known to be finite."""
    by, (count, n, _) = small.to(table.dtype, copy=True), small.shape
    work, costs = by.new_empty(count * n * (2 * n + 4)), by.new_empty(count)
    numbers = is_rule, scale or 0.0, target.BLUR, target.FAR, torch.finfo(small.dtype).eps
    is_finite = native.run("spectral_cost", by, by, size, table, work, costs, *numbers)
    return costs.to(small.dtype), by.to(small.dtype), is_finite


def _example(device: torch.device) -> list[Tensor]:
    """Any table of positive numbers will do."""
    values = torch.arange(2 * 50 * 37.0, dtype=torch.float32, device="cpu").square().sin()
    X, table = values.view(2, 50, 37).to(device) / 7, (values[:336] + 2).view(7, 48).to(device)
    T = lanczos.Compressed.forward(X, X[:, :3].sign() / 111**0.5, True)[0]
    return [_run(small, None, small is T, table, None)[1] for small in (T, X.mT @ X)]
