"""From rows of cells, of text or of a spreadsheet, to a matrix. Memory is 8 bytes a number."""

from __future__ import annotations

import array
import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from . import cells, layout, totals
from .cells import Cell, Row
from .header import filled
from .layout import Layout
from .source import Matrix, Options

# The layout is read off the top of the table: at least the first number of rows, and at most the
# second, or the third number of cells.
FEWEST_ROWS, HEAD_ROWS, HEAD_CELLS = 30, 1000, 100_000


def read(rows: Iterable[Row], options: Options, notes: list[str], delimiter: str | None) -> Matrix:
    rows = (row for row in rows if any(map(cells.text, row[1])))
    head, seen, complete = [], 0, True
    for number, row in rows:
        head.append((number, row))
        seen += len(row)
        if len(head) >= HEAD_ROWS or (len(head) >= FEWEST_ROWS and seen >= HEAD_CELLS):
            complete = False
            break
    if not head:
        raise ValueError("the file is empty")
    if delimiter is None:  # a spreadsheet leaves out the empty cells that end a row
        width = max(len(row) for _, row in head)
        head = list(_padded(head, width))
        rows = _padded(rows, width)
    decimal = options.decimal or cells.decimal_mark(head, delimiter)
    found = layout.find(head, options, decimal, notes, complete)
    body = _body(itertools.chain(head[found.first :], rows), found, decimal, notes)

    columns = [j for j in range(found.width) if j not in found.aside]
    values, numbers, faults = array.array("d"), array.array("q"), {}
    labels: dict[int, list[str]] = {j: [] for j in found.aside}
    empty = [j for j, why in found.aside.items() if why == "empty"]
    for number, row in body:
        parsed = cells.numbers([row[j] for j in columns] if labels else row, decimal)
        if None in parsed and options.missing == "impute":
            parsed = [
                np.nan if v is None and is_hole(row[j]) else v
                for j, v in zip(columns, parsed, strict=True)
            ]
        if None in parsed:
            j = columns[parsed.index(None)]
            faults[len(numbers)] = bad_cell(number, found, j, row[j], first=not values)
            if not totals.is_named_so(cells.text(row[j]) for j in labels):
                raise faults[len(numbers)]
            parsed = [np.nan if v is None else v for v in parsed]
        for j in empty:
            if cells.number(row[j], decimal) is not None:
                raise bad_cell(head[found.first][0], found, j, "", first=False)
        values.extend(parsed)  # type: ignore[arg-type]
        numbers.append(number)
        options.admit(8 * len(values), "the table")
        for j, column in labels.items():
            column.append(cells.text(row[j]))
    if not values:
        raise ValueError("the table has no rows of numbers")
    matrix = assemble(np.frombuffer(values).reshape(-1, len(columns)), found, labels, notes)
    return totals.set_aside(matrix, numbers, faults)


def is_hole(cell: Cell) -> bool:
    return cells.is_missing(cell) and "inf" not in cells.text(cell).lower()


def _padded(rows: Iterable[Row], width: int) -> Iterator[Row]:
    return ((number, row + [""] * (width - len(row))) for number, row in rows)


def _body(rows: Iterable[Row], found: Layout, decimal: str, notes: list[str]) -> Iterator[Row]:
    """The rows of data, without comments, repeats of the header, and what follows the table."""
    held: list[Row] = []  # doubtful rows, which are footnotes if only more of their kind follow
    texts = [j for j, why in found.aside.items() if why != "empty"]
    several = found.width - len(found.aside) > 1
    for number, row in rows:
        start = cells.text(row[0])
        if len(row) > found.width and not filled(row[found.width :]):
            row = row[: found.width]
        if start.startswith("#") and not cells.is_missing(start) and len(row) != found.width:
            continue
        if any(start == top[0] and list(map(cells.text, row)) == top for top in found.header):
            continue
        remark = several and not any(map(cells.text, row[1:])) and cells.is_word(start, decimal)
        # A label with nothing beside it is a row of missing values, unless it is a sentence.
        remark = remark and (0 not in texts or len(row) < found.width or " " in start)
        if remark:
            held.append((number, row))
            continue
        if len(row) < found.width and 0 in texts and totals.is_named_so([start]):
            row = row + [""] * (found.width - len(row))
        for place, data in (*held, (number, row)):
            if len(data) != found.width:
                raise ValueError(
                    f"row {place} has {len(data)} cells, but the table has {found.width} columns; "
                    "mend it, or check --delimiter and --skip-rows"
                )
            yield place, data
        held = []
    notes += [f"Skipped row {n} under the table ({cells.text(row[0])[:40]!r})." for n, row in held]


def bad_cell(number: int, found: Layout, column: int, cell: Cell, first: bool) -> ValueError:
    text, where = cells.text(cell), f"row {number}, column {found.name(column)}"
    if is_hole(cell):
        shown = f" ({text!r})" if text else ""
        return ValueError(
            f"{where} is missing{shown}; pass --missing impute, or leave the column out with --drop"
        )
    advice = "mend it, or leave the column out with --drop"
    if cells.is_missing(cell):
        return ValueError(f"{where} is infinite; {advice}")
    if cells.could_be_number(cell):
        advice = "its decimal mark is not the table's, which --decimal sets"
    elif first and not found.header:
        advice += ", or pass --header if the row is names"
    return ValueError(f"{where} is not a number ({text[:40]!r}); {advice}")


def assemble(
    values: np.ndarray, found: Layout, labels: dict[int, list[str]], notes: list[str]
) -> Matrix:
    """Columns with neither a name nor a cell are only stray delimiters, and vanish."""
    stray = {j for j in labels if not any(labels[j]) and not any(top[j] for top in found.header)}
    real = [j for j in range(found.width) if j not in stray]
    return Matrix(
        values,
        [[top[j] for j in real] for top in found.header],
        {place: labels[j] for place, j in enumerate(real) if j in labels},
        [f"{found.name(j)} ({found.aside[j]})" for j in real if j in labels],
        notes,
    )
