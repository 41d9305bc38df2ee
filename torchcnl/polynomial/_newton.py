"""The Dyson equation in tensor operations, on any device. csrc/cpu/dyson.h is its twin."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._backends.status import BAD_PARAMETER, BAD_POINT, NOT_CONVERGED
from ._dyson import Equation
from ._pairing import Pattern

_CHUNK = 1 << 21  # entries of the largest table
_STEPS, _BUDGET, _STRIDE, _SHORTEST_STRIDE = 8, 3000, 3.0, 1.01
_ROUGH, _CURVED, _LONGEST_LOG_STEP = 1e-3, 10, 5
_TOLERANCE = {torch.complex64: 3e-4, torch.complex128: 3e-7}
_NOISIEST = {torch.complex64: 1e-2, torch.complex128: 1e-4}
_FIRST_LIFT, _HIGHEST_LIFT, _LEAST_LIFT = 4.0, 1e30, 1e-30


class Sweep(NamedTuple):
    """One evaluation of the equation at each point. A *size* is the sum of the moduli of a
    quantity's terms, which bounds its rounding error."""

    transform: Tensor
    target: Tensor  # the unknowns' new values
    traces: Tensor  # the summed G, (t, t)
    transform_size: Tensor
    scale: Tensor  # the size of `target`
    moduli: Tensor  # the size of `traces`
    by_unknown: Tensor  # the slopes of `transform`
    matrix: Tensor  # 1 - the Jacobian of `target`, in units of `scale`


def _places(pattern: Pattern, device: torch.device) -> list[Tensor]:
    return [
        torch.from_numpy(p[:, side].copy()).to(device)
        for p in (pattern.entries, pattern.unknowns)
        for side in (0, 1)
    ]


def _squares(pattern: Pattern) -> Iterator[tuple[slice, tuple[int, int]]]:
    """Each cavity's run of the unknowns, and its shape."""
    first = 0
    for side in pattern.cavities:
        yield slice(first, first := first + side**2), (side, side)


def sweep(
    pattern: Pattern,
    equation: Equation,
    row: Tensor,
    z: Tensor,
    x: Tensor,
    lift: Tensor | None = None,
    slopes: bool = True,
) -> Sweep:
    """For points `z` of the models `row`, with the unknowns `x`.

    Without `slopes`, only the first three fields have a meaning.
    """
    level, u, C, coupling = (part if len(part) == 1 else part[row] for part in equation[:4])
    (i, j, a, b), t, r = _places(pattern, z.device), pattern.t, level.shape[-1]
    coupling, shift, by_lift = coupling[..., :-2], coupling[..., -2], coupling[..., -1]
    shift = shift if lift is None else shift + lift[:, None] * by_lift
    entries, back = ((coupling @ x[..., None])[..., 0] + shift).tensor_split([len(i)], 1)
    coupling, back_coupling = coupling.tensor_split([len(i)], 1)
    eye = torch.eye(t * r, dtype=z.dtype, device=z.device)
    eta = z.new_zeros(len(z), t * t).index_copy(1, i * t + j, entries)
    eta = (eta.reshape(-1, 1, t, 1, t, 1) * eye[:r, None, :r]).reshape(-1, 1, t * r, t * r)

    B = torch.linalg.inv_ex(eye - C @ eta).inverse
    D, right, ahead = B @ C, B @ u, u.mH @ eta
    left = u.mH + ahead @ D
    g = torch.linalg.inv_ex(z[:, None, None, None] * eye[:r, :r] - level - ahead @ right).inverse
    shares = g.diagonal(0, -2, -1) * equation.head

    def summed(M: Tensor) -> Tensor:
        blocks = M.unflatten(-1, (t, r)).unflatten(-3, (t, r)).diagonal(0, -3, -1).sum(-1)
        return (blocks * equation.counts[:, None, None]).sum(1)

    column = right @ g
    pole = column @ left
    traces = summed(D + pole)
    plain, cavities = traces[:, a, b], []
    for run, shape in _squares(pattern):  # csrc/cpu/cavity.h has the formulas
        T, back_here = (part[:, run].unflatten(1, shape) for part in (plain, back))
        one = eye[: shape[0], : shape[0]]
        P, Q = (torch.linalg.inv_ex(one + M).inverse for M in (T @ back_here, back_here @ T))
        cavities.append((run, P, Q, P @ T))
    target = torch.cat([*(X.flatten(1) for *_, X in cavities), plain[:, back.shape[1] :]], 1)
    if not slopes:
        return Sweep(shares.sum((1, 2)), target, *[traces] * 6)

    G = (D + pole).unflatten(-1, (t, r)).unflatten(-3, (t, r))
    weighted = G * equation.counts[:, None, None, None, None]
    products = torch.einsum(
        "nkuxey,nkeyux->nue", weighted[:, :, a][..., i, :], G[:, :, j][..., b, :]
    )
    by_entry = summed(column @ (g @ left))[:, j, i] / pattern.d
    jacobian, moduli = products @ coupling, summed(D.abs() + pole.abs())
    scale = _with_diagonal(moduli)[:, a, b]
    for run, P, Q, X in cavities:
        dT, dB = (M[:, run].mT.unflatten(2, X.shape[1:]) for M in (jacobian, back_coupling))
        dX = P[:, None] @ dT @ Q[:, None] - X[:, None] @ dB @ X[:, None]
        jacobian[:, run] = dX.flatten(2).mT
        carried = P.abs() @ scale[:, run].view(X.shape) @ Q.abs()
        scale[:, run] = (_with_diagonal(X.abs()) + carried).flatten(1)
    scale = torch.where(scale > 0, scale, torch.finfo(scale.dtype).tiny ** (1 / 3))
    return Sweep(
        shares.sum((1, 2)),
        target,
        traces,
        shares.abs().sum((1, 2)),
        scale,
        moduli,
        (by_entry[:, None] @ coupling)[:, 0],
        torch.diag_embed(torch.ones_like(scale)) - jacobian * (scale[:, None] / scale[..., None]),
    )


