"""The span of days that each observed value covers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats
from epitune.platform.tables import headings

if TYPE_CHECKING:
    from epitune.calibration.data.observed import Observed

Ints = NDArray[np.int64]
WEEK = 7
# The heading of a Series' unnamed index: days, unless the counts or the output say otherwise.
BARE_INDEX = "day index"
_EPOCH = "1970-01-01"
_COUNTS_OF_PERIOD = {"week": "weekly", "month": "monthly"}


@dataclass(frozen=True)
class Spans:
    """Each of the `values` covers the days later than `after`, up to and including `last`. `at` is its record.

    Cumulative data become increments, since their errors are then independent. Their first comes after minus infinity.
    """

    at: Ints
    after: Floats
    last: Floats
    values: Floats

    def __getitem__(self, kept: Any) -> Spans:
        return Spans(self.at[kept], self.after[kept], self.last[kept], self.values[kept])


def counts_of(observed: Observed) -> str:
    """What each value covers: as the user said, or else as the table's own weeks or months imply."""
    return observed.counts or (_COUNTS_OF_PERIOD.get(observed.records.period) if observed.dates else None) or "daily"


def days_of(observed: Observed, start: str | None) -> Floats:
    """Each record's own date or number, in days from `start`."""
    if not observed.dates:
        return np.array(observed.records.moments, dtype=float)
    return (np.array(observed.records.moments, "M8[D]") - np.datetime64(str(start), "D")).astype(float)


def week_side(observed: Observed) -> str | None:
    """Whether weekly dates start their weeks or end them; None if that has to be guessed."""
    if observed.records.period or counts_weeks(observed):
        return "starting"
    return observed.week or headings.period_side(str(observed.records.date_column or ""))


def counts_weeks(observed: Observed) -> bool:
    """Whether weekly data are numbered in weeks, and not by dates or days."""
    records = observed.records
    if observed.dates or records.period:
        return not observed.dates
    gaps, heading = np.diff(np.unique(observed.days)), str(records.date_column or "")
    is_spaced = records.date_column is not None and gaps.size and gaps.min() >= WEEK
    return not (("day" in heading.lower() and heading != BARE_INDEX) or is_spaced)


def spans_of(observed: Observed, rows: Ints, days: Floats, start: str | None, *, in_days: bool = True) -> Spans:
    """Those of one series, whose records are `rows`, in order. `days` has every record's time.

    Unless `in_days`, the model counts weeks or months as the data do.
    """
    values, days, counts = np.array(observed.records.values)[rows], days[rows], counts_of(observed)
    spans = Spans(rows, days - 1, days, values)
    if counts == "weekly":
        spans = _weeks(observed, spans)
    elif counts == "monthly":
        spans = _months(observed, spans, start)
    elif counts != "daily" and observed.records.period and in_days:
        # A week's or a month's total is as at its end.
        spans = _weeks(observed, spans) if observed.records.period == "week" else _months(observed, spans, start)
    present = spans[~np.isnan(values)]
    if counts == "cumulative":
        return _increments(observed, present)
    return _intervals(observed, spans) if counts == "interval" and len(present.at) else present


def _weeks(observed: Observed, spans: Spans) -> Spans:
    days = spans.last
    if counts_weeks(observed):
        # Rows count from 0; a column of week numbers counts from 1, unless it has a week 0.
        first = WEEK * (days - (observed.records.date_column is not None and min(observed.records.moments) > 0))
        return replace(spans, after=first - 1, last=first + WEEK - 1)
    present = spans[~np.isnan(spans.values)]
    gaps = np.diff(present.last)
    if gaps.size and gaps.min() < WEEK:
        raise EpituneError(
            f"{observed.place(present.at[gaps.argmin() + 1], of_date=True)}: this is {gaps.min():g} day(s) after the "
            "value before it, so the counts are not weekly. Correct the date, or say what they are: counts='daily' "
            "for one day each, or counts='interval' for the days since the value before."
            + ("" if observed.dates else " If the numbers are of weeks, head their column 'week'.")
        )
    last = days + WEEK - 1 if week_side(observed) == "starting" else days
    return replace(spans, after=last - WEEK, last=last)


def _months(observed: Observed, spans: Spans, start: str | None) -> Spans:
    if start is None:
        raise EpituneError(
            f"Months differ in length, so counts='monthly' needs a calendar for {observed.source}. Pass start=, the "
            "date of the model's day 0."
        )
    origin = np.datetime64(start, "D")
    if observed.dates or "day" in str(observed.records.date_column).lower():
        months = (origin + spans.last.astype("m8[D]")).astype("M8[M]")
    elif observed.records.date_column in (None, "index") and start.endswith("-01"):
        months = origin.astype("M8[M]") + spans.last.astype("m8[M]")
    else:
        raise EpituneError(
            f"{observed.source} does not say which month each value is of. Give dates, or columns of year and month."
        )
    present = ~np.isnan(spans.values)
    for at in spans.at[present][1:][np.diff(months[present]).astype(int) == 0]:
        raise EpituneError(
            f"{observed.place(at, of_date=True)}: this is in the same month as the value before it, so the counts are "
            "not monthly. Check date_order=, or say with counts= what each value covers."
        )
    first, following = ((each.astype("M8[D]") - origin).astype(float) for each in (months, months + 1))
    return replace(spans, after=first - 1, last=following - 1)


