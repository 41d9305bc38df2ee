"""The Dyson equation in tensor operations, on any device. csrc/cpu/dyson.h is its twin."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._backends.status import BAD_PARAMETER, BAD_POINT, NOT_CONVERGED
from ._dyson import Equation, Pattern

_CHUNK = 1 << 21  # entries of the largest table
_STEPS, _BUDGET, _STRIDE = 8, 3000, 3.0
_ROUGH = 1e-3
_TOLERANCE = {torch.complex64: 3e-4, torch.complex128: 3e-7}


class Sweep(NamedTuple):
    """At each point: the transform, the summed G (t, t), and the moduli of that sum's terms; the
    slopes of the transform and of the unknowns' new values by the unknowns."""

    transform: Tensor
    traces: Tensor
    moduli: Tensor
    by_unknown: Tensor
    jacobian: Tensor


def _places(pattern: Pattern, device: torch.device) -> list[Tensor]:
    return [
        torch.from_numpy(p[:, side].copy()).to(device)
        for p in (pattern.entries, pattern.unknowns)
        for side in (0, 1)
    ]


def sweep(
    pattern: Pattern, equation: Equation, row: Tensor, z: Tensor, x: Tensor, slopes: bool = True
) -> Sweep:
    """For points `z` of the models `row`, with the unknowns `x`."""
    level, u, C, coupling = (part if len(part) == 1 else part[row] for part in equation[:4])
    (i, j, a, b), t, r = _places(pattern, z.device), pattern.t, level.shape[-1]
    eye = torch.eye(t * r, dtype=z.dtype, device=z.device)
    eta = z.new_zeros(len(z), t * t).index_copy(1, i * t + j, (coupling @ x[..., None])[..., 0])
    eta = (eta.reshape(-1, 1, t, 1, t, 1) * eye[:r, None, :r]).reshape(-1, 1, t * r, t * r)

    B = torch.linalg.inv_ex(eye - C @ eta).inverse
    D, right, ahead = B @ C, B @ u, u.mH @ eta
    left = u.mH + ahead @ D
    g = torch.linalg.inv_ex(z[:, None, None, None] * eye[:r, :r] - level - ahead @ right).inverse
    transform = (g.diagonal(0, -2, -1) * equation.head).sum((1, 2))

    def summed(M: Tensor) -> Tensor:
        blocks = M.unflatten(-1, (t, r)).unflatten(-3, (t, r)).diagonal(0, -3, -1).sum(-1)
        return (blocks * equation.counts[:, None, None]).sum(1)

    column = right @ g
    pole = column @ left
    traces = summed(D + pole)
    if not slopes:
        return Sweep(transform, traces, traces, traces, traces)
    G = (D + pole).unflatten(-1, (t, r)).unflatten(-3, (t, r))
    weighted = G * equation.counts[:, None, None, None, None]
    products = torch.einsum(
        "nkuxey,nkeyux->nue", weighted[:, :, a][..., i, :], G[:, :, j][..., b, :]
    )
    by_entry = summed(column @ (g @ left))[:, j, i] / pattern.d
    moduli = summed(D.abs() + pole.abs())
    return Sweep(
        transform, traces, moduli, (by_entry[:, None] @ coupling)[:, 0], products @ coupling
    )


def _newton_matrix(pattern: Pattern, found: Sweep) -> tuple[Tensor, Tensor]:
    """1 - Jacobian with each unknown in units of its own terms, and those units."""
    *_, a, b = _places(pattern, found.moduli.device)
    root = found.moduli.diagonal(0, 1, 2).sqrt()
    scale = found.moduli[:, a, b] + root[:, a] * root[:, b]
    scale = torch.where(scale > 0, scale, torch.finfo(scale.dtype).tiny ** (1 / 3))
    eye = torch.eye(len(a), dtype=scale.dtype, device=scale.device)
    return eye - found.jacobian * (scale[:, None] / scale[..., None]), scale


def _step(pattern: Pattern, matrix: Tensor, scale: Tensor, traces: Tensor, x: Tensor) -> Tensor:
    *_, a, b = _places(pattern, x.device)
    if not len(a):
        return x
    return (
        torch.linalg.solve_ex(matrix, ((traces[:, a, b] - x) / scale)[..., None]).result[..., 0]
        * scale
    )


def _physical(found: Sweep, slack: Tensor) -> Tensor:
    """Whether the imaginary part of the summed G is negative semidefinite."""
    root = found.moduli.diagonal(0, 1, 2).sqrt()
    unit = root[:, None] * root[..., None]
    test = (found.traces - found.traces.mH) * (0.5j / torch.where(unit > 0, unit, 1))
    return (
        torch.linalg.cholesky_ex(test + torch.diag_embed(slack[:, None].expand_as(root))).info == 0
    )


