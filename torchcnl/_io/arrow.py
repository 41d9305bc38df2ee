"""Parquet and Feather. Columns are set aside by their type, then by the rules of any table."""

from __future__ import annotations

import ast
import contextlib
import itertools
import json
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._optional import require
from . import cells, datasets, layout, table, totals
from .source import Matrix, Options, names_of


class _Column(NamedTuple):
    name: str
    field: str | None  # in the file; None for a range index, which pandas only notes
    cells: Any
    entry: int | None = None  # its place in the field's lists


def _levels(name: str, depth: int) -> list[str]:
    """pandas stores a name of several levels as the text of a tuple."""
    with contextlib.suppress(ValueError, SyntaxError, TypeError):
        if depth > 1 and len(levels := ast.literal_eval(name)) == depth:
            return list(map(str, levels))
    return [name, *[""] * (depth - 1)]


def _is_number(kind: Any) -> bool:
    return str(kind).startswith(("int", "uint", "halffloat", "float", "double", "decimal"))


def _columns(whole: Any, arrow: Any) -> tuple[list[_Column], int]:
    """And how many at the front are a pandas index. A note of one that no longer fits is void."""
    found, names = [], whole.schema.names
    for index in (indices := (whole.schema.pandas_metadata or {}).get("index_columns", [])):
        if index in names:
            name = "" if index.startswith("__index_level_") else index
            found.append(_Column(name, index, _with_periods(whole, index, arrow)))
        elif isinstance(index, dict):
            labels = range(index["start"], index["stop"], index["step"])
            if len(labels) == len(whole) and (index["name"] or labels != range(len(whole))):
                found.append(_Column(str(index["name"] or ""), None, arrow.array(labels)))
    front = len(found)
    for name in (name for name in names if name not in indices):
        column = _with_periods(whole, name, arrow)
        found += _spread(name, column, arrow) or [_Column(name, name, column)]
    return found, front


def _with_periods(whole: Any, name: str, arrow: Any) -> Any:
    """A period is stored as a count, under a note that only pandas understands."""
    kind, about = (field := whole.field(name)).type, field.metadata or {}
    if about.get(b"ARROW:extension:name") == b"pandas.period":
        step = json.loads(about[b"ARROW:extension:metadata"])["freq"]
    elif not (step := getattr(kind, "freq", None)):
        return whole[name]
    periods = require("pandas", "reading periods").PeriodDtype(step).__from_arrow__(whole[name])
    return arrow.array(list(map(str, periods)), mask=periods.isna())


def _spread(name: str, column: Any, arrow: Any) -> list[_Column]:
    """Lists of numbers of one length, such as embeddings, are as many columns."""
    if "list" not in str(column.type).partition("<")[0] or not _is_number(column.type.value_type):
        return []
    sizes, flat = _lists(column)
    if len(set(sizes.tolist()) - {0}) != 1:
        return []
    starts = np.cumsum(sizes) - sizes
    parts = (flat.take(arrow.array(starts + k, mask=sizes == 0)) for k in range(sizes.max()))
    return [_Column(f"{name}[{k}]", name, part, k) for k, part in enumerate(parts)]


def _lists(column: Any) -> tuple[Any, Any]:
    """Their lengths, and all their entries in one array."""
    sizes = require("pyarrow.compute", "reading lists").list_value_length(column)
    return np.asarray(sizes.fill_null(0)), column.combine_chunks().flatten()


def _cells(column: Any) -> list[cells.Cell]:
    return list(map(cells.of_value, column.to_pylist()))


def _numbers(column: Any, decimal: str = ".") -> Any:
    if not _is_number(column.type):
        return np.array(cells.numbers(_cells(column), decimal), float)
    return column.cast("double", safe=False).to_numpy(zero_copy_only=False)


