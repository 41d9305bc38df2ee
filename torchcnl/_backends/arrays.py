"""The solver for code that works in NumPy."""

from __future__ import annotations

import numpy as np
import torch

from .._checks import Array
from . import solve
from .problem import Problem


def transform(
    model: str,
    p: float,
    d: float,
    z: Array,
    theta: Array,
    sigma: Array | None = None,
    counts: Array | None = None,
    guess: Array | None = None,
    check: bool = True,
) -> Array:
    """The kernel's G, from and to NumPy. Without `check` it is NaN where the solve failed."""
    z_, theta_, sigma_, counts_, guess_ = (
        None if v is None else torch.from_numpy(np.array(v, order="C"))
        for v in (z, theta, sigma, counts, guess)
    )
    assert z_ is not None and theta_ is not None
    problem = Problem(model, p, d, z_, theta_, sigma_, counts_)
    return solve(problem, check=check, guess=guess_)[0].numpy()
