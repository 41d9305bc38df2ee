"""A denoised matrix as scores and components."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _checks
from ..._devices import ignoring_default_device
from ..._plots.results import plot
from ..._results import brief, to_numpy
from .. import inputs
from ..blocks import Blocks, is_long
from ..inputs import Data
from ..linalg import decompose, unit_of
from ..processes import all_rows
from ..reduce.condense import condense
from . import labels
from .denoiser import Denoiser
from .learning import Pairs, learn
from .removed import shares_removed
from .result import SignalEstimate
from .sources import Outcome


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Parts:
    """What `decompose` returns. ``mean + scores @ components`` is `clean`, cut to the rank.

    That is all of `clean` unless the signal fades into the noise, counts were kept within their
    bounds, or `refine` found more. In a batch, matrices of a lower rank are padded with zeros.

    Attributes:
        estimate: As from `estimate_signal`.
        clean: As from `denoise`.
        scores: The coordinates of the clean rows, ``(..., m, rank)``. They are orthogonal.
        components: Orthonormal rows, ``(..., rank, n)``, each with its largest entry positive.
        mean: That of each clean column, ``(..., n)``; zeros without `center`.
        removed: The share of each column's variance that was taken out, ``(..., n)``.
    """

    estimate: SignalEstimate
    clean: Any
    scores: Any
    components: Any
    mean: Any
    removed: Any = None
    _denoiser: Denoiser | None = None

    def apply(self, new_rows: Any) -> Any:
        """`new_rows`, cleaned with the noise and the components of this table.

        It takes one row or many, and fills NaN. A DataFrame's columns are matched by name, and any
        others are returned unchanged. `refine` and `outliers` do not act on new rows.
        """
        return self._fit().apply(new_rows)

    def save(self, path: Any) -> None:
        """Write what `apply` needs to an .npz file, for `torchcnl.load`. It holds no rows."""
        self._fit().save(path)

    def plot(self, path: Any = None, *, index: int | tuple[int, ...] | None = None) -> Any:
        """The estimate's figure, with the columns that lost most."""
        names = self._denoiser and self._denoiser.columns
        return plot("signal", self.estimate, path, index, to_numpy(self.removed), names)

    def _fit(self) -> Denoiser:
        if self._denoiser is None:
            raise ValueError("a batch has a fit for each matrix; decompose the one that you mean")
        return self._denoiser

    def __repr__(self) -> str:
        estimate = self.estimate
        return (
            f"Parts(scores={tuple(self.scores.shape)}, components={tuple(self.components.shape)}, "
            f"noise_std={brief(estimate.noise_std)}, sharp_rank={brief(estimate.sharp_rank)}, "
            f"most_removed={to_numpy(self.removed).max():.0%}, reliable={brief(estimate.reliable)})"
        )


@ignoring_default_device
def of(outcome: Outcome, Y: Any, center: bool, group: Any) -> Parts:
    """The results take the labels of `Y`, if that is a DataFrame."""
    estimate, clean, solutions = outcome
    data = inputs.read("clean", clean, dims=2, shard=True)
    ranks = to_numpy(estimate.rank).reshape(-1)
    long = is_long(data, estimate.shape) and (group is None or estimate.shape[0] > data.shape[1])
    mean, scores, components = (_in_blocks if long else _in_memory)(data, ranks, center, group)
    top = components.gather(-1, components.abs().argmax(-1, keepdim=True))
    phase = torch.where(top != 0, top.sgn(), 1)
    parts = data.like(scores * phase.mT), data.like(components / phase), data.like(mean[:, 0])
    given, denoiser = inputs.read("Y", Y, dims=2, shard=group is not None), None
    removed = shares_removed(given, data, group)
    if not data.batch:
        denoiser = Denoiser(
            columns=labels.names_of(Y),
            rank=int(ranks[0]),
            noise_std=float(estimate.noise_std),
            mean=mean[0, 0].cpu().numpy(),
            components=(components / phase)[0].cpu().resolve_conj().numpy(),
            removed=removed[0],
            **learn(Pairs.of(given, data, estimate, group), solutions[0], center),
        )
    found = _labelled(Y, clean, *parts, data.like(removed, widen=True))
    names = "clean", "scores", "components", "mean", "removed"
    return Parts(estimate=estimate, _denoiser=denoiser, **dict(zip(names, found, strict=True)))


def _factors(X: Tensor, ranks: Any) -> Tensor:
    """The leading right singular vectors of each matrix, as rows."""
    X, most = X / unit_of(X)[:, None, None], max(int(ranks.max()), 1)
    if X.shape[1] >= X.shape[2]:
        return decompose(X, True, most).vectors(ranks).mH
    return _unit_rows(decompose(X.mH, True, most).vectors(ranks).mH @ X)


def _unit_rows(rows: Tensor) -> Tensor:
    return torch.nn.functional.normalize(rows, dim=-1, eps=1e-300)


def _in_memory(data: Data, ranks: Any, center: bool, group: Any) -> tuple[Tensor, Tensor, Tensor]:
    mine = data.double()
    X = mine if group is None else torch.cat(all_rows(data, group), 1)
    mean = X.mean(1, keepdim=True) * center
    components = _factors(X - mean, ranks)
    return mean, (mine - mean) @ components.mH, components


def _in_blocks(data: Data, ranks: Any, center: bool, group: Any) -> tuple[Tensor, Tensor, Tensor]:
    """The short side's vectors are those of a stand-in, and one more pass gives the others."""
    wide = group is None and data.shape[0] < data.shape[1]
    blocks = Blocks.of(data, wide)
    condensed = condense(blocks, np.ones(blocks.matrix.shape[0]), group)
    small = condensed.stand_in()[None]
    small *= small.shape[1] ** 0.5 / condensed.factor[0, 0]  # so that it has the matrix's means

    def mean_of(M: Tensor) -> Tensor:
        return M.mean(-1 if wide else -2, keepdim=True) * center

    short = _factors(small - mean_of(small), ranks)[0]
    means, other = [], [short[:, :0].T]
    for _, block in blocks:
        means.append(mean_of(block).cpu() if wide else mean_of(small[0]))
        other.append((block - means[-1].to(block.device)) @ short.mH.to(block.device))
    long = torch.cat([part.cpu() for part in other])
    if not wide:
        return mean_of(small), long[None], short[None]
    unit = float(unit_of(long[None])) if long.numel() else 1.0
    sizes = torch.linalg.vector_norm(long / unit, dim=0) * unit
    return torch.cat(means).T[None], (short.T * sizes)[None], _unit_rows(long.T / unit)[None]


def component_names(count: int) -> list[str]:
    return [f"PC{k + 1}" for k in range(count)]


def _labelled(frame: Any, clean: Any, scores: Any, components: Any, *rows: Any) -> tuple[Any, ...]:
    """`rows` are the means, and the shares that were removed."""
    names, kind = component_names(scores.shape[-1]), type(frame)
    if _checks.is_frame(frame, "pandas"):
        pairs = zip(rows, ("mean", "removed"), strict=True)
        return (
            clean,
            kind(scores, index=frame.index, columns=names),
            kind(components, index=names, columns=frame.columns),
            *(kind(row[None], index=[n], columns=frame.columns).iloc[0] for row, n in pairs),
        )
    if _checks.is_frame(frame, "polars"):
        triples = (clean, frame.columns), (scores, names), (components, frame.columns)
        return *(kind(M, schema=header, orient="row") for M, header in triples), *rows
    return clean, scores, components, *rows
