"""Finds a table's title, header and label columns from its first rows."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from . import cells
from .cells import Cell, Row
from .source import Options

_INDEX_NAME = re.compile(
    r"unnamed.*|index|idx|id|.*[_ .]id|id[_ .].*|row|nr|no\.?|#"
    r"|sample|subject|label|class|target|year",
    re.IGNORECASE,
)
_TIME_NAME = re.compile(r"(date|time|datetime|timestamp|day|month|week)\b.*|t", re.IGNORECASE)
_RUN = 5  # evenly spaced values that do not happen by chance


@dataclass(frozen=True)
class Layout:
    width: int
    header: list[list[str]]
    first: int  # how many of the rows come before the data
    aside: dict[int, str]  # the columns that are not data, and why

    def name(self, column: int) -> str:
        given = self.header[0][column] if self.header else ""
        return f'"{given}"' if given else str(column + 1)


def filled(row: list[Cell]) -> int:
    return sum(cell != "" and bool(cells.text(cell)) for cell in row)


def find(rows: list[Row], options: Options, decimal: str, notes: list[str]) -> Layout:
    values = [cells.numbers(row, decimal) for _, row in rows]
    body = [i for i, row in enumerate(values) if any(value is not None for value in row)]
    if not body:
        raise ValueError("no numbers were found; check --delimiter, --decimal and --encoding")
    widths = Counter(len(rows[i][1]) for i in body[::-1])
    width = widths.most_common(1)[0][0]
    grid = np.array([values[i] for i in body if len(values[i]) == width], dtype=float)
    numeric = np.isfinite(grid).mean(0) >= 0.5

    header, first = _top(rows, values, numeric, options, decimal, notes)
    data = [i for i in range(first, len(rows)) if len(values[i]) == width]
    if not data:
        raise ValueError("the table has a header but no rows of numbers")
    layout = Layout(width, header, first, {})
    grid = np.array([values[i] for i in data], dtype=float)
    keep, drop = (_columns(names, layout) for names in (options.keep, options.drop))
    whole_numbers = bool(np.all(np.nan_to_num(grid) % 1 == 0))
    for j in range(width):
        if j in drop:
            layout.aside[j] = "--drop"
        elif j not in keep:
            column = [rows[i][1][j] for i in data]
            leading = len(layout.aside) == j and width > j + 1
            name = header[0][j] if header else None
            if reason := _reason(name, column, grid[:, j], leading, whole_numbers, decimal):
                layout.aside[j] = reason
    if len(layout.aside) == width:
        raise ValueError("no column of numbers is left; check --delimiter, --decimal and --keep")
    return layout


def _top(
    rows: list[Row],
    values: list[list[float | None]],
    numeric: np.ndarray,
    options: Options,
    decimal: str,
    notes: list[str],
) -> tuple[list[list[str]], int]:
    """The header's rows, and the place of the first row of data."""
    header: list[list[str]] = []
    width, titles = len(numeric), 0
    columns, short = np.flatnonzero(numeric), None
    for first, (number, row) in enumerate(rows):
        words = sum(cells.is_word(cell, decimal) for cell in row)
        count = sum(value is not None for value in values[first])
        if len(row) == width - 1 and words == len(row) > 1:
            row = ["", *row]  # R leaves out the corner above its row names
        row = row[:width] if filled(row[width:]) == 0 else row
        fits = len(row) == width and 2 * filled([row[j] for j in columns]) > len(columns)
        comment = cells.text(row[0]).startswith("#") and not cells.is_missing(row[0])
        if not fits and (comment or (words and count <= max(words, 1))):
            titles, short = titles + 1, None if comment else (number, filled(row))
            continue
        if not fits or options.header is False or (options.header and header and count):
            break
        named = 2 * sum(
            cells.is_word(row[j], decimal) and not cells.could_be_number(row[j]) for j in columns
        )
        if not (options.header or named > len(columns) or (named and not count)):
            later = [v for v in values[first + 1 :] if len(v) == width]
            if header or not _is_numeric_header(number, row, values[first], later, columns):
                break
        header.append([cells.text(cell) for cell in row])
    else:
        first = len(rows)
    if short and not header and options.header is None and 2 < 2 * short[1] >= width > short[1]:
        raise ValueError(
            f"row {short[0]} has {short[1]} names but the rows below have {width} cells; check "
            "--delimiter and --decimal, or pass --no-header if it is a title"
        )
    if titles:
        notes.append(f"Skipped {titles} line{'s' * (titles > 1)} of text above the table.")
    return header, first


