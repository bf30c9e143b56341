"""Scalar outputs without a grid: their distribution, by scenario, and their change from the baseline."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from epitune.report.drawing import canvas, histogram
from epitune.report.estimates import Floats
from epitune.report.parts import Chart
from epitune.report.simulation.layout import Runs
from epitune.report.wording import text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_ROWS = 60
TALL = 14


def histograms(runs: Runs) -> Chart:
    outputs = runs.headline()
    figure, grid = canvas.panels(len(outputs), 3, 2.1)
    key: dict[str, Any] = {}
    for axes, output in zip(grid, outputs, strict=True):
        values = runs.read(output, {}).ravel()
        reached, infinite = values[np.isfinite(values)], int(np.isinf(values).sum())
        term, found = runs.term(output), runs.statistics(output)
        aside = f"; not reached in {infinite:,} of {len(values):,} runs" if infinite else ""
        canvas.name_panel(axes, term.heading, term.axis + aside, "Runs")
        if not reached.size:
            canvas.say(axes, "Not reached in any run")
            continue
        canvas.number_ticks(axes.yaxis, 4, whole=True)
        if runs.is_event(output):
            axes.bar([0, 1], [(reached == 0).sum(), (reached == 1).sum()], 0.7, color=canvas.BLUE, alpha=0.7)
            axes.set_xticks([0, 1], ["No", "Yes"])
            continue
        _histogram(axes, reached)
        ends = [found["uncertainty_low"].item(), found["uncertainty_high"].item()]
        if runs.is_uncertain and np.isfinite(ends).all():
            key["95% uncertainty interval"] = axes.axvspan(*ends, color=canvas.GREY, alpha=0.15, lw=0, zorder=0)
        if np.isfinite(median := found["median"].item()):
            key["Median"] = axes.axvline(median, color=canvas.VERMILION, linewidth=1.3)
    if key:
        canvas.legend(figure, [(line, name) for name, line in key.items()])
    each = ", each with its own draw of the parameters" if runs.is_uncertain else ""
    caption = (
        f"Distribution of outcomes over {text.counted(runs.replicates - int(runs.failed({}).sum()), 'run')}{each}."
    )
    return canvas.chart("outputs", figure, caption, runs.left_out(outputs))


def _histogram(axes: Axes, values: Floats) -> None:
    whole = bool((values % 1 == 0).all() and np.abs(values).max() < 1e12)
    edges = histogram.edges(values, whole)
    if whole:
        canvas.whole_ticks(axes)
    if len(edges) == 2:
        axes.set_xlim(edges[0] - 3 * np.ptp(edges), edges[1] + 3 * np.ptp(edges))
        axes.set_xticks([values[0]])
    axes.stairs(*np.histogram(values, edges), fill=True, color=canvas.BLUE, alpha=0.7)


def by_scenario(runs: Runs) -> Chart:
    labels = runs.labels("scenario")[:MOST_ROWS]
    outputs = runs.headline(3 if len(labels) > TALL else 6)
    figure, grid, room = scenario_panels(runs, len(outputs), np.arange(len(labels)))
    key: dict[str, Any] = {}
    for axes, output in zip(grid, outputs, strict=True):
        found = {name: values.ravel()[:MOST_ROWS] for name, values in runs.statistics(output).items()}
        term, is_event = runs.term(output), runs.is_event(output)
        if runs.replicates == 1:
            _bars(axes, found["median"])
        else:
            key |= _shares(axes, found) if is_event else _boxes(axes, found, *runs.outer)
        explain_gaps(axes, found["count"] == 0, "no value")
        aside = ", share of runs" if is_event else ", log scale" if axes.get_xscale() != "linear" else ""
        canvas.name_panel(axes, term.heading, term.axis + aside, room=room)
    if key:
        canvas.legend(figure, [(mark, name) for name, mark in key.items()])
    caption = "Outcomes by scenario" + ("." if runs.is_exact else f", from {runs.sample} of each.")
    return canvas.chart("outputs", figure, caption, rows_left_out(runs), runs.left_out(outputs))


def scenario_panels(runs: Runs, count: int, scenarios: Any) -> tuple[Figure, list[Axes], float]:
    return canvas.row_panels(count, [runs.point_title({"scenario": place}) for place in scenarios])


def explain_gaps(axes: Axes, empty: Any, words: str) -> None:
    style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 7, "color": canvas.GREY}
    for row in np.flatnonzero(empty).tolist():
        axes.text(0.5, row, words, transform=axes.get_yaxis_transform(), **style)


def _bars(axes: Axes, values: Floats) -> None:
    axes.barh(np.arange(len(values)), np.nan_to_num(canvas.finite(values)), 0.6, color=canvas.BLUE)
    explain_gaps(axes, np.isinf(values), "not reached")


def _shares(axes: Axes, found: Mapping[str, Floats]) -> dict[str, Any]:
    rows = np.arange(len(found["mean"]))
    bars = axes.barh(rows, np.nan_to_num(found["mean"]), 0.6, color=canvas.ORANGE)
    lines = axes.hlines(rows, found["mean_low"], found["mean_high"], color=canvas.INK, linewidth=0.9)
    axes.set_xlim(-0.03, 1.03)
    return {"Share of runs and 95% CI": (bars[0], lines)}


def _boxes(axes: Axes, found: Mapping[str, Floats], bottom: str, top: str, whiskers: str) -> dict[str, Any]:
    rows = np.arange(len(found["median"]))
    seen = np.array([found[key] for key in (bottom, "lower_quartile", "median", "upper_quartile", top, "mean")])
    reached = seen[np.isfinite(seen)]
    low, high = (reached.min(), reached.max()) if reached.size else (0.0, 1.0)
    margin = 0.12 * ((high - low) or abs(high) or 1)
    least, lower, median, upper, most, mean = np.clip(seen, low - margin, high + margin)
    dot: dict[str, Any] = {"linestyle": "none", "markeredgewidth": 1.1}
    key = {
        whiskers: axes.hlines(rows, least, most, color=canvas.BLUE, linewidth=0.9),
        "Interquartile range": axes.hlines(rows, lower, upper, color=canvas.SKY, linewidth=5.5),
        "Mean": axes.plot(mean, rows, marker="|", markersize=9, color=canvas.VERMILION, **dot)[0],
        "Median": axes.plot(
            np.where(np.isinf(seen[2]), np.nan, median), rows, marker="o", markersize=3.5, color=canvas.INK, **dot
        )[0],
    }
    if (beyond := np.isposinf(seen).any(axis=0)).any():
        edge = np.full(beyond.sum(), high + margin)
        key["Not reached"] = axes.plot(edge, rows[beyond], marker=">", markersize=5, color=canvas.BLUE, **dot)[0]
    if not reached.size:
        axes.set_xticks([])
    tops = most[most > 0]
    if low >= 0 and tops.size and not beyond.any() and np.median(tops) < tops.max() / 15:
        if low > 0:
            axes.set(xscale="log", xlim=(low / 1.5, 1.5 * high))
        elif high > 100:
            axes.set_xscale("symlog", linthresh=1, linscale=0.4)
            axes.set_xlim(-0.3, 1.5 * high)
        if axes.get_xscale() != "linear":
            canvas.log_ticks(axes.xaxis)
    return key


def rows_left_out(runs: Runs) -> str:
    total = runs.dataset.sizes["scenario"]
    return f"Only the first {MOST_ROWS} of {total:,} scenarios are drawn." if total > MOST_ROWS else ""