def read(path: Path, options: Options) -> Matrix:
    if options.skip_rows:
        raise ValueError("--skip-rows is for text and sheets")
    arrow = require("pyarrow", "reading Parquet or Feather")
    columns, index = _columns(whole := datasets.load(path, options), arrow)
    length, width = len(whole), len(columns)
    options.admit(8 * length * width, "the table")
    about = whole.schema.pandas_metadata or {}
    depth = max(len(about.get("column_indexes", [])), 1)
    coded = {c["name"] for c in about.get("columns", []) if c["pandas_type"] == "categorical"}
    coded |= {folder.name.partition("=")[0] for folder in path.glob("**/*=*/")}
    header = list(map(list, zip(*(_levels(c.name, depth) for c in columns), strict=True)))

    top = max(table.FEWEST_ROWS, min(table.HEAD_ROWS, -(-table.HEAD_CELLS // width)))
    head = list(map(list, zip(*(_cells(c.cells[:top]) for c in columns), strict=True)))
    # Only a file that stores its numbers as text has its text read as numbers.
    typed = {j for j, c in enumerate(columns) if _is_number(c.cells.type) and c.name not in coded}
    aside = {j: "text" for j in range(width) if j not in typed} if len(typed) > 1 else {}
    found = layout.Layout(width, header, 0, aside | dict.fromkeys(range(index), "index"))
    decimal = options.decimal or cells.decimal_mark([] if aside else list(enumerate(head)), None)
    grid = np.array([cells.numbers(row, decimal) for row in head], float)
    layout.set_aside(found, head, grid, options, decimal, length <= top)
    for j, why in list(found.aside.items()):
        if why == "empty" and np.isfinite(_numbers(columns[j].cells, decimal)).any():
            del found.aside[j]  # it starts late, and is reported as missing

    labels = {j: list(map(cells.label, _cells(columns[j].cells))) for j in found.aside}
    data = [j for j in range(width) if j not in found.aside]
    values, faults = np.empty((length, len(data))), dict[int, ValueError]()
    blank = np.ones(length, bool)
    for place, j in enumerate(data):
        values[:, place] = _numbers(columns[j].cells, decimal)
        blank &= np.asarray(columns[j].cells.is_null(nan_is_null=True))
    for i, place in zip(*np.nonzero(~np.isfinite(values) & ~blank[:, None]), strict=True):
        cell = cells.of_value(columns[data[place]].cells[i].as_py())
        if not (options.missing == "impute" and table.is_hole(cell)):
            faults.setdefault(i, table.bad_cell(i + 1, found, data[place], cell, first=False))
            if not totals.is_named_so(column[i] for column in labels.values()):
                raise faults[i]
    matrix = table.assemble(values, found, labels, [])
    places = [(columns[j].field, columns[j].entry) for j in data]
    if all(field for field, _ in places):
        matrix.as_stored = lambda new: _refilled(datasets.load(path, options), places, new, arrow)
    return totals.set_aside(matrix, range(1, length + 1), faults)


def _refilled(whole: Any, places: list[tuple[Any, Any]], values: Any, arrow: Any) -> Any:
    """The file's own table, with each column of `values` at its field and entry."""
    arrays, about = {}, whole.schema.pandas_metadata
    for name, group in itertools.groupby(enumerate(places), lambda pair: pair[1][0]):
        columns, entries = zip(*((j, entry) for j, (_, entry) in group), strict=True)
        if entries == (None,):
            arrays[name] = arrow.array(values[:, columns[0]], from_pandas=True)
            continue
        sizes, flat = _lists(whole[name])
        block = np.full((len(sizes), sizes.max()), np.nan)
        block[sizes > 0] = _numbers(flat).reshape(-1, sizes.max())
        block[:, entries] = values[:, columns]
        full = (sizes > 0) | ~np.isnan(block).all(1)
        ends, nulls = np.r_[0, np.cumsum(full)] * sizes.max(), whole[name].is_null().to_numpy()
        flat = arrow.array(block[full].ravel(), from_pandas=True)
        arrays[name] = arrow.ListArray.from_arrays(ends, flat, mask=arrow.array(nulls & ~full))
    # Other programs' notes on the types would be out of date. That of pandas is mended.
    notes = {key: note for key, note in (whole.schema.metadata or {}).items() if key == b"geo"}
    for entry in about["columns"] if about else ():
        if (array := arrays.get(entry.get("field_name"))) is not None:
            entry["numpy_type"] = "float64" if _is_number(array.type) else "object"
    notes |= {b"pandas": json.dumps(about)} if about else {}
    fields = (
        arrow.field(f.name, arrays[f.name].type) if f.name in arrays else f for f in whole.schema
    )
    found = [arrays.get(name, whole[name]) for name in whole.schema.names]
    return arrow.table(found, schema=arrow.schema(fields, notes))


def _from_cells(matrix: Matrix, arrow: Any) -> Any:
    """A name that is empty or repeats is made unique."""
    columns: list[Any] = list(np.ascontiguousarray(matrix.values.T))
    for position, labels in sorted(matrix.labels.items()):
        columns.insert(position, labels)
        typed = [getattr(cell, "value", cell or None) for cell in labels]
        with contextlib.suppress(arrow.ArrowException, OverflowError):  # of several types
            columns[position] = arrow.array(typed)
    given = names_of(matrix.header, matrix.labels) if matrix.header else range(len(columns))
    names, seen = [], Counter[str]()
    for name in map(str, given):
        while seen[name := name or "index"]:
            seen[name] += 1
            name = f"{name}.{seen[name] - 1}"
        seen[name] += 1
        names.append(name)
    return arrow.table(columns, names)


def write(path: Path, matrix: Matrix) -> None:
    arrow, parquet = (require(name, "writing Parquet") for name in ("pyarrow", "pyarrow.parquet"))
    with contextlib.suppress(arrow.ArrowNotImplementedError):  # Parquet lacks some of Arrow's types
        if matrix.as_stored:
            return parquet.write_table(matrix.as_stored(matrix.values), path)
    parquet.write_table(_from_cells(matrix, arrow), path)
