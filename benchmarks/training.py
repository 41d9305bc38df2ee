"""`SpectrumLoss` under Adam and L-BFGS, and `fit`, from good and poor starts."""

from __future__ import annotations

import contextlib
import warnings
from collections import defaultdict
from collections.abc import Iterator
from unittest import mock

import numpy as np
import torch
from torch import Tensor

import torchcnl
from torchcnl._loss import observation
from torchcnl._loss.fused_objective import FusedObjective

from .measure import percent, race, table, threads
from .problems import orthonormal, population, signal_plus_noise

SHAPES = ((100, 50, 8), (100, 100, 4), (300, 100, 4), (400, 400, 2), (1000, 500, 2))
SHARES = (0, 0.05, 0.2, 0.5, 0.8)
STARTS = {"default start": None, "5 times too high": 5.0, "5 times too low": 0.2}
TALL = ((2000, 40, 4), (1000, 100, 2), (5000, 200, 1))
METHODS, RANDOM = ("Adam", "L-BFGS", "fit"), "random `a`"
ABLATIONS = ("Adam with no divergence", "Adam with no divergence and sigma held")

Shapes = tuple[tuple[int, int, int], ...]


def loop(model: torch.nn.Module, Y: Tensor, steps: int = 1000) -> Tensor:
    """The README's loop. Returns the rank at the step with the lowest loss.

    Summed over a batch, each model takes the steps that it would alone.
    """
    criterion = torchcnl.SpectrumLoss(model, reduction="none")
    optimizer, seen = torch.optim.Adam(model.parameters(), lr=0.01), []
    for _ in range(steps):
        optimizer.zero_grad()
        (loss := criterion(Y)).sum().backward()
        seen.append((loss.detach(), torch.as_tensor(model.rank)))
        optimizer.step()
    losses, ranks = map(torch.stack, zip(*seen, strict=True))
    return ranks.gather(0, losses.argmin(0, keepdim=True))[0]


