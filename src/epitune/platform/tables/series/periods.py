"""Weeks and months of a year, in one cell or in two columns, as the dates on which they start."""

from __future__ import annotations

import dataclasses
import datetime
import re
from collections.abc import Sequence
from typing import Literal

from epiweeks import Week

from epitune.platform.errors import unknown_name, warn
from epitune.platform.tables import headings
from epitune.platform.tables.cells import Cell, Column, MonthStart, WeekStart, as_text, is_missing, show_cell
from epitune.platform.tables.dates import YEARS, is_unknown, month_number
from epitune.platform.tables.numerals import plain_number

WEEK_SYSTEMS = {"iso": "ISO weeks, from Monday", "mmwr": "MMWR weeks, from Sunday"}

_WEEK = r"(?:w|wk|week|kw|woche|s|se|sem|semaine|semana|ew|epi ?week)"
_GAP = r"[-–/._, ]*"
_MARKED_WEEKS = (
    re.compile(rf"(?P<year>\d{{4}}){_GAP}{_WEEK}{_GAP}(?P<number>\d\d?)"),
    re.compile(rf"{_WEEK}{_GAP}(?P<number>\d\d?)(?:[-–/._, ]+| of )(?P<year>\d{{4}})"),
)
_NAMED_MONTHS = (
    re.compile(rf"(?P<number>[^\W\d_]{{3,}})(?:{_GAP}| de )(?P<year>\d{{4}})"),
    re.compile(rf"(?P<year>\d{{4}}){_GAP}(?:m(?=\d))?(?P<number>[^\W\d_]{{3,}}|(?<=m)\d\d?)"),
)
# A month, unless the heading says that it is a week.
_NUMBERED = (
    re.compile(r"(?P<year>\d{4})[-–/_](?P<number>\d\d?)"),
    re.compile(r"(?P<number>\d\d?)[-–/](?P<year>\d{4})"),
)
# These are numbers, or days with no year, unless the heading says otherwise.
_CODED = (
    re.compile(r"(?P<year>\d{4})(?P<number>\d\d)"),
    re.compile(r"(?P<number>[^\W\d_]{3,})[- ](?P<year>\d\d)"),
)
_RANGE = re.compile(r"(\d{4}-\d\d-\d\d) ?(?:/|-|–|--|to) ?(\d{4}-\d\d-\d\d)")
_WEEK_NUMBER = re.compile(rf"(?:{_WEEK}{_GAP})?(\d+)", re.IGNORECASE)
_SAMPLED_CELLS = 50

Period = Literal["week", "month"]


def check_week(week: str | None) -> None:
    if week is not None and not (isinstance(week, str) and week in WEEK_SYSTEMS):
        raise unknown_name("numbering of weeks", week, WEEK_SYSTEMS)


def _parsed(cell: Cell, unit: str) -> tuple[Period, int, int] | None:
    """The kind of period, its year and its number. `unit` is what the heading says."""
    text = as_text(cell).casefold()
    stated: Period = "week" if unit == "week" else "month"
    forms: list[tuple[Period, Sequence[re.Pattern[str]]]] = [("week", _MARKED_WEEKS), ("month", _NAMED_MONTHS)]
    forms.append((stated, _NUMBERED + _CODED if unit == stated else _NUMBERED))
    for period, patterns in forms:
        for found in filter(None, (pattern.fullmatch(text) for pattern in patterns)):
            year, is_named = int(found["year"]), not found["number"].isdecimal()
            if len(found["year"]) == 2:
                year = datetime.datetime.strptime(found["year"], "%y").year
            number = month_number(found["number"]) if is_named else int(found["number"])
            if year in YEARS and (number or not is_named):
                return "month" if is_named else period, year, number
    return None


def _as_start(cell: Cell) -> Cell:
    """A week or a month that is written as its first and last dates, as pandas writes a weekly period."""
    found = _RANGE.fullmatch(cell) if isinstance(cell, str) else None
    try:
        first, last = map(datetime.date.fromisoformat, found.groups() if found else ("", ""))
    except ValueError:
        return cell
    if (last - first).days == 6:
        return WeekStart(first.year, first.month, first.day)
    is_month = first == last.replace(day=1) and (last + datetime.timedelta(1)).day == 1
    return MonthStart(first.year, first.month, 1) if is_month else cell


def is_period(cell: Cell) -> bool:
    """Whether the cell is a week or a month of some year, whatever its heading."""
    return isinstance(_as_start(cell), WeekStart | MonthStart) or _parsed(cell, "") is not None


def holds_periods(column: Column) -> bool:
    unit = headings.time_unit(column.name)
    if column.key in headings.SEASON or unit == "year":  # a season such as 2011-12 is no month
        return False
    sample = [cell for cell in column.cells[:_SAMPLED_CELLS] if not is_missing(cell)]
    return 2 * sum(is_period(cell) or _parsed(cell, unit) is not None for cell in sample) > len(sample)


