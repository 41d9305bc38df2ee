"""Rows that sum up others, or have no numbers. They are no data, and are copied to the output."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._checks import Array
from .source import Matrix

_WORD = re.compile(r"\b((sub|grand)?totals?|sum|mean|average)\b", re.IGNORECASE)
# What rounding may change: this share of a column's spread, and the fourth digit of a sum.
_OF_SPREAD, _OF_SUM = 0.05, 1e-3
_SAMPLED, _NAMED = 1000, 8


def is_named_so(labels: Iterable[str]) -> bool:
    return any(map(_WORD.search, labels))


def set_aside(matrix: Matrix, numbers: Sequence[int], faults: Mapping[int, ValueError]) -> Matrix:
    """`numbers` are the rows' in the file. A row's fault is raised if that row is data."""
    named = np.zeros(len(matrix.values), bool)
    for column in matrix.labels.values():
        if words := set(filter(_WORD.search, set(column))):
            named |= [label in words for label in column]
    empty = np.flatnonzero(np.isnan(matrix.values).all(1)).tolist()
    excused, named[empty] = {i for i in empty if named[i]}, False
    found = _summaries(matrix.values, np.flatnonzero(named).tolist()) if named.any() else []
    if bad := faults.keys() - {*found, *excused}:
        raise faults[min(bad)]
    if named[-1] and named.sum() == 1 and not found:
        note = f"Row {numbers[-1]} is labelled like a total but is none, and was read as data."
        matrix.notes.append(note)
    for rows, why in ((found, "totals or means of the others"), (empty, "without numbers")):
        if rows:
            matrix.notes.append(f"Set aside the {listed([numbers[i] for i in rows])} ({why}).")
    if not len(data := np.delete(np.arange(len(named)), found + empty)):
        raise ValueError("the table has no rows of numbers")
    if len(data) == len(named):
        return matrix
    labels = {j: [column[i] for i in data] for j, column in matrix.labels.items()}
    return replace(matrix, values=matrix.values[data], labels=labels, whole=(matrix, data))


def listed(rows: list[int]) -> str:
    which = ", ".join(map(str, rows[:_NAMED])) + ", ..." * (len(rows) > _NAMED)
    return f"row{'s' * (len(rows) > 1)} {which}"


def _summaries(values: Array, named: list[int]) -> list[int]:
    """Of the `named` rows, those that sum up all data above them, or that since the last such row.
    The first row is held against all below it."""
    top = np.ma.masked_invalid(values[:_SAMPLED])
    slack = _OF_SPREAD * np.ma.median(abs(top - np.ma.median(top, 0)), 0).filled(0)
    varies = top.max(0).filled(0) > top.min(0).filled(0)

    def tally(rows: Array) -> Array:
        return np.array([np.nansum(rows, 0), np.isfinite(rows).sum(0)])

    def sums_up(row: Array, sums: Array, counts: Array) -> bool:
        right = abs(row - sums) <= slack + _OF_SUM * abs(sums)
        right |= abs(row - sums / np.maximum(counts, 1)) <= slack + 1e-12 * abs(row)
        filled = np.isfinite(row) & varies
        return counts.max() > 1 and filled.any() and right[filled].mean() >= 0.75

    found, start, above, recent = [], 0, tally(values[:0]), tally(values[:0])
    for i in named:
        step, row = tally(values[start:i]), values[i]
        above, recent, start = above + step, recent + step, i
        groups = (above, recent) if i else (tally(values[1:]),)
        if any(sums_up(row, *group) for group in groups):
            found.append(i)
            start, recent = i + 1, 0 * recent
    return found
