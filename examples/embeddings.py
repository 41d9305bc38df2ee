"""Keeps self-supervised embeddings from collapsing, by drawing their spectrum to that of noise.

    python examples/embeddings.py

An encoder learns to give two noisy views of a digit the same embedding. A constant would do that,
so something must keep the embeddings spread out. SpectrumPenalty is compared with nothing, and with
the variance and covariance terms of VICReg (arXiv:2105.04906). A linear classifier judges them.
"""

from __future__ import annotations

import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import RidgeClassifier
from torch import Tensor, nn

import torchcnl

METHODS = ("none", "variance-covariance", "spectrum")
WIDTH, BATCH, TRAINING_ROWS = 32, 256, 1400


def view(images: Tensor) -> Tensor:
    """Each image with a fifth of its pixels dropped, and noise on all."""
    return images * (torch.rand_like(images) > 0.2) + 0.2 * torch.randn_like(images)


def variance_covariance(centred: Tensor) -> Tensor:
    covariance = centred.T @ centred / (len(centred) - 1)
    variances = covariance.diagonal()
    off_diagonal = covariance.square().sum() - variances.square().sum()
    return (1 - (variances + 1e-4).sqrt()).relu().mean() + 0.04 * off_diagonal / WIDTH


def train(method: str, seed: int, epochs: int = 100) -> tuple[float, Tensor]:
    """The test accuracy, and the singular values of the test images' embeddings."""
    torch.manual_seed(seed)
    images, labels = load_digits(return_X_y=True)
    images = torch.tensor(images).float() / 16
    encoder = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, WIDTH))
    optimizer = torch.optim.Adam(encoder.parameters(), lr=0.003)
    spectrum = torchcnl.SpectrumPenalty("gaussian", scale=1.0)
    penalty = {
        "none": lambda centred: 0.0,
        "variance-covariance": variance_covariance,
        # Over the root of the longer side, features of variance 1 have a scale of 1.
        "spectrum": lambda centred: spectrum(centred / max(centred.shape) ** 0.5),
    }[method]
    for _ in range(epochs):
        for rows in torch.randperm(TRAINING_ROWS).split(BATCH):  # the last batch is short
            first, second = encoder(view(images[rows])), encoder(view(images[rows]))
            spread = sum(penalty(z - z.mean(0)) for z in (first, second))
            optimizer.zero_grad()
            (nn.functional.mse_loss(first, second) + spread).backward()
            optimizer.step()
    with torch.no_grad():
        known, new = encoder(images).double().tensor_split([TRAINING_ROWS])
    judge = RidgeClassifier().fit(known, labels[:TRAINING_ROWS])
    return judge.score(new, labels[TRAINING_ROWS:]), torch.linalg.svdvals(new - new.mean(0))


if __name__ == "__main__":
    for name in METHODS:
        accuracy, values = train(name, seed=0)
        print(
            f"{name}: accuracy {accuracy:.1%}, singular values {values[-1]:.2g} to {values[0]:.2g}"
        )
