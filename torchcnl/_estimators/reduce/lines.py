"""Constant and repeated rows and columns have no noise of their own, and are set aside. In this
file a *line* is a row or a column."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from ..._noise.law import edge
from .. import rounding
from ..linalg import decompose, squares
from ..problem import Answer, Problem, Solution
from ..spectrum.fitting import unbias
from ..spectrum.result import SpectrumFit
from . import steps

_SHORTEST = 4  # entries, under which any line may be constant by chance
_SAMPLED = 128  # rows that show how often two entries agree
_LIFTED = 1.1  # more than a few repeated lines lift a singular value
# Under this share of distinct columns, the repeats themselves are the low-rank structure.
_DISTINCT = 1 / 4


def fingerprints(lines: Tensor) -> Array:
    """64 bits for each line, equal for equal lines."""
    real = torch.view_as_real(lines).flatten(1) if lines.is_complex() else lines
    bits = (real + 0.0).cpu().contiguous().numpy().view(np.uint64)  # adding 0 turns -0 into 0
    weights = np.random.default_rng(0).integers(0, 1 << 63, bits.shape[1], np.uint64) * 2 + 1
    return (bits ^ (bits >> 32)) @ weights


def first_copies(prints: Array) -> Array:
    """For each line, the index of the first that equals it."""
    _, first, group = np.unique(prints, return_index=True, return_inverse=True)
    return first[group]


def varies(lines: Tensor) -> Array:
    return (lines != lines[:, :1]).any(1).cpu().numpy()


def agree_by_chance(sample: Tensor, count: int) -> bool:
    """Whether some of `count` rows like these would be equal or constant, as ratings often are.

    If a share of independent entries agree, two rows do with the chance ``share^length``. There are
    ``count^2`` pairs; and a signal makes rows more alike, so that number is cubed.
    """
    order = np.random.default_rng(0).permutation(len(sample))[:_SAMPLED].tolist()
    equal = (sample[order] == sample[order[1:] + order[:1]]).double().mean(1)
    share = float(equal[equal < 1].mean()) if (equal < 1).any() else 0.0
    length = sample.shape[1]
    return length < _SHORTEST or (share > 0 and -length * math.log(share) < 6 * math.log(count))


def merge_copies(lines: Tensor) -> tuple[Tensor, Array]:
    """For lines with NaN for missing entries. Copies agree wherever both have a value. Returns the
    lines, once copies have filled each other's gaps, and the index of each one's first copy."""
    present, first = ~lines.isnan(), np.arange(len(lines))
    Z = (lines - lines.real.nanmedian(0).values).nan_to_num()
    own = squares(Z) @ present.double().T
    alike = (own + own.T - 2 * (Z @ Z.mH).real <= 1e-12 * own).triu(1)
    unusual = present & (lines != lines.real.nanmedian(1, keepdim=True).values)
    # Lines of rare events can agree by chance.
    alike &= unusual.float() @ present.float().T >= 2 * _SHORTEST
    for i, j in alike.nonzero().tolist():
        if first[i] == i and first[j] == j and not ((lines[i] - lines[j]).abs() > 0).any():
            merged = torch.where(lines[i].isnan(), lines[j], lines[i])
            lines, first[j] = lines.index_copy(0, torch.tensor([i]), merged[None]), i
    return _select(lines, first, np.arange(lines.shape[1])), first


@dataclass(frozen=True)
class Lines:
    """The rows or the columns of one matrix.

    `kept` has the first copy of each line that varies; `varying` has all copies, and `source`
    the place of each in `kept`. `constant` has the rest.
    """

    kept: Array
    varying: Array
    source: Array
    constant: Array
    by_chance: bool

    @classmethod
    def of(cls, lines: Tensor, by_chance: bool, drop_zeros: bool) -> Lines:
        """Lines that are equal or constant `by_chance` are kept, since their noise is their own."""
        if by_chance:
            moves = (lines != 0).any(1).cpu().numpy() | (not drop_zeros or lines.shape[1] < 2)
        else:
            moves = varies(lines)
        varying = first = np.flatnonzero(moves)
        if len(varying) and not by_chance:
            first = varying[first_copies(fingerprints(lines)[varying])]
        kept = varying[first == varying]
        return cls(kept, varying, np.searchsorted(kept, first), np.flatnonzero(~moves), by_chance)

    def spread(self, values: Array | None) -> Array:
        """Values of the kept lines, by default 1, on all lines. Constant ones get 0."""
        found = np.zeros(len(self.varying) + len(self.constant))
        found[self.varying] = 1 if values is None else values[self.source]
        return found


def _select(Y: Tensor, rows: Array, columns: Array) -> Tensor:
    for dim, index in ((-2, rows), (-1, columns)):
        if len(index) != Y.shape[dim] or (np.diff(index) != 1).any():
            Y = Y.index_select(dim, torch.from_numpy(index).to(Y.device))
    return Y


def _lines_of(Y: Tensor, mean_dim: int | None) -> tuple[Lines, Lines]:
    """Of one tall matrix. Each side is judged on the lines that the other keeps."""
    columns = Lines.of(Y.mT, len(Y) < _SHORTEST, mean_dim != -1)
    kept = _select(Y, np.arange(len(Y)), columns.kept)
    rows = Lines.of(kept, agree_by_chance(kept, len(Y)), mean_dim != -2)
    if len(rows.constant) and len(rows.kept) >= _SHORTEST:
        columns = Lines.of(_select(Y, rows.kept, np.arange(Y.shape[1])).mT, False, True)
    return rows, columns


def _may_have_some(Y: Tensor) -> Array:
    """For each matrix, a quick test that misses no constant or repeated line."""
    found = np.zeros(len(Y), bool)
    for lines in (Y, Y.mT):
        # Equal lines agree on a few entries; lines with continuous noise never do.
        length = lines.shape[-1]
        a, b, c = (lines[..., i].real.cpu().numpy() for i in (0, length // 2, length - 1))
        ordered = np.sort(a + 0.7390851 * b + 0.5671433 * c)
        found |= ((a == b) & (b == c)).any(-1) | (np.diff(ordered) == 0).any(-1)
    return found


def groups(problem: Problem) -> list[tuple[list[int], steps.Step]]:
    """The matrices that lose the same lines, each with the step that sets those aside."""
    members, found = defaultdict(list), {}
    for i, doubtful in enumerate(_may_have_some(problem.Y)):
        key = None
        if doubtful and not problem.sample:  # which says itself what noise each column has
            rows, columns = _lines_of(problem.Y[i], problem.mean_dim)
            if (len(rows.kept), len(columns.kept)) != problem.Y.shape[1:]:
                key = tuple(side.spread(side.kept + 1).tobytes() for side in (rows, columns))
                found[key] = _SetAside(rows, columns)
        members[key].append(i)
    return [(these, found[key] if key else _keep_all) for key, these in members.items()]


def _keep_all(problem: Problem) -> tuple[Problem, steps.Undo]:
    return problem, steps.unchanged


@dataclass(frozen=True)
class _SetAside:
    rows: Lines
    columns: Lines

    def __call__(self, problem: Problem) -> tuple[Problem, steps.Undo]:
        rows, columns, pattern = self.rows, self.columns, problem.pattern
        told = problem.noise_is_known
        whole = steps.centre(problem)[0]
        few = len(columns.kept) < _DISTINCT * len(columns.varying) and not told
        if few or min(len(rows.kept), len(columns.kept)) < 1 + (problem.mean_dim is not None):
            # There is no noise to look for, so what is left to solve is a matrix of zeros.
            nothing = problem.Y.new_zeros(len(problem.Y), 1, 1)
            core = Problem(nothing, nothing, problem.rounding, "white", denoise=problem.denoise)
        else:
            pattern = pattern and pattern._replace(
                rows=pattern.rows[:, rows.kept], columns=pattern.columns[:, columns.kept]
            )
            core = problem.mapped(lambda Y: _select(Y, rows.kept, columns.kept), pattern=pattern)

        def undo(answer: Answer) -> Answer:
            clean = problem.Y.clone() if problem.denoise else None
            for i, solution in enumerate(answer.solutions):
                sliver = len(solution.fit.s) <= _DISTINCT * problem.Y.shape[-1]
                if not solution.noise_std or (sliver and solution.flags and not told):
                    answer.solutions[i] = _noise_free(whole.take([i]))
                    continue
                answer.solutions[i] = self._put_back(whole.Y[i], solution, problem.beta)
                if clean is not None and answer.clean is not None:
                    down, across = (
                        torch.from_numpy(s.varying).to(clean.device) for s in (rows, columns)
                    )
                    copies = _select(answer.clean[i], rows.source, columns.source)
                    clean[i, down[:, None], across] = copies
            return Answer(answer.solutions, clean)

        return core, undo

    def _put_back(self, Y: Tensor, core: Solution, beta: int) -> Solution:
        rows, columns, outliers = self.rows, self.columns, core.outliers
        parts = (np.arange(len(Y)), columns.constant), (rows.constant, columns.kept)
        sizes = [float(_select(Y, *part).norm()) for part in parts]
        most = min(core.numerical_rank + sum(map(bool, sizes)) + 1, *Y.shape)
        observed = decompose((Y if len(Y) >= Y.shape[1] else Y.mT)[None], False, most).s[0]
        observed[rounding.rank_above(observed[:most], len(Y), 0) :] = 0
        if outliers is not None:
            outliers = np.c_[rows.kept[outliers[:, 0]], columns.kept[outliers[:, 1]]]

        def spread(found: Solution) -> Solution:
            return replace(
                found, rows=rows.spread(found.rows), columns=columns.spread(found.columns)
            )

        solution = spread(with_constants(core, observed, sizes, beta))
        solution = replace(
            solution, outliers=outliers, remover=core.remover and spread(core.remover)
        )
        return over_all_rows(solution, len(rows.kept) / len(Y)) if rows.by_chance else solution


def over_all_rows(solution: Solution, share: float) -> Solution:
    """Rows that are zero by chance, as in sparse counts, count toward the level. The rest are this
    `share` of all."""
    assert solution.rows is not None
    return replace(solution, share=solution.share * share, rows=solution.rows / share**0.5)


def with_constants(core: Solution, observed: Array, sizes: list[float], beta: int) -> Solution:
    """The solution of a matrix with these `observed` values, from that of its core.

    Constant rows and constant columns are signal, of rank one each. `sizes` are their norms.
    """
    fit, numerical_rank = core.fit, int(np.count_nonzero(observed))
    k, most = len(core.values), sum(size > fit.threshold for size in sizes)
    # They may lie along the other components. If not, they lift the values that follow those.
    limit = fit.noise_std * np.sqrt(edge(fit.p - fit.rank + 1, len(fit.s) - fit.rank + 1, beta))
    if core.kind != "white":
        limit = _LIFTED * core.observed[min(k, len(core.observed) - 1)]
    added = int((observed[k : k + most] > limit).sum())
    if core.kind == "white":
        k = min(k + added, numerical_rank)
        units = observed[None, : min(max(len(fit.s), k), numerical_rank)] / fit.noise_std
        values = unbias(units, fit.p, np.ones(1), np.array([k]))[0, :k] * fit.noise_std
    else:
        values = np.r_[sorted(sizes)[len(sizes) - added :], core.values][:numerical_rank]
    return replace(core, observed=observed, values=-np.sort(-values), numerical_rank=numerical_rank)


def _noise_free(problem: Problem) -> Solution:
    Y, level = problem.Y[0], 0.0 if problem.level is None else float(problem.level[0])
    s, p = torch.linalg.svdvals(Y).cpu().numpy(), len(Y) + problem.extra_rows
    rank = rounding.numerical_rank(Y, s, rounding.errors(problem.raw[0], problem.rounding), p)
    return Solution.of(SpectrumFit.noise_free(s, p, rank, level), s, rank)
