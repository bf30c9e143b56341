"""The tables of a simulation: one row for each point and scalar output."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epitune import EpituneError
from epitune.report import estimates
from epitune.report.estimates import Floats
from epitune.report.simulation.layout import Runs
from epitune.report.wording import text

_SUMMARY = ("mean", "mean_low", "mean_high", "median", "lower_quartile", "upper_quartile", "p05", "p95")
_COUNTS = ("count", "infinite", "undefined", "failed")
_UNCERTAINTY = ("uncertainty_low", "uncertainty_high", "monte_carlo_error")


def summary(runs: Runs) -> pd.DataFrame:
    _require_scalars(runs)
    keys = _SUMMARY + _COUNTS + (_UNCERTAINTY if runs.drawn else ())
    return _long_table(runs, [{key: runs.statistics(name)[key] for key in keys} for name in runs.scalars])


def differences(runs: Runs, baseline: Any = None) -> pd.DataFrame:
    _require_scalars(runs)
    reference = baseline_place(runs, baseline)
    table = _long_table(runs, [paired(runs, output, reference) for output in runs.scalars])
    table.insert(len(runs.dims), "baseline", runs.point_code(reference), allow_duplicates=True)
    return table[np.repeat(~is_baseline(runs, reference).ravel(), len(runs.scalars))].reset_index(drop=True)


def baseline_place(runs: Runs, baseline: Any = None) -> dict[str, int]:
    """Where the baseline lies along the dimensions that it names."""
    if not isinstance(baseline, Mapping):
        if "scenario" not in runs.varied:
            example = {dim: runs.labels(dim).tolist()[0] for dim in runs.varied[:1]}
            mend = f"name a place on the grid, as in baseline={example}" if example else "simulate with scenarios="
            raise EpituneError(f"Differences need two scenarios or more, and these runs have one: {mend}.")
        if baseline is None:
            names = [str(name).lower() for name in runs.labels("scenario")]
            return {"scenario": next((names.index(name) for name in ("baseline", "base") if name in names), 0)}
        baseline = {"scenario": baseline}
    if not baseline or any(dim not in runs.varied for dim in baseline):
        varied = text.listed(runs.varied) or "nothing"
        raise EpituneError(f"baseline={dict(baseline)} must name what varies between these runs, which is {varied}.")
    place = {}
    for dim, value in baseline.items():
        known = runs.labels(dim).tolist()
        if value not in known:
            raise EpituneError(f"There is no {dim} {value!r}. Choose from {text.listed(map(repr, known), 24)}.")
        place[dim] = known.index(value)
    return place


def is_baseline(runs: Runs, reference: Mapping[str, int]) -> Any:
    chosen = np.zeros(runs.shape, dtype=bool)
    chosen[tuple(reference.get(dim, slice(None)) for dim in runs.dims)] = True
    return chosen


def paired(runs: Runs, output: str, reference: Mapping[str, int]) -> dict[str, Floats]:
    """An output's change from the baseline at every point."""
    parts = []
    for piece in runs.pieces():
        base = {**piece, **{dim: slice(place, place + 1) for dim, place in reference.items()}}
        values, baseline = runs.read(output, piece), runs.read(output, base)
        found = estimates.paired(values, baseline, runs.is_event(output))
        failed = (runs.failed(piece) | runs.failed(base)).sum(axis=-1)
        found |= {"undefined": runs.replicates - found["count"] - failed, "failed": failed}
        parts.append(found | estimates.paired_uncertainty(values, baseline) if runs.drawn else found)
    return runs.joined(parts)


def point_columns(runs: Runs) -> dict[str, Any]:
    places = np.indices(runs.shape)
    return {dim: runs.labels(dim)[place.ravel()] for dim, place in zip(runs.dims, places, strict=True)}


def point_headings(runs: Runs) -> dict[str, list[str]]:
    """The same as a page prints them."""
    columns = point_columns(runs)
    return {runs.glossary.input(dim).axis: list(map(text.choice, columns[dim])) for dim in runs.varied}


def _long_table(runs: Runs, by_output: Sequence[Mapping[str, Floats]]) -> pd.DataFrame:
    points = int(np.prod(runs.shape))
    results = {
        "output": runs.scalars * points,
        "units": [str(runs.dataset[output].attrs.get("units", "")) for output in runs.scalars] * points,
        **{key: np.stack([found[key] for found in by_output], axis=-1).ravel() for key in by_output[0]},
    }
    # A grid parameter may be called `mean` or `count`.
    where = {
        f"grid_{dim}" if dim in (*results, "baseline") else dim: np.repeat(labels, len(runs.scalars))
        for dim, labels in point_columns(runs).items()
    }
    return pd.DataFrame(where | results)


def _require_scalars(runs: Runs) -> None:
    if not runs.scalars:
        example = f"runs.sum({runs.own_dims(runs.arrays[0])[0]!r})" if runs.arrays else "a sum"
        raise EpituneError(f"These runs have no output that is a single number. Make one first, such as {example}.")
