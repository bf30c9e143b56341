"""The days after the data, for a forecast."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from epitune.calibration.data.alignment import Matched, Panel
from epitune.calibration.data.axes import axes_of
from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats, padded
from epitune.platform.runner import Runs


@dataclass(frozen=True)
class _Ahead:
    matched: Matched
    positions: Any

    def simulated(self, runs: Runs) -> Floats:
        series = runs.values[self.matched.observed.output][:, : self.positions[-1] + 1]
        return padded(series, (len(series), self.positions[-1] + 1), self.matched.declared.pad)[:, self.positions]


class Horizon:
    """The observed outputs on the `days` days after the last observation of any of them."""

    def __init__(self, panel: Panel, pilot: Runs, days: int) -> None:
        timed = {matched.observed.output: matched for matched in panel.series if matched.last_day is not None}
        if not timed:
            raise EpituneError("forecast= continues a series, but none of the data run over time. Leave it out.")
        last = max(matched.last_day or 0 for matched in panel.series)
        self.days = np.arange(int(last) + 1, int(last) + days + 1)
        self._ahead = {}
        for name, matched in timed.items():
            times = axes_of(pilot, name)[0].days(matched.start)
            if times[-1] < self.days[-1]:
                raise EpituneError(
                    f"forecast={days} needs {name!r} up to day {self.days[-1]}, but {pilot.model.name} stops at day "
                    f"{times[-1]:g}. Simulate for longer."
                )
            self._ahead[name] = _Ahead(matched, np.searchsorted(times, self.days))

    def simulated(self, runs: Runs) -> Floats:
        """A row for each run, with every output's later values side by side."""
        return np.hstack([ahead.simulated(runs) for ahead in self._ahead.values()])

    def dataset(self, values: Floats, dimension: str) -> xr.Dataset:
        """Rows such as `simulated` gives, as a variable for each output over `dimension` and `day`."""
        parts = zip(self._ahead, np.split(values, len(self._ahead), axis=1), strict=True)
        return xr.Dataset({name: ((dimension, "day"), part) for name, part in parts}, {"day": self.days})
