"""Models that are any polynomial of random and deterministic matrices.

Example:
    >>> import torch
    >>> A, sigma = Diagonal(torch.ones(20), shape=(40, 20)), Scalar(0.1)
    >>> Y = A + sigma * Ginibre(40, 20)
    >>> PolynomialModel(Y.H @ Y).sample().shape
    torch.Size([20])
"""

from ._letters import Dense, Diagonal, Ginibre, Scalar, Wigner
from ._model import PolynomialModel

__all__ = ["Dense", "Diagonal", "Ginibre", "PolynomialModel", "Scalar", "Wigner"]
