"""The estimate under a noise model: decompose the whitened matrices, shrink, and map back."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from ..noise.measured import energy
from ..noise.view import View
from ..noise.whitening import Lost
from . import spectrum
from .outcome import Analysis, Outcome, Request, Separation


def estimate(
    view: View, lost: Lost, level: Array, kind: str, white: list[Analysis], request: Request
) -> Separation:
    """`level` is that of the whitened noise, and `white` the analyses that these replace."""
    outcomes = spectrum.estimate(view.s, view.length, request.beta, level, request.denoise)
    kept, a = np.zeros_like(view.s), np.zeros_like(view.s)
    for i, outcome in enumerate(outcomes):
        a[i, : outcome.rank] = outcome.a[: outcome.rank]
        if outcome.kept is not None:
            kept[i, : len(outcome.kept)] = outcome.kept
    used = (a > 0) | (kept > 0)
    U, V = view.vectors((used.shape[-1] - used[:, ::-1].argmax(-1)) * used.any(-1))
    # These are the singular vectors, extended to the frequencies that were left out.
    rows, columns, count = view.whitening.rows, view.whitening.columns, U.shape[-1]
    s, left, right = torch.from_numpy(view.s[:, None, :count]), U, V.conj()
    if count:
        left = rows.restore(view.full @ V / s)
        right = columns.restore((U.mH @ view.full).mT / s)
    left = left - lost.rows @ (lost.rows.mH @ left)
    right = right - lost.columns.conj() @ (lost.columns.mT @ right)
    clean = (
        (left * s * torch.from_numpy(kept[:, None, :count])) @ right.mT if request.denoise else None
    )

    if (
        clean is not None
        and kind == "poisson"
        and not (request.hidden or lost.rows.shape[-1] + lost.columns.shape[-1])
    ):
        clean = clean.clamp_min_(0)  # no rate is negative

    values = _singular_values(left, a[:, :count], right)
    sides = (
        side.variances(n) for side, n in zip((rows, columns), view.full.shape[1:], strict=True)
    )
    by_row, by_column = (np.broadcast_to(v, (len(outcomes), v.shape[-1])) for v in sides)
    fitted = kind in ("levels", "correlated")
    correction = (
        _correction(view, U, V, outcomes, by_row, by_column) if fitted else np.ones(len(outcomes))
    )
    present = 1 - lost.columns.shape[-1] / len(lost.columns) * (lost.columns.shape[-1] > 1)
    analyses = []
    for i, outcome in enumerate(outcomes):
        row, column = np.sqrt(by_row[i].mean()), np.sqrt(by_column[i].mean())
        if kind != "map" and (outcome.reason or "").startswith(spectrum.POOR_FIT):
            reason = f'{spectrum.POOR_FIT}: the noise may not follow the model "{kind}"'
            outcome = replace(outcome, reason=reason)
        if fitted:
            outcome = replace(outcome, error=_error(outcome, view, request))
        analyses.append(
            replace(
                white[i],
                outcome=outcome.scaled(float(row * column)),
                values=values[i, : outcome.rank],
                kind=kind,
                share=correction[i] * present,
                rows=np.sqrt(by_row[i]) / row,
                columns=np.sqrt(by_column[i]) / column,
            )
        )
    return Separation(analyses, clean)


def _correction(
    view: View, U: Tensor, V: Tensor, outcomes: list[Outcome], rows: Array, columns: Array
) -> Array:
    """The residual's energy in the data's units, over what the model expects of it.

    The model is fitted in logarithms and shrunk, so its own mean square is a little off.
    """
    rank = np.array([outcome.rank for outcome in outcomes])
    signal = torch.from_numpy(np.arange(U.shape[-1]) < rank[:, None, None])
    U, V, whitening = U * signal, V * signal, view.whitening
    found = energy(whitening.restore(view.residual(U, V))).sum(-1)
    U, V = view.with_lost(U, V)
    for side, M, variances in ((whitening.rows, U, rows), (whitening.columns, V.conj(), columns)):
        taken = energy(side.restore(M)).sum(-1) if M.shape[-1] else 0
        total = variances.sum(-1) + view.hidden * (M is U)
        found /= np.maximum(total - taken, 1e-3 * total)
    own = np.array(
        [
            np.sum(s[k:] ** 2) / max((view.length - k) * (len(s) - k), 1)
            for s, k in zip(view.s, rank, strict=True)
        ]
    )
    return np.clip(found / np.maximum(own, 1e-300), 0.5, 2)


def _singular_values(left: Tensor, a: Array, right: Tensor) -> Array:
    """Of ``left diag(a) right'``."""
    if not a.shape[-1]:
        return a
    first, second = (torch.linalg.qr(M, mode="r").R for M in (left, right))
    return torch.linalg.svdvals(first * torch.from_numpy(a[:, None]) @ second.mT).numpy()


def _error(outcome: Outcome, view: View, request: Request) -> float:
    """The standard error of the log level. The loudest lines make most of the mean square."""
    variance, batch = 1 / (2 * request.beta), len(view.s)
    for side, size in zip((view.whitening.rows, view.whitening.columns), view.sides, strict=True):
        free = max(size - outcome.rank, 1)
        variance *= (1 + (side.redundancy - 1) * size / free / batch) / free
    return float(np.sqrt(variance))
