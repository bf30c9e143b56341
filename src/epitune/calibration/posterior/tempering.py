"""The posterior by tempering the likelihood: for a deterministic model, for scalar targets and for the user's own."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from epitune.calibration.data.summaries import are_counts, signed_root
from epitune.calibration.posterior import coverage
from epitune.calibration.posterior.evidence import Evidence
from epitune.calibration.posterior.found import Found
from epitune.calibration.posterior.monte_carlo.smc import IMPOSSIBLE, Sampler
from epitune.platform.model.outputs import Floats

# A deterministic model can match made-up data ever more closely, so differences below this share of them are ignored.
_CLOSE_ENOUGH = 1e-3
# With fewer values to spare than this, an unknown SD would leave the draws with no variance.
_LEAST_SPARE = 4
# Fewer particles that arrive are better than many that do not. They are repeated to make up the draws.
_LEAST_RUNS_A_PARTICLE, _LEAST_PARTICLES = 30, 20


def sample(evidence: Evidence, count: int, budget: int, rng: np.random.Generator) -> Found:
    """`budget` is the most that `evidence` may have spent by the end."""
    bare = [(matched.values, at) for matched, at in evidence.panel or () if not matched.likelihood.has_density]

    def score(positions: Floats, stream: str) -> tuple[Floats, Floats]:
        outcomes = evidence.run(positions, stream)
        total = evidence.log_likelihood(outcomes)
        for values, columns in bare:
            total += _by_distance(values, outcomes[:, columns], len(evidence.prior.factors))
        return total, outcomes

    before, cost = evidence.spent, evidence.cost
    sampler = Sampler(evidence.prior, score, rng, (budget - before) // cost if cost else math.inf)
    affordable = int(min(count, max(sampler.budget / _LEAST_RUNS_A_PARTICLE, _LEAST_PARTICLES)))
    ending, particles, failures = sampler.run(affordable), sampler.particles, []
    power = "in full" if sampler.temperature == 1 else f"to the power {sampler.temperature:.2g}"
    if particles.log_likelihoods.max() <= IMPOSSIBLE:
        failures.append("No run can have given the data: the likelihood is zero for all. Check likelihood= and vary=.")
    elif ending != "finished":
        cause = "The budget ended" if ending == "budget" else "The particles stopped moving"
        mend = "Raise budget=." if ending == "budget" else "Narrow the prior, or vary fewer parameters."
        if evidence.stochastic:
            mend += (
                " Few runs of a stochastic model follow a long series. Use a named likelihood, whose noise can be "
                "drawn; or draw the noise in the model and give no likelihood."
            )
        failures.append(
            f"{cause} with the likelihood only {power} of 1, so these draws are not the posterior, and are probably "
            f"wider. {mend}"
        )
    # Before the first resampling, the particles include runs that failed.
    kept = np.resize(np.flatnonzero(~np.isnan(particles.series).any(axis=1)), count)
    positions, outcomes, (earlier, temperature) = particles.positions[kept], particles.series[kept], sampler.earlier
    found = Found(
        positions,
        outcomes,
        evidence.drawn_sizes(evidence.parts(outcomes).series, rng),
        sampler.stages[-1].ess,
        [dataclasses.replace(stage, evaluations=before + cost * stage.evaluations) for stage in sampler.stages],
        "smc",
        f"The draws were made by sequential Monte Carlo (Del Moral et al. 2006) in {len(sampler.stages) - 1} stages, "
        f"with the {'distance from the data as a ' * bool(bare)}likelihood {power}.",
        failures=tuple(failures),
    )
    if failures:
        return found
    possible = earlier.log_likelihoods > IMPOSSIBLE
    tests = earlier.positions[possible], earlier.series[possible]
    return dataclasses.replace(
        found, ranks=coverage.by_reweighting(evidence, tests, temperature, (positions, outcomes), rng)
    )


def _by_distance(values: Floats, simulated: Floats, parameters: int) -> Floats:
    """Least squares: normal noise whose SD is integrated out, on a square-root scale for counts."""
    if are_counts(values):
        values, simulated = signed_root(values), signed_root(simulated)
    least = _CLOSE_ENOUGH**2 * ((values**2).sum() or 1.0)
    with np.errstate(over="ignore"):
        squares = ((simulated - values) ** 2).sum(axis=1)
    return -0.5 * max(len(values), parameters + _LEAST_SPARE) * np.log(squares + least)
