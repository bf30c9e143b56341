"""`hold=fit`: the calibrated parameters, solved again at each point of a design so that the targets stay put."""

from __future__ import annotations

import dataclasses
from typing import Any

from epitune.calibration.evaluation.axes import Axis
from epitune.calibration.evaluation.estimates import Estimator
from epitune.calibration.evaluation.targets import R0, Target
from epitune.calibration.fit import Fit
from epitune.calibration.hold.formula import FormulaHold
from epitune.calibration.hold.surface import SurfaceHold
from epitune.platform.errors import EpituneError
from epitune.platform.model.simulator import Simulator
from epitune.platform.model.space import parse_vary
from epitune.platform.runner import Runner

# Below this share of its fitted value a parameter is as good as 0, which a log scale never reaches.
_LINEAR_BELOW = 0.02


def holder(runner: Runner, fit: Fit, model: Simulator, vary: Any) -> FormulaHold | SurfaceHold:
    """What keeps the targets of `fit` while `vary` changes `model`. It runs nothing until it is called."""
    parse_vary(model, vary)
    _require_holdable(fit)
    estimators = [Estimator(model, target) for target in fit.targets]
    axes = [_by_logarithms(Axis.of(factor), fit.params[factor.name]) for factor in fit._factors]
    if all(estimator.exact for estimator in estimators):
        return FormulaHold(estimators, axes, fit.params)
    return SurfaceHold(runner, estimators, axes, fit)


def _by_logarithms(axis: Axis, fitted: float) -> Axis:
    """On a log scale a product of parameters, as most R0s nearly are, is a plane."""
    if axis.low < 0 or fitted == 0:
        return axis
    return dataclasses.replace(axis, log=True, shift=max(_LINEAR_BELOW * fitted - axis.low, 0.0))


def _require_holdable(fit: Fit) -> None:
    names = ", ".join(fit.params)
    mend = "Calibrate one parameter to the target that matters, such as R0, starting from fit.model, and hold that fit."
    if not all(isinstance(target, R0 | Target) for target in fit.targets):
        raise EpituneError(f"hold= keeps R0 or a Target fixed, but this fit is to an observed series.\n{mend}")
    if len(fit.targets) != len(fit.params):
        raise EpituneError(
            f"hold= needs one calibrated parameter for each target, but this fit has {len(fit.targets)} targets and "
            f"varies {names}.\n{mend}"
        )
    for factor in fit._factors:
        if factor.choices:
            raise EpituneError(
                f"hold= cannot solve for {factor.name}, which was calibrated over a list of choices.\n"
                "Calibrate over a (low, high) range, and hold that fit."
            )
    if not fit.converged:
        raise EpituneError(f"hold= needs a fit that has converged, but that of {names} has not. {fit.notes[0]}")
