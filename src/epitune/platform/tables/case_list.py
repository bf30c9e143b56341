"""Case lists: a row for each case, or for each group of like cases."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epitune.platform.errors import EpituneError, unknown_name, warn
from epitune.platform.tables import headings
from epitune.platform.tables.cells import Column, as_text, heading_key, heading_keys, show_cell
from epitune.platform.tables.dates import check_order, decide_order, is_unknown, read_dates
from epitune.platform.tables.formats.sources import SheetChoice, load
from epitune.platform.tables.numerals import decimal_mark, read_numbers
from epitune.platform.tables.table import Table, find_table, labels

MOST_CASES = 5_000_000

HEADINGS = {
    "report_date": (*headings.REPORT_DATE, "reported", "notified"),
    "arrival_date": heading_keys("arrival date, date of arrival, date arrived, date arrival, arrival, arrived"),
    "onset_date": heading_keys(
        "onset date, date of onset, date onset, onset, symptom onset, symptom onset date, date of symptom onset,"
        "onset of symptoms"
    ),
    "isolation_date": heading_keys("isolation date, date of isolation, date isolated, date isolation, isolation"),
    "overseas_travel": heading_keys("overseas travel, international travel, overseas, travel, imported"),
    "count": headings.CASE_COUNT,
}
EXPECTED = ("date", *(key for keys in HEADINGS.values() for key in keys))

_DATES = ("report_date", "arrival_date", "onset_date", "isolation_date")
_TRAVELLED = dict.fromkeys(("yes", "y", "true", "t", "1"), True) | dict.fromkeys(
    ("no", "n", "false", "f", "0", "u"), False
)
_NO_CASE = re.compile(r"(not?|non)[- _](a[ _])?case|discarded|ruled[- _]out|denotified|duplicate", re.IGNORECASE)
_CASE_STATUS = re.compile("confirmed|probable", re.IGNORECASE)


def read_case_list(
    source: Any,
    *,
    columns: Mapping[str, str | int] | None = None,
    date_order: str | None = None,
    sheet: SheetChoice = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a line list, in which a row is a case or a group of like cases.

    Args:
        source: The path of a CSV, TSV or xlsx file, or a DataFrame.
        columns: The file's heading for any of the result's columns, and for `count`, the number of cases in a row.
            The usual headings are found without it.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, where the dates leave it in doubt.
        sheet: A sheet's name or its position from 0, or several, whose cases all count.
        encoding: Such as `"cp1250"`. By default it is detected.

    Returns:
        A row for each case, with `report_date`, `arrival_date`, `onset_date` and `isolation_date` (NaT where unknown)
            and `overseas_travel` (False where unknown).

    Examples:
        ```python
        cases = et.read_case_list("list.csv", columns={"onset_date": "Erkrankungsbeginn"})
        ```
    """
    check_order(date_order)
    if columns is not None and not isinstance(columns, Mapping):
        raise EpituneError(f"columns must be a dict such as {{'report_date': 'Notified'}}, but it is {columns!r}.")
    given = dict(columns or {})
    for name in given:
        if name not in HEADINGS:
            raise unknown_name("column", name, HEADINGS, "A case list")
    tables = [find_table(each, [*EXPECTED, *given.values()]) for each in load(source, sheet, encoding)]
    if sheet is None:
        tables = case_sheets([table for table in tables if _could_be_cases(table, given)] or tables[:1])
    found = [_columns_of(table, given) for table in tables]
    dated = [each[name] for each in found for name in _DATES if name in each]
    order = date_order or decide_order(dated, [column for table in tables for column in table.holding("date")])
    frames = [_cases(table, each, order) for table, each in zip(tables, found, strict=True)]
    if not any(map(len, frames)) and not isinstance(source, pd.DataFrame):
        raise EpituneError(f"{tables[0].sheet.place} has a header, but no cases.")
    return pd.concat(frames, ignore_index=True)


def _could_be_cases(table: Table, given: Mapping[str, str | int]) -> bool:
    if "report_date" in given:
        return bool(table.matching(given["report_date"]))
    dated = table.headed(HEADINGS["report_date"] + HEADINGS["onset_date"])
    return bool(dated or (table.headed({"date"}) and is_case_list(table)))


def is_case_list(table: Table) -> bool:
    """Whether the table says of each row what only one case has: a yes or no to travel, or a date of arrival."""
    travel = [column for column in table.headed(HEADINGS["overseas_travel"]) if column in table.holding("text")]
    return bool(travel or [each for each in table.headed(HEADINGS["arrival_date"]) if each in table.holding("date")])


def case_sheets(tables: list[Table]) -> list[Table]:
    """Confirmed and probable cases both count. Any other sheets might repeat each other's cases."""
    statuses = [tuple(_CASE_STATUS.findall(table.sheet.name.lower())) for table in tables]
    if len(tables) > 1 and sorted(statuses) != [("confirmed",), ("probable",)]:
        names = [table.sheet.name for table in tables]
        raise EpituneError(
            f"{tables[0].sheet.source} has several sheets of cases. Choose one, as in sheet={names[0]!r}, "
            f"or count them all with sheet={names!r}."
        )
    return tables


