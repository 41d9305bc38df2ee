"""What a reader is asked for, and what it returns."""

from __future__ import annotations

import functools
import itertools
import re
import zipfile
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from .. import _memory

DEFAULT_MAX_MB = 1024.0
_LISTED = 8
_memory_cap = functools.cache(_memory.room)


@dataclass(frozen=True)
class Options:
    """The command line's reading flags. None leaves a choice to the file."""

    key: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int = 0
    keep: Collection[str] = ()
    drop: Collection[str] = ()
    only: Collection[str] = ()  # the columns that are data, in a table with a header
    max_mb: float = DEFAULT_MAX_MB
    missing: str = "error"
    sparse: bool = False  # whether the command can work on a long sparse matrix as it is

    def admit(self, size: float, what: str) -> None:
        """Refuse `size` bytes if they are past the limit."""
        needs = f"{what} takes at least {size / 2**20:,.1f} MB"
        if size > self.max_mb * 2**20:
            raise ValueError(
                f"{needs}, past the limit of {self.max_mb:,g} MB; raise it with --max-mb"
            )
        if size > (cap := _memory_cap()):
            raise ValueError(
                f"{needs}, and this process may use {cap / 2**20:,.0f} MB, whatever --max-mb allows"
            )

    def admit_archive(self, path: Path) -> None:
        with zipfile.ZipFile(path) as archive:
            self.admit(sum(item.file_size for item in archive.infolist()), "the unpacked file")

    def choose(self, names: list[str], likely: list[str], noun: str) -> str:
        """The array or sheet that --key names, or the only likely one."""
        if self.key in names:
            return self.key
        if self.key is None and len(likely) == 1:
            return likely[0]
        if not names:
            raise ValueError(f"the file has no {noun} of numbers")
        problem = f"has no {noun} {self.key!r}" if self.key else f"has several {noun}s"
        raise ValueError(f"the file {problem}; choose one of {listing(names)} with --key")


class Catalogue(NamedTuple):
    """A file's arrays by name. `sparse` has the bytes taken by each that is sparse.

    One that is `mapped` can be read from its file, a block at a time.
    """

    shapes: dict[str, tuple[int, ...]]
    load: Callable[[str], Any]
    sparse: Mapping[str, int] = {}
    labels: Callable[[str], tuple[list[str], list[str]]] | None = None  # of rows and of columns
    mapped: bool = False


@dataclass
class Matrix:
    """Numbers, and what stood around them.

    `header` has the header's rows over all columns. `labels` has the cells of each column that
    was set aside, by its position among all columns. If rows were set aside, `whole` has the table
    with them, and the places of the other rows in it.
    """

    values: Any
    header: list[list[str]] = field(default_factory=list)
    labels: dict[int, list[str]] = field(default_factory=dict)
    set_aside: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    whole: tuple[Matrix, Any] | None = None
    as_stored: Callable[[Any], Any] | None = None  # puts values back into an Arrow table

    def with_all_rows(self) -> Matrix:
        if self.whole is None:
            return self
        table, places = self.whole
        values = table.values.copy()
        values[places] = self.values
        return replace(table, values=values)

    def column_names(self) -> list[str] | None:
        """Those of the numeric columns."""
        if not self.header:
            return None
        names = names_of(self.header, self.labels)
        return [name for j, name in enumerate(names) if j not in self.labels]


def names_of(header: list[list[str]], aside: Collection[int] = ()) -> list[str]:
    """Each column's name, from the row that tells the columns apart, or else from all the rows."""
    columns = [j for j in range(len(header[0])) if j not in aside]
    if len(header) == 1:
        return header[0]
    rows = [row for row in header if len({row[j] for j in columns} - {""}) == len(columns)]
    if rows:
        return [next(filter(None, cells), "") for cells in zip(rows[0], *header, strict=True)]
    # A spreadsheet writes a name that spans several columns only once.
    spread = [list(itertools.accumulate(row, _or_last)) for row in header]
    levels = [row for row in spread if len({row[j] for j in columns}) > 1] or spread[:1]
    return [" ".join(filter(None, cells)) for cells in zip(*levels, strict=True)]


def _or_last(last: str, cell: str) -> str:
    return cell or last


def naturally(name: str) -> list[str]:
    """A key that sorts layer 2, or part 2, before number 10."""
    return [part.zfill(12) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def listing(names: list[str]) -> str:
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(map(repr, names[:_LISTED])) + more
