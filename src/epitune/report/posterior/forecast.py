"""A posterior's forecast: a fan chart after the data, a sentence and a table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from epitune.report.drawing import canvas
from epitune.report.estimates import Floats
from epitune.report.parts import Chart, Table
from epitune.report.posterior.layout import Sample
from epitune.report.wording import text
from epitune.report.wording.glossary import Term, dimension

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PREFIX = "forecast_"
_LEVELS = {0.95: 0.14, 0.8: 0.2, 0.5: 0.3}  # and how dark each band is
_MOST_PANELS = 12
# A long history would squeeze the forecast into a corner.
_HISTORY_SHOWN, _LEAST_HISTORY = 5, 28


@dataclass(frozen=True)
class _Course:
    """One output in one group. `draws` is over draw and time; `times` are dates where those are known."""

    term: Term
    group: str
    times: xr.DataArray
    draws: Floats

    def quantiles(self, *shares: float) -> Floats:
        return np.asarray(np.nanquantile(self.draws, shares, axis=0, method="inverted_cdf"))

    @property
    def label(self) -> str:
        return text.with_units(self.term.label, text.choice(self.group))


def _courses(sample: Sample) -> list[_Course]:
    found = []
    for name, variable in sample.dataset.data_vars.items():
        if not (str(name).startswith(_PREFIX) and "output" in variable.attrs and variable.ndim > 1):
            continue
        _, time, *others = variable.transpose("draw", ...).dims
        dated = f"{_PREFIX}date" in variable.coords
        times = variable[f"{_PREFIX}date" if dated else time].rename(str(time).removeprefix(_PREFIX))
        for place in np.ndindex(*(variable.sizes[dim] for dim in others)):
            part = variable.isel(dict(zip(others, place, strict=True))).transpose("draw", time)
            known = ~np.isnan(part.values).all(axis=0)
            group = ", ".join(str(part[dim].item()) for dim in others)
            if known.any():
                term = sample.glossary.output(variable.attrs["output"])
                found.append(_Course(term, group, times[known], part.values[:, known]))
    return found


def finding(sample: Sample) -> str:
    if not (courses := _courses(sample)) or not sample.attrs["converged"]:
        return ""
    course = courses[0]
    median, low, high = course.quantiles(0.5, 0.025, 0.975)[:, -1]
    when = text.label(course.times.values[-1])
    when = when if course.times.dtype.kind == "M" else f"{dimension(course.times).words} {when}"
    what = course.term.words + (f" ({text.choice(course.group)})" if course.group else "")
    value = text.estimate(median, low, high, "95% interval ", course.term.unit)
    return f"The forecast of {what} for {when} is {value}, before any observation noise."


def method(sample: Sample) -> str:
    if not _courses(sample):
        return ""
    return "The forecast is the model's output after the last observation, given the data, without observation noise."


def tables(sample: Sample) -> Iterator[Table]:
    rows, shown = [], []
    for course in _courses(sample):
        for time, *three in zip(course.times.values, *course.quantiles(0.5, 0.025, 0.975).tolist(), strict=True):
            rows.append((course.term.name, course.group, text.label(time), *three))
            shown.append((course.label, text.label(time), text.estimate(*three)))
    if rows:
        data = pd.DataFrame(rows, columns=["output", "group", "time", "median", "low", "high"])
        printed = pd.DataFrame(shown, columns=["Output", "At", "Median (95% interval)"])
        yield Table("forecast", "The forecast.", data, printed, row_labels=2, folded=len(rows) > 14)


def charts(sample: Sample) -> Iterator[Chart]:
    if not (courses := _courses(sample)):
        return
    drawn = courses[:_MOST_PANELS]
    figure, grid = canvas.panels(len(drawn), 2 if len(drawn) <= 6 else 3, 2.8 if len(drawn) == 1 else 2.2)
    key: dict[str, Any] = {}
    for axes, course in zip(grid, drawn, strict=True):
        key |= _draw(axes, course, _history(sample, course))
    canvas.legend(figure, [(mark, name) for name, mark in key.items()])
    yield canvas.chart(
        "forecast",
        figure,
        "The forecast, given the data so far. It leaves out observation noise, so reported values will vary more.",
        "Data that are totals over several days are not drawn, being on another scale." * ("Observed" not in key),
        f"Only the first {len(drawn)} of {len(courses)} series are drawn." if len(drawn) < len(courses) else "",
    )


def _history(sample: Sample, course: _Course) -> pd.DataFrame:
    """The latest data, if they measure just what is forecast."""
    observations, name = sample.observations, course.term.name
    rows = observations.courses().get((name, course.group)) if len(observations.rows) else None
    if rows is None or observations.period(name):
        return pd.DataFrame()
    about = observations.series.loc[name]
    if about["counts"] == "cumulative" or about["likelihood"] == "binomial":
        return pd.DataFrame()
    rows = rows.tail(max(_HISTORY_SHOWN * len(course.times), _LEAST_HISTORY))
    at = rows.get("date") if course.times.dtype.kind == "M" else pd.to_numeric(rows["label"], errors="coerce")
    return pd.DataFrame() if at is None or at.isna().any() else rows.assign(at=at)


def _draw(axes: Axes, course: _Course, history: pd.DataFrame) -> dict[str, Any]:
    times, key = course.times.values, dict[str, Any]()
    every = np.concatenate([history["at"].to_numpy(), times]) if len(history) else times
    canvas.along(axes, every)
    if len(history):
        (key["Observed"],) = axes.plot(history["at"], history["observed"], "o", color=canvas.INK, markersize=3)
        (key["Fitted model"],) = axes.plot(history["at"], history["predicted"], color=canvas.BLUE, linewidth=1.2)
        axes.axvline(history["at"].iloc[-1], color=canvas.GREY, linestyle=":", linewidth=0.8)
    style = "-" if len(times) > 1 else "o"
    (key["Median forecast"],) = axes.plot(times, course.quantiles(0.5)[0], style, color=canvas.VERMILION, linewidth=1.4)
    shade, bands = axes.fill_between if len(times) > 1 else axes.vlines, []
    for level, alpha in _LEVELS.items():
        low, high = course.quantiles((1 - level) / 2, (1 + level) / 2)
        bands.append(shade(times, low, high, color=canvas.VERMILION, alpha=alpha, lw=0 if len(times) > 1 else 8))
        key[f"{level:.0%} interval"] = tuple(bands)
    canvas.rule(axes)
    along = dimension(xr.DataArray(every, name=course.times.name))
    canvas.name_panel(axes, text.choice(course.group) or course.term.heading, along.axis, course.term.axis)
    return key
