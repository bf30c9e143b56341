"""History matching (Andrianakis et al. 2015, PLoS Comput. Biol. 11:e1003968), as an Optuna sampler.

The first round is spread over the ranges. After each round, a *wave* fits an emulator to every run so far that lies in
the current region, finds the emulator's best point, and samples the points that it cannot rule out. The next round runs
the best point and a spread of the plausible ones, and the next region is drawn around them. Fresh seeds at the best
point end the search.
"""

from __future__ import annotations

import abc
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np
from optuna.samplers import BaseSampler
from scipy.spatial import KDTree

from epitune.calibration.evaluation.evaluator import Evaluator
from epitune.calibration.evaluation.sampler import BatchSampler, Proposal, Result, spent
from epitune.calibration.search.space import Mask, Region, Space
from epitune.calibration.search.survey import PARTICLES, Score, Survey
from epitune.emulation import one_thread, space_filling, spread_out
from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats
from epitune.platform.model.seeds import stream_key
from epitune.platform.model.space import refusal

MOST_WAVES = 24
# Ten points a parameter is the usual first design (Loeppky, Sacks and Welch 2009). Later ones add to it.
_SCAN_POINTS, _WAVE_POINTS = 10, 8
# A small budget is shared among at least this many rounds, and gives the check at most one such share.
_FEWEST_ROUNDS = 5
# A round has at most this many times the runs before it, in case a poor emulator asks for far too many.
_MOST_GROWTH = 8
# Every search starts on this budget, however many parameters it has.
_ALWAYS_ENOUGH = 200
_EXPLORER_ROUNDS, _EXPLORER_BATCH = 4, 8
# A scan in which too few points give anything is repeated with this many times the replicates, this often.
_RESCAN_GROWTH, _MOST_RESCANS = 4, 5
# Runs a little outside the region still inform its edges. The emulator's cost is the cube of its points.
_TRAINING_REACH, _MOST_TRAINING = 1.4, 384
# The loss is minimised from the last best point, the most promising, and this many more that lie apart.
_STARTS = 2
# Beyond this reach, a position lies on the region's boundary.
_ON_BOUNDARY = 0.98
# A place is barren if the nearest points have this many runs between them, and none gave anything.
_BARREN_RUNS, _BARREN_IF_FAILED, _NEIGHBOURS = 24, 2, 16
# The search keeps to this share of each range around one of several solutions, and then to less in each wave.
_FOCUS, _FOCUS_SHRINKAGE, _LEAST_FOCUS = 0.12, 0.5, 0.03


class Emulation(Protocol):
    """What an emulator makes of each of some positions. Lower is better."""

    def loss(self, positions: Floats) -> Floats:
        """A smooth measure of the misfit, to be minimised."""

    def risk(self, positions: Floats) -> Floats:
        """The same, allowing for the emulator's error."""

    def implausibility(self, positions: Floats) -> Floats:
        """The misfit that the emulator's error cannot explain."""

    def cutoff(self, best: Floats) -> float:
        """The greatest implausibility that is still plausible, given the best position."""


E = TypeVar("E", bound=Emulation)


@dataclass(frozen=True)
class Wave(Generic[E]):
    """`particles` are spread over what is plausible, and `minima` are the loss's local ones, from several starts."""

    survey: Survey
    emulation: E
    best: Floats
    minima: Floats
    particles: Floats

    @property
    def on_boundary(self) -> bool:
        return bool(self.survey.region.reach(self.best[None])[0] > _ON_BOUNDARY)

    @property
    def candidates(self) -> Floats:
        return self.survey.region.space.snapped(np.vstack([self.best, self.minima, self.particles]))

    def extent(self, score: Score, cutoff: float, start: Floats) -> tuple[Floats, Floats]:
        """`Survey.extent`, or the whole of the ranges if the best point may lie beyond the region."""
        if self.on_boundary:
            return np.zeros(len(self.best)), np.ones(len(self.best))
        return self.survey.extent(score, cutoff, start)


