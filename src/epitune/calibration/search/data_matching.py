"""History matching to observed series, with any scalar targets beside them. Fits and posteriors both start here."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from optuna.samplers import BaseSampler

from epitune.calibration.data.alignment import Panel, outputs_of, require_calendar
from epitune.calibration.data.observed import Observed
from epitune.calibration.evaluation.estimates import GOAL_SE, Estimator
from epitune.calibration.evaluation.evaluator import Evaluator, Sample, Series
from epitune.calibration.evaluation.loop import Search, run_search
from epitune.calibration.evaluation.sampler import BatchSampler, Result, spent
from epitune.calibration.search.data_emulation import DataEmulation, LogPrior
from epitune.calibration.search.history import HistoryMatching, Wave
from epitune.calibration.search.scale import LEAST_LENGTH, Scale
from epitune.calibration.search.series_emulation import POOLED, SeriesEmulation
from epitune.calibration.search.space import Mask, Region, Space
from epitune.calibration.search.target_emulation import TargetEmulation
from epitune.platform.model.outputs import Floats
from epitune.platform.model.simulator import Simulator
from epitune.platform.model.space import Factor
from epitune.platform.runner import Runner, Runs

# The emulator must be good over the bulk of the likelihood, which leaves out this share.
_OUTSIDE_THE_BULK = 0.1
# The emulator is good enough when its SD is this share of the data's. A synthetic likelihood is rougher anyway.
_GOOD_ERROR, _GOOD_SYNTHETIC_ERROR = 0.1, 0.2
# The last wave may better the best deviance by this much. With no scatter, far less costs little.
_LAST_GAIN, _LAST_GAIN_IF_EXACT = 1.0, 0.05
# Below this error the next round may be the last, and is given full size.
_NEARLY_GOOD = 1.0
# Replicates at each point of a last round, if the data's variance were all the model's. Earlier rounds have a third.
_REPLICATES = 10
# Runs in the check, likewise; and the fewest that show a model's scatter.
_CHECK, _FEWEST = 500, 20
# From this wave on, rounds grow by this factor each, and a fit may keep to one of several solutions.
_SLOW_FROM, _GROWTH, _MOST_GROWTH = 7, 1.5, 8
# The emulator is still gaining if two waves have cut its error to this share.
_PROGRESS = 0.5
# Solutions differ if they are this share of a range apart.
_APART = 0.3
# A run died out if its total is below this share of the data's.
_DIED_OUT = 0.05
# Replicates are raised to make up for runs that die out, but not as if fewer than this share survived.
_LEAST_SURVIVING = 0.05


DataWave = Wave[DataEmulation]


class DataSampler(HistoryMatching[DataEmulation]):
    """Series are too long for a trial's attributes, so `score` keeps each trial's beside the study, by its stream.

    `panel` exists after the first round, which shows how long the model's series are.
    """

    def __init__(
        self,
        runner: Runner,
        space: Space,
        targets: Sequence[Any],
        budget: float,
        explorer: BaseSampler | None,
        log_prior: LogPrior | None,
    ) -> None:
        self._observed = [target for target in targets if isinstance(target, Observed)]
        estimators = [Estimator(space.model, target) for target in targets if not isinstance(target, Observed)]
        require_calendar(space.model, self._observed)
        series = Series(space.model, outputs_of(self._observed), self._rows)
        self._log_prior, self.checks = log_prior, log_prior is None
        super().__init__(space, Evaluator(runner, estimators, label="observed", series=series), budget, explorer)
        if not self.checks:
            self.exploring = BatchSampler.exploring  # with no check, the result rests on the waves' own runs
        self._runs: dict[str, Floats] = {}
        self.conditional = False

    def _rows(self, runs: Runs) -> Floats:
        if not hasattr(self, "panel"):
            self.panel = Panel(self._observed, runs)
            self._scale = Scale(self.panel)
        return self.panel.simulated(runs)

    def score(self, sample: Sample) -> tuple[float, Mapping[str, Any]]:
        """The sum over targets of the log of the mean squared miss, so that none outweighs the rest by its units."""
        assert sample.series is not None
        rows = self._runs[sample.stream.partition("/")[2]] = sample.series[np.isfinite(sample.series).all(axis=1)]
        if not len(rows):
            return math.nan, {}
        alive = self.took_off(rows)
        squares = (self._scale(rows[alive] if alive.any() else rows).mean(axis=0) - self._scale(self.panel.values)) ** 2
        scalars = np.nan_to_num(self.evaluator.misses(sample), nan=1e3) / np.hypot(
            1, sample.errors / self.evaluator.tolerances
        )
        series = sum(math.log(squares[at].mean() + 1e-300) for at in self._scale.series)
        return series + float(np.log1p(np.minimum(np.abs(scalars), 1e100) ** 2).sum()), {}

    def runs(self, result: Result) -> Floats:
        """Data from an outbreak that took off are set against runs that took off, since the others dilute the mean."""
        rows = self._runs.get(result.stream, np.zeros((0, 0)))
        return rows[self.took_off(rows)] if self.conditional and len(rows) else rows

    def finished(self, result: Result) -> int:
        return len(self._runs.get(result.stream, ()))

    def took_off(self, rows: Floats) -> Mask:
        totals = [
            rows[:, at].sum(axis=1) / matched.values.sum()
            for matched, at in self.panel
            if len(at) >= LEAST_LENGTH and matched.values.sum() > 0 and matched.values.min() >= 0
        ]
        return np.max(totals, axis=0) >= _DIED_OUT if totals else np.ones(len(rows), bool)

    def usable(self, results: Sequence[Result]) -> Mask:
        # Where all of a point's runs fall short together, they are small and not extinct.
        self.conditional = (
            sum(0 < self.took_off(rows).sum() < len(rows) for rows in self._runs.values() if len(rows)) > 1
        )
        return np.array([len(self.runs(result)) > 0 and not self.failed(result) for result in results])

    def failed(self, result: Result) -> bool:
        return not self.finished(result) or any(math.isnan(each.residual) for each in result.estimates)

    def emulate(self, region: Region, positions: Floats, results: Sequence[Result]) -> DataEmulation:
        best = self.waves[-1].best if self.waves else positions[np.argmin([result.loss for result in results])]
        distances = np.linalg.norm(region.features(positions) - region.features(best[None]), axis=1)
        order = np.argsort(distances, kind="stable")
        runs = [self.runs(results[row]) for row in order]
        series = SeriesEmulation(
            self.panel, region, positions[order], runs, np.random.default_rng([self.seed, len(runs)])
        )
        estimators = self.evaluator.estimators
        targets = TargetEmulation(estimators, region, positions, results) if estimators else None
        return DataEmulation(series, targets, self.space, self._log_prior, self._surviving(region, best))

    def _surviving(self, region: Region, best: Floats) -> float:
        """The share of runs that take off near `best`, counting points where none did."""
        results = [result for result in self._results.values() if self.finished(result)]
        offsets = region.features(self.space.locate([result.params for result in results])) - region.features(
            best[None]
        )
        near = [results[row] for row in np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")]
        finished = np.cumsum([self.finished(result) for result in near])
        count = min(int(np.searchsorted(finished, _FEWEST)) + 1, len(near))
        return sum(len(self.runs(result)) for result in near[:count]) / finished[count - 1]

    def error(self, wave: DataWave) -> float:
        """The emulator's SD over the bulk of the likelihood, in SDs of the data."""
        emulation, candidates = wave.emulation, wave.candidates
        bulk = candidates[emulation.loss(candidates) <= emulation.cutoff(wave.best, _OUTSIDE_THE_BULK)]
        return math.sqrt(np.median(emulation.series.variances(np.vstack([wave.best, bulk])).max(axis=1)))

    def is_settled(self, wave: DataWave) -> bool:
        emulation, series = wave.emulation, wave.emulation.series
        # The noise and the scatter were measured at the last best point, which must therefore be about as good.
        gain = np.subtract(*emulation.loss(np.array([series.positions[0], wave.best])))
        noisy = series.stochastic or (emulation.targets is not None and emulation.targets.noisy.any())
        if gain > (_LAST_GAIN * self.space.size if noisy else _LAST_GAIN_IF_EXACT):
            return False
        if self.error(wave) > (_GOOD_SYNTHETIC_ERROR if series.synthetic else _GOOD_ERROR):
            return False
        if series.synthetic and len(series.runs[0]) < POOLED / 2:
            return False
        return emulation.targets is None or not np.any(emulation.targets.lacking(wave.best) > 0)

    def is_ambiguous(self, wave: DataWave) -> bool:
        if self._log_prior is not None or len(self.waves) < _SLOW_FROM or wave.emulation.series.stochastic:
            return False
        if self.error(wave) < _PROGRESS * self.error(self.waves[-3]):
            return False
        return bool(np.ptp(wave.candidates, axis=0)[~self.space.discrete].max(initial=0) > _APART)

    def replicates(self, wave: DataWave, points: int) -> tuple[Floats, Floats]:
        emulation, series = wave.emulation, wave.emulation.series
        each, centre = np.ones(len(self.evaluator.groups)), np.full(len(self.evaluator.groups), 2.0)
        if series.stochastic:
            last = self.error(wave) < _NEARLY_GOOD
            growth = min(_GROWTH ** max(len(self.waves) - _SLOW_FROM, 0), _MOST_GROWTH)
            effort = growth / max(emulation.surviving, _LEAST_SURVIVING)
            each[0] = effort * max(_REPLICATES * series.scatter, 3) / (1 if last else 3)
            centre[0] = effort * (POOLED if last and series.synthetic else _FEWEST)
        if emulation.targets is not None:
            around, at_best = emulation.targets.replicates(wave.best, wave.candidates, points, len(self.waves))
            each = np.maximum(each, self.evaluator.by_group(around))
            centre = np.maximum(centre, self.evaluator.by_group(at_best))
        return each, centre

    def check_replicates(self, wave: DataWave) -> Floats:
        emulation, counts = wave.emulation, np.full(len(self.evaluator.groups), 2.0)
        if emulation.series.stochastic:
            counts[0] = max(_CHECK * emulation.series.scatter, _FEWEST) / max(emulation.surviving, _LEAST_SURVIVING)
        if (targets := emulation.targets) is not None:
            wanted = np.maximum((targets.sds(wave.best) / (0.9 * GOAL_SE)) ** 2, targets.least_replicates(wave.best))
            counts = np.maximum(counts, self.evaluator.by_group(wanted))
        return counts


