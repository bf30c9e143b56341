"""Holds targets that are formulas, by solving them at every point."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import brentq, least_squares

from epitune.calibration.evaluation.axes import Axis, last_accepted
from epitune.calibration.evaluation.estimates import Estimator, Params
from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats
from epitune.platform.model.space import refusal

_PRECISION = 1e-14
_SECANT_STEPS, _GRID = 8, 17
# The miss, in tolerances, that keeps a step away from what validators refuse.
_REFUSED = 1e12


class FormulaSolver:
    """Every point starts from the fit, so its solution does not depend on the other points."""

    method, spent = "exact formula", 0

    def __init__(self, estimators: Sequence[Estimator], axes: Sequence[Axis], start: Params) -> None:
        self._estimators, self._axes, self._start = estimators, axes, start
        self._tolerances = np.array([estimator.tolerance for estimator in estimators])
        self.notes: list[str] = []

    def solve(self, points: Sequence[Params], wanted: Floats, budget: float) -> Floats:
        """Values, misses and the misses' errors, each with a row for each point. Out of reach, the values are NaN."""
        found = np.zeros((3, len(points), len(self._axes)))
        solve = self._solve_one if len(self._axes) == 1 else self._solve_several
        for row, point in enumerate(points):
            found[:2, row] = solve(point, wanted[row])
        found[0, ~np.all(np.abs(found[1]) <= self._tolerances, axis=1)] = np.nan
        return found

    def _formulas(self, params: Params) -> list[float]:
        """NaN where the model's validators refuse the point."""
        try:
            return [estimator.formula(params) for estimator in self._estimators]
        except EpituneError:
            if refusal(self._estimators[0].model, params) is None:
                raise
            return [math.nan] * len(self._estimators)

    def _solve_one(self, point: Params, wanted: Floats) -> tuple[Sequence[float], Sequence[float]]:
        (axis,), target = self._axes, float(wanted[0])

        def miss(value: float) -> float:
            return self._formulas({**point, axis.name: round(value) if axis.integer else value})[0] - target

        start = self._start[axis.name]
        found = None if axis.integer else _by_secant(miss, axis, start, target)
        value, left = found or _by_bracket(miss, axis, start)
        return [value], [left]

    def _solve_several(self, point: Params, wanted: Floats) -> tuple[Sequence[float], Floats]:
        def values(position: Floats) -> dict[str, float]:
            return {axis.name: axis.value(at) for axis, at in zip(self._axes, position, strict=True)}

        def misses(position: Floats) -> Floats:
            found = (np.array(self._formulas({**point, **values(position)})) - wanted) / self._tolerances
            return np.where(np.isnan(found), _REFUSED, found)

        start = np.clip([axis.position(self._start[axis.name]) for axis in self._axes], 0, 1)
        found = least_squares(misses, start, bounds=(0, 1), xtol=_PRECISION, ftol=_PRECISION, gtol=_PRECISION)
        return list(values(found.x).values()), found.fun * self._tolerances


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
    for pair in list(itertools.pairwise(misses)):
        if math.isnan(misses[pair[0]]) != math.isnan(misses[pair[1]]):
            inside, outside = pair[:: -1 if math.isnan(misses[pair[0]]) else 1]
            edge = last_accepted(lambda value: not math.isnan(miss(value)), inside, outside)
            misses[edge] = miss(edge)
    misses = dict(sorted(misses.items()))
    if crossings := [pair for pair in itertools.pairwise(misses) if misses[pair[0]] * misses[pair[1]] < 0]:
        low, high = min(crossings, key=lambda pair: abs(sum(pair) / 2 - start))
        root = brentq(miss, low, high, xtol=0.25 if axis.integer else 1e-300, rtol=_PRECISION, disp=False)
        misses = {
            value: miss(value) for value in ({int(np.floor(root)), int(np.ceil(root))} if axis.integer else [root])
        }
    return min(misses.items(), key=lambda item: math.inf if math.isnan(item[1]) else abs(item[1]))