def _with_diagonal(moduli: Tensor) -> Tensor:
    """An entry off the diagonal may be zero, and is judged beside those on it."""
    root = moduli.diagonal(0, 1, 2).sqrt()
    return moduli + root[:, None] * root[..., None]


def _step(found: Sweep, residual: Tensor) -> Tensor:
    if not residual.shape[1]:
        return residual
    right = (residual / found.scale)[..., None]
    return torch.linalg.solve_ex(found.matrix, right).result[..., 0] * found.scale


def _has_digits(found: Sweep) -> Tensor:
    """Whether the rounding of the unknowns' terms leaves the transform enough of them."""
    slopes = _step(found._replace(matrix=found.matrix.mT), found.by_unknown * found.scale**2)
    noise = (slopes.abs() / found.scale).sum(-1) * torch.finfo(slopes.dtype).eps
    return noise <= _NOISIEST[slopes.dtype] * found.transform_size


def _physical(pattern: Pattern, found: Sweep, x: Tensor, slack: Tensor) -> Tensor:
    """Whether the summed G and the cavities have negative semidefinite imaginary parts."""

    def is_lower(G: Tensor, moduli: Tensor) -> Tensor:
        root = moduli.diagonal(0, 1, 2).sqrt()
        unit = root[:, None] * root[..., None]
        test = (G - G.mH) * (0.5j / torch.where(unit > 0, unit, 1))
        margin = torch.diag_embed(slack[:, None].expand_as(root))
        return torch.linalg.cholesky_ex(test + margin).info == 0

    good = is_lower(found.traces, found.moduli)
    for run, shape in _squares(pattern):
        good &= is_lower(*(part[:, run].unflatten(1, shape) for part in (x, found.scale)))
    return good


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
    """Far above the spectrum the plain iteration settles within t steps, once every inverted matrix
    has an imaginary shift (the *lift*) too. Each root is followed as that shift is removed, and
    then down to z."""
    status = (
        torch.where(z.isfinite() & (z.imag > 0), 0, BAD_POINT)
        .masked_fill(~reach.isfinite(), BAD_PARAMETER)
        .int()
    )
    top = torch.complex(z.real, torch.maximum(z.imag, 4 * reach))

    def start(at: Tensor, lift: Tensor | None) -> Tensor:
        x = z.new_zeros(len(at), len(pattern.unknowns))
        for _ in range(pattern.t + 1):
            x = sweep(pattern, equation, row[at], top[at], x, lift, slopes=False).target
        return x

    def at_lift(at: Tensor, lift: Tensor, x: Tensor) -> Sweep:
        return sweep(pattern, equation, row[at], top[at], x, lift)

    def at_height(at: Tensor, height: Tensor, x: Tensor) -> Sweep:
        return sweep(pattern, equation, row[at], torch.complex(z.real[at], height), x)

    every = torch.arange(len(z), device=z.device)
    if pattern.has_inverse:
        x, lift, left = z.new_zeros(len(z), len(pattern.unknowns)), _FIRST_LIFT, status == 0
        while lift <= _HIGHEST_LIFT and left.any():
            high, low = (torch.full_like(reach, value) for value in (lift, _LEAST_LIFT))
            x[left] = start(every[left], high[left])
            _, x, codes = _follow(pattern, at_lift, x, high, low, (~left).int())
            lift, left = lift * 1e3, codes < 0
        status = status.masked_fill(left, NOT_CONVERGED)
    else:
        x = start(every, None)
    return _follow(pattern, at_height, x, top.imag, z.imag, status)


