"""Results in plain words, and as JSON."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np
from torch import nn

from .._checks import plural
from .._estimators.results import CovarianceEstimate, SignalEstimate
from .._io.source import Matrix
from .._results import to_numpy
from .._training.result import FitResult

FORMAT_VERSION = 1  # of the JSON object. Keys may be added; none is removed or changes meaning.
_SHOWN = 6


def of_input(source: Matrix) -> list[str]:
    rows, columns = source.values.shape
    header = ", under a header" if source.header else ""
    lines = [f"Read {plural(rows, 'row')} x {plural(columns, 'column')} of numbers{header}."]
    if source.set_aside:
        noun = "column" if len(source.set_aside) == 1 else "columns"
        lines.append(f"Set aside the {noun} {', '.join(source.set_aside)}.")
    return lines + source.notes


def _some(values: Any) -> str:
    values = to_numpy(values)
    if len(values) <= _SHOWN:
        return ", ".join(f"{value:.4g}" for value in values)
    return f"{_some(values[: _SHOWN - 2])}, ..., {values[-1]:.4g}"


def of_result(result: SignalEstimate | CovarianceEstimate | FitResult) -> list[str]:
    if isinstance(result, FitResult):
        return _of_fit(result)
    if isinstance(result, SignalEstimate):
        lines = _of_signal(result)
    else:
        lines = [
            f"Covariance of {plural(result.shape[1], 'column')} from {result.shape[0]:,} samples.",
            f"Variances along the principal axes, as observed: {_some(result.sample_eigenvalues)}",
            f"The same without the sampling noise: {_some(result.eigenvalues)}",
        ]
    verdict = "yes" if result.reliable else f"NO, {result.warnings[0]}"
    return [*lines, f"Reliable: {verdict}."]


def _of_signal(result: SignalEstimate) -> list[str]:
    rank, size = result.rank, min(result.shape)
    lines = [f"Rank: {rank}. That many of the {size} components stand out from the noise."]
    if result.noise_std:
        lines.append(
            f"Noise level: {result.noise_std:.4g} (standard deviation, in the data's units)."
        )
    else:
        lines.append("Noise level: 0. The matrix has no noise beyond rounding.")
    if rank:
        lines.append(f"Singular values without the noise: {_some(result.singular_values[:rank])}")
    return lines


def _of_fit(result: FitResult) -> list[str]:
    ending = "Interrupted after" if result.interrupted else "Took"
    loss = "" if result.loss is None else f" Loss: {result.loss:.4f}."
    lines = [f"{ending} {plural(result.steps, 'Adam step')}.{loss}"]
    values = to_numpy(next(result.model.parameters()))
    if result.sigma is None:
        return [*lines, f"Population eigenvalues: {_some(-np.sort(-values))}"]
    values = -np.sort(-np.abs(values))[: result.rank]
    return [
        *lines,
        f"Rank: {result.rank}.",
        f"Noise level: {result.noise_std:.4g} for one entry (sigma = {result.sigma:.4g}).",
        f"Singular values without the noise: {_some(values) or 0}",
    ]


def _plain(value: Any) -> Any:
    if isinstance(value, nn.Module):
        size = {"kind": value._kind, "p": value.p, "d": value.d}
        return size | _plain(dict(value.named_parameters()))
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if value is None or isinstance(value, str | tuple):
        return value
    array = to_numpy(value)
    return (np.stack([array.real, array.imag], -1) if np.iscomplexobj(array) else array).tolist()


def record(result: Any, source: Matrix) -> dict[str, Any]:
    """The result's fields, and under "input" what was read. A complex number is [re, im]."""
    names = [field.name for field in fields(result) if not field.name.startswith("_")]
    read = {"shape": source.values.shape, "set_aside": source.set_aside, "notes": source.notes}
    return {name: _plain(getattr(result, name)) for name in names} | {"input": read}
