"""Sensitivity indices, by whichever method."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd
import xarray as xr

from epitune.report.parts import Account, Chart
from epitune.report.sensitivity import effects, rankings, series, variation, words
from epitune.report.sensitivity.layout import Analysis


class Sensitivity:
    def __init__(self, dataset: xr.Dataset) -> None:
        self.analysis = Analysis(dataset)

    def summary(self) -> pd.DataFrame:
        return words.summary(self.analysis)

    def account(self) -> Account:
        return words.account(self.analysis)

    def charts(self) -> Iterator[Chart]:
        yield from rankings.charts(self.analysis)
        yield from series.charts(self.analysis)
        yield from effects.charts(self.analysis)
        yield from variation.charts(self.analysis)
