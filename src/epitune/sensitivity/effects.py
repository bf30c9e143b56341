"""How much an output varies, and in which direction each input moves it, from the runs alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epitune.platform.design import Integers
from epitune.platform.model.outputs import Floats
from epitune.platform.model.space import Factor
from epitune.sensitivity.method import Design, Problem, critical_value, has_numbers, ordered_values

QUANTILES = {"2.5%": 0.025, "25%": 0.25, "median": 0.5, "75%": 0.75, "97.5%": 0.975}
STATISTICS = ("mean", "sd", *QUANTILES)
_LEVELS, _FEWEST_POINTS_A_LEVEL = 12, 8
# More points than this change nothing that a figure can show.
_MOST_POINTS = 20_000


@dataclass(frozen=True)
class Levels:
    """The levels of one input: a quantile that stands for each, in order of value, and the design's points at each."""

    unit: Floats
    points: list[Integers]


def sampled_points(design: Design) -> Integers:
    """The points that are a plain sample of the inputs."""
    points = np.arange(len(design.unit)) if design.independent is None else np.flatnonzero(design.independent)
    return points[:_MOST_POINTS]


def input_levels(problem: Problem, design: Design) -> list[Levels]:
    points = sampled_points(design)
    return [_levels(factor, points, design.unit[points, column]) for column, factor in enumerate(problem.factors)]


def _levels(factor: Factor, points: Integers, unit: Floats) -> Levels:
    """Each value of an input that has few, or is a choice of names; else slices that are equally likely."""
    points, unit = points[~np.isnan(unit)], unit[~np.isnan(unit)]
    values = ordered_values(factor, unit)
    order = np.lexsort((unit, values))
    starts = np.flatnonzero(np.diff(values[order])) + 1
    if len(starts) < _LEVELS or not has_numbers(factor):
        slices = np.split(order, starts)
    else:
        slices = np.array_split(order, np.clip(len(order) // _FEWEST_POINTS_A_LEVEL, 2, _LEVELS))
    return Levels(np.array([unit[part[len(part) // 2]] for part in slices]), [points[part] for part in slices])


def level_means(levels: list[Levels], values: Floats) -> Floats:
    """The mean of the points' `values` at each level and its half-width, over those two, input, level and column."""
    found = np.full((2, len(levels), max(len(each.unit) for each in levels), values.shape[1]), np.nan)
    finished = ~np.isnan(values[:, 0])
    for row, each in enumerate(levels):
        for level, points in enumerate(each.points):
            if count := len(there := values[points[finished[points]]]):
                found[0, row, level] = there.mean(axis=0)
            if count > 1:
                found[1, row, level] = critical_value(count - 1) * there.std(axis=0, ddof=1) / np.sqrt(count)
    return found


def distribution(design: Design, values: Floats) -> Floats:
    """`STATISTICS` of single runs, for each column of `values`, which is over point, replicate and column."""
    runs = values[sampled_points(design)].reshape(-1, values.shape[2])
    runs = runs[~np.isnan(runs[:, 0])]
    if len(runs) < 2:
        return np.full((len(STATISTICS), values.shape[2]), np.nan)
    return np.vstack([runs.mean(axis=0), runs.std(axis=0, ddof=1), np.quantile(runs, [*QUANTILES.values()], axis=0)])