def chunks(pattern: Pattern, equation: Equation, z: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Runs of the flattened points (models, points), and each point's model."""
    count, side = z.numel(), equation.level.shape[-1]
    width = max(pattern.t**2, len(pattern.entries) * len(pattern.unknowns))
    size = max(1, _CHUNK // (len(equation.counts) * width * side**2))
    for start in range(0, count, size):
        yield (
            slice(start, start + size),
            torch.arange(start, min(start + size, count), device=z.device) // z.shape[1],
        )


def solve(
    pattern: Pattern, equation: Equation, z: Tensor, reach: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The transform, the unknowns and the status codes, for `z` (models, points)."""
    flat = z.flatten()
    G, x = (
        torch.full_like(flat, complex(torch.nan, torch.nan)),
        flat.new_zeros(len(flat), len(pattern.unknowns)),
    )
    status = torch.zeros_like(flat, dtype=torch.int32)
    for span, row in chunks(pattern, equation, z):
        G[span], x[span], status[span] = _descend(pattern, equation, row, flat[span], reach[row])
    return G.reshape(z.shape), x.reshape(*z.shape, x.shape[-1]), status.reshape(z.shape)


def _descend(
    pattern: Pattern, equation: Equation, row: Tensor, z: Tensor, reach: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Far above the spectrum the plain iteration settles within t steps. From there each root is
    followed down, with a shorter stride after each failure."""
    *_, a, b = _places(pattern, z.device)
    status = (
        torch.where(z.isfinite() & (z.imag > 0), 0, BAD_POINT)
        .masked_fill(~reach.isfinite(), BAD_PARAMETER)
        .int()
    )
    G, x = torch.full_like(z, complex(torch.nan, torch.nan)), z.new_zeros(len(z), len(a))
    height = torch.maximum(z.imag, 4 * reach)
    for _ in range(pattern.t + 1):
        x = sweep(pattern, equation, row, torch.complex(z.real, height), x, slopes=False).traces[
            :, a, b
        ]
    anchor, above, stride = x.clone(), height.clone(), torch.full_like(height, _STRIDE)
    steps, tolerance = torch.zeros_like(status), _TOLERANCE[z.dtype]
    for sweeps in range(1, _BUDGET):
        if not len(at := (status == 0).nonzero()[:, 0]):
            break
        here, target, last = height[at], z.imag[at], height[at] == z.imag[at]
        found = sweep(pattern, equation, row[at], torch.complex(z.real[at], here), x[at])
        matrix, scale = _newton_matrix(pattern, found)
        step = _step(pattern, matrix, scale, found.traces, x[at])
        change = (found.by_unknown * step).sum(-1)
        transform = found.transform + change
        length = (step.abs() / scale).sum(-1) + change.abs() / transform.abs()
        settled = length <= torch.where(last, tolerance, max(_ROUGH, tolerance))
        root = settled & (transform.imag < 0) & _physical(found, tolerance / 3 + 10 * length)
        count = steps[at] + 1
        lost = ~root & (settled | (count >= _STEPS) | ~length.isfinite())

        moved = x[at] + step
        anchor[at], above[at] = (
            torch.where(root[:, None], moved, anchor[at]),
            torch.where(root, here, above[at]),
        )
        longer = (
            (stride[at] ** 2).clamp_max(torch.where(count <= 2, 81.0, _STRIDE)).maximum(stride[at])
        )
        stride[at] = torch.where(
            lost, (above[at] / here).sqrt(), torch.where(root & (count <= 4), longer, stride[at])
        )
        x[at], steps[at] = torch.where(lost[:, None], anchor[at], moved), count * ~(root | lost)
        height[at] = torch.where(root | lost, torch.maximum(target, above[at] / stride[at]), here)
        G[at] = torch.where(root & last, transform, G[at])
        stuck = lost & (stride[at] < 1 + 1e-6)
        status[at] = torch.where(root & last, sweeps, NOT_CONVERGED * stuck).int()
    return G, x, status.masked_fill(status == 0, NOT_CONVERGED)


def differentiable(
    pattern: Pattern, equation: Equation, row: Tensor, z: Tensor, x: Tensor, order: int
) -> Tensor:
    """The transform at the roots `x`, with exact derivatives up to `order`.

    At a root a Newton step changes no value, and each one makes one more derivative exact.
    """
    with torch.no_grad():
        matrix, scale = _newton_matrix(pattern, sweep(pattern, equation, row, z, x))
    for _ in range(order):
        x = x + _step(
            pattern, matrix, scale, sweep(pattern, equation, row, z, x, slopes=False).traces, x
        )
    return sweep(pattern, equation, row, z, x, slopes=False).transform
