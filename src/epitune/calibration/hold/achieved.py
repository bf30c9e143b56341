"""What simulated targets really are at each point of a design, for an emulator that corrects its outputs for the miss.

A small budget holds a target roughly, and its miss would pass for an effect of the inputs. So the held parameters are
scattered a little, which shows how outputs follow the target, and the design's own runs measure the target again. The
holding surface is the prior of a Bayesian linear model for the misses, with its scale set by marginal likelihood.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from epitune.calibration.evaluation.estimates import Estimator
from epitune.calibration.hold.surface import Surface
from epitune.platform.model.outputs import Floats
from epitune.platform.runner import Runs

# The scatter's half-width, in the surface's RMS errors: wide enough to take in the true solution.
_SCATTER = 3.0
# The directions of the surface's error that are kept, and the factors by which it may have understated its variance.
_DIRECTIONS, _INFLATIONS = 48, 2.0 ** np.arange(11)


def scattered(surface: Surface, rows: Any, positions: Floats, rng: np.random.Generator) -> Floats:
    sizes = _SCATTER * np.sqrt(np.mean(surface.errors(rows, positions) ** 2, axis=0))
    return np.clip(positions + surface.steps(rows, positions, sizes * rng.uniform(-1, 1, positions.shape)), 0, 1)


def error_directions(covariance: Floats, inputs: Floats) -> Floats:
    """A root of the covariance of the errors. A trend is added, since an input that the surface dropped may matter."""
    from scipy.linalg import eigh

    inputs = inputs[:, np.ptp(inputs, axis=0) > 0]
    trend = (inputs - inputs.mean(axis=0)) / inputs.std(axis=0) / np.sqrt(max(inputs.shape[1], 1))
    widened = covariance + covariance.diagonal().mean() * trend @ trend.T
    sizes, directions = eigh(widened, subset_by_index=(max(len(widened) - _DIRECTIONS, 0), len(widened) - 1))
    return np.asarray(directions * np.sqrt(np.maximum(sizes, 0)))


def measured_misses(estimator: Estimator, runs: Runs, point_of: Any, wanted: Floats) -> tuple[Floats, Floats]:
    """For each point, the sum of its runs' misses and their weight: their number, or for a ratio its denominator."""
    totals = np.array([[*columns.sum(axis=1), columns.shape[1]] for columns in estimator.columns(runs)])
    tops, weights = (np.bincount(point_of, column, len(wanted)) for column in totals.T[:2])
    return tops - wanted * weights, weights.astype(float)


def updated(misses: Floats, directions: Floats, sums: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The misses and the root of their covariance, given the runs' `sums` of misses with these `weights`."""
    residuals = sums - weights * misses
    if weights.min() < 0 or not weights.any() or not residuals.any():
        return misses, directions
    noise = residuals @ residuals / weights.sum()
    information, axes = np.linalg.eigh(directions.T * weights @ directions / noise)
    directions = directions @ axes
    scores, precisions = directions.T @ residuals / noise, np.maximum(information, 0) + 1 / _INFLATIONS[:, None]
    likelihoods = np.sum(scores**2 / precisions - np.log(precisions * _INFLATIONS[:, None]), axis=1)
    precision = precisions[np.argmax(likelihoods)]
    return misses + directions @ (scores / precision), directions / np.sqrt(precision)
