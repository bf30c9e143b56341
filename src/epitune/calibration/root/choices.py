"""Targets met by one of a list of choices. The choices race: replicates double for those not yet ruled out."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from epitune.calibration.evaluation.estimates import (
    CHECK_SE,
    CONFIDENCE,
    FINEST_SE,
    LEAST_CHECK,
    RUNS_FOR_RARE_EVENTS,
    Estimator,
    chance_within,
    least_replicates,
    rare_event_notes,
)
from epitune.calibration.evaluation.evaluator import Evaluator
from epitune.calibration.evaluation.fit_dataset import Solution
from epitune.calibration.evaluation.sampler import Proposal, Result, latest, spent
from epitune.calibration.root.response import Steps
from epitune.calibration.root.sampler import SteppedSampler
from epitune.platform.errors import EpituneError, show_params
from epitune.platform.model.space import Factor, accepted, refusal

# A choice that is ruled out never comes back, and each is tested round after round.
_RULED_OUT_Z = 4.0
_MOST_LISTED, _MOST_COMBINATIONS = 8, 1000
# A ratio's denominator may only be rare.
_RUNS_TO_CALL_UNDEFINED = 1024
# The share of a budget that is kept for the check.
_CHECK_SHARE = 0.2


class ChoiceRace(SteppedSampler):
    """Finds the option that meets every target (racing: Maron and Moore 1993)."""

    method = (
        "The choices were raced: replicates were doubled for those not yet ruled out, until one met every target "
        "(Maron and Moore 1993)."
    )

    def __init__(self, factors: Sequence[Factor], evaluator: Evaluator, budget: int, **options: Any) -> None:
        super().__init__(factors, **options)
        if (count := math.prod(len(factor.choices) for factor in factors)) > _MOST_COMBINATIONS:
            raise EpituneError(f"vary= lists {count:,} combinations of choices. Give at most 1,000, or give ranges.")
        names = [factor.name for factor in factors]
        listed = [dict(zip(names, each, strict=True)) for each in itertools.product(*(f.choices for f in factors))]
        self._options = list(itertools.compress(listed, accepted(evaluator.model, listed)))
        if not self._options:
            raise EpituneError(f"{evaluator.model.name} refuses every choice. {refusal(evaluator.model, listed[0])}")
        self._estimators, self._budget, self._width = evaluator.estimators, budget, max(len(evaluator.groups), 1)
        self._random = any(each.random for each in self._estimators)
        least = self._width * (2 * (len(self._options) + 1) if self._random else len(self._options))
        if evaluator.groups and budget < least:
            raise EpituneError(f"budget={budget} is too small for {len(self._options)} choices: give at least {least}.")

    def update(self, results: Sequence[Result]) -> None:
        self._latest, self._left = latest(results), self._budget - spent(results)

    def steps(self) -> Steps[Solution]:
        budget, width, estimators = self._budget, self._width, self._estimators
        count, failure = max(int(min(4, budget / (2 * width * len(self._options)))), 2), ""
        yield [Proposal(option, count, "scan") for option in self._options]
        streams = {result.stream for result in self._latest}
        while True:
            standings = {
                each: _Standing(estimators, each, self._latest) for each in self._latest if each.stream in streams
            }
            running = [result for result, standing in standings.items() if not standing.ruled_out]
            if not running:
                raise _none_meets(estimators, self._latest)
            streams = {result.stream for result in running}
            best = max(running, key=lambda result: (standings[result].met, -standings[result].worst_miss))
            done = max(estimate.replicates for estimate in best.estimates)
            if standings[best].met:
                break
            if all(standings[result].settled for result in running):
                failure = "The nearest choice is at the edge of the tolerance."
                break
            count = int(min(max(done, 4), (self._left - _CHECK_SHARE * budget) / (width * len(running))))
            if count < 2:
                failure = f"The budget of {budget:,.0f} replicates ran out. Raise budget=, or widen the tolerance."
                break
            yield [result.more(count, "refine") for result in running]
        check, notes = best, []
        if self._random:
            count = max(int(min(max(standings[best].check_size, RUNS_FOR_RARE_EVENTS - done), self._left / width)), 2)
            yield [Proposal(best.params, count, "check", "check")]
            check, notes = self._latest[-1], rare_event_notes(done + count)
            for target, found, known in zip(estimators, check.estimates, best.estimates, strict=True):
                error = max(min(found.sd, 2 * known.sd), target.least_sd([known])) / math.sqrt(count)
                if not failure and not abs(found.mean - target.value) <= target.tolerance + 3 * error:
                    failure = "The check on fresh seeds missed the target."
        if others := [show_params(result.params) for result in running if result is not best]:
            notes.insert(0, f"Other choices were not ruled out: {'; '.join(others[:_MOST_LISTED])}.")
        interval = {name: _span(value, [each.params[name] for each in running]) for name, value in best.params.items()}
        notes = [failure, *notes] if failure else notes
        return Solution(
            best.params, interval, check.estimates, not failure, notes, "range of the choices not ruled out"
        )


class _Standing:
    """One option against all targets, in tolerances."""

    def __init__(self, estimators: Sequence[Estimator], result: Result, results: Sequence[Result]) -> None:
        chance, trusted = 1.0, True
        self.ruled_out, self.settled, self.worst_miss, self.check_size = False, True, 0.0, float(LEAST_CHECK)
        for index, (estimator, estimate) in enumerate(zip(estimators, result.estimates, strict=True)):
            certain = not estimator.random
            if math.isnan(estimate.mean):
                self.ruled_out |= certain or not 0 < estimate.replicates < _RUNS_TO_CALL_UNDEFINED
                self.worst_miss, self.settled, trusted = math.inf, False, False
                continue
            miss = abs(estimate.mean - estimator.value) / estimator.tolerance
            sd = max(estimate.sd, estimator.least_sd(each.estimates[index] for each in results)) / estimator.tolerance
            count = math.inf if certain else estimate.replicates
            se = sd / math.sqrt(count)
            chance *= chance_within(miss, se, count - 1)
            trusted &= count >= max(least_replicates(sd, estimate.skew), estimator.fewest_replicates)
            known = count >= max(
                least_replicates(sd / max(miss - 1, 1.0), estimate.skew), 2 * estimator.fewest_replicates
            )
            self.ruled_out |= known and miss - 1 > (_RULED_OUT_Z * se if se > FINEST_SE else 0)
            self.settled &= known and se <= FINEST_SE
            self.worst_miss = max(self.worst_miss, miss)
            self.check_size = max(self.check_size, (sd / CHECK_SE) ** 2)
        self.met = trusted and chance >= CONFIDENCE


def _span(value: Any, values: Sequence[Any]) -> tuple[Any, Any]:
    return (min(values), max(values)) if all(isinstance(each, numbers.Real) for each in values) else (value, value)


def _none_meets(estimators: Sequence[Estimator], results: Sequence[Result]) -> EpituneError:
    wanted = " and ".join(f"{estimator} ± {estimator.tolerance:g}" for estimator in estimators)
    nearest = sorted(results, key=lambda result: np.nan_to_num(result.loss, nan=math.inf))[:_MOST_LISTED]
    seen = "; ".join(f"{show_params(each.params)} gives {' and '.join(map(str, each.estimates))}" for each in nearest)
    return EpituneError(
        f"{wanted} is out of reach of every choice: {seen}.\n"
        "Add choices, give a (low, high) range in vary=, or widen the tolerance."
    )
