"""From a table and its clean copy to the linear map that cleans new rows.

Once the noise is white, each principal direction keeps the share of its variance that is not noise.
That variance is the one that new rows have. It is less than the table's own, since a direction
leans toward the noise of the rows that it was fitted to.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from ..._results import to_numpy
from ..blocks import Blocks, is_long
from ..covariance.shrinkage import expected
from ..inputs import BLOCK, Data
from ..linalg import gram_matrix, squares
from ..noise.stages.levels import Levels
from ..noise.whitening import Side, Whitening
from ..problem import Solution
from ..processes import all_rows, from_all, sum_over_all
from ..spectrum.result import SpectrumFit
from .result import SignalEstimate

_ZERO = 1e-13  # of the largest eigenvalue: a Gram matrix does not tell a smaller one from zero
_ALIKE = 0.02  # a direction that keeps no more than this beyond the rest need not be stored
_TINY = 1e-4  # of a column's spread: the unit that stands for the noise of a table that has none


class Pairs(NamedTuple):
    """A table beside its clean copy. `group` is None unless each process has only its own rows."""

    given: Blocks
    clean: Blocks
    shape: tuple[int, int]
    outliers: Array
    is_whole: bool
    group: Any

    @classmethod
    def of(cls, given: Data, clean: Data, estimate: SignalEstimate, group: Any) -> Pairs:
        outliers = to_numpy(estimate.outliers)[: None if estimate.outliers_removed else 0]
        if is_long(given, shape := estimate.shape) and shape[0] > shape[1]:
            return cls(Blocks.of(given), Blocks.of(clean), shape, outliers, False, group)
        both = [Blocks(torch.cat(all_rows(data, group), 1)[0]) for data in (given, clean)]
        return cls(both[0], both[1], shape, outliers, True, None)

    def blocks(self) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
        """The rows with their holes filled, what was taken out of them, and where the holes are."""
        for span in [slice(0, self.shape[0])] if self.is_whole else self.given.spans():
            Y, clean = self.given[span].cpu(), self.clean[span].cpu()
            holes, (down, across) = Y.isnan(), self.outliers.T
            here = (span.start <= down) & (down < span.stop)
            holes[down[here] - span.start, across[here]] = True
            Y = torch.where(holes, clean, Y) if holes.any() else Y
            yield span, Y, Y - clean, holes

    def total(self, terms: Iterable[Tensor], *shape: int) -> Tensor:
        return sum_over_all(sum(terms, self.clean[:0].cpu().new_zeros(shape)), self.group)


class _Whitened(NamedTuple):
    """`Z` has the Gram matrix of the whitened rows, over their number.

    `removed` is each column's covariance with what was taken out of it, and `missing` the share of
    holes. `most_lost` is the most energy that a row lost, in units of the columns' noise.
    """

    Z: Tensor
    rows: int
    removed: Array
    missing: float
    most_lost: float


def learn(pairs: Pairs, solution: Solution, center: bool) -> dict[str, Any]:
    """The private fields of a `Denoiser`."""
    found, (count, width) = solution.remover or solution, pairs.shape
    mean = pairs.total((Y.sum(0) for _, Y, _, _ in pairs.blocks()), width) / count
    levels = _levels(pairs, found, mean)
    centre, used = mean * torch.from_numpy(center | (levels == 0)), np.flatnonzero(levels)
    columns = _side((found.whitening or Whitening()).columns, levels[used])
    table = _whitened(pairs, found, centre, levels, columns)
    values, V, extended = _directions(table.Z, columns)

    variances, shares = np.r_[values, 1], np.zeros(width)
    if found.noise_std and len(values):
        rows, size = max(table.rows - center, 1), len(V[columns.kept])
        variances = _in_new_rows(found.fit, values + table.missing, rows, size)
        shares[used] = 1
    if solution.spared and found.fit.kept is not None and shares.any():
        # What a denoiser removes has, with the data, the covariance of the noise that it removes.
        kept = torch.from_numpy(np.pad(found.fit.kept, (0, len(values)))[: len(values)])
        X, rest = table.Z, table.Z - table.Z @ V * kept @ extended.mH
        whole = (columns.restore(X.mT).conj() * columns.restore(rest.mT)).real.sum(1).numpy()
        shares[used] = np.clip(table.removed / np.maximum(whole, 1e-300), 0, 1)

    noise = 1 / np.maximum(variances, 1)
    k = int(np.flatnonzero(np.r_[True, np.abs(noise - noise[-1]) > _ALIKE])[-1])
    to_scores, from_scores = (np.zeros((width, k), mean.numpy().dtype) for _ in range(2))
    to_scores[used] = _pulled_back(columns, V[:, :k]).numpy()
    from_scores[used] = columns.restore(extended[:, :k].conj()).resolve_conj().numpy()
    return {
        "_centre": centre.numpy(),
        "_to_scores": to_scores,
        "_from_scores": from_scores.T,
        "_variances": np.r_[variances[:k], variances[-1]],
        "_levels": levels,
        "_shares": shares,
        "_bounds": np.array(solution.bounds or (-np.inf, np.inf), float),
        "_most_lost": table.most_lost,
    }


def _levels(pairs: Pairs, found: Solution, mean: Tensor) -> Array:
    """Of each column's noise. A table without any has components too, which fill holes."""
    if not found.noise_std:
        sizes = pairs.total(((Y - mean).abs().sum(0) for _, Y, _, _ in pairs.blocks()), len(mean))
        return _TINY * sizes.real.numpy() / pairs.shape[0]
    own = np.ones(len(mean)) if found.columns is None else found.columns
    return found.fit.noise_std * (own > 0 if found.kind == "subspace" else own)


