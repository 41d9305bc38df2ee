"""Files of `torch.save`, read without running any code from them."""

from __future__ import annotations

import contextlib
import pickle
import warnings
import zipfile
from collections import OrderedDict
from pathlib import Path
from typing import Any

import torch

from .source import Options, listing


class _Unread:
    """Stands in for a class or function that is not torch's own, and keeps nothing."""

    def __init__(self, *_: object) -> None:
        pass

    def __setstate__(self, _: object) -> None:
        pass


class _Items:
    """The same for a kind of dictionary, whose items follow it in the file."""

    def __new__(cls, *_: object) -> Any:
        return OrderedDict()


class _Entries:
    """And for a kind of list."""

    def __new__(cls, *_: object) -> Any:
        return []


def _stand_in(name: str) -> type:
    if name.lower().endswith(("dict", "cfgnode", "munch")):
        return _Items
    return _Entries if name.lower().endswith(("deque", "list")) else _Unread


def warn_of_old_torch(path: Path) -> None:
    if torch.torch_version.TorchVersion(torch.__version__) < "2.10.0a0":
        warnings.warn(
            f"{path} is a pickle, and in torch {torch.__version__} a crafted one can run code even "
            "with weights_only=True (GHSA-63cw-57p8-fm3p); upgrade to 2.10, or trust the file",
            stacklevel=2,
        )


def is_mappable(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return all(item.compress_type == zipfile.ZIP_STORED for item in archive.infolist())


def admit(path: Path, options: Options) -> None:
    """For a file that is read whole."""
    if zipfile.is_zipfile(path):
        options.admit_archive(path)
    options.admit(path.stat().st_size, "the file")


def load(path: Path, mapped: bool = False) -> tuple[Any, list[str]]:
    """Its contents, and the names of the objects that were left unread."""
    unread: list[str] = []
    with contextlib.suppress(ValueError, pickle.UnpicklingError):  # then `load` says why
        unread = sorted(torch.serialization.get_unsafe_globals_in_checkpoint(path))
    stand_ins: list[Any] = [(_stand_in(name), name) for name in unread]
    try:
        with (
            torch.serialization.safe_globals(stand_ins),
            torch.sparse.check_sparse_tensor_invariants(),
        ):
            return torch.load(path, "cpu", weights_only=True, mmap=mapped), unread
    except pickle.UnpicklingError:
        raise refusal(unread) from None


def refusal(unread: list[str]) -> ValueError:
    found = f" ({listing(unread)})" if unread else ""
    return ValueError(
        f"the file is damaged or holds more than tensors{found}, and other objects are not "
        "unpickled; save a tensor or a state dict"
    )
