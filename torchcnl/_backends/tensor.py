"""The "torch" back end: the Newton driver of csrc/newton.h in tensor operations, on any device."""

from __future__ import annotations

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from .._checks import widest_dtype
from .implicit import pull_back
from .problem import CHUNK_TERMS, Problem, Scaled
from .status import NOT_CONVERGED, screen

_STEPS_PER_HEIGHT = 9
_SWEEP_BUDGET = 2000

backward = pull_back


@dataclass
class _Points:
    """The driver's state at the points that are still unsolved."""

    index: Tensor
    row: Tensor
    z: Tensor
    x: Tensor
    height: Tensor
    anchor: Tensor
    anchor_height: Tensor
    ratio: Tensor
    steps: Tensor

    def keep(self, mask: Tensor) -> _Points:
        kept = mask.nonzero()[:, 0]
        return _Points(*(getattr(self, field.name)[kept] for field in fields(self)))


class _Newton:
    def __init__(self, s: Scaled, tolerance: float) -> None:
        self.s, self.eq, self.tolerance = s, s.equations, tolerance
        self.rounding = 4 * torch.finfo(s.atoms.dtype).eps
        first, second = ((s.c * s.atoms**n).sum(-1) for n in (1, 2))
        self.mean, variance = self.eq.mean_and_variance(first, second, s.s2[:, 0], s.kappa)
        self.spread = variance.clamp_min(0).sqrt()

    def cold_start(self, row: Tensor, real: Tensor, height: Tensor) -> Tensor:
        centred, spread = torch.complex(real - self.mean[row], height), self.spread[row]
        return self.eq.convert(1 / (centred - spread**2 / (centred + 1j * spread)))

    def start(self, index: Tensor, guess: Tensor | None) -> _Points:
        row, z = index // max(1, self.s.points), self.s.z.flatten()[index]
        if guess is None:
            x = self.cold_start(row, z.real, z.imag)
        else:
            x = self.eq.convert((self.s.rows(guess) * self.s.unit).flatten()[index])
        zero = torch.zeros_like(z.imag)
        return _Points(index, row, z, x, z.imag, x, zero, zero + 4, torch.zeros_like(index))

    def sweep(self, row: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        s, S, dS = self.s, torch.empty_like(w), torch.empty_like(w)
        size = max(1, CHUNK_TERMS // s.atoms.shape[1])
        for start in range(0, len(w), size):
            chunk = slice(start, start + size)
            rows = row[chunk] if s.batch > 1 else slice(None)
            inverse = (w[chunk, None] - s.atoms[rows]).reciprocal_()
            terms = inverse * s.weights[rows]
            S[chunk] = terms.sum(-1)
            dS[chunk] = -terms.mul_(inverse).sum(-1)
        return S, dS

    def advance(self, at: _Points) -> Tensor:
        """One Newton step at every point; returns which are solved."""
        eq, s2, kappa = self.eq, self.s.s2[at.row, 0], self.s.kappa
        z = torch.complex(at.z.real, at.height)
        swept = self.sweep(at.row, eq.pole(at.x, z, s2, kappa))
        f, J, terms = eq.residual(at.x, z, s2, kappa, *swept)
        delta = f / J
        x, steps = at.x - delta, at.steps + 1

        last, size, lift = at.height == at.z.imag, x.abs(), x.imag.abs()
        noise = self.rounding * terms / abs(J)
        allowed = torch.where(last, self.tolerance * size, 0.05 * lift) + noise
        slack = 100 * allowed / size
        settled = (delta.abs() <= allowed) & (delta.imag.abs() <= slack * lift)
        root = settled & eq.physical(x, z, s2, kappa, slack)
        descend = root & ~last
        retreat = ~root & (settled | (steps >= _STEPS_PER_HEIGHT) | ~torch.isfinite(size))
        at.x = torch.complex(x.real, eq.half_plane * lift)
        at.steps = steps.masked_fill(descend | retreat, 0)
        if (descend | retreat).any():
            self.change_height(at, descend, retreat, easy=steps <= 2)
        return root & last

    def change_height(self, at: _Points, descend: Tensor, retreat: Tensor, easy: Tensor) -> None:
        at.anchor = torch.where(descend, at.x, at.anchor)
        at.anchor_height = torch.where(descend, at.height, at.anchor_height)
        at.ratio = torch.where(descend & easy, (at.ratio**2).clamp_max(256), at.ratio)
        climb = retreat & (at.anchor_height == 0)
        back = retreat & ~climb
        at.ratio = torch.where(back, (at.anchor_height / at.height).sqrt(), at.ratio)
        lower = torch.maximum(at.z.imag, at.anchor_height / at.ratio)
        higher = torch.maximum(4 * at.height, self.spread[at.row] / 4)
        at.height = torch.where(climb, higher, torch.where(descend | back, lower, at.height))
        restart = self.cold_start(at.row, at.z.real, at.height)
        at.x = torch.where(climb, restart, torch.where(back, at.anchor, at.x))


def solve(problem: Problem, guess: Tensor | None = None) -> tuple[Tensor, Tensor, bool]:
    s = Scaled(problem, widest_dtype(problem.z.device))
    newton = _Newton(s, 2e-7 if problem.theta.dtype == torch.float64 else 1e-4)
    status = screen(s).flatten()
    G = torch.full_like(s.z, complex(torch.nan, torch.nan)).flatten()
    at = newton.start((status == 0).nonzero()[:, 0], guess)
    status[at.index] = NOT_CONVERGED
    for sweeps in range(1, _SWEEP_BUDGET + 1):
        if len(at.index) == 0:
            break
        solved = newton.advance(at)
        if solved.any():
            index = at.index[solved]
            G[index] = s.equations.convert(at.x[solved])
            status[index] = sweeps
            at = at.keep(~solved)
    return finish(problem, s, G, status)


def finish(problem: Problem, s: Scaled, G: Tensor, status: Tensor) -> tuple[Tensor, Tensor, bool]:
    """Back to the user's units, shape and precision."""
    G = (s.rows(G) / s.unit).reshape(problem.z.shape).to(problem.z.dtype)
    status = status.reshape(G.shape)
    status = status.masked_fill((status > 0) & ~torch.isfinite(G), NOT_CONVERGED)
    return G.masked_fill(status < 0, complex(torch.nan, torch.nan)), status, False
