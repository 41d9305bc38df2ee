"""From a user's matrix to what the models work on, and signs that a spectrum is the wrong one."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._errors import warn

# Trailing sides up to this are a convolution's window: a matrix so small has no spectrum to fit.
_WINDOW = 7
LONG_WINDOW = 16  # a longer last side of three is taken for a matrix's, and not a window's
_STEPS = 4  # operations between a parameter and the kernel that is computed from it
# A square random matrix has singular values near 0, 1, 2, ... times a spacing. The first exceeds
# this share of the tenth about once in 50,000.
_HARD_EDGE = 0.25


def as_matrix(name: str, value: Any) -> Tensor:
    """A real or complex tensor ``(..., m, n)`` in float32 or wider."""
    matrix = as_any_matrix(name, value)
    real = _checks.working_dtype(matrix.dtype)
    return matrix.to(torch.promote_types(real, torch.complex64) if matrix.is_complex() else real)


def as_any_matrix(name: str, value: Any) -> Tensor:
    matrix = _checks.as_tensor(name, _checks.frame_numbers(name, value), copy=False)
    if matrix.dim() < 2 or matrix.numel() == 0:
        raise ValueError(
            f"{name} must be a non-empty matrix (..., m, n), got shape {tuple(matrix.shape)}; "
            "eigenvalues go to from_eigenvalues, fit and CauchyNoiseLoss"
        )
    return matrix


def is_kernel(value: Any) -> bool:
    """Whether more than two dimensions are a convolution's, and not those of a batch."""
    shape = getattr(value, "shape", ())
    small = len(shape) > 2 and max(shape[2:]) <= _WINDOW
    return small if len(shape) > 3 else small and _is_weight(value)


def may_be_kernel(value: Any) -> bool:
    """For three dimensions that `is_kernel` takes for a batch: a weight with a longer window, or a
    tensor whose origin `no_grad` has hidden."""
    if torch.compiler.is_compiling() or not isinstance(value, Tensor):
        return False
    if _is_weight(value):
        return value.shape[-1] <= min(LONG_WINDOW, value.shape[0])
    return not torch.is_grad_enabled() and value.shape[-1] <= _WINDOW


def _is_weight(value: Any) -> bool:
    """A parameter, or computed from one of its shape in a few steps, as a masked kernel is."""
    nodes = [] if torch.compiler.is_compiling() else [getattr(value, "grad_fn", None)]
    for _ in range(_STEPS):
        nodes = [earlier for node in nodes if node for earlier, _ in node.next_functions]
        sources = (getattr(node, "variable", None) for node in nodes)
        if any(isinstance(each, nn.Parameter) and each.shape == value.shape for each in sources):
            return True
    return isinstance(value, nn.Parameter)


def fit_shape(matrix: Tensor, shapes: list[tuple[int, int]]) -> Tensor:
    """`matrix`, flattened if it is a kernel, whose last two sides must be one of `shapes`."""
    if tuple(matrix.shape[-2:]) in shapes:
        return matrix
    if (matrix.shape[0], math.prod(matrix.shape[1:])) in shapes:
        return matrix.flatten(1)
    raise ValueError(
        f"matrix has shape {tuple(matrix.shape)}, but the model is for {shapes[0][0]} x "
        f"{shapes[0][1]}. A spectrum depends on the shape, so each shape needs a model of its own "
        "(from_matrix); to skip a short last batch, give the DataLoader drop_last=True"
    )


def singular_values(matrix: Tensor) -> Tensor:
    return torch.linalg.svdvals(matrix).to(_checks.loss_dtype(matrix.device, matrix.dtype))


def padded_squares(matrix: Tensor, size: int) -> Tensor:
    """`size` squared singular values, descending, with zeros beyond the shorter side."""
    values = singular_values(matrix)[..., :size]
    return nn.functional.pad(values**2, (0, size - values.shape[-1]))


def mistake(kind: str, eigenvalues: Tensor, p: int) -> str | None:
    """Why these are unlikely to be the eigenvalues of a model of this kind and size, if so."""
    d = eigenvalues.shape[-1]
    values = eigenvalues.detach().cpu().double().reshape(-1, d).sort().values
    if kind == "polynomial" or p != d or d < 10 or (values[:, 0] < -1e-4 * values[:, -1]).any():
        return None
    zero = values.abs() <= 8 * torch.finfo(eigenvalues.dtype).eps * values[:, -1:]
    fix = "SignalPlusNoise.from_matrix(Y)" if kind == "spn" else "CompoundWishart.from_matrix(X)"
    counts = zero.sum(-1)
    if ((counts > 1) & (counts < d - 1)).all():
        cause = (
            "Y @ Y.T of a tall Y, where Y.T @ Y is needed"
            if kind == "spn"
            else "a sample covariance, where one value for each sample is needed"
        )
        return (
            f"{int(counts[0])} of the {d} eigenvalues are zero, which noise does not allow: they "
            f"look like those of {cause}. {fix} finds the sizes itself"
        )
    # A signal of full rank can leave a gap at zero too, but a narrower one than tall noise does.
    wide = (values[:, 0] > 0.01 * values[:, d // 2]) | (kind != "spn")
    if (wide & (values[:, 0] > _HARD_EDGE**2 * values[:, 9])).all() and not zero.any():
        cause = (
            "p must be the matrix's longer side, unless the signal has full rank"
            if kind == "spn"
            else "a sample covariance's eigenvalues need zeros, up to the number of samples"
        )
        return (
            f"p = d = {d} means a square matrix, whose eigenvalues reach down to zero, and these "
            f"do not: {cause}. {fix} finds the sizes itself"
        )
    return None


def warn_of_mistake(kind: str, eigenvalues: Tensor, p: int) -> None:
    if not eigenvalues.is_meta and (message := mistake(kind, eigenvalues, p)):
        warn(message)
