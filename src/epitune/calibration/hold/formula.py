"""Holds targets that are formulas, by solving them at every point."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import brentq, least_squares

from epitune.calibration.evaluation.axes import Axis
from epitune.calibration.evaluation.estimates import Estimator, Params
from epitune.platform.model.outputs import Floats

_PRECISION = 1e-14
_SECANT_STEPS, _GRID = 8, 17


class FormulaHold:
    """Every point starts from the fit, so its solution does not depend on the other points."""

    def __init__(self, estimators: Sequence[Estimator], axes: Sequence[Axis], start: Params) -> None:
        self._estimators, self._axes, self._start = estimators, axes, start
        self.parameters = tuple(axis.name for axis in axes)
        self._values = np.array([estimator.value for estimator in estimators])
        self._tolerances = np.array([estimator.tolerance for estimator in estimators])
        self._worst = np.zeros(len(estimators))

    def __call__(self, points: Sequence[Params]) -> dict[str, Floats]:
        solved = np.full((len(points), len(self._axes)), np.nan)
        for row, point in zip(solved, points, strict=True):
            values, misses = self._solve_one(point) if len(self._axes) == 1 else self._solve_several(point)
            if np.all(np.abs(misses) <= self._tolerances):
                row[:] = values
                self._worst = np.maximum(self._worst, np.abs(misses))
        return dict(zip(self.parameters, solved.T, strict=True))

    def summary(self) -> dict[str, float | str]:
        worst = int(np.argmax(self._worst / self._tolerances))
        return {
            "hold_target": " and ".join(f"{each} ± {each.tolerance:g}" for each in self._estimators),
            "hold_method": "exact formula",
            "hold_worst_miss": float(self._worst[worst]),
        }

    def _solve_one(self, point: Params) -> tuple[Sequence[float], Sequence[float]]:
        (axis,), (estimator,) = self._axes, self._estimators

        def miss(value: float) -> float:
            return estimator.formula({**point, axis.name: round(value) if axis.integer else value}) - estimator.value

        start = self._start[axis.name]
        found = None if axis.integer else _by_secant(miss, axis, start, estimator.value)
        value, left = found or _by_bracket(miss, axis, start)
        return [value], [left]

    def _solve_several(self, point: Params) -> tuple[Sequence[float], Floats]:
        def values(position: Floats) -> list[float]:
            return [axis.value(at) for axis, at in zip(self._axes, position, strict=True)]

        def misses(position: Floats) -> Floats:
            params = {**point, **dict(zip(self.parameters, values(position), strict=True))}
            return (np.array([each.formula(params) for each in self._estimators]) - self._values) / self._tolerances

        start = np.clip([axis.position(self._start[axis.name]) for axis in self._axes], 0, 1)
        found = least_squares(misses, start, bounds=(0, 1), xtol=_PRECISION, ftol=_PRECISION, gtol=_PRECISION)
        return values(found.x), found.fun * self._tolerances


def _by_secant(miss: Callable[[float], float], axis: Axis, start: float, target: float) -> tuple[float, float] | None:
    """The first step takes R0 as proportional to the parameter, which most often ends it. None if it strays."""
    before, miss_before, value = 0.0, -target, start
    for _ in range(_SECANT_STEPS):
        if not axis.low <= value <= axis.high:
            break
        if abs(left := miss(value)) <= _PRECISION * abs(target):
            return value, left
        if left == miss_before:
            break
        before, miss_before, value = value, left, value - left * (value - before) / (left - miss_before)
    return None


def _by_bracket(miss: Callable[[float], float], axis: Axis, start: float) -> tuple[float, float]:
    """The crossing nearest to `start`; with none, the value that comes nearest to the target."""
    misses = {value: miss(value) for value in sorted({start, *map(axis.value, np.linspace(0, 1, _GRID))})}
    if crossings := [pair for pair in itertools.pairwise(misses) if misses[pair[0]] * misses[pair[1]] < 0]:
        low, high = min(crossings, key=lambda pair: abs(sum(pair) / 2 - start))
        root = brentq(miss, low, high, xtol=0.25 if axis.integer else 1e-300, rtol=_PRECISION, disp=False)
        misses = {
            value: miss(value) for value in ({int(np.floor(root)), int(np.ceil(root))} if axis.integer else [root])
        }
    return min(misses.items(), key=lambda item: abs(item[1]))
