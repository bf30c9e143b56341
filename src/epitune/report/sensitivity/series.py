"""Indices along an output's own dimension, such as day by day."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from epitune.report.drawing import canvas
from epitune.report.parts import Chart
from epitune.report.sensitivity.layout import Analysis, Indices, measure_name
from epitune.report.wording import glossary, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SERIES = 3


def charts(analysis: Analysis) -> Iterator[Chart]:
    measure = analysis.shown[0]
    series = [o for o in analysis.outputs if len(o.own_dims) == 1 and np.isfinite(o.each(measure)).any()]
    for output in series[:_MOST_SERIES]:
        rest = [other.name for other in series[_MOST_SERIES:]] if output is series[:_MOST_SERIES][-1] else []
        yield _over_time(
            analysis, output, measure, f"Not drawn: {analysis.glossary.output_words(rest)}." if rest else ""
        )


def steps_of(variable: xr.DataArray, dim: str) -> xr.DataArray:
    """A dimension's labels, or the dates beside them."""
    return variable["date" if "date" in variable.coords and variable["date"].dims == (dim,) else dim]


def _over_time(analysis: Analysis, output: Indices, measure: str, left_out: str) -> Chart:
    (dim,), variable = output.own_dims, output.roles["indices"]
    values, margins = output.each(measure), output.each(f"{measure}_conf")
    # A share that is known only to within 1 says nothing, and its line would thrash across the panel.
    vague = (margins > 1).any(axis=0) & (measure in ("ST", "S1"))
    if np.isfinite(values[:, ~vague]).any():
        values = np.where(vague, np.nan, values)
    kept = slice(np.flatnonzero(np.isfinite(values).any(axis=0))[-1] + 1)
    coordinate = steps_of(variable, dim)[kept]
    steps, along = coordinate.values, glossary.dimension(coordinate)
    share = output.roles["noise_share"].values[kept] if "noise_share" in output.roles else np.zeros(1)
    noisy = bool((share > 0).any())
    figure, grid = canvas.panels(1 + noisy, 2, 2.6, **({"width_ratios": [2, 1.15]} if noisy else {}))
    axes, key = grid[0], []
    places = canvas.along(axes, steps)
    joined = places is steps and len(steps) > 1
    # By size from day to day, since an effect that changes sign can average to nothing.
    order = np.argsort(-np.nansum(np.abs(values), axis=1), kind="stable")[: len(canvas.COLOURS)]
    for line, parameter in enumerate(order):
        at = places if places is steps else places + 0.1 * (line - (len(order) - 1) / 2)
        mark = _draw(axes, at, values[parameter, kept], margins[parameter, kept], line, joined)
        key.append((mark, analysis.terms[parameter].label))
    if "noise_floor" in output.roles and (floor := output.each(measure, "noise_floor")[0, kept]).any():
        key.append((axes.plot(places, floor, color=canvas.GREY, linewidth=0.8)[0], "Noise floor"))
    clipped = _keep_shares_in_view(axes, measure)
    canvas.rule(axes)
    name = measure_name(measure)
    canvas.name_panel(axes, output.term.label, along.axis, text.with_units(text.capital(name), output.units))
    if noisy:
        style = "-" if joined else "o"
        grid[1].plot(canvas.along(grid[1], steps, room=0.7), share, style, color=canvas.INK, linewidth=1, markersize=3)
        grid[1].set_ylim(-0.03, 1.03)
        canvas.name_panel(grid[1], "", along.axis, "Noise share")
    canvas.legend(figure, key)
    return canvas.chart(
        f"indices_{output.name}",
        figure,
        f"The {name} of {output.term.words} by {along.words}{', with 95% intervals' * bool((margins > 0).any())}.",
        "They are too rough to rank." * analysis.is_rough(output),
        "Nothing is drawn where the index is undefined or lost in noise." if np.isnan(values[order]).any() else "",
        "Estimates that noise puts far outside 0 to 1 are cut off." if clipped else "",
        f"Only the leading {len(order)} parameters are drawn." if len(order) < len(values) else "",
        left_out,
    )


def _draw(axes: Axes, places: Any, values: Any, margins: Any, line: int, joined: bool) -> Any:
    colour = canvas.COLOURS[line]
    if joined:
        axes.fill_between(places, values - margins, values + margins, color=colour, alpha=0.15, linewidth=0)
        return axes.plot(places, values, color=colour, linestyle=canvas.DASHES[line], linewidth=1.3)[0]
    axes.vlines(places, values - margins, values + margins, color=colour, linewidth=0.9)
    return axes.plot(places, values, canvas.MARKERS[line], color=colour, markersize=3.5)[0]


def _keep_shares_in_view(axes: Axes, measure: str) -> bool:
    """On days with hardly any variance a share's interval can be huge, and would flatten every other day."""
    low, high = axes.get_ylim()
    if measure not in ("ST", "S1") or (low >= -0.2 and high <= 1.2):
        return False
    axes.set_ylim(max(low, -0.2), min(high, 1.2))
    return True
