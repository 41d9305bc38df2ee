"""Tries the models of the noise on each matrix whose noise may not be white."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from torch import Tensor

from ..._checks import Array
from ..problem import Answer, Pattern, Problem, Solution
from . import diagnose, doubts, outliers, policy, spare
from .candidate import Candidate
from .models import MODELS, are_counts, of_counts, whitenings
from .view import View
from .white import White
from .whitening import Lost, Whitening

_OUTLIER_ROUNDS = 2  # rounds that are enough to list outliers; only their removal needs more


def stated_pattern(problem: Problem) -> Pattern | None:
    """The levels that the user gave, or that follow exactly from the model that was named."""
    is_exact = problem.model in MODELS and MODELS[problem.model].exact
    if is_exact and not (problem.pattern or problem.extra_rows):
        return of_counts(problem.raw, problem.model)
    return problem.pattern


def solve(problem: Problem) -> Answer:
    """For tall matrices without missing entries, and without constant or repeated rows and
    columns."""
    white = White(problem)
    if (pattern := stated_pattern(problem)) or problem.sample:
        answer = _as_stated(replace(problem, pattern=pattern), white)
    elif problem.model == "white" or problem.level is not None:
        answer = Answer(diagnose.doubted(white), white.clean())
    else:
        answer = _as_chosen(problem, white)
    return answer._replace(gram=white.decomposition.gram)


def _as_stated(problem: Problem, white: White) -> Answer:
    solutions = [white.solution(i) for i in range(len(problem.Y))]
    answer = Answer(solutions, problem.Y.clone() if problem.denoise else None)
    for members in _groups(white, np.ones(len(solutions), bool), pooled=True):
        part, lost = problem.take(members).mapped(Tensor.cpu), white.lost(members[0])
        of = Candidate.of_sample if problem.sample else Candidate.of_pattern
        if candidate := of(part, lost):
            answer.put(members, candidate.solve(part, [solutions[i] for i in members]))
    solutions[:] = [s.flagged(*doubts.of_model(s.evidence)) for s in solutions]
    return answer


def _as_chosen(problem: Problem, white: White) -> Answer:
    answer, named = Answer(white.tested(), white.clean()), problem.model != "auto"
    doubtful = np.array([named or not policy.settles(s.evidence) for s in answer.solutions])
    if problem.spares and answer.clean is not None:
        doubtful |= spare.is_due(problem, answer.clean)
    for members in _groups(white, doubtful & (np.array(white.sizes) > 0), problem.shared):
        part, lost = problem.take(members).mapped(Tensor.cpu), white.lost(members[0])
        clean = None if answer.clean is None else answer.clean[members].cpu()
        start = Answer([answer.solutions[i] for i in members], clean)
        answer.put(members, _choose(part, lost, start))
    if named:  # it is reported even if a simpler model fits
        model, largest = MODELS[problem.model], float(problem.raw.real.nan_to_num().max())
        bounds = None if problem.extra_rows else model.bounds(largest)
        for i, found in enumerate(answer.solutions):
            if model.variance or found.kind == "white":
                answer.solutions[i] = replace(found, kind=problem.model, bounds=bounds)
    return answer


def _groups(white: White, wanted: Array, pooled: bool) -> list[list[int]]:
    """The `wanted` matrices, in groups that get one whitening. Unless `pooled`, each is alone."""
    together = white.alike() & (pooled and len(wanted) > 1)
    alone = [[i] for i in np.flatnonzero(wanted & ~together).tolist()]
    return [np.flatnonzero(together).tolist()] * bool(together.any()) + alone


def _choose(problem: Problem, lost: Lost, white: Answer) -> Answer:
    """For matrices that share their noise; usually that is one. `white` is their answer so far."""
    first, alone = white.solutions[0], len(problem.Y) == 1
    if not alone:  # together they can show uneven noise that each alone does not
        white.solutions[:] = [solution.with_evidence(misfit=True) for solution in white.solutions]
    elif first.noise_std and not (problem.extra_rows or policy.settles(first.evidence)):
        white.solutions[0] = _looked_over(problem, lost, first)
    answers = _attempts(problem, lost, white)
    tried = [answer.evidence for answer in answers]
    counting, removing = answers[policy.for_counting(tried)], answers[policy.for_removing(tried)]
    more = doubts.of_choice(counting.evidence, tried, problem) if alone else []
    solutions = [s.flagged(*doubts.of_model(s.evidence), *more) for s in counting.solutions]
    if not (alone and problem.spares):
        return Answer(solutions, counting.clean)
    found = removing.solutions[0]
    solutions[0] = replace(solutions[0], remover=None if removing is counting else found)
    if spare.is_of_counts(found, are_counts(problem.raw)):
        return Answer(solutions, removing.clean)
    if problem.extra_rows:
        return Answer([spare.flagged(solutions[0], found.noise_std**2)], removing.clean)
    steps = (white,) if removing is white else (white, removing)
    return Answer([replace(solutions[0], steps=steps)], removing.clean)


def _looked_over(problem: Problem, lost: Lost, white: Solution) -> Solution:
    """With the residual's correlation at any shift, and with the outliers.

    An outlier raises the variance of its row and column, but counts as signal. If the noise is
    white without it, that is the evidence.
    """
    if found := outliers.find(problem.Y[0], _OUTLIER_ROUNDS):
        white = replace(white, outliers=found[0].nonzero().numpy())
        rest = lost.remove(found[1][None])
        (without,) = White(Problem(rest, rest, problem.rounding)).tested()
        if policy.settles(without.evidence):
            return replace(white, evidence=without.evidence)
    left = View(problem.Y, Whitening(), lost, 0).residual(np.array([white.fit.rank]))
    return white.with_evidence(correlation=left.correlation())


def _attempts(problem: Problem, lost: Lost, white: Answer) -> list[Answer]:
    """The answer under each model, until one settles the matter."""
    answers = [white] if problem.model == "auto" else []

    def goes_on(kind: str) -> bool:
        return policy.is_worth_trying(kind, [each.evidence for each in answers])

    for kind in list(MODELS) if answers else [problem.model]:
        for candidate in filter(None, whitenings(kind, problem, lost) if goes_on(kind) else ()):
            answer = candidate.solve(problem, white.solutions)
            if policy.is_possible(answer.evidence, white.evidence):
                answers.append(answer)
            if not goes_on(kind):
                break
    return answers or [white]
