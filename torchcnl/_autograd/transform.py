"""Checks, promotes and broadcasts the arguments of a Cauchy transform, then solves."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._backends import NAMES
from .._backends.equations import EQUATIONS
from .functions import Settings, solve

_COMPLEX = {torch.float32: torch.complex64, torch.float64: torch.complex128}


def require_tall(p: int, d: int) -> None:
    if p < d:
        raise ValueError(
            f"p must be at least d for the signal-plus-noise model, got p={p} and d={d}; "
            "d is the matrix's shorter side, and SignalPlusNoise.from_matrix(Y) finds both"
        )


def cauchy_transform(
    z: Any, theta: Tensor, sigma: Any, settings: Settings
) -> tuple[Tensor, Tensor]:
    """G and the status codes. Values are checked by the kernel, at no cost when they are good."""
    name = EQUATIONS[settings.model].parameter
    _checks.choice("backend", settings.backend, NAMES)
    if not (z := beside(theta, "z", z, name)).is_complex():
        raise ValueError(f"z must be complex with Im z > 0, got {z.dtype}; add 1j * gamma")
    dtype = _checks.working_dtype(z.dtype, theta.dtype)
    batch = theta.shape[:-1]
    if sigma is not None:
        sigma = beside(theta, "sigma", sigma, name)
        if sigma.is_complex():
            raise TypeError(f"sigma must be real, got {sigma.dtype}")
        if sigma.dtype != dtype:
            sigma = sigma.to(dtype)
        if sigma.shape != batch:
            batch = _checks.broadcast(**{name: batch, "sigma": sigma.shape})
    if theta.dtype != dtype:
        theta = theta.to(dtype)
    if z.dtype != _COMPLEX[dtype]:
        z = z.to(_COMPLEX[dtype])
    # Without a batch of models, the points may have any shape.
    if batch:
        batch = _checks.broadcast(z=z.shape[:-1], **{name: batch})
        z, theta = z.expand(*batch, *z.shape[-1:]), theta.expand(*batch, -1)
        sigma = None if sigma is None else sigma.expand(batch)
    return solve(z, theta, sigma, settings)


def beside(theta: Tensor, name: str, value: Any, theta_name: str) -> Tensor:
    """`value` as a tensor on theta's device. Plain numbers and lists take theta's precision."""
    if isinstance(value, Tensor):
        if value.device == theta.device:
            return value
        if value.dim() == 0 and value.is_cpu:
            return value.to(theta.device)
        raise ValueError(
            f"{name} is on {value.device} but {theta_name} is on {theta.device}; "
            "move them to one device"
        )
    dtype = _checks.working_dtype(theta.dtype)
    if isinstance(value, (int, float)):
        return theta.new_full((), value, dtype=dtype)
    tensor = _checks.as_tensor(name, value)
    return tensor.to(theta.device, _COMPLEX[dtype] if tensor.is_complex() else dtype)
