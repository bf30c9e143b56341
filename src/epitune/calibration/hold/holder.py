"""`hold=fit`: the calibrated parameters, solved again at each point of a design so that the targets stay put."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epitune.calibration.evaluation.axes import Axis
from epitune.calibration.evaluation.estimates import Estimator, Params, target_names
from epitune.calibration.evaluation.targets import R0, Target
from epitune.calibration.fit import Fit
from epitune.calibration.hold import achieved
from epitune.calibration.hold.formula import FormulaSolver
from epitune.calibration.hold.simulated import SimulatedSolver
from epitune.calibration.hold.surface import identity_of
from epitune.platform.design import Design
from epitune.platform.errors import EpituneError, show_params
from epitune.platform.model.outputs import Floats, described
from epitune.platform.model.parameters import Parameter
from epitune.platform.model.simulator import Simulator
from epitune.platform.model.space import Factor, _factor, parse_vary
from epitune.platform.runner import Runner

# Below this share of its fitted value a parameter is as good as 0, which a log scale never reaches.
_LINEAR_BELOW = 0.02
_MOST_NAMED = 12


class OutOfReach(EpituneError):
    """`unreached` marks the points at which no value of the held parameters meets the targets."""

    unreached: NDArray[np.bool_]


@dataclass(frozen=True)
class Held:
    """`params` are the points, ready to run. The rest are arrays over the points, by parameter or by target.

    `miss` is from fresh seeds. It is NaN at a point of a large design that was not itself checked.
    """

    params: list[dict[str, Any]]
    values: Mapping[str, Floats]
    wanted: Mapping[str, Floats]
    miss: Mapping[str, Floats]
    miss_se: Mapping[str, Floats]
    numbers: NDArray[np.intp]  # the same for points that are the same


class Holding:
    """A fit whose targets are to be kept while `model` changes. It runs nothing.

    `parameters` are those solved for. `inputs` has the targets that may be set like parameters, with their values.
    """

    def __init__(self, fit: Fit, model: Simulator) -> None:
        _require_holdable(fit, model)
        self.fit, self.model, self.parameters = fit, model, tuple(fit.params)
        self.estimators = [Estimator(model, target) for target in fit.targets]
        self.axes = [_by_logarithms(Axis.of(factor), fit.params[factor.name]) for factor in fit._factors]
        self.targets = dict(zip(target_names(self.estimators), self.estimators, strict=True))
        self.inputs = {name: each.value for name, each in self.targets.items() if name not in model.parameters}

    @property
    def identity(self) -> list[Any]:
        """Plain values that decide the result."""
        targets = [[each.label, each.definition, each.value, each.tolerance] for each in self.estimators]
        return [dict(self.fit.params), self.fit.dataset.attrs.get("name"), targets, [str(axis) for axis in self.axes]]

    def attrs(self, name: str) -> dict[str, str]:
        target = self.targets[name]
        return described(target.meaning, target.label, target.units)

    def parse_vary(self, vary: Any) -> list[Factor]:
        """As for the model alone, but a target's name is an input too."""
        if not isinstance(vary, Mapping) or not vary:
            return parse_vary(self.model, vary)
        self.refuse_held(vary)
        own = {name: given for name, given in vary.items() if name not in self.inputs}
        factors = {factor.name: factor for factor in (parse_vary(self.model, own) if own else ())}
        return [factors.get(name) or self._target_factor(name, given) for name, given in vary.items()]

    def solver(self, runner: Runner, budget: int | None = None) -> HoldSolver:
        return HoldSolver(self, runner, budget)

    def refuse_held(self, names: Mapping[str, Any], where: str = "") -> None:
        for name in self.parameters:
            if name in names:
                targets = " or ".join(self.inputs)
                raise EpituneError(
                    f"{name} is the parameter that hold= solves for at each point, so it cannot be varied too, or "
                    f"set{where}. Take it out{f', set {targets} in its place' if targets else ''}, or leave out hold=."
                )

    def wanted(self, name: str, value: Any) -> float:
        """The value given for a target, checked."""
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise EpituneError(f"{name} must be a finite number, but it is {value!r:.80}.")
        if self.targets[name].definition and value <= 0:
            raise EpituneError(f"{name} must be above 0, but it is {value!r}.")
        return float(value)

    def _target_factor(self, name: str, given: Any) -> Factor:
        target = self.targets[name]
        if isinstance(given, list | range | np.ndarray):
            if len(given) < 2:
                raise EpituneError(f"{name} needs at least two choices to vary, but it has {given!r}.")
            return Factor(name, choices=tuple(self.wanted(name, each) for each in given), units=target.units)
        low = 0.0 if target.definition else -math.inf
        return _factor(
            self.model, Parameter(name, float, low, low_allowed=False, units=target.units), given, alone=False
        )


