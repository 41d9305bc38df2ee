"""The "torch" back end: the Newton driver of csrc/newton.h in tensor operations, on any device."""

from __future__ import annotations

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from .._checks import loss_dtype
from .implicit import pull_back
from .problem import CHUNK_TERMS, Problem, Scaled
from .status import NOT_CONVERGED, screen

_STEPS_PER_HEIGHT = 9
_SWEEP_BUDGET = 2000
# A device takes so many steps before it first tests them, since a test costs as much as a step,
# and waits. After one more, nearly every point of a loss is solved.
_UNTESTED = 4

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

    def keep(self, kept: Tensor) -> _Points:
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

    def start(self, guess: Tensor | None) -> _Points:
        index = torch.arange(self.s.z.numel(), device=self.s.z.device)
        row, z = index // max(1, self.s.points), self.s.z.flatten()
        if guess is None:
            x = self.cold_start(row, z.real, z.imag)
        else:
            x = self.eq.convert((self.s.rows(guess) * self.s.unit).flatten())
        zero = torch.zeros_like(z.imag)
        return _Points(index, row, z, x, z.imag, x, zero, zero + 4, torch.zeros_like(index))

    def sweep(self, row: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        s, size, parts = self.s, max(1, CHUNK_TERMS // self.s.atoms.shape[1]), []
        for start in range(0, max(len(w), 1), size):
            chunk = slice(start, start + size)
            rows = row[chunk] if s.batch != 1 else slice(None)
            inverse = (w[chunk, None] - s.atoms[rows]).reciprocal_()
            terms = inverse * s.weights[rows]
            parts.append((terms.sum(-1), -terms.mul_(inverse).sum(-1)))
        S, dS = zip(*parts, strict=True)
        return parts[0] if len(parts) == 1 else (torch.cat(S), torch.cat(dS))

    def step_untested(self, at: _Points, count: int) -> None:
        eq, s2, kappa = self.eq, self.s.s2[at.row, 0], self.s.kappa
        for _ in range(count):
            swept = self.sweep(at.row, eq.pole(at.x, at.z, s2, kappa))
            f, J, _ = eq.residual(at.x, at.z, s2, kappa, *swept)
            at.x = at.x.addcdiv(f, J, value=-1)
            at.x.imag.copysign_(eq.half_plane)
        at.steps = at.steps + count

    def advance(self, at: _Points) -> tuple[Tensor, Tensor]:
        """One Newton step at every point. Returns which have settled, and which on a root."""
        eq, s2, kappa = self.eq, self.s.s2[at.row, 0], self.s.kappa
        z = torch.complex(at.z.real, at.height)
        swept = self.sweep(at.row, eq.pole(at.x, z, s2, kappa))
        f, J, terms = eq.residual(at.x, z, s2, kappa, *swept)
        x = at.x - (delta := f / J)

        size, lift, noise = x.abs(), x.imag.abs(), self.rounding * terms() / abs(J)
        allowed = torch.where(at.height == at.z.imag, self.tolerance * size, 0.05 * lift) + noise
        slack = 100 * allowed / size
        settled = (delta.abs() <= allowed) & (delta.imag.abs() <= slack * lift)
        at.x, at.steps = torch.complex(x.real, eq.half_plane * lift), at.steps + 1
        return settled, settled & eq.physical(x, z, s2, kappa, slack)

    def steer(self, at: _Points, settled: Tensor, descend: Tensor) -> None:
        """For points that are not solved: a root is then one at a greater height."""
        retreat = ~descend & (settled | (at.steps >= _STEPS_PER_HEIGHT) | ~at.x.isfinite())
        if (moves := descend | retreat).any():
            self.change_height(at, descend, retreat, easy=at.steps <= 2)
            at.steps = at.steps.masked_fill(moves, 0)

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
    s = Scaled(problem, loss_dtype(problem.z.device, problem.z.dtype))
    newton = _Newton(s, 2e-7 if problem.theta.dtype == torch.float64 else 1e-4)
    status, at = screen(s).flatten(), newton.start(guess)
    is_solving = not (problem.z.is_cpu or problem.model == "empirical")
    if untested := is_solving * (_UNTESTED if guess is None else 1):
        newton.step_untested(at, untested)
    G, is_open = at.x.clone(), status == 0
    status.masked_fill_(is_open, NOT_CONVERGED)
    for sweeps in range(1 + untested, _SWEEP_BUDGET + 1):
        settled, root = newton.advance(at)
        solved = root & (at.height == at.z.imag) & is_open
        G[at.index] = s.equations.convert(at.x)
        status[at.index] = status[at.index].masked_fill(solved, sweeps)
        if not len(left := (solved ^ is_open).nonzero()[:, 0]):
            break
        if len(left) < len(solved):
            at, settled, root, is_open = at.keep(left), settled[left], root[left], is_open[left]
        newton.steer(at, settled, root)
    return finish(problem, s, G, status)


def finish(problem: Problem, s: Scaled, G: Tensor, status: Tensor) -> tuple[Tensor, Tensor, bool]:
    """Back to the user's units, shape and precision."""
    G = (s.rows(G) / s.unit).reshape(problem.z.shape).to(problem.z.dtype)
    status = status.reshape(G.shape)
    status = status.masked_fill((status > 0) & ~torch.isfinite(G), NOT_CONVERGED)
    return G.masked_fill(status < 0, complex(torch.nan, torch.nan)), status, False
