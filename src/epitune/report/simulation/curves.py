"""Outputs with dimensions of their own: epidemic curves, the same by age or region, profiles, and maps."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from epitune.report.drawing import canvas, heatmap
from epitune.report.parts import Chart
from epitune.report.simulation.bands import Bands, how_to_read, is_time
from epitune.report.simulation.layout import Runs
from epitune.report.wording import glossary, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_OVERLAID = 4
_MOST_PANELS = 12
_LARGE_GRID = 60
_MOST_SERIES = 4
_MOST_GROUPED = 2


def charts(runs: Runs) -> Iterator[Chart]:
    total = math.prod(runs.shape)
    most = _MOST_SERIES if total <= _MOST_OVERLAID else 2 if total <= 6 else 1
    series = _first_drawable(runs, _drawn_points(runs), 1, most)
    surfaces = _first_drawable(runs, _spread_over(runs, 3), 2, _MOST_GROUPED)
    grouped = [bands.term.name for bands in surfaces if _time_of(runs, bands.term.name)]
    drawn = [*grouped, *(bands.term.name for bands in series + surfaces[:1])]
    rest = [output for output in runs.arrays if output not in drawn]
    left_out = f"Not drawn: {runs.glossary.output_words(rest)}." if rest else ""
    if series and total <= _MOST_OVERLAID:
        yield _overlaid(runs, series, left_out)
    else:
        yield from (_side_by_side(runs, bands, left_out * (bands is series[-1])) for bands in series)
    yield from (_by_group(runs, output) for output in grouped)
    yield from (_surface(runs, bands, "" if series else left_out) for bands in surfaces[:1])


def finding(runs: Runs) -> str:
    """The peak of the first series' median, over the points that are drawn."""
    points = _drawn_points(runs)
    for bands in _first_drawable(runs, points, 1, 1):
        medians = np.nan_to_num([found["median"] for found in bands.at], nan=-np.inf, posinf=np.inf)
        known = np.flatnonzero(medians.max(axis=1) > -np.inf)
        tops, steps = medians[known].max(axis=1), bands.coordinate(bands.dims[0])
        along, peaks = bands.along(bands.dims[0]).words, []
        for point in dict.fromkeys(known[[tops.argmin(), tops.argmax()]] if known.size else []):
            step = text.choice(steps.values[medians[point].argmax()])
            when = {"date": f"on {step}", "day": f"on day {step}"}.get(along, f"({along} = {step})")
            where = f" for {runs.point_quoted(points[point])}" if runs.varied else ""
            peaks.append(f"{text.number(medians[point].max())}{bands.term.unit} {when}{where}")
        subject = f"{'highest median' if runs.replicates > 1 else 'highest value'} of {bands.term.words}"
        among = "Among the curves drawn, the" if len(points) < math.prod(runs.shape) else "The"
        if len(peaks) == 2:
            return f"{among} {subject} ranges from {peaks[0]} to {peaks[1]}."
        if peaks:
            return f"{among} {subject} is {peaks[0]}."
    return ""


def _drawn_points(runs: Runs) -> list[dict[str, int]]:
    # A few curves cannot stand for a large grid, whose maps say more.
    return _spread_over(runs, _MOST_PANELS if math.prod(runs.shape) <= _LARGE_GRID else 6)


def _spread_over(runs: Runs, most: int) -> list[dict[str, int]]:
    total = math.prod(runs.shape)
    return [runs.point_at(round(index)) for index in np.linspace(0, total - 1, min(total, most))]


def _first_drawable(runs: Runs, points: Sequence[Mapping[str, int]], rank: int, most: int) -> list[Bands]:
    found: list[Bands] = []
    for output in runs.arrays:
        if len(found) < most and len(runs.own_dims(output)) == rank:
            bands = Bands(runs, output, points)
            found += [bands] if bands.worth_drawing() else []
    return found


def _time_of(runs: Runs, output: str) -> str:
    """Which of an output's dimensions is time, if any."""
    return next((dim for dim in runs.own_dims(output) if is_time(runs.dataset[dim])), "")


def _chart(name: str, figure: Figure, drawn: Sequence[Bands], *caption: str) -> Chart:
    caveats = dict.fromkeys(note for bands in drawn for note in bands.caveats())
    chart = canvas.chart(name, figure, caption[0], *caveats, *caption[1:])
    return replace(chart, advice=[line for bands in drawn for line in bands.advice()])


def _overlay(axes: Any, bands: Bands) -> list[tuple[Any, str]]:
    return [(bands.draw(axes, point, point, len(bands.names)), name) for point, name in enumerate(bands.names)]


