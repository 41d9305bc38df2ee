"""The implicit-function derivatives at a solved G, in differentiable tensor operations."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from .._checks import loss_dtype
from .equations import Derivatives
from .problem import Problem, Scaled


def _linearize(s: Scaled, G: Tensor) -> Iterator[tuple[slice, Derivatives, Tensor]]:
    """For each chunk of points, the scaled derivatives and the table 1 / (w - t_k)^2."""
    eq, G = s.equations, s.rows(G) * s.unit
    for chunk in s.chunks():
        x, z = eq.convert(G[:, chunk]), s.z[:, chunk]
        inverse = 1 / (eq.pole(x, z, s.s2, s.kappa)[..., None] - s.atoms[:, None])
        table, weights = inverse * inverse, s.weights[:, None]
        S, dS = (weights * inverse).sum(-1), -(weights * table).sum(-1)
        yield chunk, eq.derivatives(x, z, s.s2, s.kappa, S, dS), table


def _atom_slope(s: Scaled) -> Tensor:
    return s.c * (2 * s.theta if s.equations.power == 2 else 1)


def pull_back(problem: Problem, G: Tensor, grad: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients by z, theta and sigma, given the gradient by G."""
    s = Scaled(problem, loss_dtype(G.device, G.dtype))
    g = s.rows(grad).conj() / s.unit / s.unit
    by_z, by_atom, by_s2 = [], torch.zeros_like(s.atoms), torch.zeros_like(s.s2)
    for chunk, dG, table in _linearize(s, G):
        by_z.append((g[:, chunk] * dG.z).conj())
        by_atom = by_atom + ((g[:, chunk] * dG.atom)[..., None] * table).sum(1).real
        by_s2 = by_s2 + (g[:, chunk] * dG.s2).sum(1, keepdim=True).real
    theta = problem.theta
    return (
        torch.cat(by_z, 1).resolve_conj().reshape(G.shape).to(G.dtype),
        (by_atom * _atom_slope(s)).reshape(theta.shape).to(theta.dtype),
        (by_s2 * 2 * s.sigma).reshape(theta.shape[:-1]).to(theta.dtype),
    )


def push_forward(
    problem: Problem, G: Tensor, dz: Tensor, dtheta: Tensor, dsigma: Tensor | None
) -> Tensor:
    """The change of G, given changes of z, theta and sigma."""
    s = Scaled(problem, loss_dtype(G.device, G.dtype))
    datom = (_atom_slope(s) * dtheta.reshape(s.theta.shape))[:, None]
    ds2 = 0 if dsigma is None else 2 * s.sigma * dsigma.reshape(s.sigma.shape)
    dz = s.rows(dz)
    parts = [
        dG.z * dz[:, chunk] + dG.s2 * ds2 + dG.atom * (table * datom).sum(-1)
        for chunk, dG, table in _linearize(s, G)
    ]
    return (torch.cat(parts, 1) / s.unit / s.unit).reshape(G.shape).to(G.dtype)
