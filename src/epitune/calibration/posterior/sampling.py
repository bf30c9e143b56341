"""Chooses how the sampler meets the data: by the exact likelihood where that is affordable, else by distance.

One run of a stochastic model is an estimate of the likelihood, and for a long series a hopeless one: almost no run
follows the data. Then the noise of observation is drawn too, and the noisy runs are compared with the data by distance.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from epitune.calibration.data.alignment import Matched
from epitune.calibration.data.likelihood import DISPERSIONS, likeliest_size, with_noise
from epitune.calibration.posterior.distance import Thresholds
from epitune.calibration.posterior.evidence import Evidence
from epitune.calibration.posterior.moves import Prior
from epitune.calibration.posterior.smc import Ending, Sampler, Stage, effective_share
from epitune.platform.model.outputs import Floats
from epitune.platform.model.space import Factor

# The exact likelihood is kept if the budget gives each particle this many effective runs, or this share are effective.
_EFFECTIVE_RUNS_A_PARTICLE, _AMPLE_SHARE = 10, 0.05
_EFFECTIVE_RUNS_TO_JUDGE = 20
# Chance is not yet what hinders the moves while it leaves this share of the runs effective.
_HARMLESS_SHARE = 0.7
# A noisy run is judged by distance only if the budget leaves each particle this many runs for it.
_LEAST_RUNS_TO_RESTART = 10


@dataclass(frozen=True)
class Found:
    """The draws' `positions`, each with the panel's `simulated` values and the scalar targets' `means`.

    `sizes` are those of `likelihood.variance_terms`. `imitated` says that the noise of observation was drawn.
    """

    positions: Floats
    simulated: Floats
    means: Floats
    sizes: list[float]
    stages: list[Stage]
    ending: Ending
    spent_before: int
    tempered: bool
    imitated: bool


def sample(evidence: Evidence, count: int, budget: int, rng: np.random.Generator) -> Found:
    """`budget` is the most that `evidence` may have spent by the end."""
    found = _Attempt(evidence, count, budget, rng, imitated=False).run()
    return _Attempt(evidence, count, budget, rng, imitated=True).run() if found.ending == "abandoned" else found


class _Attempt:
    def __init__(
        self, evidence: Evidence, count: int, budget: int, rng: np.random.Generator, *, imitated: bool
    ) -> None:
        self._evidence, self._count, self._budget, self._rng, self._imitated = evidence, count, budget, rng, imitated
        self._series, self._parameters = list(evidence.panel or ()), len(evidence.prior.factors)
        self._random = evidence.panel is not None and not evidence.panel.deterministic
        # A noise size that was not given is one more parameter, which the model never sees.
        ranges = {at: _log_size_range(matched) for at, (matched, _) in enumerate(self._series) if imitated}
        self._unknown = {at: Factor("noise", *ends) for at, ends in ranges.items() if ends}
        prior = Prior([*evidence.prior.factors, *self._unknown.values()])
        plain = [(m.values, columns) for m, columns in self._series if imitated or not m.observed.likelihood]
        thresholds = None
        if plain:
            data, columns = zip(*plain, strict=True)
            thresholds = Thresholds(prior, data, columns, deterministic=not self._random)
        has_likelihood = len(plain) < len(self._series)
        # Adjusted draws need one more run each.
        left = budget - evidence.spent - (count * evidence.cost if plain and self._random else 0)
        self._sampler = Sampler(
            prior,
            self._score,
            rng,
            budget=left // evidence.cost if evidence.cost else math.inf,
            tempered=has_likelihood or bool(evidence.scalars),
            thresholds=thresholds,
            is_hopeless=self._is_hopeless if has_likelihood and self._random else None,
        )

    def run(self) -> Found:
        evidence, sampler, spent_before = self._evidence, self._sampler, self._evidence.spent
        ending = sampler.run(self._count)
        positions, series = sampler.particles.positions, sampler.particles.series
        simulated, means = np.split(series, [series.shape[1] - len(evidence.scalars)], axis=1)
        sizes = [likeliest_size(m.observed, m.values, simulated[:, columns]) for m, columns in self._series]
        if sampler.thresholds is not None and self._random and ending != "abandoned":
            positions = sampler.thresholds.adjusted(positions, series)
            if self._imitated:
                sizes = [float(np.median(self._sizes(at, positions))) for at in range(len(self._series))]
            positions = positions[:, : self._parameters]
            simulated = evidence.simulate(positions, "adjusted")
            means = evidence.scalar_log_likelihood(positions, "adjusted")[1]
        return Found(
            positions, simulated, means, sizes, sampler.stages, ending, spent_before, sampler.tempered, self._imitated
        )

    def _score(self, positions: Floats, stream: str) -> tuple[Floats, Floats]:
        own, stream = positions[:, : self._parameters], f"imitated {stream}" if self._imitated else stream
        total, means = self._evidence.scalar_log_likelihood(own, stream)
        simulated = self._evidence.simulate(own, stream)
        if not self._imitated:
            return total + self._evidence.series_log_likelihood(simulated), np.hstack([simulated, means])
        for at, (matched, columns) in enumerate(self._series):
            if matched.observed.likelihood:
                sizes = self._sizes(at, positions)
                simulated[:, columns] = with_noise(matched.observed, simulated[:, columns], sizes, self._rng)
        return total, np.hstack([simulated, means])

    def _sizes(self, series: int, positions: Floats) -> Floats:
        if series not in self._unknown:
            return np.zeros((len(positions), 1))
        column = self._parameters + list(self._unknown).index(series)
        return np.exp(self._unknown[series].quantile(positions[:, [column]]))

    def _is_hopeless(self, position: Floats, temperature: float) -> bool:
        """Judge by many runs at one position, whose likelihoods differ by chance alone."""
        evidence, sampler = self._evidence, self._sampler
        least = min(_EFFECTIVE_RUNS_A_PARTICLE * self._count * evidence.cost / self._budget, _AMPLE_SHARE)
        runs = min(math.ceil(_EFFECTIVE_RUNS_TO_JUDGE / least), 10 * self._count + 400)
        if self._budget - evidence.spent - runs < _LEAST_RUNS_TO_RESTART * self._count * evidence.cost:
            return False
        sampler.budget -= runs
        simulated = evidence.simulate(np.tile(position, (runs, 1)), f"chance {len(sampler.stages)}")
        log_likelihoods = evidence.series_log_likelihood(simulated)
        matters = effective_share(temperature * log_likelihoods) < _HARMLESS_SHARE
        return matters and effective_share(log_likelihoods) < least


def _log_size_range(matched: Matched) -> tuple[float, float] | None:
    observed = matched.observed
    if observed.likelihood == "negative_binomial" and observed.dispersion is None:
        return -math.log(DISPERSIONS[-1]), -math.log(DISPERSIONS[0])
    if observed.likelihood == "normal" and observed.sd is None:
        variance = float(matched.values.var()) or 1.0
        return math.log(1e-6 * variance), math.log(10 * variance)
    return None
