"""Calibration to observed data. Optuna finds the region; local fits on fresh seeds decide, so luck never does."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from epitune.calibration.data.alignment import require_calendar
from epitune.calibration.data.dataset import replicated_data, series_dataset
from epitune.calibration.data.observed import Observed
from epitune.calibration.evaluation.axes import Axis, choice_position
from epitune.calibration.evaluation.estimates import Estimator, Params
from epitune.calibration.evaluation.fit_dataset import Solution, fit_dataset
from epitune.calibration.fit import Fit
from epitune.calibration.posterior.prior import Prior
from epitune.calibration.search.observed_cloud import moves_as_a_whole, regress_around
from epitune.calibration.search.observed_gauge import Gauge, OutOfBudget, Reading, Size
from epitune.calibration.search.observed_local import LocalFit
from epitune.calibration.search.observed_verdict import INTERVAL_MEANING, Verdict
from epitune.calibration.search.observed_weights import Blocks, RoughWeights, Weights
from epitune.platform.errors import EpituneError, show_params, warn, whole_number
from epitune.platform.model.seeds import stream_key
from epitune.platform.model.simulator import Simulator
from epitune.platform.model.space import Factor
from epitune.platform.runner import Runner

if TYPE_CHECKING:
    from optuna.samplers import BaseSampler

    from epitune.calibration.evaluation.trials import TrialLog

# Replicates a point in each stage, when the budget allows.
_SEARCH, _APPROACH, _REFINE, _FINAL_ARM, _FINAL_CENTRE = 8, 16, 150, 500, 1000
_SCATTER, _LEAST_SCATTER = 4000, 1000
_MOST_SCALAR_REPLICATES = 1_000_000
_SEARCH_BATCHES = 5
_STARTS, _MOST_STARTS = 3, 6
# A solution is a rival unless its deviance is higher by this much.
_RIVAL_DEVIANCE = 6.0


def fit_observed(
    runner: Runner,
    model: Simulator,
    *,
    factors: Sequence[Factor],
    targets: Sequence[Any],
    sampler: BaseSampler | None = None,
    budget: int | None = None,
    storage: Path | None = None,
    name: str = "calibration",
) -> Fit:
    """Fit `factors` to `targets`, of which at least one is an `Observed`. `budget` is the most replicates to spend."""
    from epitune.calibration.evaluation.trials import TrialLog

    observed = [target for target in targets if isinstance(target, Observed)]
    estimators = [Estimator(model, target) for target in targets if not isinstance(target, Observed)]
    require_calendar(model, observed)
    plan = _Plan.within(budget, len(factors), 1 + sum(not estimator.exact for estimator in estimators))
    rng = np.random.default_rng(stream_key(runner.seed, "observed/driver"))
    with TrialLog(factors, seed=runner.seed, sampler=sampler, storage=storage, name=name) as log:
        gauge = Gauge(runner, model, observed, estimators, log, plan.budget)
        search = _Search(gauge, factors, plan)
        trials = search.explore(log, rng)
        local, rivals = search.solve(trials)
        if not estimators:
            search.regress(local, trials[: len(trials) // 8], rng)
        check = search.check(local)
    weights = search.weigh(check, caution=1.0)
    replicated = replicated_data(gauge.panel, check.series, weights.sizes, rng)
    verdict = Verdict(gauge.panel, estimators, local, check, weights, replicated)
    failures = search.failures(local) + verdict.failures
    cautions = verdict.cautions + _rival_notes(rivals, verdict.interval, factors)
    for note in failures + cautions:
        warn(note)
    notes = failures + cautions + verdict.remarks
    solution = Solution(local.params, verdict.interval, check.estimates, not failures, notes, INTERVAL_MEANING)
    dataset = fit_dataset(solution, factors, estimators, gauge.evaluations)
    dataset.update(series_dataset(gauge.panel, check.series, replicated, weights.sizes))
    dataset["trial_loss"] = ("trial", [trial.value for trial in log.study.trials], {"long_name": "log squared miss"})
    params = dict(local.params)
    return Fit(
        params, verdict.interval, model.with_params(**params), dataset, log.study, tuple(targets), tuple(factors)
    )


@dataclass(frozen=True)
class _Plan:
    """`effort` is the share of each stage's usual replicates that the budget allows."""

    budget: float
    effort: float

    @classmethod
    def within(cls, budget: int | None, parameters: int, simulators: int) -> _Plan:
        if budget is None:
            return cls(math.inf, 1.0)
        least = 200 * (parameters + 1) * simulators
        if whole_number("budget", budget) < least:
            raise EpituneError(f"This fit to observed data needs a budget of at least {least:,}, but it is {budget:,}.")
        return cls(budget, min(budget / (12_000 * (parameters + 1) * simulators), 1.0))

    def count(self, usual: float) -> int:
        return max(round(usual * self.effort), 2)


