"""White noise: the first model that is tried on every matrix.

Centring and exact linear relations take degrees of freedom from the noise, and are counted first.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from .. import rounding
from ..linalg import decompose
from ..problem import Problem, Solution
from ..spectrum import estimate as spectrum
from ..spectrum.result import SpectrumFit
from . import residuals, subspace
from .evidence import RELATIONS, Evidence
from .whitening import Lost

# A row's or column's sum is normally about its norm. Under this share of it, it was centred.
_CENTRED = 1e-3


def from_spectra(
    spectra: list[Array],
    ranks: list[int],
    lengths: list[int],
    level: Array | None,
    beta: int,
    shrink: bool = False,
    rough: bool = False,
) -> list[SpectrumFit]:
    """For spectra with these numerical `ranks`, of matrices with these longer sides."""
    fits, groups = {}, defaultdict(list)
    for i, (s, rank, p) in enumerate(zip(spectra, ranks, lengths, strict=True)):
        exact = len(s) - rank > RELATIONS * len(s) if level is None else level[i] == 0
        if exact or rank == 0:
            fits[i] = SpectrumFit.noise_free(s, p, rank, 0.0 if level is None else level[i])
        else:
            groups[rank, p].append(i)
    for (rank, p), members in groups.items():
        s = np.stack([spectra[i][:rank] for i in members])
        s, known = np.maximum(s, 1e-17 * s[:, :1]), None if level is None else level[members]
        if rough and len(s) == 1 and (smooth := spectrum.gapless(s[0], p, beta)):
            fits[members[0]] = smooth
            continue
        for i, fit in zip(members, spectrum.estimate(s, p, beta, known, shrink), strict=True):
            exact = known is None and rank < len(spectra[i]) and fit.flag is not None
            fits[i] = SpectrumFit.noise_free(spectra[i], p, rank) if exact else fit
    return [fits[i] for i in range(len(spectra))]


def kept_shares(fits: list[SpectrumFit]) -> tuple[Tensor, Array]:
    """The share of each component that denoising keeps, (batch, 1, most); and how many count."""
    kept = np.zeros((len(fits), max(len(fit.s) for fit in fits)))
    for row, fit in zip(kept, fits, strict=True):
        if fit.kept is not None:
            row[: len(fit.kept)] = fit.kept
    used = (kept.shape[-1] - (kept > 0)[:, ::-1].argmax(-1)) * kept.any(-1)
    counts = np.maximum(used, [fit.rank for fit in fits])
    return torch.from_numpy(kept[:, None, : counts.max()]), counts


class White:
    """A problem's matrices (batch, p, d), decomposed.

    Attributes:
        centred: (batch, 2): whether the columns, and whether the rows, sum to zero.
        spectra, lengths: The singular values and the longer side, without what centring took.
        sizes: How many of each spectrum hold noise.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, Y = problem, problem.Y
        p, d = Y.shape[-2] + problem.extra_rows, Y.shape[-1]
        size = torch.linalg.vector_norm(Y, dim=(1, 2))
        sums = torch.stack([Y.sum(dim).norm(dim=-1) / size for dim in (-2, -1)], -1).cpu().numpy()
        self.centred, most = sums < _CENTRED, d - bool((sums[:, 1] < 1e-13).all())
        self.decomposition = decompose(Y, problem.denoise, max(most, 1))
        observed, self.numerical_ranks = self.decomposition.s, [most] * len(Y)
        observed[:, most:] = 0

        raw = problem.raw
        size = size if raw is Y else torch.linalg.vector_norm(raw.nan_to_num(), dim=(1, 2))
        near = 16 * max(problem.rounding, rounding.SINGLE) * p**0.5 * size.cpu().numpy()
        for i in np.flatnonzero(observed[:, max(most - 1, 0)] <= near).tolist():
            errors = rounding.errors(raw[i], problem.rounding)
            rank = rounding.numerical_rank(Y[i], observed[i], errors, p)
            self.numerical_ranks[i] = min(rank, most)

        self.spectra, self.lengths = list(observed), [p] * len(Y)
        for i in np.flatnonzero(self.centred.any(-1)).tolist():
            short, long = sorted([p - int(self.centred[i, 0]), d - int(self.centred[i, 1])])
            # Centring leaves one singular value far under the others. If none is, the sums were
            # small by nature.
            if short == d or (short > 0 and observed[i, short] <= 0.1 * observed[i, short - 1]):
                self.spectra[i], self.lengths[i] = observed[i, :short], long
            else:
                self.centred[i] = False
        self.sizes = list(map(min, self.numerical_ranks, map(len, self.spectra)))

    def solution(self, i: int, fit: SpectrumFit | None = None) -> Solution:
        """By default, that of a matrix without noise."""
        fit = fit or SpectrumFit.noise_free(self.spectra[i], self.lengths[i], self.sizes[i])
        return Solution.of(fit, self.decomposition.s[i], self.numerical_ranks[i])

    @cached_property
    def solutions(self) -> list[Solution]:
        problem, beta, shrink = self.problem, self.problem.beta, self.problem.denoise
        fits = from_spectra(
            self.spectra, self.sizes, self.lengths, problem.level, beta, shrink, problem.rough
        )
        solutions = [self.solution(i, fit) for i, fit in enumerate(fits)]
        if problem.model == "white" or problem.level is not None:
            return solutions
        for i, (fit, s) in enumerate(zip(fits, self.spectra, strict=True)):
            if confined := subspace.confined(fit, s, self.sizes[i], beta, shrink):
                self.sizes[i] = len(confined.s) + confined.under
                solutions[i] = subspace.describe(self.solution(i, confined), self.lost(i), len(s))
        return solutions

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor, Tensor]:
        """Y V and V, for all components that are signal or are kept; and the shares to keep."""
        kept, counts = kept_shares([solution.fit for solution in self.solutions])
        V = self.decomposition.vectors(counts)
        return self.problem.Y @ V, V, kept.to(V.device)

    def clean(self) -> Tensor | None:
        if not self.problem.denoise:
            return None
        scores, V, kept = self._factors
        return (scores * kept) @ V.mH

    def lost(self, i: int) -> Lost:
        """On the CPU, the directions in which matrix `i` is zero, by centring or relations."""
        Y, centred = self.problem.Y[i].cpu(), self.centred[i].tolist()
        rows, columns = (Y.new_ones(n, int(centred[k])) / n**0.5 for k, n in enumerate(Y.shape))
        if self.sizes[i] < len(self.spectra[i]):
            columns = torch.linalg.svd(torch.linalg.qr(Y, mode="r").R).Vh[self.sizes[i] :].mH
        return Lost(rows, columns.resolve_conj())

    @property
    def _is_whole(self) -> Array:
        return np.array(self.sizes) == [len(s) for s in self.spectra]

    def alike(self) -> Array:
        """Which matrices were centred as the first was, and have no other zero singular values."""
        return self._is_whole & (self.centred == self.centred[0]).all(-1)

    def tested(self) -> list[Solution]:
        pairs = zip(self.solutions, self._rejected().tolist(), strict=True)
        return [replace(s, evidence=Evidence.of(s.fit, s.kind, misfit)) for s, misfit in pairs]

    def _rejected(self) -> Array:
        """For each matrix, whether its noise may be something else. A false alarm costs time."""
        fits = [solution.fit for solution in self.solutions]
        Y, extra_rows, s = self.problem.Y, self.problem.extra_rows, self.decomposition.s
        noisy, rank = np.array([f.noise_std > 0 for f in fits]), np.array([f.rank for f in fits])
        odd = np.array([bool(fit.flag or fit.under) for fit in fits]) | ~self._is_whole
        # A matrix of low numerical rank has too few values to show any noise.
        rejected = np.where(noisy, odd, np.array(self.sizes) > max(Y.shape[-1] / 5, 11))
        if (rejected | ~noisy).all():
            return rejected
        crowded = np.array([fit.crowded or fit.weak for fit in fits])
        crowded |= [fit.is_very_tall and 4 * fit.rank > len(fit.s) for fit in fits]
        plain = not (self.decomposition.is_cheap(rank) or crowded.any() or odd.any() or extra_rows)
        values, gram = s[:, : min(self.sizes)], self.decomposition.gram
        if plain and rank.any() and not residuals.has_loud_lines(Y, values, gram, rank).any():
            return rejected
        scores, V = (M[..., : rank.max()] for M in self._factors[:2])
        if np.ptp(rank):
            signal = torch.from_numpy(np.arange(rank.max()) < rank[:, None, None]).to(V.device)
            scores, V = scores * signal, V * signal
        uneven = residuals.is_uneven(Y, scores, V, s, rank, self.centred, crowded, extra_rows)
        return rejected | (noisy & uneven)
