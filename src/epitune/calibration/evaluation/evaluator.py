"""Runs the model at batches of points, and keeps each point's replicates and its estimate of every target."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from epitune.calibration.evaluation.estimates import Estimate, Estimator, Params
from epitune.platform.model.outputs import Floats
from epitune.platform.model.simulator import Simulator
from epitune.platform.model.space import accepted, may_refuse
from epitune.platform.runner import Point, Runner, Runs

# A count for every simulator that the targets need, or one count for each of `Evaluator.groups`.
Replicates = int | Sequence[int]


@dataclass(frozen=True)
class Series:
    """Outputs that are kept whole. `rows` turns a request's runs into a table with one row a replicate."""

    model: Simulator
    outputs: Sequence[str]
    rows: Callable[[Runs], Floats]


@dataclass(eq=False)
class Sample:
    """The replicates at one point on one random stream. Running it again adds more, and `estimates` use them all.

    `columns` has each simulated target's outputs, by the target's position, and `series` one row a replicate. A
    point that the model's validators refuse is not `valid`: it is never run, and its estimates are NaN.
    """

    params: Params
    stream: str
    valid: bool = True
    estimates: list[Estimate] = field(default_factory=list)
    columns: dict[int, Floats] = field(default_factory=dict)
    series: Floats | None = None
    asked: dict[int, int] = field(default_factory=dict)  # by group; failed replicates count too

    @property
    def means(self) -> Floats:
        return np.array([estimate.mean for estimate in self.estimates])

    @property
    def errors(self) -> Floats:
        return np.array([estimate.se for estimate in self.estimates])

    @property
    def cost(self) -> int:
        return sum(self.asked.values())


class Evaluator:
    """`groups` lists the targets, by position, that read the same runs: those of the model, or of one probe.

    `series` shares the runs of the group `series_group`, which may hold no target. Failed replicates are left out
    of estimates, and are NaN in a series. Set `exploring` while the runs are ones that the result will not rest on.
    """

    def __init__(
        self, runner: Runner, estimators: Sequence[Estimator], *, label: str, series: Series | None = None
    ) -> None:
        self.runner, self.estimators, self.series = runner, list(estimators), series
        self.values = np.array([estimator.value for estimator in estimators])
        self.tolerances = np.array([estimator.tolerance for estimator in estimators])
        self.model = series.model if series else estimators[0].model
        self.spent, self.exploring = 0, False
        self._label, self._streams = label, 0
        readers: dict[int, tuple[Simulator, list[int]]] = {}
        if series is not None:
            readers[id(series.model.function)] = series.model, []
        for index, estimator in enumerate(estimators):
            if estimator.simulator is not None:
                readers.setdefault(id(estimator.simulator.function), (estimator.simulator, []))[1].append(index)
        self._simulators = [simulator for simulator, _ in readers.values()]
        self.groups = [group for _, group in readers.values()]
        self.series_group = None if series is None else 0

    def sample(self, params: Params, stream: str | None = None) -> Sample:
        """A sample with no runs yet, on a stream that no other has unless one is named."""
        self._streams += 1
        valid = not may_refuse(self.model, params) or bool(accepted(self.model, [params])[0])
        return Sample(dict(params), f"{self._label}/{stream or self._streams}", valid)

    def run(self, samples: Sequence[Sample], replicates: Sequence[Replicates]) -> None:
        """Add replicates to each sample, in one request a simulator. A deterministic one runs once a sample."""
        wanted: dict[Sample, np.ndarray] = {}
        for sample, count in zip(samples, replicates, strict=True):
            wanted[sample] = wanted.get(sample, 0) + np.broadcast_to(count, len(self.groups)).astype(int)
        for group in range(len(self.groups)):
            self._run_group(group, {sample: int(counts[group]) for sample, counts in wanted.items()})
        for sample in wanted:
            sample.estimates = [
                estimator.estimate(sample.params, sample.columns.get(index)) if sample.valid else Estimate(math.nan)
                for index, estimator in enumerate(self.estimators)
            ]

    def misses(self, sample: Sample) -> Floats:
        """Each target's miss, in units of its tolerance."""
        return (sample.means - self.values) / self.tolerances

    def by_group(self, replicates: Floats) -> list[int]:
        """The count for each simulator that gives every target at least these replicates."""
        return [math.ceil(min(replicates[group].max(initial=0), 1e12)) for group in self.groups]

    def _run_group(self, group: int, counts: Mapping[Sample, int]) -> None:
        simulator, targets = self._simulators[group], self.groups[group]
        points = {}
        for sample, count in counts.items():
            done = sample.asked.get(group, 0)
            stop = min(done + count, 1) if simulator.deterministic else done + count
            if sample.valid and (numbers := range(done, stop)):
                points[sample] = Point(sample.params, numbers, sample.stream)
                sample.asked[group] = numbers.stop
                self.spent += len(numbers)
        if not points:
            return
        series = self.series if group == self.series_group else None
        outputs = [output for index in targets for output in self.estimators[index].outputs]
        outputs += series.outputs if series else ()
        runs = self.runner.run(simulator, list(points.values()), list(dict.fromkeys(outputs)), exploring=self.exploring)
        for index in targets:
            for sample, new in zip(points, self.estimators[index].columns(runs), strict=True):
                sample.columns[index] = np.hstack([sample.columns[index], new]) if index in sample.columns else new
        if series:
            for sample, new in zip(points, np.split(series.rows(runs), runs.ends[:-1]), strict=True):
                sample.series = new if sample.series is None else np.vstack([sample.series, new])