@dataclass(frozen=True)
class DataMatch:
    """A finished search. Its methods take *numbers*, a row for each point, as `Factor.quantile` gives them.

    `series` has the `panel`, the noise `sizes`, the model's share of `scatter`, and whether the likelihood is
    `synthetic`. If so, its covariance is the best point's, so it cannot see a parameter that only moves the scatter.
    """

    sampler: DataSampler
    search: Search

    def log_likelihood(self, numbers: Floats) -> Floats:
        """Up to a constant, given that the outbreak takes off; minus infinity where the waves have ruled it out."""
        positions, survey = self.sampler.space.positions(numbers), self.wave.survey
        inside = survey.region.contains(positions)
        inside[inside] = survey.allows(positions[inside])
        result = np.full(len(positions), -np.inf)
        if inside.any():
            result[inside] = -np.add(*self.wave.emulation.deviance(positions[inside], integrate_sizes=True)) / 2
        return result

    def draw(self, numbers: Floats, rng: np.random.Generator) -> Floats:
        """An emulated run at each point, before the noise of observation."""
        return self.series.draw(self.sampler.space.positions(numbers), rng)

    def took_off(self, rows: Floats) -> Mask:
        """Which of these runs the likelihood is about: all, unless the model's runs can die out."""
        return self.sampler.took_off(rows) if self.sampler.conditional else np.ones(len(rows), bool)

    @property
    def wave(self) -> DataWave:
        return self.sampler.waves[-1]

    @property
    def series(self) -> SeriesEmulation:
        return self.wave.emulation.series

    @property
    def starts(self) -> Floats:
        """Points spread evenly over what is plausible."""
        return self.sampler.space.numbers(self.wave.particles)

    @property
    def surviving(self) -> float:
        return self.wave.emulation.surviving

    @property
    def error(self) -> float:
        return self.sampler.error(self.wave)

    @property
    def settled(self) -> bool:
        return self.sampler.settled

    @property
    def replicates(self) -> int:
        return spent(self.search.results)

    @property
    def rounds(self) -> int:
        return self.search.results[-1].batch + 1


def match_data(
    runner: Runner,
    model: Simulator,
    *,
    factors: Sequence[Factor],
    targets: Sequence[Any],
    budget: float,
    log_prior: LogPrior | None = None,
    sampler: BaseSampler | None = None,
    storage: Path | None = None,
    name: str = "calibration",
) -> DataMatch:
    """Narrow the ranges to where `targets`, which include an `Observed`, are likely.

    With `log_prior`, a function of numbers, the waves close in on the posterior instead, and there is no check.
    """
    matching = DataSampler(runner, Space(model, factors), targets, budget, sampler, log_prior)
    return DataMatch(
        matching, run_search(matching, matching.evaluator, score=matching.score, storage=storage, name=name)
    )
