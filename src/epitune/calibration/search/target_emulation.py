"""How far each scalar target is missed across a region, and how many replicates would show that well enough."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from epitune.calibration.evaluation.estimates import (
    FINEST_SE,
    RUNS_FOR_RARE_EVENTS,
    Estimate,
    Estimator,
    least_replicates,
)
from epitune.calibration.evaluation.sampler import Result
from epitune.calibration.search.space import Region
from epitune.emulation import GaussianProcess
from epitune.platform.model.outputs import Floats

# Further above the promised 95% than for one target: these errors also rest on the emulator's form.
CONFIDENCE = 0.98
# History matching's usual cutoff, in SDs (Pukelsheim 1994).
SIGMAS = 3.0
# With noise, a round reaches this many tolerances beyond the best, so that slopes stand out from it.
_MARGIN = 2.0
# Values are emulated through asinh, which is straight for this many tolerances around a target and a logarithm far off.
_STRAIGHT = 25.0
# A round aims at an error of this share of the spread of the misses over its points.
_RESOLUTION = 1 / 8
# Rounds grow by at least this factor, and so reach their full size by this wave.
_GROWTH, _FULL_BY = 3.0, 5
# A last round has this many times the replicates that seem to be lacking, so that it is seldom followed by another.
_SPARE = 1.5
# Misses are believed once the errors are within this factor of their goal.
_NEARLY_DONE = 1.5
# A round has at least this share of the runs that show rare events; a late one, of all so far. That bounds the rounds.
_LEAST_SHARE = 1 / 3
# A point has replicates enough for this many to lie beyond a quantile.
_RUNS_IN_A_TAIL = 2
# Beyond this share of its tolerance, the worst miss outweighs the others.
_WORST_COUNTS_FROM = 0.5
# A denominator is emulated through its logarithm, after adding this share of its mean.
_DENOMINATOR_OFFSET = 0.05


class TargetEmulation:
    """A Gaussian process for each target. Misses, errors and SDs are in units of its tolerance."""

    def __init__(
        self, estimators: Sequence[Estimator], region: Region, positions: Floats, results: Sequence[Result]
    ) -> None:
        self._features = region.features
        self._tails = np.array([1.0 if each.quantile is None else _tail(each.quantile) for each in estimators])
        self._estimates = [[result.estimates[index] for result in results] for index in range(len(estimators))]
        fitted = [_fit(*pair, region.features(positions)) for pair in zip(estimators, self._estimates, strict=True)]
        self._processes = [process for process, _ in fitted]
        self.noisy = np.array([noisy for _, noisy in fitted])
        self.replicates_made = np.array([sum(each.replicates for each in estimates) for estimates in self._estimates])

    def misses(self, positions: Floats) -> Floats:
        features = self._features(positions)
        return np.column_stack([process.mean(features) for process in self._processes])

    def errors(self, positions: Floats) -> Floats:
        features = self._features(positions)
        return np.sqrt(np.column_stack([process.variance(features) for process in self._processes]))

    def sds(self, position: Floats) -> Floats:
        """One replicate's; 0 for a target with no noise."""
        features = self._features(position[None])
        pairs = zip(self._processes, self.noisy, strict=True)
        return np.sqrt([process.noise(features)[0] if noisy else 0.0 for process, noisy in pairs])

    def loss(self, positions: Floats) -> Floats:
        return _penalty(self.misses(positions) ** 2)

    def risk(self, positions: Floats) -> Floats:
        return _penalty(self.misses(positions) ** 2 + self.errors(positions) ** 2)

    def implausibility(self, positions: Floats) -> Floats:
        return (np.abs(self.misses(positions)) - SIGMAS * self.errors(positions)).max(axis=1)

    def cutoff(self, best: Floats) -> float:
        return float((np.abs(self.misses(best[None])) + self.errors(best[None])).max() + _MARGIN * self.noisy.any())

    def least_replicates(self, best: Floats) -> Floats:
        """For each target, how many make a mean near enough to normal."""
        skews = [max(estimates, key=lambda each: each.replicates).skew for estimates in self._estimates]
        return np.array([least_replicates(*pair) for pair in zip(self.sds(best), skews, strict=True)]) * self.noisy

    def lacking(self, best: Floats) -> Floats:
        """For each target, the replicates still needed to show whether it is met at `best`."""
        misses, errors, sds = np.abs(self.misses(best[None])[0]), self.errors(best[None])[0], self.sds(best)
        goal = -1 / special.ndtri((1 - CONFIDENCE) / (2 * len(misses)))
        # A miss that is real, and not merely noise, leaves less room for error.
        goals = np.clip(goal * np.abs(1 - misses), FINEST_SE, goal) if errors.max() < _NEARLY_DONE * goal else goal
        for_precision = sds**2 * (goals**-2 - np.maximum(errors, goals) ** -2)
        return np.maximum(for_precision, self.least_replicates(best) - self.replicates_made)

    def replicates(self, best: Floats, particles: Floats, points: int, wave: int) -> tuple[Floats, Floats]:
        """For each target, the next round's replicates at each of its plausible `points`, and at the best one.

        A last round spends half at the best point, where they count whatever the response's shape.
        """
        sds = self.sds(best)
        spreads = self.misses(particles).var(axis=0) + np.mean(self.errors(particles) ** 2, axis=0)
        to_shrink = (particles.shape[1] + 1) * sds**2 / (_RESOLUTION**2 * spreads + 1e-300)
        to_finish = _SPARE * np.maximum(self.lacking(best), sds**2)
        shares = np.minimum(np.maximum(to_shrink / (to_finish + 1e-300), _GROWTH ** (wave - _FULL_BY)), 1.0)
        least = np.maximum(RUNS_FOR_RARE_EVENTS, self.replicates_made * (wave >= _FULL_BY)) * _LEAST_SHARE
        totals = np.maximum(shares * to_finish, least * self.noisy)
        each = np.maximum(totals * (1 - shares / 2) / points, self._tails * self.noisy)
        return each, np.maximum(totals * shares / 2, each)


