"""What is asked of a table of series, and what comes back: a value each, with its time and its labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from epitune.platform.tables.formats.sources import SheetChoice
from epitune.platform.tables.series import layouts


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read a table: the options of `read_series`, and what only `Observed` asks for.

    With `by_group`, a table of several series is read whole. `beside` names columns to read along with the values.
    """

    column: str | int | None = None
    date_column: str | int | None = None
    date_order: str | None = None
    sheet: SheetChoice = None
    decimal: str | None = None
    encoding: str | None = None
    allow_negative: bool = False
    where: layouts.Where | None = None
    week: str | None = None
    suppressed: Any = None
    line_list: bool | None = None
    by_group: bool = False
    beside: Sequence[str] = ()


@dataclass
class Records:
    """Lists with an entry for each value, sorted by group and then by time. A blank value is NaN.

    `moments` are dates or numbers; with no `date_column`, they only number the rows. `period` is "week" or "month"
    where each stands for a whole one. `groups` has the labels under each heading, with "" for the values' own headings.
    `series` numbers the series that each value is of. `several` says why they are not one, and `mixed` why they
    may not be.
    """

    source: str
    moments: list[Any]
    values: list[float]
    rows: list[int] = field(default_factory=list)
    columns: list[str | int] = field(default_factory=list)
    date_column: str | int | None = None
    period: str = ""
    groups: dict[str, list[str]] = field(default_factory=dict)
    beside: dict[str, list[float]] = field(default_factory=dict)
    series: list[int] = field(default_factory=list)
    several: str = ""
    mixed: str = ""
    suppressed: int = 0
    is_line_list: bool = False
    has_times_of_day: bool = False
    is_date_column_given: bool = False