def _increments(observed: Observed, totals: Spans) -> Spans:
    steps = np.diff(totals.values, prepend=0.0)
    for at in np.flatnonzero(steps[1:] < 0) + 1 if observed.counted else ():
        raise EpituneError(
            f"{observed.place(totals.at[at])}: the cumulative count falls from {totals.values[at - 1]:g} to "
            f"{totals.values[at]:g}, which makes a negative count. Correct it, or leave the values that were too "
            "high blank."
        )
    return replace(totals, after=np.append(-np.inf, totals.last)[:-1], values=steps)


def _intervals(observed: Observed, spans: Spans) -> Spans:
    """A value after a blank is left out, as it may or may not include the blank's days, unless every day has a row."""
    blank = np.isnan(spans.values)
    if (np.diff(spans.last) == 1).all() and not observed.records.suppressed:
        spans, blank = spans[~blank], blank[~blank]
    if len(spans.at) < 2:
        raise EpituneError(
            f"counts='interval' takes the first interval to be as long as the second, but {observed.source} has a "
            "series of one value. For all the days up to it, use counts='cumulative'."
        )
    spans = replace(spans, after=np.append(2 * spans.last[0] - spans.last[1], spans.last[:-1]))
    return spans[~blank & ~np.append(False, blank[:-1])]


def check(observed: Observed) -> None:
    """Refuse at once what no model could be matched to."""
    records, counts = observed.records, counts_of(observed)
    stated = _COUNTS_OF_PERIOD.get(records.period)
    if stated and counts in _COUNTS_OF_PERIOD.values() and counts != stated:
        raise EpituneError(f"{observed.source} has a row a {records.period}, so its counts are not {counts}.")
    if records.is_line_list and counts not in (stated, "daily", "interval"):
        raise EpituneError(f"{observed.source} lists cases, which are counted by date. Leave counts={counts!r} out.")
    if counts == "interval" and not stated and headings.period_side(str(records.date_column)) == "starting":
        raise EpituneError(
            f"With counts='interval' each date ends its interval, but column {records.date_column!r} of "
            f"{observed.source} starts them. Give the last day of each."
        )
    if observed.likelihood == "binomial" and counts != "daily" and observed.dates:
        raise binomial_over_days(observed)
    if not records.several:
        _own_spans(observed)


def binomial_over_days(observed: Observed) -> EpituneError:
    return EpituneError(
        f"The values in {observed.source} are {counts_of(observed)}, but a binomial's probability cannot be summed "
        "over days. Give the model an output that holds each value's probability on the day of its date, and pass "
        "counts='daily'."
    )


def _own_spans(observed: Observed) -> Spans | None:
    """The first series' spans, in days from 1970 if it is dated; None if they depend on the model."""
    start = _EPOCH if observed.dates else observed.start
    if start is None and "monthly" in (counts_of(observed), _COUNTS_OF_PERIOD.get(observed.records.period)):
        return None
    series = np.array(observed.records.series)
    rows = np.flatnonzero(series == series[~np.isnan(observed.records.values)][0])
    return spans_of(observed, rows, days_of(observed, start), start)


def described(observed: Observed) -> str:
    """The first span and the last, in words."""
    records = observed.records
    if records.date_column is None and records.several and max(records.series) == 0:
        return "by label"
    if records.period and not observed.dates and not observed.counts:
        return f"{records.period} {observed.days[0]} to {records.period} {observed.days[-1]}"
    try:
        spans = _own_spans(observed)
    except EpituneError:  # of several series, only those that the model has must be sound
        spans = None
    if spans is None or not len(spans.at):
        return f"from {records.moments[0]} to {records.moments[-1]}"

    def day(number: float) -> str:
        return str(np.datetime64(int(number), "D")) if observed.dates else f"day {number:g}"

    def span(at: int) -> str:
        after, last = spans.after[at], spans.last[at]
        return (
            f"up to {day(last)}"
            if np.isinf(after)
            else day(last)
            if last - after <= 1
            else f"{day(after + 1)} to {day(last)}"
        )

    if counts_of(observed) == "daily":
        return " to ".join(dict.fromkeys([span(0), span(-1)]))
    return f"first {span(0)}, last {span(-1)}" if len(spans.at) > 1 else span(0)
