"""`Observed`: data that one of a model's outputs should reproduce, read and checked once."""

from __future__ import annotations

import datetime
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epitune.platform.errors import EpituneError, unknown_name, warn

LIKELIHOODS = ("poisson", "negative_binomial", "normal")
_COUNTS = ("daily", "weekly", "cumulative")
_WEEKS = ("ending", "starting")


@dataclass(frozen=True, init=False, repr=False)
class Observed:
    """Data for the model's `output`: a number, a list or array, a pandas Series or DataFrame, or a file.

    - `likelihood`: the noise of observation around one simulated series, "poisson", "negative_binomial" or "normal".
      Without one, the series are compared by distance.
    - `dispersion`: the negative binomial's k, for a variance of m + m²/k. `sd`: the normal's SD. If left out, a fit
      estimates it and a posterior integrates over it.
    - `counts`: "daily" (the default) compares each value with the output on its day, "weekly" with a sum of seven
      days, "cumulative" with the running total.
    - `week`: whether a weekly count's date is that of the week "ending" or "starting".
    - `start`: the date of the model's day 0, for dated data. By default the model's `start_date`.
    - `column`, `date_column`, `date_order`, `sheet`, `decimal`, `encoding`, `allow_negative`: how to read a table.

    Blanks and NaN are days with no observation.
    """

    output: str
    likelihood: str | None
    dispersion: float | None
    sd: float | None
    counts: str | None
    week: str | None
    start: str | None
    values: tuple[float, ...]
    # Exactly one of these is filled.
    days: tuple[int, ...]
    dates: tuple[str, ...]
    # Where the values came from, for messages.
    source: str = field(compare=False)
    column: str = field(compare=False)
    date_column: str = field(compare=False)
    rows: tuple[int, ...] = field(compare=False)

    def __init__(
        self,
        output: str,
        data: Any,
        likelihood: str | None = None,
        *,
        dispersion: float | None = None,
        sd: float | None = None,
        counts: str | None = None,
        week: str | None = None,
        start: str | datetime.date | None = None,
        column: str | int | None = None,
        date_column: str | int | None = None,
        date_order: str | None = None,
        sheet: Any = None,
        decimal: str | None = None,
        encoding: str | None = None,
        allow_negative: bool = False,
    ) -> None:
        if not isinstance(output, str):
            raise EpituneError(
                f"Observed takes the name of an output and then the data, but it was given {output!r:.80} first."
            )
        reading = {"column": column, "date_column": date_column, "date_order": date_order}
        reading |= {"sheet": sheet, "decimal": decimal, "encoding": encoding}
        settings = {
            "output": output,
            "likelihood": _one_of("likelihood", likelihood, LIKELIHOODS),
            "dispersion": _noise_setting("dispersion", dispersion, likelihood, "negative_binomial"),
            "sd": _noise_setting("sd", sd, likelihood, "normal"),
            "counts": _one_of("kind of counts", counts, _COUNTS),
            "week": _one_of("kind of week", week, _WEEKS),
            "start": None if start is None else _iso_date(start),
        }
        for name, value in (settings | _read(output, data, reading)).items():
            object.__setattr__(self, name, value)
        self._check_settings()
        self._check_values(allow_negative)

    @property
    def counted(self) -> bool:
        """Whether the likelihood is one for counts."""
        return self.likelihood in ("poisson", "negative_binomial")

    def place(self, index: int, *, of_date: bool = False) -> str:
        """Where one value, or its date, stands in the user's data."""
        if not self.rows:
            return f"{self.source}, at {self.dates[index] if self.dates else self.days[index]}"
        column = self.date_column if of_date and self.date_column else self.column
        return f"{self.source}, row {self.rows[index]}" + (f", column {column!r}" if column else "")

    def __repr__(self) -> str:
        when = self.dates or [f"day {day}" for day in self.days]
        extent = f"{len(when)} values, {when[0]} to {when[-1]}" if len(when) > 1 else f"{self.values[0]:g}"
        settings = {name: getattr(self, name) for name in ("likelihood", "dispersion", "sd", "counts", "week", "start")}
        given = "".join(f", {name}={value!r}" for name, value in settings.items() if value is not None)
        return f"Observed({self.output!r}, {extent}{given})"

    def _check_settings(self) -> None:
        if self.week and self.counts != "weekly":
            raise EpituneError(f"week={self.week!r} is for weekly counts. Add counts='weekly', or leave it out.")
        if self.start and not self.dates:
            raise EpituneError(
                f"start= gives the date of the model's day 0, but {self.source} has no dates, so it is matched by day. "
                "Leave start= out, or give dated data."
            )

    def _check_values(self, allow_negative: bool) -> None:
        values = np.array(self.values)
        if not values.size:
            raise EpituneError(f"There are no values in {self.source}, only blanks.")
        if np.isinf(values).any():
            raise EpituneError(f"{self.place(int(np.isinf(values).argmax()))}: the value is infinite. Leave it blank.")
        whole = values == np.round(values)
        looks_counted = self.likelihood is None and whole.all() and not allow_negative
        if (self.counted or looks_counted) and values.min() < 0:
            index = int((values < 0).argmax())
            other = "use likelihood='normal'" if self.counted else "pass allow_negative=True"
            raise EpituneError(
                f"{self.place(index)}: the count {values[index]:g} is negative. Correct it or leave it blank; "
                f"if these are not counts, {other}."
            )
        if self.counted and self.counts == "cumulative" and (np.diff(values) < 0).any():
            index = int((np.diff(values) < 0).argmax()) + 1
            raise EpituneError(
                f"{self.place(index)}: the cumulative count falls from {values[index - 1]:g} to {values[index]:g}, "
                "which makes a negative count. Correct it, or leave the values that were too high blank."
            )
        if self.counted and not whole.all():
            index = int(whole.argmin())
            warn(
                f"{self.place(index)}: {values[index]:g} is not a whole number, but likelihood={self.likelihood!r} is "
                "for counts. For rates or averages, use likelihood='normal'."
            )


