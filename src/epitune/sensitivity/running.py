"""Turns a design into runs: parameter values, held parameters, and the refusal of runs that no index can use."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from epitune.platform.errors import EpituneError, show_params
from epitune.platform.model.dimensions import Dimension
from epitune.platform.model.outputs import Floats, Output
from epitune.platform.model.simulator import Simulator
from epitune.platform.model.space import Factor
from epitune.platform.runner import Point, Runner, Runs
from epitune.sensitivity.method import Design
from epitune.sensitivity.regions import Mask, describe_region

# With one replicate, some points are run twice to see if chance matters: the first few, then ever fewer, to this share.
_FIRST_REPEATED, _SHARE_REPEATED = 8, 0.03


class Hold(Protocol):
    """Keeps a calibrated target fixed, by solving for the calibrated parameters at any point."""

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters that it solves for."""

    def __call__(self, points: Sequence[Mapping[str, Any]]) -> Mapping[str, Floats]:
        """Each held parameter's value at each point; NaN where the target is out of reach."""

    def summary(self) -> Mapping[str, float | str]:
        """Attributes such as `hold_method` and `hold_worst_miss`, once it has been called."""


@dataclass(frozen=True)
class Observed:
    """One output over point, replicate and its own dimensions.

    With one replicate, `repeats` has two runs at each of a few points, in the same layout.
    """

    values: Floats
    repeats: Floats | None = None
    dimensions: tuple[Dimension, ...] = ()


def parameter_points(model: Simulator, factors: Sequence[Factor], unit: Floats) -> list[dict[str, Any]]:
    """The varied parameters' values at each row of `unit`."""
    columns = []
    for factor, quantiles in zip(factors, unit.T, strict=True):
        is_own = np.isnan(quantiles)
        values = map(factor.value, factor.quantile(np.where(is_own, 0.5, quantiles)).tolist())
        # A parameter with no value of its own stays at its median.
        own = model.params.get
        columns.append([own(factor.name, value) if keep else value for keep, value in zip(is_own, values, strict=True)])
    names = [factor.name for factor in factors]
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]


def with_held(model: Simulator, hold: Hold, points: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """The points with the held parameters added. Leaving out unreachable ones would bias every index, so it refuses."""
    solved = hold(points)
    held = np.array([solved[name] for name in hold.parameters], dtype=float).T
    unreached = ~np.isfinite(held).all(axis=1)
    if unreached.any():
        places = "; ".join(show_params(points[index]) for index in np.flatnonzero(unreached)[:3])
        raise EpituneError(
            f"The held target is out of reach at {unreached.sum():,} of {len(points):,} points of the design; for "
            f"instance at {places}.\n{describe_region(points, list(points[0]), unreached)}\n"
            f"Narrow the ranges in vary=, or calibrate with a wider range of {', '.join(hold.parameters)}."
        )
    kinds = {name: round if model.parameters[name].kind is int else float for name in hold.parameters}
    return [
        point | {name: kind(value) for (name, kind), value in zip(kinds.items(), row, strict=True)}
        for point, row in zip(points, held.tolist(), strict=True)
    ]


def replicate_counts(design: Design, seed: int) -> NDArray[np.int64]:
    """How many runs each point gets. A point that is repeated in a design is repeated in its doubling too."""
    counts = np.full(len(design.unit), design.replicates)
    if design.replicates == 1:
        chance = np.maximum(_FIRST_REPEATED / np.arange(1, len(counts) + 1), _SHARE_REPEATED)
        counts[np.random.default_rng(seed).random(len(counts)) < chance] = 2
    return counts


def run_design(
    runner: Runner,
    model: Simulator,
    design: Design,
    points: Sequence[Mapping[str, Any]],
    counts: NDArray[np.int64],
    outputs: Sequence[str] | None,
) -> tuple[dict[str, Observed], list[str]]:
    """Each output, and a warning for each that was left out: one not asked for by name that has gaps by design."""
    request = [
        Point(params, range(count), stream)
        for params, count, stream in zip(points, counts.tolist(), design.streams, strict=True)
    ]
    runs = runner.run(model, request, outputs, on_error="record")
    usable = [name for name, values in runs.values.items() if np.isfinite(values).all()]
    left_out = []
    for name, values in runs.values.items():
        if name in usable:
            continue
        has_nan, meaning = np.isnan(values).any(), model.outputs.get(name, Output()).meaning
        # A NaN is a fault in the model, unless the output's own description allows for it.
        if outputs is not None or not usable or (has_nan and "NaN" not in meaning):
            raise _refusal(runs, name, usable)
        share = f"{_unusable_rows(values).sum():,} of {len(values):,} runs"
        left_out.append(
            f"{name} has no indices: it is NaN in {share} ({meaning})."
            if has_nan
            else f"{name} has no indices: it is infinite in {share}, as for a time that was not reached. "
            "Use a bounded output instead."
        )
    if not usable:
        raise EpituneError(f"No run of {model.name} gave a result.\n{runs.failures[0].detail}")
    starts = np.cumsum(counts) - counts
    observed = {}
    for name in usable:
        values, dimensions = runs.values[name], runs.dimensions(name)
        if design.replicates == 1:
            observed[name] = Observed(
                values[starts, None], values[starts[counts == 2, None] + np.arange(2)], dimensions
            )
        else:
            observed[name] = Observed(
                values.reshape(len(points), design.replicates, *values.shape[1:]), None, dimensions
            )
    return observed, left_out


def _unusable_rows(values: Floats) -> Mask:
    return np.asarray(~np.isfinite(values).all(axis=tuple(range(1, values.ndim))))


def _refusal(runs: Runs, output: str, usable: Sequence[str]) -> EpituneError:
    try:
        runs.require_finite(output)
    except EpituneError as error:
        what, _, mend = str(error).partition("\n")
    bad = np.zeros(len(runs.points), dtype=bool)
    bad[np.searchsorted(runs.ends, np.flatnonzero(_unusable_rows(runs.values[output])), side="right")] = True
    points = [point.params for point in runs.points]
    others = f" These outputs can be analysed: outputs={list(usable)!r}." if usable else ""
    region = describe_region(points, list(points[0]), bad)
    return EpituneError(f"{what}\n{region}\n{mend}\nThe finished runs are kept.{others}")
