"""Parquet and Feather. Columns are set aside by the rules of any other table."""

from __future__ import annotations

import ast
import contextlib
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from .._optional import require
from . import cells, layout, table, totals
from .sheets import as_cell
from .source import Matrix, Options, names_of, naturally

FORMATS = {".parquet": "parquet", ".pq": "parquet", ".feather": "ipc", ".arrow": "ipc"}


def _levels(name: str, depth: int) -> list[str]:
    """pandas stores a name of several levels as the text of a tuple."""
    with contextlib.suppress(ValueError, SyntaxError, TypeError):
        if depth > 1 and len(levels := ast.literal_eval(name)) == depth:
            return list(map(str, levels))
    return [name, *[""] * (depth - 1)]


def _columns(whole: Any, arrow: Any) -> tuple[list[Any], list[list[str]], int]:
    """The columns, the header's rows, and how many columns at the front are a pandas index."""
    about = whole.schema.pandas_metadata or {}
    depth, found = max(len(about.get("column_indexes", [])), 1), []
    for index in (indices := about.get("index_columns", [])):
        if isinstance(index, str):
            found.append(("" if index.startswith("__index_level_") else index, whole[index]))
        elif (index["name"], index["start"], index["step"]) != (None, 0, 1):  # a range is no column
            labels = index["start"] + index["step"] * np.arange(len(whole))
            found.append((str(index["name"] or ""), arrow.array(labels)))
    front = len(found)
    for name, column in zip(whole.schema.names, whole.columns, strict=True):
        if "list" in str(column.type).partition("<")[0]:  # such as embeddings
            sizes = require("pyarrow.compute", "reading lists").list_value_length(column)
            if len(sizes := sizes.unique().to_pylist()) == 1 and sizes[0]:
                flat = column.combine_chunks().flatten()
                found += [(f"{name}[{k}]", flat[k :: sizes[0]]) for k in range(sizes[0])]
                continue
        if name not in indices:
            found.append((name, column))
    header = zip(*(_levels(name, depth) for name, _ in found), strict=True)
    return [column for _, column in found], list(map(list, header)), front


def _dataset(path: Path, options: Options) -> Any:
    """A file, a stream, or a folder of files as Spark and Dask write."""
    kind = FORMATS[path.suffix.lower()]
    arrow, datasets = (
        require(n, "reading Parquet or Feather") for n in ("pyarrow", "pyarrow.dataset")
    )
    if kind == "ipc" and path.is_file() and _is_stream(path):
        options.admit(path.stat().st_size, "the file")
        batches, size = [], 0
        with arrow.ipc.open_stream(path) as stream:
            for batch in stream:
                options.admit(size := size + batch.nbytes, "the unpacked file")
                batches.append(batch)
        return datasets.dataset(batches, stream.schema)
    found = datasets.dataset(path, format=kind)
    if path.is_dir():
        parts = sorted(found.get_fragments(), key=lambda part: naturally(part.path))
        if not (parts := [part for part in parts if part.count_rows()]):
            raise ValueError("the folder has no rows")
        schemas = [part.physical_schema for part in parts]
        if odd := [p.path for p in parts if {*p.physical_schema.names} != {*schemas[0].names}]:
            raise ValueError(f"{odd[0]} has other columns than {parts[0].path}; name one file")
        schema = arrow.unify_schemas(schemas, promote_options="permissive")
        found = datasets.dataset([part.path for part in parts], schema, format=kind)
    if kind == "parquet":
        groups = (group for part in found.get_fragments() for group in part.row_groups)
        options.admit(sum(group.total_byte_size for group in groups), "the unpacked file")
    return found


def _is_stream(path: Path) -> bool:
    """Arrow's stream format, as Hugging Face's datasets have, opens with a continuation mark."""
    with path.open("rb") as file:
        return file.read(4) == b"\xff" * 4


def _load(path: Path, options: Options) -> Any:
    file = _dataset(path, options)
    options.admit(8 * (size := file.count_rows() * len(file.schema)), "the table")
    if not size:
        raise ValueError("the table has no rows of numbers")
    if len(set(file.schema.names)) < len(file.schema):
        raise ValueError("two of its columns have the same name; rename one")
    return file.to_table()


def _filled(columns: list[Any]) -> Any:
    """The numbers of the rows that have any cell."""
    filled = np.zeros(len(columns[0]), bool)
    for column in columns:
        if (filled := filled | ~np.asarray(column.is_null(nan_is_null=True))).all():
            break
    if not filled.any():
        raise ValueError("the table has no rows of numbers")
    return np.flatnonzero(filled)


def read(path: Path, options: Options) -> Matrix:
    if options.skip_rows:
        raise ValueError("--skip-rows is for text and sheets")
    arrow = require("pyarrow", "reading Parquet or Feather")
    columns, header, index = _columns(_load(path, options), arrow)
    if len(rows := _filled(columns)) < len(columns[0]):
        columns = [column.take(rows) for column in columns]
    length, width = len(rows), len(columns)
    options.admit(8 * length * width, "the table")

    def as_cells(column: Any) -> list[cells.Cell]:
        return list(map(as_cell, column.to_pylist()))

    def numbers(column: Any) -> Any:
        tests = arrow.types.is_integer, arrow.types.is_floating, arrow.types.is_decimal
        if not any(test(column.type) for test in tests):
            return np.array(cells.numbers(as_cells(column), decimal), float)
        if arrow.types.is_decimal(column.type):
            column = column.cast(arrow.float64())
        return column.to_numpy(zero_copy_only=False).astype(float)

    top = max(table.FEWEST_ROWS, min(table.HEAD_ROWS, -(-table.HEAD_CELLS // width)))
    head = list(map(list, zip(*(as_cells(column[:top]) for column in columns), strict=True)))
    decimal = options.decimal or cells.decimal_mark(list(enumerate(head)), None)
    grid = np.array([cells.numbers(row, decimal) for row in head], float)
    found = layout.Layout(width, header, 0, dict.fromkeys(range(index), "index"))
    layout.set_aside(found, head, grid, options, decimal, length <= top)
    for j, why in list(found.aside.items()):
        if why == "empty" and np.isfinite(numbers(columns[j])).any():
            del found.aside[j]  # it starts late, and is reported as missing

    labels = {j: list(map(cells.text, as_cells(columns[j]))) for j in found.aside}
    values, faults = np.empty((length, width - len(found.aside))), dict[int, ValueError]()
    for place, j in enumerate(j for j in range(width) if j not in found.aside):
        values[:, place] = numbers(columns[j])
        for i in np.flatnonzero(~np.isfinite(values[:, place])).tolist():
            cell = as_cell(columns[j][i].as_py())
            if not (options.missing == "impute" and table.is_hole(cell)):
                faults.setdefault(i, table.bad_cell(rows[i] + 1, found, j, cell, first=False))
                if not totals.is_named_so(column[i] for column in labels.values()):
                    raise faults[i]
    return totals.set_aside(table.assemble(values, found, labels, []), rows + 1, faults)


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
