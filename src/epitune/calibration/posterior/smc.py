"""Sequential Monte Carlo over pairs of a parameter point and one simulation (Del Moral, Doucet and Jasra 2006, 2012).

A stage's target is prior(point) × simulator(series | point) × likelihood(data | series) ** temperature, cut to the
series that pass every threshold so far. A move simulates afresh at the proposed point, so the simulator's own density
cancels, and at temperature 1 the points follow the exact posterior (Andrieu and Roberts 2009).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from epitune.calibration.posterior.distance import Thresholds
from epitune.calibration.posterior.moves import Prior, Proposals
from epitune.platform.model.outputs import Floats

Ints = NDArray[np.int64]
Ending = Literal["finished", "budget", "stuck", "abandoned"]

# Each stage keeps this share of the effective sample size.
_KEPT = 0.5
_MOST_SWEEPS = 100
# Below this acceptance, the next stage's moves could not undo its resampling.
_LEAST_ACCEPTANCE = 0.015
_HARD_ACCEPTANCE = 0.5
_MOST_STAGES = 200


class Scorer(Protocol):
    def __call__(self, positions: Floats, stream: str) -> tuple[Floats, Floats]:
        """Simulate once at each position: the log likelihoods, and the simulated values of the observed data."""


@dataclass(frozen=True)
class Stage:
    temperature: float
    threshold: float
    acceptance: float
    ess: float
    evaluations: int


@dataclass
class Particles:
    positions: Floats
    log_likelihoods: Floats
    series: Floats
    # Copies of one simulation share an identity. A family descends from one particle of two resamplings ago.
    identities: Ints
    parents: Ints
    families: Ints

    def resampled(self, weights: Floats, rng: np.random.Generator) -> Particles:
        count = len(weights)
        marks = (rng.random() + np.arange(count)) / count
        totals = np.cumsum(weights)
        chosen = np.searchsorted(totals / totals[-1], marks, side="right")
        kept = self.positions[chosen], self.log_likelihoods[chosen], self.series[chosen], self.identities[chosen]
        return Particles(*kept, chosen, self.parents[chosen])

    @property
    def ess(self) -> float:
        """Effective sample size: copies count once, and relatives that have hardly moved apart count little more."""
        count = len(self.positions)
        distinct = count**2 / (np.unique(self.identities, return_counts=True)[1] ** 2).sum()
        concentration = ((np.bincount(self.families) / count) ** 2).sum()
        sizes = [distinct, 1 / concentration if concentration > 0.2 else count]
        for deviations in (self.positions - self.positions.mean(axis=0)).T:
            if (between := (np.bincount(self.families, deviations) ** 2).sum()) > 0 and concentration <= 0.2:
                sizes.append(count * (deviations**2).sum() / between * (1 - concentration))
        return float(min(sizes))


@dataclass
class Sampler:
    """`budget` is the most evaluations of `score`. Without `tempered`, the log likelihoods are all zero.

    `is_hopeless` is asked before each rise in temperature once moves are getting hard, with the likeliest position and
    the temperature.
    """

    prior: Prior
    score: Scorer
    rng: np.random.Generator
    budget: float = math.inf
    tempered: bool = True
    thresholds: Thresholds | None = None
    is_hopeless: Callable[[Floats, float], bool] | None = None
    stages: list[Stage] = field(default_factory=list, init=False)
    evaluations: int = field(default=0, init=False)

    def run(self, count: int) -> Ending:
        """Move `count` particles from the prior towards the posterior, and say why that ended."""
        self.temperature = 0.0 if self.tempered else 1.0
        self._proposals, self._acceptance, self._sweeps = Proposals(len(self.prior.factors)), 1.0, 0
        positions, numbers = self.prior.sample(count, self.rng), np.arange(count)
        self.particles = Particles(positions, *self._evaluate(positions), numbers, numbers.copy(), numbers.copy())
        self._record()
        while (weights := self._next_weights()) is not None:
            if isinstance(weights, str):
                return weights
            self.particles = self.particles.resampled(weights, self.rng)
            self._move(lambda moves: np.mean(moves > 0) >= 0.75 and (moves.mean() >= 4 or self._memory() <= 0.5))
            self._record()
        if self.particles.ess < 0.7 * count:
            self._move(lambda moves: moves.mean() >= 6 or self.particles.ess >= 0.7 * count)
            self.stages.pop()
            self._record()
        return "finished"

    def _next_weights(self) -> Floats | Ending | None:
        """Weights for the next stage, None if there is none to take, or why it cannot be taken."""
        particles, count = self.particles, len(self.particles.positions)
        if self.temperature == 1 and (
            self.thresholds is None
            or self.thresholds.settled(particles.positions, particles.series, particles.identities, self._acceptance)
        ):
            return None
        if self._acceptance < _LEAST_ACCEPTANCE or len(self.stages) > _MOST_STAGES:
            return "stuck"
        if self.evaluations + count / self._acceptance > self.budget:
            return "budget"
        if self.temperature < 1:
            best = particles.positions[particles.log_likelihoods.argmax()]
            if self.is_hopeless and self._acceptance < _HARD_ACCEPTANCE and self.is_hopeless(best, self.temperature):
                return "abandoned"
            relative = particles.log_likelihoods - particles.log_likelihoods.max()
            rise = _largest_rise(relative, 1 - self.temperature)
            self.temperature = 1.0 if rise >= 1 - self.temperature else self.temperature + rise
            return np.exp(rise * relative)
        assert self.thresholds is not None
        passing = self.thresholds.shrink(particles.series, _KEPT)
        return "stuck" if passing is None else passing.astype(float)

    def _move(self, is_enough: Callable[[Ints], object]) -> None:
        """Sweep until `is_enough`, given each particle's number of accepted moves."""
        count = len(self.particles.positions)
        self._start, moves, sweeps = self.particles.positions.copy(), np.zeros(count, dtype=np.int64), 0
        self._proposals.learn(self._start)
        while sweeps < _MOST_SWEEPS and self.evaluations + count <= self.budget:
            moves, sweeps = moves + self._sweep(), sweeps + 1
            self._acceptance = float(moves.mean() / sweeps)
            if is_enough(moves):
                return

    def _sweep(self) -> NDArray[np.bool_]:
        """One Metropolis-Hastings step of every particle; which ones moved."""
        particles, count = self.particles, len(self.particles.positions)
        proposed, log_ratio, kinds = self._proposals.draw(particles.positions, self.rng)
        log_ratio += self.prior.log_density(proposed) - self.prior.log_density(particles.positions)
        margin = log_ratio + self.rng.exponential(size=count)
        # A move that no simulation could save is refused without one.
        tried = np.flatnonzero(np.isfinite(margin) if self.tempered else margin > 0)
        accepted, self._sweeps = np.zeros(count, dtype=bool), self._sweeps + 1
        if not tried.size:
            return accepted
        log_likelihoods, series = self._evaluate(proposed[tried])
        passes = margin[tried] + self.temperature * (log_likelihoods - particles.log_likelihoods[tried]) > 0
        if self.thresholds is not None:
            passes &= self.thresholds.passes(series)
        accepted[tried[passes]] = True
        self._proposals.record(kinds, np.where(accepted[:, None], proposed - particles.positions, 0.0))
        particles.positions[accepted] = proposed[accepted]
        particles.log_likelihoods[accepted], particles.series[accepted] = log_likelihoods[passes], series[passes]
        particles.identities[accepted] = self._sweeps * count + np.flatnonzero(accepted)
        return accepted

    def _evaluate(self, positions: Floats) -> tuple[Floats, Floats]:
        self.evaluations += len(positions)
        log_likelihoods, series = self.score(positions, f"sweep {self._sweeps}")
        if self.thresholds is not None:
            self.thresholds.remember(positions, series)
        return log_likelihoods, series

    def _memory(self) -> float:
        """The largest correlation of a parameter with its value when this stage's moves began."""
        then, now = (values - values.mean(axis=0) for values in (self._start, self.particles.positions))
        return float(((then * now).mean(axis=0) / (then.std(axis=0) * now.std(axis=0) + 1e-300)).max())

    def _record(self) -> None:
        threshold = math.nan if self.thresholds is None else self.thresholds.reached(self.particles.series)
        self.stages.append(Stage(self.temperature, threshold, self._acceptance, self.particles.ess, self.evaluations))


def effective_share(log_weights: Floats) -> float:
    """The effective sample size of these weights, as a share of their number."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.mean() ** 2 / (weights**2).mean())


def _largest_rise(log_likelihoods: Floats, most: float) -> float:
    """The largest rise in temperature, up to `most`, whose weights keep their share of the effective sample size."""

    def surplus(log_rise: float) -> float:
        return effective_share(math.exp(log_rise) * log_likelihoods) - _KEPT

    return most if surplus(math.log(most)) >= 0 else math.exp(brentq(surplus, -600.0, math.log(most), xtol=1e-3))
