"""Results in plain words, and as JSON."""

from __future__ import annotations

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from torch import nn

from .._checks import plural
from .._estimators.flags import message_of
from .._estimators.noise.models import MODELS
from .._estimators.signal.verdict import concerning
from .._io.source import Matrix
from .._results import RANK_ADVICE, to_numpy

FORMAT_VERSION = 1  # of the JSON object. Keys may be added; none is removed or changes meaning.
_SHOWN = 6
_MODELS = {
    "white": "independent, and of one level",
    "subspace": "confined to some directions",
    "map": "as given",
    "sample": "like that of the noise sample",
} | {name: model.description for name, model in MODELS.items()}


def of_input(source: Matrix) -> list[str]:
    *stack, rows, columns = source.values.shape
    header = ", under a header" if source.header else ""
    many = f"a stack of {' x '.join(map(str, stack))} matrices, each " if stack else ""
    lines = [f"Read {many}{plural(rows, 'row')} x {plural(columns, 'column')} of numbers{header}."]
    if source.set_aside:
        noun = "column" if len(source.set_aside) == 1 else "columns"
        lines.append(f"Set aside the {noun} {', '.join(source.set_aside)}.")
    return lines + source.notes


def _some(values: Any) -> str:
    values = to_numpy(values)
    if len(values) <= _SHOWN:
        return ", ".join(f"{value:.4g}" for value in values)
    return f"{_some(values[: _SHOWN - 2])}, ..., {values[-1]:.4g}"


def of_result(result: Any, names: list[str] | None = None, removed: Any = None) -> list[str]:
    """`names` are those of the columns. With the shares that were `removed`, the verdict is on the
    clean copy."""
    if np.ndim(result.reliable):
        return _of_stack(result)
    if result._picture == "fit":
        lines = _of_fit(result)
    elif result._picture == "signal":
        lines = _of_signal(result, names)
    else:
        lines = [
            f"Covariance of {plural(result.shape[1], 'column')} from {result.shape[0]:,} samples.",
            f"Variances along the principal axes, as observed: {_some(result.sample_eigenvalues)}",
            f"The same without the sampling noise: {_some(result.eigenvalues)}",
        ]
        if result.effective_samples < result.shape[0] - 1:
            lines.append(f"The rows are worth {result.effective_samples:.0f} independent ones.")
    reason = result.warnings[0] if result.warnings else None
    if removed is not None:
        lines += _of_removal(removed, names)
        doubt = message_of(concerning("denoised matrix", result._flags[0]))
        lines += [f"Note: {reason}."] * bool(reason and not doubt)
        reason = doubt
    return [*lines, f"Reliable: {f'NO, {reason}' if reason else 'yes'}."]


def _of_removal(shares: Any, names: list[str] | None) -> list[str]:
    order = [j for j in np.argsort(-shares, kind="stable")[:_SHOWN] if shares[j] >= 0.005]
    if not order:
        return ["Removed: next to nothing from any column."]
    most = (f"{repr(names[j]) if names else f'column {j + 1}'} {shares[j]:.0%}" for j in order)
    typical = f"{np.median(shares):.0%} of the typical column's variance"
    return [f"Removed: {typical}. Most from {', '.join(most)}."]


def _of_signal(result: Any, names: list[str] | None) -> list[str]:
    rank, size = result.rank, min(result.shape)
    lines = [f"Rank: {rank}. That many of the {size} components stand out from the noise."]
    if not result.sharp_rank:
        lines.append("That rank is not sharp: no gap separates the signal from a noise floor.")
    if result.major_rank is not None:
        lines += [
            f"Major rank: {result.major_rank}. That many are main factors, by parallel analysis.",
            RANK_ADVICE,
        ]
    if result.noise_std:
        lines.append(
            f"Noise level: {result.noise_std:.4g} (standard deviation, in the data's units)."
        )
    else:
        lines.append("Noise level: 0. The matrix has no noise beyond rounding.")
    lines += _of_noise(result, names)
    if rank:
        lines.append(f"Singular values without the noise: {_some(result.singular_values[:rank])}")
    return lines


def _of_noise(result: Any, names: list[str] | None) -> list[str]:
    noise, lines = result.noise, []
    if result.noise_std:
        (least, most), (low, high) = result.rank_interval, result.noise_std_interval
        lines.append(f"90% intervals: rank {least} to {most}, noise level {low:.4g} to {high:.4g}.")
        lines.append(f"Noise model: {noise.kind} ({_MODELS[noise.kind]}).")
        for noun, levels in (("Rows", noise.row_std), ("Columns", noise.column_std)):
            if np.ptp(levels) and noise.kind != "white":
                index = int(levels.argmax())
                noisiest = (
                    repr(names[index]) if names and noun == "Columns" else f"number {index + 1}"
                )
                lines.append(
                    f"{noun}' noise levels: {levels.min():.4g} to {levels.max():.4g}; "
                    f"the noisiest is {noisiest}."
                )
    if result.under_noise:
        lines.append(f"Left out {plural(result.under_noise, 'singular value')} under the noise.")
    if result.missing:
        lines.append(f"Imputed {plural(result.missing, 'missing value')}.")
    if len(result.outliers):
        row, column = result.outliers[0] + 1
        found = (
            f"{plural(len(result.outliers), 'outlier')} "
            f"(the first in row {row}, column {column} of the numbers)"
        )
        lines.append(
            f"Removed {found}."
            if result.outliers_removed
            else f"Counted {found} as signal; --outliers remove takes them out."
        )
    return lines


def _of_stack(result: Any) -> list[str]:
    def span(values: Any) -> str:
        low, middle, high = np.quantile(to_numpy(values).astype(float), [0, 0.5, 1])
        return f"median {middle:.4g}, from {low:.4g} to {high:.4g}"

    known = (
        ("Rank", getattr(result, "rank", None)),
        ("Major rank", getattr(result, "major_rank", None)),
        ("Noise level", getattr(result, "noise_std", None)),
    )
    lines = [f"{name}: {span(values)}." for name, values in known if values is not None]
    if hasattr(result, "noise"):
        kinds = zip(*np.unique(result.noise.kind, return_counts=True), strict=True)
        lines.append(f"Noise models: {', '.join(f'{count} {kind}' for kind, count in kinds)}.")
    reliable = to_numpy(result.reliable)
    return [*lines, f"Reliable: {reliable.sum()} of {reliable.size}. --json lists each matrix."]


def _of_fit(result: Any) -> list[str]:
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
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if value is None or isinstance(value, str):
        return value
    array = to_numpy(value)
    return (np.stack([array.real, array.imag], -1) if np.iscomplexobj(array) else array).tolist()


def record(result: Any, **more: Any) -> dict[str, Any]:
    """The result's fields, and `more`. A complex number is [re, im]."""
    names = [field.name for field in fields(result) if not field.name.startswith("_")]
    return _plain({name: getattr(result, name) for name in names} | more)
