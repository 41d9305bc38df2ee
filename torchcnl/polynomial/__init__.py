"""Models that are any polynomial of random and deterministic matrices, and of their inverses.

The matrices and scalars in an expression are its *letters*, as in free probability.

Example:
    >>> import torch
    >>> A, sigma = Diagonal(torch.ones(20), shape=(40, 20)), Scalar(0.1)
    >>> Y = A + sigma * Ginibre(40, 20)
    >>> PolynomialModel(Y.H @ Y).sample().shape
    torch.Size([20])
"""

from ._algebra import inverse
from ._letters import Dense, Diagonal, Ginibre, Haar, Scalar, Wigner
from ._model import PolynomialModel

__all__ = ["Dense", "Diagonal", "Ginibre", "Haar", "PolynomialModel", "Scalar", "Wigner", "inverse"]
