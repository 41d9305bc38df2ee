"""Checks a device's kernel against the torch back end on a few points."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from types import ModuleType

import torch
from torch import Tensor

from .._checks import widest_dtype
from . import native, tensor
from .problem import Problem

# Far above rounding, and far below what a wrong root or a dropped term gives.
_TOLERANCE = {torch.float32: 2e-3, torch.float64: 1e-9}


def probes(dtype: torch.dtype) -> list[Problem]:
    """Small problems on the CPU. Their sizes are no multiple of a vector or a warp."""
    theta = torch.linspace(0, 1, 2 * 37, dtype=dtype, device="cpu").reshape(2, 37)
    x = torch.linspace(-0.5, 2, 2 * 5, dtype=dtype, device="cpu").reshape(2, 5)
    z = torch.complex(x, torch.full_like(x, 0.05))
    return [
        Problem("spn", 50, 37, z, theta, x.new_tensor([0.1, 0.3])),
        Problem("cw", 37, 50, z, theta - 0.2),
        Problem("empirical", 37, 37, z, theta),
    ]


def fault(
    run: Callable[[torch.device], Sequence[Tensor]],
    device: torch.device,
    tolerance: float,
    reference: Callable[[torch.device], Sequence[Tensor]] | None = None,
) -> str | None:
    """What is wrong with `run` on `device`, beside its own answer on the CPU or a `reference`'s."""
    expected = (reference or run)(torch.device("cpu"))
    try:
        pairs = [(a.cpu(), b) for a, b in zip(run(device), expected, strict=True)]
    except (RuntimeError, TypeError, ValueError) as error:
        return f"the kernel failed to run ({error})"
    is_right = all((a - b).abs().max() <= tolerance * b.abs().max() for a, b in pairs)
    return None if is_right else "the kernel disagrees with the CPU's answer"


def _both_passes(backend: ModuleType, problem: Problem, device: torch.device) -> list[Tensor]:
    moved = Problem._make(v.to(device) if torch.is_tensor(v) else v for v in problem)
    G = backend.solve(moved)[0]
    return [G, *backend.backward(moved, G, G)]


def mismatch(device: torch.device, backend: ModuleType = native) -> str | None:
    """What is wrong with `backend` on `device`, or None if it agrees with torch on the CPU."""
    for dtype in {torch.float32, widest_dtype(device)}:
        for problem in probes(dtype):
            ours, plain = (functools.partial(_both_passes, b, problem) for b in (backend, tensor))
            if found := fault(ours, device, _TOLERANCE[dtype], plain):
                return f"{found}, for {problem.model} in {dtype}"
    return None


def closed_form_mismatch(device: torch.device, backend: ModuleType) -> str | None:
    """The same against the Marchenko-Pastur law, whose G solves z G^2 - z G + 1 = 0."""
    dtype = widest_dtype(device)
    z = torch.linspace(-1, 5, 13, dtype=dtype, device="cpu") + 0.1j
    expected = (1 - (z - 4).sqrt() / z.sqrt()) / 2
    try:
        ones = torch.ones(5, dtype=dtype, device=device)
        found = backend.solve(Problem("cw", 5, 5, z.to(device), ones))[0].cpu()
    except (RuntimeError, TypeError, ValueError) as error:
        return f"failed to run ({error})"
    right = (found - expected).abs().max() <= _TOLERANCE[dtype]
    return None if right else "failed: the Marchenko-Pastur law came out wrong"
