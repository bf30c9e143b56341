"""Finds the series or the line list in a file, and reads it into records."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from epitune.platform.errors import EpituneError
from epitune.platform.tables import case_list, headings
from epitune.platform.tables.dates import check_order, decide_order
from epitune.platform.tables.formats.sources import load
from epitune.platform.tables.numerals import check_decimal
from epitune.platform.tables.series import layouts, line_list
from epitune.platform.tables.series.columns import SeriesTable
from epitune.platform.tables.series.periods import check_week
from epitune.platform.tables.series.records import Reading, Records
from epitune.platform.tables.series.times import (
    find_times,
    read_times,
)
from epitune.platform.tables.table import Table, find_table, only_sheet


def read_records(source: Any, reading: Reading) -> Records:
    check_order(reading.date_order)
    check_decimal(reading.decimal)
    check_week(reading.week)
    where = layouts.checked_where(reading.where)
    named = [name for name in (reading.column, reading.date_column) if name is not None]
    expected = [*headings.DATE, *headings.DAY, *headings.COUNT, *case_list.EXPECTED, *named, *where]
    sheets = load(source, reading.sheet, reading.encoding)
    across = [layouts.unpivoted(sheet) for sheet in sheets]
    tables = [table or find_table(sheet, expected) for sheet, table in zip(sheets, across, strict=True)]
    tables = [table for table in tables if table in across or all(map(table.matching, named))] or tables[:1]
    if lists := [table for table in tables if table not in across and _is_list(table, reading)]:
        return _count_cases(case_list.case_sheets(lists) if reading.sheet is None else lists, reading, where)
    table = _series_table(tables)
    reader = SeriesTable(table, reading, where, source, is_unpivoted=table in across)
    try:
        return reader.records()
    except EpituneError as error:
        if not reader.several:
            raise
        raise EpituneError(f"{reader.several}\nRead whole, it fails: {error}") from None


def _series_table(tables: list[Table]) -> Table:
    """The one sheet that is not notes."""
    tables = [table for table in tables if table.holding("number")] or tables[:1]
    known = headings.DATE + headings.DAY + headings.COUNT
    tables = [table for table in tables if table.holding("date") or table.headed(known)] or tables
    only_sheet([table.sheet for table in tables], "the series")
    if not tables[0].columns or not tables[0].columns[0].cells:
        raise EpituneError(f"{tables[0].sheet.place} has no rows of values.")
    return tables[0]


def _is_list(table: Table, reading: Reading) -> bool:
    if not (table.columns and table.columns[0].cells) or reading.line_list is False:
        return False
    if reading.line_list:
        return True
    if reading.column is not None:
        return table.find(reading.column).key in headings.CASE_COUNT and line_list.lists_cases(table)
    return line_list.lists_cases(table)


def _count_cases(tables: list[Table], reading: Reading, where: Mapping[str | int, list[Any]]) -> Records:
    if reading.beside:
        raise EpituneError(f"{tables[0].sheet.place} lists cases, so column {reading.beside[0]!r} has no value a day.")
    dated = []
    for table in tables:
        details = [each for each in table.columns if line_list.identifies_cases(each) or "birth" in each.key]
        column = find_times(table, details) if reading.date_column is None else table.find(reading.date_column)
        if column is None:
            raise EpituneError(f"{table.sheet.place} lists cases, but no dates. Name their column with date_column=.")
        dated.append(column)
    order = reading.date_order or decide_order(dated, [column for table in tables for column in table.holding("date")])
    parts = []
    for table, column in zip(tables, dated, strict=True):
        count = case_list.case_column(table, "count", {} if reading.column is None else {"count": reading.column})
        kept, columns = layouts.chosen_rows(table, where)
        if columns:
            raise EpituneError(f"{table.sheet.place} lists cases, so where= must give a heading and a label under it.")
        case_list.question_rows(table.only(kept), [], "" if count else "column={}")
        parts.append((table, read_times(column, table, order, reading.week), count, kept))
    place = dated[0].place if len(tables) == 1 else tables[0].sheet.source
    moments, cases, rows = line_list.counted_cases(parts, place)
    date_column, period = dated[0].name or dated[0].position, parts[0][1].period
    groups = {str(key): [str(wanted[0])] * len(cases) for key, wanted in where.items() if len(wanted) == 1}
    records = Records(place, moments, cases, rows, ["cases"] * len(cases), date_column, period, groups)
    return dataclasses.replace(records, series=[0] * len(cases), is_line_list=True)
