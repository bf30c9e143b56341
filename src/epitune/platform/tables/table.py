"""Finds the table in a sheet: its header below any titles, and its rows above any notes."""

from __future__ import annotations

import re
import statistics
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from epitune.platform.errors import EpituneError, unknown_name
from epitune.platform.tables.cells import Cell, Column, Row, Sheet, as_text, heading_key, is_missing
from epitune.platform.tables.dates import is_date, is_year
from epitune.platform.tables.formats.delimited import CODE_PAGES
from epitune.platform.tables.headings import time_unit
from epitune.platform.tables.numerals import is_number, is_suppressed
from epitune.platform.tables.stacked_header import is_timed_like, joined_header

_MOST_TITLE_ROWS = 60
_SAMPLED_ROWS = 500
TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totaal|totale)\b", re.IGNORECASE)
_MARKED_NOTE = re.compile(r"# |[*†©]|\D+:|(sources?|notes?)$", re.IGNORECASE)
_PROSE = re.compile(r"\D.* |\d[.)]? \D+ \D+ ")


@dataclass(frozen=True)
class Table:
    sheet: Sheet
    columns: list[Column]

    def holding(self, kind: str) -> list[Column]:
        """The columns that are mostly of one kind: "date", "number" or "text"."""
        return [column for column in self.columns if main_kind(column.cells) == kind]

    def headed(self, keys: Collection[str]) -> list[Column]:
        return [column for column in self.columns if column.key in keys]

    def matching(self, name: str | int) -> list[Column]:
        """The columns with a heading that the user gave, or else at that position."""
        text = str(name)
        spellings = _garbled(text, self.sheet.guessed_encoding)
        return (
            [column for column in self.columns if column.name == text]
            or self.headed({heading_key(text)} - {""})
            or self.headed(set(map(heading_key, spellings)) - {""})
            or [column for column in self.columns if heading_key(text) in set(map(heading_key, column.aliases)) - {""}]
            or [column for column in self.columns if str(column.position) == text]
        )

    def only(self, kept: Sequence[int]) -> Table:
        return Table(self.sheet, [column.only(kept) for column in self.columns])

    def find(self, name: str | int) -> Column:
        found = self.matching(name)
        if not found:
            raise unknown_name("column", name, [each.name or each.position for each in self.columns], self.sheet.place)
        if len(found) > 1:
            positions = " and ".join(str(column.position) for column in found)
            raise EpituneError(
                f"{self.sheet.place}: columns {positions} are both headed {name!r}. Rename one, or give its number."
            )
        return found[0]


def _garbled(text: str, guessed_encoding: str | None) -> list[str]:
    """How the text would look if the file's code page was guessed wrongly."""
    if guessed_encoding is None:
        return []
    cases = (text, text.lower(), text.upper(), text.capitalize(), text.title())
    written = [case.encode(page, "replace") for case in cases for page in CODE_PAGES]
    return [data.decode(guessed_encoding, "replace") for data in written if data.count(b"?") == text.count("?")]


def labels(columns: Iterable[Column]) -> str:
    return ", ".join(column.label for column in columns)


def kind_of(cell: Cell) -> str | None:
    if is_missing(cell):
        return None
    return "number" if is_number(cell) else "date" if is_date(cell) else "text"


