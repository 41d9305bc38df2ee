"""Takes the simplest noise model that the data does not reject.

The order is white, Poisson, then fitted levels and correlations. A signal that fades into white
noise rejects it too, as its weak part stays in the residual. Fitted levels would call that part
noise, and denoising would then remove it. So a fitted model must also explain the spectrum better.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from torch import Tensor

from ..._checks import Array
from ..._noise.evidence import posterior
from ..noise import checks, fitting, known, spikes
from ..noise.view import View
from ..noise.whitening import Lost, Whitening, of_levels
from . import subspace, white, whitened
from .outcome import Analysis, Outcome, Request, Separation
from .spectrum import NO_FLOOR

# Without a gap, a model is taken if it leaves at most this share of the white estimate's rank.
_COLLAPSE = 0.4
# Fitted levels swallow weak components, and so open a small gap under any signal that fades.
_STRONG = 2.2  # detection thresholds
# The noise floor of counts, over Poisson's. Sparse counts are under it, overdispersed ones over.
_POISSON_FLOOR = (0.6, 1.3)
_WIDER = 3.0  # standard errors of the width of a bulk
_SLIGHT = 0.05  # a correlation that is left over, and widens no bulk
_NO_GAP = (
    "even with the noise's pattern fitted, no gap parts signal from noise: the signal fades into "
    "it, and its weakest part is counted as noise"
)
_NOT_COVERED = (
    "the noise's entries depend on each other in a way that none of the models covers, as after "
    "smoothing in several dimensions or in a time-delay matrix"
)


def with_levels(
    Y: Tensor,
    levels: tuple[Array, Array],
    lost: Lost,
    kind: str,
    analyses: list[Analysis],
    request: Request,
) -> Separation:
    """With each line's noise level known."""
    view = View(Y, of_levels(*levels), lost, request.hidden)
    return whitened.estimate(view, lost, np.ones(len(Y)), kind, analyses, request)


def choose(
    Y: Tensor, given: Tensor, lost: Lost, analyses: list[Analysis], request: Request
) -> Separation:
    """For matrices on the host with one pattern of noise, whose white `analyses` are in doubt.

    If the answer has no clean matrices, those of the white estimate stand.
    """
    automatic, outcomes = request.noise == "auto", [analysis.outcome for analysis in analyses]
    counts = automatic and not request.hidden and known.are_counts(given)
    if counts and (counted := as_counts(Y, known.poisson(given), lost, analyses, request)):
        return counted

    # A spike makes a loud row and a loud column, but it is signal. The noise is judged without it.
    smooth = Y
    if (
        len(Y) == 1
        and not request.hidden
        and outcomes[0].noise_std
        and (spiked := spikes.find(Y[0]))
    ):
        smooth = lost.remove(spiked[1][None])
        analyses = [replace(analyses[0], spikes=spiked[0].nonzero().numpy())]
        without = white.estimate(smooth, smooth, None, replace(request, denoise=False))
        outcomes = [without.analyses[0].outcome]
        if not without.suspects()[0] and automatic:
            return Separation(analyses, None)

    # Missing directions may be missing along the rows, where a filter explains them.
    options = [lost]
    unsettled = not (outcomes[0].clear and outcomes[0].noise_std)
    if (
        lost.columns.shape[-1] > 1
        and unsettled
        and not request.hidden
        and request.noise != "levels"
    ):
        options.append(lost._replace(columns=lost.columns[:, :0]))
    for directions in options:
        task = fitting.Task(smooth, directions, request.hidden, request.noise != "levels")
        found = _fitted(Y, task, analyses, outcomes, request)
        if (
            found.analyses[0].kind in ("levels", "correlated")
            and not found.analyses[0].outcome.reason
        ):
            break
    return found


def _fitted(
    Y: Tensor,
    task: fitting.Task,
    analyses: list[Analysis],
    outcomes: list[Outcome],
    request: Request,
) -> Separation:
    """`outcomes` are white ones for the matrices of the `task`, which are `Y` without spikes."""
    fitted, single = fitting.fit(task), len(Y) == 1
    whitening, level = fitted.view.whitening, np.sqrt(fitted.variance)
    if whitening.kind == "white":
        return Separation([_checked(analyses[0], task, fitted)] if single else analyses, None)
    found = whitened.estimate(fitted.view, task.lost, level, whitening.kind, analyses, request)
    ours, theirs, reasons = (
        found.analyses[0].outcome,
        outcomes[0],
        _doubts(found.analyses, task, fitted),
    )
    if theirs.noise_std == 0:  # the matrix lacks rank
        if reasons[0] or not subspace.is_convincing(ours, request.beta, fitted=True):
            return Separation(analyses, None)
    elif single and request.noise == "auto" and not _is_better(ours, reasons[0], whitening, theirs):
        return Separation([analyses[0].doubted(_rivals(theirs, ours.rank, whitening.kind))], None)
    if task.Y is not Y:
        view = View(Y, whitening, task.lost, request.hidden)
        found = whitened.estimate(view, task.lost, level, whitening.kind, analyses, request)
    return found._replace(
        analyses=[a.doubted(r) for a, r in zip(found.analyses, reasons, strict=True)]
    )


