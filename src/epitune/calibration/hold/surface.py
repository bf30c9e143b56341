"""Simulated targets as Gaussian processes over the held parameters and the other inputs, and their inverse.

A positive target is emulated by its logarithm, on which a product of parameters is a plane. As in a generalised linear
model, a noisy mean enters through the logarithm's tangent, which keeps it unbiased (McCullagh and Nelder 1989).
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epitune.calibration.evaluation.estimates import Estimate, Estimator, Params
from epitune.emulation import GaussianProcess, space_filling
from epitune.emulation.noise import NoiseModel
from epitune.platform.model.outputs import Floats

# Added before a logarithm is taken, as a share of the least value wanted, since an outbreak may give exactly 0.
_SHIFT = 0.05
# The tangent is never taken further than this many standard errors from a trial's own mean.
_NEAR_Z = 3.0
# The first fit takes its tangents at the aims, and the second at the first's means. A third changes little.
_REWEIGHTINGS = 2
# A run beyond the values wanted should give the slope, not the level. So it gains as error this share of its distance
# past so many tolerances.
_BEND, _STRAIGHT = 0.25, 5.0
# In tolerances: the least error of a run, and the miss at which the inverse counts as found.
_LEAST_ERROR, _SOLVED = 0.01, 0.005
# A number and its logarithm are nearly the same feature.
_RIDGE = 1e-4
_NEWTON_STEPS, _LONGEST_STEP, _STARTS = 25, 0.25, 16


@dataclass(frozen=True)
class Trial:
    """Runs at `position` of the held parameters, with the changes of point `row`, which were aimed at its targets."""

    row: int
    position: Floats
    estimates: Sequence[Estimate]


class TargetSurface:
    """One target. `inputs` has each trial's position and then its point's features, and `aims` what it was to give."""

    def __init__(
        self, estimator: Estimator, inputs: Floats, estimates: Sequence[Estimate], aims: Floats, usual_sd: float
    ) -> None:
        columns = [(each.mean, each.sd, max(each.replicates, 1), abs(each.denominator)) for each in estimates]
        means, sds, replicates, denominators = np.array(columns).T
        self._tolerance = estimator.tolerance
        self._shift = _SHIFT * aims.min() if means.min() >= 0 and aims.min() > 0 else None
        # A ratio weighs as much as its denominator, so that neighbours pool without the bias of a small sample.
        ratio = len(estimator.outputs) == 2
        run = np.array([ratio and not math.isnan(each.residual) for each in estimates])
        weights = np.where(run, denominators / (denominators[run].mean() if run.any() else 1), 1.0)
        self._centre, self._least = inputs.mean(axis=0), estimator.least_sd(estimates) ** 2
        squares, freedom = sds**2 * weights, replicates - 1
        if freedom.sum() < len(freedom):
            squares, freedom = np.full(len(means), usual_sd**2), np.ones(len(means))
        # Noise and tangent follow the fitted mean: a trial's own would tie its weight to its luck.
        errors = np.sqrt(np.maximum(squares, np.average(squares, weights=freedom)) / replicates)
        fitted, earlier = aims, None
        for _ in range(_REWEIGHTINGS):
            levels = np.clip(fitted, means - _NEAR_Z * errors, means + _NEAR_Z * errors)
            self._noise = NoiseModel(inputs - self._centre, levels, squares, freedom)
            errors = self.sds(inputs, levels) * self._tolerance / np.sqrt(replicates * weights)
            levels = np.clip(fitted, means - _NEAR_Z * errors, means + _NEAR_Z * errors)
            values = self._link(levels) + self._slope(levels) * (means - levels)
            beyond = self._link(levels) - self._link(np.clip(levels, aims.min(), aims.max()))
            beyond = np.maximum(np.abs(beyond) - _STRAIGHT * self.unit(aims), 0)
            noise = (self._slope(levels) * np.maximum(errors, _LEAST_ERROR * self._tolerance)) ** 2
            self.process = earlier = GaussianProcess(inputs, values, noise + (_BEND * beyond) ** 2, like=earlier)
            fitted = self.process.mean(inputs)
            fitted = fitted if self._shift is None else np.maximum(np.exp(fitted) - self._shift, 0)

    def sds(self, inputs: Floats, levels: Floats) -> Floats:
        """One run's SD where the target has these values, in tolerances."""
        return np.sqrt(np.maximum(self._noise(inputs - self._centre, levels), self._least)) / self._tolerance

    def unit(self, wanted: Floats) -> Floats:
        """The tolerance, on the process's scale."""
        return self._slope(wanted) * self._tolerance

    def misses(self, inputs: Floats, wanted: Floats) -> Floats:
        return (self.process.mean(inputs) - self._link(wanted)) / self.unit(wanted)

    def _link(self, means: Floats) -> Floats:
        return means if self._shift is None else np.log(means + self._shift)

    def _slope(self, means: Floats) -> Floats:
        return np.ones(len(means)) if self._shift is None else 1 / (means + self._shift)


