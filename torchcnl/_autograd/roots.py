"""Roots of ``x = step(x)`` at many points at once. The last dimension holds a point's unknowns."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .. import _checks
from .._errors import ConvergenceError

Map = Callable[[Tensor], Tensor]
_CORRECTIONS, _STAGES = 6, 400
_HIGH = 1e3  # times the largest |z|, and times 1


def divide(matrix: Tensor, vector: Tensor) -> Tensor:
    if vector.shape[-1] == 1:
        return vector / matrix[..., 0]
    return torch.linalg.solve_ex(matrix, vector[..., None]).result[..., 0]


def outside(x: Tensor, start: Tensor) -> Tensor:
    """For each point, whether an unknown is in the other half-plane than its start."""
    if not (x.is_complex() and start.is_complex()):
        return torch.zeros_like(x[..., 0], dtype=torch.bool)
    return (x.imag * start.imag.sign() < -10 * torch.finfo(x.dtype).eps * x.abs()).any(-1)


def _newton(step: Map, x: Tensor, residual: Tensor) -> Tensor:
    """The step of Newton's method, with differences for the Jacobian."""
    size = x.abs() + 1e-3 * x.norm(dim=-1, keepdim=True)
    h = torch.finfo(x.dtype).eps ** 0.5 * torch.where(size > 0, size, 1)
    basis = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    columns = [
        (step(x + h * unit) - x - residual) / h[..., i, None] for i, unit in enumerate(basis)
    ]
    return divide(basis - torch.stack(columns, -1), residual)


def iterate(
    step: Map, start: Tensor, tolerance: float, max_iterations: int
) -> tuple[Tensor, Tensor]:
    """The paper's averaged iteration, with a Newton step wherever that does better.

    Also gives the points at which `step` left the half-plane.
    """
    x = (start + step(start)) / 2
    residual, strayed = step(x) - x, outside(step(start), start)
    for _ in range(max_iterations):
        strayed |= outside(x + residual, start)
        moving = ~(residual.norm(dim=-1) <= tolerance * x.norm(dim=-1))
        if not moving.any():
            return x, strayed
        if not torch.isfinite(residual).all():
            raise ConvergenceError("step returned NaN or infinity; check its parameters and z")
        averaged, leap = x + residual / 2, x + _newton(step, x, residual)
        usable = leap.isfinite().all(-1) & ~outside(leap, start)
        leap = torch.where(usable[..., None], leap, averaged)
        slow, fast = step(averaged) - averaged, step(leap) - leap
        better = (fast.norm(dim=-1) < slow.norm(dim=-1) / 2)[..., None]
        x = torch.where(moving[..., None], torch.where(better, leap, averaged), x)
        residual = torch.where(moving[..., None], torch.where(better, fast, slow), residual)
    raise ConvergenceError(
        f"fixed_point did not converge at {_checks.plural(int(moving.sum()), 'point')} in "
        f"{max_iterations} iterations; raise max_iterations, tolerance or Im z"
    )


def along(family: Callable[[Tensor], Map], x: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Follows the root `x` of ``family(0)`` to that of ``family(1)``; also gives where it arrived.

    A stage counts only if Newton's method contracts from its first step, so no branch is jumped.
    """
    share = torch.zeros_like(x[..., 0].real)
    stride = torch.full_like(share, 1 / 16)
    for _ in range(_STAGES):
        aim = (share + stride).clamp_max(1)
        step, trial, lengths = family(aim), x, []
        for _ in range(_CORRECTIONS):
            move = _newton(step, trial, step(trial) - trial)
            trial = trial + move
            lengths.append(move.norm(dim=-1) / trial.norm(dim=-1))
        floor = tolerance**0.75
        good = (lengths[0] < 0.7) & (lengths[1] <= lengths[0] / 2 + floor) & (lengths[-1] <= floor)
        x, share = torch.where(good[..., None], trial, x), torch.where(good, aim, share)
        stride = torch.where(good, 1.5 * stride, stride / 3)
        if ((share == 1) | (stride < 1e-9)).all():
            break
    return x, share == 1


def from_above(
    at: Callable[[Tensor], Map], z: Tensor, start: Tensor, tolerance: float, max_iterations: int
) -> Tensor:
    """The root that is the limit of the plain iteration far above the axis."""
    top = _HIGH * (1 + z.abs().max())
    high = at(torch.complex(z.real, top.expand_as(z)))
    # An unknown that falls like 1 / z starts at its size up there.
    x = iterate(high, high(start * (z.abs() / top)[..., None]), tolerance, max_iterations)[0]
    x, arrived = along(
        lambda share: at(torch.complex(z.real, top * (z.imag / top) ** share)), x, tolerance
    )
    if (failed := ~arrived | outside(x, start)).any():
        raise ConvergenceError(
            f"fixed_point lost the root, or found it outside the half-plane of initial, at "
            f"{_checks.plural(int(failed.sum()), 'point')}; check step, or raise Im z"
        )
    return x