def _follow(
    pattern: Pattern,
    stage: Callable[[Tensor, Tensor, Tensor], Sweep],
    x: Tensor,
    high: Tensor,
    low: Tensor,
    status: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Lowers a parameter of the points whose status is 0, with a shorter stride after a failure."""
    G = x.new_full(high.shape, complex(torch.nan, torch.nan))
    anchor, height, above, stride = x.clone(), high.clone(), high.clone(), high * 0 + _STRIDE
    steps, tolerance = torch.zeros_like(status), _TOLERANCE[x.dtype]
    for sweeps in range(1, _BUDGET):
        if not len(at := (status == 0).nonzero()[:, 0]):
            break
        here, target, last = height[at], low[at], height[at] == low[at]
        found = stage(at, here, x[at])
        step = _step(found, residual := found.target - x[at])
        residual, length = ((part.abs() / found.scale).sum(-1) for part in (residual, step))
        curved = (length > _CURVED * residual)[:, None] & (
            step.abs() < _LONGEST_LOG_STEP * x[at].abs()
        )
        moved = torch.where(curved, x[at] * (step / x[at]).exp(), x[at] + step)
        change = (found.by_unknown * step).sum(-1)
        transform, length = found.transform + change, length + change.abs() / found.transform_size
        rough = _ROUGH * (-10 * transform.imag / found.transform_size).clamp_max(1) * ~last
        rounded = residual <= 9 * torch.finfo(x.dtype).eps * x.shape[1]
        settled = length <= torch.where(rounded, _ROUGH, rough.clamp_min(tolerance))
        slack = tolerance / 3 + 10 * length
        root = settled & (transform.imag < 0) & _physical(pattern, found, moved, slack)
        count = steps[at] + 1
        lost = ~root & (settled | (count >= _STEPS) | ~length.isfinite())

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
        done = root & last & _has_digits(found)
        G[at] = torch.where(done, transform, G[at])
        stuck = (root & last) | (lost & (stride[at] < _SHORTEST_STRIDE))
        status[at] = torch.where(done, sweeps, NOT_CONVERGED * stuck).int()
    return G, x, status.masked_fill(status == 0, NOT_CONVERGED)


def differentiable(
    pattern: Pattern, equation: Equation, row: Tensor, z: Tensor, x: Tensor, order: int
) -> Tensor:
    """The transform at the roots `x`, with exact derivatives up to `order`.

    At a root a Newton step changes no value, and each one makes one more derivative exact.
    """
    with torch.no_grad():
        found = sweep(pattern, equation, row, z, x)
    for _ in range(order):
        x = x + _step(found, sweep(pattern, equation, row, z, x, slopes=False).target - x)
    return sweep(pattern, equation, row, z, x, slopes=False).transform
