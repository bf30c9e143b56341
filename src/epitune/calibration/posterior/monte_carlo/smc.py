"""Sequential Monte Carlo over pairs of a parameter point and one simulation (Del Moral, Doucet and Jasra 2006).

A stage's target is prior(point) × simulator(series | point) × likelihood(data | series) ** temperature. A move
simulates afresh at the proposed point, so the simulator's own density cancels, and at temperature 1 the points follow
the exact posterior (Andrieu and Roberts 2009).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from epitune.calibration.posterior.monte_carlo.moves import Proposals
from epitune.calibration.posterior.monte_carlo.weights import largest_power, resample
from epitune.calibration.posterior.prior import Prior
from epitune.platform.model.outputs import Floats

Ints = NDArray[np.int64]
Ending = Literal["finished", "budget", "stuck"]

# Each stage keeps this share of the effective sample size.
_KEPT = 0.5
_MOST_SWEEPS = 100
# Below this acceptance, the next stage's moves could not undo its resampling.
_LEAST_ACCEPTANCE = 0.015
_MOST_STAGES = 200
# The log likelihood of a run that failed or cannot have given the data. Being finite, it can be tempered.
IMPOSSIBLE = -1e200
# A stage's moves end when this share of the particles have moved, and they have either moved so often on average or
# kept no more than this correlation with where they were.
_MOVED, _MOVES, _MEMORY = 0.75, 4, 0.5
# The last stage goes on until the effective sample size is this share of the particles, or for this many more moves.
_FINAL_SHARE, _FINAL_MOVES = 0.7, 6


class Scorer(Protocol):
    def __call__(self, positions: Floats, stream: str) -> tuple[Floats, Floats]:
        """Simulate once at each position: the log likelihoods, and a row of values that the particle carries."""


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
        chosen = resample(weights, len(weights), rng)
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
    """`budget` is the most evaluations of `score`.

    After `run`, `earlier` has the particles of the last stage below temperature 1, with that temperature.
    """

    prior: Prior
    score: Scorer
    rng: np.random.Generator
    budget: float = math.inf
    stages: list[Stage] = field(default_factory=list, init=False)
    evaluations: int = field(default=0, init=False)

    def run(self, count: int) -> Ending:
        """Move `count` particles from the prior towards the posterior, and say why that ended."""
        self.temperature = 0.0
        self._proposals, self._acceptance, self._sweeps = Proposals(len(self.prior.factors)), 1.0, 0
        positions, numbers = self.prior.sample(count, self.rng), np.arange(count)
        self.particles = Particles(positions, *self._evaluate(positions), numbers, numbers.copy(), numbers.copy())
        self.earlier = self.particles, 0.0
        self._record()
        while self.temperature < 1:
            if self._acceptance < _LEAST_ACCEPTANCE or len(self.stages) > _MOST_STAGES:
                return "stuck"
            if self.evaluations + count / self._acceptance > self.budget:
                return "budget"
            self.earlier = self.particles, self.temperature
            relative = self.particles.log_likelihoods - self.particles.log_likelihoods.max()
            rise = largest_power(relative, _KEPT * count, 1 - self.temperature)
            self.temperature = 1.0 if rise >= 1 - self.temperature else self.temperature + rise
            self.particles = self.particles.resampled(np.exp(rise * relative), self.rng)
            self._move(
                lambda moves: np.mean(moves > 0) >= _MOVED and (moves.mean() >= _MOVES or self._memory() <= _MEMORY)
            )
            self._record()
        if self.particles.ess < _FINAL_SHARE * count:
            self._move(lambda moves: moves.mean() >= _FINAL_MOVES or self.particles.ess >= _FINAL_SHARE * count)
            self.stages.pop()
            self._record()
        return "finished"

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
        tried = np.flatnonzero(np.isfinite(margin))
        accepted, self._sweeps = np.zeros(count, dtype=bool), self._sweeps + 1
        if not tried.size:
            return accepted
        log_likelihoods, series = self._evaluate(proposed[tried])
        passes = margin[tried] + self.temperature * (log_likelihoods - particles.log_likelihoods[tried]) > 0
        accepted[tried[passes]] = True
        self._proposals.record(kinds, np.where(accepted[:, None], proposed - particles.positions, 0.0))
        particles.positions[accepted] = proposed[accepted]
        particles.log_likelihoods[accepted], particles.series[accepted] = log_likelihoods[passes], series[passes]
        particles.identities[accepted] = self._sweeps * count + np.flatnonzero(accepted)
        return accepted

    def _evaluate(self, positions: Floats) -> tuple[Floats, Floats]:
        self.evaluations += len(positions)
        log_likelihoods, series = self.score(positions, f"sweep {self._sweeps}")
        return np.maximum(np.nan_to_num(log_likelihoods, nan=IMPOSSIBLE), IMPOSSIBLE), series

    def _memory(self) -> float:
        """The largest correlation of a parameter with its value when this stage's moves began."""
        then, now = (values - values.mean(axis=0) for values in (self._start, self.particles.positions))
        return float(((then * now).mean(axis=0) / (then.std(axis=0) * now.std(axis=0) + 1e-300)).max())

    def _record(self) -> None:
        self.stages.append(Stage(self.temperature, math.nan, self._acceptance, self.particles.ess, self.evaluations))
