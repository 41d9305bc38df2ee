"""From rows of cells, of text or of a spreadsheet, to a matrix. Memory is 8 bytes a number."""

from __future__ import annotations

import array
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from . import cells, layout, totals
from .cells import Cell, Row, is_blank
from .layout import Layout
from .source import Matrix, Options

# The layout is read off the top of the table: at least the first number of rows, and at most the
# second, or the third number of cells.
FEWEST_ROWS, HEAD_ROWS, HEAD_CELLS = 30, 1000, 100_000
_SENTENCE = re.compile(r": |^\*|(\S+ ){5}")


def read(rows: Iterable[Row], options: Options, notes: list[str], delimiter: str | None) -> Matrix:
    # A blank line is no row. One of empty cells is, but does not count for the layout.
    rows = (row for row in rows if delimiter is None or len(row[1]) > 1 or not is_blank(row[1]))
    rows, ahead = itertools.tee(rows)
    head, seen, complete = [], 0, True
    for number, row in (row for row in ahead if not is_blank(row[1])):
        head.append((number, row))
        seen += len(row)
        if len(head) >= HEAD_ROWS or (len(head) >= FEWEST_ROWS and seen >= HEAD_CELLS):
            complete = False
            break
    del ahead  # or it would keep every row
    if not head:
        raise ValueError("the file is empty")
    if delimiter is None:  # a spreadsheet leaves out the empty cells that end a row
        width = max(len(row) for _, row in head)
        head, rows = list(_padded(head, width)), _padded(rows, width)
    decimal = options.decimal or cells.decimal_mark(head, delimiter)
    found = layout.find(head, options, decimal, notes, complete)
    # pandas leaves a row empty under a header of several.
    start = (
        head[found.first - 1][0] + 1
        if len(found.header) == found.first == 1
        else head[found.first][0]
    )
    rows = (row for row in rows if row[0] >= (start if found.first else 0))
    body = _body(rows, found, decimal, notes)

    columns = [j for j in range(found.width) if j not in found.aside]
    values, numbers, faults = array.array("d"), array.array("q"), {}
    labels: dict[int, list[str]] = {j: [] for j in found.aside}
    empty = [j for j, why in found.aside.items() if why == "empty"]
    for number, row in body:
        parsed = cells.numbers([row[j] for j in columns] if labels else row, decimal)
        if None in parsed and (options.missing == "impute" or is_blank([row[j] for j in columns])):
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
            column.append(cells.label(row[j]))
    if not values:
        raise ValueError("the table has no rows of numbers")
    matrix = assemble(np.frombuffer(values).reshape(-1, len(columns)), found, labels, notes)
    return totals.set_aside(matrix, numbers, faults)


def is_hole(cell: Cell) -> bool:
    return cells.is_missing(cell) and "inf" not in cells.text(cell).lower()


def _padded(rows: Iterable[Row], width: int) -> Iterator[Row]:
    return ((number, row + [""] * (width - len(row))) for number, row in rows)


def _body(rows: Iterable[Row], found: Layout, decimal: str, notes: list[str]) -> Iterator[Row]:
    """The table's rows, without comments, repeats of the header, and footnotes."""
    held: list[Row] = []  # footnotes, if no row of numbers follows
    skipped, last, several = [], True, found.width - len(found.aside) > 1
    labelled = found.aside.get(0, "empty") != "empty"
    for number, row in rows:
        if is_blank(row) or (len(row) > found.width and is_blank(row[found.width :])):
            row = (row + [""] * found.width)[: found.width]
        start = cells.text(row[0])
        comment = start.startswith("#") and not cells.is_missing(start) and len(row) != found.width
        if comment or any(start == t[0] and list(map(cells.text, row)) == t for t in found.header):
            skipped.append(number)
            continue
        # A label beside empty cells is a row, unless it is set off or reads like a sentence.
        alone, apart, last = several and is_blank(row[1:]), not last, not is_blank(row)
        is_label = labelled and len(row) == found.width and not (apart or _SENTENCE.search(start))
        if alone and (not start or (cells.is_word(start, decimal) and not is_label)):
            held.append((number, row))
            continue
        if len(row) < found.width and labelled and totals.is_named_so([start]):
            row = row + [""] * (found.width - len(row))
        for place, data in (*held, (number, row)):
            if len(data) != found.width:
                raise ValueError(
                    f"row {place} has {len(data)} cells, but the table has {found.width} columns; "
                    "mend it, or check --delimiter and --skip-rows"
                )
            yield place, data
        held = []
    if skipped:
        notes.append(f"Skipped the {totals.listed(skipped)} (comments, or the header again).")
    texts = [(n, cells.text(row[0])[:40]) for n, row in held]
    notes += [f"Skipped row {n} under the table ({text!r})." for n, text in texts if text]
    yield from () if any(text for _, text in texts) else held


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
    """Outer columns with neither a name nor a cell are only stray delimiters, and vanish."""
    stray = {j for j in labels if not any(labels[j]) and not any(top[j] for top in found.header)}
    used = [j for j in range(found.width) if j not in stray]
    real = range(used[0], used[-1] + 1)
    return Matrix(
        values,
        [[top[j] for j in real] for top in found.header],
        {place: labels[j] for place, j in enumerate(real) if j in labels},
        [f"{found.name(j)} ({found.aside[j]})" for j in real if j in labels],
        notes,
    )
