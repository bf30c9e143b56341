"""Dates as people write them, with the order of day and month decided for a file as a whole."""

from __future__ import annotations

import datetime
import functools
import re
from collections.abc import Sequence

from epitune.platform.errors import EpituneError
from epitune.platform.tables.cells import Cell, Column, as_text, heading_key, is_missing, show_cell
from epitune.platform.tables.numerals import plain_number

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
Readings = dict[str, datetime.date]

# English, German, French, Spanish, Dutch, Italian and Portuguese. Any start of three letters that fits one month does.
_MONTHS = (
    "january januar janner janvier enero januari gennaio janeiro",
    "february februar fevrier febrero februari febbraio fevereiro",
    "march marz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo mei maggio maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_UNKNOWN = frozenset(
    {"unknown", "unk", "notknown", "missing", "notapplicable", "notavailable", "notrecorded", "pending", "tbc", "tbd"}
)
_TIME = re.compile(
    r"(?:(?<=\d)t|,? (?:at )?)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?"
    r" ?(?:[ap]\.?m\.?)? ?[a-z]{0,5} ?(?:[+-]\d\d(?::?\d\d)?)?$"
)
_FILLER = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de)\b")
_SEPARATORS = re.compile(r"[-–/., '年月日년월일]+|(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d)")
_ISO_WEEK = re.compile(r"(\d{4})[- ]?w(\d\d)(?:-?(\d))?")
YEARS = range(1700, 2200)
_SPREADSHEET_DAY_0 = datetime.date(1899, 12, 30)
_SPREADSHEET_DAYS = (20_000, 80_000)


@functools.lru_cache(maxsize=8192)
def _text_readings(text: str) -> Readings:
    """The date under each order with which the text is one."""
    if len(text) > 60:
        return {}
    text = _FILLER.sub(" ", _TIME.sub("", text.lower()))
    if week := _ISO_WEEK.fullmatch(text):
        try:
            return _in_any_order(datetime.date.fromisocalendar(int(week[1]), int(week[2]), int(week[3] or 1)))
        except ValueError:
            return {}
    parts = [part for part in _SEPARATORS.split(text) if part]
    if len(parts) != 3 or (re.search(r",\d", text) and len(parts[2]) != 4):  # "13 Mar,12" is two cells
        return {}
    first, second, third = parts
    if not first.isdecimal():
        return _in_any_order(_date(third, first, second))
    if len(first) == 4:
        return _in_any_order(_date(first, second, third))
    if not second.isdecimal():
        day_first = _date(third, second, first)
        return _in_any_order(day_first or _date(first, second, third))
    found = {"dmy": _date(third, second, first), "mdy": _date(third, first, second), "ymd": _date(first, second, third)}
    return {order: date for order, date in found.items() if date}


def _in_any_order(date: datetime.date | None) -> Readings:
    return dict.fromkeys(ORDERS, date) if date and date.year in YEARS else {}


def _date(year: str, month: str, day: str) -> datetime.date | None:
    if not (year.isdecimal() and day.isdecimal() and len(year) in (2, 4) and len(day) <= 2):
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        date = datetime.date(century + int(year), month_number(month), int(day))
    except ValueError:
        return None
    return date if date.year in YEARS else None


def month_number(text: str) -> int:
    """From 1, for a month's name or number; 0 for anything else."""
    if text.isdecimal():
        return int(text) if len(text) <= 2 else 0
    start = " " + heading_key(text)
    fitting = [number for number, names in enumerate(_MONTHS, 1) if start in " " + names]
    return fitting[0] if len(fitting) == 1 and len(start) > 3 else 0


def is_date(cell: Cell) -> bool:
    """Whether the cell can only be a date. A number can be one too, but only in a column of dates."""
    return isinstance(cell, datetime.date) or (isinstance(cell, str) and bool(_text_readings(cell)))