def main_kind(cells: Sequence[Cell]) -> str | None:
    """Numbers and dates win a tie with text, so that a bad cell among a few is reported and not overlooked."""
    sample = cells[:: len(cells) // _SAMPLED_ROWS + 1]
    counts = Counter(map(kind_of, sample))
    if counts["number"] and counts["text"]:
        counts["text"] -= sum(map(is_suppressed, sample))
    kind = max(("date", "number", "text"), key=counts.__getitem__)
    return kind if counts[kind] else None


def find_table(sheet: Sheet, expected: Iterable[str | int], *, is_untimed: bool = False) -> Table:
    """The sheet's table. Headings that the caller expects help to tell the header from a title."""
    header, rows, aliases = sheet.header, sheet.rows, dict[int, tuple[str, ...]]()
    if header is None:
        keys = {heading_key(name) for name in expected if isinstance(name, str)}
        header, rows = _split_header(rows, keys)
        rows = without_notes(rows)
        if header is not None:
            rows = [row for row in rows if row.cells != header.cells and not _is_comment(row)]
            at = sheet.rows.index(header)
            above = sheet.rows[at - 1] if at and not _MARKED_NOTE.match(as_text(sheet.rows[at - 1].filled[0])) else None
            header, aliases, rows = joined_header(above, header, rows, keys, is_untimed=is_untimed)
            if sheet.delimiter:
                header = _fitted_header(header, rows, sheet)
    numbers = [row.number for row in rows]
    columns = []
    for index in range(max(len(row.cells) for row in [*rows, header or Row(0, [])])):
        name, cells = as_text(header.at(index)) if header else "", [row.at(index) for row in rows]
        if name or any(cell is not None for cell in cells):
            columns.append(Column(sheet.place, name, index + 1, numbers, cells, aliases.get(index, ())))
    return Table(sheet, columns)


def _split_header(rows: list[Row], expected: set[str]) -> tuple[Row | None, list[Row]]:
    sample = [row for row in rows[:_SAMPLED_ROWS] if {"number", "date"} & set(map(kind_of, row.cells))] or rows[-1:]
    width = max(row.extent for row in sample)
    kinds = {index: main_kind([row.at(index) for row in sample]) for index in range(width)}
    used = [index for index in kinds if 2 * sum(row.at(index) is not None for row in sample) > len(sample)]
    value_kinds = {index: kinds[index] for index in used if kinds[index] in ("date", "number")}
    # A title fills one cell; a header or a row of values reaches a second column, if the table has one.
    least_extent = used[1] + 1 if len(used) > 1 else 1
    top = [(index, row) for index, row in enumerate(rows[:_MOST_TITLE_ROWS]) if row.extent >= least_extent]

    def could_be_header(row: Row) -> bool:
        if all(map(is_missing, row.cells)):
            return False
        if any(map(is_date, row.cells)) or (value_kinds and is_timed_like(row, sample[0])):
            return False
        if time_unit(as_text(row.at(0))) and all(is_year(cell) for cell in row.cells if is_number(cell)):
            return True
        dated = [as_text(row.at(index)) for index, kind in value_kinds.items() if kind == "date"]
        return not any(map(is_number, row.cells)) or (bool(dated) and not re.search(r"\d", "".join(dated)))

    def is_values(row: Row) -> bool:
        fitting = sum(kind_of(row.at(index)) == kind for index, kind in value_kinds.items())
        return 2 * fitting > len(value_kinds) and not could_be_header(row)

    def known(row: Row) -> int:
        return sum(isinstance(cell, str) and heading_key(cell) in expected for cell in row.cells)

    candidates = [(index, row) for index, row in top if could_be_header(row)]
    first_values = next((index for index, row in top if is_values(row)), len(rows))
    wide = statistics.median(len(row.filled) for row in sample) / 2
    named = [(index, row) for index, row in candidates if known(row) and len(row.filled) >= wide]
    if named:
        index, header = max(named, key=lambda item: (known(item[1]), len(item[1].filled)))
        if index < first_values or len(header.filled) > 1:
            return header, rows[index + 1 :]
    if above := [(index, row) for index, row in candidates if index < first_values]:
        index, header = max(above, key=lambda item: (len(item[1].filled), item[0]))
        return header, rows[index + 1 :]
    return None, rows[top[0][0] if top else 0 :]


def without_notes(rows: list[Row]) -> list[Row]:
    """The rows without the notes and totals below them."""
    end = len(rows)
    one_column = all(len(row.filled) == 1 for row in rows[-_SAMPLED_ROWS:])
    while end > 1 and _is_note(rows[end - 1], one_column):
        end -= 1
    return rows[:end]


def _is_note(row: Row, one_column: bool) -> bool:
    """A row that might be a spoilt row of values is not a note: it must be reported."""
    first, *rest = row.filled
    if not isinstance(first, str) or kind_of(first) != "text":
        return False
    if TOTAL.match(first):
        return not any(map(is_date, rest))
    return bool(_MARKED_NOTE.match(first) or (not rest and not one_column and _PROSE.match(first)))


def _is_comment(row: Row) -> bool:
    return bool(re.match(r"#[ a-z#]", as_text(row.cells[0])))


def _fitted_header(header: Row, rows: list[Row], sheet: Sheet) -> Row:
    """The header of a text file, which must have a cell for each column, or values would land in the wrong one."""
    width = len(header.cells)
    long = [row for row in rows if row.extent > width]
    counted = [as_text(row.cells[0]) for row in rows] == [str(number + 1) for number in range(len(rows))]
    if long and counted and sheet.delimiter != "," and all(len(row.cells) == width + 1 for row in rows):
        return Row(header.number, [None, *header.cells])  # R gives its row names no heading
    if long:
        raise EpituneError(
            f"{sheet.place}, row {long[0].number} has {long[0].extent} cells, but the header in row {header.number} "
            f"has {width}. Put quotes around any value that contains {sheet.delimiter!r}, or head each column."
        )
    return header


def only_sheet(sheets: Sequence[Sheet], what: str) -> None:
    if len(sheets) > 1:
        names = ", ".join(repr(sheet.name) for sheet in sheets)
        raise EpituneError(f"{sheets[0].source}: the sheets {names} could each hold {what}. Choose one with sheet=.")
