"""Lines observed data up with a model's output: which simulated days each observed value stands for."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epitune.calibration.data.likelihood import Likelihood, likelihood_of
from epitune.calibration.data.observed import Observed
from epitune.platform.errors import EpituneError, warn
from epitune.platform.model.outputs import Floats, Output, padded
from epitune.platform.model.simulator import Simulator
from epitune.platform.runner import Runs

Ints = NDArray[np.int64]
_WEEK = 7
# A series of at least this many values that never falls is probably a running total.
_LONG_RISE = 15


@dataclass(frozen=True)
class Matched:
    """Observed `values`, each the sum of the output from position `first` to `last`.

    Cumulative data become increments, since their errors are then independent.
    """

    observed: Observed
    declared: Output
    values: Floats
    first: Ints
    last: Ints
    # Each value's place on the output's own dimension, `dimension`; and the date of day 0, if known.
    labels: NDArray[Any]
    dimension: str
    start: str | None

    @cached_property
    def likelihood(self) -> Likelihood:
        return likelihood_of(self.observed, self.values)

    @property
    def last_day(self) -> float | None:
        return float((self.labels if self.labels.dtype.kind in "iuf" else self.last).max()) if self.dimension else None

    def simulated(self, runs: Runs) -> Floats:
        """What each replicate gives for the observed values, before any noise of observation."""
        name, length = self.observed.output, int(self.last.max()) + 1
        series = runs.values[name].reshape(len(runs.values[name]), -1)[:, :length]
        ragged = runs.ragged | {name} if series.shape[1] < length and not self.declared.pad else runs.ragged
        series = padded(series, (len(series), length), self.declared.pad)
        if self.observed.counts in ("weekly", "cumulative"):
            totals = series if self.declared.pad == "last" else np.cumsum(series, axis=1)
            totals = np.pad(totals, ((0, 0), (1, 0)))
            values = totals[:, self.last + 1] - totals[:, self.first]
        else:
            values = series[:, self.last]
        Runs(runs.model, runs.points, {name: values}, runs.seed, runs.failures, ragged).require_finite(name)
        if self.observed.counted:
            # A solver's round-off may leave a count a hair below zero.
            if values.min() < -1e-4 * max(values.max(), 1.0):
                raise EpituneError(
                    f"{runs.model.name} gives {values.min():g} for {name!r}, but likelihood="
                    f"{self.observed.likelihood!r} needs counts of at least 0. Use likelihood='normal'."
                )
            values = np.maximum(values, 0.0)
        return values


class Panel:
    """All the observed series of one analysis, side by side. `columns` has each one's places."""

    def __init__(self, targets: Sequence[Observed], pilot: Runs) -> None:
        self.series = [match(observed, pilot) for observed in targets]
        self.values = np.concatenate([matched.values for matched in self.series])
        ends = np.cumsum([len(matched.values) for matched in self.series])
        self.columns = np.split(np.arange(len(self.values)), ends[:-1])
        self.strands = list(self.columns)
        # Whether each of the pilot's points gave the same values in every replicate.
        self.deterministic = all((rows == rows[0]).all() for rows in np.split(self.simulated(pilot), pilot.ends[:-1]))

    def __iter__(self) -> Iterator[tuple[Matched, Ints]]:
        return zip(self.series, self.columns, strict=True)

    def simulated(self, runs: Runs) -> Floats:
        return np.hstack([matched.simulated(runs) for matched in self.series])

    def log_density(self, simulated: Floats) -> Floats:
        """That of all the data around each row, with unknown sizes of noise integrated out."""
        return np.sum([matched.likelihood.log_density(simulated[:, columns]) for matched, columns in self], axis=0)


def outputs_of(targets: Sequence[Observed]) -> list[str]:
    return list(dict.fromkeys(observed.output for observed in targets))


