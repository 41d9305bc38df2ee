"""The "native" back end: hands tensors to the C++ and CUDA kernels."""

from __future__ import annotations

import functools
import importlib
import os
from collections.abc import Callable
from typing import Any

import torch  # before the extensions, which then share its OpenMP runtime
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from .problem import Problem

_PORTABLE = os.environ.get("TORCHCNL_PORTABLE") == "1"
_DRIVERS = {12: 525, 13: 580}  # the oldest for each major version of CUDA


@functools.cache
def _load(device_type: str) -> Any:
    """The extension module for this kind of device, or a sentence on why there is none."""
    if device_type not in ("cpu", "cuda") or (device_type == "cuda" and torch.version.hip):
        return "torchcnl has no kernel for this kind of device"
    try:
        return importlib.import_module(f"torchcnl._{device_type}")
    except ModuleNotFoundError:
        compiler = "a C++17 compiler" if device_type == "cpu" else "nvcc"
        return f"the {device_type.upper()} kernel was not built; reinstall torchcnl with {compiler}"
    except ImportError as error:
        return f"the {device_type.upper()} kernel failed to load: {error}"


def missing(device_type: str) -> str | None:
    """Why this kind of device has no kernel, or None if it has one."""
    module = _load(device_type)
    return module if isinstance(module, str) else None


def obstacle(device: torch.device) -> str | None:
    """Why the CUDA kernel, as it was built, cannot run on this device."""
    if device.type != "cuda" or missing("cuda"):
        return None
    module = _load("cuda")
    return unsupported(module.TOOLKIT, module.driver(), torch.cuda.get_device_capability(device))


def unsupported(toolkit: int, driver: int, capability: tuple[int, int]) -> str | None:
    """Versions are 1000 major + 10 minor. The kernel has its own runtime, whatever torch's is."""
    major = toolkit // 1000
    built = f"the CUDA kernel was built with nvcc {major}"
    if driver // 1000 < major:
        wanted = f"driver {_DRIVERS[major]} or later" if major in _DRIVERS else "a newer driver"
        return (
            f"{built}, which needs {wanted}, and this one runs CUDA {driver // 1000}."
            f"{driver % 1000 // 10}; update it, or reinstall torchcnl with an older nvcc"
        )
    if major >= 13 and capability < (7, 5):
        return (
            f"{built}, which has no code for compute capability {capability[0]}.{capability[1]}; "
            "reinstall torchcnl with nvcc 12"
        )
    return None


def instruction_set() -> str:
    return "avx2" if _load("cpu").has_avx2() and not _PORTABLE else "portable"


def is_threaded() -> bool:
    return bool(_load("cpu").has_threads())


def on_host(name: str) -> Callable[..., Any] | None:
    """A routine of the CPU kernel with the thread count and instruction set filled in, or None
    without the kernel."""
    if missing("cpu"):
        return None
    routine = getattr(_load("cpu"), name)
    return lambda *arguments: routine(*arguments, torch.get_num_threads(), not _PORTABLE)


def module_for(tensor: Tensor) -> Any:
    return _load("cpu" if tensor.is_cpu else "cuda")


def _export(value: Any) -> Any:
    if not isinstance(value, Tensor):
        return value
    if value.is_conj() or value.is_neg() or not value.is_contiguous():
        value = value.resolve_conj().resolve_neg().contiguous()
    return to_dlpack(value)


def run(name: str, like: Tensor, *arguments: Any) -> Any:
    """Calls a routine on the device of `like`. Tensors that it writes must be contiguous."""
    if like.is_cpu:
        where: tuple[Any, ...] = torch.get_num_threads(), not _PORTABLE
    else:
        where = (torch.cuda.current_stream(like.device).cuda_stream,)
    return getattr(module_for(like), name)(*map(_export, arguments), *where)


def _call(name: str, problem: Problem, *rest: Any) -> Any:
    _, p, d, z, theta, sigma, counts = problem
    if z.is_cuda:
        batch = theta.shape[:-1].numel()
        points = z.numel() // batch if batch and name == "backward" else 0
        rest = *rest, theta.new_empty(module_for(z).scratch_size(batch, points))
    return run(name, z, problem.equations.code, p, d, z, theta, counts, sigma, *rest)


def _blank(like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    return torch.empty_like(like, dtype=dtype, memory_format=torch.contiguous_format)


def solve(problem: Problem, guess: Tensor | None = None) -> tuple[Tensor, Tensor, bool]:
    G, status = _blank(problem.z), _blank(problem.z, torch.int32)
    return G, status, _call("solve", problem, guess, G, status)


def backward(problem: Problem, G: Tensor, grad: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    theta = problem.theta
    gradients = _blank(G), _blank(theta), theta.new_empty(theta.shape[:-1])
    _call("backward", problem, G, grad, *gradients)
    return gradients


def sampled_loss(
    problem: Problem, noise: Tensor, gamma: float | Tensor, l1: float | Tensor, gradient: bool
) -> tuple[Tensor, Tensor, Tensor | None] | None:
    """On the CPU, with real eigenvalues for z: the loss, the status and the gradient, or None.

    The gradient's last dimension holds that by theta, by sigma and by the eigenvalues.
    """
    *batch, points = problem.z.shape
    loss, status = noise.new_empty(batch), _blank(noise, torch.int32)
    by = noise.new_empty((*batch, problem.theta.shape[-1] + 1 + points)) if gradient else None
    each = [v.to(noise).expand(batch) if isinstance(v, Tensor) else None for v in (gamma, l1)]
    shared = [0.0 if isinstance(v, Tensor) else v for v in (gamma, l1)]
    solved = _call("sampled_loss", problem, noise, *each, loss, status, by, *shared)
    return (loss, status, by) if solved else None
