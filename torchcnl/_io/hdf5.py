"""AnnData's .h5ad files, and what all HDF5 formats need."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .._optional import require
from .source import Catalogue, Options


def members(group: Any) -> dict[str, Any]:
    """Without links and external storage, which would read other files."""
    link = require("h5py", "reading HDF5").HardLink
    items = {name: group[name] for name in group if isinstance(group.get(name, getlink=True), link)}
    return {
        name: item
        for name, item in items.items()
        if not (getattr(item, "external", 0) or getattr(item, "is_virtual", 0))
    }


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _items(file: Any) -> dict[str, Any]:
    """Two levels of the file. Before anndata 0.7 the raw counts were called ``raw.X``."""
    found = {name.replace("raw.", "raw/"): item for name, item in members(file).items()}
    for folder in ("layers", "raw", "obsm"):
        if hasattr(found.get(folder), "keys"):
            found |= {f"{folder}/{name}": item for name, item in members(found[folder]).items()}
    return found


def _sparse_kind(item: Any) -> str | None:
    kind = _text(item.attrs.get("encoding-type", item.attrs.get("h5sparse_format", "")))[:3]
    return kind if kind in ("csr", "csc") else None


def _index(table: Any, length: int, options: Options) -> list[str]:
    """That of a data frame: a group of columns or, in old files, an array of records."""
    parts: dict[str, Any]
    if hasattr(table, "keys"):
        column = members(table).get(_text(table.attrs.get("_index", "_index")))
        parts = members(column) if hasattr(column, "keys") else {"values": column}
    else:
        fields = getattr(getattr(table, "dtype", None), "names", None)
        parts = {"values": table if fields else None}
    column = parts.get("codes", parts.get("values"))
    if column is None or column.shape != (length,):
        return list(map(str, range(length)))
    options.admit(sum(part.nbytes for part in parts.values()) + 64 * length, "the labels")
    values = column[column.dtype.names[0]] if column.dtype.names else column[()]
    return list(map(_text, parts["categories"][()][values] if "codes" in parts else values))


def anndata(path: Path, options: Options) -> Catalogue:
    """Rows are cells and columns are genes. Without a key, the matrix is X."""
    h5py = require("h5py", "reading an .h5ad file")
    shapes, stored = {}, {}
    with h5py.File(path, "r") as file:
        for name, item in _items(file).items():
            if name not in ("X", "raw/X") and not name.startswith(("layers/", "obsm/")):
                continue
            if _sparse_kind(item):
                sides = item.attrs.get("shape", item.attrs.get("h5sparse_shape"))
                shapes[name] = tuple(map(int, sides))
                stored[name] = sum(part.nbytes for part in members(item).values())
            elif isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "biufc":
                shapes[name] = item.shape
    if options.key is None and "X" in shapes:
        shapes = {"X": shapes["X"]}

    def load(name: str) -> Any:
        with h5py.File(path, "r") as file:
            if name not in stored:
                return _items(file)[name][()]
            options.admit(stored[name], "the sparse matrix")
            parts = members(item := _items(file)[name])
            arrays = tuple(np.asarray(parts[part]) for part in ("data", "indices", "indptr"))
            matrix = getattr(scipy.sparse, f"{_sparse_kind(item)}_array")(arrays, shapes[name])
            matrix.check_format()
            return matrix

    def labels(name: str) -> tuple[list[str], list[str]]:
        with h5py.File(path, "r") as file:
            items, (rows, columns) = _items(file), shapes[name][-2:]
            genes = items.get("raw/var" if name == "raw/X" else "var")
            genes = None if name.startswith("obsm/") else genes
            return _index(items.get("obs"), rows, options), _index(genes, columns, options)

    return Catalogue(shapes, load, stored, labels)
