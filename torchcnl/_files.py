"""Writes a file whole or not at all."""

from __future__ import annotations

import contextlib
import os
import secrets
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path


def check_target(path: Path, force: bool) -> None:
    if not path.parent.is_dir():
        raise ValueError(f"{path}: the folder {path.parent} does not exist")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file; name a file to write")
    if os.path.lexists(path) and not force:
        raise ValueError(f"{path} exists; pass --force to overwrite it")


@contextlib.contextmanager
def atomic(path: Path, force: bool) -> Iterator[Path]:
    """A path to write to, which then takes the place of `path` in one step."""
    draft = path.with_name(f".{secrets.token_hex(6)}{path.suffix.lower()}")
    # By default these signals end the process on the spot, which would leave the draft behind.
    stops = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    stops = [stop for stop in stops if is_main and signal.getsignal(stop) is signal.SIG_DFL]
    try:
        for stop in stops:
            signal.signal(stop, lambda number, _: sys.exit(128 + number))
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if not force:
            try:
                os.link(draft, path)  # fails if the file has appeared meanwhile
                return
            except OSError:  # or if the file system has no links
                check_target(path, force)
        elif path.exists():
            draft.chmod(path.stat().st_mode)
        os.replace(draft, path)
    except OSError as error:
        raise ValueError(f"{path} could not be written: {error.strerror or error}") from error
    finally:
        draft.unlink(missing_ok=True)
        for stop in stops:
            signal.signal(stop, signal.SIG_DFL)
