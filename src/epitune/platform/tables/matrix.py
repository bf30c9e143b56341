"""Contact matrices: square, with or without labels for their rows and columns."""

from __future__ import annotations

import dataclasses
import os
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epitune.platform.errors import EpituneError
from epitune.platform.tables.cells import Cell, Column, Row, Sheet, as_text, to_cell
from epitune.platform.tables.formats.sources import SheetChoice, load
from epitune.platform.tables.numerals import check_decimal, decimal_mark, is_number, plain_number, read_numbers
from epitune.platform.tables.table import TOTAL, only_sheet, without_notes


def read_matrix(
    source: Any, *, sheet: SheetChoice = None, decimal: str | None = None, encoding: str | None = None
) -> NDArray[np.float64]:
    """Read a square matrix of non-negative numbers, such as contacts between age groups.

    Args:
        source: The path of a CSV, TSV or xlsx file, a DataFrame, an array or nested lists.
        sheet: A sheet's name, or its position from 0.
        decimal: `"."` or `","`, where the numbers leave it in doubt.
        encoding: Such as `"cp1250"`. By default it is detected.

    Returns:
        The numbers, without labels or totals. If rows and columns have the same labels, the columns are put in the
            order of the rows. The matrix is never transposed or made symmetric.

    Examples:
        ```python
        contacts = et.read_matrix("contacts.xlsx", sheet="Home")
        ```
    """
    check_decimal(decimal)
    if isinstance(source, str | os.PathLike | pd.DataFrame):
        sheets = load(source, sheet, encoding, several_columns=True)
        sheets = [each for each in sheets if sum(map(_has_numbers, each.rows)) > 1] or sheets[:1]
        only_sheet(sheets, "the matrix")
        chosen = sheets[0]
        columns = _value_columns(chosen)
    else:
        chosen = _from_array(source)
        columns = _columns(chosen, None, chosen.rows)
    height = len(columns[0].cells) if columns else 0
    if height != len(columns) or not columns:
        raise EpituneError(
            f"{chosen.place} has {height} rows and {len(columns)} columns of values, but a contact matrix is square, "
            "with a row and a column for each group."
        )
    mark = decimal or decimal_mark(columns, [], chosen.delimiter)
    matrix = np.column_stack([read_numbers(column, mark) for column in columns])
    for row, position in np.argwhere(np.isnan(matrix)):
        raise columns[position].error(row, "the value is missing (blank or NaN). Write 0 for no contacts.")
    return matrix


def _from_array(source: Any) -> Sheet:
    values = np.asarray(source, dtype=object)
    if values.ndim != 2:
        raise EpituneError(
            f"A matrix must be a path, a DataFrame, or rows of numbers that have one length, but it is {source!r:.80}."
        )
    return Sheet("The matrix", [Row(number, list(map(to_cell, row))) for number, row in enumerate(values, 1)])


def _has_numbers(row: Row) -> bool:
    return any(map(is_number, row.cells))


def _columns(sheet: Sheet, header: Row | None, rows: list[Row]) -> list[Column]:
    numbers = [row.number for row in rows]
    return [
        Column(sheet.place, as_text(header and header.at(at)), at + 1, numbers, [row.at(at) for row in rows])
        for at in range(max((len(row.cells) for row in rows), default=0))
    ]


def _value_columns(sheet: Sheet) -> list[Column]:
    header, rows = (sheet.header, sheet.rows) if sheet.header else _split_header(sheet)
    columns = [column for column in _columns(sheet, header, rows) if any(cell is not None for cell in column.cells)]
    row_labels: Sequence[Cell] = []
    while columns and _is_labels(columns[0].cells):
        row_labels = columns.pop(0).cells
    while len(columns) > len(rows) and _is_labels(columns[-1].cells):
        last = columns.pop()
        row_labels = row_labels or last.cells
    if len(columns) > len(rows) and TOTAL.match(columns[-1].name):
        columns.pop()
    if not columns:
        raise EpituneError(f"{sheet.place} has no numbers, so it is not a matrix.")
    first_row = [column.cells[0] for column in columns]
    if header is None and not row_labels and _labels_both_ways(first_row, columns[0].cells):
        return _below_first_row(columns[1:])
    if len(rows) == len(columns) + 1 and header is None and _counts_up(first_row, bool(row_labels)):
        return _below_first_row(columns)
    if len(columns) == len(rows) + 1 and not row_labels and _counts_up(columns[0].cells, _has_corner(header, columns)):
        return columns[1:]
    order, headings = list(map(as_text, row_labels)), [column.name for column in columns]
    if sorted(order) == sorted(set(headings)):
        return [columns[headings.index(label)] for label in order]
    return columns


def _split_header(sheet: Sheet) -> tuple[Row | None, list[Row]]:
    rows = without_notes(sheet.rows)
    counts = Counter(sum(map(is_number, row.cells)) for row in rows if _has_numbers(row))
    usual = max(counts, key=lambda count: (counts[count], count), default=0)
    start = next((at for at, row in enumerate(rows) if 2 * sum(map(is_number, row.cells)) > usual), len(rows))
    header = rows[start - 1] if start and len(rows[start - 1].filled) >= max(usual - 1, 2) else None
    if header and rows[start:] and sheet.delimiter and len(header.cells) == len(rows[start].cells) - 1:
        header = Row(header.number, [None, *header.cells])  # R gives its row names no heading
    return header, rows[start:]


def _is_labels(cells: Sequence[Cell]) -> bool:
    """Text, or numbers that end in an open group, as in 0, 5, 10+."""
    last = as_text(cells[-1])
    return 2 * sum(map(is_number, cells)) < len(cells) or (last.endswith("+") and is_number(last[:-1]))


def _counts_up(cells: Sequence[Cell], from_anywhere: bool) -> bool:
    """Whether these are labels such as 0, 5, 10. Unless something else marks them as labels, they must start at 0."""
    numbers = np.array([plain_number(as_text(cell).removesuffix("+")) for cell in cells], float)
    rising = len(cells) > 1 and (numbers % 1 == 0).all() and (np.diff(numbers) > 0).all()
    return bool(rising and (from_anywhere or numbers[0] == 0))


def _has_corner(header: Row | None, columns: list[Column]) -> bool:
    """Whether the first heading is unlike the others, which name groups."""
    if header is None:
        return False
    first, second = (any(map(str.isdigit, column.name)) for column in columns[:2])
    return not columns[0].name or (second and not first) or columns[0].key.startswith(("unnamed", "age", "group"))


def _labels_both_ways(first_row: Sequence[Cell], first_column: Sequence[Cell]) -> bool:
    across, down = (list(map(as_text, cells[1:])) for cells in (first_row, first_column))
    return not is_number(first_row[0]) and across == down and _counts_up(first_row[1:], True)


def _below_first_row(columns: list[Column]) -> list[Column]:
    return [
        dataclasses.replace(column, name=as_text(column.cells[0]), rows=column.rows[1:], cells=column.cells[1:])
        for column in columns
    ]
