"""`calibrate`: checks what was asked, picks the search that suits it, and makes the `Fit`."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from optuna.samplers import BaseSampler

from epitune.calibration.data.observed import Observed
from epitune.calibration.evaluation.axes import Axis
from epitune.calibration.evaluation.estimates import Estimator
from epitune.calibration.evaluation.fit_dataset import Solution, fit_dataset
from epitune.calibration.evaluation.meter import Meter
from epitune.calibration.evaluation.targets import R0, Target
from epitune.calibration.evaluation.trials import TrialLog
from epitune.calibration.evaluation.user_sampler import require_sampler
from epitune.calibration.fit import Fit
from epitune.calibration.root.choices import choose
from epitune.calibration.root.exact import is_noiseless, solve_exactly
from epitune.calibration.root.noisy import find_root
from epitune.calibration.root.response import Response
from epitune.calibration.root.scan import LEAST_BUDGET, scan
from epitune.platform.errors import EpituneError, warn, whole_number
from epitune.platform.model.simulator import Simulator, require_simulator
from epitune.platform.model.space import Factor, Vary, parse_vary
from epitune.platform.runner import Runner

Targets = R0 | Target | Observed | Sequence[R0 | Target | Observed]

DEFAULT_BUDGET = 5_000_000
_SAMPLER_ROUNDS, _SAMPLER_BATCH = 8, 4
_MOST_COMBINATIONS = 1000


def calibrate(
    runner: Runner,
    model: Simulator,
    *,
    target: Targets,
    vary: Vary | None = None,
    sampler: BaseSampler | None = None,
    budget: int | None = None,
    storage: Path | None = None,
    name: str = "calibration",
) -> Fit:
    """Find values of the parameters in `vary` that meet `target`, which is one target or a list.

    `budget` caps the replicates. `storage` is the Optuna file's path, without a suffix.
    """
    model = require_simulator(model)
    targets = _listed(target)
    estimators = [Estimator(model, each) for each in targets if isinstance(each, R0 | Target)]
    _refuse_repeats(estimators)
    factors = parse_vary(model, _default_vary(model, estimators) if vary is None else vary)
    require_sampler(sampler)
    if budget is not None:
        budget = whole_number("budget", budget, least=LEAST_BUDGET)
    if len(estimators) < len(targets) or (len(targets) > 1 and not all(factor.choices for factor in factors)):
        from epitune.calibration.search.fitting import fit_by_waves

        return fit_by_waves(runner, model, factors, targets, sampler, budget or DEFAULT_BUDGET, storage, name)
    if len(factors) > 1 and len(targets) == 1:
        raise EpituneError(
            f"One target cannot determine {len(factors)} parameters ({', '.join(f.name for f in factors)}): many "
            f"combinations give {estimators[0]}.\nVary one parameter and set the others by with_params, or add targets."
        )
    with TrialLog(factors, seed=runner.seed, sampler=sampler, storage=storage, name=name) as log:
        meter = Meter(runner, estimators, label="calibration", budget=budget or DEFAULT_BUDGET, log=log)
        solution = _solve(meter, factors, sampler)
    if not solution.converged:
        warn(f"The calibration of {model.name} has not converged. {solution.notes[0]}")
    dataset = fit_dataset(solution, factors, estimators, meter.evaluations)
    params = {factor.name: solution.params[factor.name] for factor in factors}
    return Fit(params, solution.interval, model.with_params(**params), dataset, log.study, targets, factors)


def _solve(meter: Meter, factors: Sequence[Factor], sampler: BaseSampler | None) -> Solution:
    if all(factor.choices for factor in factors):
        if (count := math.prod(len(factor.choices) for factor in factors)) > _MOST_COMBINATIONS:
            raise EpituneError(f"vary= lists {count:,} combinations of choices. Give at most 1,000, or give ranges.")
        names = [factor.name for factor in factors]
        combinations = itertools.product(*(factor.choices for factor in factors))
        return choose(meter, [dict(zip(names, values, strict=True)) for values in combinations])
    return _solve_one(Response(meter, Axis.of(factors[0])), sampler)


def _solve_one(response: Response, sampler: BaseSampler | None) -> Solution:
    meter = response.meter
    notes = scan(response)
    if sampler is not None:
        share = meter.left // (4 * _SAMPLER_ROUNDS * _SAMPLER_BATCH)
        replicates = int(min(response.sites[0].estimate.replicates, share))
        for _ in range(_SAMPLER_ROUNDS if replicates > 1 or response.estimator.exact else 0):
            for site in meter.explore(sampler, _SAMPLER_BATCH, replicates, None):
                response.include(site)
    solution = (is_noiseless(response) and solve_exactly(response)) or find_root(response)
    return dataclasses.replace(solution, notes=[*solution.notes, *notes])


def _listed(target: Any) -> tuple[Any, ...]:
    targets = tuple(target) if isinstance(target, list | tuple) else (target,)
    if not targets or not all(isinstance(each, R0 | Target | Observed) for each in targets):
        raise EpituneError(
            "target= must be epitune.R0(2.5), epitune.Target('output', 0.6), epitune.Observed(...) or a list of "
            f"them, but it is {target!r:.80}."
        )
    return targets


def _refuse_repeats(estimators: Sequence[Estimator]) -> None:
    for first, second in itertools.combinations(estimators, 2):
        if (first.name, first.definition) == (second.name, second.definition):
            relation = "repeat each other" if first.value == second.value else "conflict"
            raise EpituneError(f"The targets {first} and {second} {relation}. Give one target for {first.name}.")


def _default_vary(model: Simulator, estimators: Sequence[Estimator]) -> dict[str, Any]:
    vary = {name: given for estimator in estimators for name, given in estimator.default_vary.items()}
    if not vary:
        numeric = [name for name, parameter in model.parameters.items() if parameter.kind is float]
        example = f"vary={{{(numeric or ['beta'])[0]!r}: (low, high)}}"
        raise EpituneError(f"{model.name} does not say what to vary for this target. Give {example}.")
    return vary
