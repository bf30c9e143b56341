"""The way in for `calibrate`: history matching to scalar targets or to data, and the `Fit` that it gives."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr
from optuna.samplers import BaseSampler

from epitune.calibration.data.observed import Observed
from epitune.calibration.evaluation.estimates import Estimator
from epitune.calibration.evaluation.evaluator import Evaluator
from epitune.calibration.evaluation.fit_dataset import fit_dataset
from epitune.calibration.evaluation.loop import run_search
from epitune.calibration.fit import Fit
from epitune.calibration.search.data_fit import conclude_data
from epitune.calibration.search.data_matching import match_data
from epitune.calibration.search.space import Space
from epitune.calibration.search.target_fit import TargetSampler, conclude_targets
from epitune.emulation import one_thread
from epitune.platform.errors import warn
from epitune.platform.model.simulator import Simulator
from epitune.platform.model.space import Factor
from epitune.platform.runner import Runner


def fit_by_waves(
    runner: Runner,
    model: Simulator,
    factors: Sequence[Factor],
    targets: Sequence[Any],
    sampler: BaseSampler | None,
    budget: int,
    storage: Path | None,
    name: str,
) -> Fit:
    """Scalar targets alone are all met within their tolerances, or refused. With data, the fit is the likeliest."""
    estimators = [Estimator(model, target) for target in targets if not isinstance(target, Observed)]
    if len(estimators) < len(targets):
        match = match_data(
            runner, model, factors=factors, targets=targets, budget=budget, sampler=sampler, storage=storage, name=name
        )
        with one_thread():
            search, (conclusion, series) = match.search, conclude_data(match)
    else:
        evaluator = Evaluator(runner, estimators, label="calibration")
        matching = TargetSampler(Space(model, factors), evaluator, budget, sampler)
        search = run_search(matching, evaluator, storage=storage, name=name)
        with one_thread():
            conclusion, series = conclude_targets(matching, search.results[-1], search.samples[-1]), xr.Dataset()
    solution = conclusion.solution
    for place, note in enumerate(conclusion.warnings):
        warn(note if solution.converged or place else f"The calibration of {model.name} has not converged. {note}")
    dataset = fit_dataset(solution, factors, estimators, search.results)
    dataset.update(series)
    dataset.attrs.update(
        method=conclusion.method,
        warnings="\n".join(conclusion.warnings),
        undetermined="\n".join(conclusion.undetermined),
    )
    params = dict(solution.params)
    return Fit(params, solution.interval, model.with_params(**params), dataset, search.study, targets, factors)
