"""The base of Epitune's Optuna samplers, which plan a batch at a time from the finished trials of their study.

A trial's user attributes hold what was asked (`stage`, `batch`, `stream`) and what was found (`replicates`, and for
each target `mean`, `se` and the rest of its `estimates`), so a sampler needs nothing but the study.
"""

from __future__ import annotations

import abc
import dataclasses
import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.trial import FrozenTrial, Trial, TrialState

from epitune.calibration.evaluation.axes import Axis, choice_position
from epitune.calibration.evaluation.estimates import Estimate, Params
from epitune.calibration.evaluation.evaluator import Replicates
from epitune.platform.errors import show_value
from epitune.platform.model.outputs import Floats
from epitune.platform.model.space import Factor


@dataclass(frozen=True)
class Proposal:
    """One trial to run. With `params` of None, the sampler's `explorer` chooses them.

    Trials on one `stream` share their random numbers, and one with an earlier trial's `params` and `stream` adds to
    its replicates. With no `stream`, a trial is independent of all others.
    """

    params: Params | None
    replicates: Replicates
    stage: str
    stream: str | None = None


@dataclass(frozen=True, eq=False)
class Result:
    """A finished trial. It added `replicates`; its `estimates` use all so far with its `params` and `stream`.

    `loss` is NaN for a trial with no value. `attributes` are all of its user attributes.
    """

    number: int
    params: Params
    stage: str
    stream: str
    batch: int
    replicates: int
    estimates: Sequence[Estimate]
    loss: float = math.nan
    attributes: Mapping[str, Any] = field(default_factory=dict)

    @property
    def means(self) -> Floats:
        return np.array([estimate.mean for estimate in self.estimates])

    @property
    def errors(self) -> Floats:
        return np.array([estimate.se for estimate in self.estimates])

    @property
    def valid(self) -> bool:
        """Whether the model's validators accept the point. If not, it was never run."""
        return bool(self.attributes.get("valid", True))

    @property
    def key(self) -> tuple[str, str]:
        """The same for the trials that add to one sample."""
        return self.stream, self.attributes["point"]

    def more(self, replicates: Replicates, stage: str) -> Proposal:
        return Proposal(self.params, replicates, stage, self.stream)


def latest(results: Sequence[Result]) -> list[Result]:
    """The last trial of each sample, so that every replicate counts once."""
    return list({result.key: result for result in results}.values())


def spent(results: Sequence[Result]) -> int:
    return sum(result.replicates for result in results)


