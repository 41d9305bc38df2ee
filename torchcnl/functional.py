"""The two models' Cauchy transforms as plain differentiable functions."""

from __future__ import annotations

from torch import Tensor

from . import _checks
from ._autograd.functions import Settings as _Settings
from ._autograd.transform import cauchy_transform as _cauchy_transform
from ._autograd.transform import require_tall as _require_tall

__all__ = ["cw_cauchy", "spn_cauchy"]


def spn_cauchy(
    z: Tensor,
    a: Tensor,
    sigma: Tensor | float,
    p: int,
    backend: str = "auto",
    *,
    check: bool = True,
) -> Tensor:
    """The Cauchy transform of ``(A + sigma Z)* (A + sigma Z)``, for a ``p x d`` matrix ``A``.

    Leading dimensions broadcast. The result is differentiable in `z`, `a` and `sigma`.

    Args:
        z: Complex points, ``(..., n)``, with ``Im z > 0``.
        a: The singular values of ``A``, ``(..., d)``.
        sigma: The noise scale, ``(...)``. One entry's noise is ``sigma / sqrt(d)``.
        p: The longer side, at least ``d``.
        backend: ``"auto"``, ``"native"``, ``"torch"`` or ``"reference"``.
        check: If false, a bad or unconverged point gives NaN instead of an error, and the CUDA
            kernel never waits for the device.

    Example:
        >>> import torch
        >>> G = spn_cauchy(torch.tensor([2 + 1j]), torch.ones(3), 0.0, p=3)  # 1 / (z - 1)
        >>> G
        tensor([0.5000-0.5000j])
    """
    a = _checks.spectrum("a", a)
    p, d = _checks.count("p", p), a.shape[-1]
    _require_tall(p, d)
    if sigma is None:
        raise TypeError("sigma must be a number or a tensor, got None")
    return _cauchy_transform(z, a, sigma, _Settings("spn", p, d, backend, check))[0]


def cw_cauchy(z: Tensor, b: Tensor, d: int, backend: str = "auto", *, check: bool = True) -> Tensor:
    """The Cauchy transform of the ``d x d`` matrix ``Z* B Z``.

    Leading dimensions broadcast. The result is differentiable in `z` and `b`.

    Args:
        z: Complex points, ``(..., n)``, with ``Im z > 0``.
        b: The eigenvalues of ``B``, ``(..., p)``, of any sign.
        d: The number of columns of ``Z``; it may be above or below ``p``.
        backend: As for `spn_cauchy`.
        check: As for `spn_cauchy`.

    Example:
        >>> import torch
        >>> cw_cauchy(torch.tensor([1 + 1j]), torch.zeros(3), d=5)  # 1 / z
        tensor([0.5000-0.5000j])
    """
    b = _checks.spectrum("b", b)
    settings = _Settings("cw", b.shape[-1], _checks.count("d", d), backend, check)
    return _cauchy_transform(z, b, None, settings)[0]
