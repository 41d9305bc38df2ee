"""Adds noise of a known level to scikit-learn's digits, and trains a model to find that level.

python examples/demo.py [FOLDER]
"""

from __future__ import annotations

import sys
import time
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch.utils.tensorboard import SummaryWriter

import torchcnl

NOISE = 2.0


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    clean = load_digits().data
    noisy = clean + np.random.default_rng(0).normal(0, NOISE, clean.shape)
    print(f"digits: {len(noisy)} x {noisy.shape[1]}, with added noise of level {NOISE}")

    Y, log_dir = torch.from_numpy(noisy), folder / "tensorboard" / time.strftime("%Y%m%d-%H%M%S")
    model = torchcnl.SignalPlusNoise.from_matrix(Y, noise_std=3 * NOISE, backend="native")
    criterion = torchcnl.SpectrumLoss(model)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    print(f"training from a noise level of {model.noise_std:.3f}")
    with SummaryWriter(log_dir) as writer:
        for step in range(1000):
            optimizer.zero_grad()
            loss = criterion(Y)
            loss.backward()
            if step % 10 == 0:
                writer.add_scalar("loss", loss.item(), step)
                writer.add_scalar("rank", model.rank, step)
                writer.add_scalar("noise_std", model.noise_std, step)
            if step in (0, 30, 100, 300, 999):
                print(f"  step {step:3}: loss {loss.item():.4f}, noise level {model.noise_std:.3f}")
            optimizer.step()
    print(f"Adam on the native kernel: noise level {model.noise_std:.3f} (true {NOISE})")

    # The digits' components fade into the noise with no gap, so the estimators are told its level.
    estimate = torchcnl.estimate_signal(noisy, noise_std=model.noise_std)
    estimate.plot(folder / "estimate.png")
    print(f"estimate_signal at that level: {estimate.rank} components stand above the noise")
    denoised = torchcnl.denoise(noisy, noise_std=model.noise_std)
    before, after = (np.std(images - clean) for images in (noisy, denoised))
    print(f"denoise at that level: error of one pixel {before:.3f} before, {after:.3f} after")
    print(f"The picture is in {folder}. To see the log: tensorboard --logdir {log_dir.parent}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out"))