def _one_of(kind: str, given: Any, known: tuple[str, ...]) -> str | None:
    if given is not None and not (isinstance(given, str) and given in known):
        raise unknown_name(kind, given, known)
    return given


def _noise_setting(name: str, given: Any, likelihood: str | None, owner: str) -> float | None:
    if given is None:
        return None
    if likelihood != owner:
        raise EpituneError(f"{name}= belongs to likelihood={owner!r}, but the likelihood is {likelihood!r}.")
    if isinstance(given, bool) or not isinstance(given, numbers.Real) or not 0 < float(given) < math.inf:
        raise EpituneError(f"{name} must be a number above 0, but it is {given!r:.80}.")
    return float(given)


def _iso_date(date: Any) -> str:
    try:
        return datetime.date.fromisoformat(str(date)[:10]).isoformat()
    except ValueError:
        raise EpituneError(f"start must be a date such as '2020-02-01', but it is {date!r:.80}.") from None


def _read(output: str, data: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """The fields that come from the data. Blanks are left out."""
    if type(data).__module__.startswith("xarray") and data.ndim == 1:
        data = (data.swap_dims({data.dims[0]: "date"}) if "date" in data.coords else data).to_series()
    if isinstance(data, numbers.Real | list | tuple | range | np.ndarray):
        if given := [name for name, value in options.items() if value is not None]:
            raise EpituneError(f"{given[0]}= says how to read a table, but the data for {output!r} are plain numbers.")
        return _read_numbers(f"the data for {output!r}", data)
    return _read_table(data, options)


def _read_numbers(source: str, data: Any) -> dict[str, Any]:
    items: Any = np.ma.atleast_1d(np.ma.asarray(data, dtype=object))
    if items.ndim > 1:
        raise EpituneError(f"Observed takes one series, but {source} have the shape {items.shape}. Give one for each.")
    values = {}
    for day, item in enumerate(items.tolist()):
        if item is not None and not isinstance(item, numbers.Real):
            raise EpituneError(f"{source}, at {day}: {item!r:.40} is not a number. For a missing day, write None.")
        if item is not None and not math.isnan(item):
            values[day] = float(item)
    where = {"source": source, "column": "", "date_column": "", "rows": ()}
    return {"values": tuple(values.values()), "days": tuple(values), "dates": (), **where}


def _read_table(data: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    import pandas as pd

    from epitune.platform.tables import read_series

    data = pd.Series(data) if isinstance(data, Mapping) else data
    if isinstance(data, pd.Series) and data.index.name is None and pd.api.types.is_integer_dtype(data.index):
        # A table's index may only number its rows, but a series' index says where each value belongs.
        data = data if data.index.equals(pd.RangeIndex(len(data))) else data.rename_axis("day")
    # Whether a negative value is an error depends on the likelihood, so that is checked afterwards.
    series = read_series(data, allow_negative=True, **options)
    present = series.notna().to_numpy()
    index, dated = series.index[present], isinstance(series.index, pd.DatetimeIndex)
    return {
        "values": tuple(series[present].tolist()),
        "days": () if dated else tuple(map(int, index)),
        "dates": tuple(index.strftime("%Y-%m-%d")) if dated else (),
        "rows": tuple(np.asarray(series.attrs["rows"])[present].tolist()),
        **{name: str(series.attrs.get(name) or "") for name in ("source", "column", "date_column")},
    }
