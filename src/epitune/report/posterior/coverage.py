"""The check of a posterior on test runs whose parameters are known."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from epitune.report.drawing import canvas
from epitune.report.estimates import NORMAL_95, Floats
from epitune.report.parts import Chart
from epitune.report.posterior.layout import Sample
from epitune.report.sliced import column
from epitune.report.wording import text


def _covered(sample: Sample) -> dict[str, Floats]:
    """Each parameter's coverage at each level, and the forecast's."""
    if "coverage" not in sample.dataset or "level" not in sample.dataset["coverage"].dims:
        return {}
    shares = column(sample.dataset, "coverage", "parameter", "level")
    found = {each.term.label: row for each, row in zip(sample.marginals, shares, strict=True)}
    if "coverage_of_forecast" in sample.dataset:
        found["Forecast"] = sample.dataset["coverage_of_forecast"].values
    return {name: row for name, row in found.items() if np.isfinite(row).all()}


def method(sample: Sample) -> str:
    if not (found := _covered(sample)):
        return ""
    ends = dict.fromkeys(text.probability(end(row[-1] for row in found.values())) for end in (min, max))
    return (
        f"We checked coverage on simulated data sets with known parameters (effective number "
        f"{int(sample.attrs['coverage_runs']):,}): {sample.dataset['level'].values[-1]:.0%} intervals held the truth "
        f"in {' to '.join(ends)} of them."
    )


def charts(sample: Sample) -> Iterator[Chart]:
    if not (found := _covered(sample)):
        return
    levels, tests = sample.dataset["level"].values, max(int(sample.attrs["coverage_runs"]), 1)
    worst = sorted(found, key=lambda name: -np.abs(found[name] - levels).max())[: len(canvas.COLOURS)]
    figure, (axes,) = canvas.panels(1, 1, 2.6)
    exact = np.linspace(levels[0] - 0.03, 1, 100)
    margin = NORMAL_95 * np.sqrt(exact * (1 - exact) / tests)
    band = axes.fill_between(
        100 * exact, 100 * (exact - margin), 100 * np.minimum(exact + margin, 1), color=canvas.PALE
    )
    (line,) = axes.plot(100 * exact, 100 * exact, color=canvas.GREY, linewidth=0.8)
    key = [
        (axes.plot(100 * levels, 100 * found[name], marker, color=colour, markersize=4)[0], name)
        for name, colour, marker in zip([n for n in found if n in worst], canvas.COLOURS, canvas.MARKERS, strict=False)
    ]
    canvas.name_panel(axes, x="Level of the credible interval (%)", y="Coverage (%)")
    canvas.legend(figure, [*key, ((band, line), "Exact, with 95% sampling range")])
    yield canvas.chart(
        "coverage",
        figure,
        "How often a credible interval held the truth, on simulated data sets whose parameters are known.",
        "Below the band the intervals are too narrow, and above it too wide.",
        f"The {len(worst)} furthest from the line are drawn." if len(worst) < len(found) else "",
    )
