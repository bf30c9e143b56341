"""`Observed`: data that one of a model's outputs should reproduce, read and checked once."""

from __future__ import annotations

import datetime
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from epitune.platform.errors import EpituneError, unknown_name, warn

if TYPE_CHECKING:
    from epitune.platform.tables.series.records import Records

LIKELIHOODS = ("poisson", "negative_binomial", "binomial", "normal")
_COUNTS = ("daily", "weekly", "monthly", "interval", "cumulative")
_WEEK_SIDES, _WEEK_SYSTEMS = ("ending", "starting"), ("iso", "mmwr")
# Leaving out a larger share than this, all of them small, raises a fitted level noticeably.
_HARMLESS_SUPPRESSED_SHARE = 0.1


@dataclass(frozen=True, init=False, repr=False)
class Observed:
    """Data that one of a model's outputs should reproduce: a target for `Study.calibrate` or `Study.posterior`.

    Values are matched to the output by their times, and data by age or region by their labels. Blanks and NaN are
    days with no observation. Printing it shows the days that its first and last values cover.

    Args:
        output: The name of the model's output.
        data: A number, a list, a dict, a Series, a DataFrame, a DataArray, or the path of a CSV or xlsx file.
        likelihood: The observation model: `"poisson"`, `"negative_binomial"`, `"binomial"`, `"normal"`, or a function
            of the observed and the simulated values that gives their log likelihood. Without one, the series are
            compared by distance.
        dispersion: The negative binomial's k, for a variance of m + m²/k. By default it is estimated.
        sd: The normal's standard deviation: a number, one for each value, or a column's heading. By default it is
            estimated.
        n: The number tested, for the binomial, in the same forms. The data are the positives, and the output is a
            probability.
        counts: What a value covers: the output on its day (`"daily"`), a sum of seven days (`"weekly"`), of its
            calendar month (`"monthly"`) or of the days since the value before (`"interval"`), or the running total
            (`"cumulative"`).
        week: Whether a date is that of the week `"ending"` or `"starting"`; or how a year's weeks are numbered,
            `"iso"` or `"mmwr"`.
        start: The date of the model's day 0. By default its `start_date`, or the first date that it returns.
        column: The values' heading. This and the remaining arguments are those of `read_series`.

    Examples:
        ```python
        et.Observed("cases", "cases.csv", "negative_binomial", counts="weekly", where={"country": "Southland"})
        et.Observed("seroprevalence", survey, "binomial", n="tested")
        ```
    """

    output: str
    likelihood: str | Callable[[Any, Any], Any] | None
    dispersion: float | None
    # One number, or one for each of the records.
    sd: float | tuple[float, ...] | None
    n: float | tuple[float, ...] | None
    counts: str | None
    week: str | None
    start: str | None
    # Those that are not blank, with either their days or their dates, and their labels under each heading.
    values: tuple[float, ...]
    days: tuple[float, ...]
    dates: tuple[str, ...]
    groups: tuple[tuple[str, ...], ...]
    records: Records = field(compare=False)

    def __init__(
        self,
        output: str,
        data: Any,
        likelihood: str | Callable[[Any, Any], Any] | None = None,
        *,
        dispersion: float | None = None,
        sd: Any = None,
        n: Any = None,
        counts: Literal["daily", "weekly", "monthly", "interval", "cumulative"] | None = None,
        week: Literal["ending", "starting", "iso", "mmwr"] | None = None,
        start: str | datetime.date | None = None,
        column: str | int | None = None,
        date_column: str | int | None = None,
        where: Mapping[Any, Any] | None = None,
        suppressed: str | Sequence[str] | bool | None = None,
        line_list: bool | None = None,
        date_order: str | None = None,
        sheet: Any = None,
        decimal: str | None = None,
        encoding: str | None = None,
        allow_negative: bool = False,
    ) -> None:
        from epitune.calibration.data import sources, spans

        if not isinstance(output, str):
            raise EpituneError(
                f"Observed takes the name of an output and then the data, but it was given {output!r:.80} first."
            )
        self._set(
            output=output,
            likelihood=likelihood if callable(likelihood) else _one_of("likelihood", likelihood, LIKELIHOODS),
            counts=_one_of("kind of counts", counts, _COUNTS),
            week=_one_of("kind of week", week, _WEEK_SIDES + _WEEK_SYSTEMS),
            start=None if start is None else _iso_date(start),
        )
        noise = {"dispersion": dispersion, "sd": sd, "n": n}
        _check_owners(likelihood, noise)
        options = {"column": column, "date_column": date_column, "where": where, "suppressed": suppressed}
        options |= {"line_list": line_list, "date_order": date_order, "sheet": sheet, "decimal": decimal}
        options |= {"encoding": encoding, "week": week if week in _WEEK_SYSTEMS else None}
        records = sources.records_of(output, data, options, [each for each in (sd, n) if isinstance(each, str)])
        self._set(records=records)
        for name, given in noise.items():
            if name == "dispersion" or given is None or isinstance(given, numbers.Real):
                self._set(**{name: _positive(name, given)})
            else:
                self._set(**{name: tuple(sources.for_each_value(name, given, records, options))})
        self._check_noise()
        present = np.flatnonzero(~np.isnan(records.values)).tolist()
        moments = [records.moments[at] for at in present]
        is_dated = bool(moments) and isinstance(moments[0], datetime.date)
        self._set(
            values=tuple(records.values[at] for at in present),
            days=() if is_dated else tuple(moments),
            dates=tuple(map(str, moments)) if is_dated else (),
            groups=tuple(tuple(each[at] for at in present) for each in records.groups.values() if len(set(each)) > 1),
        )
        self._check_settings()
        self._check_values(allow_negative)
        spans.check(self)

    def _set(self, **settings: Any) -> None:
        for name, value in settings.items():
            object.__setattr__(self, name, value)

    @property
    def counted(self) -> bool:
        """Whether the likelihood is one for counts."""
        return self.likelihood in ("poisson", "negative_binomial", "binomial")

    @property
    def source(self) -> str:
        return self.records.source

    def place(self, index: int, *, of_date: bool = False) -> str:
        """Where one of the records, or its date, stands in the user's data."""
        records = self.records
        if not records.rows:
            return f"{records.source}, at {records.moments[index]}"
        column = records.date_column if of_date and records.date_column else records.columns[index]
        return f"{records.source}, row {records.rows[index]}, column {str(column)!r}"

    def __repr__(self) -> str:
        from epitune.calibration.data import spans

        extent = f"{len(self.values)} values" if len(self.values) > 1 else f"{self.values[0]:g}"
        if series := max(self.records.series):
            extent += f" in {series + 1} series"
        if len(self.values) > 1 or self.dates or self.counts:
            extent += f", {spans.described(self)}"
        names = ("likelihood", "dispersion", "sd", "n", "counts", "week", "start")
        given = "".join(f", {name}={_shown(value)}" for name in names if (value := getattr(self, name)) is not None)
        return f"Observed({self.output!r}, {extent}{given})"

    def _check_noise(self) -> None:
        values = np.array(self.records.values)
        for name, given in (("sd", self.sd), ("n", self.n)):
            if given is None:
                continue
            each = np.broadcast_to(given, values.shape)
            if name == "n":
                # Where nobody was tested, nothing was observed.
                values[(each == 0) & (values == 0)] = np.nan
                self.records.values = values.tolist()
            is_sound = (each > 0) & np.isfinite(each) & ((each == np.round(each)) | (name == "sd"))
            for at in np.flatnonzero(~is_sound & ~np.isnan(values)).tolist():
                kind = "a whole number" if name == "n" else "a number"
                found = "there is none at this time" if np.isnan(each[at]) else f"it is {each[at]:g}"
                raise EpituneError(f"{self.place(at)}: {name}= must give {kind} above 0 for this value, but {found}.")
            for at in np.flatnonzero((values > each) | (values % 1 > 0)).tolist() if name == "n" else ():
                raise EpituneError(
                    f"{self.place(at)}: {values[at]:g} is not a number of positives among n={each[at]:g}. Give the "
                    "number, and not a share or a percentage."
                )

    def _check_settings(self) -> None:
        has_weeks = self.records.period == "week" and bool(self.dates)
        if not self.values:
            raise EpituneError(f"There are no values in {self.source}, only blanks.")
        if self.week in _WEEK_SYSTEMS and not has_weeks:
            raise EpituneError(
                f"week={self.week!r} says how a year's weeks are numbered, but {self.source} has no years with week "
                "numbers. For dates, say whether each is that of the week='ending' or week='starting'."
            )
        if self.week in _WEEK_SIDES and self.counts != "weekly":
            raise EpituneError(f"week={self.week!r} is for weekly counts. Add counts='weekly', or leave it out.")
        if self.start and not self.dates and self.counts != "monthly":
            raise EpituneError(
                f"start= gives the date of the model's day 0, but {self.source} has no dates, so it is matched by day. "
                "Leave start= out, or give dated data."
            )

    def _check_values(self, allow_negative: bool) -> None:
        records = self.records
        values = np.array(records.values)
        for at in np.flatnonzero(np.isinf(values)).tolist():
            raise EpituneError(f"{self.place(at)}: the value is infinite. Leave it blank.")
        broken = np.flatnonzero(values % 1 > 0).tolist()
        looks_counted = self.likelihood is None and not broken and not allow_negative
        for at in np.flatnonzero(values < 0).tolist() if self.counted or looks_counted else ():
            other = "use likelihood='normal'" if self.counted else "pass allow_negative=True"
            raise EpituneError(
                f"{records.several}\n".lstrip()
                + f"{self.place(at)}: the count {values[at]:g} is negative. If it corrects earlier counts, take it "
                f"off those and leave it blank; if these are not counts, {other}."
            )
        if self.counted and broken and not records.several:
            warn(
                f"{self.place(broken[0])}: {values[broken[0]]:g} is not a whole number, but likelihood="
                f"{self.likelihood!r} is for counts. For rates or averages, use likelihood='normal'."
            )
        if records.suppressed > _HARMLESS_SUPPRESSED_SHARE * len(values) and self.counts != "cumulative":
            warn(
                f"{records.suppressed} of the {len(values)} values in {self.source} are suppressed, and left out. "
                "Those are the smallest counts, so a fit will be too high where counts are near the threshold."
            )


