"""Places observed values along an output's time."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epitune.calibration.data import doubts
from epitune.calibration.data.matched import Matched
from epitune.calibration.data.observed import Observed
from epitune.calibration.data.spans import BARE_INDEX, Ints, Spans, binomial_over_days, counts_of, days_of, spans_of
from epitune.calibration.data.steps import SAME_TIME, Picker, has_unit_steps, is_per, times_of
from epitune.platform.errors import EpituneError, warn
from epitune.platform.model.outputs import Floats, Output
from epitune.platform.model.simulator import Simulator
from epitune.platform.runner import Runs
from epitune.platform.tables.headings import time_unit


def no_calendar(observed: Observed, model: Simulator) -> EpituneError:
    return EpituneError(
        f"There are dates in {observed.source}, but {model.name} does not say which date its day 0 is. Pass that date "
        f"as start= to Observed, or declare start_date= in @simulator. The data begin on {min(observed.dates)}."
    )


class Timeline:
    """Places the data along one dimension of the output: its time, or other steps such as weeks or generations."""

    def __init__(self, observed: Observed, pilot: Runs, axis: int) -> None:
        self._observed, self._pilot, self._axis, name = observed, pilot, axis, observed.output
        self._along = along = pilot.dimensions(name)[axis]
        self._declared, self._times = pilot.model.outputs.get(name, Output()), times_of(along)
        self._unit = "day" if along.days is not None else time_unit(along.name.removesuffix("s"))
        self._start = observed.start or along.start_date
        if observed.dates and self._unit != "day" and (self._unit or not observed.start):
            raise EpituneError(
                f"There are dates in {observed.source}, but the output {name!r} runs over {along.name!r}. Label the "
                "output by day or date, or number the data as it is numbered."
            )
        if observed.dates and not self._start:
            raise no_calendar(observed, pilot.model)
        # Weekly data and a weekly model are compared step by step.
        self._is_stepwise = self._unit in ("week", "month") and observed.counts in (None, "daily", f"{self._unit}ly")
        if not self._is_stepwise and observed.likelihood == "binomial" and counts_of(observed) != "daily":
            raise binomial_over_days(observed)

    def matched(self, rows: dict[tuple[Any, ...], Ints]) -> Matched:
        observed, times = self._observed, self._times
        days = self._days()
        series = [self._spans(at, days) for at in rows.values()]
        spans = Spans(*(np.concatenate([getattr(each, part) for each in series]) for part in vars(series[0])))
        cell_of = np.repeat(np.arange(len(series)), [len(each.at) for each in series])
        is_fine = len(times) > 1 and np.diff(times).max() < 1 and bool((spans.last % 1 == 0).all())
        summed = counts_of(observed) != "daily" and not self._is_stepwise
        summed = summed or (is_fine and is_per("step", self._declared) and self._declared.pad != "last")

        def picker(kept: Any) -> Picker:
            part = spans[kept]
            return Picker(
                *(
                    observed.output,
                    self._declared,
                    self._axis,
                    list(rows),
                    cell_of[kept],
                    part.after,
                    part.last,
                    summed,
                ),
                place=lambda at: observed.place(part.at[at], of_date=True),
            )

        kept = self._inside_period(spans, summed)
        if not self._is_stepwise:
            runs = np.moveaxis(self._pilot.values[observed.output], self._axis + 1, -1)
            doubts.question_counts(observed, self._declared, max(series, key=lambda s: len(s.at)), times, runs)
        if counts_of(observed) == "cumulative":
            kept[np.flatnonzero(kept)[self._earlier_cases(spans[kept], picker(kept))]] = False
        used, is_time = spans[kept], self._along.days is not None
        first = np.minimum(np.maximum(used.after + 1, times[0]), used.last)
        dimension, start = ("day", self._start) if is_time else (self._along.name, None)
        return Matched(observed, picker(kept), used.at, used.values, first, self._along, start, dimension)

    def _days(self) -> Floats:
        """Each record's time, on the output's own scale."""
        observed, records, times = self._observed, self._observed.records, self._times
        days = days_of(observed, self._start)
        if records.period and not observed.dates:
            self._question_numbered_periods(days)
        heading = str(records.date_column)
        is_by_day = time_unit(heading) == "day" and "day" in heading.lower() and heading != BARE_INDEX
        if is_by_day and self._is_not_in_days():
            warn(
                f"{observed.source} is numbered by {heading!r}, but {observed.output!r} runs over "
                f"{self._along.name!r}, so day 1 is compared with {self._along.name} 1. If that is not meant, label "
                "the output by day, or head the data's column as the output is labelled."
            )
        if records.date_column is not None or (counts_of(observed) in ("weekly", "monthly") and not self._is_stepwise):
            return days
        return self._rows_as_days(days.astype(int), times)

    def _is_not_in_days(self) -> bool:
        return self._unit not in ("", "day") or self._along.name.lower().removesuffix("s") in ("hour", "generation")

    def _question_numbered_periods(self, numbers: Floats) -> None:
        observed, period = self._observed, self._observed.records.period
        name, heading = observed.output, observed.records.date_column
        if self._unit == period and self._times[0] == 0 and numbers.min() > 0:
            warn(
                f"The {period}s of {name!r} count from 0, so {period} 1 of {observed.source} meets its second "
                f"value. If that should be the first, declare coords={{{self._along.name!r}: range(1, ...)}}."
            )
        elif self._unit != period and counts_of(observed) == "daily":
            problem = (
                f"{observed.source} is numbered by {heading!r}, but {name!r} runs over {self._along.name!r}. If the "
                f"model's steps are days, pass counts='{period}ly'. If they are {period}s, declare Output(dims="
                f"{period!r}) and coords={{{period!r}: range(1, ...)}} in @simulator."
            )
            if not observed.records.is_date_column_given:
                raise EpituneError(problem)
            if observed.counts is None:
                warn(f"{problem} Meanwhile {period} 1 is compared with step 1, which is the second.")

    def _rows_as_days(self, rows: Ints, times: Floats) -> Floats:
        """Values with no times of their own are one a day from the output's first, or one for each of its times."""
        observed, steps, is_as_long = self._observed, np.diff(times), rows.max() + 1 == len(times)
        unlabelled = f"The values in {observed.source} have no times, and {observed.output!r} is given at "
        unlabelled += f"{', '.join(f'{time:g}' for time in times[:3])}, ..."
        mend = "To say when each one is, give a pandas Series indexed by day."
        if has_unit_steps(times):
            # A blank in first place may be there to stand for day 0.
            shift = 0.0 if observed.days[0] > 0 and not is_as_long else times[0]
            if times[0] != 0 and not is_as_long and (shift != 1):
                warn(f"{unlabelled} The first is taken to be at {shift:g}. {mend}")
            return rows + shift
        is_fine = steps.max() < 1
        if is_fine and not is_as_long:
            return rows + np.ceil(times[0] - SAME_TIME)
        # Such as linspace(0, 100, 100), which is meant as days but is not.
        is_fractional = not np.allclose(steps, np.round(steps), rtol=0, atol=SAME_TIME)
        if is_fractional or not is_as_long:
            warn(f"{unlabelled} They are taken as one for each of those times. {mend}")
        beyond = np.maximum(rows - len(times) + 1, 0)
        return times[rows - beyond] + beyond * steps[-1]

    def _spans(self, rows: Ints, days: Floats) -> Spans:
        observed, values = self._observed, np.array(self._observed.records.values)[rows]
        if self._is_stepwise:
            return Spans(rows, days[rows] - 1, days[rows], values)[~np.isnan(values)]
        spans = spans_of(observed, rows, days, self._start, in_days=self._unit not in ("week", "month"))
        if lost := np.setdiff1d(rows[~np.isnan(values)], spans.at).tolist():
            warn(
                f"{observed.place(lost[0])}: {len(lost)} value(s) follow a blank, and may or may not include its days, "
                "so they are left out. If they do, delete the blank rows."
            )
        # A total that was still zero before the model began has nothing from before it.
        if counts_of(observed) == "cumulative":
            was_zero = np.cumsum(spans.values != 0) - (spans.values != 0) == 0
            return replace(spans, after=np.where(was_zero & (spans.after < self._times[0]), -np.inf, spans.after))
        return spans

    def _inside_period(self, spans: Spans, summed: bool) -> NDArray[np.bool_]:
        observed, times, pad = self._observed, self._times, self._declared.pad
        # A running total may start from earlier cases, so the increment that leads up to its first value is unknown.
        margin = 0.0 if pad == "last" and counts_of(observed) == "cumulative" else 1.0
        begins_early = summed & np.isfinite(spans.after) & (spans.after + margin < times[0] - SAME_TIME)
        early = begins_early | (spans.last < times[0] - SAME_TIME)
        covered = np.diff(times)[-1] - 1 if summed and len(times) > 1 and is_per("step", self._declared) else 0.0
        late = spans.last > times[-1] + covered + SAME_TIME
        period = f"{self._along.name} {times[0]:g} to {times[-1]:g}"
        period += f", where day 0 is {self._start}" if observed.dates else ""
        if (early | late).all():
            when = observed.dates or observed.days
            mend = (
                "Check start= and the order of day and month" if observed.dates else "Check how the days are numbered"
            )
            raise EpituneError(
                f"{observed.place(0, of_date=True)}: the data, from {min(when)} to "
                f"{max(when)}, lie wholly outside the simulated period of {observed.output!r}, {period}. {mend}, or "
                "simulate for longer."
            )
        outside = early if pad else early | late
        # Totals from before the model began are not lost: the last of them is where the increments start.
        lost = outside & ~early if counts_of(observed) == "cumulative" else outside
        if lost.any():
            warn(
                f"{observed.place(spans.at[lost.argmax()], of_date=True)}: {lost.sum()} of the {len(lost)} values, "
                f"from this one on, lie outside the simulated period of {observed.output!r}, {period}, "
                "and are left out."
            )
        changes = np.diff(spans.values, prepend=0.0) if pad == "last" and not summed else spans.values
        if pad and (goes_on := late & (changes != 0)).any():
            warn(
                f"{observed.place(spans.at[goes_on.argmax()], of_date=True)}: the data go past the longest of the "
                f"first runs, {period}. There {observed.output!r} is extended by pad={pad!r}. If the model stops at a "
                "fixed day, simulate for longer or shorten the data."
            )
        return ~outside

    def _earlier_cases(self, spans: Spans, picker: Picker) -> list[int]:
        """The first totals that are far above what follows them, in a way that no run is."""
        days = spans.last - np.maximum(spans.after, self._times[0] - 1)
        runs, found = picker(self._pilot), []
        for at in np.flatnonzero(np.isinf(spans.after)).tolist():
            own = (picker.cell_of == picker.cell_of[at]) & (spans.last >= spans.last[at])
            is_high = [doubts.starts_high(values[own], days[own]) for values in (spans.values, *runs)]
            if is_high[0] and np.mean(is_high[1:]) < 0.5:
                found.append(at)
        if found:
            warn(
                f"{self._observed.place(spans.at[found[0]])}: the first total, {spans.values[found[0]]:g}, is far more "
                "than the next increments imply. It is taken to hold cases from before the model's day 0, so only the "
                "increments after it are compared. To confirm that, add the total of the day before day 0."
            )
        return found