def case_column(table: Table, name: str, given: Mapping[str, str | int]) -> Column | None:
    if name in given:
        return table.find(given[name])
    taken = [column for heading in given.values() for column in table.matching(heading)]
    found = table.headed({heading_key(name)}) or table.headed(HEADINGS[name])
    if not found and name in _DATES:
        # Such as "Arrival date (dd/mm/yyyy)".
        starts = tuple(key for key in HEADINGS[name] if "date" in key)
        found = [column for column in table.columns if column.key.startswith(starts)]
    if not found and name == "report_date":
        found = table.headed({"date"})
    found = [column for column in found if column not in taken]
    if len(found) > 1:
        raise EpituneError(
            f"{table.sheet.place}: the columns {labels(found)} could each be {name}. "
            f"Choose one, as in columns={{{name!r}: {found[0].label}}}."
        )
    return found[0] if found else None


def _columns_of(table: Table, given: Mapping[str, str | int]) -> dict[str, Column]:
    found = {name: column for name in HEADINGS if (column := case_column(table, name, given))}
    needs = [["report_date", "onset_date"]]
    # Nothing but dates and numbers, with none headed as one case's, is a series, and its rows are not cases.
    of_one_case = [headings.describes_a_person(each.name) or each.key.endswith("id") for each in table.columns]
    if table.holding("number") and not any(of_one_case) and "count" not in given:
        needs.append(["overseas_travel", "arrival_date"])
    for needed in needs:
        if not found.keys() & needed:
            raise EpituneError(
                f"{table.sheet.place} has no column for {' or '.join(needed)}; its columns are "
                f"{labels(table.columns)}. If one holds that, name it: read_case_list(..., "
                f"columns={{{needed[0]!r}: 'its heading'}}). For counts by day, use read_series."
            )
    question_rows(table, list(found.values()), "columns={{'count': {}}}" if "count" not in found else "")
    return found


def question_rows(table: Table, used: Sequence[Column], count_option: str) -> None:
    """Warn of rows that may not be one case each. `count_option` names a column of counts, unless one is in use."""
    for column in table.holding("number") if count_option else ():
        if headings.names_a_count(column.name) and not headings.names_a_case(column.name) and column not in used:
            warn(
                f"{table.sheet.place}: each row is taken as one case. If column {column.label} says how many cases a "
                f"row stands for, pass {count_option.format(column.label)}."
            )
    for column in table.holding("text"):
        if others := [at for at, cell in enumerate(column.cells) if isinstance(cell, str) and _NO_CASE.fullmatch(cell)]:
            warn(
                f"{column.where(others[0])}: {len(others):,} row(s) say {column.cells[others[0]]!r} or the like, but "
                "every row is counted. If they are not cases, leave them out."
            )


def _cases(table: Table, columns: Mapping[str, Column], order: str) -> pd.DataFrame:
    unknown: Sequence[Any] = [None] * len(table.columns[0].cells)
    frame = pd.DataFrame(
        {
            name: np.array(read_dates(columns[name], order) if name in columns else unknown, "M8[D]").astype("M8[us]")
            for name in _DATES
        }
    )
    if "overseas_travel" in columns:
        frame["overseas_travel"] = _travelled(columns["overseas_travel"])
    else:
        if "arrival_date" in columns:
            warn(f"{table.sheet.place} has no column for overseas_travel, so cases with an arrival date count as such.")
        frame["overseas_travel"] = frame["arrival_date"].notna()
    if "count" in columns:
        return frame.loc[frame.index.repeat(cases_per_row(table, columns["count"]))]
    return frame


def _travelled(column: Column) -> NDArray[np.bool_]:
    answers = np.zeros(len(column.cells), bool)
    for index, cell in enumerate(column.cells):
        answer = _TRAVELLED.get(as_text(cell).lower().removesuffix(".0"))
        if answer is None and not is_unknown(cell):
            raise column.error(index, f"{show_cell(cell)} is not Yes, No or Unknown. Correct it.")
        answers[index] = bool(answer)
    return answers


def cases_per_row(table: Table, column: Column) -> NDArray[np.int64]:
    counts = read_numbers(column, decimal_mark([column], table.holding("number"), table.sheet.delimiter))
    for index in np.flatnonzero(counts % 1 != 0).tolist():
        raise column.error(index, f"{show_cell(column.cells[index])} is not a whole number of cases. Correct it.")
    if counts.sum() > MOST_CASES:
        raise column.error(int(counts.argmax()), f"the list adds up to more than the limit of {MOST_CASES:,} cases.")
    return counts.astype(np.int64)
