"""The days after the data, for a forecast."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
import xarray as xr

from epitune.calibration.data.alignment import Panel
from epitune.calibration.data.matched import Matched
from epitune.calibration.data.steps import SAME_TIME, Picker, is_per, times_of
from epitune.platform.errors import EpituneError
from epitune.platform.model.dimensions import dates_of, tidy
from epitune.platform.model.outputs import Floats
from epitune.platform.runner import Runs


class Horizon:
    """The observed outputs, with all their groups, on the `days` days after the last observation of any of them.

    An output that is given less often than daily has its own times among those days. One that runs over other steps,
    such as weeks, has that many more of them.
    """

    def __init__(self, panel: Panel, pilot: Runs, days: int) -> None:
        timed = [matched for matched in panel.series if matched.last_day is not None]
        if not timed:
            raise EpituneError("forecast= continues a series, but none of the data run over time. Leave it out.")
        self._parts: dict[str, tuple[Picker, dict[str, Any], Matched]] = {}
        for matched in timed:
            last = max(each.last.max() for each in timed if each.dimension == matched.dimension)
            self._parts[matched.observed.output] = (
                *_ahead(matched, pilot, math.floor(last + SAME_TIME), days),
                matched,
            )
        self.days = tidy(np.unique(np.concatenate([picker.last for picker, _, _ in self._parts.values()])))
        self.simulated(pilot)

    def simulated(self, runs: Runs) -> Floats:
        """A row for each run, with every output's later values side by side."""
        return np.hstack([picker(runs) for picker, _, _ in self._parts.values()])

    def dataset(self, values: Floats, dimension: str) -> xr.Dataset:
        """Rows such as `simulated` gives, as a variable for each output over `dimension`, `day` and its groups."""
        ends = np.cumsum([len(picker.last) for picker, _, _ in self._parts.values()])
        arrays = []
        for (name, (_, coords, matched)), part in zip(self._parts.items(), np.split(values, ends[:-1], 1), strict=True):
            shaped = part.reshape(len(part), *map(len, coords.values()))
            arrays.append(xr.DataArray(shaped, coords, (dimension, *coords), name, matched.declared.attrs))
        forecast = xr.merge(arrays, join="outer", combine_attrs="drop_conflicts")
        forecast.attrs = {}
        for start in {matched.start for _, _, matched in self._parts.values()} - {None}:
            forecast = forecast.assign_coords(date=("day", dates_of(forecast["day"].to_numpy(), start)))
        return forecast


def _ahead(matched: Matched, pilot: Runs, last: int, days: int) -> tuple[Picker, dict[str, Any]]:
    name, declared, axis = matched.observed.output, matched.declared, matched.picker.axis or 0
    dimensions = pilot.dimensions(name)
    times, wanted = times_of(dimensions[axis]), np.arange(last + 1.0, last + days + 1)
    steps = np.diff(times)
    if times[-1] < wanted[-1] - SAME_TIME and not (declared.pad and _has_ended(pilot, matched, axis)):
        raise EpituneError(
            f"forecast={days} needs {name!r} up to {matched.dimension} {wanted[-1]:g}, but {pilot.model.name} stops at "
            f"{matched.dimension} {times[-1]:g}. Make it run for at least {math.ceil(wanted[-1] - times[-1])} more, as "
            "with model.with_params(days=...), or ask for a shorter forecast."
        )
    if steps.size and steps.max() > 1 + SAME_TIME:
        wanted = times[(times > last + SAME_TIME) & (times < wanted[-1] + SAME_TIME)]
        if not wanted.size:
            raise EpituneError(
                f"{pilot.model.name} gives no {name!r} in the {days} days after the data. Raise forecast=."
            )
    others = {dimension.name: dimension.labels for at, dimension in enumerate(dimensions) if at != axis}
    cells = list(itertools.product(*others.values()))
    each, cell_of = np.repeat(wanted, len(cells)), np.tile(np.arange(len(cells)), len(wanted))
    summed = bool(steps.size and steps.max() < 1) and is_per("step", declared) and declared.pad != "last"
    picker = Picker(name, declared, axis, cells, cell_of, each - 1, each, summed, lambda _: f"forecast={days}")
    return picker, {matched.dimension: tidy(wanted), **others}


def _has_ended(pilot: Runs, matched: Matched, axis: int) -> bool:
    """Whether runs stop when their outbreak does, and not at a fixed day: nothing happens in the last step of any."""
    series = np.moveaxis(pilot.values[matched.observed.output], axis + 1, -1)
    changes = np.diff(series, prepend=0.0) if matched.declared.pad == "last" else series
    return not np.nan_to_num(changes[..., -1]).any()
