"""MATLAB files."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from .._optional import require
from .hdf5 import members
from .source import Catalogue, Options

_NUMBERS = ("double", "single", "int", "uint", "logical", "sparse")
_COMPRESSED, _SPARSE = 15, 5  # miCOMPRESSED and mxSPARSE_CLASS


def catalogue(path: Path, options: Options) -> Catalogue:
    if scipy.io.matlab.matfile_version(str(path))[0] == 2:
        return _hdf5(path)
    try:
        listed = scipy.io.whosmat(path)
    except (TypeError, ValueError):  # it cannot list an object, such as a string; loadmat skips it
        options.admit(path.stat().st_size, "the file")
        found = {n: v for n, v in scipy.io.loadmat(path).items() if not n.startswith("__")}
        arrays = ((name, v) for name, v in found.items() if hasattr(v, "dtype"))
        shapes = {name: v.shape for name, v in arrays if v.dtype.kind in "biufc"}
        return Catalogue(shapes, found.__getitem__)
    sizes = dict(zip((entry[0] for entry in listed), _sparse_sizes(path), strict=False))
    # Names with two underscores are MATLAB's own, such as the bytes behind a function handle.
    listed = [(n, shape, kind) for n, shape, kind in listed if not n.startswith("__")]
    shapes = {name: shape for name, shape, kind in listed if kind.startswith(_NUMBERS)}
    sparse = [name for name, _, kind in listed if kind == "sparse" or sizes.get(name)]
    stored = {name: sizes.get(name) or path.stat().st_size for name in sparse}
    return Catalogue(shapes, lambda n: scipy.io.loadmat(path, variable_names=[n])[n], stored)


def _sparse_sizes(path: Path) -> Iterator[int]:
    """For each variable of format 5, its unpacked bytes if it is sparse, and else 0.

    SciPy lists a sparse logical matrix as "logical", like a dense one.
    """
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
        while order and len(tag := file.read(8)) == 8:
            (kind, length), start = struct.unpack(f"{order}2I", tag), file.tell()
            head = file.read(min(length, 4096))
            head = zlib.decompressobj().decompress(head, 20) if kind == _COMPRESSED else tag + head
            _, size, _, _, flags = struct.unpack(f"{order}5I", head[:20].ljust(20, b"\0"))
            yield size if flags & 0xFF == _SPARSE else 0
            file.seek(start + length)


def _hdf5(path: Path) -> Catalogue:
    """Format 7.3, which stores dense arrays transposed, and sparse ones by columns."""
    h5py = require("h5py", "reading a MATLAB 7.3 file")

    def numbers(dataset: Any) -> Any:
        value = dataset[()].T
        return value["real"] + 1j * value["imag"] if value.dtype.names else value

    def load(name: str) -> Any:
        with h5py.File(path, "r") as file:
            if name not in stored:
                return numbers(file[name])
            parts = members(file[name])  # one without entries has only its columns' starts
            data, rows = (
                numbers(parts[n]).ravel() if n in parts else np.zeros(0, int)
                for n in ("data", "ir")
            )
            starts = parts["jc"][()].ravel().astype(np.int64)
            matrix = scipy.sparse.csc_array((data, rows.astype(np.int64), starts), shapes[name])
            matrix.check_format()
            return matrix

    shapes: dict[str, tuple[int, ...]] = {}
    stored = {}
    with h5py.File(path, "r") as file:
        for name, item in members(file).items():
            kind = np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()
            if not kind.startswith(_NUMBERS):
                continue
            if isinstance(item, h5py.Dataset):  # an empty one holds its dimensions
                shapes[name] = (0, 0) if item.attrs.get("MATLAB_empty", 0) else item.shape[::-1]
            elif "MATLAB_sparse" in item.attrs and "jc" in (parts := members(item)):
                shapes[name] = int(np.ravel(item.attrs["MATLAB_sparse"])[0]), parts["jc"].size - 1
                stored[name] = sum(part.nbytes for part in parts.values())
    return Catalogue(shapes, load, stored)
