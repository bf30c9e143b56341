"""One at a time: each parameter at its low and high value, the others at the model's own, paired by seed."""

from __future__ import annotations

import numpy as np

from epitune.platform.model.outputs import Floats
from epitune.platform.model.space import Factor
from epitune.sensitivity.method import (
    Design,
    Estimate,
    Method,
    Problem,
    Response,
    critical_value,
    divide,
    finished_mean,
    has_numbers,
    has_tails,
    replicate_variance,
    with_conf,
)


def design(problem: Problem, samples: int, replicates: int) -> Design:
    """The baseline, then each factor's low and high point. Here `samples` and `replicates` both count seeds."""
    count = len(problem.factors)
    unit = np.full((1 + 2 * count, count), np.nan)
    notes = []
    for column, factor in enumerate(problem.factors):
        unit[1 + 2 * column : 3 + 2 * column, column] = ends = _ends(factor)
        if len(factor.choices) > 2:
            low, high = map(factor.value, factor.quantile(ends))
            notes.append(f"Of the choices of {factor.name}, only {low} (low) and {high} (high) were run.")
    same = np.zeros(len(unit), dtype=np.int64)
    return Design(unit, same, ["oat"], same, samples * replicates, notes)


def _ends(factor: Factor) -> list[float]:
    if factor.choices and has_numbers(factor):
        return [(int(pick(factor.choices)) + 0.5) / len(factor.choices) for pick in (np.argmin, np.argmax)]
    return [0.025, 0.975] if has_tails(factor) else [0.0, 1.0]


def analyse(problem: Problem, design: Design, response: Response) -> Estimate:
    baseline, low, high = response.values[:1], response.values[1::2], response.values[2::2]
    indices = {}
    for name, changes in (("low", low - baseline), ("high", high - baseline), ("swing", high - low)):
        indices[name], indices[f"{name}_conf"] = finished_mean(changes), _half_width(changes, response.noise)
    indices["swing"] = np.abs(indices["swing"])
    floor = critical_value(np.inf) * np.sqrt(2 * response.noise_of_means)
    return Estimate(indices, floor=dict.fromkeys(("low", "high", "swing"), floor))


def _half_width(changes: Floats, noise: Floats) -> Floats:
    pairs = np.sum(~np.isnan(changes), axis=1)
    width = critical_value(np.maximum(pairs - 1, 1)) * np.sqrt(divide(replicate_variance(changes), pairs))
    return np.where(pairs == 1, np.where(noise > 0, np.nan, 0.0), width)


METHOD = Method(
    name="oat",
    aliases=("one_at_a_time",),
    title="One-at-a-time changes",
    points=lambda problem, samples: 2 * len(problem.factors) + 1,
    design=design,
    analyse=analyse,
    measures=with_conf("low", "high", "swing"),
    shown=("swing", "low", "high"),
    samples=256,
    replicates=1,
    in_output_units=True,
    starts_at_baseline=True,
    samples_are_replicates=True,
    with_gaps="The changes that need them are undefined.",
    with_one_replicate="A change from one pair of runs has no interval, and may be noise alone.",
)
