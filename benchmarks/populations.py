"""The Fréchet distance and the effective ranks of real features, from few samples."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchcnl

from . import features
from .generator import Usual
from .measure import footprint, race, table

DRAWS = 25  # from each of a network's four sources
RIVALS = "usual formula", "linear in 1 / n", "quadratic", "less its value on the reference"


def draw(pool: Tensor, n: int) -> Tensor:
    return pool[torch.randint(len(pool), (n,))]


def extrapolated(usual: Usual, X: Tensor) -> list[float]:
    """A line and a parabola in 1 / n through subsamples, read at 0. The first is FID-infinity."""
    sizes = np.linspace(len(X) / 4, len(X), 8).astype(int)
    means = [np.mean([usual(X[torch.randperm(len(X))[:n]]) for _ in range(3)]) for n in sizes]
    return [np.polyfit(1 / sizes, means, degree)[-1] for degree in (1, 2)]


def rms(errors: np.ndarray) -> np.ndarray:
    """Over the draws, and then the mean over the sources. They are the first two axes."""
    return np.sqrt(np.mean(errors**2, 1)).mean(0)


class Network:
    def __init__(self, name: str) -> None:
        self.reference, sources = features.pools(name)
        self.usual, self.sources = Usual(self.reference), list(sources.values())
        self.truths = np.array([[float(self.usual(pool))] for pool in self.sources])
        self.moments = self.reference.mean(0), self.reference.T.cov()
        self.metric = torchcnl.FrechetDistance(self.moments)

    def ours(self, X: Tensor) -> torchcnl.FrechetEstimate:
        self.metric.reset()
        self.metric.update(X)
        return self.metric.estimate()

    def trials(
        self, n: int, job: Callable[[Tensor], list[float]], draws: int = DRAWS
    ) -> np.ndarray:
        """(source, draw, figure), less the truth."""
        found = [[job(draw(pool, n)) for _ in range(draws)] for pool in self.sources]
        return np.array(found) - self.truths[..., None]

    def beside_rivals(self, n: int, draws: int = DRAWS) -> np.ndarray:
        """Ours, the `RIVALS`, and the ends of our interval."""
        null = np.mean([self.usual(draw(self.reference, n)) for _ in range(20)])

        def job(X: Tensor) -> list[float]:
            found = self.ours(X)
            rivals = found.plug_in, *extrapolated(self.usual, X), found.plug_in - null
            return [found.value, *rivals, *found.interval]

        return self.trials(n, job, draws)

    def samples_for(self, error: float) -> int:
        """How many the usual formula needs for this error, between sizes that double."""
        sizes, errors = [], []
        while len(errors) < 2 or errors[-1] > error:
            sizes.append(512 * 2 ** len(sizes))
            errors.append(rms(self.trials(sizes[-1], lambda X: [float(self.usual(X))], 5))[0])
        slope = np.log(2) / np.log(errors[-1] / errors[-2])
        return int(round(sizes[-1] * (error / errors[-1]) ** slope, -2))


network = cache(Network)


def covered(errors: np.ndarray) -> str:
    return f"{np.mean((errors[..., -2] <= 0) & (errors[..., -1] >= 0)):.0%}"


def distance_rows() -> Iterator[list[object]]:
    for name in features.NETWORKS:
        for n in (64, 256):
            errors = network(name).beside_rivals(n)
            (ours, usual, *rivals), scatter = rms(errors)[:5], errors[..., 1].std(1, ddof=1).mean()
            ratios = (f"{ours / other:.2f}" for other in (usual, min(rivals), scatter))
            worth = f"{network(name).samples_for(ours):,}" if n == 256 else ""
            yield [name, n, *ratios, covered(errors), worth]


def two_sample_rows() -> Iterator[list[object]]:
    for name in features.NETWORKS:
        cells = []
        for n, m in ((64, 64), (64, 256), (256, 256)):

            def job(X: Tensor, m: int = m, name: str = name) -> list[float]:
                found = torchcnl.frechet_distance(X, draw(network(name).reference, m))
                return [found.value, found.plug_in, *found.interval]

            errors = network(name).trials(n, job)
            cells.append(f"{rms(errors)[0] / rms(errors)[1]:.2f} ({covered(errors)})")
        yield [name, *cells]


def ranks(eigenvalues: Tensor) -> np.ndarray:
    weights = torch.stack([eigenvalues.clamp_min(0) ** power for power in (1, 0.5)])
    return torch.special.entr(weights / weights.sum(1, keepdim=True)).sum(1).exp().numpy()


def rank_rows() -> Iterator[list[object]]:
    for name in features.NETWORKS:
        pool, covariance = network(name).reference, network(name).moments[1]
        truth = ranks(torch.linalg.eigvalsh(covariance))
        for n in (64, 256):
            found = [torchcnl.estimate_spectrum(draw(pool, n)) for _ in range(40)]
            ours = np.array([ranks(e.eigenvalues) for e in found]) / truth
            usual = np.mean([ranks(e.sample_eigenvalues) for e in found], 0) / truth
            cells = (
                f"{o.mean():.2f} ± {o.std():.2f} ({u:.2f})"
                for o, u in zip(ours.T, usual, strict=True)
            )
            yield [name, n, *cells, f"{np.mean([e.seen for e in found]):.0%}"]


def speed_rows() -> Iterator[list[object]]:
    for name in features.NETWORKS:
        cells, net = [], network(name)
        for n in (64, 256, 1024):
            X = draw(net.sources[0], n)
            value, both, usual = race(
                lambda X=X, net=net: net.ours(X),
                lambda X=X, net=net: net.ours(X).interval,
                lambda X=X, net=net: _by_singular_values(net.usual, X),
            )
            cells.append(f"{value / usual:.1f} ({both / usual:.0f})")
        X = net.reference[:256].float()
        ours, svd = race(
            lambda X=X: torchcnl.estimate_spectrum(X), lambda X=X: torch.linalg.svdvals(X)
        )
        yield [name, net.reference.shape[1], *cells, f"{ours / svd:.1f}"]


def _by_singular_values(usual: Usual, X: Tensor) -> Tensor:
    return torch.linalg.svdvals((X - X.mean(0)) @ usual.root).sum()


def growth_rows() -> Iterator[list[object]]:
    for name, job in (
        ("estimate_spectrum", "torchcnl.estimate_spectrum(X)"),
        ("FrechetDistance", "[metric.update(rows) for rows in X.split(100)]; metric.compute()"),
    ):
        cells = []
        for n in (12_500, 25_000, 50_000):
            setup = (
                f"b = 1 / torch.arange(1.0, 2049); X = torch.randn({n}, 2048).mul_(b.sqrt())\n"
                "metric = torchcnl.FrechetDistance((0 * b, b.diag()))\n"
                "metric.update(X[:64]); metric.compute(); metric.reset()"
            )
            cells.append("{:.1f} s, {:.0f} MB".format(*footprint(setup, job)))
        yield [name, *cells]


def plot(path: Path, names: tuple[str, ...] = ("ResNet-50", "MiniLM")) -> None:
    figure, sizes = Figure(figsize=(9, 3.4), dpi=120, layout="constrained"), (32, 64, 128, 256, 512)
    for axes, name in zip(figure.subplots(1, len(names)), names, strict=True):
        errors = np.array([rms(network(name).beside_rivals(n, 8))[:5] for n in sizes])
        for curve, label in zip(errors.T, ("torchcnl", *RIVALS), strict=True):
            axes.loglog(sizes, curve, "o-" if label == "torchcnl" else ".--", label=label)
        kind = "images" if features.NETWORKS[name][1] else "texts"
        axes.set(title=f"{name} on {kind}", xlabel="samples", ylabel="error of the distance")
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path)


def run(seed: int) -> None:
    torch.manual_seed(seed)
    over = [f"over {other}" for other in ("the usual formula's", "the best rival's", "the scatter")]
    header = ["network", "samples", *over, "covered", "the usual formula needs"]
    table("The distance's error", header, distance_rows())
    table(
        "Two small samples",
        ["network", "64 and 64", "64 and 256", "256 and 256"],
        two_sample_rows(),
    )
    table("Ranks", ["network", "samples", "effective rank", "RankMe", "seen"], rank_rows())
    header = ["network", "features", "64 samples", "256", "1,024", "a spectrum of 256"]
    table("Time", header, speed_rows())
    table("Many rows of 2,048 features", ["call", "12,500", "25,000", "50,000"], growth_rows())
    plot(Path("out/few_samples.png"))
