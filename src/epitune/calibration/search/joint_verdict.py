"""What a descent to several targets found: intervals, combinations left undetermined, or why the targets are unmet."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epitune.calibration.evaluation.fit_dataset import SIMULATION_ERROR, Solution
from epitune.calibration.evaluation.meter import Meter, Site
from epitune.calibration.root.exact import NUMERICAL_ERROR
from epitune.calibration.search.descent import Descent
from epitune.calibration.search.stencil import Stencil
from epitune.platform.errors import EpituneError, show_params, warn
from epitune.platform.model.outputs import Floats
from epitune.platform.model.space import Factor

# A combination is undetermined if its slope is not this many standard errors, or tolerances over the whole range.
_CLEAR_Z, _LEAST_SLOPE = 3.5, 3.0
_INVOLVED = 0.15


def solution_at(descent: Descent, check: Site, failure: str = "") -> Solution:
    """The descent's position, with intervals by the delta method."""
    axes, stencil = descent.axes, descent.stencil
    notes = [failure] if failure else []
    reaches = np.ones(len(axes))
    if stencil is not None:
        reaches = _reaches(descent, stencil)
        if (loose := undetermined(stencil)).size and not failure:
            involved = _involved(stencil, loose)
            reaches[involved] = 1.0
            notes.append(_undetermined_note(descent, loose, involved))
            warn(notes[-1])
    interval = {name: (value, value) for name, value in descent.fixed.items()}
    for axis, position, reach in zip(axes, descent.position, reaches, strict=True):
        interval[axis.name] = axis.value(position - reach), axis.value(position + reach)
        if reach < 1 and not 0 <= position - reach <= position + reach <= 1:
            notes.append(f"The interval ends at the edge of the range, {axis}, and may go on beyond it.")
    if descent.fixed:
        notes.append(f"The fit is for {show_params(descent.fixed)}. Other choices may meet the targets too.")
    meaning = SIMULATION_ERROR if descent.sds.any() or failure else NUMERICAL_ERROR
    return Solution(check.params, interval, check.estimates, not failure, notes, meaning)


def undetermined(stencil: Stencil) -> Floats:
    """The directions, one a row, in which the parameters can move with no clear effect on any target."""
    _, slopes, directions, errors = _principal(stencil)
    return directions[slopes < np.maximum(_CLEAR_Z * errors, _LEAST_SLOPE)]


def _principal(stencil: Stencil) -> tuple[Floats, Floats, Floats, Floats]:
    """The slopes' singular value decomposition, with a value and its standard error for every direction."""
    left, values, right = np.linalg.svd(stencil.slopes)
    count = len(values)
    errors = np.zeros(len(right))
    errors[:count] = np.linalg.norm(left[:, :count].T * stencil.rise_errors, axis=1)
    errors *= np.linalg.norm(stencil.to_wings @ right.T, axis=0)
    return left[:, :count], np.pad(values, (0, len(right) - count)), right, errors


def _reaches(descent: Descent, stencil: Stencil) -> Floats:
    """Half of each parameter's 95% interval. A slope counts for less as it nears its own error (Fieller 1954)."""
    left, slopes, right, errors = _principal(stencil)
    count = left.shape[1]
    sure = np.sqrt(np.maximum(slopes**2 - (1.96 * errors) ** 2, 1e-12))[:count]
    loose = (slopes < np.maximum(_CLEAR_Z * errors, _LEAST_SLOPE))[:count]
    inverse = right[:count].T / np.where(loose, np.maximum(sure, _LEAST_SLOPE), sure) @ left.T
    covariance = _correlation(descent.meter, descent.sites[0]) * np.outer(descent.errors, descent.errors)
    spread = np.sqrt(np.maximum(np.diag(inverse @ covariance @ inverse.T), 0))
    # What is left of the step, where a whole number, the end of a range or the budget cut it short.
    return np.minimum(1.96 * spread + np.abs(inverse @ descent.misses) + 1e-12, 1.0)


def _correlation(meter: Meter, site: Site) -> Floats:
    """Between the targets' errors, which share replicates within a group."""
    correlation = np.eye(len(meter.estimators))
    for group in meter.groups:
        deviations = np.array([meter.estimators[i].linearised(site.params, site.columns[i])[1] for i in group])
        unit = deviations / (np.linalg.norm(deviations, axis=1, keepdims=True) + 1e-300)
        correlation[np.ix_(group, group)] = unit @ unit.T * (1 - 1 / deviations.shape[1])
    np.fill_diagonal(correlation, 1.0)
    return correlation


