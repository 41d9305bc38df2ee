"""Parquet and Feather. Columns are set aside by the rules of any other table."""

from __future__ import annotations

import ast
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from .._optional import require
from . import cells, layout, table
from .sheets import as_cell
from .source import Matrix, Options, names_of

FORMATS = {".parquet": "parquet", ".pq": "parquet", ".feather": "ipc", ".arrow": "ipc"}


def _header(schema: Any) -> tuple[list[int], list[list[str]], int]:
    """The columns in order, the header's rows, and how many columns are a pandas index."""
    about = schema.pandas_metadata or {}
    index = [name for name in about.get("index_columns", []) if isinstance(name, str)]
    order = sorted(range(len(schema)), key=lambda j: schema.names[j] not in index)
    depth = max(len(about.get("column_indexes", [])), 1)

    def levels(name: str) -> list[str]:
        if name in index:
            return ["" if name.startswith("__index_level_") else name, *[""] * (depth - 1)]
        return list(map(str, ast.literal_eval(name))) if depth > 1 else [name]

    columns = [levels(schema.names[j]) for j in order]
    return order, list(map(list, zip(*columns, strict=True))), len(index)


def read(path: Path, options: Options) -> Matrix:
    if options.skip_rows:
        raise ValueError("--skip-rows is for text and sheets")
    kind, arrow = FORMATS[path.suffix.lower()], require("pyarrow", "reading Parquet or Feather")
    file = require("pyarrow.dataset", "reading Parquet or Feather").dataset(path, format=kind)
    order, header, index = _header(file.schema)
    length = file.count_rows()
    options.admit(8 * length * len(order), "the table")
    if kind == "parquet":
        groups = (group for part in file.get_fragments() for group in part.row_groups)
        options.admit(sum(group.total_byte_size for group in groups), "the unpacked file")
    if not (length and order):
        raise ValueError("the table has no rows of numbers")
    whole = file.to_table() if len(set(file.schema.names)) == len(order) else None
    if whole is None:
        raise ValueError("two of its columns have the same name; rename one")
    columns = [whole.column(j) for j in order]

    def as_cells(column: Any) -> list[cells.Cell]:
        return list(map(as_cell, column.to_pylist()))

    def numbers(column: Any) -> Any:
        tests = arrow.types.is_integer, arrow.types.is_floating, arrow.types.is_decimal
        if not any(test(column.type) for test in tests):
            return np.array(cells.numbers(as_cells(column), decimal), float)
        if arrow.types.is_decimal(column.type):
            column = column.cast(arrow.float64())
        return column.to_numpy().astype(float)

    top = max(table.FEWEST_ROWS, min(table.HEAD_ROWS, -(-table.HEAD_CELLS // len(order))))
    head = list(map(list, zip(*(as_cells(column[:top]) for column in columns), strict=True)))
    decimal = options.decimal or cells.decimal_mark(list(enumerate(head)), None)
    grid = np.array([cells.numbers(row, decimal) for row in head], float)
    found = layout.Layout(len(order), header, 0, dict.fromkeys(range(index), "index"))
    layout.set_aside(found, head, grid, options, decimal, length <= top)
    for j, why in list(found.aside.items()):
        if why == "empty" and np.isfinite(numbers(columns[j])).any():
            del found.aside[j]  # it starts late, and is reported as missing

    values = np.empty((length, len(order) - len(found.aside)))
    for place, j in enumerate(j for j in range(len(order)) if j not in found.aside):
        values[:, place] = numbers(columns[j])
        for i in np.flatnonzero(~np.isfinite(values[:, place])).tolist():
            cell = as_cell(columns[j][i].as_py())
            if not (options.missing == "impute" and table.is_hole(cell)):
                raise table.bad_cell(i + 1, found, j, cell, first=False)
    labels = {j: list(map(cells.text, as_cells(columns[j]))) for j in found.aside}
    return table.assemble(values, found, labels, [])


def write(path: Path, matrix: Matrix) -> None:
    """Labels are stored as text. A name that is empty or repeats is made unique."""
    arrow = require("pyarrow", "writing Parquet")
    columns: list[Any] = list(np.ascontiguousarray(matrix.values.T))
    for position, labels in sorted(matrix.labels.items()):
        columns.insert(position, labels)
    given = names_of(matrix.header, matrix.labels) if matrix.header else range(len(columns))
    names, seen = [], Counter[str]()
    for name in map(str, given):
        while seen[name := name or "index"]:
            seen[name] += 1
            name = f"{name}.{seen[name] - 1}"
        seen[name] += 1
        names.append(name)
    require("pyarrow.parquet", "writing Parquet").write_table(arrow.table(columns, names), path)