class HoldSolver:
    """Solves at any points, within `budget` replicates in all. `notes` are for the caller to warn of."""

    def __init__(self, holding: Holding, runner: Runner, budget: int | None) -> None:
        self.holding, self.budget, self._runner = holding, budget, runner
        self.parameters, self.inputs, self.parse_vary = holding.parameters, holding.inputs, holding.parse_vary
        self._solver: FormulaSolver | SimulatedSolver
        if all(estimator.exact for estimator in holding.estimators):
            self._solver = FormulaSolver(holding.estimators, holding.axes, holding.fit.params)
        else:
            self._solver = SimulatedSolver(runner, holding.estimators, holding.axes, holding.fit)
        self._rows: dict[Any, int] = {}
        self._points: list[Params] = []
        self._found = np.empty((3, 0, len(self.parameters)))  # values, misses and their errors, for each point

    @property
    def spent(self) -> int:
        return self._solver.spent

    @property
    def notes(self) -> list[str]:
        return self._solver.notes

    def solve(self, points: Sequence[Params], labels: Sequence[str] | None = None) -> Held:
        """A point has changes to the model's parameters, and values for any of `inputs`. `labels` name the points."""
        holding, rows = self.holding, []
        changes = [{name: value for name, value in point.items() if name not in self.inputs} for point in points]
        wanted = np.tile([each.value for each in holding.estimators], (len(points), 1))
        new = []
        for index, point in enumerate(points):
            holding.refuse_held(point, f" as it is in {labels[index]}" if labels else "")
            for column, name in enumerate(holding.targets):
                if name in self.inputs and name in point:
                    wanted[index, column] = holding.wanted(name, point[name])
            key = frozenset((n, identity_of(v)) for n, v in changes[index].items()), wanted[index].tobytes()
            if key not in self._rows:
                self._rows[key] = len(self._rows)
                self._points.append(point)  # alive, since some values are known by their ids
                new.append(index)
            rows.append(self._rows[key])
        if new:
            left = math.inf if self.budget is None else self.budget - self.spent
            found = self._solver.solve([changes[index] for index in new], wanted[new], left)
            self._found = np.concatenate([self._found, found], axis=1)
        values, miss, miss_se = self._found[:, rows]
        if (unreached := np.isnan(values).any(axis=1)).any():
            raise self._out_of_reach(points, labels, unreached)
        kinds = [round if axis.integer else float for axis in holding.axes]
        for params, row in zip(changes, values.tolist(), strict=True):
            params.update({name: kind(value) for name, kind, value in zip(self.parameters, kinds, row, strict=True)})
        aims, misses, errors = (dict(zip(holding.targets, table.T, strict=True)) for table in (wanted, miss, miss_se))
        return Held(changes, dict(zip(self.parameters, values.T, strict=True)), aims, misses, errors, np.array(rows))

    def expect_correction(self) -> bool:
        """Before solving, say that outputs will be corrected by `achieved`. False for formulas, which need none."""
        if isinstance(self._solver, SimulatedSolver):
            self._solver.is_corrected = True
        return isinstance(self._solver, SimulatedSolver)

    def achieved(self, points: Sequence[Params], request: Design) -> dict[str, tuple[Floats, Floats, Floats]]:
        """By target: its wanted and its achieved value at each of `points`, and a root of the latter's covariance.

        The points have been solved, and `request` has the runs made at each of them.
        """
        assert isinstance(self._solver, SimulatedSolver)
        held, found = self.solve(points), {}
        numbers, firsts, point_of = np.unique(held.numbers, return_index=True, return_inverse=True)
        misses, roots = self._solver.misses_at(numbers, self._found[0, numbers])
        self._found[1:] = np.nan  # these estimates take the place of the check's
        for column, (name, estimator) in enumerate(self.holding.targets.items()):
            wanted, miss, root = held.wanted[name][firsts], misses[:, column], roots[column]
            if estimator.is_in_every_run:
                runs = self._runner.run(self.holding.model, request, estimator.outputs)
                miss, root = achieved.updated(miss, root, *achieved.measured_misses(estimator, runs, point_of, wanted))
            self._found[1:, numbers, column] = miss, np.linalg.norm(root, axis=1)
            found[name] = wanted[point_of], (wanted + miss)[point_of], root[point_of]
        return found

    def summary(self) -> dict[str, float | str]:
        """Attributes for the result, once it has solved."""
        estimators, (_, miss, miss_se) = self.holding.estimators, self._found
        set_by_points = {name for point in self._points for name in self.inputs if name in point}
        targets = []
        for name, each in self.holding.targets.items():
            if isinstance(self._solver, SimulatedSolver) and self._solver.is_corrected:  # no tolerance is promised
                targets.append(f"{each.label} near each value given" if name in set_by_points else str(each))
            elif name in set_by_points:
                targets.append(f"{each.label} within {each.tolerance:g} of each value given")
            else:
                targets.append(f"{each} ± {each.tolerance:g}")
        summary: dict[str, float | str] = {"hold_target": " and ".join(targets), "hold_method": self._solver.method}
        if not np.isnan(miss).all():
            worst = np.unravel_index(np.nanargmax(np.abs(miss) / [each.tolerance for each in estimators]), miss.shape)
            summary["hold_worst_miss"] = abs(float(miss[worst]))
            if self.spent:
                summary["hold_worst_miss_se"] = float(miss_se[worst])
            if self.spent and len(estimators) > 1:
                summary["hold_worst_miss_in"] = estimators[worst[1]].label
        return summary | {"hold_replicates": self.spent} if self.spent else summary

    def _out_of_reach(
        self, points: Sequence[Params], labels: Sequence[str] | None, unreached: NDArray[np.bool_]
    ) -> OutOfReach:
        rows = np.flatnonzero(unreached)
        named = rows if len(rows) <= _MOST_NAMED or labels else rows[:3]
        places = "; ".join(labels[row] if labels else show_params(points[row]) or "the defaults" for row in named[:100])
        ranges = " and ".join(map(str, self.holding.axes))
        error = OutOfReach(
            f"The held target is out of reach at {len(rows):,} of {len(points):,} points"
            f"{':' if len(named[:100]) == len(rows) else '; for instance at'} {places}.\n"
            f"Leave those points out, or calibrate with a wider range than {ranges}."
        )
        error.unreached = unreached
        return error


