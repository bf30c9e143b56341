"""Observed data beside the model's account of them, which fits and posteriors hold alike."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from epitune.report.drawing import canvas
from epitune.report.parts import Chart, Table
from epitune.report.sliced import column
from epitune.report.wording import text
from epitune.report.wording.glossary import Glossary, Term, dimension

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SERIES = 12
_PLACES = ("series", "group", "label", "day", "date", "span")
_VALUES = ("observed", "predicted", "predicted_low", "predicted_high")
_LIKELIHOODS = {"poisson": "a Poisson", "custom": "the author's own", "normal": "a normal"}
_TIMES = ("day", "t", "time", "date")


class Observations:
    """`rows` has one for each observed value, and none if the result was not fitted to data."""

    def __init__(self, dataset: xr.Dataset, glossary: Glossary) -> None:
        self.rows = self.series = pd.DataFrame()
        self._glossary = glossary
        if "observed" in dataset.data_vars and "observation_series" in dataset.coords:
            places = [p for p in _PLACES if f"observation_{p}" in dataset.coords]
            self.rows = pd.DataFrame(
                {place: column(dataset, f"observation_{place}", "observation") for place in places}
                | {name: column(dataset, name, "observation") for name in _VALUES}
            )
            about = {key: f"series_{key}" for key in ("likelihood", "counts", "dimension", "estimated")}
            about |= {key: f"noise_{key}" for key in ("size", "low", "high")}
            labels = column(dataset, "series", "series")
            self.series = pd.DataFrame(
                {k: column(dataset, v, "series") for k, v in about.items() if v in dataset}, labels
            )
            self.rows = self.rows[self.rows["series"].isin(labels)]
            if "group" in self.rows and self.rows["group"].eq("").all():
                self.rows = self.rows.drop(columns="group")

    def term(self, series: str) -> Term:
        """Several series of one output are numbered."""
        if numbered := re.fullmatch(r"(.*) \((\d+)\)", series):
            return self._glossary.output(numbered[1]).called(f"{{}}, series {numbered[2]}")
        return self._glossary.output(series)

    @property
    def words(self) -> str:
        return text.listed((self.term(name).words for name in self.series.index), 4)

    def period(self, series: str) -> str:
        """What one value sums, if that is more than a step."""
        counts, spans = self.series.loc[series, "counts"], self.rows.loc[self.rows["series"] == series, "span"].unique()
        if counts == "monthly":
            return "monthly total"
        if len(spans) == 1 and spans[0] > 1:
            return "weekly total" if spans[0] == 7 else f"{spans[0]:g}-day total"
        return "total since the value before" if (spans > 1).any() else ""

    def finding(self) -> str:
        if self.rows.empty:
            return ""
        if (self.rows["predicted_low"] == self.rows["predicted_high"]).all():
            error = np.sqrt(np.mean((self.rows["observed"] - self.rows["predicted"]) ** 2))
            return f"The root mean square error over the {len(self.rows):,} observed values is {text.number(error, 2)}."
        inside = int(self.rows["observed"].between(self.rows["predicted_low"], self.rows["predicted_high"]).sum())
        values = text.counted(len(self.rows), "observed value")
        return f"The model's 95% prediction interval holds {inside:,} of the {values}."

    def evidence(self) -> list[str]:
        """Each series with its size and likelihood, for a methods section."""
        found = []
        for name, about in self.series.iterrows():
            rows, likelihood = self.rows[self.rows["series"] == name], about["likelihood"]
            groups = rows["group"].nunique() if "group" in rows else 1
            details = [
                text.counted(
                    len(rows), self.period(str(name)).replace("total since the value before", "total") or "value"
                )
            ]
            details[0] += f" in {groups} groups" * (groups > 1)
            if likelihood:
                details.append(_LIKELIHOODS.get(likelihood, f"a {likelihood.replace('_', ' ')}") + " likelihood")
            if np.isfinite(about.get("size", np.nan)):
                size = "SD" if likelihood == "normal" else "dispersion"
                details[-1] += (
                    f" with estimated {size}"
                    if about.get("estimated")
                    else f" with {size} {text.number(about['size'])}"
                )
            found.append(f"observed {self.term(str(name)).words} ({'; '.join(details)})")
        return found

    def estimated_noise(self) -> list[tuple[str, str]]:
        """Each dispersion or SD that a posterior estimated, with its median and central 95%."""
        return [
            (
                f"{about['estimated'].replace('sd', 'SD')} of observed {self.term(str(name)).words}",
                text.estimate(about["size"], about["low"], about["high"]),
            )
            for name, about in self.series.iterrows()
            if about.get("estimated") and "low" in about
        ]

    def tables(self) -> Iterator[Table]:
        if not self.rows.empty:
            groups = self.rows["group"] if "group" in self.rows else [""] * len(self.rows)
            terms = {name: self.term(name) for name in self.series.index}
            shown = {
                "Series": [
                    text.with_units(terms[s].label, text.choice(g))
                    for s, g in zip(self.rows["series"], groups, strict=True)
                ],
                "At": [_place(row) for row in self.rows.itertuples()],
                "Observed": self.rows["observed"].map(text.number),
                "Predicted (95% interval)": [text.estimate(*three) for three in self.rows[list(_VALUES[1:])].values],
            }
            yield Table("data", "The data and the predictions.", self.rows, pd.DataFrame(shown), 2, folded=True)

    def courses(self) -> dict[tuple[str, str], pd.DataFrame]:
        """The rows of each series and group."""
        grouped = self.rows.assign(group=self.rows.get("group", "")).groupby(["series", "group"], sort=False)
        return {(str(series), str(group)): rows for (series, group), rows in grouped}

    def charts(self) -> Iterator[Chart]:
        if self.rows.empty:
            return
        courses = self.courses()
        drawn = list(courses.items())[:_MOST_SERIES]
        figure, grid = canvas.panels(len(drawn), 2 if len(drawn) in (1, 2, 4) else 3, 2.8 if len(drawn) == 1 else 2.2)
        key: dict[str, Any] = {}
        for axes, ((series, group), rows) in zip(grid, drawn, strict=True):
            key |= self._draw(axes, series, group, rows)
        canvas.legend(figure, [(mark, name) for name, mark in key.items()])
        cumulative = [self.term(name).words for name in self.series.index[self.series["counts"] == "cumulative"]]
        noise = "once observation noise is added" if self.series["likelihood"].ne("").any() else "at each point"
        yield canvas.chart(
            "data",
            figure,
            "The model against the data that it was fitted to.",
            f"The band holds 95% of simulated values {noise}." if len(key) > 2 else "",
            "Each total is drawn at the last day that it covers." * any(map(self.period, self.series.index)),
            f"Cumulative counts of {text.listed(cumulative)} are shown as increments." if cumulative else "",
            f"Only the first {len(drawn)} of {len(courses)} series are drawn." if len(drawn) < len(courses) else "",
        )

    def _draw(self, axes: Axes, series: str, group: str, rows: pd.DataFrame) -> dict[str, Any]:
        along = self.series.loc[series, "dimension"]
        is_time = along.lower().removesuffix("s") in _TIMES
        if "date" in rows and rows["date"].notna().all():
            steps = rows["date"].to_numpy()
        elif is_time:
            steps = rows["day"].to_numpy()
        else:
            numbers = pd.to_numeric(rows["label"], errors="coerce")
            steps = numbers.to_numpy() if along and numbers.notna().all() else rows["label"].to_numpy(dtype=object)
        places = canvas.along(axes, steps)
        observed, mean, low, high = (rows[name].to_numpy() for name in _VALUES)
        joined = places is steps and len(steps) > 2
        if joined:
            (line,) = axes.plot(places, mean, color=canvas.BLUE, linewidth=1.3)
        else:
            (line,) = axes.plot(places, mean, "_", color=canvas.BLUE, markersize=9, markeredgewidth=1.5)
            axes.margins(x=0.2)
        (dots,) = axes.plot(places, observed, "o", color=canvas.INK, markersize=3 if len(rows) < 150 else 1.5)
        key: dict[str, Any] = {"Observed": dots, "Fitted model": line}
        if (high > low).any():
            shade = axes.fill_between if joined else axes.vlines
            key["95% prediction interval"] = shade(
                places, low, high, color=canvas.BLUE, alpha=0.2, lw=0 if joined else 9
            )
        if not along:
            axes.set_xticks([])
        canvas.rule(axes)
        term = self.term(series)
        if period := self.period(series):
            term = replace(term.called(f"{{}}, {period}"), units=re.sub(r"(/| per )day$", "", term.units))
        x = dimension(xr.DataArray(steps, name="day" if along == "date" else along)).axis if along else ""
        canvas.name_panel(axes, text.choice(group) or term.heading, x, term.axis)
        return key


def _place(row: Any) -> str:
    return str(row.label) if pd.isna(getattr(row, "date", None)) else f"{row.date:%Y-%m-%d}"
