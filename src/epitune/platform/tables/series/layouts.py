"""Tables of several regions or groups: dates along a row, a column of labels, and `where=` to choose among them."""

from __future__ import annotations

import dataclasses
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from epitune.platform.errors import EpituneError, unknown_name
from epitune.platform.tables import headings
from epitune.platform.tables.cells import Cell, Column, Row, Sheet, as_text, heading_key, is_missing, label_key
from epitune.platform.tables.dates import is_date, is_year
from epitune.platform.tables.numerals import is_number, is_suppressed, plain_number
from epitune.platform.tables.series.periods import is_period
from epitune.platform.tables.stacked_header import is_rule, is_unit
from epitune.platform.tables.table import TOTAL, Table, main_kind, without_notes

_MOST_TITLE_ROWS = 60
_MOST_LABELS_SHOWN = 6
_NUMBERED_TIME = re.compile(r"(day|week)[ _]?(\d+)", re.IGNORECASE)
# R puts an X before a heading that starts with a digit.
_R_PREFIX = re.compile(r"^X(?=\d+\.\d+\.\d)")

Where = Mapping[str | int, Any]


def unpivoted(sheet: Sheet) -> Table | None:
    """A table whose times run along its header, as a row for each value: its labels, then its time, then the value."""
    rows = [sheet.header, *sheet.rows] if sheet.header else sheet.rows
    for at, header in enumerate(rows[: 1 if sheet.header else _MOST_TITLE_ROWS][: len(rows) - 1]):
        unit, times = _times_across(header, is_marked=header is sheet.header)
        if len(times) > 1:
            units = {rows[at + 1].at(place) for place in times}
            below = rows[at + 1 + (len(units) == 1 and (is_unit(*units) or is_rule(*units))) :]
            if below and _holds_values(below[0], times) and (unit != "day" or _is_labelled(below)):
                return _long_table(sheet, header, without_notes(below), unit, times)
        if any(map(is_number, header.cells)) and any(map(is_date, header.cells)):
            break
    return None


def _times_across(header: Row, *, is_marked: bool) -> tuple[str, dict[int, Cell]]:
    """The heading for the times in this row, and each one by its place. Bare numbers count only if they end it."""
    cells: dict[int, Cell]
    cells = {at: cell for at, cell in enumerate(header.cells) if cell is not None and not TOTAL.match(as_text(cell))}
    cells = {at: _R_PREFIX.sub("", cell) if isinstance(cell, str) else cell for at, cell in cells.items()}
    first = as_text(header.at(0))
    unit = headings.time_unit(first)
    numbered = {at: found for at, cell in cells.items() if (found := _NUMBERED_TIME.fullmatch(as_text(cell)))}
    times: dict[int, Cell] = {at: cell for at, cell in cells.items() if is_date(cell) or is_period(cell)}
    if times:
        return first if unit or headings.period_side(first) else "date", times
    if numbered:
        name, times = next(iter(numbered.values()))[1].lower(), {at: found[2] for at, found in numbered.items()}
    elif is_marked or unit or headings.names_a_group(first):
        name, times = first if unit else "day", {at: cell for at, cell in cells.items() if is_number(cell)}
    if unit != "year" and all(map(is_year, times.values())):  # a column for each year
        return "", {}
    ends_row = bool(times) and all(at in times for at in cells if at > min(times))
    return (name, times) if ends_row else ("", {})


def _holds_values(row: Row, times: Collection[int]) -> bool:
    cells = [row.at(at) for at in times if not is_missing(row.at(at))]
    return 2 * sum(is_number(cell) or is_suppressed(cell) for cell in cells) > len(cells)


def _is_labelled(rows: list[Row]) -> bool:
    """Numbers in a header are days only if the rows are named. Otherwise they may number the groups."""
    return main_kind([row.at(0) for row in rows]) == "text" and not is_period(rows[0].at(0))


def _long_table(sheet: Sheet, header: Row, rows: list[Row], name: str, times: dict[int, Cell]) -> Table:
    for row in rows:
        if row.extent > len(header.cells):
            raise EpituneError(
                f"{sheet.place}, row {row.number} has {row.extent} cells, but the header in row {header.number} has "
                f"{len(header.cells)}. Put quotes around any label that contains {sheet.delimiter or ','!r}."
            )
    numbers = [row.number for row in rows for _ in times]
    columns = []
    for at in (at for at in range(len(header.cells)) if at not in times):
        heading = as_text(header.at(at))
        if at > min(times) - 2 and re.search(r"\d\D\d", heading) and is_number(rows[0].at(at)):
            raise EpituneError(
                f"{sheet.place}, row {header.number}, column {at + 1}: {heading!r} is not a date, as the headings "
                "beside it are. Correct it."
            )
        names_times = heading == name or heading_key(heading) in headings.DATE
        cells = [row.at(at) for row in rows for _ in times]
        columns.append(Column(sheet.place, "" if names_times else heading, at + 1, numbers, cells))
    when = Column(sheet.place, name, 0, [header.number] * len(numbers), list(times.values()) * len(rows))
    values = Column(sheet.place, "value", 0, numbers, [row.at(at) for row in rows for at in times])
    return Table(sheet, [*columns, when, values])


def filled_down(table: Table) -> Table:
    """Merged cells and pivot tables give a label once, in the first of its rows."""

    def filled(column: Column) -> Column:
        given = [at for at, cell in enumerate(column.cells) if cell is not None]
        is_once = given[:1] == [0] and len({column.cells[at] for at in given}) == len(given)
        if not (is_once and (np.diff([*given, len(column.cells)]) > 1).all() and main_kind(column.cells) == "text"):
            return column
        above = np.repeat(given, np.diff([*given, len(column.cells)]))
        return dataclasses.replace(column, cells=[column.cells[at] for at in above])

    # Labels come before the values; sparse text after them is notes.
    first_values = next((each.position for each in table.holding("number")[-1:]), 0)
    return Table(table.sheet, [filled(each) if each.position < first_values else each for each in table.columns])


