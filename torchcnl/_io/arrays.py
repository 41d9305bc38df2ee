"""Binary array formats. Each lists its arrays' shapes first, so a huge one is never loaded."""

from __future__ import annotations

import math
import pickle
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from .._optional import require
from .source import Matrix, Options

Shapes = dict[str, tuple[int, ...]]
Catalogue = tuple[Shapes, Callable[[str], Any]]
_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical", "sparse")


def _npy_shape(file: IO[bytes]) -> tuple[int, ...] | None:
    """None if the array is not numbers."""
    old = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    return shape if dtype.kind in "biufc" else None


def _npy(path: Path, options: Options) -> Catalogue:
    with path.open("rb") as file:
        shape = _npy_shape(file)
    if shape is None:
        raise ValueError("the array holds text, records or Python objects, which are not loaded")
    return {options.key or "": shape}, lambda _: np.load(path, allow_pickle=False)


def _npz(path: Path, options: Options) -> Catalogue:
    shapes = {}
    with zipfile.ZipFile(path) as archive:
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                if (shape := _npy_shape(file)) is not None:
                    shapes[member.removesuffix(".npy")] = shape

    def load(name: str) -> Any:
        with np.load(path, allow_pickle=False) as arrays:
            return arrays[name]

    return shapes, load


def _mat(path: Path, options: Options) -> Catalogue:
    import scipy.io

    if scipy.io.matlab.matfile_version(str(path))[0] == 2:
        return _hdf5_mat(path)

    def load(name: str) -> Any:
        value = scipy.io.loadmat(path, variable_names=[name])[name]
        return value.toarray() if hasattr(value, "toarray") else value

    listed = scipy.io.whosmat(path)
    return {name: shape for name, shape, kind in listed if kind.startswith(_MATLAB_NUMBERS)}, load


def _hdf5_mat(path: Path) -> Catalogue:
    """MATLAB's format 7.3, which stores arrays transposed."""
    h5py = require("h5py", "reading a MATLAB 7.3 file")

    def load(name: str) -> Any:
        with h5py.File(path, "r") as file:
            value = file[name][()].T
        return value["real"] + 1j * value["imag"] if value.dtype.names else value

    with h5py.File(path, "r") as file:
        # Links and external storage would read other files.
        names = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        shapes = {
            name: item.shape[::-1]
            for name in names
            if isinstance(item := file[name], h5py.Dataset)
            and not (item.external or item.is_virtual)
            and np.bytes_(item.attrs.get("MATLAB_class", "double"))
            .decode()
            .startswith(_MATLAB_NUMBERS)
        }
    return shapes, load


def _tensors(value: Any, name: str = "") -> Iterator[tuple[str, torch.Tensor]]:
    if isinstance(value, torch.Tensor):
        yield name, value
    elif isinstance(value, dict | list | tuple):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _tensors(item, f"{name}.{key}" if name else str(key))


def _pt(path: Path, options: Options) -> Catalogue:
    if zipfile.is_zipfile(path):
        options.admit_archive(path)
    options.admit(path.stat().st_size, "the file")
    try:
        with torch.sparse.check_sparse_tensor_invariants():
            tensors = dict(_tensors(torch.load(path, map_location="cpu", weights_only=True)))
    except pickle.UnpicklingError:
        raise ValueError(
            "the file is damaged or holds more than tensors, and other objects are not unpickled; "
            "save a tensor or a state dict"
        ) from None
    return {name: tuple(t.shape) for name, t in tensors.items()}, lambda name: tensors[
        name
    ].to_dense()


def _safetensors(path: Path, options: Options) -> Catalogue:
    file = require("safetensors", "reading safetensors").safe_open(path, "pt")
    names = file.keys()
    return {name: tuple(file.get_slice(name).get_shape()) for name in names}, file.get_tensor


FORMATS = {
    ".npy": _npy,
    ".npz": _npz,
    ".mat": _mat,
    ".pt": _pt,
    ".pth": _pt,
    ".safetensors": _safetensors,
}


def read(path: Path, options: Options) -> Matrix:
    shapes, load = FORMATS[path.suffix.lower()](path, options)
    axes = {name: sum(side > 1 for side in shape) for name, shape in shapes.items()}
    most = min(max(axes.values(), default=0), 2)
    name = options.choose(list(shapes), [name for name in shapes if axes[name] >= most], "array")
    shape = shapes[name]
    options.admit(8 * math.prod(shape), f"an array of shape {shape}")
    if axes[name] > 2 or not math.prod(shape):
        raise ValueError(f"the array has shape {shape}, but one matrix with entries is needed")
    values = load(name)
    if isinstance(values, torch.Tensor):
        values = values.detach().resolve_conj()
        # NumPy lacks these types. Widening is exact.
        narrow = values.is_floating_point() and values.dtype.itemsize < 4
        values = (values.float() if narrow and values.dtype != torch.float16 else values).numpy()
    values = values if values.ndim == 2 else values.squeeze()
    notes = [f"Read the array {name!r}."] if len(shapes) > 1 else []
    return Matrix(values if values.ndim == 2 else values.reshape(-1, 1), notes=notes)
