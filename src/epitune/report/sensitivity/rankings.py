"""One number for each parameter: bars of indices, tornado charts, Morris's plane, and pairs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epitune.report.drawing import canvas
from epitune.report.parts import Chart
from epitune.report.sensitivity.layout import Analysis, Indices, measure_name
from epitune.report.wording import text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_OUTPUTS = 6
_MOST_PARAMETERS = 30
_MOST_PAIRS = 10
_READING = {
    "ST": "The total index is the share of the variance in which a parameter has any part; the first-order index is "
    "the share that it explains alone.",
    "S1": "The first-order index is the share of the variance that a parameter explains alone.",
    "mu_star": "An effect is the output's change for a step in one parameter, scaled to that parameter's range.",
    "delta": "Delta measures how far knowing a parameter shifts the output's whole distribution, from 0 to 1.",
    "median": "PAWN measures how far fixing a parameter shifts the output's distribution, from 0 to 1.",
    "PRCC": "A PRCC is a rank correlation with the other parameters' effects taken out. It sees only monotone effects.",
    "swing": "Each parameter goes to its low and its high value (in brackets) while the others stay as they are.",
}


def charts(analysis: Analysis) -> Iterator[Chart]:
    outputs = analysis.defined()[:_MOST_OUTPUTS]
    if not outputs:
        return
    yield _bars(analysis, outputs)
    outputs = [output for output in outputs if not analysis.is_rough(output)]
    if {"mu_star", "sigma"} <= set(analysis.shown):
        yield from _morris_plane(analysis, outputs)
    yield from _pairs(analysis, outputs)


def _order(analysis: Analysis, outputs: Sequence[Indices]) -> Any:
    """By the first output that can be ranked; of too many, those that matter most to any output."""
    order = analysis.ranked(next((output for output in outputs if not analysis.is_rough(output)), outputs[0]))
    best_rank = np.min([np.argsort(analysis.by_size(output)) for output in outputs], axis=0)
    return order[np.isin(order, np.argsort(best_rank, kind="stable")[:_MOST_PARAMETERS])]


def _bars(analysis: Analysis, outputs: Sequence[Indices]) -> Chart:
    order, names = _order(analysis, outputs), [term.label for term in analysis.terms]
    tornado = {"low", "high"} <= set(analysis.shown)
    measures = ["low", "high"] if tornado else analysis.shown[: 1 if analysis.method == "morris" else 2]
    if tornado:
        ends = zip(names, analysis.about("low_value"), analysis.about("high_value"), strict=True)
        names = [f"{name} ({text.choice(low)}, {text.choice(high)})" for name, low, high in ends]
    figure, grid, room = canvas.row_panels(len(outputs), [names[i] for i in order], 0.12 + 0.11 * len(measures))
    key: dict[str, Any] = {}
    for axes, output in zip(grid, outputs, strict=True):
        key |= (
            _draw_rough(axes, output, measures, order)
            if analysis.is_rough(output)
            else _draw_bars(axes, output, measures, order, analysis.is_poor_fit(output))
        )
        quantity = "Index" if len(measures) > 1 else text.capital(measure_name(measures[0]))
        if tornado:
            baseline = output.scalar("baseline")
            quantity = "Change" if np.isnan(baseline) else f"Change from {text.number(baseline)}"
        elif (floor := output.floor(measures[0])) > 0:
            levels = [floor, -floor] if measures == ["PRCC"] else [floor]
            lines = [axes.axvline(level, color=canvas.INK, linestyle=":", linewidth=1) for level in levels]
            key[f"Noise floor of the {measure_name(measures[0])}"] = lines[0]
        if not analysis.in_output_units:
            axes.update_datalim([(1, 0), (-1 if measures == ["PRCC"] else 0, 0)])
            axes.autoscale_view(scaley=False)
        canvas.name_panel(axes, output.term.label, text.with_units(quantity, output.units), room=room)
        canvas.add_subtitle(axes, *_subtitles(analysis, output), room=room)
    if len(key) > 1:
        canvas.legend(figure, [(mark, name) for name, mark in key.items()])
    undrawn = [output.name for output in analysis.outputs if output.name not in [drawn.name for drawn in outputs]]
    return canvas.chart(
        "tornado" if tornado else "indices",
        figure,
        f"{analysis.dataset.attrs['title']}{', with 95% intervals' * any(map(analysis.has_intervals, outputs))}.",
        _READING.get(analysis.shown[0], ""),
        "A parameter with no effect can reach the noise floor." * any("floor" in name for name in key),
        _noise_reading(analysis) * any(output.noise_share > 0 for output in outputs),
        "Indices that are too rough to rank are drawn as intervals alone." * any(map(analysis.is_rough, outputs)),
        "Bars are hatched where the emulator is a poor fit." * any(map(analysis.is_poor_fit, outputs)),
        _averaging(measures) if any(output.is_summarised for output in outputs) else "",
        f"Only {len(order)} of the {len(names)} parameters are drawn." if len(order) < len(names) else "",
        f"Not drawn: {analysis.glossary.output_words(undrawn)}." if undrawn else "",
    )


def _noise_reading(analysis: Analysis) -> str:
    rest = "; the indices share out the rest" * (analysis.method in ("sobol", "emulator"))
    return f"The noise share is the part of the variance between runs that is stochastic variation{rest}."


def _averaging(measures: Sequence[str]) -> str:
    cancelling = ", so an effect that changes sign along it cancels" if measures[0] in ("PRCC", "low") else ""
    return f"A series is averaged with its variance as the weight{cancelling}."


def _subtitles(analysis: Analysis, output: Indices) -> Iterator[str]:
    if "distribution" in output.roles and not output.own_dims and not analysis.in_output_units:
        yield f"SD {text.number(float(output.statistic('sd')), 2)}{output.term.unit}"
    if not analysis.is_deterministic and output.noise_share != 0:
        yield f"noise share {'unknown' if np.isnan(output.noise_share) else text.probability(output.noise_share)}"
    if analysis.is_poor_fit(output):
        yield f"emulator missed {text.probability(min(output.missed_share[0], 1))}"
    if analysis.is_rough(output):
        yield "too rough to rank"


def _draw_rough(axes: Axes, output: Indices, measures: Sequence[str], order: Any) -> dict[str, Any]:
    """No bar and no point, which the eye would rank."""
    key = {}
    for place, (measure, colour) in enumerate(zip(measures, (canvas.BLUE, canvas.ORANGE), strict=False)):
        rows = np.arange(len(order)) + 0.3 * (place - (len(measures) - 1) / 2)
        values, margins = output.overall(measure)[order], output.overall(f"{measure}_conf")[order]
        lines = axes.hlines(rows, values - margins, values + margins, color=colour, alpha=0.5, linewidth=2.5)
        key[text.capital(measure_name(measure))] = lines
    axes.axvline(0, color=canvas.GREY, linewidth=0.8)
    return key


def _draw_bars(axes: Axes, output: Indices, measures: Sequence[str], order: Any, hatched: bool) -> dict[str, Any]:
    style: dict[str, Any] = {"hatch": "////", "edgecolor": "white", "linewidth": 0} if hatched else {}
    key = {}
    # A tornado's two bars share their row unless they point the same way.
    shared = np.zeros(len(order), dtype=bool)
    if list(measures) == ["low", "high"]:
        shared = (output.overall("low") * output.overall("high"))[order] <= 0
    thickness = np.where(shared, 0.6, 0.72 / len(measures))
    for place, (measure, colour) in enumerate(zip(measures, (canvas.BLUE, canvas.ORANGE), strict=False)):
        rows = np.arange(len(order)) + ~shared * thickness * (place - (len(measures) - 1) / 2)
        values, margins = output.overall(measure)[order], output.overall(f"{measure}_conf")[order]
        bars = axes.barh(rows, np.nan_to_num(values), thickness, color=colour, **style)
        key[text.capital(measure_name(measure))] = bars[0]
        axes.hlines(rows, values - margins, values + margins, color=canvas.INK, linewidth=0.9)
    axes.axvline(0, color=canvas.GREY, linewidth=0.8)
    axes.use_sticky_edges = False
    return key


def _morris_plane(analysis: Analysis, outputs: Sequence[Indices]) -> Iterator[Chart]:
    outputs = [output for output in outputs if np.isfinite(output.overall("sigma")).any()][:4]
    if not outputs:
        return
    named = analysis.ranked(outputs[0])[: len(canvas.COLOURS)]
    figure, grid = canvas.panels(len(outputs), 2, 2.7)
    key: dict[str, Any] = {}
    for axes, output in zip(grid, outputs, strict=True):
        effect, margin, spread = map(output.overall, ("mu_star", "mu_star_conf", "sigma"))
        axes.hlines(spread, effect - margin, effect + margin, color=canvas.GREY, linewidth=0.8)
        for place, colour, marker in zip(named, canvas.COLOURS, canvas.MARKERS, strict=False):
            (key[analysis.terms[place].label],) = axes.plot(
                effect[place], spread[place], marker, color=colour, zorder=3
            )
        if len(rest := np.setdiff1d(np.arange(len(effect)), named)):
            (key["The other parameters"],) = axes.plot(effect[rest], spread[rest], ".", color=canvas.GREY)
        axes.axline((0, 0), slope=1, color=canvas.GREY, linestyle="--", linewidth=0.8)
        x, y = (text.with_units(name, output.units) for name in ("Mean absolute effect, μ*", "SD of effects, σ"))
        canvas.name_panel(axes, output.term.label, x, y)
    canvas.legend(figure, [(mark, name) for name, mark in key.items()])
    yield canvas.chart(
        "morris",
        figure,
        "Further right, a parameter matters more. Higher up, its effect changes from place to place, through",
        "curvature, interaction or noise. On the dashed line, σ equals μ*.",
    )


def _pairs(analysis: Analysis, outputs: Sequence[Indices]) -> Iterator[Chart]:
    found = {output.term.label: pairs for output in outputs[:3] if len(pairs := analysis.pairs(output).dropna())}
    if not found:
        return
    every = pd.concat(found.values()).sort_values("value", ascending=False)
    strongest = list(dict.fromkeys(zip(every["parameter"], every["partner"], strict=True)))
    drawn = strongest[:_MOST_PAIRS]
    names = [f"{analysis.glossary.input(one).label} × {analysis.glossary.input(other).words}" for one, other in drawn]
    figure, grid, room = canvas.row_panels(len(found), names, 0.23)
    for axes, (name, pairs) in zip(grid, found.items(), strict=True):
        shown = pairs.set_index(["parameter", "partner"]).reindex(drawn)
        axes.barh(range(len(drawn)), shown["value"].fillna(0), 0.7, color=canvas.BLUE)
        axes.hlines(range(len(drawn)), shown["low"], shown["high"], color=canvas.INK, linewidth=0.9)
        axes.axvline(0, color=canvas.GREY, linewidth=0.8)
        canvas.name_panel(axes, name, "Second-order index", room=room)
    yield canvas.chart(
        "pairs",
        figure,
        "The share of the variance that a pair explains together and neither does alone, with 95% intervals.",
        f"The strongest {len(drawn)} of {len(strongest)} pairs are drawn." if len(drawn) < len(strongest) else "",
    )