def _involved(stencil: Stencil, loose: Floats) -> list[int]:
    """The parameters that the loose directions move by more than noise in the slopes would tilt them."""
    left, slopes, right, errors = _principal(stencil)
    clear = np.flatnonzero(slopes >= np.maximum(_CLEAR_Z * errors, _LEAST_SLOPE))
    inverse = right[clear].T / slopes[clear] @ left[:, clear].T
    tilts = np.linalg.norm(inverse * stencil.rise_errors, axis=1) * np.linalg.norm(stencil.to_wings @ loose.T)
    shares = np.linalg.norm(loose, axis=0)
    # At 95% only, since leaving out a loose parameter would give it too narrow an interval.
    least = np.maximum(np.minimum(1.96 * tilts, shares.max() / 2), _INVOLVED)
    return list(map(int, np.flatnonzero(shares > least)))


def _undetermined_note(descent: Descent, loose: Floats, involved: list[int]) -> str:
    names = [descent.axes[index].name for index in involved]
    if len(names) == 1:
        subject, how = names[0], "it moves no target clearly"
    elif len(loose) > 1:
        subject, how = f"{len(loose)} combinations of {_listed(names)}", "they move no target clearly"
    else:
        signs = np.sign(loose[0, involved] * loose[0, involved[0]])
        moves = [f"{'raising' if sign > 0 else 'lowering'} {name}" for name, sign in zip(names, signs, strict=True)]
        subject, how = f"a combination of {_listed(names)}", f"{_listed(moves)} together moves no target clearly"
    return (
        f"The targets leave {subject} undetermined: near the fit, {how}. The values returned are one solution of "
        "many. Add a target, tighten the tolerances, or set a parameter by with_params."
    )


def unmet(meter: Meter, factors: Sequence[Factor], stalled: Sequence[Descent]) -> EpituneError:
    """The error for descents that all came to rest short of the targets."""
    ranges = _listed([f"{factor.name} ({factor})" for factor in factors])
    rested = [descent for descent in stalled if descent.stencil is not None]
    if not rested:
        return EpituneError(
            f"A target is undefined across the ranges of {ranges}: its denominator is 0 in every replicate.\n"
            "Move the ranges in vary= to where the infection spreads."
        )
    best = min(rested, key=lambda descent: float(np.linalg.norm(descent.misses)))
    site = best.sites[0]
    gives = [f"{each.name} {estimate}" for each, estimate in zip(meter.estimators, site.estimates, strict=True)]
    nearest = f"The nearest found is {show_params(site.params)}, which gives {_listed(gives)}"
    if ends := [axis.name for axis, at in zip(best.axes, best.position, strict=True) if not 1e-9 < at < 1 - 1e-9]:
        nearest += f", with {_listed(ends)} at the end of {'its range' if len(ends) == 1 else 'their ranges'}"
    for index, estimator in enumerate(meter.estimators):
        low, high = _seen(meter, index)
        if not low - estimator.tolerance <= estimator.value <= high + estimator.tolerance:
            move = "lower" if estimator.value > high else "raise"
            return EpituneError(
                f"{estimator} is out of reach: the trials over {ranges} gave {estimator.name} from {low:.3g} to "
                f"{high:.3g}. {nearest}.\nWiden the ranges in vary= or {move} the target."
            )
    wanted = _listed([f"{estimator} ± {estimator.tolerance:g}" for estimator in meter.estimators])
    return EpituneError(
        f"The targets {wanted} conflict: no values of {ranges} were found that meet them together. {nearest}.\n"
        "Widen the tolerances or the ranges, vary another parameter, or drop a target."
    )


def _seen(meter: Meter, index: int) -> tuple[float, float]:
    """The least and greatest of a target over the trials, by each point's last and largest estimate."""
    latest = {id(trial.params): (trial.means, trial.errors) for trial in meter.evaluations}
    means, errors = np.array(list(latest.values()))[:, :, index].T
    return float(means[np.nanargmin(means + 2 * errors)]), float(means[np.nanargmax(means - 2 * errors)])


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
