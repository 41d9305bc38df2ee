"""Opens a checkpoint, so that its layers can be read one at a time."""

from __future__ import annotations

import pickle
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._networks.weights import Weights
from .._optional import require
from . import arrays
from .source import Options

_MAPPED = 1 << 25  # bytes read, after which the file is mapped afresh to let its pages go


def _pickled(path: Path) -> Weights:
    try:
        with torch.sparse.check_sparse_tensor_invariants():
            stored = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError:
        raise ValueError(
            "it holds more than tensors, and other objects are not unpickled; save a state dict"
        ) from None
    return Weights.of(stored if isinstance(stored, dict) else {path.stem: stored})


def _safetensors(path: Path) -> Weights:
    file = require("safetensors", "reading safetensors").safe_open(path, "pt")
    parts = {name: file.get_slice(name) for name in file.offset_keys()}
    shapes = {
        n: part.get_shape()
        for n, part in parts.items()
        if part.get_dtype()[0] in "FC" or part.get_dtype() == "BF16"
    }
    return Weights(
        dict(sorted(shapes.items(), key=lambda item: _naturally(item[0]))), file.get_tensor
    )


def _naturally(name: str) -> list[str]:
    """The format keeps no order, so layer 2 is put before layer 10."""
    return [part.zfill(12) if part.isdecimal() else part for part in name.split(".")]


def _npz(path: Path) -> Weights:
    shapes, load, _ = arrays.FORMATS[".npz"](path, Options(max_mb=np.inf))
    return Weights(shapes, lambda name: _checks.as_tensor(name, load(name), copy=False))


_OPENERS: dict[str, Callable[[Path], Weights]] = {
    ".safetensors": _safetensors,
    ".npz": _npz,
    **dict.fromkeys((".pt", ".pth", ".bin", ".ckpt", ".tar"), _pickled),
}


class Checkpoint:
    def __init__(self, path: Path) -> None:
        if path.suffix.lower() not in _OPENERS:
            raise ValueError(f"{path}: a checkpoint must end in one of {', '.join(_OPENERS)}")
        if not path.is_file():
            raise ValueError(f"{path}: there is no such file")
        self._path, self._read = path, 0
        self._file = self._open()
        self._maps = path.suffix.lower() == ".safetensors" or zipfile.is_zipfile(path)

    def _open(self) -> Weights:
        try:
            return _OPENERS[self._path.suffix.lower()](self._path)
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # each reader has kinds of its own
            raise ValueError(f"{self._path}: not a checkpoint that can be read: {error}") from error

    def _load(self, name: str) -> Tensor:
        if self._maps and self._read > _MAPPED:
            self._file, self._read = self._open(), 0
        tensor = self._file.load(name)
        self._read += tensor.numel() * tensor.element_size()
        return tensor

    def weights(self) -> Weights:
        return Weights(self._file.shapes, self._load)
