"""The data beside the model's account of them, as a fit's and a posterior's Datasets both hold it.

Over `series`, one for each `Observed`, labelled by its output's name (numbered if an output has several):

- `noise_size`: the SD or dispersion, given or estimated; NaN where there is none.
- coordinates `series_likelihood` (empty if none, "custom" for a function), `series_units`, `series_meaning`;
  `series_dimension` (the output's own dimension, "day" for time; empty for a single number); `series_counts`
  (as `counts=`).

Over `observation`, the values of all series one after another:

- `observed`. Cumulative data are held as their increments.
- `predicted`, the mean of the runs; `predicted_low` and `predicted_high`, between which 95% of the values fall once
  the noise of observation is added.
- coordinates `observation_series` (a label of `series`); `observation_day` (the last day that the value covers, or its
  position on another dimension); `observation_label` (that place as text); `observation_span` (how many days it sums);
  `observation_first_day`; `observation_group` (its age group or region, where the series has several time courses);
  `observation_date` (only if some series has dates; NaT for the others).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from epitune.calibration.data.alignment import Matched, Panel
from epitune.calibration.data.spans import counts_of
from epitune.platform.model.dimensions import dates_of
from epitune.platform.model.outputs import Floats

_LEAST_DRAWS = 1000


def replicated_data(panel: Panel, simulated: Floats, sizes: Sequence[float], rng: np.random.Generator) -> Floats:
    """Data sets such as these runs would give, each run being used again if there are few."""
    rows = np.tile(simulated, (math.ceil(_LEAST_DRAWS / len(simulated)), 1))
    noisy = zip(panel, sizes, strict=True)
    return np.hstack([matched.likelihood.draw(rows[:, columns], size, rng) for (matched, columns), size in noisy])


def series_dataset(panel: Panel, simulated: Floats, replicated: Floats, sizes: Sequence[float]) -> xr.Dataset:
    """`sizes` are those of `Likelihood.variance_terms`, one a series."""
    series, labels = panel.series, series_labels(panel)
    units = {matched.declared.units for matched in series}
    shared = {"units": units.pop()} if len(units) == 1 and "" not in units else {}
    low, high = np.quantile(replicated, [0.025, 0.975], axis=0)
    noise = [float(matched.likelihood.reported(size)) for matched, size in zip(series, sizes, strict=True)]
    variables = {
        "observed": ("observation", panel.values, {"long_name": "observed value", **shared}),
        "predicted": ("observation", simulated.mean(axis=0), {"long_name": "mean of the runs", **shared}),
        "predicted_low": ("observation", low, {"long_name": "2.5th percentile, with observation noise", **shared}),
        "predicted_high": ("observation", high, {"long_name": "97.5th percentile, with observation noise", **shared}),
        "noise_size": ("series", noise, {"long_name": "SD or dispersion of the observation noise"}),
    }

    def joined(parts: Sequence[Any]) -> Any:
        return "observation", np.concatenate(parts)

    def text(values: Sequence[str]) -> Any:
        return "series", np.array(values, dtype=str)

    coords = {
        "series": text(labels),
        "series_likelihood": text([matched.likelihood.name for matched in series]),
        "series_counts": text([counts_of(matched.observed) for matched in series]),
        "series_units": text([matched.declared.units for matched in series]),
        "series_meaning": text([matched.declared.meaning for matched in series]),
        "series_dimension": text([matched.dimension for matched in series]),
        "observation_series": ("observation", np.repeat(labels, [len(matched.values) for matched in series])),
        "observation_day": joined([_whole(matched.last) for matched in series]),
        "observation_label": joined([_places(matched) for matched in series]),
        "observation_span": joined([_whole(matched.last - matched.first + 1) for matched in series]),
        "observation_first_day": joined([_whole(matched.first) for matched in series]),
        "observation_group": joined(
            [matched.groups if matched.along else [""] * len(matched.at) for matched in series]
        ),
    }
    if any(matched.start for matched in series):
        coords["observation_date"] = joined([_dates(matched) for matched in series])
    return xr.Dataset(variables, coords)


def series_labels(panel: Panel) -> list[str]:
    names = [matched.observed.output for matched in panel.series]
    return [
        name if names.count(name) == 1 else f"{name} ({names[: at + 1].count(name)})" for at, name in enumerate(names)
    ]


def _whole(days: Floats) -> Any:
    return days.astype(np.int64) if (days % 1 == 0).all() else days


def _places(matched: Matched) -> Any:
    if matched.along is None:
        return matched.groups if matched.dimension else np.array(["0"])
    if matched.last_day is None:
        return matched.along.labels[np.minimum(_whole(matched.last), len(matched.along.labels) - 1)].astype(str)
    return np.array([f"{day:g}" for day in matched.last])


def _dates(matched: Matched) -> Any:
    if matched.start is None:
        return np.full(len(matched.values), np.datetime64("NaT", "ns"))
    return dates_of(matched.last, matched.start)