def _is_better(ours: Outcome, reason: str | None, whitening: Whitening, white: Outcome) -> bool:
    """Whether a fitted model explains the spectrum better than a fading signal in white noise.

    Keeping white noise wrongly only leaves noise in; the other mistake takes signal out.
    """
    decisive = bool(white.reason) or ours.rank <= _COLLAPSE * white.rank
    if reason is None:
        return decisive or not (white.weak and ours.crowded) or ours.strength > _STRONG
    # A model that fails its own test must at least explain as much again as white noise does.
    if reason in (_NOT_COVERED, _NO_GAP) and ours.noise_std**2 < 2 * white.noise_std**2:
        return False
    if reason == _NOT_COVERED and not white.reason:
        return False
    # What is correlated along both axes and has no gap is a picture, for all that can be told.
    return (
        decisive
        and NO_FLOOR not in reason
        and not (whitening.rows.correlation and whitening.columns.correlation)
    )


def as_counts(
    Y: Tensor, levels: tuple[Array, Array], lost: Lost, analyses: list[Analysis], request: Request
) -> Separation | None:
    """The estimate under Poisson noise, if the floor is at its level and the rank falls."""
    view = View(Y, of_levels(*levels), lost, request.hidden)
    if not has_poisson_floor(view.s, view.length):
        return None
    found = whitened.estimate(view, lost, np.ones(len(Y)), "poisson", analyses, request)
    ours, theirs = (
        np.mean([a.outcome.rank for a in these]) for these in (found.analyses, analyses)
    )
    fits = np.mean([analysis.outcome.reason is None for analysis in found.analyses]) > 0.5
    return found if ours <= theirs * (1 if fits else _COLLAPSE) else None


def has_poisson_floor(s: Array, p: int) -> bool:
    floor = np.median(np.sqrt(posterior(s, p, 1).variance))
    return bool(_POISSON_FLOOR[0] < floor < _POISSON_FLOOR[1])


def _rivals(outcome: Outcome, rank: int, kind: str) -> str | None:
    if outcome.reason or abs(outcome.rank - rank) <= max(2, 0.2 * rank):
        return None
    other = "differ between rows or columns" if kind == "levels" else "be correlated"
    return (
        f"no gap parts signal from noise: the rank is {outcome.rank} if the noise is white, as "
        f'taken here, and {rank} if it may {other}; pass noise="white" or noise="{kind}"'
    )


def _dependent(task: fitting.Task, fitted: fitting.Fitted) -> Array:
    view = fitted.view
    if task.hidden or len(task.Y) > 1:
        return np.zeros(len(task.Y), bool)
    U, V = view.vectors(fitted.rank)
    R, (U, V) = view.residual(U, V), view.with_lost(U, V)
    rows, columns = view.whitening.rows.kept, view.whitening.columns.kept
    return checks.entries_are_dependent(
        R[:, rows][:, :, columns], U[:, rows], V[:, columns], _SLIGHT
    )


def _checked(analysis: Analysis, task: fitting.Task, fitted: fitting.Fitted) -> Analysis:
    """For white noise that no model improves on."""
    size = fitted.view.s.shape[-1]
    if analysis.outcome.noise_std and size / 2 < analysis.outcome.rank < size - 2 <= fitted.rank[0]:
        return analysis.doubted(analysis.outcome.reason or _NOT_COVERED)
    if analysis.outcome.noise_std and analysis.outcome.rank and _dependent(task, fitted)[0]:
        return analysis.doubted(_NOT_COVERED)
    return analysis


def _doubts(
    analyses: list[Analysis], task: fitting.Task, fitted: fitting.Fitted
) -> list[str | None]:
    view, reasons = fitted.view, []
    size, dependent = view.s.shape[-1], _dependent(task, fitted)
    for analysis, is_dependent in zip(analyses, dependent, strict=True):
        outcome = analysis.outcome
        reason = outcome.reason
        # A batch pins its pattern down, so a signal that fades cannot have gone into it.
        # What a model of correlation misses comes out as many components, in clusters.
        clustered = (
            analysis.kind == "correlated" and 3 * outcome.rank > size and outcome.strength < _STRONG
        )
        if not reason and len(analyses) == 1 and (clustered or not outcome.clear):
            reason = _NO_GAP
        bulk = outcome.s[outcome.rank :]
        excess = checks.bulk_excess(bulk, outcome.p - outcome.rank, task.beta) if len(bulk) else 0
        if is_dependent or excess > _WIDER * (1 if len(analyses) == 1 else 2):
            reason = _NOT_COVERED
        if (size - outcome.rank) ** 2 < size + outcome.rank or size - outcome.rank < size / 8:
            reason = (
                "no noise floor was found: too few components are left to tell the noise's pattern"
            )
        reasons.append(
            reason or (None if fitted.converged else "the fit of the noise did not converge")
        )
    return reasons