def require_calendar(model: Simulator, targets: Sequence[Observed]) -> None:
    """Refuse, before anything runs, dated data that cannot be placed among the model's days."""
    for observed in targets:
        if observed.dates and not (observed.start or model.start_date):
            raise EpituneError(
                f"There are dates in {observed.source}, but {model.name} does not say which date its day 0 is. Pass "
                f"start= to Observed, such as start={observed.dates[0]!r}, or declare start_date= in @simulator."
            )


def match(observed: Observed, pilot: Runs) -> Matched:
    """Match the data with the model's output. The longest of the `pilot` runs is taken as the simulated period."""
    model, name = pilot.model, observed.output
    declared, shape = model.outputs.get(name, Output()), pilot.values[name].shape[1:]
    if len(shape) > 1:
        raise EpituneError(
            f"The output {name!r} has {len(shape)} dimensions, but Observed compares a series or a number. "
            "Make the model return each observed series as an output of its own."
        )
    if not shape:
        if len(observed.values) > 1:
            raise EpituneError(
                f"The output {name!r} is one number, but there are {len(observed.values)} values in {observed.source}. "
                "Name a series; or, to match the mean of a number, use Target."
            )
        zero = np.zeros(1, dtype=np.int64)
        return Matched(observed, declared, np.array(observed.values), zero, zero, zero, "", None)
    dimension = declared.dimensions(name, 1)[0]
    start = observed.start or model.start_date
    if observed.dates and dimension not in ("day", "date", "time") and not observed.start:
        raise EpituneError(f"There are dates in {observed.source}, but the output {name!r} runs over {dimension!r}.")
    first, last, values = _windows(observed, start)
    declared_labels = np.asarray(model.coords.get(dimension, ()))
    is_numbered = declared_labels.size > 0 and declared_labels.dtype.kind in "iuf"
    if is_numbered and (observed.dates or observed.days[0] > 0 or observed.date_column):
        first, last = _positions(observed, declared_labels, first, last)
    inside = _inside_period(observed, declared, first, last, shape[0], start)
    first, last, values = first[inside], last[inside], values[inside]
    if observed.counts == "cumulative":
        first, values = np.concatenate([[0], last[:-1] + 1]), np.diff(values, prepend=0.0)
    _question_counts(observed, declared, pilot.values[name], last)
    labels = declared_labels[last] if last.max() < declared_labels.size else last
    return Matched(observed, declared, values, first, last, labels, dimension, start if dimension == "day" else None)


def _windows(observed: Observed, start: str | None) -> tuple[Ints, Ints, Floats]:
    """The first and last day that each value covers, and the values."""
    if observed.dates:
        days = (np.array(observed.dates, "datetime64[D]") - np.datetime64(str(start), "D")).astype(np.int64)
    else:
        days = np.array(observed.days, dtype=np.int64)
    values = np.array(observed.values)
    if observed.counts != "weekly":
        return days, days, values
    gaps = np.diff(days)
    has_day_numbers = re.search("day", observed.date_column, re.IGNORECASE) or (gaps.size and gaps.min() >= _WEEK)
    if not observed.dates and not has_day_numbers:
        # Positions count from 0; a column of week numbers counts from 1, unless it has a week 0.
        weeks = days - (1 if observed.date_column and days[0] > 0 else 0)
        return weeks * _WEEK, weeks * _WEEK + _WEEK - 1, values
    if gaps.size and gaps.min() < _WEEK:
        raise EpituneError(
            f"{observed.place(int(gaps.argmin()) + 1, of_date=True)}: this is {gaps.min()} day(s) after the value "
            "before it, so the counts are not weekly. Leave counts='weekly' out, or correct the date."
        )
    first = days if _week_label(observed) == "starting" else days - _WEEK + 1
    return first, first + _WEEK - 1, values


def _week_label(observed: Observed) -> str:
    if observed.week:
        return observed.week
    if re.search("start|begin|commenc", observed.date_column, re.IGNORECASE):
        return "starting"
    if not re.search("end", observed.date_column, re.IGNORECASE):
        warn(
            f"Each date in {observed.source} is taken as the last day of its week. Pass week='ending' to confirm that, "
            "or week='starting' if it is the first."
        )
    return "ending"


