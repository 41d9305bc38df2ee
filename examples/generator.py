"""Trains a generator of images on the Fréchet distance alone, in batches of 64.

    python examples/generator.py [--data FOLDER] [--device cuda]
    tensorboard --logdir runs/generator

The images are scikit-learn's handwritten digits (Alpaydin and Kaynak), or those in a FOLDER of
MNIST's or Fashion-MNIST's files. A small classifier is trained first, to give the features.
"""

from __future__ import annotations

import argparse
import gzip
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.tensorboard import SummaryWriter

import torchcnl

BATCH, LATENT, HIDDEN, SIDE = 64, 32, 256, 28


def load(folder: Path | None) -> tuple[Tensor, Tensor]:
    """Images (n, 1, 28, 28) in [0, 1], and their classes."""
    if folder is None:
        pixels, classes = map(torch.tensor, load_digits(return_X_y=True))
        small = pixels.float().view(-1, 1, 8, 8) / 16
        return F.interpolate(small, SIDE, mode="bicubic").clamp(0, 1), classes

    def read(name: str, header: int) -> Tensor:
        raw = gzip.decompress((folder / f"train-{name}-ubyte.gz").read_bytes())
        return torch.tensor(np.frombuffer(raw, np.uint8, offset=header))

    return read("images-idx3", 16).view(-1, 1, SIDE, SIDE) / 255, read("labels-idx1", 8).long()


class Features(nn.Module):
    """Coarse pixels and a classifier's hidden layers, side by side and at like sizes. Matching the
    last layer alone gives images that only this classifier takes for real."""

    def __init__(self) -> None:
        super().__init__()
        self.first, self.second = nn.Conv2d(1, 16, 4, 2, 1), nn.Conv2d(16, 32, 4, 2, 1)
        self.third, self.head = nn.Linear(32 * 7 * 7, HIDDEN), nn.Linear(HIDDEN, 10)

    def forward(self, images: Tensor) -> Tensor:
        first = self.first(images).relu()
        second = self.second(first).relu()
        third = self.third(second.flatten(1)).relu()
        pooled = [10 * F.adaptive_avg_pool2d(layer, 2).flatten(1) for layer in (first, second)]
        return torch.cat([3 * F.avg_pool2d(images, 2).flatten(1), *pooled, third], 1)


def feature_network(images: Tensor, classes: Tensor, steps: int = 500) -> nn.Module:
    network = Features().to(images.device)
    optimizer = torch.optim.Adam(network.parameters())
    for rows in torch.randint(len(images), (steps, BATCH)):
        optimizer.zero_grad()
        F.cross_entropy(network.head(network(images[rows])[:, -HIDDEN:]), classes[rows]).backward()
        optimizer.step()
    return network.requires_grad_(False)


class Generator(nn.Sequential):
    def __init__(self) -> None:
        super().__init__(
            *(nn.Linear(LATENT, 256), nn.ReLU(), nn.Linear(256, 32 * 7 * 7), nn.ReLU()),
            nn.Unflatten(1, (32, 7, 7)),
            *(nn.ConvTranspose2d(32, 16, 4, 2, 1), nn.ReLU()),
            *(nn.ConvTranspose2d(16, 1, 4, 2, 1), nn.Sigmoid()),
        )

    def draw(self, count: int) -> Tensor:
        return self(torch.randn(count, LATENT, device=self[0].weight.device))


def train(
    generator: Generator,
    network: nn.Module,
    criterion: Callable[[Tensor], Tensor],
    progress: Iterable[float],
) -> Iterator[Tensor]:
    """Takes a step for each value of `progress`, which runs from 0 to 1, and yields its loss."""
    optimizer = torch.optim.Adam(generator.parameters(), betas=(0.5, 0.99), fused=True)
    for share in progress:
        optimizer.param_groups[0]["lr"] = 0.003 * (1 + math.cos(math.pi * share)) / 2
        loss = criterion(network(generator.draw(BATCH)))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        yield loss.detach()


def plot(real: Tensor, drawn: Tensor, log: dict[int, tuple[float, float]], path: Path) -> None:
    figure = Figure(figsize=(10, 3.2), dpi=120, layout="constrained")
    *sheets, curves = figure.subplots(1, 3, width_ratios=(1, 1, 1.5))
    for axes, images, title in zip(sheets, (real, drawn), ("real", "generated"), strict=True):
        tiles = F.pad(images[:36, 0].cpu(), (2, 2, 2, 2)).unflatten(0, (6, 6))
        axes.imshow(tiles.transpose(1, 2).flatten(2).flatten(0, 1), cmap="gray_r", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    curves.plot(list(log), list(log.values()), label=["corrected", "usual formula"])
    curves.set(title="Fréchet distance from 256 samples", xlabel="step")
    curves.set_ylim(0, 4 * log[max(log)][1])
    curves.legend()
    figure.savefig(path)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="a folder with train-images-idx3-ubyte.gz")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--log-dir", type=Path, default="runs/generator")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    torch.manual_seed(options.seed)
    images, classes = (part.to(options.device) for part in load(options.data))
    network, generator = feature_network(images, classes), Generator().to(options.device)

    real = torch.cat([network(batch) for batch in images[:10_000].split(500)])
    criterion = torchcnl.FrechetLoss(real)
    metric = torchcnl.FrechetDistance(real, feature=network)
    progress, logged = np.arange(options.steps) / options.steps, {}
    with (
        SummaryWriter(options.log_dir) as writer,
        torchcnl.SpectrumMonitor(
            generator, writer, activations=["1", "3"], include="0.*"
        ) as monitor,
    ):
        for step, loss in enumerate(train(generator, network, criterion, progress)):
            monitor.step()
            writer.add_scalar("loss", loss, step)
            if step % 100 == 0 or step == options.steps - 1:
                with torch.no_grad():
                    drawn = generator.draw(256)
                metric.reset()
                metric.update(drawn, real=False)
                distance = metric.estimate()
                logged[step] = distance.value, distance.plug_in
                print(f"step {step}: {distance}")
                writer.add_scalar("distance/corrected", distance.value, step)
                writer.add_scalar("distance/usual formula", distance.plug_in, step)
                writer.add_images("generated", drawn[:32], step)
        writer.add_images("real", images[:32])
    plot(images, drawn, logged, options.log_dir / "generator.png")


if __name__ == "__main__":
    main()
