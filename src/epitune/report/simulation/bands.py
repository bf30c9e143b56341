"""An array output's median and bands: reading them, and drawing one curve."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from epitune.report import estimates
from epitune.report.drawing import canvas
from epitune.report.simulation import layout
from epitune.report.simulation.layout import Runs
from epitune.report.wording import glossary, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STEPS = 1000
_MOST_REPLICATES = 2000
_TIMES = ("day", "date", "t", "time", "week", "month", "year", "step", "generation")


def is_time(coordinate: xr.DataArray) -> bool:
    return str(coordinate.name).lower().removesuffix("s") in _TIMES or coordinate.dtype.kind == "M"


class Bands:
    """Quantiles at some points, from as many replicates as can be read at once. `within` picks one group."""

    def __init__(
        self, runs: Runs, output: str, points: Sequence[Mapping[str, int]], within: Mapping[str, int] | None = None
    ) -> None:
        self._runs, self.variable, self.term = runs, runs.dataset[output], runs.term(output)
        self.dims = [dim for dim in runs.own_dims(output) if dim not in (within or {})]
        self.steps = {dim: slice(0, None, math.ceil(runs.dataset.sizes[dim] / _MOST_STEPS)) for dim in self.dims}
        size = math.prod(min(runs.dataset.sizes[dim], _MOST_STEPS) for dim in self.dims)
        self.replicates = min(runs.replicates, _MOST_REPLICATES, max(layout.MOST_VALUES_READ // size, 1))
        self.names = [runs.point_title(point) for point in points]
        self.ragged = False
        self.at = []
        for point in points:
            values = runs.read(output, {**point, **(within or {}), **self.steps, "replicate": slice(self.replicates)})
            absent = np.isnan(values).reshape(-1, self.replicates)
            # A step that no run has, and a run that failed, bias nothing.
            self.ragged |= bool(absent[~absent.all(axis=1)][:, ~absent.all(axis=0)].any())
            self.at.append(estimates.spread(values))
        self.ragged &= self.variable.attrs.get("padding", "nan") == "nan"

    def coordinate(self, dim: str) -> xr.DataArray:
        """A dimension's labels, or the dates beside them."""
        dated = "date" in self.variable.coords and self.variable["date"].dims == (dim,)
        return self.variable["date" if dated else dim][self.steps[dim]]

    def along(self, dim: str) -> glossary.Term:
        return glossary.dimension(self.coordinate(dim))

    def over(self, dim: str) -> str:
        """The same in a caption: "over time" or "by age"."""
        return "over time" if is_time(self.coordinate(dim)) else f"by {self.along(dim).words}"

    def worth_drawing(self) -> bool:
        return any(np.isfinite(found["p05"]).any() for found in self.at)

    def top(self, point: int) -> float:
        return float(np.nan_to_num(canvas.finite(self.at[point]["p95"])).max())

    def eventful(self) -> slice:
        """The days until the curves go flat, since every series is padded to the length of the longest run."""
        edges = canvas.finite([found[key] for found in self.at for key in ("median", "upper_quartile", "p95")])
        edges = np.nan_to_num(edges)
        moving = np.flatnonzero((np.abs(edges - edges[:, -1:]) > 0.002 * np.ptp(edges)).any(axis=0))
        return slice(int(1.1 * moving[-1]) + 5 if moving.size and self.dims == ["day"] else None)

    def draw(self, axes: Axes, point: int, line: int = 0, lines: int = 1) -> Any:
        """The median, with the bands that `how_to_read` names. Categories are not joined."""
        median, kept = self.at[point]["median"], self.eventful()
        # Outputs share their labels, so one that is reported less often has none of the others'.
        known = np.flatnonzero(np.any([~np.isnan(found["median"][kept]) for found in self.at], axis=0))
        coordinate = self.coordinate(self.dims[0]).values[known]
        median = canvas.finite(median[known])
        ranges = [
            (canvas.finite(self.at[point][low][known]), canvas.finite(self.at[point][high][known]), alpha)
            for low, high, alpha in _ranges(self._runs, lines)
        ]
        places, colour = canvas.along(axes, coordinate), canvas.COLOURS[line]
        canvas.rule(axes)
        if places is coordinate and len(places) > 1:
            for low, high, alpha in ranges:
                axes.fill_between(places, low, high, color=colour, alpha=alpha, linewidth=0)
            axes.margins(x=0)
            return axes.plot(places, median, color=colour, linestyle=canvas.DASHES[line], linewidth=1.3)[0]
        if len(places) > 1:
            places = places + 0.16 * (line - (lines - 1) / 2)
            axes.set_xlim(-0.6, len(places) - 0.4)
        for low, high, alpha in ranges:
            axes.vlines(places, low, high, colour, alpha=2 * alpha, linewidth=3)
        return axes.plot(places, median, canvas.MARKERS[line], color=colour, markersize=3.5)[0]

    def caveats(self) -> list[str]:
        runs, notes = self._runs, []
        if len(self.names) < (total := math.prod(runs.shape)):
            what = "scenarios" if runs.varied == ["scenario"] else "points"
            notes.append(f"{len(self.names)} of the {total:,} {what} are drawn, evenly spaced in their order.")
        if self.replicates < runs.replicates:
            notes.append(f"Drawn from the first {self.replicates:,} of {runs.replicates:,} replicates.")
        if thinned := [self.along(dim).words for dim, step in self.steps.items() if step.step > 1]:
            notes.append(f"Thinned to at most {_MOST_STEPS:,} values of {text.listed(thinned)}.")
        if self.ragged:
            notes.append("Some runs end early or have gaps, so each point shows only those with a value there.")
        return notes

    def advice(self) -> list[str]:
        mend = "To count them all in its curve, declare Output(pad='zero') or Output(pad='last')."
        is_meant = "undefined" in self.term.meaning
        return [f"Some runs of {self.term.name} end early. {mend}"] if self.ragged and not is_meant else []


def _ranges(runs: Runs, lines: int) -> list[tuple[str, str, float]]:
    """Overlaid curves have one band each: the one that a paper would report."""
    inner, outer = ("lower_quartile", "upper_quartile", 0.28), (*runs.outer[:2], 0.13)
    if runs.replicates == 1:
        return []
    return [inner, outer] if lines == 1 else [outer] if runs.is_uncertain else [inner]


def how_to_read(runs: Runs, lines: int) -> str:
    """The end of a caption's first sentence."""
    if runs.replicates == 1:
        return "." if runs.is_exact else ", in a single run."
    inner, outer = "interquartile range", runs.outer[2].lower()
    shaded = f"{inner} and, paler, the {outer}" if lines == 1 else outer if runs.is_uncertain else inner
    return f": the median over {'parameter draws' if runs.is_uncertain else 'runs'}, with the {shaded} shaded."
