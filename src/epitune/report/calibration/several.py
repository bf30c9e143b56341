"""Fits to several values of one target, side by side."""

from __future__ import annotations

import json
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from epitune import EpituneError
from epitune.report.calibration import words
from epitune.report.calibration.layout import Fit
from epitune.report.drawing import canvas
from epitune.report.parts import Account, Chart, Remarks, Table
from epitune.report.sliced import column
from epitune.report.wording import text


def family(dataset: xr.Dataset) -> Hashable | None:
    """What fits have in common if they differ only in the value of their one target."""
    if dataset.attrs.get("kind") != "calibration" or dataset.sizes.get("target") != 1 or "observed" in dataset:
        return None
    keys = ("parameter", "target", "target_definition", "target_label")
    names = [dataset[key].values.tolist() for key in keys if key in dataset.coords]
    others = {
        name: value for name, value in text.from_json(dataset.attrs, "parameters", {}).items() if name not in names[0]
    }
    return json.dumps([names, others, dataset.attrs.get("model"), dataset.attrs.get("model_fingerprint")])


def has_several_values(datasets: Sequence[xr.Dataset]) -> bool:
    return len({column(dataset, "target_value", "target").item() for dataset in datasets}) > 1


class Calibrations:
    def __init__(self, datasets: Sequence[xr.Dataset]) -> None:
        fits = [Fit(each) for each in datasets if getattr(each, "attrs", {}).get("kind") == "calibration"]
        shapes = {(*(p.term.name for p in fit.parameters), *(t.term.words for t in fit.targets)) for fit in fits}
        if len(fits) < len(datasets) or len(shapes) != 1 or not fits[0].targets:
            raise EpituneError("A list must hold fits of the same parameters to different values of the same target.")
        values = np.array([[target.value for target in fit.targets] for fit in fits])
        self._target = int(np.argmax(np.ptp(values, axis=0) > 0))
        self._fits = sorted(fits, key=lambda fit: fit.targets[self._target].value)
        self._first, self._term = self._fits[0], fits[0].targets[self._target].term
        self._wanted = [fit.targets[self._target].value for fit in self._fits]
        self._names = text.listed(parameter.term.words for parameter in self._first.parameters)

    def summary(self) -> pd.DataFrame:
        tables = [words.summary(fit) for fit in self._fits]
        return pd.concat(tables, keys=self._wanted, names=[self._term.name]).reset_index(0).reset_index(drop=True)

    def account(self) -> Account:
        values = [text.number(value, 6) for value in self._wanted]
        fitted = [
            f"{fit.parameters[0].fitted('95% interval ' * (not place), True)} for {self._term.words} = {value}"
            for place, (fit, value) in enumerate(zip(self._fits, values, strict=True))
        ]
        unsettled = [value for fit, value in zip(self._fits, values, strict=True) if not fit.attrs["converged"]]
        runs = sum(int(fit.attrs["replicates"]) for fit in self._fits)
        method = text.sentences(
            f"We calibrated {self._names} in {self._first.glossary.model} separately for each of {len(values)} values "
            f"of {self._term.words} ({text.listed(values, 12)}).",
            *words.definitions(self._first),
            words.search(self._first),
            f"The fits took {text.counted(runs, 'run')} in all." if runs else "They were solved from a formula.",
        )
        return Account(
            f"Calibrations of {self._names} to {self._term.words} = {text.listed(values, 6)}",
            f"The fitted {self._first.parameters[0].term.words} is {text.listed(fitted, 6)}.",
            method,
            [self._table()],
            Remarks([f"Not converged for {self._term.words} = {text.listed(unsettled)}."] * bool(unsettled)),
            ["optuna"],
        )

    def _table(self) -> Table:
        rows = [
            {f"Target for {self._term.words}": fit.targets[self._target].wanted}
            | {parameter.term.axis: parameter.fitted() for parameter in fit.parameters}
            | {"Achieved": fit.targets[self._target].reached(), "Converged": text.choice(bool(fit.attrs["converged"]))}
            for fit in self._fits
        ]
        caption = "The fit for each value of the target" + (", with 95% intervals." if self._has_intervals else ".")
        return Table("fits", caption, self.summary(), pd.DataFrame(rows))

    @property
    def _has_intervals(self) -> bool:
        return not all(parameter.is_exact for fit in self._fits for parameter in fit.parameters)

    def charts(self) -> Iterator[Chart]:
        wanted = self._wanted
        figure, grid = canvas.panels(len(self._first.parameters), 2, 2.8)
        for index, (axes, parameter) in enumerate(zip(grid, self._first.parameters, strict=True)):
            found = [fit.parameters[index] for fit in self._fits]
            estimates = [each.estimate for each in found]
            axes.plot(wanted, estimates, color=canvas.GREY, linewidth=0.6, zorder=1)
            axes.vlines(wanted, [each.low for each in found], [each.high for each in found], color=canvas.BLUE)
            faces = [canvas.BLUE if fit.attrs["converged"] else "white" for fit in self._fits]
            axes.scatter(wanted, estimates, s=22, facecolors=faces, edgecolors=canvas.BLUE, zorder=3)
            if parameter.choices:
                canvas.position_ticks(axes, parameter.choices, "y")
            canvas.name_panel(axes, x=self._term.axis, y=parameter.term.axis)
        intervals = ", with 95% intervals" * self._has_intervals
        yield canvas.chart(
            "fits",
            figure,
            f"The fitted {self._names} for each value of {self._term.words}{intervals}.",
            "An open circle has not converged." * any(not fit.attrs["converged"] for fit in self._fits),
        )