def _by_logarithms(axis: Axis, fitted: float) -> Axis:
    """On a log scale a product of parameters, as most R0s nearly are, is a plane."""
    if axis.low < 0 or fitted == 0:
        return axis
    return dataclasses.replace(axis, log=True, shift=max(_LINEAR_BELOW * fitted - axis.low, 0.0))


def _require_holdable(fit: Fit, model: Simulator) -> None:
    if not isinstance(fit, Fit):
        raise EpituneError(f"hold= takes the fit that study.calibrate returned, but it is {fit!r:.80}.")
    names = ", ".join(fit.params)
    mend = "Calibrate one parameter to the target that matters, such as R0, starting from fit.model, and hold that fit."
    if "observation" in fit.dataset.dims or not all(isinstance(target, R0 | Target) for target in fit.targets):
        raise EpituneError(f"hold= keeps R0 or a Target fixed, but this fit is to an observed series.\n{mend}")
    if len(fit.targets) != len(fit.params):
        raise EpituneError(
            f"hold= needs one calibrated parameter for each target, but this fit has {len(fit.targets)} targets and "
            f"varies {names}.\n{mend}"
        )
    for factor in fit._factors:
        if factor.name not in model.parameters:
            raise EpituneError(
                f"hold= solves for {factor.name}, which {model.name} does not have. Give a fit of this model."
            )
        if factor.choices:
            raise EpituneError(
                f"hold= cannot solve for {factor.name}, which was calibrated over a list of choices.\n"
                "Calibrate over a (low, high) range, and hold that fit."
            )
    if not fit.converged:
        raise EpituneError(f"hold= needs a fit that has converged, but that of {names} has not. {fit.notes[0]}")
