"""`posterior`: checks what was asked, chooses a sampler, and says how far the result can be trusted."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from epitune.calibration.data.dataset import replicated_data, series_dataset
from epitune.calibration.data.observed import Observed
from epitune.calibration.evaluation.estimates import Estimator
from epitune.calibration.evaluation.targets import R0, Target
from epitune.calibration.posterior import checks, coverage, dataset, emulated, importance, tempering
from epitune.calibration.posterior.approximate.summaries import Summaries, summary_functions
from epitune.calibration.posterior.evidence import Evidence
from epitune.calibration.posterior.found import Found
from epitune.calibration.posterior.monte_carlo.weights import effective_size
from epitune.calibration.posterior.prior import Prior
from epitune.calibration.posterior.result import Posterior
from epitune.emulation import one_thread
from epitune.platform.errors import EpituneError, warn, whole_number
from epitune.platform.model.seeds import stream_key
from epitune.platform.model.simulator import Simulator, require_simulator
from epitune.platform.model.space import parse_vary
from epitune.platform.runner import Runner

__all__ = ["Posterior", "posterior"]

_LEAST_PARTICLES, _LEAST_BUDGET = 20, 100
# The default budget: so many replicates a particle, and besides those so many for noisy means.
_REPLICATES_A_PARTICLE, _LEAST_DEFAULT, _REPLICATES_FOR_MEANS = 200, 100_000, 1_000_000
# With a smaller budget only the emulator has a chance. With a larger, it is tried on this many runs first.
_LEAST_TO_SAMPLE, _MOST_TO_EMULATE = 3000, 1000
# What tempering usually takes. It is the surest on a bent ridge, but the dearest.
_RUNS_A_TEMPERED_PARTICLE = 50
# No sampler takes fewer runs than this for a particle, nor holds fewer copies of its values.
_LEAST_RUNS_A_PARTICLE, _COPIES_OF_A_VALUE = 3, 10


def posterior(
    runner: Runner,
    model: Simulator,
    *,
    vary: Any,
    target: Any,
    particles: int = 1000,
    budget: int | None = None,
    summaries: Summaries | None = None,
    forecast: int | None = None,
) -> Posterior:
    """Draws from the posterior of the parameters in `vary`, which is their prior. See `Study.posterior`."""
    model = require_simulator(model)
    observed, scalars = _sorted_targets(model, target)
    prior = Prior(parse_vary(model, vary), model)
    particles = whole_number("particles", particles, least=_LEAST_PARTICLES)
    budget = None if budget is None else whole_number("budget", budget)
    forecast = None if forecast is None else whole_number("forecast", forecast)
    _check_request(observed, budget, summaries, forecast)
    values = len(prior.factors) + sum(len(each.values) + (forecast or 0) for each in observed)
    runner.require_room(
        f"A posterior of particles={particles:,}" + (f" and forecast={forecast:,}" if forecast else ""),
        points=_LEAST_RUNS_A_PARTICLE * particles,
        parameters=len(prior.factors),
        extra_bytes=8 * _COPIES_OF_A_VALUE * values * particles,
        advice="Lower particles= or forecast=." if forecast else "Lower particles=.",
    )
    evidence = Evidence(runner, model, prior, observed, scalars)
    rng = np.random.default_rng(stream_key(runner.seed, "posterior/driver"))
    if observed:
        evidence.match_series(budget or math.inf, forecast, rng)
    with one_thread():
        return _result(evidence, _sample(evidence, particles, budget, summaries, rng), rng)


def _sample(
    evidence: Evidence, count: int, budget: int | None, summaries: Summaries | None, rng: np.random.Generator
) -> Found:
    """Choose by the request and the runs alone, so that the clock and the number of workers change nothing."""
    has_own_likelihood = any(callable(each.likelihood) for each in evidence.observed)
    if evidence.stochastic and has_own_likelihood and not all(each.likelihood for each in evidence.observed):
        raise EpituneError(
            "Your own likelihood cannot be combined with a series of a stochastic model that has none. Give every "
            "series a likelihood, or use a named one in place of your own."
        )
    allowed = math.inf if budget is None else budget
    is_tight = allowed < _RUNS_A_TEMPERED_PARTICLE * count
    if evidence.observed and summaries is None:
        if allowed < _LEAST_TO_SAMPLE:
            return emulated.sample(evidence, count, int(allowed) - evidence.spent, rng)[0]
        if (evidence.stochastic or is_tight) and not evidence.scalars and emulated.has_little_scatter(evidence):
            found, is_confirmed = emulated.sample(evidence, count, _MOST_TO_EMULATE - evidence.spent, rng)
            if is_confirmed and not _failures(evidence, found):
                return found
    if evidence.scalars:
        left = _REPLICATES_FOR_MEANS if budget is None else (budget - evidence.spent) / (2 if evidence.observed else 1)
        evidence.learn_means(left, is_tight, rng)
    budget = budget or evidence.spent + max(_REPLICATES_A_PARTICLE * count, _LEAST_DEFAULT) * max(evidence.cost, 1)
    if summaries is not None or (evidence.stochastic and not has_own_likelihood) or (is_tight and evidence.has_draws):
        return importance.sample(evidence, count, budget, summaries, rng)
    return tempering.sample(evidence, count, budget, rng)


def _check_request(observed: list[Observed], budget: int | None, summaries: Any, forecast: int | None) -> None:
    if budget is not None and budget < _LEAST_BUDGET:
        raise EpituneError(
            f"A budget of {budget:,} cannot even start a posterior. Give at least {_LEAST_BUDGET}, or better 1,000."
        )
    for name, given in (("summaries", summaries), ("forecast", forecast)):
        if given is not None and not observed:
            raise EpituneError(f"{name}= needs data, but target= has no epitune.Observed. Add one, or leave it out.")
    if summaries is not None:
        summary_functions(summaries)
        if any(callable(each.likelihood) for each in observed):
            raise EpituneError(
                "summaries= compares the data with runs plus their noise of observation, which cannot be drawn from "
                "your own likelihood. Give a named likelihood or none, or leave summaries= out."
            )


def _sorted_targets(model: Simulator, target: Any) -> tuple[list[Observed], list[Estimator]]:
    targets = list(target) if isinstance(target, list | tuple) else [target]
    if not targets or not all(isinstance(each, Observed | R0 | Target) for each in targets):
        raise EpituneError(
            "target= must be epitune.Observed(...), epitune.R0(2.5), epitune.Target('output', 0.6) or a list of "
            f"them, but it is {target!r:.80}."
        )
    for index, each in enumerate(targets):
        if each in targets[:index]:
            raise EpituneError(f"target= has {each} twice, which would count the same evidence twice. Give it once.")
    observed = [each for each in targets if isinstance(each, Observed)]
    return observed, [Estimator(model, each) for each in targets if not isinstance(each, Observed)]


def _failures(evidence: Evidence, found: Found) -> list[str]:
    """Why the draws are not the posterior. Coverage is judged only where nothing else explains it."""
    failures, names = [*found.failures, *checks.degeneracy(found)], [factor.name for factor in evidence.prior.factors]
    return [*(failures or coverage.miscoverage(names, found.ranks)), *checks.missed_targets(found, evidence)]


def _result(evidence: Evidence, found: Found, rng: np.random.Generator) -> Posterior:
    prior, order = evidence.prior, rng.permutation(len(found.positions))
    positions, outcomes, sizes = found.positions[order], evidence.parts(found.outcomes[order]), found.sizes[order]
    draws, prior_draws = prior.numbers(positions), dataset.prior_quantiles(prior, rng)
    names, tests = [factor.name for factor in prior.factors], effective_size(found.ranks.weights)
    parts = [dataset.parameters_dataset(prior.factors, draws, prior_draws), dataset.stages_dataset(found.stages)]
    parts.append(dataset.coverage_dataset(found.ranks))
    failures, remarks = _failures(evidence, found), [*found.remarks]
    cautions = [*found.cautions, *[checks.NO_NOISE] * evidence.lacks_noise]
    if evidence.scalars:
        parts.append(dataset.targets_dataset(evidence.scalars, outcomes.means))
    if (panel := evidence.panel) is not None:
        typical = np.median(sizes, axis=0).tolist()
        replicated = replicated_data(panel, outcomes.series, typical, rng)
        parts += [series_dataset(panel, outcomes.series, replicated, typical), dataset.noise_dataset(panel, sizes)]
        if not (found.failures or evidence.lacks_noise):
            cautions += checks.misfits(panel, replicated)
    if evidence.horizon is not None:
        parts.append(dataset.forecast_dataset(evidence.horizon.dataset(outcomes.future, "draw")))
    unmoved = [name for name, is_so in zip(names, checks.unmoved(draws, prior_draws, found.ess), strict=True) if is_so]
    if unmoved and not failures:
        # A parameter that the data do not inform is ordinary. All of them, by summaries, is more likely blindness.
        notes = remarks if unmoved != names else failures if found.summarised else cautions
        notes.append(checks.like_the_prior(unmoved, found))
    for note in failures + cautions:
        warn(note)
    surfaces = " and ".join(each.label for each in evidence.surfaces)
    attrs: dict[str, Any] = {
        "converged": int(not failures),
        "replicates": evidence.spent,
        "rounds": evidence.rounds,
        "ess": found.ess,
        "sampler": found.sampler,
        "method": found.method + f" A Gaussian process gave the mean of {surfaces}." * bool(surfaces),
        "summarised": int(found.summarised),
        "coverage_runs": round(tests),
        "notes": "\n".join(failures + cautions + remarks),
        "warnings": "\n".join(failures + cautions),
    }
    samples = dataset.samples_dataset(evidence.model, prior.factors, draws)
    return Posterior(samples, prior.params(positions), evidence.model, dataset.joined(samples, parts, attrs))
