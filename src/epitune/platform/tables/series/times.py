"""Finds the column that says when each row is, and reads it as dates, periods or numbers."""

from __future__ import annotations

import dataclasses
import datetime
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epitune.platform.errors import EpituneError, warn
from epitune.platform.tables import headings
from epitune.platform.tables.cells import Column, as_text, is_missing, show_cell
from epitune.platform.tables.dates import YEARS, decide_order, number_as_date, read_dates
from epitune.platform.tables.numerals import decimal_mark, plain_number, read_numbers
from epitune.platform.tables.series.periods import holds_periods, read_periods, week_number, with_years
from epitune.platform.tables.table import Table, labels, main_kind

# Above this, a number is a date in some code, such as 200313 or 202010.
_LARGEST_DAY = 100_000
_STEPS_IN_HALF_A_YEAR = {"week": 26, "month": 6}
_DAYS_IN_HALF_A_YEAR = 182


@dataclass(frozen=True)
class Times:
    """Each row's date or number, or None. `period` is "week" or "month" where each stands for a whole one."""

    column: Column
    moments: list[Any]
    period: str = ""


def counting(table: Table, unit: str) -> list[Column]:
    return [column for column in table.columns if headings.time_unit(column.name) == unit]


def find_times(table: Table, taken: Sequence[Column]) -> Column | None:
    """The column of times, or one made from several. `taken` are known to hold something else."""
    free = Table(table.sheet, [column for column in table.columns if column not in taken])
    named = free.headed(headings.DATE)
    coded = [each for each in free.holding("number") if "date" in each.key and number_as_date(each.cells[0])]
    found = free.holding("date") + coded or named or _joined_date(free) or counting(free, "day")
    found = found or [column for column in free.columns if holds_periods(column)] or _joined_period(free)
    if found := [column for column in found if column in named] or found:
        if len(found) > 1:
            best = max(
                found, key=lambda each: headings.names_onset(each.name) or headings.period_side(each.name) == "ending"
            )
            raise EpituneError(
                f"{table.sheet.place}: the columns {labels(found)} could each be the dates. Choose one, as in "
                f"date_column={best.label}."
                if len(table.matching(best.name)) == 1
                else f"{table.sheet.place}: columns {' and '.join(str(each.position) for each in found)} could each be "
                "the dates. Give date_column= the number of the one that belongs to the values."
            )
        return found[0]
    for column in counting(free, "week"):
        return column
    for column in free.holding("number"):
        if headings.counts_days(column.name) and not numbers_rows(column):
            return column
    for column in free.columns:
        # Numbering the rows instead would silently misplace values.
        if _looks_dated(column):
            return column
    for column in counting(free, "month") + counting(free, "year"):
        raise EpituneError(
            f"{table.sheet.place}: column {column.label} does not say on which day each value falls. Give the table "
            "columns of both year and month, or one of dates. Only if the model too has one step a "
            f"{headings.time_unit(column.name)}, numbered alike, pass date_column={column.label}."
        )
    if len(table.columns) > 1 and (first := table.columns[0]) in free.holding("number") and not first.name:
        numbers = list(map(plain_number, first.cells))
        rising = None not in numbers and all(np.diff(np.array(numbers, float)) > 0)
        has_header = any(column.name for column in table.columns)
        return first if rising and not (has_header and numbers_rows(first)) else None
    return None


def question_untimed(table: Table, taken: Sequence[Column]) -> None:
    """Warn that rows are taken as days from 0, if some column looks as though it says otherwise."""
    for column in (column for column in table.holding("number") if column not in taken):
        numbers = np.array(list(map(plain_number, column.cells)), float)
        steps, is_named = np.diff(numbers), headings.mentions_time(column.name)
        is_counter = numbers_rows(column) and (not is_named or (numbers[0] == 0 and headings.counts_days(column.name)))
        leads = column is table.columns[0] and len(steps) > 1 and not headings.names_a_count(column.name)
        is_ordered = (steps > 0).all() or (is_named and (steps < 0).all())
        if is_ordered and not is_counter and (is_named or (leads and not (numbers % 1).any())):
            warn(
                f"{table.sheet.place}: the rows are taken as days 0, 1, 2, ..., and column {column.label} is not used. "
                f"If it numbers the days, pass date_column={column.label}. If it is another kind of time, give the "
                "table a column of dates or days."
            )
            return


def named_times(table: Table, name: str | int, week: str | None) -> Column:
    """The column that the user named, with the years beside it where its own numbers start again each year."""
    column, years = table.find(name), counting(table, "year")
    if years and not holds_periods(column) and main_kind(column.cells) != "date":
        unit, is_one_year = headings.time_unit(column.name), len(set(years[0].cells) - {None}) == 1
        if unit in ("week", "month") and (week or not is_one_year or main_kind(column.cells) == "text"):
            # Weeks that are counted on through the years need no year.
            return column if _counts_on(column) else with_years(years[0], column)
    return column


def _counts_on(column: Column) -> bool:
    numbers = [plain_number(cell) or 0 for cell in column.cells]
    return max(numbers) > (53 if headings.time_unit(column.name) == "week" else 12)


def numbers_rows(column: Column) -> bool:
    numbers = list(map(plain_number, column.cells))
    return any(numbers == list(range(start, start + len(numbers))) for start in (0, 1))


