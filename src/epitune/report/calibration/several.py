"""Fits to several values of one target, side by side."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from epitune import EpituneError
from epitune.report import canvas, text
from epitune.report.calibration import words
from epitune.report.calibration.layout import Fit
from epitune.report.parts import Chart


class Calibrations:
    def __init__(self, datasets: Sequence[xr.Dataset]) -> None:
        fits = [Fit(dataset) for dataset in datasets if dataset.attrs.get("kind") == "calibration"]
        shapes = {(tuple(p.name for p in fit.parameters), tuple(t.name for t in fit.targets)) for fit in fits}
        if len(fits) < len(datasets) or len(shapes) != 1 or not fits[0].targets:
            raise EpituneError("A list must hold fits of the same parameters to different values of the same target.")
        values = np.array([[target.value for target in fit.targets] for fit in fits])
        self._target = int(np.argmax(np.ptp(values, axis=0) > 0))
        self._fits = sorted(fits, key=lambda fit: fit.targets[self._target].value)

    def summary(self) -> pd.DataFrame:
        name = self._fits[0].targets[self._target].name
        tables = {fit.targets[self._target].value: words.summary(fit) for fit in self._fits}
        return pd.concat(tables, names=[name]).reset_index(0).reset_index(drop=True)

    def charts(self) -> Iterator[Chart]:
        first = self._fits[0]
        target, wanted = first.targets[self._target], [fit.targets[self._target].value for fit in self._fits]
        figure, grid = canvas.panels(len(first.parameters), 2, 2.8)
        for index, (axes, parameter) in enumerate(zip(grid, first.parameters, strict=True)):
            found = [fit.parameters[index] for fit in self._fits]
            estimates = [each.estimate for each in found]
            axes.plot(wanted, estimates, color=canvas.PALE, zorder=1)
            axes.vlines(wanted, [each.low for each in found], [each.high for each in found], color=canvas.BLUE)
            faces = [canvas.BLUE if fit.attrs["converged"] else "white" for fit in self._fits]
            axes.scatter(wanted, estimates, s=22, facecolors=faces, edgecolors=canvas.BLUE, zorder=3)
            if parameter.choices:
                canvas.position_ticks(axes, parameter.choices, "y")
            units = f" ({parameter.units})" if parameter.units else ""
            canvas.name_panel(axes, "Fitted values, with 95% intervals", target.defined, parameter.name + units)
        unsettled = "An open circle has not converged." * any(not fit.attrs["converged"] for fit in self._fits)
        names = text.listed(parameter.name for parameter in first.parameters)
        yield canvas.chart("fits", figure, f"The fitted {names} for each value of {target.name}.", unsettled)
