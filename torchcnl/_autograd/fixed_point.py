"""Implicit gradients for a model of the user's own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._errors import ConvergenceError
from . import roots
from .roots import Map


def fixed_point(
    step: Callable[..., Tensor],
    initial: Tensor,
    *,
    tolerance: float | None = None,
    max_iterations: int = 10_000,
    coupled: bool = False,
    z: Tensor | None = None,
) -> Tensor:
    """Solve ``x = step(x)``, differentiably in every tensor that `step` uses.

    The iteration is not recorded. First and second derivatives come from the implicit function
    theorem. Each complex unknown must end in the half-plane of `initial`. A map that keeps that
    half-plane has only one root there. For any other, the root is sought along a second path too,
    and `ConvergenceError` is raised unless both agree; passing `z` then settles it.

    Args:
        step: The map. It must treat each point on its own, and be holomorphic.
        initial: The starting point. For a Cauchy transform, ``1 / z`` will do.
        tolerance: On ``|step(x) - x| / |x|``. By default 100 times the dtype's rounding.
        max_iterations: Past this, `ConvergenceError` is raised.
        coupled: The last dimension holds several unknowns of one point, which `step` may mix.
        z: The points. `step` is then called as ``step(x, z)``, and each root is followed down from
            high above the real axis, where a Cauchy transform cannot be mistaken.

    Example:
        >>> z = torch.tensor([1j], dtype=torch.complex128)
        >>> G = fixed_point(lambda G: 1 / (z - G), 1 / z)  # the semicircle law
        >>> round(G.imag.item(), 6)
        -0.618034
    """
    _checks.finite("initial", initial)
    _checks.count("max_iterations", max_iterations)
    if tolerance is None:
        tolerance = 100 * torch.finfo(initial.dtype).eps
    _checks.positive("tolerance", tolerance)
    if z is not None and not (z.is_complex() and (z.imag > 0).all()):
        raise ValueError("z must be complex with Im z > 0")

    def at(*points: Any) -> Map:
        """The map on unknowns that have a last dimension of their own."""
        return lambda x: step(x, *points) if coupled else step(x[..., 0], *points)[..., None]

    here, start = (
        at() if z is None else at(z),
        initial.detach() if coupled else initial.detach()[..., None],
    )
    with torch.no_grad():
        if z is None:
            x = _unambiguous(here, start, tolerance, max_iterations)
        else:
            x = roots.from_above(at, z.detach(), start, tolerance, max_iterations)
    if not torch.is_inference_mode_enabled():
        matrix = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device) - _jacobian(
            here, x.detach()
        )
        # At the root a Newton step changes no value, and each makes one more derivative exact.
        for _ in range(2):
            x = x + roots.divide(matrix, here(x) - x)
    return x if coupled else x[..., 0]


def _unambiguous(step: Map, start: Tensor, tolerance: float, max_iterations: int) -> Tensor:
    x, strayed = roots.iterate(step, start, tolerance, max_iterations)
    if strayed.any():
        other, arrived = roots.along(
            lambda share: (
                lambda x: torch.lerp(start.expand_as(x), step(x), share.to(x.dtype)[..., None])
            ),
            start.expand_as(x),
            tolerance,
        )
        apart = (other - x).norm(dim=-1) > tolerance**0.5 * x.norm(dim=-1)
        if (doubtful := strayed & (apart | ~arrived | roots.outside(x, start))).any():
            raise ConvergenceError(
                f"step leaves the half-plane of initial, and at "
                f"{_checks.plural(int(doubtful.sum()), 'point')} "
                "the root that was found may be the wrong one; pass z= and a step(x, z) to follow "
                "the right one down from above"
            )
    return x


def _jacobian(step: Map, x: Tensor) -> Tensor:
    """At each point, by the unknowns. A second probe shows whether that is the whole of it."""
    pull = torch.func.vjp(step, x)[1]
    basis = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    rows = torch.stack([pull(unit.expand_as(x))[0].detach() for unit in basis], -2)
    probe = torch.linspace(1, 2, x.numel(), device=x.device).reshape(x.shape).to(x.dtype)
    probe = probe * 1j if x.is_complex() else probe
    error = (pull(probe)[0].detach() - (probe[..., None] * rows).sum(-2)).abs()
    if (error > torch.finfo(x.dtype).eps ** 0.5 * (1 + rows.abs().sum(-2))).any():
        raise ValueError(
            "step must be holomorphic and treat each entry of x on its own; with coupled=True it "
            "may mix the last dimension"
        )
    return rows.conj()
