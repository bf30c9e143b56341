"""Warns where what the data cover had to be guessed, or looks unlike what was said."""

from __future__ import annotations

import numpy as np

from epitune.calibration.data.observed import Observed
from epitune.calibration.data.spans import WEEK, Spans, counts_of, counts_weeks, described, week_side
from epitune.calibration.data.steps import has_unit_steps, is_per
from epitune.platform.errors import EpituneError, warn
from epitune.platform.model.outputs import Floats, Output
from epitune.platform.tables import headings

# A series of at least this many values that never falls is probably a running total.
_LONG_RISE = 15
_SHORTEST_MONTH, _LONGEST_MONTH = 28, 31
# A first total holds earlier cases if it is this many times what the busiest of the next few increments would give in
# its days, and this many Poisson standard deviations above that.
_IMPLAUSIBLE_RATIO, _IMPLAUSIBLE_SDS, _NEXT_INCREMENTS = 3, 4, 3
# Noise alone does not halve the mean of a quarter of a series, of at least this many values.
_LONG_FALL = 12


def question_counts(observed: Observed, declared: Output, spans: Spans, times: Floats, simulated: Floats) -> None:
    """`spans` are one series', and `simulated` has the pilot's runs with `times` as its last axis."""
    name, counts = observed.output, counts_of(observed)
    if observed.counts is None and counts != "daily":
        warn(
            f"{observed.source} has a row a {observed.records.period}, so each value is taken as the sum of {name!r} "
            f"over it. Pass counts={counts!r} to confirm that, or counts='cumulative' if they are running totals."
        )
    elif observed.counts is None and declared.pad != "last":
        _question_single_days(observed, declared, spans, times, simulated)
    is_total = declared.pad == "last" or (declared.pad is None and observed.counts is None)
    if counts == "daily" and is_total and _declines(spans.values) and _never_falls(simulated):
        warn(
            f"The values in {observed.source} fall, but {name!r} never does. If it is a running total and they are "
            "new cases, declare Output(pad='last') and pass counts='interval', which compares its increments."
        )
    if observed.records.has_times_of_day and len(times) > 1 and np.diff(times).max() < 1:
        warn(
            f"The times of day in {observed.source} are dropped, so each value is compared with {name!r} at the start "
            "of its date. To keep them, index the data by days from day 0, such as 0.5 and 1.5."
        )
    if counts == "weekly":
        _question_weeks(observed)
    is_declared = declared.pad or is_per("day", declared) or is_per("step", declared)
    if counts != "daily" and not is_declared and _never_falls(simulated):
        raise EpituneError(
            f"The output {name!r} never falls, so it could be daily counts or a running total, and counts="
            f"{counts!r} needs to know. Declare @epitune.simulator(outputs={{{name!r}: "
            "epitune.Output(pad='zero')}) for daily counts, or pad='last' for a total."
        )


def _question_weeks(observed: Observed) -> None:
    if week_side(observed) is None:
        on_mondays = bool(observed.dates) and observed.records.moments[0].weekday() == 0
        warn(
            f"Each date in {observed.source} is taken as the last day of its week. Pass week='ending' to confirm that, "
            f"or week='starting' if it is the first{', as a Monday usually is' * on_mondays}."
        )
    elif counts_weeks(observed) and min(observed.records.moments) > 1:
        warn(
            f"The weeks in {observed.source} are counted from the model's day 0: {described(observed)}. If they are "
            "weeks of a year, add a column headed 'year'."
        )


def _question_single_days(observed: Observed, declared: Output, spans: Spans, times: Floats, simulated: Floats) -> None:
    name, source, gaps = observed.output, observed.source, np.diff(spans.last)
    steps = np.diff(times)
    if steps.size and steps.max() < 1 and declared.pad == "zero" and not declared.units and (spans.last % 1 == 0).all():
        warn(
            f"Each value in {source} is compared with one step of {name!r}, which is less than a day. If that is a "
            "count in each step, declare Output(units='cases/step') to have them added up. Pass counts='daily' to "
            "confirm that it is not."
        )
    # A model that reports as seldom as the data leaves nothing to sum.
    if gaps.size and np.median(gaps) > 1 and (has_unit_steps(times) or np.median(steps) < gaps.min()):
        each = f"and each is compared with one day of {name!r}"
        if gaps.min() == WEEK and not (gaps % WEEK).any() and (len(gaps) > 1 or observed.dates or declared.pad):
            warn(
                f"The values in {source} are a week apart, {each}. Pass counts='weekly' if they are sums of seven "
                "days, or counts='daily' to confirm."
            )
        elif _SHORTEST_MONTH <= gaps.min() <= _LONGEST_MONTH:
            warn(
                f"The values in {source} are a month apart, {each}. Pass counts='monthly' if each sums the calendar "
                "month of its date, counts='interval' if it sums the days since the one before, or counts='daily' to "
                "confirm."
            )
        elif len(gaps) > 1 and (observed.dates or declared.pad == "zero"):
            warn(
                f"The values in {source} are days apart, {each}. Pass counts='interval' if each sums the days since "
                "the one before, up to its own, or counts='daily' to confirm."
            )
    is_headed_so = headings.names_a_running_total(str((observed.records.columns or [""])[0]))
    is_long = len(spans.values) >= (_NEXT_INCREMENTS if is_headed_so else _LONG_RISE)
    if is_long and _never_falls(spans.values) and not _never_falls(simulated):
        warn(
            f"The values in {source} never fall, although {name!r} does. Pass counts='cumulative' if they are running "
            "totals, or counts='daily' to confirm that they are not."
        )


def starts_high(increments: Floats, days: Floats) -> bool:
    """Whether the first of a total's increments, over these numbers of days, is far more than the next ones imply."""
    following = slice(1, 1 + _NEXT_INCREMENTS)
    if len(increments) < 2:
        return False
    # One more case keeps a quiet few days from making any start look high.
    expected = days[0] * ((np.abs(increments[following]) + 1) / days[following]).max()
    return bool(increments[0] > max(_IMPLAUSIBLE_RATIO * expected, expected + _IMPLAUSIBLE_SDS * np.sqrt(expected)))


def _declines(values: Floats) -> bool:
    if len(values) < _LONG_FALL:
        return False
    *earlier, last = (part.sum() / len(part) for part in np.array_split(values, 4))
    return bool(2 * last < max(earlier) > 0)


def _never_falls(series: Floats) -> bool:
    steps = np.diff(series)
    return bool((steps > 0).any() and not (steps < 0).any())
