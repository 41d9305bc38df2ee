"""Finds a table's title, header and label columns from its first rows."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from . import cells
from .cells import Cell, Row
from .header import RUN, evenly_spaced, filled, read_top
from .source import Options, names_of

_INDEX_NAME = re.compile(
    r"unnamed.*|index|idx|id|.*[_ .]id|id[_ .].*|row|nr|no\.?|#"
    r"|sample|subject|label|class|target|year",
    re.IGNORECASE,
)
_TIME_NAME = re.compile(r"(date|time|datetime|timestamp|day|month|week)\b.*|t", re.IGNORECASE)
# Where a gene or a peak lies, as featureCounts and BED files have it beside the samples.
_LOCUS = re.compile(
    r"#?(?P<chromosome>chr|chrom|chromosome|seqnames?)|(?P<start>(chrom)?start)"
    r"|(?P<end>(chrom)?end|stop)|(?P<other>length|width|strand)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Layout:
    width: int
    header: list[list[str]]
    first: int  # how many of the rows come before the data
    aside: dict[int, str]  # the columns that are not data, and why

    def name(self, column: int) -> str:
        given = names_of(self.header, self.aside)[column] if self.header else ""
        return f'"{given}"' if given else str(column + 1)


def find(
    rows: list[Row], options: Options, decimal: str, notes: list[str], complete: bool
) -> Layout:
    """`complete` says that `rows` are the whole table."""
    values = [cells.numbers(row, decimal) for _, row in rows]
    body = [i for i, row in enumerate(values) if any(value is not None for value in row)]
    if not body:
        raise ValueError("no numbers were found; check --delimiter, --decimal and --encoding")
    widths = Counter(len(rows[i][1]) for i in body[::-1])
    width = widths.most_common(1)[0][0]
    grid = np.array([values[i] for i in body if len(values[i]) == width], dtype=float)
    numeric = np.isfinite(grid).mean(0) >= 0.5

    header, first = read_top(rows, values, numeric, options, decimal, notes)
    data = [i for i in range(first, len(rows)) if len(values[i]) == width]
    if not data:
        raise ValueError("the table has a header but no rows of numbers; see --no-header")
    layout = Layout(width, header, first, {})
    grid = np.array([values[i] for i in data], dtype=float)
    return set_aside(layout, [rows[i][1] for i in data], grid, options, decimal, complete)


def set_aside(
    layout: Layout,
    rows: list[list[Cell]],
    grid: np.ndarray,
    options: Options,
    decimal: str,
    complete: bool,
) -> Layout:
    """Marks the columns that are not data, from the first `rows` and their numbers."""
    width, names = layout.width, layout.header[0] if layout.header else []
    roles = [match and match.lastgroup for match in map(_LOCUS.fullmatch, names)]
    is_genomic = {"chromosome", "start", "end"} <= set(roles)
    keep, drop = (_columns(names, layout) for names in (options.keep, options.drop))
    only = _fitted(options.only, layout) if layout.header else set()
    whole_numbers = bool(np.all(np.nan_to_num(grid) % 1 == 0))
    for j in range(width):
        if j in drop:
            layout.aside[j] = "--drop"
        elif only and j not in only:
            layout.aside[j] = "not fitted"
        elif j in keep or only:
            layout.aside.pop(j, None)
        elif is_genomic and roles[j]:
            layout.aside[j] = "position"
        elif j not in layout.aside:
            column = [row[j] for row in rows]
            leading = all(k in layout.aside for k in range(j)) and width > j + 1
            name = names[j] if names else None
            if reason := _reason(name, column, grid[:, j], leading, whole_numbers, decimal):
                starts_late = reason == "empty" and name and options.missing == "impute"
                if complete or not starts_late:
                    layout.aside[j] = reason
    if len(layout.aside) == width:
        raise ValueError("no column of numbers is left; check --delimiter, --decimal and --keep")
    return layout


def _fitted(names: Collection[str], layout: Layout) -> set[int]:
    known = {name for row in (*layout.header, names_of(layout.header)) for name in row}
    if absent := [name for name in names if name not in known]:
        hint = "; if the file has no header, pass --no-header" * (len(absent) == len(names))
        raise ValueError(f"the fit has a column {absent[0]!r}, which the header lacks{hint}")
    return _columns(names, layout)


def _columns(names: Collection[str], layout: Layout) -> set[int]:
    """Columns by name, or by their number from 1."""
    found, rows = set(), [*layout.header, names_of(layout.header)] if layout.header else []
    for name in names:
        if known := next((row for row in rows if name in row), None):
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
    if name and _TIME_NAME.fullmatch(name) and (np.all(steps >= 0) or np.all(steps < 0)):
        return "time" if np.any(steps) and (leading or name.lower() != "t") else None
    if name is not None and integers and (_INDEX_NAME.fullmatch(name) or (leading and not name)):
        return "index"
    long = len(known) >= 2 * RUN or (leading and not whole_numbers)
    if integers and np.all(steps == 1) and long:
        return "index"
    rising = integers and not whole_numbers and bool(np.all(steps > 0))
    return "index" if leading and len(known) >= RUN and (rising or evenly_spaced(known)) else None