def _looks_dated(column: Column) -> bool:
    """Whether a column that was not read as dates seems meant as them, like "13 Mar" or "week 5"."""
    if "date" in column.key:
        return True
    if main_kind(column.cells) != "text" or column.key in headings.COUNT:
        return False
    texts = list(map(as_text, column.cells))
    return not column.name or (len(set(texts)) == len(texts) and all(any(map(str.isdigit, text)) for text in texts))


def _joined_date(table: Table) -> list[Column]:
    parts = [counting(table, unit) for unit in ("year", "month", "day")]
    if not all(parts):
        return []
    rows = zip(*(part[0].cells for part in parts), strict=True)
    dates = ["-".join(as_text(cell).removesuffix(".0") for cell in cells) for cells in rows]
    return [dataclasses.replace(parts[2][0], cells=dates)]


def _joined_period(table: Table) -> list[Column]:
    years, numbers = counting(table, "year"), counting(table, "week") or counting(table, "month")
    if not years or (numbers and _counts_on(numbers[0])):
        return []
    joined = []
    for column in numbers:
        # Beside both ISO and MMWR weeks, each has a year of its own.
        alike = [year for year in years if headings.week_system(year.name) == headings.week_system(column.name)]
        joined.append(with_years((alike or years)[0], column))
    return joined


def read_times(
    column: Column, table: Table, date_order: str | None, week: str | None, *, whole_days: bool = True
) -> Times:
    if holds_periods(column):
        period, starts = read_periods(column, week, table.columns)
        return Times(column, starts, period)
    unit = headings.time_unit(column.name)
    filled = [cell for cell in column.cells if not is_missing(cell)]
    if unit == "week" and all(week_number(cell) is not None and not number_as_date(cell) for cell in filled):
        column = dataclasses.replace(
            column, cells=[None if n is None else float(n) for n in map(week_number, column.cells)]
        )
    elif main_kind(filled) != "number" or 2 * sum(number_as_date(cell) is not None for cell in filled) > len(filled):
        return Times(column, read_dates(column, date_order or decide_order([column], table.holding("date"))))
    days = read_numbers(column, decimal_mark([column], [], table.sheet.delimiter), allow_negative=True)
    is_whole = not (days % 1 > 0).any()
    # A fraction among numbers such as 2020 is a part of a year.
    may_split = not whole_days and unit in ("", "day") and not YEARS[0] <= np.nanmin(days) <= YEARS[-1]
    for at in np.flatnonzero(((days % 1 > 0) & (not may_split)) | (abs(days) > _LARGEST_DAY)).tolist():
        raise column.error(
            at, f"{show_cell(column.cells[at])} is neither a date nor a whole number of days. Correct it."
        )
    moments = [None if np.isnan(day) else int(day) if is_whole else float(day) for day in days]
    _refuse_restarts(column, moments, table)
    if unit == "day" and 1 <= np.nanmin(days) <= np.nanmax(days) <= 31 and (months := counting(table, "month")):
        warn(
            f"{column.place}: column {column.label} is taken as days from the model's day 0. If they are days of the "
            f"month in {months[0].label}, add a column headed 'year'."
        )
    return Times(column, moments, unit if unit in ("week", "month") else "")


def _refuse_restarts(column: Column, numbers: list[Any], table: Table) -> None:
    """Days of the month, or weeks of a season, would be sorted into the wrong order."""
    units = ["day", "week", "month", "year"]
    unit = headings.time_unit(column.name)
    longer = [each for coarse in units[units.index(unit) + 1 :] for each in counting(table, coarse)] if unit else []
    for other in longer:
        pairs = [(plain_number(cell), number) for cell, number in zip(other.cells, numbers, strict=True)]
        by_number = sorted({(number, coarse) for coarse, number in pairs if None not in (coarse, number)})
        falls = [later for (_, one), later in itertools.pairwise(by_number) if later[1] < one]  # type: ignore[operator]
        # Weeks and months fall by themselves at New Year, while the days count on.
        runs_on = len({number for number, _ in by_number}) == len(by_number) and _is_monotonic(numbers)
        if falls and not runs_on:
            raise column.error(
                numbers.index(falls[0][0]),
                f"the numbers start again with each {other.label}, so they do not say when a value falls. Give the "
                "table a column of dates, or columns of year, month and day.",
            )


def _is_monotonic(numbers: list[Any]) -> bool:
    known = [number for number in numbers if number is not None]
    return known in (sorted(known), sorted(known, reverse=True))


def refuse_wrapping(times: Times, rows: Sequence[int]) -> None:
    """Refuse one series' weeks or months that run in order but for New Year, where they fall back to its start."""
    if not times.period or len(rows) < 2:
        return
    moments = [times.moments[at] for at in rows]
    is_dated = isinstance(moments[0], datetime.date)
    steps = np.diff([moment.toordinal() for moment in moments] if is_dated else moments)
    steps = -steps if (steps < 0).sum() > max((steps > 0).sum(), 1) else steps
    half_year = _DAYS_IN_HALF_A_YEAR if is_dated else _STEPS_IN_HALF_A_YEAR[times.period]
    falls = steps[steps < 0]
    if falls.size and (falls < -half_year).all() and (falls > -2.1 * half_year).all():
        at = rows[int((steps < 0).argmax()) + 1]
        raise times.column.error(
            at,
            f"the {times.period}s start again here, but no year changes with them. Give each row the year of its own "
            f"{times.period}, in a column headed 'year', and not that in which its season began.",
        )