def _one_of(kind: str, given: Any, known: tuple[str, ...]) -> str | None:
    if given is not None and not (isinstance(given, str) and given in known):
        raise unknown_name(kind, given, known)
    return given


def _check_owners(likelihood: Any, noise: Mapping[str, Any]) -> None:
    for name, owner in (("dispersion", "negative_binomial"), ("sd", "normal"), ("n", "binomial")):
        if noise[name] is not None and likelihood != owner:
            raise EpituneError(f"{name}= belongs to likelihood={owner!r}, but the likelihood is {_shown(likelihood)}.")
    if likelihood == "binomial" and noise["n"] is None:
        raise EpituneError(
            "likelihood='binomial' needs n=, the number tested: a number, a series or a column's heading."
        )


def _positive(name: str, given: Any) -> float | None:
    if given is None:
        return None
    if isinstance(given, bool) or not isinstance(given, numbers.Real) or not 0 < float(given) < math.inf:
        raise EpituneError(f"{name} must be a number above 0, but it is {given!r:.80}.")
    return float(given)


def _shown(setting: Any) -> str:
    return "<one for each value>" if isinstance(setting, tuple) else getattr(setting, "__name__", repr(setting))


def _iso_date(date: Any) -> str:
    try:
        return datetime.date.fromisoformat(str(date)[:10]).isoformat()
    except ValueError:
        raise EpituneError(f"start must be a date such as '2020-02-01', but it is {date!r:.80}.") from None
