"""Main effects: the mean of an output at each level of one input, which shows the direction that an index lacks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epitune.report.drawing import canvas
from epitune.report.estimates import Floats
from epitune.report.parts import Chart
from epitune.report.sensitivity.layout import Analysis, Indices
from epitune.report.sensitivity.series import steps_of
from epitune.report.sliced import column, over
from epitune.report.wording import glossary, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_OUTPUTS = 3
_MOST_INPUTS = 6


class _Effect(NamedTuple):
    """`means` and `margins` are over the input's levels, then the output's own dimensions."""

    term: glossary.Term
    parameter: str
    levels: Floats
    names: list[str]
    means: Floats
    margins: Floats


def _effects(analysis: Analysis, output: Indices) -> list[_Effect]:
    """In the order of the indices."""
    if "main_effect" not in output.roles:
        return []
    dataset, dims = analysis.dataset, ("effect_input", "effect_level")
    means, margins = over(output.roles["main_effect"], "effect_measure", *dims)
    about = [column(dataset, key, dims[0]).tolist() for key in ("effect_input", "effect_parameter")]
    about += [column(dataset, key, *dims) for key in ("effect_value", "effect_text")]
    found = []
    for name, parameter, levels, names, mean, margin in zip(*about, means, margins, strict=True):
        kept = ~np.isnan(levels)
        if parameter in analysis.parameters and np.isfinite(mean[kept]).any():
            named = names[kept].tolist() if any(names) else []
            term = analysis.glossary.input(name)
            found.append(_Effect(term, parameter, levels[kept], named, mean[kept], np.nan_to_num(margin[kept])))
    order = [analysis.parameters[place] for place in analysis.ranked(output)]
    return sorted(found, key=lambda effect: order.index(effect.parameter))


def direction(analysis: Analysis, output: Indices, parameter: str) -> str:
    """Said only where the ends differ, and no two levels go the other way, by more than their intervals."""
    effects = [each for each in _effects(analysis, output) if each.parameter == parameter]
    if len(effects) != 1 or effects[0].names or output.own_dims or analysis.in_output_units:
        return ""
    term, _, _, _, means, margins = effects[0]
    steps = np.triu((means - means[:, None]) / (np.hypot(margins, margins[:, None]) + 1e-9 * np.abs(means).max()))
    rises, falls = bool((steps > 1).any()), bool((steps < -1).any())
    if rises and falls:
        return f"On average the output is not monotone in {term.words}."
    return f"On average the output {'rises' if rises else 'falls'} with {term.words}." if abs(steps[0, -1]) > 1 else ""


def charts(analysis: Analysis) -> Iterator[Chart]:
    # A tornado shows its direction already.
    outputs = [] if analysis.method == "oat" else [o for o in analysis.defined() if len(o.own_dims) < 2]
    for output in outputs[:_MOST_OUTPUTS]:
        if not (effects := _effects(analysis, output)):
            continue
        drawn = effects[:_MOST_INPUTS]
        columns, height = 2 if len(drawn) == 4 else 3, 2.6 if len(drawn) == 1 else 2.0
        figure, grid = canvas.panels(len(drawn), columns, height, sharey=True)
        for axes, effect in zip(grid, drawn, strict=True):
            y = output.term.axis * canvas.starts_a_row(axes)
            if output.own_dims:
                _draw_series(axes, effect, output, y)
            else:
                _draw_number(axes, effect, y)
            canvas.rule(axes)
        source = "from the emulator" if analysis.method == "emulator" else "over the runs"
        at = "at a low, a middle and a high value" if output.own_dims else "at each value"
        intervals = ", with 95% intervals" * (not output.own_dims)
        yield canvas.chart(
            f"effects_{output.name}",
            figure,
            f"Main effects: the mean of {output.term.words} {at} of one parameter as the others vary,",
            f"{source}{intervals}.",
            "The emulator is a poor fit to this output, so its curves may miss a threshold."
            * analysis.is_poor_fit(output),
            f"{len(drawn)} of the {len(effects)} parameters are drawn." if len(drawn) < len(effects) else "",
        )


def _draw_number(axes: Axes, effect: _Effect, y: str) -> None:
    term, _, levels, names, means, margins = effect
    if names:
        canvas.position_ticks(axes, names)
        levels = np.arange(len(names), dtype=float)
        axes.set_xlim(-0.5, len(names) - 0.5)
        axes.vlines(levels, means - margins, means + margins, color=canvas.BLUE, linewidth=1)
    else:
        axes.fill_between(levels, means - margins, means + margins, color=canvas.BLUE, alpha=0.2, linewidth=0)
    axes.plot(levels, means, "o" if names else "o-", color=canvas.BLUE, markersize=2.5, linewidth=1.2)
    canvas.name_panel(axes, x=term.axis, y=y)


def _draw_series(axes: Axes, effect: _Effect, output: Indices, y: str) -> None:
    steps = steps_of(output.roles["main_effect"], output.own_dims[0])
    places = canvas.along(axes, values := steps.values)
    key: list[tuple[Any, str]] = []
    for line, level in enumerate(dict.fromkeys([0, len(effect.levels) // 2, len(effect.levels) - 1])):
        style: dict[str, Any] = (
            {"ls": canvas.DASHES[line]} if places is values else {"ls": "", "marker": canvas.MARKERS[line]}
        )
        (mark,) = axes.plot(places, effect.means[level], color=canvas.COLOURS[line], linewidth=1.2, ms=3, **style)
        key.append(
            (
                mark,
                text.wrapped(text.choice(effect.names[level]), 16, 1)
                if effect.names
                else text.number(effect.levels[level]),
            )
        )
    axes.legend(*zip(*key, strict=True), frameon=False, fontsize=7, handlelength=1.6)
    canvas.name_panel(axes, effect.term.axis, glossary.dimension(steps).axis, y)