def _is_numeric_header(
    number: int,
    row: list[Cell],
    values: list[float | None],
    later: list[list[float | None]],
    columns: np.ndarray,
) -> bool:
    """Whether a first row of numbers is names, such as 0, 1, 2 or years or wavelengths."""
    if not later or len(values) != len(row):
        return False
    corner = cells.text(row[0])
    named_corner = len(row) > 2 and not corner and all(v is not None for v in values[1:])
    if values[0] is None:
        columns = columns[columns > 0]
    top, rest = np.array(values, dtype=float)[columns], np.array(later, dtype=float)[:, columns]
    steps = np.diff(top)
    if not (np.all(steps > 0) or (len(top) >= 8 and np.all(steps < 0))):
        return False
    below = np.diff(rest[:3]) * np.sign(steps)
    finer = np.all(top % 1 == 0) and np.mean(rest % 1 > 0) > 0.5
    even = len(top) >= _RUN and _evenly_spaced(top) and not _evenly_spaced(rest[0])
    counting = np.array_equal(top, np.arange(len(top)))
    if even or (finer and (len(top) >= 3 or counting)) or (named_corner and counting):
        return True
    if (len(top) >= 10 and not np.all(below > 0, 1).any()) or (counting and len(top) >= 3):
        raise ValueError(
            f"row {number} is in order, like column names, but may be data; "
            "pass --header or --no-header"
        )
    return False


def _evenly_spaced(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(steps[0] != 0 and np.allclose(steps, steps[0], rtol=1e-6, atol=0))


def _columns(names: Collection[str], layout: Layout) -> set[int]:
    """Columns by name, or by their number from 1."""
    found, known = set(), layout.header[0] if layout.header else []
    for name in names:
        if name in known:
            found |= {j for j, other in enumerate(known) if other == name}
        elif name.isdecimal() and 1 <= int(name) <= layout.width:
            found.add(int(name) - 1)
        else:
            raise ValueError(f"there is no column {name!r}; give a name or 1 to {layout.width}")
    return found


def _reason(
    name: str | None,
    column: list[Cell],
    values: np.ndarray,
    leading: bool,
    whole_numbers: bool,
    decimal: str,
) -> str | None:
    """Why a column is not data. None leaves its bad cells, if any, to be reported."""
    known = values[np.isfinite(values)]
    if len(known) < len(column):
        if not filled(column):
            return "empty"
        words = [cell for cell in column if cells.is_word(cell, decimal)]
        # Row names may well start with a digit, as "3a" does; measurements have decimals.
        suspects = [cell for cell in words if not leading or re.search(r"\d[.,]\d", str(cell))]
        damaged = sum(map(cells.is_damaged_number, suspects))
        if len(words) - damaged > len(known) + damaged:
            return "text"
    if len(known) < 2:
        return None
    integers, steps = bool(np.all(known % 1 == 0)), np.diff(known)
    if (
        name is not None
        and _TIME_NAME.fullmatch(name)
        and (np.all(steps >= 0) or np.all(steps < 0))
    ):
        return "time" if np.any(steps) and (leading or name.lower() != "t") else None
    if name is not None and integers and (_INDEX_NAME.fullmatch(name) or (leading and not name)):
        return "index"
    if (
        integers
        and np.all(steps == 1)
        and (len(known) >= 2 * _RUN or (leading and not whole_numbers))
    ):
        return "index"
    rising = integers and not whole_numbers and bool(np.all(steps > 0))
    return "index" if leading and len(known) >= _RUN and (rising or _evenly_spaced(known)) else None
