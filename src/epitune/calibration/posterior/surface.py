"""The mean of a noisy output as a smooth function of the parameters, for R0 and other means as evidence.

Placing a mean within its tolerance can take 100,000 replicates, which no particle can have to itself. So the replicates
are pooled by a Gaussian process, in rounds that close in on where the targets are met.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from epitune.calibration.evaluation.estimates import Z95, Estimate, Estimator
from epitune.calibration.evaluation.evaluator import Evaluator
from epitune.calibration.posterior.monte_carlo.smc import Sampler
from epitune.calibration.posterior.prior import Prior
from epitune.emulation import GaussianProcess
from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats

_POINTS_A_ROUND, _MOST_ROUNDS = 32, 10
_LEAST_REPLICATES, _GROWTH = 4, 3
_NEIGHBOURS = 6
# Rounds end when the surface's error is this share of the target's own SD, which widens the posterior by 5%.
_GOOD_ERROR = 1 / 3


class Surface:
    """One target's miss. Values far from the target are compressed, as they matter little."""

    def __init__(self, estimator: Estimator, prior: Prior) -> None:
        self._estimator, self._prior = estimator, prior
        self._spread = estimator.tolerance / Z95
        self._unit = 0.5 * abs(estimator.value) + 10 * self._spread
        self._process: GaussianProcess | None = None

    def fit(self, positions: Floats, estimates: Sequence[Estimate]) -> None:
        table = np.array([(e.replicates, e.residual, e.residual_sd, e.denominator) for e in estimates])
        usable = np.isfinite(table).all(axis=1) & (table[:, 0] > 0)
        places, (counts, residuals, sds, denominators) = self._prior.features(positions[usable]), table[usable].T
        near = np.argsort(cdist(places, places), axis=1, kind="stable")[:, :_NEIGHBOURS]
        # A point's own SD and denominator go with the error of its mean, so it borrows its neighbours'.
        variances, denominators = (
            (counts * v)[near].sum(axis=1) / counts[near].sum(axis=1) for v in (sds**2, denominators)
        )
        known = denominators != 0
        if known.sum() < 2:
            raise EpituneError(f"No run over the prior gives a value for {self._estimator.label}. Check vary=.")
        self._places, denominators = places[known], denominators[known]
        self._variances = np.maximum(variances[known] / denominators**2, self._estimator.least_sd(estimates) ** 2)
        misses = residuals[known] / denominators / self._unit
        noise = self._variances / counts[known] / self._unit**2 / (1 + misses**2)
        self._process = GaussianProcess(self._places, np.arcsinh(misses), noise, like=self._process)

    def predict(self, positions: Floats) -> Floats:
        """Columns of the mean; and, in SDs of the target, of its miss and of the SD that the miss has in all."""
        assert self._process is not None
        miss, variance = self._process.predict(self._prior.features(positions))
        mean, scale = self._estimator.value + self._unit * np.sinh(miss), self._unit / self._spread
        return np.column_stack([mean, miss * scale, np.sqrt(1 + variance * scale**2)])

    def log_likelihood(self, positions: Floats) -> Floats:
        _, misses, spreads = self.predict(positions).T
        return -0.5 * (misses / spreads) ** 2 - np.log(spreads)

    def errors(self, positions: Floats) -> Floats:
        """The variance of the mean's error, in that of the target."""
        return self.predict(positions)[:, 2] ** 2 - 1

    def replicate_variance(self, positions: Floats) -> float:
        """That of one replicate near these positions, in that of the target."""
        nearest = cdist(self._prior.features(positions), self._places).argmin(axis=1)
        return float(np.median(self._variances[nearest])) / self._spread**2


def learn_surfaces(
    evaluator: Evaluator,
    budget: float,
    prior: Prior,
    positions: Floats,
    pilot: Sequence[Sequence[Estimate]],
    rng: np.random.Generator,
) -> list[Surface]:
    """A surface for each of the evaluator's targets, starting from each one's `pilot` estimates at `positions`."""
    surfaces = [Surface(estimator, prior) for estimator in evaluator.estimators]
    estimates, replicates = [list(each) for each in pilot], max(each.replicates for each in pilot[0])
    # A small budget is spread over three rounds.
    points = int(np.clip(budget / (3 * _LEAST_REPLICATES * len(evaluator.groups)), 4, _POINTS_A_ROUND))

    def score(positions: Floats, stream: str) -> tuple[Floats, Floats]:
        return np.sum([surface.log_likelihood(positions) for surface in surfaces], axis=0), positions[:, :0]

    for done in range(_MOST_ROUNDS + 1):
        for surface, own in zip(surfaces, estimates, strict=True):
            surface.fit(positions, own)
        sampler = Sampler(prior, score, rng)
        sampler.run(8 * _POINTS_A_ROUND)
        likely = sampler.particles.positions
        enough = 2 * max(surface.replicate_variance(likely) for surface in surfaces)
        affordable = (budget - evaluator.spent) / (points * len(evaluator.groups) * max(3 - done, 1))
        replicates = int(min(_GROWTH * replicates, max(enough, 4 * _LEAST_REPLICATES), affordable))
        errors = np.array([surface.errors(likely) for surface in surfaces])
        is_good = done > 0 and math.sqrt(errors.mean(axis=1).max()) <= _GOOD_ERROR
        if is_good or replicates < _LEAST_REPLICATES or done == _MOST_ROUNDS:
            break
        doubt = errors.sum(axis=0) + 1e-9
        new = likely[rng.choice(len(likely), points, replace=False, p=doubt / doubt.sum())]
        samples = [evaluator.sample(params) for params in prior.params(new)]
        evaluator.run(samples, [replicates] * len(samples))
        positions = np.vstack([positions, new])
        for index, own in enumerate(estimates):
            own += [sample.estimates[index] for sample in samples]
    return surfaces
