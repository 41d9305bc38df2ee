"""Matches a DataFrame's columns to those of a fit, by name."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ... import _checks
from ..inputs import Named


def names_of(value: Any) -> tuple[str, ...] | None:
    """As text, so that a fit also serves a file that was read another way."""
    is_frame = _checks.is_frame(value, "pandas") or _checks.is_frame(value, "polars")
    return tuple(map(str, value.columns)) if is_frame or isinstance(value, Named) else None


def is_series(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), "Series", ()))


def places(name: str, given: Sequence[str], fitted: Sequence[str]) -> list[int]:
    """Where each of the `fitted` columns is among the `given`."""
    if tuple(given) == tuple(fitted):
        return list(range(len(given)))
    counts = Counter(given), Counter(fitted)
    faults = {
        "lacks the": [column for column in fitted if not counts[0][column]],
        "cannot be matched by the repeated": [
            c for c in counts[1] if max(n[c] for n in counts) > 1
        ],
    }
    for fault, columns in faults.items():
        if columns:
            listed = _checks.some_of(columns)
            raise ValueError(f"{name} {fault} column{'s' * (len(columns) > 1)} {listed}")
    place = {column: j for j, column in enumerate(given)}
    return [place[column] for column in fitted]


def as_map(levels: Any, frame: Any, shape: tuple[int, int]) -> Any:
    """A Series of noise levels: a row if it names the columns, and a column if the rows."""
    given, values = list(map(str, levels.index)), levels.to_numpy(float, na_value=np.nan)
    if (columns := names_of(frame)) is None:
        return values[None] if len(values) == shape[1] else values[:, None]
    rows = list(map(str, frame.index)) if _checks.is_frame(frame, "pandas") else []
    if rows and set(rows) == set(given) != set(columns):
        return values[places("noise_std", given, rows), None]
    return values[None, places("noise_std", given, columns)]


def matched(
    name: str, value: Any, fitted: Sequence[str] | None
) -> tuple[Any, Callable[[Any], Any]]:
    """The fitted columns of `value` as rows, and what puts new numbers in their place."""
    if is_series(value):
        rows, as_frame = matched(name, value.to_frame().T.infer_objects(), fitted)
        return rows, lambda new: as_frame(new).iloc[0].rename(value.name)
    if (given := names_of(value)) is None:
        if len(getattr(value, "shape", None) or np.shape(value)) != 1:
            return value, lambda new: new
        row = value[None] if hasattr(value, "shape") else [value]
        return row, lambda new: new[0]
    index = places(name, given, fitted) if fitted else list(range(len(given)))
    if _checks.is_frame(value, "polars"):
        names = [given[j] for j in index]
        return value[names], lambda new: value.with_columns(type(value)(new, names, orient="row"))

    def as_given(new: Any) -> Any:
        clean = type(value)(new, index=value.index, columns=value.columns[index])
        others = np.delete(np.arange(len(given)), index)
        whole = sys.modules["pandas"].concat([clean, value.iloc[:, others]], axis=1)
        return whole.iloc[:, np.argsort(np.r_[index, others])]

    return value.iloc[:, index], as_given
