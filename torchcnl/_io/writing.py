"""Writes a matrix, in the format that its name ends in."""

from __future__ import annotations

import csv
import datetime
import gzip
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from .._files import atomic
from .._optional import require
from . import arrow, cells
from .source import Matrix

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}
_PACKAGES = {".xlsx": "openpyxl", ".safetensors": "safetensors", ".parquet": "pyarrow"}
TABLES = (*_DELIMITERS, ".xlsx", ".parquet")
SUFFIXES = (*_DELIMITERS, *_PACKAGES, ".npy", ".npz", ".mat", ".pt")
_DATES = datetime.date, datetime.time, datetime.timedelta
_SHEET_ROWS, _SHEET_COLUMNS = 1 << 20, 1 << 14


def format_of(path: Path) -> str:
    name = path.name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    if suffix not in (_DELIMITERS if name.endswith(".gz") else SUFFIXES):
        raise ValueError(f"{path}: the output must end in one of {', '.join(SUFFIXES)}")
    if suffix in _PACKAGES:
        require(_PACKAGES[suffix], f"writing {suffix}")
    return suffix


def write(path: Path, matrix: Matrix, name: str, force: bool) -> None:
    """`name` is that of the array or the sheet, in formats that have one."""
    matrix = matrix.with_all_rows()
    suffix, values = format_of(path), np.ascontiguousarray(matrix.values)
    if np.iscomplexobj(values) and suffix in TABLES:
        raise ValueError(f"{path}: a table cannot hold complex numbers; write .npy instead")
    if values.ndim > 2 and suffix in TABLES:
        raise ValueError(f"{path}: a table cannot hold a stack of matrices; write .npy instead")
    if values.dtype == complex and suffix == ".safetensors":
        raise ValueError(f"{path}: safetensors has no double-precision complex type; write .npy")
    with atomic(path, force) as draft:
        if suffix in _DELIMITERS:
            _write_text(draft, matrix, _DELIMITERS[suffix])
        elif suffix == ".xlsx":
            _write_sheet(draft, matrix, name)
        elif suffix == ".parquet":
            arrow.write(draft, matrix)
        elif suffix == ".npy":
            np.save(draft, values)
        elif suffix == ".npz":
            np.savez(draft, **{name: values})  # type: ignore[arg-type]
        elif suffix == ".mat":
            require("scipy.io", "writing .mat").savemat(draft, {name: values})
        elif suffix == ".pt":
            torch.save(torch.from_numpy(values), draft)
        else:
            require("safetensors.numpy", "writing safetensors").save_file({name: values}, draft)


def _rows(matrix: Matrix) -> Iterator[list[Any]]:
    yield from matrix.header
    labels = sorted(matrix.labels.items())
    for i, values in enumerate(matrix.values):
        row = values.tolist()
        for j in np.flatnonzero(np.isnan(values)):  # in rows that were set aside
            row[j] = ""
        for position, column in labels:
            row.insert(position, column[i])
        yield row


def _as_text(cell: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a label as a formula."""
    risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    risky = risky and any(map(str.isalnum, cell))  # a sign alone, such as a strand's, is not run
    return f"'{cell}" if risky and not cells.could_be_number(cell) else cell


def _write_text(path: Path, matrix: Matrix, delimiter: str) -> None:
    opener: Any = gzip.open if path.suffix == ".gz" else open
    with opener(path, "wt", encoding="utf-8", newline="") as file:
        rows = (map(_as_text, row) for row in _rows(matrix))
        # The writer quotes only the characters of its own line ending, so it is given both.
        lines = SimpleNamespace(write=lambda line: file.write(line[:-2] + "\n"))
        # With spaces, an empty cell needs quotes to be seen.
        quoting: Any = csv.QUOTE_NONNUMERIC if delimiter == " " else csv.QUOTE_MINIMAL
        csv.writer(lines, delimiter=delimiter, quoting=quoting).writerows(rows)


def _write_sheet(path: Path, matrix: Matrix, name: str) -> None:
    rows, columns = matrix.values.shape
    if rows + len(matrix.header) > _SHEET_ROWS or columns + len(matrix.labels) > _SHEET_COLUMNS:
        raise ValueError(f"{rows:,} x {columns:,} is more than a sheet holds; write CSV or .npy")
    openpyxl = require("openpyxl", "writing xlsx")
    book = openpyxl.Workbook(write_only=True)
    sheet, kinds = book.create_sheet(name), openpyxl.cell

    def label(text: str) -> Any:
        if not text:
            return None
        value = getattr(text, "value", cells.number(text, "."))
        if isinstance(value, _DATES) and not getattr(value, "tzinfo", None):
            return value
        # A sheet has 15 digits, and drops the zeros in front of a number.
        if isinstance(value, int | float) and abs(value) < 1e15 and cells.text(value) == text:
            return value
        cell = kinds.WriteOnlyCell(sheet, kinds.cell.ILLEGAL_CHARACTERS_RE.sub(" ", text))
        cell.data_type = "s"  # never a formula
        return cell

    for row in _rows(matrix):
        sheet.append([label(cell) if isinstance(cell, str) else cell for cell in row])
    book.save(path)
