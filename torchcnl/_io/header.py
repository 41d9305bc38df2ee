"""Tells a table's titles and header rows from its first row of data."""

from __future__ import annotations

import numpy as np

from . import cells
from .cells import Cell, Row
from .source import Options

RUN = 5  # evenly spaced values that do not happen by chance


def filled(row: list[Cell]) -> int:
    return sum(cell != "" and bool(cells.text(cell)) for cell in row)


def read_top(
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
    labelled = options.header is not False and _has_row_names(rows, values, width)
    for first, (number, row) in enumerate(rows):
        words = sum(cells.is_word(cell, decimal) for cell in row)
        count = sum(value is not None for value in values[first])
        if len(row) == width - 1 > 1 and (
            words == len(row) or (labelled and not header and filled(row) == len(row))
        ):
            row = ["", *row]  # R leaves out the corner above its row names
        row = row[:width] if filled(row[width:]) == 0 else row
        # If the rows have names, a row with an empty first cell or with merged cells is a header.
        above = labelled and len(row) == width and first < 3 + titles
        merged = above and (words == 1 or not count) and _is_merged(row[1:])
        if merged or (above and count and not cells.text(row[0])):
            header.append([cells.text(cell) for cell in row])
            continue
        fits = len(row) == width and 2 * filled([row[j] for j in columns]) > len(columns)
        comment = cells.text(row[0]).startswith("#") and not cells.is_missing(row[0])
        plain = len(row) == width and not any(cells.is_word(row[j], decimal) for j in columns)
        if header and plain and not (fits or comment):
            is_name = any(header[-1][1:]) and not any(map(str.isdigit, cells.text(row[0])))
            if count or len(header) == 1 or not is_name:
                break  # a label, and few or no numbers
            header.append([cells.text(cell) for cell in row])  # pandas' row for the index's name
            continue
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
            ordered = not header and _is_numeric_header(number, row, values[first], later, columns)
            if not (
                ordered
                or (
                    len(values[first]) == width
                    and _are_identifiers(number, values[first], later, header, columns)
                )
            ):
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
    even = len(top) >= RUN and evenly_spaced(top) and not evenly_spaced(rest[0])
    counting = np.array_equal(top, np.arange(len(top)))
    if even or (finer and (len(top) >= 3 or counting)) or (named_corner and counting):
        return True
    if (len(top) >= 10 and not np.all(below > 0, 1).any()) or (counting and len(top) >= 3):
        raise ValueError(
            f"row {number} is in order, like column names, but may be data; "
            "pass --header or --no-header"
        )
    return False


def evenly_spaced(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(steps[0] != 0 and np.allclose(steps, steps[0], rtol=1e-6, atol=0))


def _has_row_names(rows: list[Row], values: list[list[float | None]], width: int) -> bool:
    """Whether the first column labels the rows: by words, whole numbers of its own, or in order.

    The first few rows are left out, since they may be the header.
    """
    body = [(row[0], v) for (_, row), v in zip(rows, values, strict=True) if len(v) == width]
    body = body[min(3, len(body) // 2) :]
    if width < 3 or len(body) < 2 or not all(cells.text(name) for name, _ in body):
        return False
    if all(v[0] is None and not cells.is_missing(name) for name, v in body):
        return True
    grid = np.array([v for _, v in body], dtype=float)
    names, steps = grid[:, 0], np.diff(grid[:, 0])
    own = np.all(names % 1 == 0) and (
        np.nanmean(grid[:, 1:] % 1 > 0) > 0.5 or len(set(names)) == len(names) > 9
    )
    return bool(own or np.all(steps == 1) or (len(names) >= RUN and np.all(steps > 0)))


def _are_identifiers(
    number: int,
    values: list[float | None],
    later: list[list[float | None]],
    header: list[list[str]],
    columns: np.ndarray,
) -> bool:
    """Whether whole numbers in no order name the columns, alone or as a further level."""
    if values[0] is None:
        columns = columns[columns > 0]
    if not later or len(columns) < 4:
        return False
    top, rest = np.array(values, dtype=float)[columns], np.array(later, dtype=float)[:, columns]
    if header:  # a further level must be needed to tell the columns apart, and must do so
        above = [tuple(row[j] for row in header) for j in columns]
        if len(set(above)) == len(above):
            return False
    elif len(set(top)) < len(top):  # the first of two levels, if the next row is the second
        if len(set(zip(top, rest[0], strict=True))) < len(top) or not np.all(rest[0] % 1 == 0):
            return False
        period = len(set(rest[0]))
        grid = len(set(top)) * period == len(top) and np.array_equal(
            rest[0, period:], rest[0, :-period]
        )
        if grid and period > 1 and values[0] is None and not np.mean(rest[-3:] % 1 > 0) > 0.7:
            raise ValueError(
                f"rows {number} and {number + 1} repeat like two levels of names, but may be data; "
                f"pass --skip-rows {number} --header if they are names, or --no-header"
            )
    if not np.all(top % 1 == 0) or len(set(top)) < 2:
        return False
    if np.all(np.mean(rest[-3:] % 1 > 0, 1) > 0.7):
        return True
    period = len(set(top))
    if header and 2 * period <= len(top) and np.array_equal(top[period:], top[:-period]):
        raise ValueError(
            f"row {number} repeats like a second level of names, but may be data; pass "
            f"--skip-rows {number - 1} --header if it is names, or --header if it is data"
        )
    return False


def _is_merged(row: list[Cell]) -> bool:
    """Whether a spreadsheet has put each name over the same number of columns."""
    named = [j for j, cell in enumerate(row) if cells.text(cell)]
    step = len(row) // max(len(named), 1)
    return 1 < len(named) <= len(row) / 2 and named == list(range(0, len(row), step))
