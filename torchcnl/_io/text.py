"""Delimited text: its encoding, its delimiter and its rows."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from . import cells, table
from .cells import Row
from .source import Matrix, Options

_DELIMITERS = ("\t", ";", ",", "|", " ")
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CHUNK = 1 << 20
_SNIFFED_LINES, _SNIFFED_CELLS = 100, 200
_COMPLEX = re.compile(
    r"\s*\(?[-+]?[\d.]+(e[-+]?\d+)?\+?[-+][\d.]+(e[-+]?\d+)?[ij]\)?([\s,;]|$)", re.IGNORECASE
)
_TOKEN = re.compile(r'"((?:[^"]|"")*)"|([^ \t\r\n]+)')


def _is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def open_bytes(path: Path) -> IO[bytes] | Any:
    return gzip.open(path) if _is_gzip(path) else path.open("rb")


def _chunks(path: Path) -> Iterator[bytes]:
    with open_bytes(path) as file:
        yield from iter(lambda: file.read(_CHUNK), b"")


def _admit(path: Path, options: Options) -> None:
    """Check the size of the text and of its numbers, without keeping either."""
    options.admit(path.stat().st_size, "the file")
    if _is_gzip(path):
        with path.open("rb") as file:  # its last four bytes declare the size, modulo 4 GB
            file.seek(-min(4, path.stat().st_size), io.SEEK_END)
            declared = int.from_bytes(file.read(), "little")
        if declared <= 1032 * path.stat().st_size:  # deflate's limit; past it, the file is cut off
            options.admit(declared, "the unpacked file")
    size, marks = 0, Counter[bytes]()
    for chunk in _chunks(path):
        size += len(chunk)
        # A number that ends before a separator: a lower bound on their count.
        shape = chunk.translate(_SHAPES)
        marks.update({end: shape.count(b"0" + end) for end in (b",", b" ", b"\n")})
        options.admit(size, "the unpacked file")
        options.admit(8 * (max(marks[b","], marks[b" "]) + marks[b"\n"]), "the table")


_SHAPES = bytes.maketrans(b"123456789\t;|\r", b"000000000   \n")


def _encoding(path: Path, notes: list[str]) -> str:
    with open_bytes(path) as file:
        start = file.read(4096)
    for mark, name in _BOMS:
        if start.startswith(mark):
            return name
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        raise ValueError("this is not a text table; give the file the extension of its format")
    for name in ("utf-8-sig", "cp1252", "latin-1"):
        try:
            for _ in codecs.iterdecode(_chunks(path), name):
                pass
        except UnicodeDecodeError:
            continue
        break
    if name != "utf-8-sig":
        notes.append(f"The text is not UTF-8 and was read as {name} (--encoding changes that).")
    return name


def _split(lines: Iterable[str], delimiter: str, skipped: int = 0) -> Iterator[Row]:
    if delimiter == " ":
        for number, line in enumerate(lines, skipped + 1):
            if line.isascii() and '"' not in line:
                yield number, list(line.split())
            else:
                yield number, [a.replace('""', '"') or b for a, b in _TOKEN.findall(line)]
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield skipped + reader.line_num, list(row)
    except csv.Error as error:
        where = skipped + reader.line_num
        raise ValueError(f"row {where} cannot be split ({error}); is a quote left open?") from None


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The one under which most of the text is numbers."""
    lines = [line[: 30 * _SNIFFED_CELLS] for line in lines if line.strip()]

    def score(delimiter: str) -> tuple[int, int]:
        rows = [row for _, row in _split(lines, delimiter)]
        marks = decimal or ".,"
        found = [str(cell) for row in rows for cell in row if cells.could_be_number(cell, marks)]
        digits = sum(len(re.findall(r"\d", cell)) for cell in found)
        # Spaces also cut labels and dates into pieces, so they must win clearly.
        words = sum(map(len, rows)) - len(found) if delimiter == " " else 0
        return digits - 4 * words, len(found)

    present = [d for d in _DELIMITERS if 2 * sum(d in line.strip() for line in lines) >= len(lines)]
    if not present:
        return " " if any("\t" in line.strip() for line in lines) else ";"
    body = lines[1:] or lines
    if present == [","] and all(re.fullmatch(r"\s*[-+]?\d+(,\d+)?\s*", line) for line in body):
        titled = bool(re.search(r"[^\W\d]", lines[0]))
        if decimal is None and not titled:
            raise ValueError(
                f"{lines[-1].strip()!r} may be one number or two; pass --decimal , for one or "
                "--delimiter , for two"
            )
        return ";" if decimal == "," or (decimal is None and "," not in lines[0]) else ","
    if decimal == "," and present != [","]:
        present = [d for d in present if d != ","]
    best = max(present, key=score)
    # Tabs and spaces may be mixed as mere padding.
    return " " if best == "\t" and score(" ") > score("\t") else best


def _complex(lines: Iterable[str], first: str, notes: list[str]) -> Matrix:
    """Complex numbers alone, as NumPy's savetxt and MATLAB's writematrix put them."""
    delimiter = next((mark for mark in ",;" if mark in first), None)
    lines = (re.sub(r"(?<=[\d.])i\b", "j", line).replace("+-", "-") for line in lines)
    return Matrix(np.loadtxt(lines, complex, delimiter=delimiter, ndmin=2), notes=notes)


def read(path: Path, options: Options) -> Matrix:
    _admit(path, options)
    notes: list[str] = []
    encoding = options.encoding or _encoding(path, notes)
    try:
        with io.TextIOWrapper(open_bytes(path), encoding, newline="") as file:
            skipped, delimiter = options.skip_rows, options.delimiter
            lines = (
                line.lstrip("\ufeff").rstrip("\x1a")
                for line in itertools.islice(file, skipped, None)
            )
            head = list(itertools.islice(lines, _SNIFFED_LINES))
            if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.IGNORECASE)):
                head, skipped, delimiter = head[1:], skipped + 1, delimiter or declared[1]
            data = [line for line in head if not line.lstrip().startswith("#")]
            if data and _COMPLEX.match(data[0]):
                return _complex(itertools.chain(head, lines), data[0], notes)
            delimiter = delimiter or _delimiter(data, options.decimal)
            rows = _split(itertools.chain(head, lines), delimiter, skipped)
            return table.read(rows, options, notes, delimiter)
    except (UnicodeError, LookupError) as error:
        if isinstance(error, IndexError | KeyError):
            raise
        raise ValueError(f"the text is not {encoding} ({error}); name it with --encoding") from None