def lbfgs(model: torch.nn.Module, Y: Tensor) -> None:
    """15 calls of L-BFGS, of up to 20 iterations each, on one model."""
    criterion = torchcnl.SpectrumLoss(model)
    optimizer = torch.optim.LBFGS(model.parameters(), line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        (loss := criterion(Y)).backward()
        return loss

    for _ in range(15):
        optimizer.step(closure)


def matrices(
    rng: np.random.Generator, p: int, d: int, repeats: int, weak: bool = False
) -> tuple[Tensor, ...]:
    """Matrices, ranks and noise levels.

    Signal runs from 2 thresholds to 4, 10 or 100. If `weak`, it runs from 1.3 to 4.3.
    """
    ranks = np.repeat([int(share * d) for share in SHARES], repeats)
    units, batch = 10 ** rng.uniform(-6, 6, len(ranks)), []
    for rank in ranks:
        top = rng.choice([4, 10, 10, 100])
        a = rng.uniform(2, top, rank) if top < 100 else 2 * 50 ** rng.uniform(0, 1, rank)
        a = rng.uniform(1.3, 4.3, rank) if weak else a
        batch.append(signal_plus_noise(rng, p, d, 0.1 * (p / d) ** 0.25 * a)[1] * d**0.5 / 0.1)
    return torch.tensor(np.stack(batch) * units[:, None, None]), *map(torch.tensor, (ranks, units))


def train(
    method: str, start: str, Y: Tensor, levels: Tensor, rng: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """The ranks and levels found, and for each a check: `fit`'s verdict, or that the step with the
    lowest loss had the final rank."""
    given = STARTS.get(start) and STARTS[start] * levels
    if method == "L-BFGS":
        starts = [None] * len(Y) if given is None else given
        models = [torchcnl.SPN.from_matrix(*pair) for pair in zip(Y, starts, strict=True)]
        for pair in zip(models, Y, strict=True):
            lbfgs(*pair)
        found = [(model.rank, model.noise_std, np.nan) for model in models]
        return torch.tensor(found, dtype=torch.float64).unbind(-1)
    model = torchcnl.SPN.from_matrix(Y, given)
    if start == RANDOM:
        model.a = torch.tensor(rng.uniform(size=model.a.shape)) * model.a[:, :1]
        model.sigma = levels * model.d**0.5 * torch.tensor(5 ** rng.uniform(-1, 1, len(Y)))
    if method == "fit":
        check = torchcnl.fit(model, Y).reliable
    else:
        model.raw_sigma.requires_grad_("held" not in method)
        with contextlib.ExitStack() as stack:
            if "no divergence" in method:  # which only the form in tensor operations allows
                stack.enter_context(mock.patch.object(FusedObjective, "loss", return_value=None))
                stack.enter_context(mock.patch.object(observation, "misfit", return_value=0.0))
            check = loop(model, Y) == model.rank
    return model.rank, model.noise_std, check


def _runs(
    rng: np.random.Generator, shapes: Shapes, runs: list[tuple[str, str]], weak: bool = False
) -> Iterator[tuple[str, str, list[np.ndarray]]]:
    """For each run and shape, rows of the rank's error, the level's, and the check."""
    found = defaultdict(list)
    for shape in shapes:
        Y, ranks, levels = matrices(rng, *shape, weak)
        for run in runs:
            rank, level, check = train(*run, Y, levels, rng)
            found[run].append(np.c_[(rank - ranks).abs(), (level / levels - 1).abs(), check])
    return ((*run, parts) for run, parts in found.items())


def signal_rows(
    rng: np.random.Generator, shapes: Shapes, runs: list[tuple[str, str]]
) -> Iterator[list[str]]:
    for method, start, parts in _runs(rng, shapes, runs):
        miss, error, check = np.concatenate(parts).T
        flags = (
            f"{int((1 - check)[miss > 2].sum())} of {(miss > 2).sum()}" if method == "fit" else "-"
        )
        yield [
            f"{method}, {start}",
            *(percent(part[:, 0] == 0) for part in parts),
            percent(miss == 0),
            percent(error),
            percent(check) if method == "Adam" else "-",
            flags,
        ]


def weak_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    runs = [(method, "default start") for method in METHODS]
    for method, _, parts in _runs(rng, SHAPES, runs, weak=True):
        miss, error, _ = np.concatenate(parts).T
        misses = (f"{m.mean():.2f}" for m in (*(part[:, 0] for part in parts), miss))
        yield [method, *misses, percent(error), f"{error.max():.1%}"]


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
        target = torchcnl.SPN(p, d, torch.full((d,), a), sigma, learn=False)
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

    def readme() -> None:
        model = torchcnl.SPN.from_matrix(Y)
        criterion, adam = torchcnl.SpectrumLoss(model), torch.optim.Adam(model.parameters(), 0.01)
        for _ in range(1000):
            adam.zero_grad()
            criterion(Y).backward()
            adam.step()

    with threads(1):
        default, sampled, plain = race(
            lambda: torchcnl.fit(torchcnl.SPN.from_eigenvalues(data, 300), data),
            lambda: torchcnl.fit(torchcnl.SPN.from_eigenvalues(data, 300), data, batch_size=256),
            readme,
        )
    yield ["`fit`", f"{default:.2f} s", f"{default / sampled:.2f}"]
    yield ["the README's loop", f"{plain:.2f} s", f"{plain / sampled:.2f}"]


def run(seed: int) -> None:
    rng = np.random.default_rng  # each table draws from the seed afresh
    torch.manual_seed(seed)
    warnings.simplefilter("ignore", torchcnl.ReliabilityWarning)
    runs = [(method, start) for method in METHODS for start in STARTS]
    more = [("fit", RANDOM), *((method, "default start") for method in ABLATIONS)]
    for title, shapes, chosen in (
        ("Training signal plus noise", SHAPES, runs + more),
        ("The same on tall matrices", TALL, [run for run in runs if run[0] != "L-BFGS"]),
    ):
        sizes = [f"{p} x {d}" for p, d, _ in shapes]
        header = ["all", "noise level error", "lowest loss has the final rank", "misses flagged"]
        table(
            f"{title}: the exact rank",
            ["run", *sizes, *header],
            signal_rows(rng(seed), shapes, chosen),
        )
    table(
        "Signal from 1.3 thresholds: the mean rank error",
        ["run", *(f"{p} x {d}" for p, d, _ in SHAPES), "all", "noise level error", "its worst"],
        weak_rows(rng(seed)),
    )
    table(
        "Training a covariance of 100 features: error of `b` over the sample eigenvalues'",
        ["spectrum", "50 samples", "100", "300", "1,000"],
        covariance_rows(rng(seed)),
    )
    table(
        "A matrix trained toward a frozen target: error of its singular values",
        ["target", "from condition 100", "from condition 10,000"],
        target_rows(rng(seed)),
    )
    table("300 x 100", ["run", "time", "over `fit` by the sampled loss"], speed_rows(rng(seed)))
