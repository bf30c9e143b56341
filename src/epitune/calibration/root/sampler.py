"""The Optuna samplers for one target by one parameter, and for a list of choices."""

from __future__ import annotations

import abc
import contextlib
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from optuna import Study
from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution
from optuna.samplers import BaseSampler
from optuna.trial import FrozenTrial, Trial, TrialState

from epitune.calibration.evaluation.axes import Axis
from epitune.calibration.evaluation.estimates import Estimator
from epitune.calibration.evaluation.fit_dataset import Solution
from epitune.calibration.evaluation.sampler import BatchSampler, Proposal, Result
from epitune.calibration.evaluation.targets import R0, Target
from epitune.calibration.root.exact import EXACT_METHOD, is_noiseless, solve_exactly
from epitune.calibration.root.noisy import find_root
from epitune.calibration.root.response import Response, Steps
from epitune.calibration.root.scan import LEAST_BUDGET, scan
from epitune.platform.errors import EpituneError, whole_number
from epitune.platform.model.declaration import simulator
from epitune.platform.model.space import Factor, accepted, may_refuse, refusal

DEFAULT_BUDGET = 5_000_000
# A user's sampler chooses so many batches of so many trials, from at most this share of what the scan leaves.
_EXPLORER_BATCHES, _EXPLORER_TRIALS, _EXPLORER_SHARE = 8, 4, 0.25


class SteppedSampler(BatchSampler):
    """A search written as a generator of batches. It is shown the trials batch by batch, so it resumes any study."""

    method: str  # for a paper's methods section
    exploring = ("scan", "search", "narrow")

    def __init__(self, factors: Sequence[Factor], *, seed: int = 0, explorer: BaseSampler | None = None) -> None:
        super().__init__(factors, seed=seed, explorer=explorer)
        self._steps, self._shown = self.steps(), -1
        self._next: Sequence[Proposal] = ()
        self._end: Solution | EpituneError | None = None

    @abc.abstractmethod
    def steps(self) -> Steps[Solution]: ...

    @abc.abstractmethod
    def update(self, results: Sequence[Result]) -> None:
        """Called with all the trials so far, before the generator goes on."""

    def plan(self, results: Sequence[Result]) -> Sequence[Proposal]:
        while self._end is None and self._shown <= max((result.batch for result in results), default=-1):
            if left := _not_yet_run(self._next, [result for result in results if result.batch == self._shown]):
                self._batch = self._shown  # a stored study that stopped within a batch
                return left
            self.update([result for result in results if result.batch <= self._shown])
            self._shown += 1
            try:
                self._next = next(self._steps)
            except StopIteration as stop:
                self._end = stop.value
            except EpituneError as error:
                self._end = error
        if isinstance(self._end, EpituneError):
            raise self._end
        return () if self._end else self._next

    def solution(self, study: Study) -> Solution:
        """Where the search ended: its `params`, their 95% `interval`, whether it `converged`, and `notes`."""
        if self.pending(study) or not isinstance(self._end, Solution):
            raise EpituneError("The search is not over. Call study.optimize with no n_trials: it stops by itself.")
        return self._end


class RootSearch(SteppedSampler):
    """A scan, then a user's sampler if there is one, then the search for the root."""

    method = (
        "The parameter was found by stochastic root finding: a scan of its range, then rounds of replicates at the "
        "estimated root, each followed by a local regression on all the runs so far (Wu 1985). The result was checked "
        "on fresh seeds."
    )

    def __init__(
        self, factor: Factor, estimator: Estimator, budget: int, *, seed: int = 0, explorer: BaseSampler | None = None
    ) -> None:
        super().__init__([factor], seed=seed, explorer=explorer)
        model, name, axis = estimator.model, factor.name, Axis.of(factor)
        accepts = (lambda value: bool(accepted(model, [{name: value}])[0])) if may_refuse(model, [name]) else None
        self._response = Response(estimator, axis, budget, accepts)
        if math.isinf(self._response.allowed(0.5)):
            why = refusal(model, {name: axis.value(0.5)})
            raise EpituneError(f"{model.name} refuses every value of {axis}. {why}\nMove the range in vary=.")

    def update(self, results: Sequence[Result]) -> None:
        self._response.update(results)

    def steps(self) -> Steps[Solution]:
        response = self._response
        notes = yield from scan(response)
        if self.explorer is not None:
            share = int(_EXPLORER_SHARE * response.left / (_EXPLORER_BATCHES * _EXPLORER_TRIALS))
            replicates = min(max(response.points[0].estimate.replicates, 1), share)
            for _ in range(_EXPLORER_BATCHES if replicates > response.random or response.estimator.exact else 0):
                yield [Proposal(None, replicates, "search")] * _EXPLORER_TRIALS
        solution = (yield from solve_exactly(response)) if is_noiseless(response) else None
        if solution:
            self.method = EXACT_METHOD
        solution = solution or (yield from find_root(response))
        return dataclasses.replace(solution, notes=[*solution.notes, *notes])


