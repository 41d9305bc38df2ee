"""The paper's open questions: how to choose gamma, and whether the L1 penalty is needed."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
import torch

import torchcnl

from .measure import percent, table

P, D, SIGMA, SAMPLES = 100, 50, 0.1, 60
GAMMAS = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)


def spread_row(name: str, found: torch.Tensor, truth: torch.Tensor) -> list[str]:
    ratio = (found.detach() / truth).numpy()
    return [
        name,
        *(f"{100 * v:.2f}%" for v in (ratio.std(0).mean(), np.abs(ratio.mean(0) - 1).mean())),
    ]


def gamma_rows() -> Iterator[list[str]]:
    """The noise level alone is learned, from twice the truth, so no penalty is involved."""
    a = torch.cat([torch.linspace(0.3, 1, 10), torch.zeros(D - 10)]).double().expand(SAMPLES, D)
    sigma = torch.full((SAMPLES,), SIGMA).double()
    data = torchcnl.SPN(P, D, a, sigma).sample()
    for gamma in (*GAMMAS, None):
        model = torchcnl.SPN(P, D, a, 2 * sigma)
        model.a.requires_grad_(False)
        torchcnl.fit(model, data, gamma=gamma, l1=None if gamma is None else 0.0, progress=False)
        yield spread_row("automatic" if gamma is None else f"{gamma:g}", model.sigma.abs(), sigma)


def penalty_rows() -> Iterator[list[str]]:
    """All is learned by the README's loop, from a noise level 3 times too high or too low."""
    a = torch.cat([torch.linspace(0.3, 1, 10), torch.zeros(D - 10)]).double()
    Y = torch.eye(P, D) * a + SIGMA / D**0.5 * torch.randn(SAMPLES, P, D).double()
    for name, options in (("with L1", {}), ("without", {"l1": 0.0})):
        for start in (3, 1 / 3):
            model = torchcnl.SPN.from_matrix(Y, noise_std=start * SIGMA / D**0.5)
            criterion = torchcnl.SpectrumLoss(model, reduction="sum", **options)
            optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
            for _ in range(1000):
                optimizer.zero_grad()
                criterion(Y).backward()
                optimizer.step()
            rank, level = np.asarray(model.rank), float(model.sigma.detach().median()) / SIGMA
            yield [
                name,
                f"{start:.2g}",
                percent(rank == 10),
                f"{np.median(rank):.0f}",
                f"{level:.2f}",
            ]


def run(seed: int) -> None:
    torch.manual_seed(seed)
    with warnings.catch_warnings(action="ignore"):
        table("The fitted noise level against gamma", ["gamma", "spread", "bias"], gamma_rows())
        header = ["penalty", "start over the truth", "exact rank", "median rank", "median level"]
        table("Rank 10, with and without the penalty", header, penalty_rows())
