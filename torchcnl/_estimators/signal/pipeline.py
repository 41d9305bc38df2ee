"""The signal estimator from top to bottom, for a batch of matrices in memory.

Repair holes, centre, turn tall, set aside lines without noise, estimate under white noise, choose
a better noise model where one is called for, and undo each step on the way out.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .. import inputs
from ..decompose import unit_of
from ..noise import known as known_noise
from . import choice, diagnose, irregular, structure, subspace, white
from .outcome import Analysis, Known, Request, Separation

Step = Callable[[Tensor, Tensor, Known, Request], Separation]


def separate(Y: Tensor, known: Known, center: bool, request: Request) -> Separation:
    """For finite matrices (batch, m, n) in double precision."""
    units = unit_of(Y).cpu().numpy() if request.noise != "poisson" else np.ones(len(Y))
    scale = torch.from_numpy(units[:, None, None]).to(Y.device) if (units != 1).any() else None
    if scale is not None:
        Y = Y / scale
        known = known._replace(
            level=None if known.level is None else known.level / units,
            rows=None if known.rows is None else known.rows / units[:, None],
        )
    mean, values = inputs.subtract_mean(Y) if center else (None, Y)
    analyses, clean = _any_shape(values, Y, known, request, _tall)
    if clean is not None:
        clean = clean if mean is None else clean + mean[:, None]
        clean = clean if scale is None else clean * scale
    return Separation([a.scaled(unit) for a, unit in zip(analyses, units, strict=True)], clean)


def _any_shape(Y: Tensor, given: Tensor, known: Known, request: Request, step: Step) -> Separation:
    if Y.shape[-2] + request.hidden >= Y.shape[-1]:
        return step(Y, given, known, request)
    turned = Y.mT
    analyses, clean = step(turned, turned if given is Y else given.mT, known.transposed(), request)
    return Separation([a.transposed() for a in analyses], None if clean is None else clean.mT)


def _tall(Y: Tensor, given: Tensor, known: Known, request: Request) -> Separation:
    """Matrices that lose the same lines are estimated together."""
    groups, lines = defaultdict(list), {}
    for i, doubtful in enumerate(structure.may_be_irregular(given)):
        key = None
        if doubtful:
            rows, columns = structure.split(Y[i], given[i])
            if (len(rows.kept), len(columns.kept)) != Y.shape[1:]:
                key = tuple(side.spread(side.kept + 1).tobytes() for side in (rows, columns))
                lines[key] = rows, columns
        groups[key].append(i)
    if not lines:
        return _regular(Y, given, known, request)

    analyses: dict[int, Analysis] = {}
    clean = torch.empty_like(Y) if request.denoise else None
    for key, members in groups.items():
        parts = Y[members], given[members], known.take(members), request
        found = _regular(*parts) if key is None else _irregular(*parts, *lines[key])
        analyses.update(zip(members, found.analyses, strict=True))
        if clean is not None and found.clean is not None:
            clean[members] = found.clean
    return Separation([analyses[i] for i in range(len(Y))], clean)


def _irregular(
    Y: Tensor,
    given: Tensor,
    known: Known,
    request: Request,
    rows: structure.Lines,
    columns: structure.Lines,
) -> Separation:
    told = known.level is not None or known.rows is not None or request.noise == "poisson"
    cores = None
    if len(rows.kept) and len(columns.kept) and (told or not irregular.repeats_are_signal(columns)):
        inner = known
        if known.rows is not None and known.columns is not None:
            inner = Known(None, known.rows[:, rows.kept], known.columns[:, columns.kept])
        core, before = (structure.select(M, rows.kept, columns.kept) for M in (Y, given))
        cores = _any_shape(core, before, inner, request, _regular)
    analyses, clean = [], Y.clone() if request.denoise else None
    for i in range(len(Y)):
        if cores is None or irregular.is_noise_free(cores.analyses[i], Y.shape[-1], told):
            level = 0.0 if known.level is None else float(known.level[i])
            exact = irregular.noise_free(Y[i], given[i], level, request)
            undecided = cores is not None and cores.analyses[i].outcome.reason == subspace.UNDECIDED
            analyses.append(exact.doubted(subspace.UNDECIDED if undecided else None))
            continue
        analyses.append(irregular.put_back(Y[i], cores.analyses[i], rows, columns, request))
        if clean is not None and cores.clean is not None:
            clean[i] = irregular.fill(Y[i], cores.clean[i], rows, columns)
    return Separation(analyses, clean)


def _regular(Y: Tensor, given: Tensor, known: Known, request: Request) -> Separation:
    if known.rows is not None and known.columns is not None:
        return _with_levels(Y, given, (known.rows, known.columns), "map", request)
    if request.noise == "poisson":
        return _with_levels(Y, given, known_noise.poisson(given), "poisson", request)

    found = white.estimate(Y, given, known.level, request)
    analyses, clean = list(found.analyses), found.clean() if request.denoise else None
    if request.noise == "white" or known.level is not None:
        if request.diagnose and not request.hidden:
            analyses = diagnose.doubt_the_noise(Y, found.decomposition.s, analyses, request.beta)
        return Separation(analyses, clean)

    for members in _to_reconsider(found):
        parts = Y[members].cpu(), given[members].cpu(), found.lost(members[0])
        better = choice.choose(*parts, [analyses[i] for i in members], request)
        for i, analysis in zip(members, better.analyses, strict=True):
            analyses[i] = analysis
        if clean is not None and better.clean is not None:
            clean[members] = better.clean.to(clean.device)
    for i, analysis in enumerate(analyses):
        if analysis.kind == "white" and analysis.outcome.weak and not analysis.outcome.reason:
            analyses[i] = subspace.along_the_length(analysis, request)
            if clean is not None and analyses[i] is not analysis:
                clean[i] = found.clean_one(i, analyses[i].outcome)
    analyses = [subspace.undecided(analysis) for analysis in analyses]
    if request.noise != "auto":  # levels that do not differ are levels still
        analyses = [replace(a, kind=request.noise) if a.kind == "white" else a for a in analyses]
    return Separation(analyses, clean)


def _to_reconsider(found: white.White) -> list[list[int]]:
    """Groups of matrices whose noise is in doubt. Each group has one pattern."""
    (batch, _, d), request = found.Y.shape, found.request
    if d < 3:
        return []
    pooled = []
    if request.shared and batch > 1:
        alike = (found.centred == found.centred[0]).all(-1) & (
            np.array(found.sizes) >= d - found.centred.any(-1)
        )
        pooled = [i for i in np.flatnonzero(alike).tolist() if found.analyses[i].outcome.noise_std]
        if len(pooled) == batch:
            return [pooled]
    wanted = found.suspects()
    if request.noise != "auto":
        wanted |= np.array([analysis.outcome.noise_std > 0 for analysis in found.analyses])
    wanted[pooled] = False
    return [pooled] * bool(pooled) + [[i] for i in np.flatnonzero(wanted).tolist()]


def _with_levels(
    Y: Tensor, given: Tensor, levels: tuple[np.ndarray, np.ndarray], kind: str, request: Request
) -> Separation:
    # A level of 0 skips the white fit, and leaves the spectra and the directions that are lost.
    plain = white.estimate(Y, given, np.zeros(len(Y)), replace(request, denoise=False))
    alike = (plain.centred == plain.centred[0]).all() and min(plain.sizes) >= Y.shape[
        -1
    ] - plain.centred[0].any()
    analyses, cleans = [], []
    for members in [list(range(len(Y)))] if alike else [[i] for i in range(len(Y))]:
        lost, before = plain.lost(members[0]), [plain.analyses[i] for i in members]
        if 2 * lost.columns.shape[-1] > Y.shape[-1]:  # no noise of the stated size was projected
            lost = lost._replace(columns=lost.columns[:, :0])
        parts = levels[0][members], levels[1][members]
        found = choice.with_levels(Y[members].cpu(), parts, lost, kind, before, request)
        analyses += found.analyses
        cleans += [] if found.clean is None else [found.clean.to(Y.device)]
    return Separation(analyses, torch.cat(cleans) if cleans else None)
