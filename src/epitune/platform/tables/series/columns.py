"""Gives each column of a table of series its part: times, labels or values."""

from __future__ import annotations

import dataclasses
import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from epitune.platform.errors import EpituneError, warn
from epitune.platform.tables import headings
from epitune.platform.tables.cells import Column, as_text, is_missing, label_key, show_cell, to_cell
from epitune.platform.tables.dates import month_number
from epitune.platform.tables.numerals import decimal_mark, is_suppressed, read_numbers
from epitune.platform.tables.series import layouts, line_list
from epitune.platform.tables.series.periods import holds_periods
from epitune.platform.tables.series.records import Reading, Records
from epitune.platform.tables.series.times import (
    Times,
    find_times,
    named_times,
    numbers_rows,
    question_untimed,
    read_times,
    refuse_wrapping,
)
from epitune.platform.tables.stacked_header import is_rule
from epitune.platform.tables.table import Table, labels, main_kind

# Text that was meant as a time, and is not a group's label.
_MEANT_AS_TIME = re.compile(r"\d[/.]\d|\d-\d+-\d|\d{4}|(?:week|day|w|kw) ?\d", re.IGNORECASE)
_IF_A_LIST = " If instead each row is one case, pass line_list=True to count the rows by date."


class SeriesTable:
    """The rows that `where` keeps. `several` says why they are not one series, once `records` has found that out."""

    def __init__(
        self, table: Table, reading: Reading, where: dict[str | int, list[Any]], source: Any, *, is_unpivoted: bool
    ) -> None:
        self._reading, self._source, self._is_unpivoted = reading, source, is_unpivoted
        self.several = self._mixed = ""
        name, table = reading.column, table if is_unpivoted else layouts.filled_down(table)
        if is_unpivoted and name is not None:
            # With the dates along a row, a series' name is its row's label.
            where, name = where | {self._row_labels(table, name): [name]}, None
        self._where = where
        self._kept, chosen = layouts.chosen_rows(table, where)
        self._table = table.only(self._kept)
        self._chosen = [self._table.columns[table.columns.index(column)] for column in chosen]
        if name is not None:
            named = self._table.find(name)
            if chosen and named not in self._chosen:
                raise EpituneError(f"{table.sheet.place}: column= and where= choose different columns. Give only one.")
            self._chosen = [named]
        self._chosen = self._table.columns[-1:] if is_unpivoted else self._chosen
        self._beside = [self._table.find(name) for name in reading.beside]
        self._selectors = [column for key in where for column in self._table.matching(key)]

    @staticmethod
    def _row_labels(table: Table, name: str | int) -> int:
        for column in table.columns[:-2]:
            if label_key(name) in map(label_key, set(column.cells)):
                return column.position
        raise EpituneError(
            f"{table.sheet.place} has its dates along a row, and no row labelled {name!r}. Leave column= out, and "
            "choose a row with where={'heading': 'label'}."
        )

    def records(self) -> Records:
        table, reading = self._table, self._reading
        times = self._times()
        moments = times.moments if times else [0] * len(self._kept)
        free = [column for column in table.columns if not self._is_taken(column, times)]
        groups = layouts.label_columns(free, moments)
        groups += [column for column in free if column not in groups and self._is_index(column)]
        columns = self._chosen or self._value_columns(free, groups, times)
        groups = [column for column in groups if column not in columns]
        if times and times.column.position in [column.position for column in columns if column.position]:
            raise EpituneError(
                f"{table.sheet.place}: column {times.column.label} cannot be both the dates and the values."
            )
        if len(self._chosen) > 1:
            self._is_several(f"{table.sheet.place}: where= chooses the columns {labels(columns)}, but a series is one.")
        if not times:
            question_untimed(table, [*columns, *groups, *self._beside])
        strands = self._strands(times, groups, columns) if times else [self._unbroken(columns[0], groups)]
        order = [at for strand in strands for at in strand]
        moments = times.moments if times else list(range(len(moments)))
        records = Records(table.sheet.place, [moments[at] for at in order] * len(columns), [])
        records.series = [number for number, strand in enumerate(strands * len(columns)) for _ in strand]
        for column in columns:
            records.values += self._numbers(column, records)[order].tolist()
            records.rows += [column.rows[at] for at in order]
            records.columns += [column.name or column.position] * len(order)
        if np.isnan(records.values).all():
            raise EpituneError(f"{table.sheet.place}: column {columns[0].label} has no values.")
        for column in groups:
            records.groups[column.name or str(column.position)] = [as_text(column.cells[at]) for at in order] * len(
                columns
            )
        records.groups[""] = [column.name for column in columns for _ in order]
        for name, column in zip(reading.beside, self._beside, strict=True):
            if len(columns) > 1:
                raise EpituneError(
                    f"Column {column.label} cannot serve all of {labels(columns)}. Give a table like the data."
                )
            records.beside[name] = self._numbers(column, Records("", [], []))[order].tolist()
        if times:
            records.date_column, records.period = times.column.name or times.column.position, times.period
            records.is_date_column_given = reading.date_column is not None
            self._recall(records)
        records.several, records.mixed = self.several, self._mixed
        return records

    def _is_several(self, why: str) -> None:
        if not self._reading.by_group:
            raise EpituneError(why)
        self.several = f"{self.several} {why}".strip()

    def _is_taken(self, column: Column, times: Times | None) -> bool:
        is_time = (times and column.position == times.column.position) or main_kind(column.cells) == "date"
        is_time = is_time or bool(headings.time_unit(column.name)) or holds_periods(column)
        return bool(is_time or column in self._chosen + self._beside or line_list.is_row_name(column, self._table))

    def _is_index(self, column: Column) -> bool:
        return isinstance(self._source, pd.DataFrame | pd.Series) and column.name in self._source.index.names

    def _times(self) -> Times | None:
        table, reading = self._table, self._reading
        column: Column | None
        if self._is_unpivoted:
            column = table.columns[-2]
        elif reading.date_column is not None:
            column = named_times(table, reading.date_column, reading.week)
        else:
            column = find_times(table, self._chosen + self._beside + self._selectors) or self._index_column()
        if column is None:
            return None
        try:
            return read_times(column, table, reading.date_order, reading.week, whole_days=not reading.by_group)
        except EpituneError as error:
            if not (reading.by_group and reading.date_column is None and _may_label(column)):
                raise
            self.several = str(error)
            return None

    def _index_column(self) -> Column | None:
        """A pandas object's own numbers for its rows, where no column gives the days."""
        if not isinstance(self._source, pd.DataFrame | pd.Series):
            return None
        index, first = self._source.index[self._kept], self._table.columns[0]
        if not pd.api.types.is_numeric_dtype(index.dtype):
            return None
        cells = list(map(to_cell, index))
        is_column = index.name is not None or not pd.api.types.is_integer_dtype(index.dtype)
        if is_column and first.cells == cells:
            return first
        # Beside a column of ages or regions, the index only numbers the rows.
        if any(
            headings.names_a_group(each.name) and len(set(each.cells)) == len(cells) > 1 for each in self._table.columns
        ):
            return None
        return Column(first.place, "index", 0, first.rows, cells)

    def _value_columns(self, free: list[Column], groups: list[Column], times: Times | None) -> list[Column]:
        table = self._table
        never = [
            each for each in free if each in self._selectors or line_list.identifies_cases(each) or each.key == "id"
        ]
        others = [each for each in free if each not in never and not headings.describes_a_person(each.name)]
        found = list(filter(_may_hold_values, others))
        found = [each for each in found if not (each.key in headings.ROW_NUMBER and numbers_rows(each))] or found
        found = [each for each in found if each not in groups and not headings.names_a_position(each.name)] or found
        of_people = times is not None and line_list.describes_people(table)
        # In a list of named cases, a count is as likely to be of their contacts.
        has_names = any(map(line_list.identifies_cases, table.columns))
        counts = [
            each
            for each in found
            if each.key in headings.COUNT or (headings.names_a_count(each.name) and not has_names)
        ]
        is_doubtful = of_people and not counts
        if len(found) > 1:
            best = next((each for each in found if headings.names_a_count(each.name)), found[0])
            self._is_several(
                f"{table.sheet.place}: the columns {labels(found)} could each be the count. "
                + (
                    "If one is, choose it with column=." + _IF_A_LIST
                    if is_doubtful
                    else f"Choose one, as in column={best.label}."
                )
                + (" If one holds days, name it with date_column=." if times is None else "")
            )
            return found
        if found and is_doubtful and times and len(set(times.moments)) == len(times.moments):
            raise EpituneError(
                f"{table.sheet.place} describes people, so column {found[0].label} may not be a count. If it is, pass "
                f"column={found[0].label}.{_IF_A_LIST}"
            )
        if not found and (len(others) != 1 or (times and len(set(times.moments)) < len(times.moments))):
            raise EpituneError(
                f"{table.sheet.place} has no column of counts; its columns are {labels(table.columns)}. "
                "If each row is one case, pass line_list=True to count the rows by date."
            )
        return found or others

    def _strands(self, times: Times, groups: list[Column], columns: list[Column]) -> list[list[int]]:
        """Each group's rows that have a time, in its order."""
        moments = times.moments
        for at in (at for at, moment in enumerate(moments) if moment is None):
            for column in (column for column in columns if not is_missing(column.cells[at])):
                raise times.column.error(
                    at, f"the value {show_cell(column.cells[at])} has no date. Add it, or delete the row."
                )
        timed = [at for at, moment in enumerate(moments) if moment is not None]
        timed_groups = [column.only(timed) for column in groups]
        needed = layouts.needed_labels(timed_groups, [moments[at] for at in timed])
        series: dict[Any, dict[Any, int]] = {}
        as_list = _IF_A_LIST if not any(headings.names_a_count(column.name) for column in columns) else ""
        for place, at in enumerate(timed):
            own = series.setdefault(tuple(column.cells[place] for column in needed), {})
            if own.setdefault(moments[at], at) != at:
                raise times.column.error(
                    at,
                    f"{as_text(times.column.cells[at])} is repeated from row {times.column.rows[own[moments[at]]]}, "
                    "but a series has one row a date. If the rows are of different groups, choose one with where=; if "
                    f"one corrects the other, delete the old one.{as_list}",
                )
        if needed:
            self._is_several(
                layouts.several_groups(needed, self._where) + as_list * line_list.describes_people(self._table)
            )
        elif varied := [each for each in timed_groups if len(set(map(label_key, set(each.cells))) - {""}) > 1]:
            self._mixed = layouts.several_groups(varied[:1], self._where) + " They are read as one series."
        for own in series.values():
            refuse_wrapping(times, list(own.values()))
        return [[own[moment] for moment in sorted(own)] for own in series.values()]

    def _unbroken(self, counts: Column, groups: list[Column]) -> list[int]:
        """The rows of a series that has no dates. A blank line among its values may or may not stand for a day."""
        steps = np.diff(counts.rows)
        if (steps > 1).any() and (steps == 1).any() and not self._where:
            raise EpituneError(
                f"{counts.place}, row {counts.rows[int(np.argmax(steps > 1))] + 1} is blank, and with no column of "
                "dates or days that is ambiguous. Write NA there for a missing day, or delete the row."
            )
        if counts.name and self._table.sheet.header is None and is_rule(counts.cells[0]):
            warn(
                f"{counts.where(0)}: {show_cell(counts.cells[0])} is taken as day 0, with no value. Write NA to "
                "confirm that, or delete the row if it belongs to the header."
            )
        for column in groups:
            if headings.names_a_group(column.name) and 1 < len(set(column.cells) - {None}) < len(column.cells):
                self._mixed = layouts.several_groups([column], self._where) + " They are read as one series."
        return list(range(len(counts.rows)))

    def _numbers(self, column: Column, records: Records) -> Any:
        reading, given = self._reading, self._reading.suppressed
        found = [as_text(cell) for cell in dict.fromkeys(column.cells) if is_suppressed(cell, among_counts=True)]
        listed = (
            found if given is True else given if isinstance(given, list | tuple | set) else [given] if given else []
        )
        marks = set(map(label_key, listed))
        hidden = {cell for cell in set(column.cells) if label_key(cell) in marks} if marks else set()
        for mark in (mark for mark in found if mark not in hidden):
            every = list(dict.fromkeys([*listed, *found]))
            raise column.error(
                list(column.cells).index(mark),
                f"{mark!r} is not a number, but looks like a suppressed count. Pass "
                f"suppressed={every if len(every) > 1 else mark!r} to read such cells as missing. Do not write 0.",
            )
        records.suppressed += sum(cell in hidden for cell in column.cells)
        column = dataclasses.replace(column, cells=[None if cell in hidden else cell for cell in column.cells])
        mark = reading.decimal or decimal_mark([column], self._table.holding("number"), self._table.sheet.delimiter)
        return read_numbers(column, mark, allow_negative=reading.allow_negative)

    def _recall(self, records: Records) -> None:
        """A Series from `read_series` remembers what its file said of the dates, unless they were changed since."""
        attrs = self._source.attrs if isinstance(self._source, pd.Series) else {}
        if attrs.get("period") and isinstance(records.moments[0], datetime.date):
            first = datetime.date.fromisoformat(attrs["first_day"])
            is_weekly = attrs["period"] == "week"
            if all(day.weekday() == first.weekday() if is_weekly else day.day == 1 for day in records.moments):
                records.period = attrs["period"]


def _may_hold_values(column: Column) -> bool:
    return column.key in headings.COUNT or main_kind(column.cells) == "number" or layouts.holds_hidden_counts(column)


def _may_label(column: Column) -> bool:
    """Whether a column that could not be read as times may hold labels, such as "0-4"."""
    if "date" in column.key or column.key in headings.DATE or headings.time_unit(column.name):
        return False
    texts = list(map(as_text, column.cells))
    has_month = any(
        month_number(word) for text in texts for word in re.findall(r"[^\W\d]{3,}", text) if re.search(r"\d", text)
    )
    return main_kind(column.cells) == "text" and not has_month and not any(map(_MEANT_AS_TIME.search, texts))
