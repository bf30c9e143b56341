"""Numbers as people write them, with the decimal mark decided for a table as a whole."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from epitune.platform.errors import EpituneError, warn
from epitune.platform.tables.cells import Cell, Column, is_missing, show_cell

# What agencies print in place of a small count.
_SUPPRESSED = re.compile(r"\*+|[<≤]=? ?\d+|\[[a-z]\]|suppressed|redacted|masked|withheld", re.IGNORECASE)
# These are such marks only in a column that is known to hold counts.
_PERHAPS_SUPPRESSED = re.compile(r"[csx†‡^~]|1 ?(?:-|–|to) ?\d\d?", re.IGNORECASE)
_OTHER_MARK = {".": ",", ",": "."}


def _pattern(decimal: str) -> re.Pattern[str]:
    # Groups of two before the last three are the Indian way.
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{_OTHER_MARK[decimal]} '\u2019])(?:\d{{2,3}}(?P=mark))*\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


@functools.lru_cache(maxsize=4096)
def _readings(text: str) -> dict[str, float]:
    """The text's value under each decimal mark with which it is a number."""
    text = text.replace("−", "-").replace("–", "-")
    readings = {}
    for decimal, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(text):
            digits = text.replace(match["mark"], "") if match["mark"] else text
            readings[decimal] = float(digits.replace(decimal, "."))
    return readings


def is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or (isinstance(cell, str) and bool(_readings(cell)))


def is_suppressed(cell: Cell, *, among_counts: bool = False) -> bool:
    if not isinstance(cell, str):
        return False
    return bool(_SUPPRESSED.fullmatch(cell) or (among_counts and _PERHAPS_SUPPRESSED.fullmatch(cell)))


def plain_number(cell: Cell) -> float | None:
    """The cell's value where the decimal mark makes no difference to it."""
    if isinstance(cell, float):
        return cell
    values = set(_readings(cell).values()) if isinstance(cell, str) else set()
    return values.pop() if len(values) == 1 else None


def check_decimal(decimal: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise EpituneError(f"decimal must be '.' or ',', but it is {decimal!r}.")


def decimal_mark(columns: Sequence[Column], others: Sequence[Column], delimiter: str | None) -> str:
    """The mark that `columns` use. The table's `others` settle it when their own cells fit both."""
    shown = _marks_shown(columns)
    if len(shown) == 2:
        (first, at), (second, later) = shown.values()
        raise second.error(
            later,
            f"{show_cell(second.cells[later])} and {show_cell(first.cells[at])} (row {first.rows[at]}, column "
            f"{first.label}) have different decimal marks. Write every number the same way.",
        )
    if shown:
        return next(iter(shown))
    for column in columns:
        for index, cell in enumerate(column.cells):
            if is_number(cell) and plain_number(cell) is None:
                shown = _marks_shown(others)
                return next(iter(shown)) if len(shown) == 1 else _likely_mark(columns, column, index, delimiter)
    return "."


def _marks_shown(columns: Sequence[Column]) -> dict[str, tuple[Column, int]]:
    """Each decimal mark that some cell needs, with the first such cell."""
    shown: dict[str, tuple[Column, int]] = {}
    for column in columns:
        for index, cell in enumerate(column.cells):
            if isinstance(cell, str) and len(readings := _readings(cell)) == 1:
                shown.setdefault(next(iter(readings)), (column, index))
    return shown


def _likely_mark(columns: Sequence[Column], column: Column, index: int, delimiter: str | None) -> str:
    """The mark for numbers such as 1,234, if the delimiter's custom and the look of the other numbers agree."""
    if delimiter == ",":
        return "."
    text = str(column.cells[index])
    written = "," if "," in text else "."
    plain = [number for each in columns for cell in each.cells if (number := plain_number(cell))]
    among_small_counts = bool(plain) and all(number % 1 == 0 and abs(number) < 1000 for number in plain)
    by_look = _OTHER_MARK[written] if among_small_counts else written
    by_custom = "," if delimiter == ";" else "."
    readings = _readings(text)
    if by_look != by_custom:
        raise column.error(
            index,
            f"{text!r} is ambiguous: it is {readings['.']:g} with a decimal point and {readings[',']:g} with a "
            "decimal comma. Say which with decimal='.' or decimal=','.",
        )
    if (written, by_custom) != (".", "."):
        warn(
            f"{column.where(index)}: {text!r} is read as {readings[by_custom]:g}. Confirm that with "
            f"decimal={by_custom!r}, or change it with decimal={_OTHER_MARK[by_custom]!r}."
        )
    return by_custom


def read_numbers(column: Column, decimal: str, *, allow_negative: bool = False) -> NDArray[np.float64]:
    """The column's values, with NaN for blanks."""
    values = np.full(len(column.cells), np.nan)
    for index, cell in enumerate(column.cells):
        if is_missing(cell):
            continue
        value = _readings(cell).get(decimal) if isinstance(cell, str) else cell
        if not isinstance(value, float) or math.isinf(value):
            raise column.error(index, _why_no_number(cell, decimal))
        if value < 0 and not allow_negative:
            raise column.error(index, f"{show_cell(cell)} is negative, which a count or a rate cannot be. Correct it.")
        values[index] = value
    return values


def _why_no_number(cell: Cell, decimal: str) -> str:
    if isinstance(cell, str) and cell.startswith("="):
        return f"the formula {show_cell(cell)} has no saved value. Open the file in a spreadsheet and save it again."
    if isinstance(cell, str) and set(_readings(cell)) == {_OTHER_MARK[decimal]}:
        return f"{show_cell(cell)} is not a number with decimal={decimal!r}. Correct the cell or the decimal mark."
    return f"{show_cell(cell)} is not a number. Write a plain, finite number there."
