"""Binary array formats. Each lists its arrays' shapes first, so a huge one is never loaded."""

from __future__ import annotations

import contextlib
import math
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse
import torch

from .._checks import as_tensor, is_narrow
from .._estimators.blocks import has_long_shape
from .._estimators.inputs import BLOCK
from .._networks.sources import flatten
from .._optional import require
from . import hdf5, matlab, pickles, text
from .source import Catalogue, Matrix, Options

_PER_LINE = 128  # bytes that the estimators keep for each row of a long matrix


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    return shape, dtype


def _npy_shape(file: IO[bytes]) -> tuple[int, ...] | None:
    """None if the array is not numbers."""
    shape, dtype = _npy_header(file)
    return shape if dtype.kind in "biufc" or is_narrow(dtype) else None


def npy_kind(archive: zipfile.ZipFile, name: str) -> np.dtype | None:
    """The type of an array in an .npz file; None for a sparse matrix, which has no name."""
    if not name:
        return None
    with archive.open(f"{name}.npy") as file:
        return _npy_header(file)[1]


def _npy(path: Path, options: Options) -> Catalogue:
    with path.open("rb") as file:
        shape = _npy_shape(file)
    if shape is None:
        raise ValueError("the array holds text, records or Python objects, which are not loaded")
    # A long matrix is read in blocks, so it can stay in its file.
    mapped = len(shape) == 2 and has_long_shape(shape, sparse=False)
    shapes = {options.key or "": shape}
    return Catalogue(shapes, lambda _: np.load(path, "r" if mapped else None), mapped=mapped)


def _npz(path: Path, options: Options) -> Catalogue:
    shapes = {}
    with zipfile.ZipFile(path) as archive:
        is_sparse = {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist())
        if is_sparse and options.key != "data":
            options.admit_archive(path)
            matrix, name = scipy.sparse.load_npz(path), options.key or ""
            size = sum(item.file_size for item in archive.infolist())
            return Catalogue({name: matrix.shape}, lambda _: matrix, {name: size})
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                if (shape := _npy_shape(file)) is not None:
                    shapes[member.removesuffix(".npy")] = shape

    def load(name: str) -> Any:
        with np.load(path, allow_pickle=False) as arrays:
            return arrays[name]

    return Catalogue(shapes, load)


def market(path: Path, options: Options) -> Catalogue:
    """The MatrixMarket format."""
    # By name: SciPy's reader aborts the process on some streams.
    rows, columns, entries, _, _, symmetry = scipy.io.mminfo(path)
    entries *= 1 if symmetry == "general" else 2
    name = options.key or ""
    return Catalogue({name: (rows, columns)}, lambda _: scipy.io.mmread(path), {name: 24 * entries})


def _pt(path: Path, options: Options) -> Catalogue:
    pickles.admit(path, options)
    pickles.warn_of_old_torch(path)
    contents, unread = pickles.load(path)
    if not (tensors := dict(flatten(contents, "", optimisers=True))) and unread:
        raise pickles.refusal(unread)
    shapes = {name: tuple(tensor.shape) for name, tensor in tensors.items()}
    return Catalogue(shapes, lambda name: tensors[name].to_dense())


def _safetensors(path: Path, options: Options) -> Catalogue:
    file = require("safetensors", "reading safetensors").safe_open(path, "pt")
    shapes = {name: tuple(file.get_slice(name).get_shape()) for name in list(file.keys())}
    return Catalogue(shapes, file.get_tensor)


FORMATS = {
    ".npy": _npy,
    ".npz": _npz,
    ".mat": matlab.catalogue,
    ".mtx": market,
    ".h5ad": hdf5.anndata,
    ".pt": _pt,
    ".pth": _pt,
    ".safetensors": _safetensors,
}


def format_of(path: Path) -> str | None:
    """The key in `FORMATS`, if the file holds arrays."""
    if (suffix := path.suffix.lower()) in FORMATS:
        return suffix
    with contextlib.suppress(OSError, EOFError, zlib.error), text.open_bytes(path) as file:
        return ".mtx" if file.read(14).lower() == b"%%matrixmarket" else None
    return None


def read(path: Path, options: Options) -> Matrix:
    shapes, load, sparse, labels, mapped = FORMATS[format_of(path) or ""](path, options)
    axes = {name: sum(side > 1 for side in shape) * all(shape) for name, shape in shapes.items()}
    most = min(max(axes.values(), default=0), 2)
    name = options.choose(list(shapes), [name for name in shapes if axes[name] >= most], "array")
    shape = shapes[name]
    dense = 8 * math.prod(shape)
    stays = mapped or (name in sparse and options.sparse)
    long = stays and len(shape) == 2 and dense > 8 * BLOCK and has_long_shape(shape, sparse=True)
    needs = dense
    if long:
        held = 0 if mapped else 3 * sparse[name] + _PER_LINE * max(shape)
        needs = max(8 * min(shape) ** 2, held)
    options.admit(needs, f"an array of shape {shape}")
    if not dense:
        raise ValueError(f"the array is empty (shape {shape}), but a matrix with entries is needed")
    values = load(name)
    if scipy.sparse.issparse(values):
        values = scipy.sparse.csr_array(values) if long else values.toarray()
        if long and len(np.unique(values.nonzero()[shape[0] < shape[1]])) <= min(shape) + 1:
            options.admit(dense, f"an array of shape {shape} with so few entries")
    if isinstance(values, torch.Tensor) or (is_narrow(values.dtype) and not long):
        values = as_tensor(name, values).detach().resolve_conj()
        # NumPy lacks these types. Widening is exact.
        narrow = values.is_floating_point() and values.dtype.itemsize < 4
        values = (values.float() if narrow and values.dtype != torch.float16 else values).numpy()
    values = values if values.ndim == 2 or axes[name] > 2 else values.squeeze()
    notes = [f"Read the array {name!r}."] if len(shapes) > 1 else []
    if labels and len(shape) == 2:
        rows, columns = labels(name)
        return Matrix(values, [["", *columns]], {0: rows}, notes=notes)
    return Matrix(values if values.ndim >= 2 else values.reshape(-1, 1), notes=notes)
