"""Three solvers for the Cauchy transform G(z), behind one interface.

Each module has ``solve(problem, guess) -> (G, status, known_ok)`` and
``backward(problem, G, grad) -> (by_z, by_theta, by_sigma)``. ``by_x`` is the gradient with respect
to x, and `theta` is the model's vector parameter: `a`, `b`, or an observed spectrum. Its entries
give the *atoms*, the point masses of a discrete measure. A *sweep* is one O(d) sum over them.
"""

from __future__ import annotations

import functools
import warnings
from types import ModuleType

import torch
from torch import Tensor

from . import native, reference, selftest, tensor
from .problem import Problem
from .status import raise_on_failure

NAMES = ("auto", "native", "torch", "reference")


@functools.cache
def select(name: str, device: torch.device) -> ModuleType:
    """The back end to use. The cache makes each self-test and each warning happen once."""
    if name in ("torch", "reference"):
        return tensor if name == "torch" else reference
    reason = native.missing(device.type) or native.obstacle(device)
    if name == "native":
        if reason:
            raise RuntimeError(f'backend="native" is not available on {device}: {reason}')
        return native
    if device.type not in ("cpu", "cuda"):
        return tensor
    reason = reason or selftest.mismatch(device)
    if reason:
        warnings.warn(
            f"torchcnl is using the slower torch back end on {device}: {reason}",
            RuntimeWarning,
            stacklevel=2,
        )
    return tensor if reason else native


def solve(
    problem: Problem, backend: str = "auto", check: bool = True, guess: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """G at every point, and the iterations spent or a failure code."""
    G, status, known_ok = select(backend, problem.z.device).solve(problem, guess)
    if check and not known_ok:
        raise_on_failure(problem, status)
    return G, status


def backward(
    problem: Problem, backend: str, G: Tensor, grad: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    return select(backend, G.device).backward(problem, G, grad)
