"""Which columns of a DataFrame that a model returned say what its rows are: their time, and their group."""

from __future__ import annotations

import re
import sys
from typing import Any, NamedTuple

import numpy as np

# In order of preference. "T" is more often a compartment, and is time only as a first column that rises.
_TIME = re.compile(r"(t)|(?i:(times?|(?:t|time)[ _(\[]+(?:in )?d(?:ays?)?[)\]]?)|(days?)|(dates?))")
_COUNTER = re.compile(r"(time[ _]?)?steps?|ticks?|index|iteration", re.IGNORECASE)
_STEP = re.compile(rf"{_COUNTER.pattern}|(hour|week|month|year|generation)s?", re.IGNORECASE)
_GROUP = re.compile(r"(age|risk)?[ _]?(group|band)|age|sex|region|patch|setting|strain|compartment", re.IGNORECASE)


class Key(NamedTuple):
    """A column or a level of the index that labels the rows. `labels` is a NumPy or a pandas array."""

    name: Any
    labels: Any


def keys_and_columns(table: Any) -> tuple[list[Key], dict[Any, Any]]:
    """What labels the rows, and the other columns by heading. Headings must not repeat."""
    # Making a Series of each column would cost more than many models do.
    arrays = getattr(table, "_iter_column_arrays", lambda: (column.array for _, column in table.items()))()
    index, columns = table.index, dict(zip(table.columns.tolist(), arrays, strict=True))
    own = levels_of(index)
    names = [key.name for key in own if key.name is not None]
    if index.dtype.kind in "Mm" or any(map(_is_time, names)):
        return own, columns
    time = min(filter(_is_time, columns), key=_preference, default=None)
    if time is None:
        chosen = [] if names else _other_keys(columns)
    elif all(_COUNTER.fullmatch(str(name)) for name in names):
        date = next((key for key in columns if str(key).lower() == "date"), time)
        if date != time and _count_days(columns[time], columns[date]):
            del columns[time]
            time = date
        chosen = _long_keys(columns, time) or [time]
    else:  # with a row for each person, say, a column of days is an output
        return own if index.is_unique else [Key(time, columns.pop(time)), *own], columns
    return [Key(key, columns.pop(key)) for key in chosen] or own, columns


def levels_of(index: Any) -> list[Key]:
    if index.nlevels == 1:
        return [Key(index.name, index)]
    return [Key(name, index.get_level_values(level)) for level, name in enumerate(index.names)]


def factorized(labels: Any) -> tuple[np.ndarray, Any]:
    """Each row's place among the distinct labels, or -1 if it has none; and those labels.

    Text stays in the order in which it comes, since "15+" sorts before "5-14".
    """
    return sys.modules["pandas"].factorize(labels, sort=labels.dtype.name not in ("object", "str", "string"))


def dimension_name(heading: Any) -> Any:
    """Every spelling of a time in days becomes a name that is known for one."""
    return "time" if _is_time(heading) and not heading.isalpha() else heading


def _is_time(heading: Any) -> bool:
    return isinstance(heading, str) and bool(_TIME.fullmatch(heading))


def _preference(heading: str) -> int:
    return _TIME.fullmatch(heading).lastindex  # type: ignore[union-attr,return-value]


def _count_days(times: Any, dates: Any) -> bool:
    """Whether the times only count the days from the first of the dates, which say more."""
    if not len(dates) or (dates := np.asarray(dates)).dtype.kind != "M":
        return False
    days = (dates - dates[0]) / np.timedelta64(1, "D")
    return not (days % 1).any() and np.array_equal(days, np.asarray(times))


def _other_keys(columns: dict[Any, Any]) -> list[Any]:
    """With no column of days: dates under another heading, longer steps, or groups."""
    dated = [key for key, column in columns.items() if column.dtype.kind == "M"]
    steps = [key for key in columns if isinstance(key, str) and _STEP.fullmatch(key)]
    for key in [*dated[: len(dated) == 1], *steps, *(["T"] if next(iter(columns), "") == "T" else [])]:
        if len(columns) > 1 and (keys := [key] if _rises(columns[key]) else _long_keys(columns, key)):
            return keys
    groups = [key for key in columns if isinstance(key, str) and _GROUP.fullmatch(key) and _is_text(columns[key])]
    rows = list(zip(*(columns[key] for key in groups), strict=True))
    return groups if len(groups) < len(columns) and len(set(rows)) == len(rows) else []


def _long_keys(columns: dict[Any, Any], time: Any) -> list[Any]:
    """The time and the labels of a long table that has every label at every time. None for any other table."""
    if _rises(columns[time]):
        return []
    keys, (cells, distinct) = [time], factorized(columns[time])
    size = len(distinct)
    for key in sorted(columns, key=lambda key: not _is_text(columns[key])):
        if size < len(cells) and key != time and (_is_text(columns[key]) or _GROUP.fullmatch(str(key))):
            codes, labels = factorized(columns[key])
            finer = cells * len(labels) + codes
            if len(labels) > 1 and len(np.unique(finer)) == size * len(labels):
                keys, cells, size = [*keys, key], finer, size * len(labels)
    return keys if 1 < len(keys) < len(columns) and size == len(cells) else []


def _rises(column: Any) -> bool:
    return column.dtype.kind in "iufM" and bool(((values := np.asarray(column))[1:] > values[:-1]).all())


def _is_text(column: Any) -> bool:
    return column.dtype.kind in "OU"