def _whitened(
    pairs: Pairs, found: Solution, centre: Tensor, levels: Array, columns: Side
) -> _Whitened:
    row_levels, used = np.ones(pairs.given.matrix.shape[0]), np.flatnonzero(levels)
    if found.rows is not None and len(found.rows) == len(row_levels):
        row_levels = found.rows * (found.share**0.5 if not found.rows.all() else 1)
    fitted = found.whitening.rows if found.whitening and pairs.is_whole else Side()
    parts, sums, count, most = list[Tensor](), [], 0, 0.0
    for span, Y, taken, holes in pairs.blocks():
        live, taken = np.flatnonzero(row_levels[span]), taken[:, used]
        most = max(most, float(squares(taken / torch.from_numpy(levels[used])).sum(1).max()))
        rows = _side(fitted, row_levels[span][live])
        X, taken = (rows.whiten(M[live])[rows.kept] for M in ((Y - centre)[:, used], taken))
        sums.append(torch.stack([(X.conj() * taken).sum(0), holes.sum(0)[used]]))
        Z, count = columns.whiten(X.mT).mT, count + len(X)
        parts = [Z] if pairs.is_whole else [sum(parts, gram_matrix(Z))]
    if not pairs.is_whole:
        values, vectors = torch.linalg.eigh(pairs.total(parts, len(used), len(used)))
        parts = [(vectors * values.clamp_min(0).sqrt()).mH]
    counts, losses = zip(*from_all((count, most), pairs.group), strict=True)
    count = max(sum(counts), 1)
    removed, holes = pairs.total(sums, 2, len(used)).real / count
    missing = float(holes.mean().nan_to_num())
    return _Whitened(parts[0] / count**0.5, count, removed.numpy(), missing, max(losses))


def _in_new_rows(fit: SpectrumFit, values: Array, rows: int, columns: int) -> Array:
    """The variance along each eigenvector and along all others, if the population is the fitted
    signal plus noise of variance 1."""
    size = columns if len(values) >= rows - 1 else len(values)  # or some directions are empty
    signal = np.pad((fit.a / fit.noise_std) ** 2 / rows, (0, size))[:size]
    found = expected(values, 1 - np.sort(-signal), len(values) if size > len(values) else rows)
    return np.r_[found, found[-1]][: len(values) + 1]


def _side(fitted: Side, levels: Array) -> Side:
    """What whitens noise of these `levels`: with the `fitted` correlation, if it has their size."""
    sizes = {stage.std.shape for stage in fitted.stages}
    if not (fitted.correlation or fitted.mixing) or sizes != {levels.shape}:
        return Side(Levels(levels))
    own = fitted.levels.std if fitted.levels else np.ones(len(levels))
    factor = np.sqrt(np.mean(levels**2 / fitted.variances(len(levels))))
    return fitted._replace(levels=Levels(own * factor))


def _directions(Z: Tensor, columns: Side) -> tuple[Array, Tensor, Tensor]:
    """The eigenvalues that are not zero, and their vectors: within the frequencies that have noise,
    and extended to the others."""
    seen = Z[:, columns.kept]
    is_wide = len(seen) < seen.shape[1]
    values, vectors = torch.linalg.eigh(gram_matrix(seen.mH if is_wide else seen))
    some = (values > _ZERO * values[-1:]).nonzero().flatten().flip(0)
    s, vectors = values[some].sqrt(), vectors[:, some]
    if not (is_wide or columns.has_band):
        return values[some].numpy(), vectors, vectors
    extended = Z.mH @ (vectors if is_wide else seen @ vectors / s) / s
    V = torch.zeros_like(extended)
    V[columns.kept] = extended[columns.kept] if is_wide else vectors
    return values[some].numpy(), V, extended


def _pulled_back(columns: Side, V: Tensor) -> Tensor:
    """The map from rows as they are to their scores."""
    if not (columns.correlation or columns.mixing):
        return columns.whiten(V)
    chunks = torch.arange(len(V)).split(max(BLOCK // len(V), 1))
    units = (torch.nn.functional.one_hot(chunk, len(V)).T.to(V.dtype) for chunk in chunks)
    return torch.cat([columns.whiten(unit).mT @ V for unit in units])
