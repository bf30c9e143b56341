"""Measures scalar targets at batches of points: it runs them, counts the cost and logs each as a trial."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from epitune.calibration.evaluation.estimates import Estimate, Estimator, Params
from epitune.calibration.evaluation.fit_dataset import Evaluation
from epitune.platform.model.outputs import Floats
from epitune.platform.runner import Point, Runner

if TYPE_CHECKING:
    from optuna.samplers import BaseSampler
    from optuna.trial import Trial

    from epitune.calibration.evaluation.trials import TrialLog

# A count for every simulator that the targets need, or one count for each of `Meter.groups`.
Replicates = int | Sequence[int]


@dataclass(eq=False)
class Site:
    """One point on one random stream. Measuring it again adds replicates; `estimates`, one a target, use them all."""

    params: Params
    stream: str
    estimates: list[Estimate] = field(default_factory=list)
    columns: dict[int, Floats] = field(default_factory=dict)

    @property
    def estimate(self) -> Estimate:
        return self.estimates[0]

    @property
    def means(self) -> Floats:
        return np.array([estimate.mean for estimate in self.estimates])


class Meter:
    """`groups` lists the targets, by position, that read the same runs: those of the model, or of one probe."""

    def __init__(
        self,
        runner: Runner,
        estimators: Sequence[Estimator],
        *,
        label: str,
        budget: float = math.inf,
        log: TrialLog | None = None,
    ) -> None:
        self.runner, self.estimators, self.budget, self.log = runner, list(estimators), budget, log
        self.spent = 0
        self.evaluations: list[Evaluation] = []
        self._label, self._sites = label, 0
        by_function: dict[int, list[int]] = {}
        for index, estimator in enumerate(estimators):
            if estimator.simulator is not None:
                by_function.setdefault(id(estimator.simulator.function), []).append(index)
        self.groups = list(by_function.values())
        self.values = np.array([estimator.value for estimator in estimators])
        self.tolerances = np.array([estimator.tolerance for estimator in estimators])

    @property
    def left(self) -> float:
        return self.budget - self.spent

    def site(self, params: Params, stream: str | None = None) -> Site:
        """An unmeasured site, on a stream that no other has unless one is named."""
        self._sites += 1
        return Site(dict(params), f"{self._label}/{stream or self._sites}")

    def measure(self, sites: Sequence[Site], replicates: Sequence[Replicates], stage: str) -> None:
        """Add replicates to each site, in one request a simulator."""
        trials = self.log.ask_at([site.params for site in sites]) if self.log else []
        self._measure(sites, replicates, stage, trials)

    def explore(self, sampler: BaseSampler, count: int, replicates: Replicates, stream: str | None) -> list[Site]:
        """Measure new sites where an Optuna sampler chooses."""
        assert self.log is not None
        trials = self.log.ask(count, sampler)
        sites = [self.site(self.log.params(trial), stream) for trial in trials]
        self._measure(sites, [replicates] * count, "search", trials)
        return sites

    def misses(self, site: Site) -> Floats:
        """Each target's miss, in units of its tolerance."""
        return (site.means - self.values) / self.tolerances

    def loss(self, site: Site) -> float:
        with np.errstate(over="ignore"):
            return float(np.sum(self.misses(site) ** 2))

    def pooled_sds(self, sites: Sequence[Site]) -> Floats:
        """One replicate's SD for each target, in tolerances, from sites that lie close together."""
        sds = []
        for index, estimator in enumerate(self.estimators):
            estimates = [site.estimates[index] for site in sites]
            degrees = [max(each.replicates - 1, 1) for each in estimates]
            variance = np.average([0.0 if each.noiseless else each.sd**2 for each in estimates], weights=degrees)
            sds.append(max(math.sqrt(variance), estimator.least_sd(estimates)))
        return np.array(sds) / self.tolerances

    def by_group(self, replicates: Floats) -> list[int]:
        """The count for each simulator that gives every target at least these replicates."""
        return [math.ceil(min(replicates[group].max(), 1e12)) for group in self.groups]

    def _measure(self, sites: Sequence[Site], wanted: Sequence[Replicates], stage: str, trials: list[Trial]) -> None:
        counts = np.array([np.broadcast_to(count, len(self.groups)) for count in wanted], dtype=int)
        for group, column in zip(self.groups, counts.T, strict=True):
            self._run(group, {site: int(count) for site, count in zip(sites, column, strict=True) if count})
        for position, site in enumerate(sites):
            site.estimates = [
                Estimate(each.formula(site.params)) if each.exact else each.estimate(site.params, site.columns[index])
                for index, each in enumerate(self.estimators)
            ]
            spent = int(counts[position].sum())
            self.spent += spent
            means, errors = site.means.tolist(), [estimate.se for estimate in site.estimates]
            self.evaluations.append(Evaluation(site.params, stage, spent, means, errors))
            if self.log:
                known = [None if math.isnan(mean) else mean for mean in means]
                self.log.tell(trials[position], self.loss(site), stage=stage, replicates=spent, mean=known, se=errors)

    def _run(self, group: list[int], counts: Mapping[Site, int]) -> None:
        if not counts:
            return
        points = []
        for site, count in counts.items():
            done = site.columns[group[0]].shape[1] if group[0] in site.columns else 0
            points.append(Point(site.params, range(done, done + count), site.stream))
        simulator = self.estimators[group[0]].simulator
        assert simulator is not None
        outputs = list(dict.fromkeys(output for index in group for output in self.estimators[index].outputs))
        runs = self.runner.run(simulator, points, outputs)
        for index in group:
            for site, new in zip(counts, self.estimators[index].columns(runs), strict=True):
                site.columns[index] = np.hstack([site.columns[index], new]) if index in site.columns else new
