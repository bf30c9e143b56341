"""Dates as day numbers, and the alert level on each day."""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

DAY_ZERO = datetime.date(2020, 2, 1)
LATEST_DAY = 1500


def day_number(when: Any) -> Any:
    """The day of a date or of ISO text. Anything else is returned as it is."""
    if isinstance(when, np.datetime64):
        when = str(when.astype("datetime64[D]"))
    if isinstance(when, str) and not when.strip().isdigit():
        try:
            when = datetime.datetime.fromisoformat(when.strip())
        except ValueError:
            raise ValueError(f"{when!r} is neither a day number nor a date written like 2020-03-25") from None
    if isinstance(when, datetime.date):
        return when.toordinal() - DAY_ZERO.toordinal()
    return int(when) if isinstance(when, str) else when


def date_of(day: float) -> str:
    return (DAY_ZERO + datetime.timedelta(days=int(day))).isoformat()


def checked_schedule(given: Any) -> dict[str, int]:
    """A user's schedule as ISO date to level, in order of date."""
    if not hasattr(given, "items"):
        raise ValueError("it must map dates to levels, such as {'2020-03-25': 4, '2020-04-27': 3}")
    levels: dict[str, int] = {}
    for when, level in given.items():
        day = day_number(when)
        if not _is_whole(day, 0, LATEST_DAY):
            raise ValueError(f"each date must lie from {DAY_ZERO} to {date_of(LATEST_DAY)}, but one is {when!r}")
        date = date_of(day)
        if not _is_whole(level, 1, 4):
            raise ValueError(f"each level must be 1, 2, 3 or 4, but that of {date} is {level!r}")
        if date in levels:
            raise ValueError(f"it gives {date} twice")
        levels[date] = int(level)
    return dict(sorted(levels.items()))


def _is_whole(value: Any, low: int, high: int) -> bool:
    return isinstance(value, numbers.Real) and low <= float(value) <= high and float(value).is_integer()


class Calendar(NamedTuple):
    """Each day's level (0 before the first) and transmission factor, and the days on which results are read."""

    level: NDArray[np.int64]
    factor: NDArray[np.float64]
    level_4_end: int
    level_3_end: int
    elimination_day: int


def build_calendar(
    changes: Sequence[tuple[int, int]], factors: Sequence[float], last_day: int, elimination_wait: int
) -> Calendar:
    """`changes` are (first day, level) in order of day. `factors` scale transmission at levels 0 to 4."""
    last_change = changes[-1][0] if changes else 0
    level = np.zeros(max(last_day, last_change + elimination_wait) + 1, dtype=np.int64)
    for day, new_level in changes:
        level[day:] = new_level

    restricted = np.flatnonzero(level >= 3)
    if restricted.size and level[-1] < 3:
        level_3_end = int(restricted[-1])
        elimination_day = level_3_end + elimination_wait
    else:  # restrictions never start or never lift, so the whole run counts
        level_3_end = elimination_day = max(last_day, last_change)
    level = level[: max(last_day, elimination_day) + 1]
    level_4_end = int(np.flatnonzero(level == 4)[-1]) if 4 in level else level_3_end
    return Calendar(level, np.array(factors)[level], level_4_end, level_3_end, elimination_day)