class HistoryMatching(BatchSampler, Generic[E]):
    """A subclass says what to emulate, how many replicates a round needs, and when the answer is good enough.

    Afterwards `waves` has every wave, and `wide` the last before the search kept to one solution of several.
    """

    checks = True
    exploring: tuple[str, ...] = ("scan", "search", "narrow", "refine")

    def __init__(self, space: Space, evaluator: Evaluator, budget: float, explorer: BaseSampler | None) -> None:
        seed = stream_key(evaluator.runner.seed, "calibration/sampler") % 2**32
        super().__init__(space.factors, seed=seed, explorer=explorer)
        self.space, self.evaluator, self.budget = space, evaluator, budget
        self._groups = len(evaluator.groups)
        if self.checks and budget < (least := min(16 * self._groups * (space.size + 1), _ALWAYS_ENOUGH)):
            raise EpituneError(f"budget={budget} is too small for these targets and parameters: give at least {least}.")
        self.waves: list[Wave[E]] = []
        self.wide: Wave[E] | None = None
        self.settled = self.out_of_budget = False
        self._scanned = self._rescans = 0
        self._start_over()

    @abc.abstractmethod
    def usable(self, results: Sequence[Result]) -> Mask:
        """Which trials gave something to emulate."""

    @abc.abstractmethod
    def emulate(self, region: Region, positions: Floats, results: Sequence[Result]) -> E: ...

    @abc.abstractmethod
    def is_settled(self, wave: Wave[E]) -> bool: ...

    @abc.abstractmethod
    def is_ambiguous(self, wave: Wave[E]) -> bool:
        """Whether to keep to one of several solutions from here on."""

    @abc.abstractmethod
    def replicates(self, wave: Wave[E], points: int) -> tuple[Floats, Floats]:
        """Those of the next round at each of its `points` and at the best one, for each of the evaluator's groups."""

    @abc.abstractmethod
    def check_replicates(self, wave: Wave[E]) -> Floats: ...

    def passes(self, check: Result) -> bool:
        return True

    def is_stuck(self, wave: Wave[E], results: Sequence[Result]) -> bool:
        """Whether to search the whole of the ranges again."""
        return False

    @one_thread()
    def plan(self, results: Sequence[Result]) -> Sequence[Proposal]:
        left = self.budget - spent(results)
        if not results:
            return self._scan(1 if self.space.model.deterministic else 2, left)
        if results[-1].stage == "check":
            if not self.settled or self.passes(results[-1]):
                return []
            self.settled, self.out_of_budget = False, left < self._least_round + 2 * self._groups
            if self.out_of_budget:
                return []
        elif not self.waves and (opening := self._opening(results, left)):
            return opening
        wave = self._next_wave(results)
        self.waves.append(wave)
        if self.is_stuck(wave, results):
            self._start_over()
            return self._scan(math.ceil(spent(results) / (len(results) * max(self._groups, 1))), left)
        check = np.ceil(self.check_replicates(wave)) * self.checks
        check = np.maximum(check * min(min(self.budget / _FEWEST_ROUNDS, left) / max(check.sum(), 1), 1), self.checks)
        self.settled = len(self.waves) > 1 and not self._is_travelling(wave) and self.is_settled(wave)
        room = left - check.sum()
        self.out_of_budget = not self.settled and room < self._least_round
        if self.settled or self.out_of_budget or len(self.waves) >= MOST_WAVES:
            return self._proposals_at(wave.best[None], check, "check") if self.checks else []
        room = min(room / max(_FEWEST_ROUNDS - 1 - len(self.waves), 1), _MOST_GROWTH * spent(results))
        return self._round(wave, max(room, self._least_round))

    @property
    def _least_round(self) -> int:
        return self._groups * (self.space.size + 2)

    def _start_over(self) -> None:
        self._region, self._focus, self.wide = Region.whole(self.space), math.inf, None
        self._particles = self._spread(PARTICLES)

    def _spread(self, count: int) -> Floats:
        """The next points of one Sobol sequence that the model accepts."""
        for size in count * 4 ** np.arange(4):
            positions = self.space.spread(space_filling(int(size), self.space.size, self.seed, self._scanned))
            if len(rows := np.flatnonzero(self.space.accepts(positions))[:count]) == count:
                break
        if not rows.size:
            raise EpituneError(
                f"The model accepts none of {size:,} combinations drawn from vary=. For instance: "
                f"{refusal(self.space.model, self.space.params(positions[:1])[0])}\nMove or narrow the ranges."
            )
        return positions[rows]

    def _scan(self, replicates: int, left: float) -> list[Proposal]:
        room = min(self.budget / (_FEWEST_ROUNDS - 1), left / 2) / self._groups if self._groups else math.inf
        count = int(min(_SCAN_POINTS * (self.space.size + 1), max(room / replicates, min(self.space.size + 2, room))))
        positions = self._spread(max(count, 1))
        # A power of two keeps the next scan's points even, and apart from these.
        self._scanned += 2 ** math.ceil(math.log2(64 * len(positions)))
        return self._proposals_at(
            positions, np.full(self._groups, max(min(replicates, room / len(positions)), 1)), "scan"
        )

    def _opening(self, results: Sequence[Result], left: float) -> list[Proposal]:
        """What must come between the first scan and the first wave."""
        usable = int(self.usable(results).sum())
        if usable < min(2 * self.space.size + 2, len(results) / 2) and self._rescans < _MOST_RESCANS:
            self._rescans += 1
            if left > 4 * self._least_round:
                return self._scan(2 * _RESCAN_GROWTH**self._rescans, left)
        explored = sum(result.stage == "search" for result in results)
        affordable = left - 2 * _EXPLORER_BATCH * self._groups >= self.budget / 2
        if self.explorer is not None and explored < _EXPLORER_ROUNDS * _EXPLORER_BATCH and affordable:
            return [Proposal(None, 2, "search")] * _EXPLORER_BATCH
        return []

    def _next_wave(self, results: Sequence[Result]) -> Wave[E]:
        space, region = self.space, self._region
        results = [result for result in results if result.valid]
        positions, usable = space.locate([result.params for result in results]), self.usable(results)
        if not usable.any():
            raise self.nothing_usable(results)
        reach = np.where(usable, region.reach(region.drawn_in(positions)), np.inf)
        count = np.clip(np.sum(reach <= _TRAINING_REACH), min(_WAVE_POINTS * space.size, usable.sum()), _MOST_TRAINING)
        rows = np.sort(np.argsort(reach, kind="stable")[:count])
        emulation = self.emulate(region, positions[rows], [results[row] for row in rows])
        fertile = _Fertility(region, positions, usable, np.array([self._futility(result) for result in results]))
        rng = np.random.default_rng([self.seed, len(self.waves)])
        survey = Survey(region, lambda at: fertile(at) & space.accepts(at), rng)

        known = np.vstack([self._particles, positions[usable]])
        allowed = known[region.contains(known) & survey.allows(known)]
        cloud = space.snapped(survey.scatter(allowed if len(allowed) else positions[rows]))
        leading = cloud[np.argsort(emulation.risk(cloud), kind="stable")[: max(len(cloud) // 10, 1)]]
        starts = [cloud[0], leading[0], *leading[spread_out(leading, _STARTS, leading[:1])]]
        minima = np.array([survey.minimise(emulation.loss, start) for start in starts])
        # Particles seldom cross from one whole number or choice to the next, since the others must move with it.
        others = [
            survey.minimise(emulation.loss, start, False) for start in survey.neighbours(_least(emulation, minima))
        ]
        minima = np.array([*minima, *others])
        best = _least(emulation, minima)
        particles = survey.sample(
            emulation.implausibility, emulation.cutoff(best), survey.scatter(np.vstack([minima, cloud]))
        )
        # The particles may have found a better basin.
        if emulation.risk((rival := _least(emulation, space.snapped(particles)))[None]) < emulation.risk(best[None]):
            best = _least(emulation, np.array([best, survey.minimise(emulation.loss, rival)]))
        return Wave(survey, emulation, best, minima, particles)

    def nothing_usable(self, results: Sequence[Result]) -> EpituneError:
        return EpituneError(f"None of {spent(results):,} runs over the ranges in vary= gave a result to fit.")

    @abc.abstractmethod
    def failed(self, result: Result) -> bool:
        """Whether every run of this trial failed."""

    def _futility(self, result: Result) -> float:
        """How far this trial, if it gave nothing, goes to show that its neighbourhood is barren."""
        return result.replicates / max(self._groups, 1) / (_BARREN_IF_FAILED if self.failed(result) else _BARREN_RUNS)

    def _round(self, wave: Wave[E], room: float) -> list[Proposal]:
        """The best point, then plausible ones, for at most `room` runs."""
        self._move_on(wave)
        points = _WAVE_POINTS * (self.space.size + 1)
        each, centre = (np.maximum(np.ceil(counts), 1) for counts in self.replicates(wave, points))
        share = min(room / max(points * each.sum() + centre.sum(), 1), 1.0)
        each, centre = np.maximum(np.ceil(each * share), 1), np.maximum(np.floor(centre * share), 1)
        if self._groups:
            points = int(min((room - centre.sum()) / each.sum(), points))
        # The furthest apart of all the particles would lie on the boundary alone.
        candidates = self.space.snapped(wave.survey.rng.permutation(self._particles)[: 3 * points])
        features = self._region.features
        chosen = candidates[spread_out(features(candidates), points, features(wave.best[None]))]
        return self._proposals_at(wave.best[None], centre, "refine") + self._proposals_at(chosen, each, "narrow")

    def _move_on(self, wave: Wave[E]) -> None:
        survey, particles = wave.survey, wave.particles
        if self.wide is not None:
            self._focus = max(self._focus * _FOCUS_SHRINKAGE, _LEAST_FOCUS)
        elif self.is_ambiguous(wave):
            self.wide, self._focus = wave, _FOCUS
        if self._is_travelling(wave):
            # The best point may lie beyond the region, which therefore moves instead of shrinking.
            self._region = survey.region.moved_to(wave.best)
            self._particles = dataclasses.replace(survey, region=self._region).scatter(wave.best[None])
            return
        if self.wide is not None:
            cutoff = max(wave.emulation.cutoff(wave.best), wave.emulation.implausibility(wave.candidates).max())

            def distance(positions: Floats) -> Floats:
                plausible = wave.emulation.implausibility(positions) <= cutoff
                return np.where(plausible, np.abs(positions - wave.best).max(axis=1), np.inf)

            particles = survey.sample(distance, self._focus, wave.candidates)
        else:
            plausible = wave.emulation.implausibility(wave.minima) <= wave.emulation.cutoff(wave.best)
            particles = np.vstack([wave.minima[plausible], particles])
        self._particles = np.vstack([wave.best, particles])
        self._region = Region.around(self.space, self._particles)

    def _is_travelling(self, wave: Wave[E]) -> bool:
        """Whether the best point may lie beyond the region. Among many solutions, it must also have gained."""
        if not wave.on_boundary or self.wide is None or self.wide is wave:
            return wave.on_boundary and self.wide is None
        return bool(wave.emulation.implausibility(self.waves[-2].best[None])[0] > wave.emulation.cutoff(wave.best))

    def _proposals_at(self, positions: Floats, replicates: Floats, stage: str) -> list[Proposal]:
        return [Proposal(params, replicates.astype(int).tolist(), stage) for params in self.space.params(positions)]


class _Fertility:
    """Which positions are not barren. `futility` is each trial's evidence, of which 1 in all is enough."""

    def __init__(self, region: Region, positions: Floats, usable: Mask, futility: Floats) -> None:
        self._region, self._usable, self._futility = region, usable, futility
        self._tree = None if usable.all() else KDTree(region.features(positions))

    def __call__(self, positions: Floats) -> Mask:
        if self._tree is None:
            return np.ones(len(positions), bool)
        ranks = list(range(1, min(_NEIGHBOURS, len(self._usable)) + 1))
        _, nearest = self._tree.query(self._region.features(self._region.space.snapped(positions)), ranks)
        before_any_usable = np.cumsum(self._usable[nearest], axis=1) == 0
        return (self._futility[nearest] * before_any_usable).sum(axis=1) < 1


def _least(emulation: Emulation, positions: Floats) -> Floats:
    return positions[np.argmin(emulation.risk(positions))]
