"""A posterior's draws: each parameter against its prior, and each pair."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from epitune.report.drawing import canvas, histogram
from epitune.report.estimates import Floats
from epitune.report.parts import Chart
from epitune.report.posterior.layout import Marginal, Sample
from epitune.report.wording import text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARGINALS = 15
_MOST_PAIRED = 5
_MOST_DOTS = 2000
# A posterior narrower than this share of its prior would be a sliver, so its panel closes in on it.
_SLIVER = 0.25


def marginals(sample: Sample) -> Chart:
    drawn = sample.marginals[:_MOST_MARGINALS]
    figure, grid = canvas.panels(len(drawn), 3, 2.6 if len(drawn) == 1 else 2.1)
    key: dict[str, Any] = {}
    for axes, each in zip(grid, drawn, strict=True):
        key |= _draw_choices(axes, each) if each.is_choice else _draw_density(axes, each, sample.attrs["ess"])
        canvas.name_panel(axes, x=each.term.axis, y="Probability" if each.is_choice else "Density")
    canvas.legend(figure, [(mark, name) for name, mark in key.items()])
    subject = "Each parameter's posterior" if sample.attrs["converged"] else "The unconverged sample"
    close = [each.term.words for each in drawn if each.narrowing < _SLIVER]
    return canvas.chart(
        "marginals",
        figure,
        f"{subject}, from {text.counted(sample.size, 'draw')}, against its prior.",
        f"The prior runs on beyond the panel for {text.listed(close)}." if close else "",
        f"Only the first {len(drawn)} parameters are drawn." if len(drawn) < len(sample.marginals) else "",
    )


def _draw_density(axes: Axes, each: Marginal, ess: float) -> dict[str, Any]:
    # The far tail of a long-tailed distribution would leave its body one bar.
    low, high = np.quantile(each.draws, [0.002, 0.998], method="inverted_cdf")
    prior_low, prior_high = np.quantile(each.prior, [0, 1] if _is_bounded(each.prior) else [0.01, 0.99])
    whole, margin = each.scale == "integer", 0.3 * (high - low)
    body = histogram.edges(each.draws[(each.draws >= low) & (each.draws <= high)], whole, int(np.clip(ess**0.5, 7, 30)))
    if each.narrowing < _SLIVER:
        prior_low, prior_high = max(prior_low, low - margin - whole), min(prior_high, high + margin + whole)
    ends = min(low, prior_low) - whole / 2, max(high, prior_high) + whole / 2
    if whole:
        body[-1] = high + 0.5
    ends = min(ends[0], body[0]), max(ends[1], body[-1])
    heights = np.histogram(each.draws, body)[0] / np.diff(body) / len(each.draws)
    posterior = axes.stairs(heights, body, fill=True, color=canvas.BLUE, alpha=0.55)
    steps = _whole_steps(each.prior, *ends) if whole else np.linspace(*ends, 61)
    density = _prior_density(each, steps, whole)
    x, y = (np.repeat(steps, 2)[1:-1], np.repeat(density, 2)) if whole else (steps[:-1] + np.diff(steps) / 2, density)
    (prior,) = axes.plot(x, y, color=canvas.INK, linestyle="--", linewidth=1, zorder=3)
    top = 1.12 * max(heights.max(), np.quantile(density, 0.9))
    median, low, high = each.central
    (interval,) = axes.plot([low, high], [0.96 * top] * 2, color=canvas.VERMILION, linewidth=1.4)
    (dot,) = axes.plot(median, 0.96 * top, "o", color=canvas.VERMILION, markersize=4)
    axes.set_ylim(0, top)
    if whole:
        canvas.whole_ticks(axes)
    return {"Posterior": posterior, "Prior": prior, "Median and central 95%": (interval, dot)}


def _is_bounded(quantiles: Floats) -> bool:
    return bool(np.ptp(quantiles) < 1.05 * np.ptp(np.quantile(quantiles, [0.01, 0.99])))


def _whole_steps(quantiles: Floats, low: float, high: float) -> Floats:
    """Each step holds about 25 quantiles or more: with fewer, a flat prior would look bumpy."""
    in_view = np.count_nonzero((quantiles > low) & (quantiles < high))
    return histogram.edges(np.round([low + 0.5, high - 0.5]), True, int(np.clip(in_view // 25, 1, 40)))


def _prior_density(each: Marginal, steps: Floats, whole: bool) -> Floats:
    count = len(each.prior)
    if whole:
        return np.histogram(each.prior, steps)[0] / count / np.diff(steps)
    return np.diff(np.interp(steps, np.sort(each.prior), (np.arange(count) + 0.5) / count)) / np.diff(steps)


def _draw_choices(axes: Axes, each: Marginal) -> dict[str, Any]:
    chances = each.chances()
    places = np.arange(len(chances))
    bars = axes.bar(places, chances["posterior"], 0.7, color=canvas.BLUE, alpha=0.55)
    prior = axes.hlines(chances["prior"], places - 0.45, places + 0.45, canvas.INK, "dashed", linewidth=1)
    canvas.position_ticks(axes, list(chances.index))
    return {"Posterior": bars[0], "Prior": prior}


def pairs(sample: Sample) -> Iterator[Chart]:
    """A triangle of the parameters that are in the most correlated pairs."""
    places = list(dict.fromkeys(place for pair in sample.correlations for place in pair))
    drawn = sorted(places[:_MOST_PAIRED])
    if not drawn:
        return
    side = len(drawn) - 1
    figure, grid = canvas.panels(side**2, side, 3.2 if side == 1 else min(5.2 / side, 2.2), sharex="col", sharey="row")
    size = float(np.clip(180 / np.sqrt(sample.size * side), 3, 8))
    jitter = np.random.default_rng(0)
    values = {place: _spread(sample.marginals[place], jitter) for place in drawn}
    for (row, col), axes in zip(np.ndindex(side, side), grid, strict=True):
        if col > row:
            axes.remove()
            continue
        x, y = drawn[col], drawn[row + 1]
        style: dict[str, Any] = {"markersize": size, "markeredgewidth": 0, "rasterized": sample.size * side > 500}
        axes.plot(values[x], values[y], ".", color=canvas.BLUE, alpha=0.4, **style)
        across, up = sample.marginals[x], sample.marginals[y]
        canvas.number_ticks(axes.xaxis, 5 if side < 3 else 3, whole=across.scale == "integer")
        canvas.number_ticks(axes.yaxis, 4, whole=up.scale == "integer")
        title = f"r = {text.number(round(sample.correlations[x, y], 2))}"
        canvas.name_panel(axes, title, across.term.axis if row == side - 1 else "", "" if col else up.term.axis)
    yield canvas.chart(
        "pairs",
        figure,
        "The draws, two parameters at a time, with their rank correlation r.",
        "A narrow ridge means that the two are known better together than apart.",
        "Whole numbers and choices are jittered." if any(sample.marginals[p].scale != "linear" for p in drawn) else "",
        f"The first {_MOST_DOTS:,} draws are shown." if sample.size > _MOST_DOTS else "",
        f"Only the {len(drawn)} most correlated parameters are drawn." if len(drawn) < len(places) else "",
    )


def _spread(each: Marginal, rng: np.random.Generator) -> Floats:
    values = each.draws[:_MOST_DOTS]
    if each.scale == "linear":
        return values
    return values + rng.uniform(-0.25, 0.25, len(values)) * np.diff(each.levels).min()
