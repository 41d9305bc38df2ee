"""Opens a checkpoint, in one file or in shards, so that its layers can be read one at a time."""

from __future__ import annotations

import json
import math
import re
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .. import _checks
from .._networks.sources import store_of
from .._networks.stored import Slot, Store
from .._optional import require
from . import arrays, pickles
from .source import Options, listing, naturally

_MAPPED = 1 << 25  # bytes read, after which the file is mapped afresh to let its pages go
_PICKLES = (".pt", ".pth", ".bin", ".ckpt", ".tar")
_NO_WEIGHTS = re.compile(r"optimizer|scheduler|scaler|training_args|rng_state")  # of a trainer
# The kind of each safetensors type is all that counts here. Any other is a kind of float.
_KINDS = {"BOOL": torch.bool, "I64": torch.int64, "U8": torch.uint8}


def _pickled(path: Path, options: Options, first: bool) -> Store:
    if not (mapped := pickles.is_mappable(path)):
        pickles.admit(path, options)
    if first:
        pickles.warn_of_old_torch(path)
    contents, unread = pickles.load(path, mapped)
    store = store_of(contents if isinstance(contents, dict) else {path.stem: contents})
    if unread and not store.slots:
        raise pickles.refusal(unread)
    if unread and first:
        warnings.warn(f"{path}: objects were left unread ({listing(unread)})", stacklevel=1)
    return store


def _safetensors(path: Path, options: Options, first: bool) -> Store:
    file = require("safetensors", "reading safetensors").safe_open(str(path), "pt")
    slots = {}
    for name in sorted(file.keys(), key=naturally):
        kind = (part := file.get_slice(name)).get_dtype()
        dtype = _KINDS.get(kind, torch.int32 if kind[0] in "IU" else None)
        slots[name] = Slot(tuple(part.get_shape()), dtype)
    return Store(slots, file.get_tensor)


def _npz(path: Path, options: Options, first: bool) -> Store:
    shapes, load, *_ = arrays.FORMATS[".npz"](path, options)
    with zipfile.ZipFile(path) as archive:
        kinds = {name: arrays.npy_kind(archive, name) for name in shapes}

    def tensor(name: str) -> Tensor:
        array = load(name if name in shapes else "")
        array = array.toarray() if scipy.sparse.issparse(array) else array
        return _checks.as_tensor(name, array, copy=False)

    def dtype(kind: np.dtype | None) -> torch.dtype | None:
        return None if kind is None else _checks.as_tensor("", np.empty(0, kind)).dtype

    return Store({n or path.stem: Slot(s, dtype(kinds[n])) for n, s in shapes.items()}, tensor)


_OPENERS: dict[str, Callable[[Path, Options, bool], Store]] = {
    ".safetensors": _safetensors,
    ".npz": _npz,
    **dict.fromkeys(_PICKLES, _pickled),
}


def files_of(path: Path) -> list[Path]:
    """The file itself, those that an index names, or those of a folder."""
    if path.is_dir():
        for kinds in ((".safetensors",), _PICKLES, (".npz",)):
            found = [file for file in sorted(path.iterdir()) if not _NO_WEIGHTS.match(file.name)]
            endings = tuple(f"{kind}.index.json" for kind in kinds)
            if index := [file for file in found if file.name.endswith(endings)]:
                # Saving in one file leaves an older index behind, which transformers ignores too.
                if (whole := index[0].with_suffix("").with_suffix("")).is_file():
                    warnings.warn(f"{index[0]} is out of date beside {whole.name}", stacklevel=1)
                return [whole] if whole.is_file() else files_of(index[0])
            if shards := [file for file in found if file.suffix.lower() in kinds]:
                if others := [f.name for f in found if f.suffix in _OPENERS and f not in shards]:
                    warnings.warn(f"{path}: {listing(others)} was not read", stacklevel=1)
                counts = {int(m[1]) for f in shards if (m := re.search(r"\d-of-(\d+)", f.name))}
                if len(shards) < sum(counts):
                    raise ValueError(f"{path} has only {len(shards)} of {sum(counts)} shards")
                return shards
        raise ValueError(f"{path}: the folder has no file that ends in {', '.join(_OPENERS)}")
    if not path.is_file():
        raise ValueError(f"{path}: there is no such file")
    if path.suffix.lower() in _OPENERS:
        return [path]
    if path.suffix.lower() != ".json":
        raise ValueError(f"{path}: give a folder, an index, or a file in {', '.join(_OPENERS)}")
    try:
        names = sorted(set(json.loads(path.read_text("utf-8-sig"))["weight_map"].values()))
        inside = all(Path(name).name == name and Path(name).suffix in _OPENERS for name in names)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ValueError(f'{path}: an index of shards needs a "weight_map" of files') from None
    if not inside:
        raise ValueError(f"{path}: an index may name only checkpoints in its own folder")
    return [file for name in names for file in files_of(path.with_name(name))]


class Checkpoint:
    """Only one file is open at a time."""

    def __init__(self, files: list[Path], options: Options) -> None:
        self._options, self._homes, slots = options, dict[str, Path](), dict[str, Slot]()
        for path in files:
            self._open(path, first=True)
            for name, slot in self._file.slots.items():
                if self._homes.setdefault(name, path) != path:
                    raise ValueError(
                        f"{self._homes[name]} and {path.name} both hold {name!r}, so they are no "
                        "shards of one checkpoint; name one file"
                    )
                slots[name] = slot
        order = sorted(slots, key=naturally) if len(files) > 1 else slots
        self.store = Store({name: slots[name] for name in order}, self._load)

    def _open(self, path: Path, first: bool = False) -> None:
        self._file = Store({}, self._load)
        try:
            self._file = _OPENERS[path.suffix.lower()](path, self._options, first)
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # each reader has kinds of its own
            raise ValueError(f"{path}: not a checkpoint that can be read: {error}") from error
        self._path, self._read = path, 0
        self._maps = path.suffix.lower() == ".safetensors" or pickles.is_mappable(path)

    def _load(self, name: str) -> Tensor:
        if self._homes[name] != self._path or (self._maps and self._read > _MAPPED):
            self._open(self._homes[name])
        tensor = self._file.load(name)
        self._read += math.prod(self._file.slots[name].shape) * tensor.element_size()
        return tensor
