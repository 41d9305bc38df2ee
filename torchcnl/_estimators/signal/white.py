"""The estimate under white noise, for tall matrices without constant or repeated lines.

Degrees of freedom that centring or exact relations have taken are counted first.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from .. import rounding
from ..decompose import Decomposition, decompose
from ..noise import checks
from ..noise.whitening import Lost
from . import spectrum, structure, subspace
from .outcome import Analysis, Outcome, Request

# Up to this share of the singular values, exact zeros may be exact relations between noisy columns
# (a total, say). More of them mean that there is no noise, unless the rest clearly shows it.
_RELATIONS = 1 / 8


def from_spectra(
    spectra: list[Array],
    ranks: list[int],
    lengths: list[int],
    noise_std: Array | None,
    request: Request,
) -> list[Outcome]:
    """Estimates for spectra with these numerical `ranks`, of matrices with these longer sides."""
    outcomes: dict[int, Outcome] = {}
    groups = defaultdict(list)
    for i, (s, rank, p) in enumerate(zip(spectra, ranks, lengths, strict=True)):
        exact = len(s) - rank > _RELATIONS * len(s) if noise_std is None else noise_std[i] == 0
        if exact or rank == 0:
            outcomes[i] = Outcome.noise_free(s, p, rank, 0.0 if noise_std is None else noise_std[i])
        else:
            groups[rank, p].append(i)
    for (rank, p), members in groups.items():
        s = np.stack([spectra[i][:rank] for i in members])
        known = None if noise_std is None else noise_std[members]
        s = np.maximum(s, 1e-17 * s[:, :1])
        if request.need_gap and len(s) == 1 and (smooth := spectrum.gapless(s[0], p, request.beta)):
            outcomes[members[0]] = smooth
            continue
        found = spectrum.estimate(s, p, request.beta, known, request.denoise)
        for i, outcome in zip(members, found, strict=True):
            doubted = known is None and rank < len(spectra[i]) and outcome.reason
            outcomes[i] = Outcome.noise_free(spectra[i], p, rank) if doubted else outcome
    return [outcomes[i] for i in range(len(spectra))]


@dataclass(frozen=True)
class White:
    """Matrices (batch, p, d) with their analyses. `centred` is (batch, 2): whether the columns
    and whether the rows sum to zero. `sizes` counts the singular values that hold noise."""

    Y: Tensor
    request: Request
    decomposition: Decomposition
    analyses: list[Analysis]
    centred: Array
    sizes: list[int]

    @cached_property
    def _kept(self) -> Array:
        kept = np.zeros_like(self.decomposition.s)
        for row, analysis in zip(kept, self.analyses, strict=True):
            if analysis.outcome.kept is not None:
                row[: len(analysis.outcome.kept)] = analysis.outcome.kept
        return kept

    @cached_property
    def _ranks(self) -> Array:
        return np.array([analysis.outcome.rank for analysis in self.analyses])

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor]:
        """Y V and V, for all components that are signal or are kept."""
        used = self._kept.shape[-1] - (self._kept > 0)[:, ::-1].argmax(-1)
        V = self.decomposition.vectors(np.maximum(used * self._kept.any(-1), self._ranks))
        return self.Y @ V, V

    def clean(self) -> Tensor:
        scores, V = self._factors
        return (scores * torch.from_numpy(self._kept[:, None, : V.shape[-1]]).to(V.device)) @ V.mH

    def clean_one(self, i: int, outcome: Outcome) -> Tensor:
        """Matrix `i` denoised by another outcome, which keeps no more components."""
        assert outcome.kept is not None
        scores, V = (M[i, :, : len(outcome.kept)] for M in self._factors)
        return (scores * torch.from_numpy(outcome.kept[: V.shape[-1]]).to(V.device)) @ V.mH

    def lost(self, i: int) -> Lost:
        """The directions that matrix `i` lacks, on the host."""
        Y = self.Y[i].cpu()
        rows, columns = (
            Y.new_full((n, int(c)), n**-0.5) for n, c in zip(Y.shape, self.centred[i], strict=True)
        )
        if self.sizes[i] < min(
            len(Y) + self.request.hidden - rows.shape[1], Y.shape[1] - columns.shape[1]
        ):
            columns = torch.linalg.svd(torch.linalg.qr(Y, mode="r").R).Vh[self.sizes[i] :].mH
        return Lost(rows, columns.resolve_conj())

    def suspects(self) -> Array:
        """For each matrix, whether its noise may be something else."""
        outcomes, rank, s = (
            [analysis.outcome for analysis in self.analyses],
            self._ranks,
            self.decomposition.s,
        )
        p, d = self.Y.shape[-2:]
        noisy = np.array([o.noise_std > 0 for o in outcomes])
        failed = np.array([bool(o.reason or o.under) for o in outcomes])
        odd = failed | (
            np.array(self.sizes) < d - self.centred[:, 1] - (p == d) * self.centred[:, 0]
        )
        crowded = np.array([o.crowded or o.weak for o in outcomes])
        suspect = np.where(noisy, odd, np.array(self.sizes) > max(d / 5, 11))
        if (suspect | ~noisy).all():
            return suspect
        plain = not (self.decomposition.cheap or crowded.any() or odd.any() or self.request.hidden)
        values, gram = s[:, : min(self.sizes)], self.decomposition.gram
        if plain and rank.any() and not checks.has_loud_lines(self.Y, values, gram, rank).any():
            return suspect
        scores, V = (M[..., : rank.max()] for M in self._factors)
        if np.ptp(rank):
            signal = torch.from_numpy(np.arange(rank.max()) < rank[:, None, None]).to(V.device)
            scores, V = scores * signal, V * signal
        uneven = checks.residual_is_uneven(
            self.Y, scores, V, s, rank, self.centred, crowded, self.request.hidden
        )
        return suspect | (noisy & uneven)


def estimate(Y: Tensor, given: Tensor, noise_std: Array | None, request: Request) -> White:
    """`given` is `Y` before any centring, which is what its rounding errors follow."""
    p, d = Y.shape[-2] + request.hidden, Y.shape[-1]
    size = torch.linalg.vector_norm(Y, dim=(1, 2))
    centred = structure.centred(Y, size)
    exactly = centred[:, 1].all() and float((Y.sum(-1).norm(dim=-1) / size).max()) < 1e-13
    found = decompose(Y, request.denoise, max(d - int(exactly), 1))
    observed, ranks = found.s, [d] * len(Y)
    if exactly:
        observed[:, -1] = 0
    size = size if given is Y else torch.linalg.vector_norm(given, dim=(1, 2))
    near = 16 * max(request.rounding, rounding.SINGLE) * p**0.5 * size.cpu().numpy()
    for i in np.flatnonzero(observed[:, max(d - 1 - int(exactly), 0)] <= near).tolist():
        errors = given[i].abs() * rounding.precision(given[i], request.rounding)
        ranks[i] = rounding.numerical_rank(Y[i], observed[i], errors, p)
    ranks = [min(rank, d - int(exactly)) for rank in ranks]

    spectra, lengths, sizes = list(observed), [p] * len(Y), list(ranks)
    for i in np.flatnonzero(centred.any(-1)).tolist():
        sides = p - int(centred[i, 0]), d - int(centred[i, 1])
        short = min(sides)
        # A lost value is far under the others; if it is not, the sums were small by nature.
        if short == d or (short > 0 and observed[i, short] <= 0.1 * observed[i, short - 1]):
            spectra[i], lengths[i], sizes[i] = observed[i, :short], max(sides), min(ranks[i], short)
        else:
            centred[i] = False

    outcomes = from_spectra(spectra, sizes, lengths, noise_std, request)
    analyses = [Analysis.of(*parts) for parts in zip(outcomes, observed, ranks, strict=True)]
    white = White(Y, request, found, analyses, centred, sizes)
    if request.noise == "white" or noise_std is not None:
        return white
    analyses = list(analyses)
    for i, outcome in enumerate(outcomes):
        if confined := subspace.reconsider(outcome, spectra[i], sizes[i], request):
            sizes[i] = len(confined.s) + confined.under
            analyses[i] = subspace.describe(
                Analysis.of(confined, observed[i], ranks[i]), white.lost(i), len(spectra[i])
            )
    return replace(white, analyses=analyses)
