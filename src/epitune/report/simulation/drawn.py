"""An uncertainty analysis: outcomes against the inputs that each replicate drew."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from epitune.report.drawing import canvas
from epitune.report.parts import Chart, Table
from epitune.report.simulation import tables
from epitune.report.simulation.layout import Runs
from epitune.report.wording import distributions, text

_MOST_INPUTS = 9
_MOST_DOTS = 1000


def sources(runs: Runs) -> dict[str, str]:
    """How each input was drawn, as stored."""
    stored = text.from_json(runs.dataset.attrs, "vary", {})
    return {name: stored.get(name) or stored.get(name.removesuffix("_input"), "") for name in runs.drawn}


def method(runs: Runs) -> str:
    joint = [name for name, source in sources(runs).items() if source == "joint draws"]
    own = [
        f"{runs.glossary.input(name).words} ({distributions.in_words(source)})"
        for name, source in sources(runs).items()
        if source and name not in joint
    ]
    return text.sentences(
        f"Each replicate took one joint draw of {runs.glossary.input_words(joint, 12)}." if joint else "",
        f"Each replicate drew {text.listed(own, 12)} from a scrambled Sobol sequence (Owen 1998)." if own else "",
    )


def table(runs: Runs) -> Table:
    rows, shown = [], []
    for name, source in sources(runs).items():
        values, term = runs.dataset[name].values.ravel(), runs.glossary.input(name)
        three = np.quantile(values, [0.5, 0.025, 0.975]).tolist() if values.dtype.kind in "iuf" else [np.nan] * 3
        rows.append((name, term.units, source, *three))
        shown.append((term.axis, text.capital(distributions.in_words(source)), text.estimate(*three)))
    data = pd.DataFrame(rows, columns=["parameter", "units", "distribution", "median", "low", "high"])
    columns = ["Parameter", "Distribution", "Median of the draws (central 95%)"]
    return Table("inputs", "The uncertain parameters.", data, pd.DataFrame(shown, columns=columns), row_labels=2)


def charts(runs: Runs) -> Iterator[Chart]:
    """The first outcome at the baseline, a panel for each input."""
    (output,) = runs.headline(1)
    point = dict.fromkeys(runs.dims, 0) | (tables.baseline_place(runs) if "scenario" in runs.varied else {})
    values = runs.read(output, point)[:_MOST_DOTS]
    if not np.isfinite(values).any():
        return
    names = runs.drawn[:_MOST_INPUTS]
    figure, grid = canvas.panels(len(names), 3, 2.6 if len(names) == 1 else 2.1, sharey=True)
    jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(values))
    for axes, name in zip(grid, names, strict=True):
        drawn = runs.coordinate(name)[tuple(point.values())][:_MOST_DOTS]
        if drawn.dtype.kind not in "iuf":
            choices, places = np.unique(drawn, return_inverse=True)
            canvas.position_ticks(axes, choices.tolist())
            drawn = places + jitter
        size = float(np.clip(100 / np.sqrt(len(values)), 4, 9))
        axes.plot(drawn, canvas.finite(values), ".", color=canvas.BLUE, alpha=0.6, ms=size, mew=0, rasterized=True)
        canvas.name_panel(axes, x=runs.glossary.input(name).axis, y=runs.term(output).axis * canvas.starts_a_row(axes))
    where = f" for {runs.point_quoted(point)}" if runs.varied else ""
    yield canvas.chart(
        "inputs",
        figure,
        f"{runs.term(output).label} against each uncertain parameter{where}. Each dot is one run.",
        f"The first {_MOST_DOTS:,} runs are drawn." if runs.replicates > _MOST_DOTS else "",
        "Runs in which it was not reached are not drawn." if np.isinf(values).any() else "",
        f"Not drawn: {runs.glossary.input_words(runs.drawn[_MOST_INPUTS:])}." if runs.drawn[_MOST_INPUTS:] else "",
    )
