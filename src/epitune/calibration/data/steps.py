"""Reads a span of days off a run, whatever the model's time steps. Nothing is interpolated."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epitune.calibration.data.spans import Ints
from epitune.platform.errors import EpituneError
from epitune.platform.model.dimensions import Dimension
from epitune.platform.model.outputs import Floats, Output
from epitune.platform.runner import Runs

# Times this close, in days, are the same time: a solver's grid is exact only to round-off.
SAME_TIME = 1e-5


def times_of(dimension: Dimension) -> Floats:
    """Days, or else the dimension's own numbers if they rise, or else positions."""
    if dimension.days is not None:
        return dimension.days
    if dimension.labels.dtype.kind in "iuf" and (np.diff(dimension.labels) > 0).all():
        return dimension.labels.astype(float)
    return np.arange(float(len(dimension.labels)))


def has_unit_steps(times: Floats) -> bool:
    return bool(np.allclose(np.diff(times), 1.0, rtol=0, atol=SAME_TIME))


def is_per(unit: str, declared: Output) -> bool:
    """Whether the output's units are such as "cases/day" or "cases per step"."""
    return bool(re.search(rf"(/ ?|\b(per|a) )(time ?)?{unit}$", declared.units.strip(), re.IGNORECASE))


@dataclass(frozen=True)
class Picker:
    """Takes from an output, for each value, the times after `after` up to `last` along `axis`, in one of `cells`.

    Unless `summed`, that is the output at `last`. Labels are looked up in each request, since they may differ.
    `place` says where a value was asked for, for messages.
    """

    output: str
    declared: Output
    axis: int | None
    cells: Sequence[tuple[Any, ...]]
    cell_of: Ints
    after: Floats
    last: Floats
    summed: bool
    place: Callable[[int], str]

    def __call__(self, runs: Runs) -> Floats:
        """A row for each run. That of a failed run is NaN."""
        dimensions, pad = runs.dimensions(self.output), self.declared.pad
        series = self._by_cell(runs, dimensions)
        if self.axis is None:
            return self._finite(runs, series[:, self.cell_of, 0], ended_early=False)
        times = times_of(dimensions[self.axis])
        if pad == "last" and self.summed:
            values = self._at(series, times, self.last) - self._at(series, times, self.after, before=0.0)
        elif self.summed:
            values = self._sums(series, times)
        else:
            values = self._at(series, times, self.last)
        return self._finite(runs, values, ended_early=not pad and self.last.max() > times[-1] + SAME_TIME)

    def _by_cell(self, runs: Runs, dimensions: Sequence[Dimension]) -> Floats:
        """The output over run, cell and time."""
        values = runs.values[self.output]
        values = values[..., None] if self.axis is None else np.moveaxis(values, self.axis + 1, -1)
        others = [dimension for axis, dimension in enumerate(dimensions) if axis != self.axis]
        if not others:
            return values[:, None]
        places = [{label: at for at, label in enumerate(dimension.labels)} for dimension in others]
        # A label that no run of this request gave is padded like one that only some of them gave.
        series = np.full((len(values), len(self.cells), values.shape[-1]), 0.0 if self.declared.pad else np.nan)
        for at, cell in enumerate(self.cells):
            if all(label in known for label, known in zip(cell, places, strict=True)):
                index: Any = (slice(None), *(known[label] for label, known in zip(cell, places, strict=True)))
                series[:, at] = values[index]
        return series

    def _positions(self, times: Floats, wanted: Floats, *, may_be_early: bool) -> Ints:
        """-1 before the first of the `times`, and their number after the last."""
        found = np.searchsorted(times, wanted - SAME_TIME)
        is_early = wanted < times[0] - SAME_TIME
        between = (found < len(times)) & (times[np.minimum(found, len(times) - 1)] > wanted + SAME_TIME)
        for at in np.flatnonzero(between & ~(is_early & may_be_early)).tolist():
            near = " and ".join(f"{time:g}" for time in times[max(found[at] - 1, 0) : found[at] + 1])
            raise EpituneError(
                f"{self.place(at)}: this needs {self.output!r} on day {wanted[at]:g}, but the model does not give it "
                f"then; the nearest it gives is {near}. Make the model report on every day that is needed."
            )
        return np.where(is_early, -1, found)

    def _at(self, series: Floats, times: Floats, wanted: Floats, before: float | None = None) -> Floats:
        found = self._positions(times, wanted, may_be_early=before is not None)
        values = series[:, self.cell_of, np.clip(found, 0, len(times) - 1)]
        if self.declared.pad != "last":
            values[:, found == len(times)] = 0.0 if self.declared.pad else np.nan
        values[:, found < 0] = before
        return values

    def _sums(self, series: Floats, times: Floats) -> Floats:
        """A step at time t holds what happened from t until the next step, so day d runs from d to d + 1."""
        if not has_unit_steps(times):
            series, times = self._as_counts(series, times)
        edges = np.append(times, times[-1] + (times[-1] - times[-2] if len(times) > 1 else 1.0))
        first = np.maximum(self._positions(edges, self.after + 1, may_be_early=True), 0)
        end = self._positions(edges, self.last + 1, may_be_early=False)
        totals = np.pad(np.cumsum(series, axis=-1), ((0, 0), (0, 0), (1, 0)))
        low, high = (totals[:, self.cell_of, np.minimum(each, len(times))] for each in (first, end))
        return np.where((end > len(times)) & (not self.declared.pad), np.nan, high - low)

    def _as_counts(self, series: Floats, times: Floats) -> tuple[Floats, Floats]:
        """Steps that can be added up. A rate is taken on whole days, as a model in daily steps would give it."""
        if is_per("step", self.declared):
            return series, times
        whole = np.abs(times - np.round(times)) < SAME_TIME
        if is_per("day", self.declared) and whole.sum() > 1 and has_unit_steps(times[whole]):
            return series[..., whole], times[whole]
        raise EpituneError(
            f"{self.place(0)}: this sums {self.output!r} over days, but the model gives it at "
            f"{', '.join(f'{time:g}' for time in times[:4])}, ... Declare what it holds: Output(pad='last') for a "
            "running total; Output(units='cases/step') for the count from each time to the next; or "
            "Output(units='cases/day') for a rate, which must be given on every whole day. If each of its values is "
            "already the total that was observed at that time, pass counts='daily'."
        )

    def _finite(self, runs: Runs, values: Floats, *, ended_early: bool) -> Floats:
        if runs.failures:
            values[runs.failed] = np.nan
        if not np.isfinite(values).all():
            ragged = runs.ragged | {self.output} if ended_early else runs.ragged
            taken = dataclasses.replace(runs, values={self.output: values}, ragged=ragged)
            taken.require_finite(self.output, except_failed=True)
        return values
