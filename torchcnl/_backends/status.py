"""How a solve went, and the error that a failed one raises."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .. import _checks
from .._errors import ConvergenceError
from .problem import Problem, Scaled

# The Failure enum of csrc/problem.h.
NOT_CONVERGED, BAD_POINT, BAD_PARAMETER = -1, -2, -3

_CAUSES = {
    NOT_CONVERGED: "did not converge",
    BAD_POINT: "had a z that is not finite with Im z > 0",
    BAD_PARAMETER: "had a NaN or infinite parameter",
}


@dataclass(frozen=True)
class SolveStatus:
    """The outcome of a model's last call. Reading it waits for the device; making it does not.

    Attributes:
        iterations: For each point, the sweeps spent (on the reference back end, the paper's
            iteration count). Negative where the point failed and its value is NaN.
    """

    iterations: Tensor

    @property
    def ok(self) -> bool:
        """Whether every point was solved."""
        return bool((self.iterations > 0).all())

    @property
    def mean_iterations(self) -> float:
        """The mean of `iterations` over the solved points."""
        solved = self.iterations[self.iterations > 0]
        return int(solved.sum()) / max(1, solved.numel())

    def __repr__(self) -> str:
        total = _checks.plural(self.iterations.numel(), "point")
        failures = [
            f"{failed} {cause}"
            for code, cause in _CAUSES.items()
            if (failed := int((self.iterations == code).sum()))
        ]
        outcome = ", ".join(failures) or f"all solved, {self.mean_iterations:.1f} iterations each"
        return f"SolveStatus({total}: {outcome})"


def screen(scaled: Scaled) -> Tensor:
    """Status codes before any iteration: 0, or why a point cannot be solved."""
    good = torch.isfinite(scaled.z) & (scaled.z.imag > 0)
    return torch.where(scaled.finite, torch.where(good, 0, BAD_POINT), BAD_PARAMETER).int()


def raise_on_failure(problem: Problem, status: Tensor) -> None:
    if SolveStatus(status).ok:
        return
    name = problem.equations.parameter
    _checks.finite(name, problem.theta)
    if problem.sigma is not None:
        _checks.finite("sigma", problem.sigma)
    raise_on_points(problem.z, status, f"{name} or sigma")


def raise_on_points(z: Tensor, status: Tensor, parameters: str) -> None:
    """For a failure that no NaN among the `parameters` explains."""
    _checks.finite("z", z)
    if (below := z.imag <= 0).any():
        raise ValueError(
            f"z must have Im z > 0, but has {_checks.plural(int(below.sum()), 'point')} without "
            f"(the first is {z[_checks.first_true(below)].item()}); add 1j * gamma"
        )
    if (status == BAD_PARAMETER).any():
        raise ValueError(f"{parameters} is so large that the spectrum overflows; rescale it")
    failed = status < 0
    raise ConvergenceError(
        f"the Cauchy transform did not converge at {_checks.plural(int(failed.sum()), 'point')} "
        f"of z (the first is {z[_checks.first_true(failed)].item()}); "
        "raise Im z (gamma), or use float64 and the native or torch back end"
    )