class Surface:
    """All targets, at points that are rows of `features` and `wanted`. Misses and errors are in tolerances.

    Positions are taken from the plane that `tilt` gives each point. The targets vary little along the solutions, so a
    plane near those lets distant points share their runs.
    """

    def __init__(
        self,
        estimators: Sequence[Estimator],
        trials: Sequence[Trial],
        features: Floats,
        wanted: Floats,
        sds: Floats,
        tilt: Floats,
    ) -> None:
        self._features, self._wanted, self._plane, self.targets = features, wanted, features @ tilt, []
        for index, estimator in enumerate(estimators):
            known = [trial for trial in trials if not math.isnan(trial.estimates[index].mean)]
            rows, estimates = np.array([trial.row for trial in known]), [trial.estimates[index] for trial in known]
            inputs = self.inputs(rows, np.array([trial.position for trial in known]))
            usual_sd = sds[index] * estimator.tolerance
            self.targets.append(TargetSurface(estimator, inputs, estimates, wanted[rows, index], usual_sd))

    def inputs(self, rows: Any, positions: Floats) -> Floats:
        return np.hstack([positions - self._plane[rows], self._features[rows]])

    def misses(self, rows: Any, positions: Floats) -> Floats:
        return np.column_stack([each.misses(x, aims) for each, x, aims in self._each(rows, positions)])

    def errors(self, rows: Any, positions: Floats) -> Floats:
        parts = self._each(rows, positions)
        return np.column_stack([np.sqrt(each.process.variance(x)) / each.unit(aims) for each, x, aims in parts])

    def sds(self, rows: Any, positions: Floats) -> Floats:
        return np.column_stack([each.sds(x, aims) for each, x, aims in self._each(rows, positions)])

    def covariances(self, rows: Any, positions: Floats) -> list[Floats]:
        parts = self._each(rows, positions)
        return [each.process.covariance(x) / np.outer(each.unit(aims), each.unit(aims)) for each, x, aims in parts]

    def steps(self, rows: Any, positions: Floats, changes: Floats) -> Floats:
        """The moves that would change the misses by so much. A parameter at an end does not move beyond it."""
        count, parts = positions.shape[1], self._each(rows, positions)
        slopes = np.stack(
            [each.process.gradient(x)[:, :count] / each.unit(aims)[:, None] for each, x, aims in parts], 1
        )
        free = (np.linalg.pinv(slopes) @ changes[..., None])[..., 0]
        blocked = ((positions <= 0) & (free < 0)) | ((positions >= 1) & (free > 0))
        steps = (np.linalg.pinv(slopes * ~blocked[:, None]) @ changes[..., None])[..., 0]
        return steps / np.maximum(np.abs(steps).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)

    def solve(self, rows: Any, start: Floats) -> Floats:
        """The positions that miss least: by Newton's method from `start`, or else from the best of a scatter."""
        positions, losses = self._descend(rows, np.tile(start, (len(rows), 1)))
        if (stuck := np.flatnonzero(losses > 1)).size:
            starts = space_filling(_STARTS * len(start), len(start), seed=0)
            scatter = [self._losses(rows[stuck], np.tile(each, (len(stuck), 1))) for each in starts]
            others, other_losses = self._descend(rows[stuck], starts[np.argmin(scatter, axis=0)])
            better = other_losses < losses[stuck]
            positions[stuck[better]] = others[better]
        return positions

    def tilt(self, rows: Any, positions: Floats) -> Floats:
        """The slopes of these solutions by the features, for given values of the targets."""
        wanted = self._wanted[rows] / np.maximum(np.ptp(self._wanted[rows], axis=0), 1e-300)
        design = np.hstack([self._features[rows], wanted - wanted[0]])
        design -= design.mean(axis=0)
        moments = design.T @ design + _RIDGE * len(rows) * np.eye(design.shape[1])
        return np.linalg.solve(moments, design.T @ positions)[: self._features.shape[1]]

    def _descend(self, rows: Any, positions: Floats) -> tuple[Floats, Floats]:
        misses, shares = self.misses(rows, positions), np.ones(len(rows))
        for _ in range(_NEWTON_STEPS):
            moving = np.flatnonzero((np.abs(misses).max(axis=1) > _SOLVED) & (shares > _SOLVED))
            if not moving.size:
                break
            steps = shares[moving, None] * self.steps(rows[moving], positions[moving], -misses[moving])
            tried = np.clip(positions[moving] + steps, 0, 1)
            found = self.misses(rows[moving], tried)
            better = (found**2).sum(axis=1) < (misses[moving] ** 2).sum(axis=1)
            positions[moving[better]], misses[moving[better]] = tried[better], found[better]
            shares[moving] = np.where(better, np.minimum(2 * shares[moving], 1), shares[moving] / 4)
        return positions, (misses**2).sum(axis=1)

    def _losses(self, rows: Any, positions: Floats) -> Floats:
        return (self.misses(rows, positions) ** 2).sum(axis=1)

    def _each(self, rows: Any, positions: Floats) -> list[tuple[TargetSurface, Floats, Floats]]:
        inputs = self.inputs(rows, positions)
        return [(target, inputs, aims) for target, aims in zip(self.targets, self._wanted[rows].T, strict=True)]


def features_of(points: Sequence[Params], defaults: Mapping[str, Any]) -> Floats:
    """Columns from 0 to 1: each number, its logarithm if it is positive, and an indicator for each other choice."""
    columns: list[Floats] = []
    for name in dict.fromkeys(name for point in points for name in point):
        values = [point[name] if name in point else defaults.get(name) for point in points]
        if all(isinstance(value, numbers.Real) and math.isfinite(value) for value in values):
            columns.append(column := np.array(values, dtype=float))
            if column.min() > 0 and len(np.unique(column)) > 2:
                columns.append(np.log(column))
        else:
            levels: dict[Any, int] = {}
            codes = np.array([levels.setdefault(identity_of(value), len(levels)) for value in values])
            columns += [(codes == level).astype(float) for level in range(len(levels) == 2, len(levels))]
    scaled = [(column - column.min()) / np.ptp(column) for column in columns if np.ptp(column) > 0]
    return np.column_stack(scaled) if scaled else np.empty((len(points), 0))


def identity_of(value: Any) -> Any:
    """The same for equal values, and hashable."""
    if isinstance(value, list | tuple):
        return tuple(map(identity_of, value))
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    return value if isinstance(value, numbers.Number | str | None) else (Hashable, id(value))
