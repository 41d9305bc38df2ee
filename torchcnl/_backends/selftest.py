"""Checks a device's kernel against the torch back end on a few points."""

from __future__ import annotations

from types import ModuleType

import torch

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


def mismatch(device: torch.device, backend: ModuleType = native) -> str | None:
    """What is wrong with `backend` on `device`, or None if it agrees with torch on the CPU."""
    for dtype in {torch.float32, widest_dtype(device)}:
        for problem in probes(dtype):
            G = tensor.solve(problem)[0]
            expected = (G, *tensor.backward(problem, G, G))
            moved = Problem._make(v.to(device) if torch.is_tensor(v) else v for v in problem)
            try:
                G = backend.solve(moved)[0]
                found = [value.cpu() for value in (G, *backend.backward(moved, G, G))]
            except (RuntimeError, TypeError, ValueError) as error:
                return f"the kernel failed to run ({error})"
            for ours, theirs in zip(found, expected, strict=True):
                if not (ours - theirs).abs().max() <= _TOLERANCE[dtype] * theirs.abs().max():
                    return (
                        f"the kernel disagrees with the torch back end ({problem.model}, {dtype})"
                    )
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
