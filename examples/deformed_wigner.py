"""A model of your own: a diagonal matrix plus a Wigner matrix. It needs only a forward(z).

python examples/deformed_wigner.py
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

import torchcnl


class DeformedWigner(nn.Module):
    """diag(levels) + sigma W, with each level equally often."""

    def __init__(self, levels: list[float], sigma: float) -> None:
        super().__init__()
        self.levels = nn.Parameter(torch.tensor(levels, dtype=torch.float64))
        self.sigma = nn.Parameter(torch.tensor(sigma, dtype=torch.float64))

    def forward(self, z: Tensor) -> Tensor:
        def step(G: Tensor) -> Tensor:
            return (1 / ((z - self.sigma**2 * G)[..., None] - self.levels)).mean(-1)

        return torchcnl.fixed_point(step, 1 / z)


def main() -> DeformedWigner:
    torch.manual_seed(0)
    d = 400
    noise = torch.randn(d, d, dtype=torch.float64)
    diagonal = torch.tensor([-1.0, 1.0]).repeat(d // 2).diag()
    eigenvalues = torch.linalg.eigvalsh(diagonal + 0.6 * (noise + noise.T) / (2 * d) ** 0.5)

    model = DeformedWigner([-0.5, 0.7], sigma=1.0)
    torchcnl.fit(model, eigenvalues, steps=300, lr=0.03, gamma=0.15)
    low, high = model.levels.tolist()
    print(
        f"levels {low:.2f} and {high:.2f} (true -1, 1), sigma {model.sigma.item():.2f} (true 0.6)"
    )
    return model


if __name__ == "__main__":
    main()
