"""Excel workbooks."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._optional import require
from . import table
from .cells import Row, number, of_value
from .source import Matrix, Options


def _rows(sheet: Any, options: Options) -> Iterator[Row]:
    sheet.reset_dimensions()  # the declared size may be wrong, or huge
    seen = last = 0
    for place, row in enumerate(sheet.iter_rows(values_only=True), 1):
        seen += len(row)
        options.admit(8 * seen, "the sheet")
        if place > options.skip_rows and any(value is not None for value in row):
            cells = list(map(of_value, row))
            while cells and cells[-1] == "":
                cells.pop()
            # An empty row counts only if another follows it.
            yield from ((empty, []) for empty in range(last + 1, place) if last)
            yield (last := place), cells


def _has_numbers(sheet: Any, options: Options) -> bool:
    filled = (row for _, row in _rows(sheet, options) if row)
    top = (cell for row in itertools.islice(filled, 100) for cell in row)
    return sum(number(cell, mark) is not None for cell in top for mark in ".,") > 4


def read(path: Path, options: Options) -> Matrix:
    openpyxl = require("openpyxl", "reading xlsx")
    options.admit_archive(path)
    with contextlib.closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as book:
        names = [sheet.title for sheet in book.worksheets]
        used = [name for name in names if _has_numbers(book[name], options)]
        name = options.choose(names, used or names, "sheet")
        notes = [f"Read the sheet {name!r}."] if len(names) > 1 else []
        return table.read(_rows(book[name], options), options, notes, None)