def _whole(cell: Cell) -> str:
    """The cell as text, with a number such as "7.0" written plainly."""
    return as_text(plain_number(cell) or cell)


def week_number(cell: Cell) -> int | None:
    found = _WEEK_NUMBER.fullmatch(_whole(cell))
    return int(found[1]) if found else None


def with_years(years: Column, numbers: Column) -> Column:
    """A column of weeks or months, with each row's year put into its cell. A year written once holds until the next."""
    cells: list[Cell] = []
    year, is_weekly = "", headings.time_unit(numbers.name) == "week"
    for at, cell in enumerate(numbers.cells):
        year = _whole(years.cells[at]) or year
        if is_missing(cell):
            cells.append(None)
            continue
        if not (year.isdecimal() and int(year) in YEARS):
            raise years.error(at, f"{year!r} is not a year. Give each row its own year, in four digits.")
        number = week_number(cell) if is_weekly else month_number(_whole(cell))
        if not number:
            raise numbers.error(at, f"{show_cell(cell)} is not a {'week' if is_weekly else 'month'}. Correct it.")
        cells.append(f"{year}-W{number:02}" if is_weekly else f"{year}-{number:02}")
    return dataclasses.replace(numbers, cells=cells, aliases=(years.name,))


def read_periods(
    column: Column, week: str | None, others: Sequence[Column]
) -> tuple[Period, list[datetime.date | None]]:
    """The kind of period, and each row's first day. The `others`' headings may hint at how weeks are numbered."""
    unit, starts_given = headings.time_unit(column.name), list(map(_as_start, column.cells))
    firsts = {cell: at for at, cell in reversed(list(enumerate(column.cells))) if not is_unknown(cell)}
    kinds = {at: type(starts_given[at]) for at in sorted(firsts.values())}
    if kind := next((kind for kind in kinds.values() if kind in (WeekStart, MonthStart)), None):
        name: Period = "week" if kind is WeekStart else "month"
        for at in (at for at in kinds if kinds[at] is not kind):
            raise column.error(at, f"{show_cell(column.cells[at])} is not a whole {name}, unlike the rest.")
        return name, [cell if isinstance(cell, datetime.date) else None for cell in starts_given]
    parsed = {cell: found for cell in firsts if (found := _parsed(cell, unit))}
    period: Period = next((found[0] for found in parsed.values()), "month")
    for cell, at in sorted(firsts.items(), key=lambda item: item[1]):
        if cell not in parsed or parsed[cell][0] != period:
            raise column.error(at, f"{show_cell(cell)} is not a {period} of a year, as the others are. Correct it.")
    numbers = [found[1:] for found in parsed.values()]
    system = (week or _guess_system(column, numbers, others)) if period == "week" else ""
    starts: dict[Cell, datetime.date] = {}
    for cell, (_, year, number) in parsed.items():
        if not (start := _first_day(year, number, system)):
            problem = (
                f"{year} has no week {number} in {WEEK_SYSTEMS[system]}. Check week='iso' or week='mmwr', and that "
                "the year is the week's own: the first days of January can belong to the year before."
                if system
                else f"{show_cell(cell)} is not a month. If these are weeks, head the column 'week'."
            )
            raise column.error(firsts[cell], problem)
        starts[cell] = start
    return period, [starts.get(cell) for cell in column.cells]


def _first_day(year: int, number: int, system: str) -> datetime.date | None:
    try:
        if not system:
            return datetime.date(year, number, 1)
        return Week(year, number, "cdc" if system == "mmwr" else "iso").startdate()
    except ValueError:
        return None


def _guess_system(column: Column, weeks: list[tuple[int, int]], others: Sequence[Column]) -> str:
    if stated := next(filter(None, map(headings.week_system, (column.name, *column.aliases))), None):
        return stated
    is_hinted = any(headings.hints_at_mmwr(each.name) for each in (column, *others))
    # "2021-W02" is the ISO standard's own notation, unless `with_years` wrote it.
    is_standard = any(re.search(r"\d{4}[- ]?W\d\d|KW", as_text(cell), re.IGNORECASE) for cell in column.cells[:2])
    if is_standard and not is_hinted and column in others:
        return "iso"
    possible = [system for system in WEEK_SYSTEMS if all(_first_day(*week, system) for week in weeks)]
    system = possible[0] if len(possible) == 1 else "mmwr" if is_hinted else "iso"
    other = "iso" if system == "mmwr" else "mmwr"
    if len(possible) > 1:
        year, number = min(weeks)
        warn(
            f"{column.place}: column {column.label} is taken as {WEEK_SYSTEMS[system]}, so week {number} of {year} "
            f"starts on {_first_day(year, number, system)}. Pass week={system!r} to confirm that, or week={other!r} "
            f"if it starts on {_first_day(year, number, other)}."
        )
    return system
