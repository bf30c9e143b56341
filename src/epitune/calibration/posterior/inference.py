"""`posterior`: checks what was asked, runs the sampler, and says how far the result can be trusted."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from epitune.calibration.data.alignment import Panel
from epitune.calibration.data.dataset import replicated_data, series_dataset, series_labels
from epitune.calibration.data.observed import Observed
from epitune.calibration.data.summaries import are_counts, signed_root
from epitune.calibration.evaluation.estimates import Estimator
from epitune.calibration.evaluation.targets import R0, Target
from epitune.calibration.posterior import dataset as posterior_dataset
from epitune.calibration.posterior.evidence import PILOT_POINTS, PILOT_REPLICATES, Evidence
from epitune.calibration.posterior.moves import Prior
from epitune.calibration.posterior.result import Posterior
from epitune.calibration.posterior.sampling import Found, sample
from epitune.platform.errors import EpituneError, warn, whole_number
from epitune.platform.model.outputs import Floats
from epitune.platform.model.seeds import stream_key
from epitune.platform.model.simulator import Simulator, require_simulator
from epitune.platform.model.space import parse_vary
from epitune.platform.runner import Runner

__all__ = ["Posterior", "posterior"]

_LEAST_PARTICLES = 20
# The default budget: so many replicates a particle, and besides those so many for noisy means.
_REPLICATES_A_PARTICLE, _LEAST_DEFAULT, _REPLICATES_FOR_MEANS = 200, 100_000, 1_000_000
_LEAST_ESS_SHARE = 0.1
# An error of this many of a target's SDs in its estimated mean widens the posterior by a quarter.
_WORST_SURFACE_ERROR = 0.75
_BEYOND_CHANCE, _LEAST_SD_OF_ROOT = 1.3, 0.3
_APPROXIMATE = (
    "Too few runs follow the data closely enough for the exact likelihood within the budget, as is usual for a long "
    "series from a stochastic model. These draws are the posterior given summaries of the data, which may be wider."
)


def posterior(
    runner: Runner, model: Simulator, *, vary: Any, target: Any, particles: int = 1000, budget: int | None = None
) -> Posterior:
    """Draws from the posterior of the parameters in `vary`, which is their prior, given one target or a list.

    `budget` is the most replicates to spend.
    """
    model = require_simulator(model)
    observed, scalars = _sorted_targets(model, target)
    factors = parse_vary(model, vary)
    particles = whole_number("particles", particles, least=_LEAST_PARTICLES)
    prior = Prior(factors)
    evidence = Evidence(runner, model, prior, observed, scalars)
    if budget is not None:
        budget = whole_number("budget", budget)
        if budget < (least := evidence.cost * (PILOT_POINTS * PILOT_REPLICATES + 3 * particles)):
            raise EpituneError(
                f"A budget of {budget:,} cannot even start {particles:,} particles. Give at least {least:,}, and "
                f"preferably {50 * particles:,}, or use fewer particles."
            )
    rng = np.random.default_rng(stream_key(runner.seed, "posterior/driver"))
    evidence.prepare(_REPLICATES_FOR_MEANS if budget is None else (budget - least) / (2 if observed else 1), rng)
    allowed = max(_REPLICATES_A_PARTICLE * particles, _LEAST_DEFAULT) * max(evidence.cost, 1)
    found = sample(evidence, particles, evidence.spent + allowed if budget is None else budget, rng)

    parts = [posterior_dataset.stages_dataset(found.stages, found.tempered, found.spent_before, evidence.cost)]
    failures, cautions = list(_failures(found)), list(_cautions(found, evidence))
    if scalars:
        parts.append(posterior_dataset.targets_dataset(scalars, found.means))
        failures += _missed_targets(found, evidence)
    if (panel := evidence.panel) is not None:
        replicated = replicated_data(panel, found.simulated, found.sizes, rng)
        parts.append(series_dataset(panel, found.simulated, replicated, found.sizes))
        if found.ending == "finished" and not cautions:
            cautions += _misfits(panel, replicated)
    for note in failures + cautions:
        warn(note)
    positions = rng.permutation(found.positions)
    draws = prior.numbers(positions)
    samples = posterior_dataset.samples_dataset(model, factors, draws)
    notes = failures + cautions + [_APPROXIMATE] * found.imitated
    attrs: dict[str, Any] = {"converged": int(not failures), "replicates": evidence.spent, "ess": found.stages[-1].ess}
    attrs |= {"method": _method(found, evidence), "notes": "\n".join(notes)}
    dataset = posterior_dataset.joined(samples, [posterior_dataset.parameters_dataset(factors, draws), *parts], attrs)
    return Posterior(samples, prior.params(positions), model, dataset)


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


def _method(found: Found, evidence: Evidence) -> str:
    parts, last = [], found.stages[-1]
    if found.tempered:
        power = "in full" if last.temperature == 1 else f"to the power {last.temperature:.2g}"
        parts.append(f"the likelihood {'of the means ' * found.imitated}{power}")
    if not math.isnan(last.threshold):
        runs = "runs plus the noise of observation" if found.imitated else "runs"
        parts.append(f"{runs} within a shrinking distance of the data (ABC)")
    if evidence.surfaces:
        parts.append(f"a smooth estimate of the mean of {' and '.join(each.name for each in evidence.surfaces)}")
    return f"Sequential Monte Carlo in {len(found.stages) - 1} stages, with {', and '.join(parts)}."


def _failures(found: Found) -> Iterator[str]:
    last, count = found.stages[-1], len(found.positions)
    if found.ending != "finished":
        cause = "The budget ended" if found.ending == "budget" else "The particles stopped moving"
        if last.temperature < 1:
            reached = f"with the likelihood only at the power {last.temperature:.2g} of 1"
        else:
            reached = f"while the distance threshold, {last.threshold:.3g}, still mattered"
        mend = "Raise budget=." if found.ending == "budget" else "Narrow the prior, or vary fewer parameters."
        yield f"{cause} {reached}, so these draws are not the posterior, and are probably wider. {mend}"
    if last.ess < max(_LEAST_ESS_SHARE * count, _LEAST_PARTICLES / 2):
        yield (
            f"The particles have degenerated: the {count:,} draws are worth only {last.ess:.0f} independent ones. "
            "Raise budget= and particles=."
        )


def _missed_targets(found: Found, evidence: Evidence) -> Iterator[str]:
    for estimator, mean in zip(evidence.scalars, found.means.mean(axis=0), strict=True):
        surface = evidence.surfaces.get(estimator)
        error = surface.error(found.positions) if surface else 0.0
        tolerance = estimator.tolerance * math.hypot(1, error)
        if found.ending == "finished" and abs(mean - estimator.value) > 1.6 * tolerance:
            yield (
                f"The target {estimator} ± {estimator.tolerance:g} is not met: the draws give {mean:.4g} on average. "
                "It conflicts with the prior or with the other targets."
            )
        elif error > _WORST_SURFACE_ERROR:
            yield (
                f"The mean of {estimator.name} is too noisy for its tolerance, which in effect is {tolerance:.2g} and "
                f"not {estimator.tolerance:g}, so the draws are too wide. Raise budget= or the tolerance."
            )


def _cautions(found: Found, evidence: Evidence) -> Iterator[str]:
    if evidence.panel is not None and evidence.panel.deterministic and not math.isnan(found.stages[-1].threshold):
        yield (
            "The model has no chance to account for scatter in the data, so the spread of the draws is set by the "
            "distance threshold. For a posterior proper, give Observed a likelihood=."
        )


def _misfits(panel: Panel, replicated: Floats) -> Iterator[str]:
    """Compare the data with data sets drawn from the posterior: in level, and in steps from one value to the next."""
    for label, (matched, columns) in zip(series_labels(panel), panel, strict=True):
        table, least = np.vstack([matched.values, replicated[:, columns]]), 1e-6 * np.abs(matched.values).max()
        if are_counts(matched.values):
            table, least = signed_root(table), _LEAST_SD_OF_ROOT
        for rows in (table, np.diff(table)):
            squares = (((rows - rows[1:].mean(axis=0)) / np.maximum(rows[1:].std(axis=0), least)) ** 2).sum(axis=1)
            if squares[0] > _BEYOND_CHANCE * np.quantile(squares[1:], 0.995):
                yield (
                    f"The data for {label} scatter more than the model and its noise do, so the posterior is probably "
                    "too narrow, and may be misplaced. Look at .plot(), and try likelihood='negative_binomial' or "
                    "other parameters."
                )
                break
