"""Makes a deep plain network trainable, by drawing each layer's singular values toward 1.

    python examples/regulariser.py [LOG_DIR]

Under PyTorch's default initialisation each tanh layer shrinks its input, so 24 of them pass on
almost nothing. SpectrumPenalty is compared with no penalty, with the usual orthogonality penalty,
and with an orthogonal initialisation.
"""

from __future__ import annotations

import contextlib
import sys

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torchcnl

METHODS = ("none", "orthogonality", "spectrum", "orthogonal start", "orthogonal start, spectrum")
WIDTH, TRAINING_ROWS = 32, 1400


def train(
    method: str, seed: int, log_dir: str | None = None, depth: int = 24, steps: int = 400
) -> tuple[float, Tensor]:
    """The test accuracy, and the hidden layers' singular values."""
    torch.manual_seed(seed)
    images, labels = (torch.tensor(part) for part in load_digits(return_X_y=True))
    images = images.float() / 16 - 0.3
    hidden = [nn.Linear(WIDTH, WIDTH) for _ in range(depth)]
    layers = [part for layer in hidden for part in (layer, nn.Tanh())]
    network = nn.Sequential(nn.Linear(64, WIDTH), *layers, nn.Linear(WIDTH, 10))
    optimizer = torch.optim.Adam(network.parameters(), lr=0.003)

    if method.startswith("orthogonal start"):
        for layer in hidden:
            nn.init.orthogonal_(layer.weight)
    penalty = {
        "orthogonality": lambda W: (W.mT @ W - torch.eye(WIDTH)).square().sum() / (WIDTH * depth),
        "spectrum": torchcnl.SpectrumPenalty("orthogonal", scale=1.0),
    }.get(method.split()[-1], lambda W: 0.0)
    with contextlib.ExitStack() as stack:
        if log_dir:
            watched = torchcnl.SpectrumMonitor(network, log_dir, every=40, include=["1.*", "23.*"])
            stack.enter_context(watched)
        for _ in range(steps):
            rows = torch.randint(TRAINING_ROWS, (128,))
            weights = torch.stack([layer.weight for layer in hidden])
            loss = nn.functional.cross_entropy(network(images[rows]), labels[rows])
            optimizer.zero_grad()
            (loss + depth * penalty(weights)).backward()
            if log_dir:
                watched.step()
            optimizer.step()
    right = network(images[TRAINING_ROWS:]).argmax(1) == labels[TRAINING_ROWS:]
    return right.float().mean().item(), torch.linalg.svdvals(weights.detach())


if __name__ == "__main__":
    folder = sys.argv[1] if len(sys.argv) > 1 else "runs/regulariser"
    for name in METHODS:
        runs = [train(name, seed, None if seed else f"{folder}/{name}") for seed in range(5)]
        accuracy = torch.tensor([run[0] for run in runs])
        print(
            f"{name}: accuracy {accuracy.mean():.1%} "
            f"({accuracy.min():.1%} to {accuracy.max():.1%}), "
            f"singular values {runs[0][1].min():.2f} to {runs[0][1].max():.2f}"
        )
