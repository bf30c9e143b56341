"""Cells, and the sheets and columns that hold them. Every source becomes these before it is interpreted."""

from __future__ import annotations

import datetime
import functools
import math
import numbers
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epitune.platform.errors import EpituneError

Cell = str | float | bool | datetime.date | None

MOST_CELLS = 5_000_000

_NO_VALUE = frozenset({"na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "-", "–", "—", ".", ".."})
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\u00ad\x1a"))
_TEXT_FORMULA = re.compile(r'="(.*)"')


class WeekStart(datetime.date):
    """A date that stands for the week which it starts."""


class MonthStart(datetime.date):
    """A date that stands for the month which it starts."""


class Row(NamedTuple):
    number: int
    cells: list[Cell]

    @property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell is not None]

    @property
    def extent(self) -> int:
        """The number of cells up to the last filled one."""
        return max((index + 1 for index, cell in enumerate(self.cells) if cell is not None), default=0)

    def at(self, index: int) -> Cell:
        return self.cells[index] if index < len(self.cells) else None


@dataclass(frozen=True)
class Sheet:
    """The rows that are not blank. `header` is set where the source marks its own, as a DataFrame does."""

    source: str
    rows: list[Row]
    name: str = ""
    delimiter: str | None = None
    guessed_encoding: str | None = None
    header: Row | None = None

    @property
    def place(self) -> str:
        return f"{self.source}, sheet {self.name!r}" if self.name else self.source


@dataclass(frozen=True, eq=False)
class Column:
    """`name` is empty where the column has no heading; `position` counts from 1.

    `aliases` are the other ways to name a column whose heading takes several rows.
    """

    place: str
    name: str
    position: int
    rows: Sequence[int]
    cells: Sequence[Cell]
    aliases: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return repr(self.name) if self.name else str(self.position)

    @property
    def key(self) -> str:
        return heading_key(self.name)

    def only(self, kept: Sequence[int]) -> Column:
        return replace(self, rows=[self.rows[at] for at in kept], cells=[self.cells[at] for at in kept])

    def where(self, index: int) -> str:
        return f"{self.place}, row {self.rows[index]}, column {self.label}"

    def error(self, index: int, problem: str) -> EpituneError:
        return EpituneError(f"{self.where(index)}: {problem}")


def to_cell(value: Any) -> Cell:
    """A value from a file, a workbook or a DataFrame, trimmed, and None if it is blank."""
    if isinstance(value, str):
        return _trimmed(value)
    if value is None or value is pd.NaT or value is pd.NA:
        return None
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, np.datetime64):
        return to_cell(pd.Timestamp(value))
    if isinstance(value, pd.Period):
        kind = {"W": WeekStart, "M": MonthStart}.get(value.freqstr.partition("-")[0], datetime.date)
        return kind(value.start_time.year, value.start_time.month, value.start_time.day)
    if isinstance(value, datetime.date):
        return datetime.date(value.year, value.month, value.day)
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        return to_cell(pd.Timedelta(value) / pd.Timedelta(days=1))
    if isinstance(value, numbers.Real | Decimal):
        return None if math.isnan(value) else float(value)
    return _trimmed(str(value))


@functools.lru_cache(maxsize=4096)
def _trimmed(text: str) -> str | None:
    if not text.isascii() or "\x1a" in text:
        # NFKC would turn a footnote mark into a digit: 12² into 122.
        text = "".join(
            char if unicodedata.category(char) == "No" else unicodedata.normalize("NFKC", char)
            for char in unicodedata.normalize("NFC", text.translate(_INVISIBLE))
        )
    text = " ".join(text.split())
    if formula := _TEXT_FORMULA.fullmatch(text):
        text = formula[1]
    return text.strip("'").strip() or None


def is_missing(cell: Cell) -> bool:
    return cell is None or (isinstance(cell, str) and cell.lower() in _NO_VALUE)


def as_text(cell: Cell) -> str:
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return "" if cell is None else str(cell)


def show_cell(cell: Cell) -> str:
    text = as_text(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def heading_key(heading: Cell) -> str:
    """What is left of a heading without letter case, accents, spaces and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", as_text(heading).casefold())))


def label_key(label: object) -> str:
    """A group's label, whatever its letter case, spaces and kind of dash. Signs stay: "<5" is not "5+"."""
    text = as_text(to_cell(label)).casefold()
    return re.sub(r"[\s_]+|(?<=\d)\.0$", "", re.sub(r"[–—−]|(?<=\d) to (?=\d)", "-", text))


def heading_keys(headings: str) -> tuple[str, ...]:
    return tuple(map(heading_key, headings.split(",")))


def too_many_cells(source: str) -> EpituneError:
    return EpituneError(f"{source} has more than the limit of {MOST_CELLS:,} cells. Save only the columns needed.")
