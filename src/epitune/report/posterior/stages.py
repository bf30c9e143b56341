"""How the sampler went from the prior to the posterior."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from epitune.report.drawing import canvas
from epitune.report.parts import Chart
from epitune.report.posterior.layout import Sample

_NAMES = {
    "temperature": "Power of the likelihood",
    "threshold": "Distance threshold",
    "ess": "Effective sample size",
    "acceptance": "Share of moves accepted",
}
_READING = {
    "temperature": "The likelihood's power has to reach 1.",
    "threshold": "The threshold is the largest relative distance of a draw's run from the data.",
    "ess": "The dotted line is the number of draws.",
}


def charts(sample: Sample) -> Iterator[Chart]:
    # The prior has a sample size, but no moves and no schedule.
    stages = sample.stages[list(_NAMES)].astype(float)
    from_prior = sample.attrs.get("sampler", "smc") == "smc"
    if from_prior:
        stages.loc[stages.index[:1], ["temperature", "threshold", "acceptance"]] = np.nan
    else:
        stages.index += 1
    columns = [name for name in _NAMES if np.isfinite(stages[name]).any()]
    if len(stages) < 3 or not columns:
        return
    figure, grid = canvas.panels(len(columns), 3, 2.0)
    for axes, name in zip(grid, columns, strict=True):
        values = canvas.finite(stages[name].to_numpy())
        axes.plot(stages.index, values, "o-", color=canvas.BLUE, markersize=3, linewidth=1, clip_on=False)
        if name in ("ess", "temperature"):
            axes.axhline(sample.size if name == "ess" else 1, color=canvas.GREY, linestyle=":", linewidth=1)
        if name in ("temperature", "threshold") and 0 < 20 * np.nanmin(values) < np.nanmax(values):
            axes.set_yscale("log")
            canvas.log_ticks(axes.yaxis)
        else:
            axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
        axes.set_xlim(stages.index[0] - 0.3, stages.index[-1] + 0.3)
        canvas.whole_ticks(axes)
        canvas.rule(axes)
        canvas.name_panel(axes, x="Stage" if from_prior else "Round", y=_NAMES[name])
    reading = [_READING.get(name, "") for name in columns]
    path = "The sampler's path from the prior, which is stage 0." if from_prior else "The sampler's rounds."
    yield canvas.chart("stages", figure, path, *reading)
