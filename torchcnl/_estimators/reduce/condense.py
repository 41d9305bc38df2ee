"""Compresses a tall matrix X by QR into a small one, its *stand-in*, with the same Gram matrix.

With ``[u, X] = Q R``, where u is all ones, the stand-in is an orthogonal matrix times R, chosen so
that u is still a constant column. It has the singular values and right vectors of X, and its
constant columns and its mean are those of X. So whatever acts on columns can be fitted on it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..._checks import Array
from ..blocks import Blocks
from ..linalg import gram_matrix, unit_of
from ..noise.stages.correlation import cosines, from_cosines
from ..processes import from_all

# A Cholesky pivot of the scaled Gram matrix under this has lost half of its digits.
_LEAST_PIVOT = 1e-4


@dataclass(frozen=True)
class Condensed:
    """`factor` is the R of ``[u, u * (X - origin) / unit]``, with a weight u for each row."""

    factor: Tensor
    origin: Tensor
    unit: float

    def stand_in(self) -> Tensor:
        turned = from_cosines(self.factor)
        small = turned[:, 1:] * self.unit + self.factor[0, 0] / len(turned) ** 0.5 * self.origin
        # Constant columns must be exactly so, and repeated ones repeat exactly.
        flat = self.factor[1:, 1:].abs().amax(0) <= 1e-12 * self.factor[0, 1:].abs()
        small = torch.where(flat, small[0], small)
        gram = small.mH @ small / self.unit**2 if self.unit == 1 else None
        if gram is not None:
            size = gram.diagonal().real
            for i, j in (
                (size[:, None] + size - 2 * gram.real < 1e-14 * size).triu(1).nonzero().tolist()
            ):
                if (small[:, i] - small[:, j]).norm() < 1e-12 * small[:, i].norm():
                    small[:, j] = small[:, i]
        return small

    def with_constant_rows(self, values: Tensor) -> Condensed:
        """Two rows with the same mean and variance do for any number of them."""
        pair = values.mean() + values.std(correction=0) * values.new_tensor([[-1], [1]])
        rows = torch.cat([torch.ones_like(pair), (pair - self.origin) / self.unit], 1)
        both = torch.cat([self.factor, rows * (len(values) / 2) ** 0.5])
        return replace(self, factor=torch.linalg.qr(both, mode="r").R)

    def operator(self, image: Tensor) -> Tensor:
        """T, so that ``[1, (X - origin) / unit] T`` is to X what `image` is to the stand-in."""
        size = torch.linalg.vector_norm(self.factor, dim=0).clamp_min(1e-300)
        R, target = self.factor / size, cosines(image)
        if R.diagonal().abs().min() > _LEAST_PIVOT and len(R) == len(size) and not R.tril(-1).any():
            solved = torch.linalg.solve_triangular(R, target, upper=True)
        else:
            solved = torch.linalg.lstsq(R, target, 1e-13, driver="gelsd").solution
        return solved / size[:, None].clamp_min(1e-150)

    def apply(self, block: Tensor, operator: Tensor) -> Tensor:
        origin, T = self.origin.to(block.device), operator.to(block.device)
        return torch.addmm(T[0], (block - origin).div_(self.unit), T[1:])


def condense(blocks: Blocks, weights: Array, group: Any) -> Condensed:
    """Each row counts with its weight, which may be 0."""
    # Moments about a row of the data do not cancel under a large mean.
    first = blocks[np.flatnonzero(weights)[:1].tolist()].cpu()
    rows = torch.cat(from_all(first, group))
    unit = float(unit_of(rows[None, :1])) if len(rows) else 1.0
    sparse = blocks.is_sparse
    origin = (
        rows[0] if len(rows) and all(from_all(not sparse, group)) else rows.new_zeros(rows.shape[1])
    )

    def augmented(span: slice, block: Tensor) -> Tensor:
        both = block.new_ones(len(block), block.shape[1] + 1)
        torch.sub(block, origin.to(block.device), out=both[:, 1:])
        if unit != 1:
            both[:, 1:] /= unit
        if (weights[span] != 1).any():
            both *= torch.from_numpy(weights[span, None]).to(block.device)
        return both

    gram = rows.new_zeros(len(origin) + 1, len(origin) + 1)
    if sparse:
        both = scipy.sparse.diags_array(weights) @ scipy.sparse.hstack(
            [np.ones((len(weights), 1)), blocks.matrix / unit], "csr"
        )
        gram += torch.from_numpy((both.conj().T @ both).toarray())
    else:
        for span, block in blocks:
            gram += gram_matrix(augmented(span, block)).cpu()
    factor = _cholesky(torch.stack(from_all(gram, group)).sum(0))
    if factor is None:
        factor = torch.zeros_like(gram)
        for span, block in blocks:
            factor = torch.linalg.qr(torch.cat([factor, augmented(span, block).cpu()]), mode="r").R
        factor = torch.linalg.qr(torch.cat(from_all(factor, group)), mode="r").R
    return Condensed(factor, origin, unit)


def _cholesky(gram: Tensor) -> Tensor | None:
    """None if it would be inaccurate. A column of zeros stays one."""
    size = gram.diagonal().real.sqrt()
    scale = torch.where(size > 0, size, 1.0)
    scaled = gram / scale / scale[:, None]
    scaled.diagonal().fill_(1)
    upper, failed = torch.linalg.cholesky_ex(scaled, upper=True)
    return None if failed or upper.diagonal().real.min() < _LEAST_PIVOT else upper * size
