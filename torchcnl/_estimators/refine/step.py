"""From a matrix whose singular values were shrunk to one whose vectors are denoised too."""

from __future__ import annotations

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from ..._checks import Array
from ..noise.whitening import Whitening, of_levels
from ..problem import Answer, Problem, Solution
from ..reduce.steps import Undo, unchanged
from . import smoothers, vectors

# The product of a component's two squared overlaps with the truth. Under it, its vectors are too
# faint for their structure to be told.
_FAINT = 0.1
# The residual's power is averaged over so many frequencies a side, and must exceed that of noise by
# so many standard errors, which happens by chance at one place in 4,000.
_WINDOW, _SIGNIFICANT = 21, 3.5


def refine(problem: Problem) -> tuple[Problem, Undo]:
    """The step. Each matrix is refined on the host, by itself."""
    if not problem.refine:
        return problem, unchanged

    def undo(answer: Answer) -> Answer:
        assert answer.clean is not None
        for Y, clean, solution in zip(problem.Y, answer.clean, answer.solutions, strict=True):
            # It rests on the model of the noise, and would do harm under one that is in doubt.
            if solution.noise_std and not any(flag.concerns_denoising for flag in solution.flags):
                kept, whitening = solution.fit.kept, _whitening(solution, Y.shape)
                count = 0 if kept is None else int(np.count_nonzero(kept))
                better = refined(Y.cpu(), clean.cpu(), count, whitening, solution.fit.noise_std)
                clean.copy_(better)
        return answer

    return problem, undo


def _whitening(solution: Solution, shape: tuple[int, ...]) -> Whitening:
    if solution.whitening or (solution.rows is None and solution.columns is None):
        return solution.whitening or Whitening()
    rows, columns = (
        np.ones(size) if levels is None else np.maximum(levels, 1e-150)
        for levels, size in zip((solution.rows, solution.columns), shape, strict=True)
    )
    return of_levels(rows, columns)


def refined(Y: Tensor, clean: Tensor, rank: int, whitening: Whitening, noise_std: float) -> Tensor:
    """For one matrix, and its `clean` copy of this `rank`. `Y` may have NaN in its holes."""
    sides = whitening.rows, whitening.columns
    variances = [side.variances(size).mean() for side, size in zip(sides, Y.shape, strict=True)]
    unit = noise_std / float(np.sqrt(np.prod(variances)))
    if rank:
        clean = clean + unit * _from_vectors(whitening.whiten(clean) / unit, rank, whitening)
    rest = _waves_in(whitening.whiten(Y - clean).nan_to_num().div_(unit), whitening)
    return clean if rest is None else clean + unit * whitening.restore(rest)


def _from_vectors(Z: Tensor, rank: int, whitening: Whitening) -> Tensor | float:
    """The change that denoised vectors make, for a shrunk matrix under white noise of level 1."""
    sketch = torch.randn(Z.shape[1], rank, generator=torch.Generator().manual_seed(0))
    basis = torch.linalg.qr(Z @ sketch.to(Z.dtype)).Q
    V, values, turn = torch.linalg.svd(Z.mH @ basis, full_matrices=False)
    overlaps = _overlaps(values.numpy(), *Z.shape)
    count = int((overlaps.prod(0) > _FAINT).sum())
    if not count:
        return 0.0
    before, after = [], []
    for M, signal, side in zip(
        (basis @ turn.mH, V.conj()),
        overlaps[:, :count],
        (whitening.rows, whitening.columns),
        strict=True,
    ):
        M, length = M[:, :count].resolve_conj(), np.sqrt(len(M) / (1 - signal))
        change = vectors.correction(M.numpy() * length, signal, side) / (length * signal)
        before.append(side.restore(M))
        after.append(before[-1] + torch.from_numpy(change))
    left, right = torch.cat([after[0], -before[0]], 1), torch.cat([after[1], before[1]], 1)
    return (left * values[:count].repeat(2)) @ right.mT


def _overlaps(values: Array, m: int, n: int) -> Array:
    """The squared cosines of the left and the right vectors to the true ones, (2, count).

    A signal value a has ``(a^4 - m n) / (a^2 (a^2 + m))`` on the left, and is shrunk to a times
    both cosines. That rises with a, and is inverted by interpolation.
    """
    squares = np.sqrt(m * n) * (1 + np.r_[0, np.geomspace(1e-3, 1e16, 400)])
    sides = np.array([[m], [n]])
    missing = sides * (squares + sides[::-1]) / (squares * (squares + sides))
    shrunk = np.sqrt(squares * np.maximum(1 - missing, 0).prod(0))
    return 1 - np.exp([np.interp(values, shrunk, np.log(row)) for row in missing])


def _waves_in(R: Tensor, whitening: Whitening) -> Tensor | None:
    """Signal too weak for any singular value can still be smooth. None if nothing shows."""
    axes = [i for i, side in enumerate((whitening.rows, whitening.columns)) if not side.correlation]
    single = R.to(torch.complex64 if R.is_complex() else torch.float32).numpy()
    waves = scipy.fft.dctn(single, axes=axes, norm="ortho")  # a correlated side is in waves already
    widths = [min(_WINDOW, size) for size in R.shape]
    margin = 1 + _SIGNIFICANT * (2 / (widths[0] * widths[1])) ** 0.5
    ratio = smoothers.local_mean(smoothers.power(waves), *widths)
    if ratio.max() <= margin:
        return None
    waves *= smoothers.wiener_gain(ratio, margin)
    return torch.from_numpy(scipy.fft.idctn(waves, axes=axes, norm="ortho")).to(R.dtype)
