"""`SpectrumLoss` in a plain Adam loop, and `fit`, from good and poor starts."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

import torchcnl

from .measure import percent, race, table
from .problems import orthonormal, population, signal_plus_noise

SHAPES = ((100, 50, 8), (100, 100, 4), (300, 100, 4), (400, 400, 2), (1000, 500, 2))
SHARES = (0, 0.05, 0.2, 0.5, 0.8)
STARTS = {"default start": None, "5 times too high": 5.0, "5 times too low": 0.2}


def loop(model: torch.nn.Module, Y: Tensor, steps: int = 1000) -> None:
    """The README's loop. Summed over a batch, each model takes the steps that it would alone."""
    criterion = torchcnl.SpectrumLoss(model, reduction="sum")
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    for _ in range(steps):
        optimizer.zero_grad()
        criterion(Y).backward()
        optimizer.step()


def matrices(rng: np.random.Generator, p: int, d: int, repeats: int) -> tuple[Tensor, ...]:
    """Matrices, ranks and noise levels. Signal runs from 2 thresholds to 4, 10 or 100."""
    ranks = np.repeat([int(share * d) for share in SHARES], repeats)
    units, batch = 10 ** rng.uniform(-6, 6, len(ranks)), []
    for rank in ranks:
        top = rng.choice([4, 10, 10, 100])
        a = rng.uniform(2, top, rank) if top < 100 else 2 * 50 ** rng.uniform(0, 1, rank)
        batch.append(signal_plus_noise(rng, p, d, 0.1 * (p / d) ** 0.25 * a)[1] * d**0.5 / 0.1)
    return torch.tensor(np.stack(batch) * units[:, None, None]), *map(torch.tensor, (ranks, units))


def signal_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    runs = defaultdict(list)
    for p, d, repeats in SHAPES:
        Y, ranks, levels = matrices(rng, p, d, repeats)
        eigenvalues = torch.linalg.svdvals(Y) ** 2
        for name, factor in (*STARTS.items(), ("random `a`", None)):
            for method in ("fit",) if "random" in name else ("loop", "fit"):
                model = torchcnl.SPN.from_matrix(Y, factor and factor * levels)
                reliable = torch.ones(len(Y))
                if "random" in name:
                    model.a = torch.tensor(rng.uniform(size=model.a.shape)) * model.a[:, :1]
                    model.sigma = levels * d**0.5 * torch.tensor(5 ** rng.uniform(-1, 1, len(Y)))
                if method == "loop":
                    loop(model, Y)
                else:
                    reliable = torchcnl.fit(model, eigenvalues).reliable
                error = (model.noise_std / levels - 1).abs()
                runs[method, name].append(np.c_[(model.rank - ranks).abs(), error, reliable])
    for (method, name), parts in sorted(runs.items(), key=lambda item: item[0][0] == "fit"):
        miss, error, reliable = np.concatenate(parts).T
        flags = f"{int((1 - reliable)[miss > 2].sum())} of {(miss > 2).sum()}"
        yield [
            f"{method}, {name}",
            *(percent(part[:, 0] == 0) for part in parts),
            percent(miss == 0),
            percent(error),
            flags if method == "fit" else "-",
        ]


def covariance_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    for name in ("clustered", "uniform", "power law"):
        b, cells = population(name, 100), []
        for n in (50, 100, 300, 1000):
            X = torch.tensor(rng.normal(size=(6, n, 100)) * b**0.5 + 3) * 1e3
            model = torchcnl.CompoundWishart.from_matrix(X)
            loop(model, X)
            found = model.b.detach().sort(descending=True).values.numpy() / 1e6
            sample = np.stack([np.linalg.eigvalsh(np.cov(x.T))[::-1] for x in X.numpy() / 1e3])
            ours, plain = (np.linalg.norm(v - b, axis=-1).mean() for v in (found, sample))
            cells.append(f"{ours / plain:.2f}")
        yield [name, *cells]


def target_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    for name, p, d, a, sigma in (
        ("Marchenko-Pastur, 200 x 100", 200, 100, 0.0, 1.0),
        ("Marchenko-Pastur, 64 x 64", 64, 64, 0.0, 1.0),
        ("nearly orthogonal, 128 x 64", 128, 64, 1.0, 0.1),
    ):
        target = torchcnl.SPN(p, d, torch.full((d,), a), sigma).requires_grad_(False)
        expected = torch.stack([target.sample() for _ in range(100)]).sqrt().mean(0).flip(0)
        cells = []
        for condition in (1e2, 1e4):
            s = 10 * np.geomspace(1, 1 / condition, d)
            W = torch.tensor((orthonormal(rng, p, d) * s) @ orthonormal(rng, d, d)).float()
            criterion, adam = (
                torchcnl.SpectrumLoss(target),
                torch.optim.Adam([W.requires_grad_()], 0.01),
            )
            for _ in range(1000):
                adam.zero_grad()
                criterion(W).backward()
                adam.step()
            error = (torch.linalg.svdvals(W.detach()) - expected).norm() / expected.norm()
            cells.append(f"{error:.1%}")
        yield [name, *cells]


def speed_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    Y = torch.tensor(signal_plus_noise(rng, 300, 100, rng.uniform(0.3, 1, 10))[1])
    data = torch.linalg.svdvals(Y) ** 2
    default, sampled, plain = race(
        lambda: torchcnl.fit(torchcnl.SPN.from_eigenvalues(data, 300), data),
        lambda: torchcnl.fit(torchcnl.SPN.from_eigenvalues(data, 300), data, batch_size=256),
        lambda: loop(torchcnl.SPN.from_matrix(Y), Y),
    )
    yield ["`fit`", f"{default:.2f} s", f"{default / sampled:.2f}"]
    yield ["the README's loop", f"{plain:.2f} s", f"{plain / sampled:.2f}"]


def run(seed: int) -> None:
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    warnings.simplefilter("ignore", torchcnl.ReliabilityWarning)
    table(
        "Training signal plus noise: the exact rank",
        [
            "run",
            *(f"{p} x {d}" for p, d, _ in SHAPES),
            "all",
            "noise level error",
            "misses flagged",
        ],
        signal_rows(rng),
    )
    table(
        "Training a covariance of 100 features: error of `b` over the sample eigenvalues'",
        ["spectrum", "50 samples", "100", "300", "1,000"],
        covariance_rows(rng),
    )
    table(
        "A matrix trained toward a frozen target: error of its singular values",
        ["target", "from condition 100", "from condition 10,000"],
        target_rows(rng),
    )
    table("300 x 100", ["run", "time", "over `fit` by the sampled loss"], speed_rows(rng))