class RootSampler(RootSearch):
    """An Optuna sampler that finds where a noisy, monotone output meets `target`: the one that `calibrate` uses.

    `search_space` has the one parameter. The objective runs `replicates(trial)` replicates on fresh seeds, and returns
    what `report` makes of them. The sampler stops the study once the target is met at 95% or `budget` replicates are
    spent, and `solution(study)` then has the answer. It raises `EpituneError` if the target is out of reach.

    Example:
        >>> sampler = et.RootSampler({"beta": FloatDistribution(0.01, 2.0)}, et.Target("cases", 2.5, tolerance=0.1))
        >>> def objective(trial):
        ...     beta = trial.suggest_float("beta", 0.01, 2.0)
        ...     return sampler.report(trial, rng.poisson(7 * beta, sampler.replicates(trial)))
        >>> study = optuna.create_study(sampler=sampler)
        >>> study.optimize(objective)
        >>> sampler.solution(study).params
    """

    def __init__(
        self, search_space: Mapping[str, BaseDistribution], target: R0 | Target, budget: int | None = None
    ) -> None:
        if not isinstance(target, R0 | Target):
            raise EpituneError(f"target must be epitune.Target('output', 0.6) or epitune.R0(2.5), not {target!r:.80}.")
        ranges = list(search_space.items()) if isinstance(search_space, Mapping) else []
        if len(ranges) != 1 or not _is_range(ranges[0][1]):
            raise EpituneError(
                "search_space must map one name to a FloatDistribution or IntDistribution with no step, such as "
                f"{{'beta': FloatDistribution(0.01, 2.0)}}, but it is {search_space!r:.120}."
            )
        name, given = ranges[0]
        assert isinstance(given, FloatDistribution | IntDistribution)
        factor = Factor(name, given.low, given.high, integer=isinstance(given, IntDistribution))
        # The objective runs the model, so the target is bound to one that does nothing.
        plain = target if isinstance(target, Target) else Target("R0", target.value, target.tolerance)
        self._estimator = Estimator(simulator(lambda rng: None), plain)
        budget = DEFAULT_BUDGET if budget is None else whole_number("budget", budget, least=LEAST_BUDGET)
        super().__init__(factor, self._estimator, budget)

    def replicates(self, trial: Trial) -> int:
        """How many replicates to run in this trial."""
        if trial.number not in self._proposals:
            raise EpituneError("The search is over, so it has no more trials. Its answer is sampler.solution(study).")
        return int(np.max(self._proposals[trial.number][0].replicates))

    def report(self, trial: Trial, values: ArrayLike, per: ArrayLike | None = None) -> float:
        """Record each replicate's output, and for a ratio its denominator. Gives the squared miss, in tolerances."""
        count, estimator = self.replicates(trial), self._estimator
        columns = [np.asarray(each, dtype=float) for each in (values, per) if each is not None]
        if len(columns) != len(estimator.outputs):
            raise EpituneError("Give report per= exactly when the target has per=.")
        if any(column.shape != (count,) or not np.isfinite(column).all() for column in columns):
            shapes = " and ".join(str(column.shape) for column in columns)
            raise EpituneError(
                f"report needs one finite number for each of {count} replicates, but got the shape {shapes}."
            )
        estimate = estimator.estimate(trial.params, np.array(columns))
        proposal, batch = self._proposals[trial.number]
        self._proposals[trial.number] = dataclasses.replace(proposal, stream=None), batch
        self.record(trial, count, [estimate])
        miss = (estimate.mean - estimator.value) / estimator.tolerance
        return math.inf if math.isnan(miss) else miss * miss

    def pending(self, study: Study) -> int:
        """How many trials may be asked for before any is told; 0 when the search is over."""
        if not self._queue and self._unreported(study):
            raise EpituneError(
                "The next batch depends on trials that are still running. Use n_jobs=1, or ask for "
                "sampler.pending(study) trials and tell them all."
            )
        return super().pending(study)

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        (factor,) = self.factors
        ends = getattr(param_distribution, "low", None), getattr(param_distribution, "high", None)
        if (param_name, ends) != (factor.name, (factor.low, factor.high)):
            raise EpituneError(
                f"This sampler searches {factor.name} from {factor} alone, but the objective suggests {param_name} "
                f"from {param_distribution}. Make the two agree."
            )
        return super().sample_independent(study, trial, param_name, param_distribution)

    def after_trial(self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None) -> None:
        if trial.number in self._proposals and "estimates" not in trial.user_attrs:
            if state == TrialState.COMPLETE:
                raise EpituneError("The objective must return sampler.report(trial, values).")
            self._queue.appendleft(self._proposals.pop(trial.number)[0])
        if not self._unreported(study) and not self.pending(study):
            with contextlib.suppress(RuntimeError):  # under ask and tell, there is no loop to stop
                study.stop()

    def _unreported(self, study: Study) -> bool:
        """Whether a trial that this sampler planned is still running. One that a crash left behind does not count."""
        running = study.get_trials(deepcopy=False, states=(TrialState.RUNNING,))
        return any(trial.number in self._proposals and "estimates" not in trial.user_attrs for trial in running)


def _not_yet_run(batch: Sequence[Proposal], results: Sequence[Result]) -> list[Proposal]:
    done = [result.params for result in results]
    return [each for each in batch if each.params not in done] if len(done) < len(batch) else []


def _is_range(given: Any) -> bool:
    return isinstance(given, FloatDistribution | IntDistribution) and given.step in (None, 1) and not given.single()
