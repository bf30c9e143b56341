"""Scalar outputs over a grid: lines along one parameter, heat maps over two, and a panel for each of the rest."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epitune.report.drawing import canvas, heatmap
from epitune.report.estimates import Floats
from epitune.report.parts import Chart
from epitune.report.simulation import scalars
from epitune.report.simulation.layout import Quantity, Runs
from epitune.report.wording import text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_MAPS = 18
_MOST_DOTS_A_ROW = 3
_SPREAD = {"mean": "the mean with its 95% confidence interval", "median": "the median with the interquartile range"}


def by_fineness(runs: Runs) -> list[str]:
    """The dimensions that vary, the best for an x axis first."""

    def fineness(dim: str) -> tuple[bool, bool, int]:
        return dim != "scenario", runs.labels(dim).dtype.kind in "iuf", runs.dataset.sizes[dim]

    return sorted(runs.varied, key=fineness, reverse=True)


def charts(runs: Runs) -> Iterator[Chart]:
    first, *rest = by_fineness(runs)
    lines = math.prod(runs.dataset.sizes[dim] for dim in rest)
    is_surface = bool(rest) and _is_numeric(runs, rest[0]) and runs.dataset.sizes[rest[0]] > 2
    if lines <= len(canvas.COLOURS) and not is_surface:
        yield _lines(runs, first)
        return
    others = [dim for dim in runs.varied if dim != "scenario"]
    if others != runs.varied and math.prod(runs.dataset.sizes[dim] for dim in others) <= _MOST_DOTS_A_ROW:
        yield _dots(runs, others)
        return
    x, y = (first, rest[0]) if rest[0] == "scenario" else sorted((first, rest[0]), key=runs.varied.index)
    facets = [dim for dim in runs.varied if dim not in (x, y)]
    maps = math.prod(runs.dataset.sizes[dim] for dim in facets)
    outputs = runs.headline(3 if maps <= 3 else 2 if maps <= 6 else 1)
    for output in outputs:
        yield _maps(runs, output, x, y, facets, runs.left_out(outputs) if output == outputs[-1] else "")


def _is_numeric(runs: Runs, dim: str) -> bool:
    return runs.labels(dim).dtype.kind in "iuf"


def _order(runs: Runs, dim: str) -> Any:
    return np.argsort(runs.labels(dim)) if _is_numeric(runs, dim) else np.arange(runs.dataset.sizes[dim])


def _slices(runs: Runs, values: Floats, outer: Sequence[str], inner: Sequence[str]) -> list[tuple[str, Floats]]:
    """`values` over the `inner` dimensions, in rising order, at each named place along the `outer` ones."""
    for dim in inner:
        values = values.take(_order(runs, dim), axis=runs.dims.index(dim))
    arranged = values.squeeze().transpose([runs.varied.index(dim) for dim in (*outer, *inner)])
    places = np.ndindex(*arranged.shape[: len(outer)])
    return [(runs.point_title(dict(zip(outer, place, strict=True))), arranged[place]) for place in places]


def _lines(runs: Runs, x: str) -> Chart:
    outputs = runs.headline(4)
    quantities = list(map(runs.quantity, outputs))
    figure, _ = lines_against(runs, x, quantities)
    over = f"against {runs.glossary.input(x).words}"
    shaded = "The 95% uncertainty interval is shaded." if any(each.band for each in quantities) else ""
    return canvas.chart("outputs", figure, _how_to_read(runs, over, quantities), shaded, runs.left_out(outputs))


def lines_against(runs: Runs, x: str, quantities: Sequence[Quantity]) -> tuple[Figure, list[Axes]]:
    """A panel for each quantity, with a line for each place along the other dimensions."""
    figure, grid = canvas.panels(len(quantities), 2, 2.4)
    others, values = [dim for dim in runs.varied if dim != x], runs.labels(x)[_order(runs, x)]
    key = {}
    for axes, (term, statistic, *found, band) in zip(grid, quantities, strict=True):
        places = canvas.along(axes, values)
        joined = places is values and statistic != "miss"  # misses are noise, with no trend to follow
        apart = 0.02 * np.ptp(places) if places is values else 0.08
        lines = list(zip(*(_slices(runs, part, others, [x]) for part in (*found, *(band or ()))), strict=True))
        for line, ((name, centre), (_, low), (_, high), *wider) in enumerate(lines):
            at = places if joined else places + apart * (line - (len(lines) - 1) / 2)
            colour = canvas.COLOURS[line]
            style: dict[str, Any] = {"linestyle": canvas.DASHES[line] if joined else "none", "linewidth": 1.2}
            marker = canvas.MARKERS[line] if len(values) <= 30 else ""
            (key[name],) = axes.plot(at, canvas.finite(centre), color=colour, marker=marker, markersize=3.5, **style)
            if not runs.is_exact:
                axes.vlines(at, canvas.finite(low), canvas.finite(high), color=colour, linewidth=0.9)
            if ends := [canvas.finite(end) for _, end in wider]:
                shade = axes.fill_between if joined else axes.vlines
                shade(at, ends[0], ends[1], color=colour, alpha=0.13, linewidth=0 if joined else 5)
        if places is not values:
            axes.set_xlim(-0.5, len(values) - 0.5)
        elif _is_numeric(runs, x) and values[0] > 0 and len(values) > 3 and values[-1] > 10 * np.median(values):
            axes.set_xscale("log")
            canvas.log_ticks(axes.xaxis)
        if not np.isfinite(found[0]).any():
            canvas.say(axes, "Not reached anywhere")
        canvas.rule(axes)
        canvas.name_panel(axes, term.heading, runs.glossary.input(x).axis, term.axis)
    if others:
        canvas.legend(figure, [(line, name) for name, line in key.items()])
    return figure, grid


def _dots(runs: Runs, others: Sequence[str]) -> Chart:
    """A row for each of many scenarios, with a dot for each of a few places on the grid."""
    rows = np.arange(min(runs.dataset.sizes["scenario"], scalars.MOST_ROWS))
    outputs = runs.headline(3)
    figure, grid, room = canvas.row_panels(
        len(outputs), [runs.point_title({"scenario": int(row)}) for row in rows], 0.28
    )
    key, quantities = {}, list(map(runs.quantity, outputs))
    for axes, (term, _, *found, _) in zip(grid, quantities, strict=True):
        places = list(zip(*(_slices(runs, part, others, ["scenario"]) for part in found), strict=True))
        for place, ((name, centre), (_, low), (_, high)) in enumerate(places):
            at, colour = rows + 0.27 * (place - (len(places) - 1) / 2), canvas.COLOURS[place]
            centre, low, high = (canvas.finite(part[rows]) for part in (centre, low, high))
            (key[name],) = axes.plot(centre, at, canvas.MARKERS[place], color=colour, markersize=3.5)
            axes.hlines(at, low, high, color=colour, linewidth=1)
        canvas.name_panel(axes, term.heading, term.axis, room=room)
    canvas.legend(figure, [(dot, name) for name, dot in key.items()])
    return canvas.chart(
        "outputs",
        figure,
        _how_to_read(runs, "by scenario", quantities),
        scalars.rows_left_out(runs),
        runs.left_out(outputs),
    )


def _how_to_read(runs: Runs, over: str, quantities: Sequence[Quantity]) -> str:
    if runs.replicates == 1:
        return f"Outcomes {over}{'' if runs.is_exact else ', from one run at each point'}."
    statistics = [each.statistic for each in quantities]
    shown = " or ".join(_SPREAD[statistic] for statistic in dict.fromkeys(statistics))
    gaps = " A median or a quartile that was not reached is not drawn." if "median" in statistics else ""
    return f"Outcomes {over}: {shown}, from {runs.sample} at each point.{gaps}"


def _maps(runs: Runs, output: str, x: str, y: str, facets: Sequence[str], left_out: str) -> Chart:
    term, statistic, centre, low, high, _ = runs.quantity(output)
    every_map = _slices(runs, centre, facets, [y, x])
    maps = every_map[:_MOST_MAPS]
    last = runs.dataset.sizes[facets[-1]] if facets else 1
    columns = 2 if len(maps) == 4 or (last == 2 and len(maps) <= 8) else 3
    height = 3.1 if len(maps) == 1 and runs.dataset.sizes[y] > 4 else 2.1
    height += 0.3 * (len(facets) > 2)  # for longer titles
    if not _is_numeric(runs, y):
        height = max(height, 0.16 * min(runs.dataset.sizes[y], 60) + 1.05)
    figure, grid = canvas.panels(len(maps), columns, height, sharex=True, sharey=True)
    stacked = np.array([values for _, values in maps])
    scale = heatmap.limits(stacked)
    levels = heatmap.contour_levels(stacked) if _is_numeric(runs, x) and _is_numeric(runs, y) else []
    across, down = (runs.labels(dim)[_order(runs, dim)].tolist() for dim in (x, y))
    for axes, (name, values) in zip(grid, maps, strict=True):
        image = heatmap.cells(axes, values, across, down, scale, levels)
        canvas.name_panel(axes, name or term.heading, room=0.85)
    if not _is_numeric(runs, y):
        grid[0].invert_yaxis()
    canvas.name_shared_axes(figure, runs.glossary.input(x).axis, runs.glossary.input(y).axis)
    heatmap.colour_bar(figure, image, grid, term.axis)
    margins = (high - low)[np.isfinite(high) & np.isfinite(low)] / 2 if statistic == "mean" else np.empty(0)
    return canvas.chart(
        f"grid_{output}",
        figure,
        f"{runs.term(output).label} by {runs.glossary.input_words([x, y])}"
        + ("." if runs.is_exact else f": the {statistic} of {runs.sample} in each cell."),
        f"The widest 95% confidence interval is ±{text.number(margins.max(), 2)}." if margins.size else "",
        "" if np.isfinite(centre).all() else "In grey cells it was not reached, or no run gave a value.",
        f"Only the first {len(maps)} of {len(every_map):,} maps are drawn." if len(maps) < len(every_map) else "",
        left_out,
    )