def checked_where(where: Any) -> dict[str | int, list[Any]]:
    if where is not None and not isinstance(where, Mapping):
        raise EpituneError(f"where must be a dict such as {{'region': 'North'}}, but it is {where!r:.80}.")
    several = list | tuple | set | np.ndarray
    return {key: list(wanted) if isinstance(wanted, several) else [wanted] for key, wanted in (where or {}).items()}


def chosen_rows(table: Table, where: Mapping[str | int, list[Any]]) -> tuple[list[int], list[Column]]:
    """The rows that `where` keeps; and the columns that it names, where each group has a column of its own."""
    kept, columns = list(range(len(table.columns[0].cells))), []
    for key, wanted in where.items():
        column = _label_column(table, key, wanted)
        if column is None:
            columns += [_headed_by(table, label)[0] for label in wanted]
            continue
        keys = {cell: label_key(cell) for cell in set(column.cells)}
        present = {keys[column.cells[at]]: as_text(column.cells[at]) for at in kept}
        for label in wanted:
            if label_key(label) not in present:
                raise unknown_name("label", label, present.values(), f"{column.place}, column {column.label},")
        wanted_keys = set(map(label_key, wanted))
        kept = [at for at in kept if keys[column.cells[at]] in wanted_keys]
    return kept, columns


def _label_column(table: Table, key: str | int, wanted: list[Any]) -> Column | None:
    if table.matching(key):
        return table.find(key)
    # "country" finds "Country/Region", and any key finds labels that have no heading.
    near = [
        each
        for each in table.columns
        if not each.name or f" {headings.words(str(key))} " in f" {headings.words(each.name)} "
    ]
    holding = [each for each in near if set(map(label_key, wanted)) <= set(map(label_key, set(each.cells)))]
    if len(holding) == 1:
        return holding[0]
    if not holding and wanted and all(len(_headed_by(table, label)) == 1 for label in wanted):
        return None
    if len(near) == 1 and near[0].name:
        return near[0]
    names = [column.name for column in table.columns if column.name]
    raise EpituneError(
        f"{table.sheet.place} has no column {key!r} of labels, and no column headed {', '.join(map(repr, wanted))}. "
        f"Its headings are {shown(names, 24)}."
    )


def _headed_by(table: Table, label: Any) -> list[Column]:
    return [column for column in table.columns if label_key(label) in map(label_key, (column.name, *column.aliases))]


def label_columns(candidates: Iterable[Column], moments: Sequence[Any]) -> list[Column]:
    """Those of the `candidates` that may say which region or group a row is of."""
    distinct = len(set(moments))

    def is_label(column: Column) -> bool:
        count = len(set(column.cells))
        if main_kind(column.cells) == "number":
            # Each number comes once at every time, as few measurements do.
            is_grid = 1 < count < len(moments) == count * distinct == len(set(zip(moments, column.cells, strict=True)))
            is_whole = all((plain_number(cell) or 0) % 1 == 0 for cell in set(column.cells))
            is_grid = is_grid and is_whole and not headings.names_a_count(column.name)
            return is_grid or (headings.names_a_group(column.name) and (count == 1 or distinct < len(moments)))
        if holds_hidden_counts(column) or (count == 1 and headings.names_a_count(column.name)):
            return False
        parts = len(set(zip(moments, column.cells, strict=True))) > distinct
        return any(column.cells) and (parts or count == 1 or headings.names_a_group(column.name))

    return [column for column in candidates if not headings.names_a_position(column.name) and is_label(column)]


def holds_hidden_counts(column: Column) -> bool:
    """Whether every count in the column is suppressed. "<5" can also be an age."""
    filled = [cell for cell in set(column.cells) if not is_missing(cell)]
    return bool(filled) and all(map(is_suppressed, filled)) and not headings.names_a_group(column.name)


def needed_labels(columns: Sequence[Column], moments: Sequence[Any]) -> list[Column]:
    """The fewest of the `columns` that tell apart the rows of one time, as far as any do."""
    keys, needed = list(moments), list[Column]()
    for _ in columns:
        counts = {column: len(set(zip(keys, column.cells, strict=True))) for column in columns}
        best = max(
            columns, key=lambda each: (counts[each], main_kind(each.cells) == "text", headings.names_a_group(each.name))
        )
        if counts[best] == len(set(keys)):
            break
        keys, needed = list(zip(keys, best.cells, strict=True)), [*needed, best]
    return needed


def several_groups(needed: Sequence[Column], where: Mapping[str | int, list[Any]]) -> str:
    """Why the table is not one series, and a `where=` that makes it one."""
    filled = Counter(zip(*(column.cells for column in needed), strict=True))
    example = next((labels for labels in filled if None not in labels), next(iter(filled)))
    choice = {key: wanted[0] for key, wanted in where.items()}
    choice |= {each.name or each.position: as_text(label) for each, label in zip(needed, example, strict=True)}
    lists = "; ".join(f"column {each.label} has {shown(map(as_text, each.cells))}" for each in needed)
    return f"{needed[0].place} holds several regions or groups: {lists}. Choose one, as in where={choice!r}."


def shown(labels: Iterable[Any], most: int = _MOST_LABELS_SHOWN) -> str:
    distinct = list(dict.fromkeys(labels))
    return ", ".join(map(repr, distinct[:most])) + (f" and {len(distinct) - most:,} more" if distinct[most:] else "")
