"""What a search says of targets that it cannot meet, and of parameters that they leave open."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epitune.calibration.evaluation.estimates import Params
from epitune.calibration.evaluation.evaluator import Evaluator
from epitune.calibration.evaluation.fit_dataset import Solution
from epitune.calibration.evaluation.sampler import Result
from epitune.calibration.search.space import Space
from epitune.platform.errors import EpituneError, show_params
from epitune.platform.model.outputs import Floats
from epitune.platform.model.space import Factor

HISTORY_MATCHING = (
    "The parameters were found by history matching (Andrianakis et al. 2015): after each round of runs, "
    "Gaussian-process emulators ruled out the values that were implausible, and the next round ran those that remained."
)
# A parameter is named if the solutions differ in it by this share of what they do in the loosest.
_INVOLVED = 0.2
# Within this share of its range, a value is at the end of it.
_AT_AN_END = 1e-3


@dataclass(frozen=True)
class Conclusion:
    """`warnings` are those of the solution's notes that the user must see. `method` is for a methods section."""

    solution: Solution
    warnings: Sequence[str]
    undetermined: Sequence[str]
    method: str


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def choices_note(factors: Sequence[Factor], params: Params) -> list[str]:
    chosen = {factor.name: params[factor.name] for factor in factors if factor.choices}
    return [f"The fit is for {show_params(chosen)}. Other choices may meet the targets too."] if chosen else []


def undetermined_note(space: Space, spreads: Floats, solutions: Floats) -> tuple[str, list[str]]:
    """The note, and the parameters that it names. `spreads` are how far the `solutions` differ in each."""
    involved = np.flatnonzero(spreads >= _INVOLVED * spreads.max())
    names = [space.factors[index].name for index in involved]
    subject, how = f"a combination of {listed(names)}", "values far apart meet them about as well"
    if len(names) == 1:
        subject = names[0]
    elif len(names) == 2:
        together = np.cov(solutions[:, involved].T)[0, 1] > 0
        how = f"raising {names[0]} and {'raising' if together else 'lowering'} {names[1]} meets them about as well"
    return (
        f"The targets leave {subject} undetermined: {how}. The values returned are one solution, and the intervals "
        "hold every solution found plausible. Add a target, tighten the tolerances, or set a parameter by with_params."
    ), names


def undefined_error(factors: Sequence[Factor]) -> EpituneError:
    return EpituneError(
        f"A target is undefined across the ranges of {_ranges(factors)}: its denominator is 0 in every replicate.\n"
        "Move the ranges in vary= to where the infection spreads."
    )


def unmet_error(evaluator: Evaluator, space: Space, results: Sequence[Result]) -> EpituneError:
    """For a search that came to rest short of the targets."""
    known = [result for result in results if np.isfinite(result.means).all()]
    if not known:
        return undefined_error(space.factors)
    means, estimators = np.array([result.means for result in known]), evaluator.estimators
    # A few replicates do not show their own error, so the largest trial's SD stands in where it is greater.
    sds, counts = np.array([[(each.sd, max(each.replicates, 1)) for each in result.estimates] for result in known]).T
    errors = (np.maximum(sds, sds[:, counts.sum(axis=0).argmax(), None]) / np.sqrt(counts)).T
    best = known[
        np.argmin(np.linalg.norm((np.abs(means - evaluator.values) + 3 * errors) / evaluator.tolerances, axis=1))
    ]
    gives = [f"{each.label} {estimate}" for each, estimate in zip(estimators, best.estimates, strict=True)]
    nearest = f"The nearest found is {show_params(best.params)}, which gives {listed(gives)}"
    at_an_end = np.abs(space.locate([best.params])[0] - 0.5) > 0.5 - _AT_AN_END
    if ends := [factor.name for factor, at in zip(space.factors, at_an_end, strict=True) if at]:
        nearest += f", with {listed(ends)} at the end of {'its range' if len(ends) == 1 else 'their ranges'}"
    if left_out := len(results) - len(known):
        nearest += f". {left_out:,} of {len(results):,} trials gave no value, and places like them were avoided"
    for estimator, values, reach in zip(estimators, means.T, 2 * errors.T, strict=True):
        low, high = values[np.argmin(values + reach)], values[np.argmax(values - reach)]
        if not low - estimator.tolerance <= estimator.value <= high + estimator.tolerance:
            return EpituneError(
                f"{estimator} is out of reach: the trials over {_ranges(space.factors)} gave {estimator.label} from "
                f"{low:.3g} to {high:.3g}. {nearest}.\n"
                f"Widen the ranges in vary= or {'lower' if estimator.value > high else 'raise'} the target."
            )
    wanted = listed([f"{estimator} ± {estimator.tolerance:g}" for estimator in estimators])
    return EpituneError(
        f"The targets {wanted} conflict: no values of {_ranges(space.factors)} were found that meet them together. "
        f"{nearest}.\nWiden the tolerances or the ranges, vary another parameter, or drop a target."
    )


def _ranges(factors: Sequence[Factor]) -> str:
    return listed([f"{factor.name} ({factor})" for factor in factors])
