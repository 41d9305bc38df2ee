"""Adds noise of a known level to scikit-learn's digits, and finds that level again.

python examples/demo.py [FOLDER]
"""

from __future__ import annotations

import sys
import time
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_digits

import torchcnl

NOISE = 2.0


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    clean = load_digits().data
    noisy = clean + np.random.default_rng(0).normal(0, NOISE, clean.shape)
    p, d = noisy.shape
    print(f"digits: {p} x {d}, with added noise of level {NOISE}")

    eigenvalues = np.linalg.eigvalsh(noisy.T @ noisy)
    model = torchcnl.SignalPlusNoise.from_eigenvalues(eigenvalues, p, backend="native")
    log_dir = folder / "tensorboard" / time.strftime("%Y%m%d-%H%M%S")
    result = torchcnl.fit(model, eigenvalues, log_dir=log_dir)
    result.plot(folder / "fit.png")
    print(f"Adam on the native kernel: noise level {result.noise_std:.3f} (true {NOISE})")

    estimate = torchcnl.estimate_signal(noisy)
    estimate.plot(folder / "estimate.png")
    print(f"estimate_signal: rank {estimate.rank}, noise level {estimate.noise_std:.3f}")
    before, after = (np.std(Y - clean) for Y in (noisy, torchcnl.denoise(noisy)))
    print(f"denoise: error of one pixel {before:.3f} before, {after:.3f} after")
    print(f"Pictures are in {folder}. To see the log: tensorboard --logdir {log_dir.parent}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out"))
