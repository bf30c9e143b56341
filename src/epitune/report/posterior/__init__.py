"""Draws from a posterior."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd
import xarray as xr

from epitune.report.parts import Account, Chart
from epitune.report.posterior import coverage, draws, forecast, stages, words
from epitune.report.posterior.layout import Sample


class Posterior:
    def __init__(self, dataset: xr.Dataset) -> None:
        self.sample = Sample(dataset)

    def summary(self) -> pd.DataFrame:
        return words.summary(self.sample)

    def account(self) -> Account:
        return words.account(self.sample)

    def charts(self) -> Iterator[Chart]:
        yield draws.marginals(self.sample)
        yield from self.sample.observations.charts()
        yield from forecast.charts(self.sample)
        yield from draws.pairs(self.sample)
        yield from coverage.charts(self.sample)
        yield from stages.charts(self.sample)
