"""How much each output varies, which comes before any index: a large share of nothing is nothing."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epitune.report.drawing import canvas
from epitune.report.parts import Chart, Table
from epitune.report.sensitivity.layout import Analysis, Indices
from epitune.report.sensitivity.series import steps_of
from epitune.report.wording import glossary, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_OUTPUTS = 9
_BANDS = {"Central 95% of runs": ("2.5%", "97.5%"), "Interquartile range": ("25%", "75%")}
_COLUMNS = {"mean": "mean", "sd": "sd", "median": "median", "low": "2.5%", "high": "97.5%"}


def _is_known(output: Indices) -> bool:
    """A tornado shows the variation itself, and its few runs make no distribution."""
    if "baseline" in output.roles or "distribution" not in output.roles:
        return False
    return bool(np.isfinite(output.statistic("median")).any())


def _where(analysis: Analysis) -> str:
    return "over the design's points" if analysis.in_output_units else "over the parameters' ranges"


def finding(analysis: Analysis, output: Indices) -> str:
    if not _is_known(output) or output.own_dims:
        return ""
    mean, sd, low, high = (text.number(float(output.statistic(name))) for name in ("mean", "sd", "2.5%", "97.5%"))
    spread = f" (SD {sd}; 95% of runs from {low} to {high})" if output.statistic("sd") > 0 else " in every run"
    return f"The mean of {output.term.words} {_where(analysis)} is {mean}{output.term.unit}{spread}."


def tables(analysis: Analysis) -> Iterator[Table]:
    rows, shown = [], []
    for output in filter(_is_known, analysis.outputs):
        found = {key: np.nan if output.own_dims else float(output.statistic(name)) for key, name in _COLUMNS.items()}
        missed, margin = output.missed_share
        rows.append({"output": output.name, "units": output.term.units, **found, "noise_share": output.noise_share})
        row = {"Output": output.term.axis, "Mean": text.number(found["mean"]), "SD": text.number(found["sd"])}
        row["Median (central 95% of runs)"] = text.estimate(found["median"], found["low"], found["high"])
        if not analysis.is_deterministic:
            row["Stochastic share of the variance"] = text.probability(output.noise_share)
        if analysis.method == "emulator":
            rows[-1] |= {"missed_share": missed, "missed_share_conf": margin}
            share = text.estimate(*np.clip(100 * (missed + margin * np.array([0, -1, 1])), 0, 100).round().tolist())
            row["Variance missed by the emulator, % (95% CI)"] = share + "\npoor fit" * analysis.is_poor_fit(output)
        shown.append(row)
    if rows:
        yield Table(
            "variation", f"How much each output varies {_where(analysis)}.", pd.DataFrame(rows), pd.DataFrame(shown)
        )


def charts(analysis: Analysis) -> Iterator[Chart]:
    outputs = [output for output in analysis.outputs if _is_known(output) and len(output.own_dims) < 2]
    if not (drawn := outputs[:_MOST_OUTPUTS]):
        return
    figure, grid = canvas.panels(
        len(drawn), 3 if len(drawn) != 4 else 2, 2.0 if any(o.own_dims for o in drawn) else 1.0
    )
    key: dict[str, Any] = {}
    for axes, output in zip(grid, drawn, strict=True):
        key |= _draw_series(axes, output) if output.own_dims else _draw_number(axes, output)
    canvas.legend(figure, [(mark, name) for name, mark in key.items()])
    rest = [output.name for output in analysis.outputs if not any(output is each for each in drawn)]
    chart = canvas.chart(
        "variation",
        figure,
        f"How much each output varies {_where(analysis)}, on a scale that includes zero.",
        "" if analysis.in_output_units else "The indices say what this variation is due to, however small it is.",
        f"Not drawn: {analysis.glossary.output_words(rest)}." if rest else "",
    )
    yield replace(chart, comes_first=True)


def _draw_number(axes: Axes, output: Indices) -> dict[str, Any]:
    key: dict[str, Any] = {}
    for (name, (low, high)), alpha in zip(_BANDS.items(), (0.18, 0.4), strict=True):
        key[name] = axes.hlines(0, output.statistic(low), output.statistic(high), canvas.BLUE, alpha=alpha, lw=12)
    (key["Median"],) = axes.plot(
        output.statistic("median"), 0, "|", color=canvas.INK, markersize=14, markeredgewidth=1.5
    )
    (key["Mean"],) = axes.plot(output.statistic("mean"), 0, "D", color=canvas.VERMILION, markersize=4)
    axes.axvline(0, color=canvas.GREY, linewidth=0.8)
    axes.update_datalim([(0, 0)])
    axes.autoscale_view()
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    canvas.name_panel(axes, x=output.term.axis)
    return key


def _draw_series(axes: Axes, output: Indices) -> dict[str, Any]:
    steps = steps_of(output.roles["distribution"], output.own_dims[0])
    places = canvas.along(axes, values := steps.values)
    joined = places is values and len(places) > 1
    shade: Any = axes.fill_between if joined else axes.vlines
    key = {
        name: shade(places, *map(output.statistic, ends), color=canvas.BLUE, alpha=alpha, linewidth=0 if joined else 8)
        for (name, ends), alpha in zip(_BANDS.items(), (0.18, 0.4), strict=True)
    }
    (key["Median"],) = axes.plot(places, output.statistic("median"), "-" if joined else "_", color=canvas.INK, lw=1.2)
    axes.axhline(0, color=canvas.GREY, linewidth=0.8)
    canvas.name_panel(axes, x=glossary.dimension(steps).axis, y=output.term.axis)
    return key
