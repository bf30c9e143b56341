"""Observed series: a value for each date or day."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from epitune.platform.errors import warn
from epitune.platform.tables.formats.sources import SheetChoice
from epitune.platform.tables.series.reader import read_records
from epitune.platform.tables.series.records import Reading


def read_series(
    source: Any,
    *,
    column: str | int | None = None,
    date_column: str | int | None = None,
    where: Mapping[Any, Any] | None = None,
    week: Literal["iso", "mmwr"] | None = None,
    suppressed: str | Sequence[str] | bool | None = None,
    line_list: bool | None = None,
    date_order: str | None = None,
    sheet: SheetChoice = None,
    decimal: str | None = None,
    encoding: str | None = None,
    allow_negative: bool = False,
) -> pd.Series:
    """Read a value for each date or day. A line list gives its number of cases a day.

    Args:
        source: The path of a CSV, TSV or xlsx file, or a DataFrame.
        column: The values' heading, or their position from 1.
        date_column: The same for the dates or day numbers.
        where: One region or group of a long or a wide table, as in `{"country": "Southland"}`.
        week: How a year's weeks are numbered: `"iso"`, from Monday, or `"mmwr"`, from Sunday.
        suppressed: The marks that hide small counts, such as `"*"`, or True for the usual ones. They are read as NaN.
        line_list: Whether each row is one case, where the table leaves that in doubt.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, where the dates leave it in doubt.
        sheet: A sheet's name, or its position from 0.
        decimal: `"."` or `","`, where the numbers leave it in doubt.
        encoding: Such as `"cp1250"`. By default it is detected.
        allow_negative: Accept values below zero.

    Returns:
        The values in order of date or day (from 0 if the file has neither), with NaN for blanks. A week or a month of
            a year stands at its first day. `attrs` holds `source`, `column`, `date_column` and `rows`, the file's row
            of each value; and for weeks or months, `period` and `first_day`.

    Examples:
        ```python
        cases = et.read_series("cases.csv", column="new_cases", where={"country": "Southland"})
        ```
    """
    reading = Reading(
        column=column,
        date_column=date_column,
        where=where,
        week=week,
        suppressed=suppressed,
        line_list=line_list,
        date_order=date_order,
        sheet=sheet,
        decimal=decimal,
        encoding=encoding,
        allow_negative=allow_negative,
    )
    records = read_records(source, reading)
    if records.mixed:
        warn(records.mixed)
    heading, is_dated = records.columns[0], isinstance(records.moments[0], datetime.date)
    if is_dated:
        index = pd.DatetimeIndex(np.array(records.moments, "M8[D]").astype("M8[us]"), name="date")
    else:
        index = pd.Index(records.moments, name=records.period if records.period and date_column is None else "day")
    series = pd.Series(records.values, index, float, heading if isinstance(heading, str) else None)
    series.attrs = {
        "source": records.source,
        "column": heading,
        "date_column": records.date_column,
        "rows": records.rows,
    }
    if is_dated and records.period:
        series.attrs |= {"period": records.period, "first_day": records.moments[0].isoformat()}
    return series
