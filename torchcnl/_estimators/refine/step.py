"""From a matrix whose singular values were shrunk to one whose vectors are denoised too."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from ..flags import gravest, skipped
from ..noise.candidate import whitening_of
from ..noise.whitening import Whitening
from ..problem import Answer, Problem
from ..reduce.steps import Undo, unchanged
from . import components, smoothers

# The residual's power is averaged over so many frequencies a side, and must exceed that of noise by
# so many standard errors, which happens by chance at one place in 4,000.
_WINDOW, _SIGNIFICANT = 21, 3.5
_NEGLIGIBLE = 1e-3  # a change, over the squared error that one component has
_ROUNDING = 1e-16  # of the largest singular value; less noise cannot show in a residual
_LONG, _STRIDE = 1024, 7  # along a side so long, the window moves in steps of so many


def refine(problem: Problem) -> tuple[Problem, Undo]:
    """A step of the pipeline. Each matrix is refined on the CPU, by itself."""
    if not problem.refine:
        return problem, unchanged

    def undo(answer: Answer) -> Answer:
        assert answer.clean is not None
        for i, (Y, clean) in enumerate(zip(problem.Y, answer.clean, strict=True)):
            solution = answer.solutions[i]
            used = solution.steps[-1].solutions[0] if solution.steps else solution
            # It rests on the model of the noise, and would do harm under one that is in doubt.
            if (doubt := gravest(solution.flags)) and doubt.concerns_denoising:
                answer.solutions[i] = replace(solution, doubts=(skipped(doubt), *solution.doubts))
            elif used.noise_std > _ROUNDING * solution.observed[0]:
                kept, whitening = used.fit.kept, whitening_of(used, Y.shape)
                count = 0 if kept is None else int(np.count_nonzero(kept))
                found = refined(Y.cpu(), clean.cpu(), count, whitening, used.fit.noise_std)
                clean.copy_(found)  # back to its device
        return answer

    return problem, undo


def refined(Y: Tensor, clean: Tensor, rank: int, whitening: Whitening, noise_std: float) -> Tensor:
    """For one matrix, with NaN for missing entries, and its `clean` copy of this `rank`, which
    is changed in place."""
    sides = whitening.rows, whitening.columns
    variances = [side.variances(size).mean() for side, size in zip(sides, Y.shape, strict=True)]
    unit = noise_std / float(np.sqrt(np.prod(variances)))
    Z = whitening.whiten(clean)
    rest = torch.sub(whitening.whiten(Y), Z).div_(unit)
    rest = rest.to(torch.complex64 if rest.is_complex() else torch.float32).nan_to_num_()
    left, right = components.change(Z, rest, rank, unit, whitening)
    waves = _waves_in(rest.addmm_(left.to(rest), right.mT.to(rest), alpha=-1), whitening)
    left, right = (side.restore(M) for side, M in zip(sides, (left, right), strict=True))
    clean = clean.addmm_(left, right.mT, alpha=unit)
    return clean if waves is None else clean.add_(whitening.restore(waves.to(Z)), alpha=unit)


def _waves_in(R: Tensor, whitening: Whitening) -> Tensor | None:
    """Signal too weak for any singular value can still be smooth. None if nothing shows."""
    axes = [i for i, side in enumerate((whitening.rows, whitening.columns)) if not side.correlation]
    transform = {"axes": axes, "norm": "ortho", "workers": torch.get_num_threads()}
    waves = scipy.fft.dctn(R.numpy(), **transform)  # a correlated side is in waves already
    widths = [min(_WINDOW, size) for size in R.shape]
    margin = 1 + _SIGNIFICANT * (2 / (widths[0] * widths[1])) ** 0.5
    stride, power = _STRIDE if len(R) > _LONG else 1, smoothers.power(waves)
    power = np.pad(power, ((0, -len(R) % stride), (0, 0)), "symmetric")
    power = power.reshape(-1, stride, R.shape[1]).mean(1)
    ratio = smoothers.local_mean(power, widths[0] // stride, widths[1])
    gain = smoothers.wiener_gain(ratio, margin)
    if stride * np.sum(gain**2) < _NEGLIGIBLE * sum(R.shape):
        return None
    waves *= gain.repeat(stride, 0)[: len(R)]
    return torch.from_numpy(scipy.fft.idctn(waves, **transform))
