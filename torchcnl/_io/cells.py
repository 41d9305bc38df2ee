"""What one cell of a table holds."""

from __future__ import annotations

import datetime
import math
import re
from typing import Any, Self

Cell = str | float  # a spreadsheet's numbers arrive as numbers
Row = tuple[int, list[Cell]]  # with its number in the file, from 1

_MISSING = re.compile(
    r"|n/?a|n\.a\.|[+-]?nan|null|none|nil|missing|<na>|[-\u2013\u2014.?]+|[+-]?inf(inity)?"
    r"|#(n/a|div/0!|value!|ref!|num!|name\?|null!|#+)",
    re.IGNORECASE,
)
_DATE = re.compile(
    r"\d{1,4}([-/.])\s?\d{1,2}\1\s?\d{1,4}.*|\d{4}[-/ ]?[qwmh]\d+|\d{4}[-/]\d\d|\d\d?/\d{4}"
    r"|\d\d?:\d\d.*|\d\d?\.?[- ]?[^\W\d]{3,}\.?[- ,]*\d{2,4}.*",
    re.IGNORECASE,
)
_STARTS_AS_NUMBER = re.compile(r"[<>~(\u2264\u2265]?\s*[-+\u2212]?[.,]?\d")
_CURRENCY = "$\u20ac\u00a3\u00a5 \u00a0\u202f"
_TO_ASCII = {0x2212: "-"} | {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}  # full width
_GROUPING = " '\u2019\u00a0\u202f\u2009"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d*|[1-9]\d{{0,2}}(?:[{thousands}{_GROUPING}]\d{{3}})+"
    return re.compile(rf"({whole})(?:[{decimal}](\d*))?(?:[eEdD]([-+]?\d+))?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def number(cell: Cell, decimal: str) -> float | None:
    """The cell's finite value, with grouping, currency and percent signs understood; or None."""
    if not isinstance(cell, str):
        return cell if math.isfinite(cell) else None
    text, factor = cell.strip(), 1.0
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    if text.startswith("(") and text.endswith(")"):  # an accountant's negative
        text = "-" + text[1:-1]
    if text.endswith("%"):
        text, factor = text[:-1], 100.0
    text = text.strip(_CURRENCY)
    if text[:1] in ("+", "-"):
        text, factor = text[1:].lstrip(_CURRENCY), -factor if text[0] == "-" else factor
    match = _NUMBER[decimal].fullmatch(text)
    if not match or not (match[1] or match[2]):
        return None
    whole = match[1] if match[1].isdigit() else re.sub(r"\D", "", match[1])
    value = float(f"{whole}.{match[2] or 0}e{match[3] or 0}") / factor
    return value if math.isfinite(value) else None


def could_be_number(cell: Cell, marks: str = ".,") -> bool:
    """Whether the cell is a number under any of these decimal marks."""
    return any(number(cell, mark) is not None for mark in marks)


def numbers(cells: list[Cell], decimal: str) -> list[float | None]:
    """`number` for a whole row, by a short cut if its cells are plain."""
    try:
        text = "\n".join(cells)  # type: ignore[arg-type]
        if "_" not in text and (decimal == "." or "." not in text):
            values = list(
                map(float, cells if decimal == "." else text.replace(",", ".").split("\n"))
            )
            if len(values) == len(cells) and math.isfinite(sum(values)):
                return values  # type: ignore[return-value]
    except (TypeError, ValueError):
        pass
    return [number(cell, decimal) for cell in cells]


def text(cell: Cell) -> str:
    return cell.strip() if isinstance(cell, str) else repr(cell).removesuffix(".0")


class Typed(str):
    """The text of a cell whose file gave it a type, such as a date."""

    __slots__ = ("value",)
    value: Any

    def __new__(cls, text: str, value: Any) -> Self:
        (cell := super().__new__(cls, text)).value = value
        return cell


def of_value(value: Any) -> Cell:
    if isinstance(value, float) or (type(value) is int and abs(value) < 2**53):
        return float(value)
    if isinstance(value, datetime.datetime):
        return Typed(value.isoformat(" ").removesuffix(" 00:00:00"), value)
    return Typed("" if value is None else str(value), value)


def label(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell if isinstance(cell, Typed) else cell.strip()
    whole = cell.is_integer() and abs(cell) < 2**53
    return Typed("", None) if math.isnan(cell) else Typed(text(cell), int(cell) if whole else cell)


def is_blank(row: list[Cell]) -> bool:
    return not any(map(text, row))


def is_missing(cell: Cell) -> bool:
    return bool(_MISSING.fullmatch(text(cell)))


def is_word(cell: Cell, decimal: str) -> bool:
    return number(cell, decimal) is None and not is_missing(cell)


def is_damaged_number(cell: Cell) -> bool:
    """For a cell that is no number: whether it starts like one, as "5 kg" and "<0.1" do."""
    return bool(_STARTS_AS_NUMBER.match(text(cell))) and not _DATE.fullmatch(text(cell))


def decimal_mark(rows: list[Row], delimiter: str | None) -> str:
    """The mark under which more cells are numbers."""
    marked = [c for _, row in rows for c in row if isinstance(c, str) and ("," in c or "." in c)]
    readings = [(cell, number(cell, "."), number(cell, ",")) for cell in marked[:5000]]
    points = sum(comma is None and point is not None for _, point, comma in readings)
    commas = sum(point is None and comma is not None for _, point, comma in readings)
    if not points and not commas:
        # Semicolons come from the countries where a point may group thousands.
        for cell, point, _ in readings:
            if point is not None and ("," in cell or delimiter == ";"):
                raise ValueError(
                    f"{cell.strip()!r} may have a decimal mark or a thousands separator, and no "
                    "other cell tells which; name the decimal mark with --decimal . or --decimal ,"
                )
    return "," if commas > points else "."
