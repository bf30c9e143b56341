"""PAWN from given data (Pianosi and Wagener 2018): SALib's estimates for all days at once, with bootstrap intervals."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from epitune.platform.model.outputs import Floats
from epitune.sensitivity.latin import latin_design
from epitune.sensitivity.method import (
    DUMMIES,
    Design,
    Estimate,
    Method,
    Problem,
    Response,
    critical_value,
    divide,
    with_conf,
)

_SLICES = 10
_STATISTICS: dict[str, Any] = {"median": np.median, "mean": np.mean, "maximum": np.max, "minimum": np.min}


def analyse(problem: Problem, design: Design, response: Response) -> Estimate:
    outputs, samples = response.means, len(design.unit)
    distances = _distances(design.unit.T, outputs)
    resamples = problem.rng("analysis").integers(samples, size=(100 if response.is_scalar else 20, samples))
    resampled = np.array([_distances(design.unit[some].T, outputs[some]) for some in resamples])
    dummies = _distances(problem.rng("dummies").random((DUMMIES, samples)), outputs)
    indices = {"stdev": distances.std(axis=1), "CV": divide(distances.std(axis=1), distances.mean(axis=1))}
    floor = {}
    for name, statistic in _STATISTICS.items():
        indices[name] = statistic(distances, axis=1)
        indices[f"{name}_conf"] = critical_value(len(resamples) - 1) * statistic(resampled, axis=2).std(axis=0, ddof=1)
        floor[name] = statistic(dummies, axis=1).max(axis=0)
    return Estimate(indices, floor=floor)


def _distances(inputs: Floats, outputs: Floats) -> Floats:
    """Kolmogorov-Smirnov distances between the outputs in a slice and all outputs, over input, slice and column."""
    order = np.argsort(outputs.T, axis=1)
    ordered = np.take_along_axis(outputs.T, order, axis=1)
    ends_a_tie = np.diff(ordered, axis=1, append=np.inf) > 0
    overall = np.arange(1, len(outputs) + 1) / len(outputs)
    distances = np.zeros((len(inputs), _SLICES, outputs.shape[1]))
    for row, values in enumerate(inputs):
        edges = np.quantile(values, np.linspace(0, 1, _SLICES + 1))
        for number in range(_SLICES):
            inside = (values >= edges[number]) & (values < edges[number + 1])
            if inside.any():  # a resample's ties can leave a slice empty
                gap = np.abs(inside[order].cumsum(axis=1) / inside.sum() - overall)
                distances[row, number] = (gap * ends_a_tie).max(axis=1)
    return distances


METHOD = Method(
    name="pawn",
    title="PAWN indices",
    design=functools.partial(latin_design, least=3 * _SLICES, method="PAWN"),
    analyse=analyse,
    measures=(*with_conf(*_STATISTICS), "CV", "stdev"),
    shown=("median", "maximum"),
    samples=1024,
    takes_given_data=True,
)