class _Search:
    def __init__(self, gauge: Gauge, factors: Sequence[Factor], plan: _Plan) -> None:
        self._gauge, self._factors, self._plan = gauge, factors, plan
        self._axes = [Axis.of(factor) for factor in factors if not factor.choices]
        self._ran_out = False

    def explore(self, log: TrialLog, rng: np.random.Generator) -> list[Reading]:
        """Optuna's trials, best first. Without a sampler of the user's, the first batch is spread over the ranges."""
        from optuna.samplers import TPESampler

        gauge, count = self._gauge, 4 + 4 * min(len(self._factors), 6)
        size = Size(self._plan.count(_SEARCH), self._plan.count(2 * _SEARCH))
        readings: list[Reading] = []
        if log.sampler is None:
            points = self._spread(3 * count, rng)
            readings += gauge.read(points, [size] * len(points), "search", "scan")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sampler = log.sampler or TPESampler(seed=log.seed, multivariate=True, constant_liar=True)
        for batch in [count] * _SEARCH_BATCHES if readings else [3 * count] + [count] * _SEARCH_BATCHES:
            if readings and batch * gauge.cost(size) > gauge.left - 0.7 * self._plan.budget:
                break
            trials = log.ask(batch, sampler)
            readings += gauge.read([log.params(trial) for trial in trials], [size] * batch, "search", "search", trials)
        self._blocks = Blocks(gauge.panel, self._plan.count(_REFINE))
        return sorted(readings, key=gauge.loss)

    def solve(self, trials: Sequence[Reading]) -> tuple[LocalFit, list[Params]]:
        """The best local fit, and any others that fit about as well."""
        gauge, exact = self._gauge, self._gauge.panel.deterministic
        fits = [LocalFit(gauge, self._axes, start) for start in self._distinct(trials)]
        rivals: list[Params] = []
        # Something must be left for one measurement of slopes and for the check, however the rest goes.
        reserve = 0.0 if self._plan.budget == math.inf else self._plan.budget / 3
        gauge.left -= reserve
        try:
            fits = self._approach(fits)
            for fit in fits:
                size = self._size(_REFINE, fit.centre, 1 / 16)
                close = 1e-4 if exact and not fit.centre.errors.any() else 0.1 + 5 * len(self._axes) / size.series
                fit.descend(self.weigh, size, 40 if exact else 10, close, "refine")
            if len(fits) > 1:
                readings = self._read_again(fits, self._size(_FINAL_ARM, fits[0].centre, 1 / 16), "refine")
                deviances = [self.weigh(reading).deviance(reading) for reading in readings]
                order = np.argsort(deviances, kind="stable")
                rivals = [fits[at].params for at in order[1:] if deviances[at] < min(deviances) + _RIVAL_DEVIANCE]
                fits = [fits[order[0]]]
        except OutOfBudget:
            self._ran_out = True
        gauge.left += reserve
        self._polish(fits[0])
        return fits[0], rivals

    def regress(self, fit: LocalFit, leads: list[Reading], rng: np.random.Generator) -> None:
        """Replace the estimate and its covariance by those of `observed_cloud`, where that is called for."""
        gauge, weights = self._gauge, self.weigh(fit.centre)
        size, runs = self._size(_FINAL_ARM, fit.centre, 1.0), int(min(_SCATTER, gauge.left / 7))
        if not (self._axes and runs >= _LEAST_SCATTER and moves_as_a_whole(weights)):
            return
        if (found := regress_around(gauge, fit, weights, leads, runs, rng)) is None:
            return
        params = fit.params_at(found[0])
        sizes = self._affordable([size, size], gauge.left / 2)
        old, new = (
            (self.weigh(reading).misses(reading) ** 2).sum()
            for reading in gauge.read([fit.params, params], sizes, gauge.fresh_stream(), "refine")
        )
        # The middle of a bent ridge lies off the ridge, and would fit the data badly.
        if new < 1.5 * old + 2 * _RIVAL_DEVIANCE:
            fit.params, fit.covariance, fit.settled = params, found[1], True

    def check(self, fit: LocalFit) -> Reading:
        size = self._affordable([self._size(_FINAL_ARM, fit.centre, 1.0)], self._gauge.left)[0]
        return self._read_again([fit], size, "check")[0]

    def weigh(self, reading: Reading, caution: float = 3.0) -> Weights:
        return Weights(self._gauge, self._blocks, reading, len(self._axes), caution)

    def failures(self, fit: LocalFit) -> list[str]:
        if fit.settled:
            return []
        if self._ran_out or self._plan.effort < 1:
            return [f"The budget of {self._plan.budget:,} replicates ended before the fit had settled. Raise budget=."]
        return ["The fit did not settle: fresh seeds kept moving it. Narrow the ranges, or vary fewer parameters."]

    def _approach(self, fits: list[LocalFit]) -> list[LocalFit]:
        """Descend cheaply from each start, and keep those that end apart and not far behind the best."""
        gauge = self._gauge
        size, exact = Size(self._plan.count(_APPROACH), self._plan.count(4 * _APPROACH)), gauge.panel.deterministic
        for fit in fits:
            fit.descend(lambda reading: RoughWeights(gauge, reading), size, 25 if exact else 6, 0.5, "narrow")
        readings = self._read_again(fits, Size(4 * size.series, 4 * size.scalars), "narrow")
        ranked = sorted(zip(readings, fits, strict=True), key=lambda pair: gauge.loss(pair[0]))
        near = [reading for reading, _ in ranked if gauge.loss(reading) < gauge.loss(ranked[0][0]) + math.log(3)]
        kept = self._distinct(near)
        return [fit for reading, fit in ranked if any(reading is each for each in kept)]

    def _polish(self, fit: LocalFit) -> None:
        """The last steps, from the most replicates. The fit has settled if one is small beside its uncertainty."""
        gauge, arms = self._gauge, 2 * len(self._axes)
        for attempt in range(4):
            wanted = [self._size(_FINAL_CENTRE, fit.centre, 1.0)] + [self._size(_FINAL_ARM, fit.centre, 1 / 8)] * arms
            if attempt and sum(map(gauge.cost, wanted)) > gauge.left * 2 / 3:
                return
            centre, *_, arm = self._affordable([*wanted, Size(2, 2)][: max(arms + 1, 2)], gauge.left * 2 / 3)
            fit.measure(lambda reading: self.weigh(reading, 1.0), centre, arm, gauge.fresh_stream(), "refine")
            # An exact fit that has settled is where every step was tried and found worse.
            if fit.settled and gauge.panel.deterministic and not fit.centre.errors.any():
                return
            fit.settled = fit.take_step() < 1.0
            if fit.settled:
                return

    def _size(self, usual: int, reading: Reading, share: float) -> Size:
        """Enough for `usual` runs that take off, and `share` of what puts each scalar well inside its tolerance."""
        sds = np.array([estimate.sd for estimate in reading.estimates])
        needed = min(float(np.max((1.5 * sds / self._gauge.spreads) ** 2, initial=0.0)), _MOST_SCALAR_REPLICATES)
        scalars = max(round(min(needed, self._plan.budget / 6) * share), self._plan.count(4 * _APPROACH))
        return Size(self._plan.count(usual / max(reading.surviving, 0.25)), scalars)

    def _affordable(self, sizes: list[Size], budget: float) -> list[Size]:
        share = min(budget / sum(map(self._gauge.cost, sizes)), 1.0) * (1.0 if budget == math.inf else 0.9)
        return [Size(max(int(size.series * share), 2), max(int(size.scalars * share), 2)) for size in sizes]

    def _read_again(self, fits: Sequence[LocalFit], size: Size, stage: str) -> list[Reading]:
        return self._gauge.read([fit.params for fit in fits], [size] * len(fits), self._gauge.fresh_stream(), stage)

    def _distinct(self, readings: Sequence[Reading]) -> list[Reading]:
        """The first few that lie well apart, and the first with each other combination of choices."""
        kept: list[tuple[Reading, list[int], Any]] = []
        for reading in readings:
            choices = [choice_position(f, reading.params[f.name]) for f in self._factors if f.choices]
            position = np.array([axis.position(reading.params[axis.name]) for axis in self._axes])
            alike = [other for _, other_choices, other in kept if other_choices == choices]
            is_apart = all(np.linalg.norm(position - other) > 0.1 for other in alike)
            if len(kept) < (_STARTS if alike else _MOST_STARTS) and is_apart:
                kept.append((reading, choices, position))
        return [reading for reading, _, _ in kept]

    def _spread(self, count: int, rng: np.random.Generator) -> list[Params]:
        unit = Prior([Factor(factor.name, 0.0, 1.0) for factor in self._factors]).sample(count, rng)
        columns = [
            [factor.value(number) for number in factor.quantile(column)]
            if factor.choices or factor.distribution is not None
            else list(map(Axis.of(factor).value, column))
            for factor, column in zip(self._factors, unit.T, strict=True)
        ]
        return [
            {f.name: value for f, value in zip(self._factors, row, strict=True)} for row in zip(*columns, strict=True)
        ]


def _rival_notes(rivals: Sequence[Params], interval: dict[str, Any], factors: Sequence[Factor]) -> list[str]:
    def is_inside(factor: Factor, value: Any) -> bool:
        low, high = interval[factor.name]
        return (
            choice_position(factor, value) == choice_position(factor, low) if factor.choices else low <= value <= high
        )

    apart = [rival for rival in rivals if not all(is_inside(factor, rival[factor.name]) for factor in factors)]
    return [
        f"A solution outside the intervals fits about as well: {show_params(rival)}. study.posterior weighs them."
        for rival in apart[:2]
    ]
