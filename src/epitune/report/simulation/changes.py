"""Each scenario's change from the baseline, paired by replicate: a figure, a sentence and a table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from epitune.report.drawing import canvas
from epitune.report.estimates import Floats
from epitune.report.parts import Chart
from epitune.report.simulation import scalars, tables
from epitune.report.simulation.layout import Runs
from epitune.report.wording import text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def charts(runs: Runs) -> Iterator[Chart]:
    reference = tables.baseline_place(runs)
    others = np.flatnonzero(~tables.is_baseline(runs, reference).ravel())[: scalars.MOST_ROWS]
    found = {
        output: {key: values.ravel()[others] for key, values in tables.paired(runs, output, reference).items()}
        for output in runs.headline()
    }
    outputs = [output for output in found if np.isfinite(found[output]["difference"]).any()]
    outputs = outputs[: 3 if len(others) >= scalars.TALL else 6]
    if not outputs:
        return
    figure, grid, room = scalars.scenario_panels(runs, len(outputs), others)
    key: dict[str, Any] = {}
    for axes, output in zip(grid, outputs, strict=True):
        key |= _draw(axes, found[output], runs.is_uncertain and not runs.is_event(output))
        term = runs.term(output)
        units = "share of runs" if runs.is_event(output) else term.change_units
        canvas.name_panel(axes, term.heading, text.with_units(f"Change in {term.words}", units), room=room)
    if runs.is_uncertain:
        canvas.legend(figure, [(mark, name) for name, mark in key.items()])
    how = "" if runs.replicates == 1 else f", paired by {'parameter draw' if runs.is_uncertain else 'replicate'}"
    bars = ", with 95% confidence intervals" if runs.replicates > 1 and not runs.is_uncertain else ""
    refused = any(each["infinite"].any() for each in found.values())
    yield canvas.chart(
        "differences",
        figure,
        f"{'Mean change' if how else 'Change'} from {runs.point_quoted(reference)}{how}{bars}.",
        "Left of the line is a reduction: what the scenario averts.",
        "A time that some runs never reach has no mean, and is not drawn." if refused else "",
        scalars.rows_left_out(runs),
    )


def _draw(axes: Axes, found: Mapping[str, Floats], with_uncertainty: bool) -> dict[str, Any]:
    rows, key = np.arange(len(found["difference"])), dict[str, Any]()
    axes.axvline(0, color=canvas.GREY, linewidth=0.8)
    if with_uncertainty:
        ends = canvas.finite(found["uncertainty_low"]), canvas.finite(found["uncertainty_high"])
        key["95% uncertainty interval"] = axes.hlines(rows, *ends, color=canvas.SKY, alpha=0.6, linewidth=6)
    bars = axes.hlines(rows, found["difference_low"], found["difference_high"], color=canvas.BLUE, linewidth=1.4)
    (dots,) = axes.plot(found["difference"], rows, "o", markersize=3.5, color=canvas.BLUE)
    scalars.explain_gaps(axes, np.isnan(found["difference"]), "no mean")
    return key | {"Mean and its 95% CI (Monte Carlo error)": (bars, dots)}


def finding(runs: Runs, output: str) -> str:
    """The largest reduction, or failing that the largest increase."""
    reference = tables.baseline_place(runs)
    every = {key: values.ravel() for key, values in tables.paired(runs, output, reference).items()}
    change = np.nan_to_num(every["difference"])
    if not change.any():
        return ""
    best = int(change.argmin() if change.min() < 0 else change.argmax())
    found, sign = {key: float(values[best]) for key, values in every.items()}, np.sign(change[best])

    def amount(key: str) -> list[float]:
        return sorted([sign * found[f"{key}_low"], sign * found[f"{key}_high"]])

    low, high = amount("difference")
    unit = text.after_number(runs.term(output).change_units)
    what = "it" if runs.quantity(output).statistic == "mean" else "its mean"
    sentence = (
        f"Against {runs.point_quoted(reference)}, {runs.point_quoted(runs.point_at(best))} "
        f"{'lowers' if sign < 0 else 'raises'} {what} by {text.estimate(abs(change[best]), low, high, '95% CI ', unit)}"
    )
    sentence += ", which is within Monte Carlo error." if low <= 0 else "."
    if not runs.is_uncertain:
        return sentence
    side = "lower" if sign < 0 else "higher"
    sentence += f" The probability that it is {side}, over paired draws, is {_probability(found, side, '95% CI ')}"
    if runs.is_event(output):
        return f"{sentence}."
    return (
        f"{sentence}, and the 95% uncertainty interval of the {'reduction' if sign < 0 else 'increase'} is "
        f"{' to '.join(map(text.number, amount('uncertainty')))}{unit}."
    )


def _probability(found: Mapping[str, float], side: str, lead: str = "") -> str:
    share, low, high = (found[f"probability_{side}{end}"] for end in ("", "_low", "_high"))
    if np.isnan(share):
        return text.NO_VALUE
    # Outwards, so that rounding never closes the interval.
    return f"{text.probability(share)} ({lead}{np.floor(100 * low + 1e-9):.0f}% to {np.ceil(100 * high - 1e-9):.0f}%)"


def _each_point(found: Mapping[str, Floats]) -> list[dict[str, float]]:
    return [
        dict(zip(found, row, strict=True)) for row in zip(*(v.ravel().tolist() for v in found.values()), strict=True)
    ]


def mean_cells(found: Mapping[str, Floats]) -> list[str]:
    """The mean change at each point, over the same as a percentage."""
    cells = []
    for at in _each_point(found):
        amount = text.estimate(at["difference"], at["difference_low"], at["difference_high"])
        share = "" if np.isnan(at["percent"]) else f"\n{text.percent(at['percent'] / 100)}"
        cells.append(f"∞ in {text.counted(int(at['infinite']), 'pair')}" if at["infinite"] else amount + share)
    return cells


def probability_cells(found: Mapping[str, Floats]) -> list[str]:
    return [f"lower: {_probability(at, 'lower')}\nhigher: {_probability(at, 'higher')}" for at in _each_point(found)]
