"""Three models that are written as polynomials, each fitted to one draw from a start 3 times off.

python examples/polynomials.py [FOLDER]
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.linalg import toeplitz

import torchcnl
from torchcnl.polynomial import Diagonal, Ginibre, PolynomialModel, Scalar


def correlation_root(size: int, rho: float) -> Diagonal:
    """Noise has no preferred basis, so a correlation matrix counts by its eigenvalues alone."""
    return Diagonal(np.linalg.eigvalsh(toeplitz(rho ** np.arange(size))) ** 0.5, learn=False)


def channel(gain: Scalar, scatter: Scalar) -> PolynomialModel:
    """A MIMO link: antennas that are correlated at both ends, and a share of diffuse paths."""
    receive, transmit = correlation_root(192, 0.9), correlation_root(128, 0.6)
    H = gain * receive @ Ginibre(192, 128) @ transmit + scatter * Ginibre(192, 128)
    return PolynomialModel(H.H @ H)


def residual_network(gain: Scalar, branch: Scalar) -> PolynomialModel:
    """The Jacobian of four linear residual blocks at initialisation."""
    J = gain * (1 + branch * Ginibre(150))
    for _ in range(3):
        J = (1 + branch * Ginibre(150)) @ J
    return PolynomialModel(J.H @ J)


def correlated_noise(strength: Scalar, sigma: Scalar) -> PolynomialModel:
    """A signal of rank 40 under noise that is correlated along the rows."""
    A = Diagonal([1.0] * 40 + [0.0] * 80, shape=(240, 120), learn=False)
    # The signal's basis is unrelated to the noise's, so the noise's values are shuffled against it.
    values = correlation_root(240, 0.7).values
    R = Diagonal(
        values[torch.randperm(240, generator=torch.Generator().manual_seed(0))], learn=False
    )
    Y = strength * A + sigma * R @ Ginibre(240, 120)
    return PolynomialModel(Y.H @ Y)


MODELS: dict[Callable[..., PolynomialModel], dict[str, float]] = {
    channel: {"gain": 1.0, "scatter": 0.4},
    residual_network: {"gain": 0.8, "branch": 0.3},
    correlated_noise: {"strength": 2.0, "sigma": 0.4},
}


def recover(
    build: Callable[..., PolynomialModel], path: Path, steps: int = 400
) -> dict[str, float]:
    torch.manual_seed(0)
    truth = MODELS[build]
    eigenvalues = build(*(Scalar(value) for value in truth.values())).sample()
    scalars = {name: Scalar(truth[name] * off) for name, off in zip(truth, (1 / 3, 3), strict=True)}
    model, s = build(**scalars), eigenvalues.sqrt()
    x = torch.linspace(0.01, 1.3, 300, dtype=s.dtype) * s.max()

    @torch.no_grad()
    def density() -> torch.Tensor:
        w = x + 0.01j * s.max()
        return -2 * (w * model(w * w)).imag / torch.pi

    before = density()
    torchcnl.fit(model, eigenvalues, steps)
    found = {name: abs(scalar.value.item()) for name, scalar in scalars.items()}
    axes = Figure(figsize=(6.4, 3.6), dpi=100, layout="constrained").subplots()
    axes.hist(s, 40, density=True, alpha=0.35, label="one draw")
    axes.plot(x, before, "--", color="0.5", label="start")
    axes.plot(x, density(), color="C1", label="fitted")
    title = ", ".join(f"{name} {found[name]:.2f} (true {truth[name]})" for name in truth)
    axes.set(xlabel="singular value", ylabel="density", title=title)
    axes.legend()
    axes.figure.savefig(path)
    print(f"{build.__name__}: {title}")
    return found


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
    folder.mkdir(parents=True, exist_ok=True)
    for build in MODELS:
        recover(build, folder / f"{build.__name__}.png")
