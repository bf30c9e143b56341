"""Line lists as series: tells them from tables of counts, and counts their cases by date."""

from __future__ import annotations

import datetime
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import pandas as pd

from epitune.platform.errors import EpituneError, warn
from epitune.platform.tables import case_list, headings
from epitune.platform.tables.cells import Column, as_text
from epitune.platform.tables.numerals import plain_number
from epitune.platform.tables.series.times import Times, numbers_rows
from epitune.platform.tables.table import TOTAL, Table, main_kind

# Text such as "12%" or "<5", which is a value that could not be read.
_SPOILT_NUMBER = re.compile(r"[<>≤≥~*]*\s*[\d.,]*\s*[%*]?")
_ALL = re.compile(r"all\b|overall|both", re.IGNORECASE)


def is_row_name(column: Column, table: Table) -> bool:
    """Whether this is the first column that R and pandas write, which numbers the rows."""
    if column.position != 1 or column.key not in headings.ROW_NUMBER or not any(each.name for each in table.columns):
        return False
    numbers = set(map(plain_number, column.cells))
    return len(numbers) == len(column.cells) and all(number is not None and number % 1 == 0 for number in numbers)


def identifies_cases(column: Column) -> bool:
    """Whether the column has a name or a serial number for each case, and not a number of cases."""
    if not headings.names_a_case(column.name) or len(set(column.cells)) < len(column.cells):
        return False
    return "id" in column.key or main_kind(column.cells) == "text" or (len(column.cells) > 2 and numbers_rows(column))


def describes_people(table: Table) -> bool:
    if table.headed({"id"}) and any(headings.names_onset(column.name) for column in table.columns):
        return True
    return any(
        identifies_cases(column) or (headings.describes_a_person(column.name) and len(set(column.cells)) > 1)
        for column in table.columns
    )


def lists_cases(table: Table) -> bool:
    """Whether each row is surely one case, or one group of cases in a list of travellers."""
    if case_list.is_case_list(table):
        return True
    dates = table.holding("date") or [each for each in table.columns if headings.names_onset(each.name)]
    others = [column for column in table.columns if column not in dates]
    if any(map(identifies_cases, others)):
        counts = [each for each in table.holding("number") if headings.names_a_count(each.name)]
        return all(each.key in headings.CASE_COUNT or identifies_cases(each) for each in counts)
    if not dates or any(_may_count(column, table) for column in others):
        return False
    # With no number to be the count, only repeated dates or a case's details tell it from a series that lost them.
    repeats = any(len(set(column.cells)) < len(column.cells) for column in dates)
    return repeats or describes_people(table) or any(headings.names_onset(column.name) for column in dates)


def _may_count(column: Column, table: Table) -> bool:
    if headings.names_a_count(column.name):
        return True
    is_detail = column.key == "id" or headings.describes_a_person(column.name) or headings.names_a_position(column.name)
    if is_detail or headings.time_unit(column.name) or is_row_name(column, table):
        return False
    spoilt = sum(cell is None or bool(_SPOILT_NUMBER.fullmatch(as_text(cell))) for cell in column.cells)
    return main_kind(column.cells) == "number" or (any(column.cells) and spoilt == len(column.cells))


def counted_cases(
    parts: Sequence[tuple[Table, Times, Column | None, Sequence[int]]], place: str
) -> tuple[list[Any], list[float], list[int]]:
    """Every time from the first to the last of the lists, with its number of cases and the row of the first.

    Each part is a table, its times, the column of cases in each row if it has one, and the rows to count.
    """
    cases, rows, undated = Counter[Any](), dict[Any, int](), 0
    for table, times, count, kept in parts:
        if count:
            _refuse_totals(table.only(kept))
        sizes = case_list.cases_per_row(table, count.only(kept)).tolist() if count else [1] * len(kept)
        for at, size in zip(kept, sizes, strict=True):
            cases[times.moments[at]] += size
        for moment, row in zip(times.moments, times.column.rows, strict=True):
            rows.setdefault(moment, row)
    times, undated = parts[0][1], cases.pop(None, 0)
    if not cases:
        raise EpituneError(f"{place}: column {times.column.label} has no dates.")
    if undated:
        warn(f"{place}: {undated} of the cases have no date in column {times.column.label}, and are not counted.")
    known = rows.keys() - {None}
    moments: list[Any]
    if isinstance(min(known), datetime.date):
        moments = list(
            pd.date_range(min(known), max(known), freq={"week": "7D", "month": "MS"}.get(times.period, "D")).date
        )
    else:
        moments = list(range(min(known), max(known) + 1))
    places = [rows[moments[0]]]
    for moment in moments[1:]:
        places.append(rows.get(moment, places[-1]))  # a day with no cases has no row of its own
    return moments, [float(cases[moment]) for moment in moments], places


def _refuse_totals(table: Table) -> None:
    for column in table.holding("text"):
        for at, cell in enumerate(column.cells if len(set(column.cells)) > 1 else ()):
            if TOTAL.fullmatch(as_text(cell)) or (headings.names_a_group(column.name) and _ALL.match(as_text(cell))):
                raise column.error(
                    at,
                    f"{cell!r} looks like the sum of other rows, which would count their cases twice. Choose the rows "
                    f"with where=, as in where={{{column.label}: {cell!r}}}.",
                )
