"""From matrices to spectra that the model describes, and from the estimates back to matrices.

Lines without noise of their own are set aside, and degrees of freedom lost to centring are
counted, before the spectrum is looked at.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from ..._noise.law import edge
from ..decompose import decompose, numerical_rank, rounding_level
from . import spectrum, structure
from .diagnose import doubt_the_noise
from .fitting import unbias
from .spectrum import Outcome

# Up to this share of the singular values, exact zeros may be exact relations between noisy columns
# (a total, say). More of them mean that there is no noise.
_RELATIONS = 1 / 8
# Under this share of distinct columns, the repeats themselves are the low-rank structure.
_DISTINCT = 1 / 4


@dataclass(frozen=True)
class Request:
    beta: int
    rounding: float
    denoise: bool


@dataclass
class Analysis:
    """One matrix: the estimate, its full observed spectrum, and what is reported of the signal."""

    outcome: Outcome
    observed: Array
    values: Array  # as many as the rank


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
            outcomes[i] = Outcome.noise_free(s, p, rank)
            outcomes[i].noise_std = 0.0 if noise_std is None else float(noise_std[i])
        else:
            groups[rank, p].append(i)
    for (rank, p), members in groups.items():
        s = np.stack([spectra[i][:rank] for i in members])
        known = None if noise_std is None else noise_std[members]
        found = spectrum.estimate(s, p, request.beta, known, request.denoise)
        for i, outcome in zip(members, found, strict=True):
            doubted = known is None and rank < len(spectra[i]) and outcome.reason
            outcomes[i] = Outcome.noise_free(spectra[i], p, rank) if doubted else outcome
    return [outcomes[i] for i in range(len(spectra))]


def analyze(
    Y: Tensor, noise_std: Array | None, request: Request, given: Tensor
) -> tuple[list[Analysis], Tensor | None]:
    """For tall matrices (batch, p, d): the analyses and, if asked, the denoised matrices.

    `given` is `Y` before any centring, which is what its rounding errors follow.
    """
    analyses, clean = {}, torch.empty_like(Y) if request.denoise else None
    for i in structure.may_be_irregular(Y).nonzero()[:, 0].tolist():
        known = None if noise_std is None else noise_std[i : i + 1]
        if found := _irregular(Y[i], known, request, given[i]):
            analyses[i] = found[0]
            if clean is not None:
                clean[i] = found[1]
    rest = [i for i in range(len(Y)) if i not in analyses]
    if rest:
        rows = rest if analyses else slice(None)
        known = None if noise_std is None else noise_std[rows]
        regular, denoised = _regular(Y[rows], known, request, given[rows])
        analyses.update(zip(rest, regular, strict=True))
        if clean is not None and denoised is not None:
            clean[rows] = denoised
    return [analyses[i] for i in range(len(Y))], clean


def _regular(
    Y: Tensor, noise_std: Array | None, request: Request, given: Tensor
) -> tuple[list[Analysis], Tensor | None]:
    p, d = Y.shape[-2:]
    s, V = decompose(Y, request.denoise)
    observed, ranks = s.cpu().numpy(), [d] * len(Y)
    suspect = 16 * request.rounding * p**0.5 * torch.linalg.matrix_norm(given)
    for i in (s[:, -1] <= suspect).nonzero()[:, 0].tolist():
        ranks[i] = numerical_rank(s[i], p, rounding_level(given[i], request.rounding))

    spectra, lengths = list(observed), [p] * len(Y)
    columns_centred, rows_centred = structure.centred(Y)
    for i in (columns_centred | rows_centred).nonzero()[:, 0].tolist():
        sides = p - int(columns_centred[i]), d - int(rows_centred[i])
        short = min(sides)
        # A lost value is far under the others; if it is not, the sums were small by nature.
        if short == d or (short > 0 and observed[i, short] <= 0.1 * observed[i, short - 1]):
            spectra[i], lengths[i], ranks[i] = observed[i, :short], max(sides), min(ranks[i], short)

    outcomes = from_spectra(spectra, ranks, lengths, noise_std, request)
    doubt_the_noise(Y, s, outcomes, request.beta)
    analyses = [
        Analysis(o, values, o.a[: o.rank]) for o, values in zip(outcomes, observed, strict=True)
    ]
    if V is None:
        return analyses, None
    kept = np.zeros_like(observed)
    for row, outcome in zip(kept, outcomes, strict=True):
        row[: len(outcome.s)] = outcome.kept
    used = int(np.flatnonzero(kept.any(0)).max(initial=-1)) + 1
    V, share = V[..., :used], torch.from_numpy(kept[:, None, :used]).to(Y.device)
    return analyses, (Y @ V * share) @ V.mH


def _irregular(
    Y: Tensor, noise_std: Array | None, request: Request, given: Tensor
) -> tuple[Analysis, Tensor] | None:
    """A matrix with constant or repeated lines, or None if it turns out to have none."""
    p, d = Y.shape
    rows, columns = structure.split(Y)
    if (len(rows.kept), len(columns.kept)) == (p, d):
        return None
    s = torch.linalg.svdvals(Y)
    observed, rank = s.cpu().numpy(), numerical_rank(s, p, rounding_level(given, request.rounding))
    exact = Analysis(Outcome.noise_free(observed, p, rank), observed, observed[:rank]), Y
    if noise_std is not None:
        exact[0].outcome.noise_std = float(noise_std[0])
    core, given = (M[rows.kept][:, columns.kept] for M in (Y, given))
    repeats_are_signal = len(columns.kept) < _DISTINCT * len(columns.varying)
    if core.numel() == 0 or (repeats_are_signal and noise_std is None):
        return exact

    wide = core.shape[0] < core.shape[1]
    core, given = (M.mT if wide else M for M in (core, given))
    (analysis,), denoised = _regular(core[None], noise_std, request, given[None])
    outcome = analysis.outcome
    nothing_left = len(outcome.s) <= _DISTINCT * d and outcome.reason and noise_std is None
    if outcome.noise_std == 0 or nothing_left:
        return exact

    clean = Y.clone()
    if denoised is not None:
        block = (denoised[0].mT if wide else denoised[0])[rows.source][:, columns.source]
        clean[rows.varying[:, None], columns.varying] = block
    # Constant rows and constant columns are signal, of rank at most one each.
    distinct = Y[torch.cat([rows.kept, rows.constant])][
        :, torch.cat([columns.kept, columns.constant])
    ]
    k, size = outcome.rank, len(outcome.s)
    most = int(Y[:, columns.constant].any()) + int(Y[rows.constant][:, columns.kept].any())
    if most:
        limit = outcome.noise_std * np.sqrt(edge(outcome.p - k + 1, size - k + 1, request.beta))
        k += int((torch.linalg.svdvals(distinct)[k : k + most] > limit).sum())
    units = observed[None, : min(max(size, k), rank)] / outcome.noise_std
    k = min(k, rank)
    values = unbias(units, outcome.p, np.ones(1), np.array([k]))[0, :k] * outcome.noise_std
    return Analysis(outcome, observed, -np.sort(-values)), clean
