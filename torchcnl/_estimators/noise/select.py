"""Lists the models of the noise, and tries them on each matrix whose noise may not be white."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from torch import Tensor

from ..._checks import Array
from .. import flags
from ..problem import Answer, Pattern, Problem, Solution
from . import diagnose, outliers, residuals, subspace
from .binomial import Binomial
from .candidate import Candidate
from .correlated import Correlated
from .levels import Levels
from .model import Margins, NoiseModel
from .poisson import Poisson
from .ranking import best, settles
from .view import View
from .white import RELATIONS, White
from .whitening import Whitening

# After white noise, from the simplest to the richest.
MODELS: dict[str, NoiseModel] = {
    model.name: model
    for model in (
        Poisson(),
        Binomial(),
        Levels(),
        Correlated(),
    )
}

_OUTLIER_ROUNDS = 2  # rounds that are enough to list outliers; only their removal needs more
# If a column has fewer unusual entries than this, one that two columns share by chance correlates
# them by over 1 / 6. The usual value is read off so many rows.
_FEWEST_EVENTS, _SAMPLED = 6, 31
_SMOOTH = 1.2  # the strength at which neighbours predict half of a correlated noise's variance


def stated_pattern(problem: Problem) -> Pattern | None:
    """The levels that the user gave, or that follow exactly from the model that was named."""
    model = MODELS.get(problem.model)
    if problem.pattern or not (model and model.exact) or problem.extra_rows:
        return problem.pattern
    return model.pattern(Margins.of(problem.raw))


def solve(problem: Problem) -> Answer:
    """For tall matrices without missing entries, and without constant or repeated rows and
    columns."""
    white = White(problem)
    return _solve(problem, white)._replace(gram=white.decomposition.gram)


def _solve(problem: Problem, white: White) -> Answer:
    if (pattern := stated_pattern(problem)) or problem.sample:
        return _as_stated(replace(problem, pattern=pattern), white)
    solutions = list(white.solutions)
    if problem.model == "white" or problem.level is not None:
        if not (problem.rough or problem.extra_rows):
            s = white.decomposition.s
            solutions = diagnose.doubt_the_noise(problem.Y, s, solutions, problem.beta)
        return Answer(solutions, white.clean(solutions))

    for i in np.flatnonzero(white.rejected()).tolist():
        solutions[i] = replace(solutions[i], rejected=True)
    doubtful = np.array([problem.model != "auto" or not settles(s) for s in solutions])
    parts = [
        (members, _choose(white, members, [solutions[i] for i in members]))
        for members in _groups(white, doubtful & (np.array(white.sizes) > 0), problem.shared)
    ]
    for members, part in parts:
        for i, solution in zip(members, part.solutions, strict=True):
            solutions[i] = solution
    answer = Answer(solutions, white.clean(solutions))
    for members, part in parts:
        if part.clean is not None:
            answer.put(members, part)
    if model := MODELS.get(problem.model):
        solutions[:] = [model.named(solution, problem) for solution in solutions]
    return answer


def _as_stated(problem: Problem, white: White) -> Answer:
    solutions = [replace(white.solution(i), rejected=True) for i in range(len(problem.Y))]
    answer = Answer(solutions, problem.Y.clone() if problem.denoise else None)
    for members in _groups(white, np.ones(len(solutions), bool), pooled=True):
        part = problem.take(members).mapped(Tensor.cpu)
        lost = white.lost(members[0]).unless_most()
        if candidate := (
            Candidate.of_pattern(part, lost, part.pattern)
            if part.pattern
            else Candidate.of_sample(part, lost)
        ):
            answer.put(members, candidate.solve(part, [solutions[i] for i in members]))
    return answer


def _groups(white: White, wanted: Array, pooled: bool) -> list[list[int]]:
    """The `wanted` matrices, in groups that get one whitening. Unless `pooled`, each is alone."""
    together = white.alike() & (pooled and len(wanted) > 1)
    alone = [[i] for i in np.flatnonzero(wanted & ~together).tolist()]
    return [np.flatnonzero(together).tolist()] * bool(together.any()) + alone


def _choose(white: White, members: list[int], starts: list[Solution]) -> Answer:
    """If white noise stays, the answer has no denoised matrices."""
    problem, lost = white.problem.take(members).mapped(Tensor.cpu), white.lost(members[0])
    if len(members) > 1:  # together they can show uneven noise that each alone does not
        starts = [replace(start, rejected=True) for start in starts]
    automatic, tried = problem.model == "auto", starts[:1]
    single = len(members) == 1 and not problem.extra_rows and tried[0].noise_std > 0

    # An outlier raises the variance of its row and column, but counts as signal. If the noise is
    # white without it, no other model is needed.
    if single and (found := outliers.find(problem.Y[0], _OUTLIER_ROUNDS)):
        starts = [replace(starts[0], outliers=found[0].nonzero().numpy())]
        rest = lost.remove(found[1][None])
        without = White(Problem(rest, rest, problem.rounding))
        if automatic and not without.rejected()[0] and settles(without.solutions[0]):
            return Answer([replace(starts[0], rejected=False)], None)

    def candidates() -> Iterator[Candidate | None]:
        models = list(MODELS.values()) if automatic else [MODELS[problem.model]]
        for model in models:
            yield from model.candidates(problem, lost, tried)
        yield from (model.last_resort(problem, lost, tried) for model in models)

    def contenders() -> Iterator[Answer]:
        if automatic:
            yield Answer(starts, None)
        for candidate in filter(None, candidates()):
            answer = candidate.solve(problem, starts)
            tried.append(answer.solutions[0])
            if _is_possible(tried[-1], tried[0], problem):
                yield answer

    answer, flag = best(contenders(), lambda contender: contender.solutions)
    answer = answer or Answer(starts, None)
    solutions = [solution.flagged(flag) for solution in answer.solutions]
    if single and answer.solutions is starts:
        left = View(problem.Y, Whitening(), lost, 0).residual(np.array([starts[0].fit.rank]))
        solutions = [solutions[0].flagged(residuals.dependence(left.correlation()))]
    if single and solutions[0].fit.rank > 1 and _events_a_column(problem.raw[0]) < _FEWEST_EVENTS:
        solutions = [solutions[0].flagged(flags.RARE_EVENTS)]
    if automatic and all(map(_is_all_smooth_noise, solutions, problem.Y)):
        solutions = [solution.flagged(flags.ALL_NOISE) for solution in solutions]
    return answer._replace(solutions=solutions)


def _is_all_smooth_noise(solution: Solution, Y: Tensor) -> bool:
    """Whether all but a mean was taken for smooth noise. Unrelated smooth signals look the same."""
    if max(solution.smoothness) < _SMOOTH or solution.fit.rank > 1:
        return False
    means = max(Y.mean(dim).norm() * Y.shape[dim] ** 0.5 for dim in (0, 1))
    return bool(means**2 >= np.sum(solution.values**2) / 2)  # most of the one component, if any


def _events_a_column(Y: Tensor) -> float:
    """How many entries of the median column differ from its usual value, if most rows have that."""
    events = float((Y[:_SAMPLED].real.nanmedian(0).values != Y).sum(0).median())
    return events if 10 * events < len(Y) else math.inf


def _is_possible(solution: Solution, start: Solution, problem: Problem) -> bool:
    """Whether the noise that a model found can be there at all. It cannot exceed the matrix's own
    size. A rank-deficient matrix is taken to have none, unless the model finds a noise floor; the
    more singular values are zero, the clearer that floor must be."""
    entries = (problem.Y.shape[-2] + problem.extra_rows) * problem.Y.shape[-1]
    largest = np.linalg.norm(start.observed) / math.sqrt(entries) * (1.03 + 3 * solution.fit.error)
    if not solution.noise_std < largest:
        return False
    if start.noise_std:
        return True
    if len(start.fit.s) - start.fit.rank <= RELATIONS * len(start.fit.s):
        return solution.has_floor
    return not solution.flags and subspace.is_convincing(solution.fit, problem.beta, fitted=True)
