"""Matrices with constant or repeated lines. Those lines have no noise of their own, so the core
without them is estimated, and they are put back."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._noise.law import edge
from .. import rounding
from ..decompose import decompose
from .fitting import unbias
from .outcome import Analysis, Outcome, Request
from .structure import Lines, select

# Under this share of distinct columns, the repeats themselves are the low-rank structure.
_DISTINCT = 1 / 4


def repeats_are_signal(columns: Lines) -> bool:
    return len(columns.kept) < _DISTINCT * len(columns.varying)


def _singular_values(Y: Tensor, size: int) -> np.ndarray:
    """All of them, of a matrix that has at most `size` nonzero ones."""
    s = decompose((Y if len(Y) >= Y.shape[1] else Y.mT)[None], False, min(size, *Y.shape)).s[0]
    s[size:] = 0
    return s


def noise_free(Y: Tensor, given: Tensor, noise_std: float, request: Request) -> Analysis:
    s, p = torch.linalg.svdvals(Y).cpu().numpy(), len(Y) + request.hidden
    rank = rounding.numerical_rank(
        Y, s, given.abs() * rounding.precision(given, request.rounding), p
    )
    return Analysis.of(Outcome.noise_free(s, p, rank, noise_std), s, rank)


def is_noise_free(core: Analysis, size: int, known: bool) -> bool:
    outcome = core.outcome
    nothing_left = len(outcome.s) <= _DISTINCT * size and outcome.reason and not known
    return bool(outcome.noise_std == 0 or nothing_left)


def put_back(Y: Tensor, core: Analysis, rows: Lines, columns: Lines, request: Request) -> Analysis:
    """The analysis of `Y`, from that of its core."""
    outcome, everything = core.outcome, np.arange(len(Y))
    # Constant rows and constant columns are signal, of rank at most one each.
    most = sum(
        bool(select(Y, *lines).any())
        for lines in ((everything, columns.constant), (rows.constant, columns.kept))
    )
    rank = min(core.numerical_rank + most, Y.shape[1])
    observed, k, size = _singular_values(Y, rank), outcome.rank, len(outcome.s)
    if most:
        distinct = select(Y, np.r_[rows.kept, rows.constant], np.r_[columns.kept, columns.constant])
        limit = outcome.noise_std * np.sqrt(edge(outcome.p - k + 1, size - k + 1, request.beta))
        s = _singular_values(distinct, rank)
        rank = min(rank, rounding.rank_above(s, len(Y), 0))
        k += int((s[k : k + most] > limit).sum()) if core.kind == "white" else most
    k = min(k, rank)
    if core.kind == "white":
        units = observed[None, : min(max(size, k), rank)] / outcome.noise_std
        values = unbias(units, outcome.p, np.ones(1), np.array([k]))[0, :k] * outcome.noise_std
    else:
        values = (
            np.r_[observed[: k - outcome.rank], core.values][:k]
            if k > outcome.rank
            else core.values[:k]
        )
    spikes = core.spikes
    if spikes is not None:
        spikes = np.c_[rows.kept[spikes[:, 0]], columns.kept[spikes[:, 1]]]
    return replace(
        core,
        observed=observed,
        values=-np.sort(-values),
        numerical_rank=rank,
        rows=rows.spread(core.rows),
        columns=columns.spread(core.columns),
        spikes=spikes,
    )


def fill(Y: Tensor, clean: Tensor, rows: Lines, columns: Lines) -> Tensor:
    """`Y` with the denoised core in place of all its copies."""
    whole = Y.clone()
    down, across = (torch.from_numpy(lines.varying).to(Y.device) for lines in (rows, columns))
    whole[down[:, None], across] = select(clean, rows.source, columns.source)
    return whole
