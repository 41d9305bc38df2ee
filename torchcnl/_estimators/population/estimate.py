"""The population's spectrum: the families' fits, averaged by their evidence."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from ..._checks import Array
from . import families
from .curve import Curve
from .fitting import Nodes
from .outline import Outline

# Under the model the misfit is at most about one for each node.
_POOR_MISFIT_PER_NODE = 5.0
# In general, and for more features than that. A dozen rows miss a kind of row that makes up a
# quarter of all, such as weekends, 3 times in 100.
_FEWEST_SAMPLES = 4, 11
_STANDARD_ERRORS = 8.0  # of a log-variance: the least of many columns, with heavy tails
# For so many eigenvalues, the spacing past which a fit has too few near ones to pool. It then gains
# a covariance under 0.002 nats a column, on simulated and on real spectra.
_APART = (15, 60), (1.3, 2.0)
_NO_FLOOR = 1.4  # the same for the lower half, where a floor that is pooled helps the precision
_TRACE = 1.5  # a sample's trace has no bias, so a fit that misses it by this factor has gone astray


@dataclass(frozen=True)
class Population:
    """The eigenvalues that are not zero, and any `doubt` about them."""

    spectrum: Array
    doubt: str | None


class _Attempt(NamedTuple):
    spectrum: Array
    misfit: float  # for each node
    converged: bool


def estimate_population(
    curve: Curve, p: int, variances: Array | None = None, roughly: bool = False
) -> Population:
    """For `p` eigenvalues. `variances` are those of the columns, if there are `p` of them.

    With `roughly`, eigenvalues that stand apart are corrected one by one, and nothing is fitted.
    """
    n, unit, doubt = curve.freedom, np.median(curve.values), None
    if n < np.clip(p, *_FEWEST_SAMPLES):
        doubt = "there are too few samples to estimate the eigenvalues"
    if len(curve.values) == 1:
        return Population(np.full(p, unit / p), doubt)
    if roughly and p == len(curve.values) <= n / 2:
        outline = Outline(curve.values, p, n)
        typical, lower = np.median(outline.spacing), np.median(outline.spacing[(p - 1) // 2 :])
        if typical > np.interp(p, *_APART) and lower > _NO_FLOOR:
            rough = np.exp(outline.rough - outline.rough[0])
            return Population(rough * (curve.values.sum() / rough.sum()), doubt)
    curve = replace(curve, values=curve.values / unit)
    variances = None if variances is None else -np.sort(-variances) / unit
    found = _attempt(curve, p, variances)
    if found.misfit > _POOR_MISFIT_PER_NODE and curve.shares is not None:
        # A few wild rows, left out, seem to hold endless variance. Kept in, they are components.
        alike = _attempt(curve.with_rows_alike(p), p, variances)
        found = min(found, alike, key=lambda attempt: attempt.misfit)._replace(misfit=found.misfit)
    if found.misfit > _POOR_MISFIT_PER_NODE:
        doubt = doubt or (
            "the model fits the eigenvalues poorly: the rows may be dependent or heavy-tailed"
        )
    if not found.converged:
        doubt = doubt or "the fit did not converge"
    return Population(found.spectrum * unit, doubt)


def _attempt(curve: Curve, p: int, variances: Array | None) -> _Attempt:
    """If no spectrum is near the curve, the rough one is returned with an infinite misfit."""
    outline, trace = Outline(curve.values, p, curve.freedom), curve.values.sum()
    rough = np.exp(outline.rough)
    failed = _Attempt(rough * (trace / rough.sum()), np.inf, False)
    try:
        smooth, nodes = families.smooth(outline, Nodes.of(curve, p), variances)
        stepped = families.clusters(outline, nodes, np.log(smooth.spectrum))
    except torch.linalg.LinAlgError:
        return failed
    possible = [smooth, *(c for c in stepped if _is_possible(c.spectrum, variances, curve.freedom))]
    if not (candidates := [c for c in possible if np.isfinite(c.evidence)]):
        return failed
    evidence = np.array([candidate.evidence for candidate in candidates])
    best = candidates[int(evidence.argmax())].fit
    # Where even the best model misfits, its differences from the others mean less.
    misfit = best.misfit / max(len(nodes.df), 10)
    weights = np.exp((evidence - evidence.max()) / max(1, misfit))
    spectrum = np.average([c.spectrum for c in candidates], 0, weights)
    is_near = 1 / _TRACE < spectrum.sum() / trace < _TRACE
    return _Attempt(spectrum, misfit, best.converged) if is_near else failed


def _is_possible(spectrum: Array, variances: Array | None, n: int) -> bool:
    """The smallest eigenvalues never sum to more than as many of the smallest variances (Schur).
    Those are a sample's, and may be low by chance."""
    if variances is None:
        return True
    excess = np.log(np.cumsum(spectrum[::-1]) / np.cumsum(variances[::-1])).max()
    return bool(excess < _STANDARD_ERRORS * np.sqrt(2 / n))