def is_year(cell: Cell) -> bool:
    return (number := plain_number(cell)) is not None and number in YEARS


def number_as_date(cell: Cell) -> datetime.date | None:
    """The date of 20200325, or of a spreadsheet's day number such as 43915."""
    number = plain_number(cell)
    if number is None:
        return None
    if _SPREADSHEET_DAYS[0] <= number < _SPREADSHEET_DAYS[1]:
        return _SPREADSHEET_DAY_0 + datetime.timedelta(days=int(number))
    digits = as_text(number)
    return _date(digits[:4], digits[4:6], digits[6:]) if len(digits) == 8 else None


def _readings(cell: Cell) -> Readings:
    if isinstance(cell, datetime.date):
        return _in_any_order(cell)
    return (isinstance(cell, str) and _text_readings(cell)) or _in_any_order(number_as_date(cell))


def is_unknown(cell: Cell) -> bool:
    return is_missing(cell) or (isinstance(cell, str) and (cell == "?" or heading_key(cell) in _UNKNOWN))


def check_order(order: str | None) -> None:
    if order not in (None, *ORDERS):
        raise EpituneError(f"date_order must be 'dmy', 'mdy' or 'ymd', but it is {order!r}.")


def decide_order(columns: Sequence[Column], others: Sequence[Column] = ()) -> str:
    """The order that the dates in `columns` are written in. The file's `others` settle it when several fit."""
    dates = _distinct(columns)
    orders, witness = list(ORDERS), ""
    for readings, column, index in dates:
        fitting = [order for order in orders if order in readings]
        if not fitting:
            raise column.error(
                index,
                f"{show_cell(column.cells[index])} is written {ORDERS[next(iter(readings))]}, but {witness} is not. "
                "Write every date in the same order.",
            )
        if fitting != orders:
            orders = fitting
            witness = f"{show_cell(column.cells[index])} (row {column.rows[index]}, column {column.label})"
    if "ymd" in orders and len(orders) > 1 and dates:
        orders = _without_scattered(orders, [readings for readings, _, _ in dates])
    for readings, column, index in dates:
        if len({readings[order] for order in orders}) > 1:
            evidence = _distinct(others)
            settled = [order for order in orders if all(order in each for each, _, _ in evidence)]
            if len(settled) == 1:
                return settled[0]
            choices = " or ".join(f"date_order={order!r} for {readings[order]:%d %B %Y}" for order in orders)
            raise column.error(
                index,
                f"{show_cell(column.cells[index])} is ambiguous, and no other date settles the order of day and "
                f"month. Give {choices}, or write dates as YYYY-MM-DD.",
            )
    return orders[0]


def _distinct(columns: Sequence[Column]) -> list[tuple[Readings, Column, int]]:
    first: dict[Cell, tuple[Column, int]] = {}
    for column in columns:
        for index, cell in enumerate(column.cells):
            first.setdefault(cell, (column, index))
    return [(readings, *where) for cell, where in first.items() if (readings := _readings(cell))]


def _without_scattered(orders: list[str], dates: list[Readings]) -> list[str]:
    """A two-digit year can pass for a day. Taken for the year, the day scatters an outbreak over many more years."""
    years = {order: len({readings[order].year for readings in dates}) for order in orders}
    return [order for order in orders if years[order] == min(years.values()) or years[order] < 3]


def read_dates(column: Column, order: str) -> list[datetime.date | None]:
    """The column's dates, with None where one is unknown."""
    known: dict[Cell, datetime.date | None] = {}
    for index, cell in enumerate(column.cells):
        if cell in known:
            continue
        readings = _readings(cell)
        if order not in readings and not is_unknown(cell):
            problem = f"with date_order={order!r}" if readings else "with a day, a month and a year, such as 2020-03-25"
            raise column.error(index, f"{show_cell(cell)} is not a date {problem}. Correct it.")
        known[cell] = readings.get(order)
    return [known[cell] for cell in column.cells]