def _tail(quantile: float) -> float:
    """The replicates that a point needs for its sample quantile to be nearly unbiased."""
    return _RUNS_IN_A_TAIL / min(quantile, 1 - quantile)


def _penalty(squares: Floats) -> Floats:
    """Least squares well inside the tolerances, and nearly the worst miss alone further out."""
    return (squares + np.minimum(squares, 1e30) ** 4 / _WORST_COUNTS_FROM**6).sum(axis=1)


def _fit(estimator: Estimator, estimates: Sequence[Estimate], features: Floats) -> tuple[GaussianProcess, bool]:
    """A target's process, and whether it has noise."""
    fields = [(max(each.replicates, 1), each.residual, each.residual_sd, each.denominator) for each in estimates]
    replicates, residuals, sds, denominators = np.array(fields).T
    if estimator.quantile is not None:
        misses, spreads = np.array([(each.mean - estimator.value, each.sd) for each in estimates]).T
        # A quantile's residual is unbiased but flat a few SDs from the target, where the sample's own must lead.
        if replicates @ np.abs(misses) >= replicates @ spreads / 2 or not denominators.any():
            residuals, sds, denominators = misses, spreads, np.ones(len(misses))
    least = estimator.least_sd(estimates) if (replicates > 1).any() else 0.0
    noisy = bool(least or sds.any())
    if (noisy or not denominators.all()) and np.ptp(denominators):
        # Dividing by a point's own denominator would bias a ratio, so the divisor is a smooth fit to them all.
        offset = _DENOMINATOR_OFFSET * np.abs(denominators).mean()
        logs = GaussianProcess(features, np.log(np.abs(denominators) + offset), replicates=replicates).mean(features)
        denominators = np.exp(logs) * (replicates @ denominators) / (replicates @ np.exp(logs))
    scale = max(abs(estimator.value), _STRAIGHT * estimator.tolerance)
    values, stretch = estimator.value + residuals / denominators, math.hypot(scale, estimator.value)
    misses = (np.arcsinh(values / scale) - math.asinh(estimator.value / scale)) * stretch / estimator.tolerance
    if not noisy:
        return GaussianProcess(features, misses, noise=0.0), False
    sds = np.maximum(sds / np.abs(denominators), least) * stretch / np.hypot(scale, values) / estimator.tolerance
    return GaussianProcess(features, misses, replicates=replicates, variances=sds**2), True