def _overlaid(runs: Runs, series: Sequence[Bands], left_out: str) -> Chart:
    figure, grid = canvas.panels(len(series), 2, 2.4)
    for axes, bands in zip(grid, series, strict=True):
        key = _overlay(axes, bands)
        canvas.name_panel(axes, bands.term.heading, bands.along(bands.dims[0]).axis, bands.term.axis)
    if len(key) > 1:
        canvas.legend(figure, key)
    subject = series[0].term.label if len(series) == 1 else "Outcomes"
    over = text.listed(dict.fromkeys(bands.over(bands.dims[0]) for bands in series))
    return _chart("curves", figure, series, f"{subject} {over}{how_to_read(runs, len(key))}", left_out)


def _share_a_scale(tops: Sequence[float]) -> bool:
    return bool(np.median(tops) >= max(tops) / 8)


def _side_by_side(runs: Runs, bands: Bands, left_out: str) -> Chart:
    names, along = bands.names, bands.along(bands.dims[0])
    one_scale = _share_a_scale([bands.top(point) for point in range(len(names))])
    figure, grid = canvas.panels(len(names), 3, 1.6, sharex=True, sharey=one_scale)
    for point, (axes, name) in enumerate(zip(grid, names, strict=True)):
        bands.draw(axes, point)
        canvas.name_panel(axes, name)
        if np.isnan(bands.at[point]["median"]).all():
            canvas.say(axes, "No run gave a value")
    canvas.name_shared_axes(figure, along.axis, bands.term.axis)
    caption = f"{bands.term.label} {bands.over(bands.dims[0])}{how_to_read(runs, 1)}"
    scales = "" if one_scale else "Each panel has its own vertical scale."
    return _chart(f"curves_{bands.term.name}", figure, [bands], caption, scales, left_out)


def _by_group(runs: Runs, output: str) -> Chart:
    """A panel for each age group or region."""
    time = _time_of(runs, output)
    (dim,) = (each for each in runs.own_dims(output) if each != time)
    labels, group = runs.labels(dim), glossary.dimension(runs.dataset[dim])
    places = np.linspace(0, len(labels) - 1, min(len(labels), _MOST_PANELS + 4)).round().astype(int).tolist()
    drawn = [Bands(runs, output, _spread_over(runs, _MOST_OVERLAID), {dim: place}) for place in places]
    one_scale = _share_a_scale([max(map(bands.top, range(len(bands.names)))) for bands in drawn])
    columns, height = (2, 1.9) if len(drawn) in (1, 2, 4) else (3, 1.8) if len(drawn) <= _MOST_PANELS else (4, 1.4)
    figure, grid = canvas.panels(len(drawn), columns, height, sharex=True, sharey=one_scale)
    for axes, place, bands in zip(grid, places, drawn, strict=True):
        key = _overlay(axes, bands)
        name = text.choice(labels[place])
        canvas.name_panel(axes, name if name[:1].isalpha() else f"{group.label} {name}")
        if not bands.worth_drawing():
            canvas.say(axes, "No run gave a value")
    term, along = runs.term(output), drawn[0].along(time)
    canvas.name_shared_axes(figure, along.axis, term.axis)
    if len(key) > 1:
        canvas.legend(figure, key)
    return _chart(
        f"curves_{output}",
        figure,
        drawn,
        f"{term.label} over time, a panel for each {group.words}{how_to_read(runs, len(key))}",
        "" if one_scale else "Each panel has its own vertical scale.",
        f"{len(places)} of the {len(labels):,} groups are drawn, evenly spaced." if len(places) < len(labels) else "",
    )


def _surface(runs: Runs, bands: Bands, left_out: str) -> Chart:
    names, term = bands.names, bands.term
    y, x = bands.dims[::-1] if bands.dims[0] == _time_of(runs, term.name) else bands.dims
    medians = np.array([found["median"].T if y != bands.dims[0] else found["median"] for found in bands.at])
    figure, grid = canvas.panels(len(names), 3, 3.0 if len(names) == 1 else 2.1, sharex=True, sharey=True)
    across, down = (list(bands.coordinate(dim).values) for dim in (x, y))
    for axes, name, values in zip(grid, names, medians, strict=True):
        image = heatmap.cells(axes, values, across, down, heatmap.limits(medians))
        canvas.name_panel(axes, name or term.heading, room=0.85)
    canvas.name_shared_axes(figure, bands.along(x).axis, bands.along(y).axis)
    heatmap.colour_bar(figure, image, grid, term.called("{}, median").axis if runs.replicates > 1 else term.axis)
    median = ": the median over runs" if runs.replicates > 1 else ""
    caption = f"{term.label}, mapped over {bands.along(x).words} and {bands.along(y).words}{median}."
    return _chart(f"map_{term.name}", figure, [bands], caption, left_out)
