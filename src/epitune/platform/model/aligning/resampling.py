"""Puts values at irregular times, such as an event-driven model's, on whole days."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from epitune.platform.errors import EpituneError
from epitune.platform.model.dimensions import dates_of, is_time, keys_of
from epitune.platform.model.outputs import Floats, Output
from epitune.platform.model.results import FROM_A_CLOCK, Axis, Form

# Ten thousand years: times that span more are not in days.
_MOST_RESAMPLED_DAYS = 3_652_500


def resampled(name: str, output: Output, form: Form, rows: Any) -> tuple[Form, Any]:
    """The form on whole days, and the values of `rows`, if any are given, by the output's rule."""
    dims = output.dims or [axis.name if axis else "" for axis in form.axes]
    timed = [
        position
        for position, (axis, dim) in enumerate(zip(form.axes, dims, strict=False))
        if axis and axis.labels.dtype.kind in "ifM" and (len(dims) == 1 or is_time(dim) or "M8" in axis.dtype)
    ]
    if not timed and form.shape == (0,):
        return Form((0,)), rows
    if not timed and len(form.shape) == 1 and not form.axes:  # a dict's times that happen to be 0, 1, 2, ...
        timed = [0]
    if len(timed) != 1 or not np.isfinite(times := keys_of(form.labels(timed[0])).astype(float)).all():
        raise no_times(name)
    (axis,), rule = timed, str(output.resample)
    is_dated = form.labels(axis).dtype.kind == "M"
    days = _whole_days(times, rule, is_dated)
    if len(days) > _MOST_RESAMPLED_DAYS:
        raise EpituneError(f"The times of the output {name!r} span {len(days):,} days. Give them in days.")
    if rows is not None:
        order = np.argsort(times, kind="stable")
        along = np.moveaxis(rows, axis + 1, 0)[order]
        rows = np.moveaxis(_on_days(along, times[order], np.array(days), rule), 0, axis + 1)
    shape, axes = list(form.shape), list(form.axes or [None])
    if form.source in FROM_A_CLOCK:
        axes = [None] * len(axes)
    labels = np.array(days, dtype=np.int64)
    shape[axis], axes[axis] = len(days), Axis.of("day", dates_of(labels) if is_dated else labels)
    return Form(tuple(shape), tuple(axes), "xarray"), rows


def no_times(name: str) -> EpituneError:
    return EpituneError(
        f"The output {name!r} is declared with resample=, which needs a finite time for each value. "
        "Return it as a Series indexed by time, in a DataFrame with a column t, or in a dict beside 't'."
    )


def _whole_days(times: Floats, rule: str, is_dated: bool) -> range:
    if not times.size:
        return range(0)
    if rule == "sum":
        first = math.floor(times.min())
        return range(first if is_dated else min(first, 0), math.floor(times.max()) + 1)
    return range(math.ceil(times.min()), (math.ceil if rule == "last" else math.floor)(times.max()) + 1)


def _on_days(values: Floats, times: Floats, days: np.ndarray, rule: str) -> Floats:
    """Along the first axis, with `times` in order."""
    if not days.size:
        return values[:0]
    if rule == "sum":
        sums = np.zeros((len(days), *values.shape[1:]))
        np.add.at(sums, np.floor(times).astype(np.int64) - days[0], values)
        return sums
    before = np.searchsorted(times, days, side="right") - 1
    if rule == "last":
        return values[before]
    after = np.where(times[before] == days, before, before + 1)
    span = times[after] - times[before]
    weight = np.divide(days - times[before], span, out=np.zeros(len(days)), where=span > 0)
    return values[before] + weight.reshape(-1, *[1] * (values.ndim - 1)) * (values[after] - values[before])
