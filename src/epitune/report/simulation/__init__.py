"""Runs of a model over scenarios and grids."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd
import xarray as xr

from epitune.report.parts import Account, Chart
from epitune.report.simulation import changes, curves, drawn, grids, held, scalars, tables, times, words
from epitune.report.simulation.layout import Runs

_FEWEST_FOR_A_HISTOGRAM = 5


class Simulation:
    def __init__(self, dataset: xr.Dataset) -> None:
        self.runs = Runs(dataset)

    def summary(self) -> pd.DataFrame:
        return tables.summary(self.runs)

    def account(self) -> Account:
        return words.account(self.runs)

    def charts(self) -> Iterator[Chart]:
        runs = self.runs
        if runs.headline():
            if not runs.varied:
                # The table says all there is to say of a few runs' numbers.
                if runs.replicates >= _FEWEST_FOR_A_HISTOGRAM:
                    yield scalars.histograms(runs)
            elif runs.varied == ["scenario"]:
                yield scalars.by_scenario(runs)
                yield from changes.charts(runs)
            else:
                yield from grids.charts(runs)
            yield from times.charts(runs)
        yield from curves.charts(runs)
        if runs.is_uncertain and runs.headline():
            yield from drawn.charts(runs)
        yield from held.Held(runs).charts()
