"""Implicit gradients for a model of the user's own."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .. import _checks
from .._errors import ConvergenceError

Map = Callable[[Tensor], Tensor]


def fixed_point(
    step: Map, initial: Tensor, *, tolerance: float | None = None, max_iterations: int = 10_000
) -> Tensor:
    """Solve ``x = step(x)``, differentiably in every tensor that `step` uses.

    The iteration is not recorded. First and second derivatives come from the implicit function
    theorem, at the cost of three more calls of `step`. A complex solution stays in the half-plane
    of `initial`, where the equation of a Cauchy transform has only one.

    Args:
        step: The map. It must treat each entry of ``x`` on its own, and be holomorphic.
        initial: The starting point. For a Cauchy transform, ``1 / z`` will do.
        tolerance: On ``|step(x) - x| / |x|``. By default 100 times the dtype's rounding.
        max_iterations: Past this, `ConvergenceError` is raised.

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
    with torch.no_grad():
        x = _iterate(step, initial.detach(), tolerance, max_iterations).detach()
    if torch.is_inference_mode_enabled():
        return x
    slope = _slope(step, x)
    # At the root a Newton step changes no value, and each makes one more derivative exact.
    for _ in range(2):
        x = x + (step(x) - x) / (1 - slope)
    return x


def _iterate(step: Map, initial: Tensor, tolerance: float, max_iterations: int) -> Tensor:
    """The paper's averaged iteration, with a secant step wherever that does better."""
    x = (initial + step(initial)) / 2
    residual = step(x) - x
    for _ in range(max_iterations):
        moving = ~(residual.abs() <= tolerance * x.abs())
        if not moving.any():
            return x
        if not torch.isfinite(residual).all():
            raise ConvergenceError("step returned NaN or infinity; check its parameters and z")
        averaged = x + residual / 2
        averaged_residual = step(averaged) - averaged
        secant = averaged - averaged_residual * (averaged - x) / (averaged_residual - residual)
        usable = torch.isfinite(secant)
        if secant.is_complex():
            usable &= secant.imag.sign() == averaged.imag.sign()
        secant = torch.where(usable, secant, averaged)
        secant_residual = step(secant) - secant
        better = secant_residual.abs() < averaged_residual.abs() / 2
        x = torch.where(moving, torch.where(better, secant, averaged), x)
        residual = torch.where(
            moving, torch.where(better, secant_residual, averaged_residual), residual
        )
    raise ConvergenceError(
        f"fixed_point did not converge at {_checks.plural(int(moving.sum()), 'point')} in "
        f"{max_iterations} iterations; raise max_iterations, tolerance or Im z"
    )


def _slope(step: Map, x: Tensor) -> Tensor:
    """step'(x), entry by entry. A second probe shows whether that is the whole Jacobian."""
    pull = torch.func.vjp(step, x)[1]
    slope = pull(torch.ones_like(x))[0].detach()
    probe = torch.linspace(1, 2, x.numel(), device=x.device).reshape(x.shape).to(x.dtype)
    probe = probe * 1j if x.is_complex() else probe
    error = (pull(probe)[0].detach() - probe * slope).abs()
    if (error > torch.finfo(x.dtype).eps ** 0.5 * (1 + slope.abs())).any():
        raise ValueError("step must be holomorphic and treat each entry of x on its own")
    return slope.conj()
