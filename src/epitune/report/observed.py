"""Observed data beside the model's account of them, which fits and posteriors hold alike."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from epitune.report import canvas, text
from epitune.report.parts import Chart, Table
from epitune.report.sliced import column

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SERIES = 6
_PLACES = ("series", "group", "label", "day", "date", "span")
_VALUES = ("observed", "predicted", "predicted_low", "predicted_high")


class Observations:
    """`rows` has one for each observed value, and none if the result was not fitted to data."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.rows = self.series = pd.DataFrame()
        if "observed" in dataset.data_vars and "observation_series" in dataset.coords:
            places = [p for p in _PLACES if f"observation_{p}" in dataset.coords]
            self.rows = pd.DataFrame(
                {place: column(dataset, f"observation_{place}", "observation") for place in places}
                | {name: column(dataset, name, "observation") for name in _VALUES}
            )
            about = ("likelihood", "counts", "units", "meaning", "dimension")
            labels = column(dataset, "series", "series")
            self.series = pd.DataFrame({key: column(dataset, f"series_{key}", "series") for key in about}, labels)
            self.rows = self.rows[self.rows["series"].isin(labels)]
            if "group" in self.rows and self.rows["group"].eq("").all():
                self.rows = self.rows.drop(columns="group")

    def _names(self) -> pd.Series:
        """Each row's series, with its age group or region if it has one."""
        if "group" not in self.rows:
            return self.rows["series"]
        return self.rows["series"] + self.rows["group"].map(lambda group: f" ({group})" if group else "")

    def finding(self) -> str:
        if self.rows.empty:
            return ""
        inside = int(self.rows["observed"].between(self.rows["predicted_low"], self.rows["predicted_high"]).sum())
        values = text.counted(len(self.rows), "observed value")
        return f"The model's 95% prediction interval holds {inside:,} of the {values}."

    def method(self) -> str:
        ways = [
            f"{name} ({likelihood.replace('_', ' ').replace('poisson', 'Poisson')} likelihood)"
            if likelihood
            else f"{name} (by distance)"
            for name, likelihood in self.series.get("likelihood", {}).items()
        ]
        return f"Fitted to observed {text.listed(ways)}." if ways else ""

    def tables(self) -> Iterator[Table]:
        if not self.rows.empty:
            shown = {
                "Series": self._names(),
                "At": [_place(row) for row in self.rows.itertuples()],
                "Observed": self.rows["observed"].map(text.number),
                "Predicted (95% interval)": [text.estimate(*three) for three in self.rows[list(_VALUES[1:])].values],
            }
            yield Table("data", "The data and the predictions.", self.rows, pd.DataFrame(shown), 2, folded=True)

    def charts(self) -> Iterator[Chart]:
        if self.rows.empty:
            return
        groups = list(self.rows.groupby(self._names(), sort=False))
        drawn = groups[:_MOST_SERIES]
        figure, grid = canvas.panels(len(drawn), 2, 2.8 if len(drawn) == 1 else 2.4)
        keys = [self._draw(axes, str(name), rows) for axes, (name, rows) in zip(grid, drawn, strict=True)]
        canvas.legend(figure, keys[0])
        cumulative = self.series.index[self.series["counts"] == "cumulative"]
        yield canvas.chart(
            "data",
            figure,
            "The model against the data that it was fitted to. The band holds 95% of simulated values",
            "once observation noise is added." if self.series["likelihood"].ne("").any() else "at each point.",
            f"Cumulative counts of {text.listed(cumulative)} are shown as increments." if len(cumulative) else "",
            f"Not drawn: {text.listed(name for name, _ in groups[_MOST_SERIES:])}." if groups[_MOST_SERIES:] else "",
        )

    def _draw(self, axes: Axes, name: str, rows: pd.DataFrame) -> list[tuple[Any, str]]:
        about = self.series.loc[rows["series"].iloc[0]]
        if "date" in rows and rows["date"].notna().all():
            steps = rows["date"].to_numpy()
            x_label = text.dates_label(steps)
        elif about["dimension"] == "day":
            steps, x_label = rows["day"].to_numpy(), "Time (days)"
        else:
            steps, x_label = rows["label"].to_numpy(dtype=object), about["dimension"]
        places = canvas.along(axes, steps)
        observed, mean, low, high = (rows[name].to_numpy() for name in _VALUES)
        band: Any
        if places is steps and len(steps) > 2:
            band = axes.fill_between(places, low, high, color=canvas.BLUE, alpha=0.2, linewidth=0)
            (line,) = axes.plot(places, mean, color=canvas.BLUE, linewidth=1.3)
        else:
            band = axes.vlines(places, low, high, color=canvas.BLUE, alpha=0.25, linewidth=9)
            (line,) = axes.plot(places, mean, "_", color=canvas.BLUE, markersize=9, markeredgewidth=1.5)
            axes.margins(x=0.2)
        if not about["dimension"]:
            axes.set_xticks([])
        (dots,) = axes.plot(places, observed, "o", color=canvas.INK, markersize=3 if len(rows) < 150 else 1.5)
        axes.grid(axis="y", color=canvas.PALE, linewidth=0.6)
        spans = rows["span"].unique()
        y_label = text.with_units(name, about["units"])
        if len(spans) == 1 and spans[0] > 1:
            y_label = text.with_units(f"{name}, {spans[0]}-day total", about["units"].removesuffix("/day"))
        elif about["counts"] in ("monthly", "interval"):
            period = "monthly total" if about["counts"] == "monthly" else "total since the value before"
            y_label = text.with_units(f"{name}, {period}", about["units"].removesuffix("/day"))
        canvas.name_panel(axes, about["meaning"], x_label, y_label)
        return [(dots, "Observed"), (line, "Mean of the runs"), (band, "95% prediction interval")]


def _place(row: Any) -> str:
    return str(row.label) if pd.isna(getattr(row, "date", None)) else f"{row.date:%Y-%m-%d}"
