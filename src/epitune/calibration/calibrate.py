"""`calibrate`: checks what was asked, picks the search that suits it, and makes the `Fit`."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from optuna.samplers import BaseSampler

from epitune.calibration.data.observed import Observed
from epitune.calibration.evaluation.estimates import Estimator
from epitune.calibration.evaluation.evaluator import Evaluator
from epitune.calibration.evaluation.fit_dataset import fit_dataset
from epitune.calibration.evaluation.loop import run_search
from epitune.calibration.evaluation.targets import R0, Target
from epitune.calibration.evaluation.user_sampler import require_sampler
from epitune.calibration.fit import Fit
from epitune.calibration.root.choices import ChoiceRace
from epitune.calibration.root.sampler import DEFAULT_BUDGET, RootSearch, SteppedSampler
from epitune.calibration.root.scan import LEAST_BUDGET
from epitune.platform.errors import EpituneError, warn, whole_number
from epitune.platform.model.seeds import stream_key
from epitune.platform.model.simulator import Simulator, require_simulator
from epitune.platform.model.space import Vary, parse_vary
from epitune.platform.runner import Runner

Targets = R0 | Target | Observed | Sequence[R0 | Target | Observed]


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
    budget, rounds_before = budget or DEFAULT_BUDGET, runner.tally.rounds
    choices_only = all(factor.choices for factor in factors)
    if len(estimators) < len(targets) or (len(targets) > 1 and not choices_only):
        from epitune.calibration.search.fitting import fit_by_waves

        fit = fit_by_waves(runner, model, factors, targets, sampler, budget, storage, name)
    elif len(factors) > 1 and len(targets) == 1:
        raise EpituneError(
            f"One target cannot determine {len(factors)} parameters ({', '.join(f.name for f in factors)}): many "
            f"combinations give {estimators[0]}.\nVary one parameter and set the others by with_params, or add targets."
        )
    else:
        evaluator, seed = (
            Evaluator(runner, estimators, label="calibration"),
            stream_key(runner.seed, "calibration/sampler") % 2**32,
        )
        own: SteppedSampler
        if choices_only:
            own = ChoiceRace(factors, evaluator, budget, seed=seed, explorer=sampler)
        else:
            own = RootSearch(factors[0], estimators[0], budget, seed=seed, explorer=sampler)
        search = run_search(own, evaluator, storage=storage, name=name)
        solution = own.solution(search.study)
        if not solution.converged:
            warn(f"The calibration of {model.name} has not converged. {solution.notes[0]}")
        dataset = fit_dataset(solution, factors, estimators, search.results)
        dataset.attrs.update(method=own.method, warnings="" if solution.converged else solution.notes[0])
        fitted = model.with_params(**solution.params)
        fit = Fit(solution.params, solution.interval, fitted, dataset, search.study, targets, factors)
    fit.dataset.attrs["rounds"] = runner.tally.rounds - rounds_before
    return fit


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
        if (first.label, first.definition) == (second.label, second.definition):
            relation = "repeat each other" if first.value == second.value else "conflict"
            raise EpituneError(f"The targets {first} and {second} {relation}. Give one target for {first.label}.")


def _default_vary(model: Simulator, estimators: Sequence[Estimator]) -> dict[str, Any]:
    vary = {name: given for estimator in estimators for name, given in estimator.default_vary.items()}
    if not vary:
        numeric = [name for name, parameter in model.parameters.items() if parameter.kind is float]
        example = f"vary={{{(numeric or ['beta'])[0]!r}: (low, high)}}"
        raise EpituneError(f"{model.name} does not say what to vary for this target. Give {example}.")
    return vary