def _positions(observed: Observed, labels: Floats, first: Ints, last: Ints) -> tuple[Ints, Ints]:
    """Days as positions in an output whose days the model numbers itself."""
    if (np.diff(labels) == 1).all():
        return first - int(labels[0]), last - int(labels[0])
    positions = np.searchsorted(labels, last)
    between = ~np.isin(last, labels) & (last > labels[0]) & (last < labels[-1])
    if between.any() or observed.counts == "weekly":
        raise EpituneError(
            f"{observed.place(int(between.argmax()), of_date=True)}: the model does not give {observed.output!r} on "
            f"every day that this value needs, only on days {', '.join(f'{day:g}' for day in labels[:4])}, ..."
        )
    positions = np.where(last < labels[0], -1, positions)
    return positions, positions


def _inside_period(
    observed: Observed, declared: Output, first: Ints, last: Ints, length: int, start: str | None
) -> NDArray[np.bool_]:
    early, late = first < 0, last >= length
    period = f"{length} days from {start}" if observed.dates else f"{length} values from day 0"
    when = observed.dates or observed.days
    if (early | late).all():
        mend = "Check start= and the order of day and month" if observed.dates else "Check how the days are numbered"
        raise EpituneError(
            f"{observed.place(0, of_date=True)}: the data, from {when[0]} to {when[-1]}, lie wholly outside the "
            f"simulated period of {observed.output!r}, {period}. {mend}, or simulate for longer."
        )
    outside = early if declared.pad else early | late
    if outside.any():
        warn(
            f"{observed.place(int(outside.argmax()), of_date=True)}: {outside.sum()} of the {len(first)} values, from "
            f"this one on, lie outside the simulated period of {observed.output!r}, {period}, and are left out."
        )
    values = np.array(observed.values)
    is_running = observed.counts == "cumulative" or (declared.pad == "last" and observed.counts != "weekly")
    goes_on = late & ((np.diff(values, prepend=0.0) if is_running else values) != 0)
    if declared.pad and goes_on.any():
        warn(
            f"{observed.place(int(goes_on.argmax()), of_date=True)}: the data go past the longest of the first runs, "
            f"{period}. There {observed.output!r} is extended by pad={declared.pad!r}. If the model stops at a fixed "
            "day, simulate for longer or shorten the data."
        )
    return ~outside


def _question_counts(observed: Observed, declared: Output, simulated: Floats, last: Ints) -> None:
    """Warn where the data or the output look like another kind of count than was said."""
    name, values = observed.output, np.array(observed.values)
    if observed.counts is None and declared.pad != "last":
        if len(last) > 2 and np.diff(last).min() == _WEEK and not (np.diff(last) % _WEEK).any():
            warn(
                f"The values in {observed.source} are a week apart, and each is compared with one day of {name!r}. "
                "Pass counts='weekly' if they are sums of seven days, or counts='daily' to confirm."
            )
        elif len(values) >= _LONG_RISE and _never_falls(values) and not _never_falls(simulated):
            warn(
                f"The values in {observed.source} never fall, although {name!r} does. Pass counts='cumulative' if "
                "they are running totals, or counts='daily' to confirm that they are not."
            )
    if observed.counts in ("weekly", "cumulative") and declared.pad is None and _never_falls(simulated):
        raise EpituneError(
            f"The output {name!r} never falls, so it could be daily counts or a running total, and counts="
            f"{observed.counts!r} needs to know. Declare @epitune.simulator(outputs={{{name!r}: "
            "epitune.Output(pad='zero')}) for daily counts, or pad='last' for a total."
        )


def _never_falls(series: Floats) -> bool:
    steps = np.diff(series)
    return bool((steps > 0).any() and not (steps < 0).any())
