"""Times that some runs never reach, which have no mean: the share of runs that have reached them, as time goes on."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from epitune.report.drawing import canvas
from epitune.report.parts import Chart
from epitune.report.simulation.layout import Runs

_MOST_OUTPUTS = 2
_MOST_STEPS = 400


def charts(runs: Runs) -> Iterator[Chart]:
    total = math.prod(runs.shape)
    if total > len(canvas.COLOURS) or runs.replicates == 1:
        return
    outputs = [output for output in runs.headline() if _is_partly_reached(runs, output)][:_MOST_OUTPUTS]
    if not outputs:
        return
    points = [runs.point_at(index) for index in range(total)]
    figure, grid = canvas.panels(len(outputs), 2, 2.5)
    key = {}
    for axes, output in zip(grid, outputs, strict=True):
        times = [np.sort(values[~np.isnan(values)]) for values in (runs.read(output, point) for point in points)]
        steps = np.unique(np.concatenate([values[np.isfinite(values)] for values in times]))
        if len(steps) > _MOST_STEPS:
            steps = np.linspace(steps[0], steps[-1], _MOST_STEPS)
        margin = 0.05 * (np.ptp(steps) or 1)
        steps = np.array([steps[0] - margin, *steps, steps[-1] + margin])
        for line, (point, values) in enumerate(zip(points, times, strict=True)):
            if values.size:
                shares = np.searchsorted(values, steps, side="right") / values.size
                colour, dashes = canvas.COLOURS[line], canvas.DASHES[line]
                (key[runs.point_title(point)],) = axes.step(
                    steps, shares, where="post", color=colour, ls=dashes, lw=1.3
                )
        axes.set(xlim=steps[[0, -1]], ylim=(-0.03, 1.03))
        canvas.rule(axes)
        canvas.name_panel(axes, runs.term(output).heading, runs.term(output).axis, "Share of runs reached")
    if total > 1:
        canvas.legend(figure, [(line, name) for name, line in key.items()])
    yield canvas.chart(
        "reached",
        figure,
        "The share of runs that have reached each time. A curve ends below 1 by the share that never did.",
    )


def _is_partly_reached(runs: Runs, output: str) -> bool:
    found = runs.statistics(output)
    return bool(0 < found["infinite"].sum() < found["count"].sum())