class BatchSampler(BaseSampler):
    """A subclass gives `plan`. Asked for a trial when it plans none, as by `fit.optuna.optimize`, it draws at random.

    `explorer` is a user's sampler, for the proposals that leave their parameters open. The result does not rest on
    runs of the stages in `exploring`, so no number of failures among them is too many.
    """

    exploring: tuple[str, ...] = ("scan", "search")

    def __init__(self, factors: Sequence[Factor], *, seed: int = 0, explorer: BaseSampler | None = None) -> None:
        self.factors, self.seed, self.explorer = list(factors), seed, explorer
        self.distributions = {factor.name: _distribution(factor) for factor in factors}
        self._unplanned = RandomSampler(seed)
        self._queue: deque[Proposal] = deque()
        self._batch = 0
        self._proposals: dict[int, tuple[Proposal, int]] = {}
        self._results: dict[int, Result] = {}

    @abc.abstractmethod
    def plan(self, results: Sequence[Result]) -> Sequence[Proposal]:
        """The next batch, given the finished trials in order; none when the search is over."""

    def pending(self, study: Study) -> int:
        """How many trials are left in this batch. When it is used up, the next is planned."""
        if not self._queue:
            results = self.results(study)
            self._batch = max((result.batch for result in results), default=-1) + 1
            self._queue.extend(self.plan(results))
        return len(self._queue)

    def results(self, study: Study) -> list[Result]:
        trials = study.get_trials(deepcopy=False)
        known = self._results
        for trial in trials:
            if trial.number not in known and "estimates" in trial.user_attrs:
                known[trial.number] = _result(trial, self.factors)
        return [known[trial.number] for trial in trials if trial.number in known]

    def proposal(self, trial: Trial) -> Proposal:
        """What to run for a trial that has its parameters."""
        proposal, _ = self._proposals[trial.number]
        stream = proposal.stream or f"trial {trial.number}"
        return dataclasses.replace(proposal, params=_params(trial.params, self.factors), stream=stream)

    def record(self, trial: Trial, replicates: int, estimates: Sequence[Estimate], **attributes: Any) -> None:
        """Keep what was found with the trial. The attributes must suit JSON."""
        proposal = self.proposal(trial)
        rows = [[None if each != each else each for each in estimate.fields()] for estimate in estimates]
        attributes |= {
            "stage": proposal.stage,
            "batch": self._proposals[trial.number][1],
            "stream": proposal.stream,
            "point": self.point(trial),
            "replicates": replicates,
            "mean": [row[0] for row in rows],
            "se": [estimate.se for estimate in estimates],
            "estimates": rows,
        }
        for name, value in attributes.items():
            trial.set_user_attr(name, value)

    def point(self, trial: Trial) -> str:
        return repr(list(trial.params.values()))

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        if self.pending(study):
            self._proposals[trial.number] = self._queue.popleft(), self._batch
        if other := self._delegate(trial):
            other.before_trial(study, trial)

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        other = self._delegate(trial)
        return other.infer_relative_search_space(study, trial) if other else {}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        other = self._delegate(trial)
        return other.sample_relative(study, trial, search_space) if other else {}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        factor = next((factor for factor in self.factors if factor.name == param_name), None)
        other = self._delegate(trial)
        if other or factor is None:
            return (other or self._unplanned).sample_independent(study, trial, param_name, param_distribution)
        params = self._proposals[trial.number][0].params
        assert params is not None
        return _recorded(factor, params[param_name])

    def after_trial(self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None) -> None:
        if other := self._delegate(trial):
            other.after_trial(study, trial, state, values)

    def _delegate(self, trial: FrozenTrial) -> BaseSampler | None:
        if trial.number not in self._proposals:
            return self.explorer or self._unplanned
        return (self.explorer or self._unplanned) if self._proposals[trial.number][0].params is None else None


def finished_trials(study: Study, factors: Sequence[Factor]) -> list[Result]:
    return [_result(trial, factors) for trial in study.get_trials(deepcopy=False) if "estimates" in trial.user_attrs]


def _result(trial: FrozenTrial, factors: Sequence[Factor]) -> Result:
    found = trial.user_attrs
    rows: list[list[Any]] = [[math.nan if each is None else each for each in row] for row in found["estimates"]]
    estimates = [Estimate(*row) for row in rows]
    loss = math.nan if trial.value is None else trial.value
    asked = found["stage"], found["stream"], found["batch"], found["replicates"]
    return Result(trial.number, _params(trial.params, factors), *asked, estimates, loss, found)


def _params(recorded: Mapping[str, Any], factors: Sequence[Factor]) -> dict[str, Any]:
    """What the model receives."""
    params = {factor.name: recorded[factor.name] for factor in factors}
    for factor in factors:
        if factor.choices:
            choices = [_recorded(factor, choice) for choice in factor.choices]
            params[factor.name] = factor.choices[choices.index(params[factor.name])]
    return params


def _distribution(factor: Factor) -> BaseDistribution:
    if factor.choices:
        return CategoricalDistribution([_recorded(factor, choice) for choice in factor.choices])
    axis = Axis.of(factor)
    if factor.integer:
        return IntDistribution(round(axis.low), round(axis.high), log=axis.log)
    return FloatDistribution(axis.low, axis.high, log=axis.log)


def _recorded(factor: Factor, value: Any) -> Any:
    """A value as Optuna can keep it. A choice that JSON cannot hold goes by its position and its text."""
    if not factor.choices:
        return round(value) if factor.integer else float(value)
    if value is None or type(value) in (bool, int, float, str):
        return value
    return f"{choice_position(factor, value)}: {show_value(value)}"
