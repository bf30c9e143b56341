"""A held target: the parameter that was solved for at each point, and how nearly the target was met there."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epitune.report import estimates
from epitune.report.drawing import canvas
from epitune.report.parts import Chart, Table
from epitune.report.simulation import grids, scalars, tables
from epitune.report.simulation.layout import Quantity, Runs
from epitune.report.wording import holding, text
from epitune.report.wording.glossary import Term

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LONG_TABLE = 15


class Held:
    """`solved` has the parameters, and `misses` the targets that were checked by simulation."""

    def __init__(self, runs: Runs) -> None:
        self._runs, coords = runs, runs.dataset.coords
        self._target = holding.names(runs.dataset.attrs, runs.glossary)
        self.solved = [self._solved(name) for name in runs.dataset.attrs.get("held", "").split() if name in coords]
        targets = [str(name).removesuffix("_miss_se") for name in coords if str(name).endswith("_miss_se")]
        self.misses = {name: self._miss(name) for name in targets if (coords[f"{name}_miss_se"] > 0).any()}

    def _solved(self, name: str) -> Quantity:
        """With drawn inputs, the median and the central 95% over the draws."""
        median, low, high = estimates.quantiles(self._runs.coordinate(name).astype(float), [0.5, 0.025, 0.975])
        return Quantity(replace(self._runs.glossary.input(name), meaning=""), "median", median, low, high)

    def _miss(self, target: str) -> Quantity:
        """With drawn inputs, the largest among the draws that were checked."""
        misses, errors = (self._runs.coordinate(f"{target}_miss{end}") for end in ("", "_se"))
        worst = np.nan_to_num(np.abs(misses), nan=-1).argmax(axis=-1, keepdims=True)
        miss, error = (np.take_along_axis(each, worst, axis=-1)[..., 0] for each in (misses, errors))
        words = self._runs.glossary.reworded(f"in {target}").removeprefix("in ")
        term = Term(target, f"Miss in {words}", words)
        return Quantity(term, "miss", miss, miss - estimates.NORMAL_95 * error, miss + estimates.NORMAL_95 * error)

    def finding(self) -> str:
        if not self.solved:
            return ""
        term, _, _, low, high, _ = self.solved[0]
        ends = dict.fromkeys(text.number(end) for end in (np.min(low), np.max(high)))
        amount = f"from {' to '.join(ends)}" if len(ends) > 1 else next(iter(ends))
        most = " in 95% of draws" if self._runs.is_uncertain and len(ends) > 1 else ""
        return f"To hold {self._target}, {term.words} was {amount}{term.unit}{most}."

    def tables(self) -> Iterator[Table]:
        if not self.solved:
            return
        runs, data = self._runs, tables.point_columns(self._runs)
        shown = tables.point_headings(runs)
        row_labels = len(shown)
        for suffix, quantities in (("", self.solved), ("_miss", self.misses.values())):
            for term, _, *three, _ in quantities:
                columns = [np.ravel(each) for each in three]
                data |= {f"{term.name}{suffix}{end}": c for end, c in zip(("", "_low", "_high"), columns, strict=True)}
                cells = zip(*(column.tolist() for column in columns), strict=True)
                shown[term.axis] = ["not checked" if math.isnan(c[0]) else text.estimate(*c) for c in cells]
        caption = text.sentences(
            f"The values that hold {self._target}"
            + (": the median of the draws (central 95%)." if runs.drawn else "."),
            self._about_misses(),
        )
        long = math.prod(runs.shape) > _LONG_TABLE
        yield Table("held", caption, pd.DataFrame(data), pd.DataFrame(shown), row_labels, long)

    def _about_misses(self) -> str:
        largest = " It is the largest among the draws checked." * bool(self._runs.drawn)
        return f"The miss is the value on fresh seeds less the value held, with its 95% CI.{largest}" * bool(
            self.misses
        )

    def charts(self) -> Iterator[Chart]:
        runs, quantities = self._runs, [*self.solved, *self.misses.values()]
        if not self.solved or not runs.varied:
            return
        x, total = grids.by_fineness(runs)[0], math.prod(runs.shape)
        as_lines = x != "scenario" and total <= len(canvas.COLOURS) * runs.dataset.sizes[x]
        figure, grid = grids.lines_against(runs, x, quantities) if as_lines else self._rows(quantities)
        for axes, target in zip(grid[len(self.solved) :], self.misses, strict=True):
            tolerance = runs.dataset[f"{target}_miss"].attrs.get("tolerance", 0)
            shade: Any = axes.axhspan if as_lines else axes.axvspan
            shade(-tolerance, tolerance, color=canvas.GREEN, alpha=0.15, linewidth=0, zorder=0)
            axes.use_sticky_edges = False
        names = text.listed(each.term.words for each in self.solved)
        yield canvas.chart(
            "held",
            figure,
            f"The {names} solved for at each point to hold {self._target}"
            + (": the median and central 95% of the draws." if runs.is_uncertain else "."),
            self._about_misses(),
            "The tolerance is shaded." if self.misses else "",
            "" if as_lines or total <= scalars.MOST_ROWS else f"The first {scalars.MOST_ROWS} points are drawn.",
        )

    def _rows(self, quantities: list[Quantity]) -> tuple[Figure, list[Axes]]:
        runs = self._runs
        rows = np.arange(min(math.prod(runs.shape), scalars.MOST_ROWS))
        figure, grid, room = canvas.row_panels(
            len(quantities), [runs.point_title(runs.point_at(i)) for i in rows.tolist()]
        )
        for axes, (term, _, *three, _) in zip(grid, quantities, strict=True):
            centre, low, high = (np.ravel(each)[rows] for each in three)
            axes.hlines(rows, low, high, color=canvas.BLUE, linewidth=1.2)
            axes.plot(centre, rows, "o", color=canvas.BLUE, markersize=3.5)
            scalars.explain_gaps(axes, np.isnan(centre), "not checked")
            canvas.name_panel(axes, x=term.axis, room=room)
        return figure, grid
