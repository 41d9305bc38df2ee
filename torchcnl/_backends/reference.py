"""The "reference" back end: the paper's own iterations.

CW is method I with averaging. SPN is method II (subordination in C^2) with method I inside, and
its count is that of the inner map, as in the paper's table. Two things are added so that data in
any units is safe: a problem far from order 1 is rescaled, and the paper's absolute threshold
tightens in proportion once an iterate is smaller than 1.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._checks import widest_dtype
from . import tensor
from .implicit import pull_back
from .problem import CHUNK_TERMS, Problem, Scaled
from .status import NOT_CONVERGED, screen

_THRESHOLD = 1e-8
_MAX_ITERATIONS = 200_000

backward = pull_back


def _iterate(
    step: Callable[[Tensor, Tensor], Tensor], x: Tensor, spent: Tensor, index: Tensor
) -> Tensor:
    """Repeat x = step(x, index) on the rows of x that still move and have iterations left."""
    threshold = max(_THRESHOLD, 8 * torch.finfo(x.real.dtype).eps)
    result, place = x.clone(), torch.arange(len(x), device=x.device)
    while len(place):
        new = step(x, index)
        change, size = (torch.view_as_real(v).square().sum((1, 2)) for v in (new - x, new))
        moving = (change > threshold**2 * size.clamp_max(1)) & (spent[index] < _MAX_ITERATIONS)
        x = new
        if not moving.all():
            result[place] = x
            x, place, index = x[moving], place[moving], index[moving]
    return result


def _compound_wishart(s: Scaled, row: Tensor, z: Tensor, spent: Tensor) -> Tensor:
    def averaged(G: Tensor, index: Tensor) -> Tensor:
        spent[index] += 1
        R = (s.weights[row[index]] / (1 - s.atoms[row[index]] * G)).sum(-1, keepdim=True)
        return (G + 1 / (z[index, None] - R)) / 2

    index = torch.arange(len(z), device=z.device)
    return _iterate(averaged, torch.full_like(z[:, None], -1j), spent, index)[:, 0]


def _signal_plus_noise(s: Scaled, row: Tensor, z: Tensor, spent: Tensor) -> Tensor:
    Z = z.sqrt()[:, None].repeat(1, 2)
    eta = s.s2[row] * s.s2.new_tensor([s.kappa, 1.0])
    psi, noise = torch.full_like(Z, 1j), torch.full_like(Z, -1j)

    def averaged(G: Tensor, index: Tensor) -> Tensor:
        spent[index] += 1
        return (G + 1 / (psi[index] - eta[index] * G.flip(1))) / 2

    def G_sigma(B: Tensor, index: Tensor) -> Tensor:
        psi[index] = B
        noise[index] = _iterate(averaged, noise[index], spent, index)
        return noise[index]

    def G_a(B: Tensor, index: Tensor) -> Tensor:
        b1, b2 = B.unbind(1)
        S = (s.c[row[index]] / ((b1 * b2)[:, None] - s.atoms[row[index]])).sum(-1)
        return torch.stack([b2 * S, (b1 * S + (s.kappa - 1) / b2) / s.kappa], 1)

    def Psi(B: Tensor, index: Tensor) -> Tensor:
        # h_sigma(B) = 1 / G - B equals -eta(G), which does not magnify the inner loop's error.
        inner = Z[index] - eta[index] * G_sigma(B, index).flip(1)
        return 1 / G_a(inner, index) - inner + Z[index]

    index = torch.arange(len(z), device=z.device)
    return G_sigma(_iterate(Psi, psi.clone(), spent, index), index)[:, 0] / Z[:, 0]


def solve(problem: Problem, guess: Tensor | None = None) -> tuple[Tensor, Tensor, bool]:
    # Rescaling only by powers of a large base leaves problems of the paper's scale as they are.
    s = Scaled(problem, widest_dtype(problem.z.device), base=256.0)
    method = {"spn": _signal_plus_noise, "cw": _compound_wishart}[problem.model]
    status, z = screen(s).flatten(), s.z.flatten()
    G = torch.zeros_like(z)
    for index in (status == 0).nonzero()[:, 0].split(max(1, 8 * CHUNK_TERMS // s.atoms.shape[1])):
        spent = torch.zeros_like(status[index])
        G[index] = method(s, index // max(1, s.points), z[index], spent)
        solved = (spent < _MAX_ITERATIONS) & (G[index].imag < 0)
        status[index] = spent.masked_fill(~solved, NOT_CONVERGED)
    return tensor.finish(problem, s, G, status)
