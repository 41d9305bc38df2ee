"""Trains a small network on digits, while the loss pulls a layer's singular values toward 1.

    python examples/regulariser.py [LOG_DIR]

As a function of the eigenvalues, the loss draws each one to where the target's density is high.
"""

from __future__ import annotations

import sys

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torchcnl


def train(weight: float, log_dir: str, steps: int = 300) -> tuple[float, Tensor]:
    """The test accuracy, and the first layer's singular values."""
    torch.manual_seed(0)
    images, labels = (torch.tensor(part) for part in load_digits(return_X_y=True))
    images = images.float() / 16
    network = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    optimizer = torch.optim.Adam(network.parameters(), lr=0.01)

    target = torchcnl.SignalPlusNoise(64, 32, a=torch.ones(32), sigma=0.05).requires_grad_(False)
    criterion = torchcnl.CauchyNoiseLoss(gamma=0.2, method="quadrature")
    monitor = torchcnl.SpectrumMonitor(network, log_dir, every=20)
    for _ in range(steps):
        rows = torch.randint(1400, (128,))
        # Unlike svd's, the gradient of svdvals stays finite when values repeat.
        eigenvalues = torch.linalg.svdvals(network[0].weight) ** 2
        loss = nn.functional.cross_entropy(network(images[rows]), labels[rows])
        optimizer.zero_grad()
        (loss + weight * criterion(target, eigenvalues)).backward()
        monitor.step()
        optimizer.step()
    monitor.close()
    accuracy = (network(images[1400:]).argmax(1) == labels[1400:]).float().mean().item()
    return accuracy, torch.linalg.svdvals(network[0].weight.detach())


if __name__ == "__main__":
    folder = sys.argv[1] if len(sys.argv) > 1 else "runs/regulariser"
    for name, weight in (("plain", 0.0), ("regularised", 1.0)):
        accuracy, values = train(weight, f"{folder}/{name}")
        print(
            f"{name}: accuracy {accuracy:.1%}, singular values {values[-1]:.2f} to {values[0]:.2f}"
        )
