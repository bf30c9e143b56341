"""Runs the model at batches of points for a fit to observed data, counts the cost and logs each point as a trial."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from epitune.calibration.data.alignment import Panel, outputs_of
from epitune.calibration.data.observed import Observed
from epitune.calibration.data.summaries import signed_root
from epitune.calibration.evaluation.estimates import Estimate, Estimator, Params
from epitune.calibration.evaluation.fit_dataset import Evaluation
from epitune.calibration.evaluation.meter import Meter
from epitune.platform.model.outputs import Floats
from epitune.platform.model.simulator import Simulator
from epitune.platform.runner import Point, Runner

if TYPE_CHECKING:
    from optuna.trial import Trial

    from epitune.calibration.evaluation.trials import TrialLog

# A run died out if its total is below this share of the data's.
_DIED_OUT = 0.05
_LEAST_SURVIVING = 0.05
_LEAST_SERIES_LENGTH = 5


class OutOfBudget(Exception):
    pass


@dataclass(frozen=True)
class Size:
    """Replicates at one point: of the series, and of each simulator that the scalar targets read."""

    series: int
    scalars: int


@dataclass(frozen=True)
class Reading:
    """One point's runs. `series` holds those that did not die out, which are the share `surviving` of all."""

    params: Params
    series: Floats
    surviving: float
    estimates: Sequence[Estimate]

    @property
    def scalars(self) -> Floats:
        # A ratio has no value where nobody was infected, which for a search is as good as zero.
        return np.nan_to_num([estimate.mean for estimate in self.estimates])

    @property
    def errors(self) -> Floats:
        return np.array([estimate.se for estimate in self.estimates])


class Gauge:
    """`panel` exists after the first batch, which also shows how long the model's series are."""

    panel: Panel

    def __init__(
        self,
        runner: Runner,
        model: Simulator,
        observed: Sequence[Observed],
        estimators: Sequence[Estimator],
        log: TrialLog,
        budget: float,
    ) -> None:
        self._runner, self._model, self._observed, self._log = runner, model, observed, log
        self._meter = Meter(runner, estimators, label="observed/scalars")
        self.wanted, self.spreads = self._meter.values, self._meter.tolerances / 1.96
        self.left = budget
        self.evaluations: list[Evaluation] = []
        self._streams = 0

    def fresh_stream(self) -> str:
        self._streams += 1
        return str(self._streams)

    def cost(self, size: Size) -> int:
        return self._series_count(size) + size.scalars * len(self._meter.groups)

    def read(
        self, points: Sequence[Params], sizes: Sequence[Size], stream: str, stage: str, trials: Sequence[Trial] = ()
    ) -> list[Reading]:
        """The points share their random numbers, so that the differences between them are sharp."""
        costs = [self.cost(size) for size in sizes]
        if sum(costs) > self.left:
            raise OutOfBudget
        self.left -= sum(costs)
        trials = trials or self._log.ask_at(points)
        pairs = zip(points, sizes, strict=True)
        request = [Point(params, range(self._series_count(size)), f"observed/{stream}") for params, size in pairs]
        runs = self._runner.run(self._model, request, outputs_of(self._observed))
        if not hasattr(self, "panel"):
            self.panel = Panel(self._observed, runs)
        sites = [self._meter.site(params, stream) for params in points]
        self._meter.measure(sites, [size.scalars for size in sizes], stage)
        readings = []
        for site, series in zip(sites, np.split(self.panel.simulated(runs), runs.ends[:-1]), strict=True):
            kept = self._survivors(series)
            readings.append(Reading(site.params, kept, len(kept) / len(series), site.estimates))
        measured = self._meter.evaluations[-len(points) :]
        for trial, reading, cost, evaluation in zip(trials, readings, costs, measured, strict=True):
            self.evaluations.append(dataclasses.replace(evaluation, replicates=cost))
            self._log.tell(trial, self.loss(reading), stage=stage, replicates=cost)
        return readings

    def scatter(self, points: Sequence[Params], centre: Params) -> Floats:
        """One run at each point, each with random numbers of its own. They are logged as one trial, at `centre`."""
        if len(points) > self.left:
            raise OutOfBudget
        self.left -= len(points)
        trial, stream = self._log.ask_at([centre])[0], f"observed/{self.fresh_stream()}"
        request = [Point(params, range(number, number + 1), stream) for number, params in enumerate(points)]
        series = self.panel.simulated(self._runner.run(self._model, request, outputs_of(self._observed)))
        self.evaluations.append(Evaluation(centre, "refine", len(points)))
        self._log.tell(trial, self.loss(Reading(centre, series, 1.0, ())), stage="refine", replicates=len(points))
        return series

    def rooted(self, series: Floats) -> Floats:
        """Counts on a square-root scale. Other positive data are rooted as if their largest were a count of 1,000."""
        series = series.copy()
        for matched, columns in self.panel:
            if matched.values.min() >= 0:
                unit = 1.0 if matched.observed.counted else (matched.values.max() or 1.0) / 1000
                series[..., columns] = signed_root(series[..., columns] / unit)
        return series

    def rough(self, reading: Reading) -> tuple[Floats, Floats]:
        """The targets and the reading's means, on a scale that serves far from the fit."""
        data, mean = self.rooted(self.panel.values), self.rooted(reading.series.mean(axis=0))
        return np.concatenate([data, self.wanted]), np.concatenate([mean, reading.scalars])

    def loss(self, reading: Reading) -> float:
        """The sum over targets of the log of the mean squared miss, so that none outweighs the rest by its units."""
        data, mean = self.rough(reading)
        with np.errstate(over="ignore"):
            squares = np.minimum((data - mean) ** 2, 1e300)
        series = sum(math.log(squares[columns].mean() + 1e-300) for columns in self.panel.columns)
        scalars = squares[len(self.panel.values) :] / (self.spreads**2 + reading.errors**2)
        return series + float(np.log1p(scalars / 10).sum())

    def _series_count(self, size: Size) -> int:
        return 1 if hasattr(self, "panel") and self.panel.deterministic else size.series

    def _survivors(self, series: Floats) -> Floats:
        """Data from an outbreak that took off are set against runs that took off, since the others dilute the mean."""
        alive, judged = np.zeros(len(series), dtype=bool), False
        for matched, columns in self.panel:
            if len(columns) >= _LEAST_SERIES_LENGTH and matched.values.sum() > 0 and series[:, columns].min() >= 0:
                alive, judged = alive | (series[:, columns].sum(axis=1) >= _DIED_OUT * matched.values.sum()), True
        return series[alive] if judged and alive.mean() >= _LEAST_SURVIVING else series
