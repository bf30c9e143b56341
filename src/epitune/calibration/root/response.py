"""One target against one numeric parameter: what the finished trials show, and the values that may be tried."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from epitune.calibration.evaluation.axes import Axis, last_accepted
from epitune.calibration.evaluation.estimates import Estimate, Estimator
from epitune.calibration.evaluation.sampler import Proposal, Result, latest, spent
from epitune.calibration.root.curve import CLEAR_Z, LEAST_SD, Curve
from epitune.platform.errors import EpituneError

_Found = TypeVar("_Found")
# A search yields batches, and finds their results in its `Response` when it goes on.
Steps = Generator[Sequence[Proposal], None, _Found]
# The usable positions on either side of each stretch that is not; infinite beyond an end of the range.
_Stretches = list[tuple[float, float]]

# Trials on this stream share their seeds, so they are no independent evidence.
SAME_SEEDS = "same seeds"
# Validators are tried at so many values, and the edge of a stretch where runs fail is found as finely.
_VALIDATED_AT = 257


@dataclass(frozen=True)
class Point:
    value: float
    estimate: Estimate


class Response:
    """`direction` is 1 if the target rises with the parameter and -1 if it falls; the scan sets it.

    With `by_scores`, a quantile is located by the runs below, within and above its tolerance, as `quantiles` explains.
    `points` are in order of the parameter, without those that have no estimate. `last` are the last batch's.
    """

    def __init__(
        self, estimator: Estimator, axis: Axis, budget: float, accepts: Callable[[float], bool] | None = None
    ) -> None:
        self.estimator, self.axis, self.budget = estimator, axis, budget
        self.direction, self.by_scores = 1, False
        self.random = estimator.random
        self._invalid = [] if accepts is None else _refused_stretches(axis, accepts)
        self.update([])

    def update(self, results: Sequence[Result]) -> None:
        self.batches, self.left = results[-1].batch + 1 if results else 0, self.budget - spent(results)
        self.last = [result.estimates[0] for result in results if result.batch == self.batches - 1]
        found: dict[float, list[Estimate]] = {}
        finished: dict[float, bool] = {}
        for result in latest(results):
            value, estimate = result.params[self.axis.name], result.estimates[0]
            finished[value] = finished.get(value, False) or bool(estimate.replicates) or self.estimator.exact
            if result.stream != SAME_SEEDS and not math.isnan(estimate.mean):
                found.setdefault(value, []).append(estimate)
        self.points = [Point(value, _pooled(each, self.estimator)) for value, each in sorted(found.items())]
        self._finished = {float(self.axis.position(value)): each for value, each in sorted(finished.items())}
        self._refused = [*self._invalid, *_stretches(self._finished, lambda finished, failed: finished)]

    def edges_of_failure(self) -> list[float]:
        """Untried positions that may hold the root, each between one where runs finished and one where none did."""
        if all(self._finished.values()):
            return []
        curve = self.curve()
        low, high = curve.bracket
        start = curve.positions[low] if curve.misses[low] < -CLEAR_Z * curve.errors[low] else 0.0
        end = curve.positions[high] if curve.misses[high] > CLEAR_Z * curve.errors[high] else 1.0
        middles = [
            self.axis.snapped((first + last) / 2)
            for first, last in itertools.pairwise(self._finished)
            if self._finished[first] != self._finished[last]
            and start <= first < last <= end
            and last - first > 1 / _VALIDATED_AT
        ]
        return [each for each in middles if each not in self._finished and each == _outside(self._invalid, each)]

    def allowed(self, position: float) -> float:
        """The nearest position that the parameter can take, that validators accept, and where runs may finish."""
        return _outside(self._refused, self.axis.snapped(position))

    def between(self, value: float, low: float, high: float) -> float | None:
        """The nearest to `value` that may be tried strictly between two others, if there is one."""
        position = float(self.axis.position(value))
        edges = [edge for pair in self._refused if pair[0] < position < pair[1] for edge in pair]
        options = list(map(self.axis.value, edges)) or [round(value) if self.axis.integer else value]
        return min((each for each in options if low < each < high), key=lambda each: abs(each - value), default=None)

    def nothing_between(self, low: float, high: float) -> bool:
        """Whether the parameter can take no value between two positions."""
        first, last = self.axis.value(low), self.axis.value(high)
        least = 1 if self.axis.integer else 1e-7 * max(abs(last), 1e-9 * self.axis.span)
        return last - first <= least or self._is_refused(low, high)

    def at(self, positions: Sequence[float], replicates: Sequence[int], stage: str) -> list[Proposal]:
        """Trials that add so many replicates at these positions."""
        wanted: dict[float, int] = {}
        for position, count in zip(positions, replicates, strict=True):
            value = self.axis.value(self.allowed(position))
            # Two points that differ only by rounding would make noise look like a jump.
            value = next((p.value for p in self.points if math.isclose(p.value, value, rel_tol=1e-12)), value)
            wanted[value] = wanted.get(value, 0) + count
        return [self.trial(value, count, stage) for value, count in wanted.items() if count]

    def trial(self, value: float, replicates: int, stage: str, stream: str | None = None) -> Proposal:
        return Proposal({self.axis.name: value}, replicates, stage, stream or f"at {value!r}")

    def miss(self, estimate: Estimate) -> float:
        return self.direction * (estimate.mean - self.estimator.value) / self.estimator.tolerance

    def score_miss(self, estimate: Estimate, window: float) -> float:
        """A quantile's miss, where the share `window` of the runs near the root fall within the tolerance."""
        return self.direction * estimate.residual / (window / 2)

    def window(self) -> tuple[float, float]:
        """The share of runs near the root that fall within a quantile's tolerance, and how many runs it rests on."""
        assert self.estimator.quantile is not None
        estimates, variance = [p.estimate for p in self.points], self.estimator.quantile * (1 - self.estimator.quantile)
        residuals, counts, densities = np.array([(e.residual, e.replicates, e.denominator) for e in estimates]).T
        near = 1 / (1 / counts + residuals**2 / (CLEAR_Z**2 * variance))
        return float(near @ densities / near.sum()) * 2 * self.estimator.tolerance, float(near.sum())

    def curve(self) -> Curve:
        estimates, tolerance = [point.estimate for point in self.points], self.estimator.tolerance
        positions = self.axis.position([point.value for point in self.points])
        counts = np.array([max(each.replicates, 1) for each in estimates], dtype=float)
        if self.by_scores and (quantile := self.estimator.quantile):
            variance, window = quantile * (1 - quantile), self.likely_window()
            misses = np.array([self.score_miss(each, window) for each in estimates])
            sds = np.array([each.residual_sd for each in estimates]) / (window / 2)
            skews = np.full(len(counts), (2 * quantile - 1) / math.sqrt(variance))
            least_sd = math.sqrt(max(variance - window / 4, variance / 4)) / (window / 2)
            return Curve(positions, misses, sds, skews, counts, least_sd, min(quantile, 1 - quantile) / (window / 2))
        sds, skews = np.array([(each.sd / tolerance, each.skew) for each in estimates]).T
        least_sd = max(self.estimator.least_sd(estimates) / tolerance, LEAST_SD)
        room = self._room([each.mean for each in estimates]) / tolerance
        return Curve(positions, np.array(list(map(self.miss, estimates))), sds, skews, counts, least_sd, room)

    def likely_window(self) -> float:
        """By Laplace's rule, so never 0."""
        share, runs = self.window()
        return (share * runs + 1) / (runs + 2)

    def _room(self, means: Sequence[float]) -> float:
        """Means that all keep to one side of 0, or of 1 as shares do, suggest that the output is bounded there."""
        value = self.estimator.value
        bounds = [0.0, 1.0] if min(means) >= 0 and max(means) <= 1 else [0.0] if min(means) * max(means) >= 0 else []
        return min((abs(value - bound) for bound in bounds if value != bound), default=math.inf)

    def _is_refused(self, low: float, high: float) -> bool:
        return any(start - 1e-9 <= low < high <= end + 1e-9 for start, end in self._refused)

    def describe(self, point: Point) -> str:
        return f"{point.estimate} at {self.axis.name} = {point.value:.6g}"

    def out_of_reach(self) -> EpituneError:
        estimates = [point.estimate for point in self.points[:: self.direction]]
        first, last = estimates[0], estimates[-1]
        # A slight dip at an end leaves the extreme inside the range.
        low = min(each.shown for each in estimates if each is first or each.interval[1] < first.interval[0])
        high = max(each.shown for each in estimates if each is last or each.interval[0] > last.interval[1])
        move = "lower" if self.estimator.value > (low + high) / 2 else "raise"
        ends = self.points[0].value, self.points[-1].value
        searched, mend = str(self.axis), "Widen the range in vary="
        if ends != (self.axis.value(0), self.axis.value(1)):
            cause = "validators refuse the rest" if self._invalid else "the rest gives no value"
            searched = f"{self.axis.name} from {ends[0]:.4g} to {ends[1]:.4g} (of {self.axis}, {cause})"
            mend = "Change the model's other parameters"
        return EpituneError(
            f"{self.estimator} is out of reach: {searched} gives {self.estimator.label} from {low:.3g} to "
            f"{high:.3g}.\n{mend} or {move} the target."
        )

    def no_value(self, value: float) -> EpituneError:
        return EpituneError(
            f"{self.estimator.label} has no value at {self.axis.name} = {value:.6g}, where {self.estimator} should be "
            "met: the runs failed, or the denominator is 0.\nMend the model there, or move the target."
        )

    def skipped(self, below: Point, above: Point) -> EpituneError:
        """The error for a target that lies between two neighbouring values of the parameter."""
        ends = f"{self.estimator.label} is {self.describe(below)} and {self.describe(above)}"
        if self._is_refused(*self.axis.position([below.value, above.value])):
            fault = "the model's validators refuse" if all(self._finished.values()) else "every run failed at"
            cause = f"{fault} the values that would meet it. {ends}"
        elif self.axis.integer:
            cause = f"no whole {self.axis.name} meets it. {ends}"
        else:
            ends = f"from {below.estimate} to {self.describe(above)}"
            cause = f"the response jumps over it. {self.estimator.label} goes {ends}"
        return EpituneError(
            f"{self.estimator} ± {self.estimator.tolerance:g} is out of reach: {cause}.\n"
            "Widen the tolerance, or vary a parameter that moves it smoothly."
        )


def _pooled(estimates: Sequence[Estimate], estimator: Estimator) -> Estimate:
    """One estimate from those of independent trials at one value."""
    if len(estimates) == 1 or estimator.exact:
        return estimates[0]
    columns = [(e.replicates, e.mean, e.sd, e.skew, e.residual, e.residual_sd, e.denominator) for e in estimates]
    counts, means, sds, skews, residuals, residual_sds, denominators = np.array(columns).T
    total, weights = counts.sum(), counts * (1 if estimator.quantile else np.abs(denominators))
    mean = float(means[0] + np.average(means - means[0], weights=weights))
    offsets, squares = means - mean, sds**2 * (counts - 1)
    variance = (squares.sum() + counts @ offsets**2) / (total - 1)
    cubes = (counts * skews * (squares / counts) ** 1.5 + 3 * offsets * squares + counts * offsets**3).sum()
    skew = cubes / total / (variance * (total - 1) / total) ** 1.5 if variance > 1e-200 else 0.0
    residual, spread, denominator = np.array([residuals, residual_sds**2, denominators]) @ counts / total
    whole, order = all(each.counts for each in estimates), estimates[int(counts.argmax())].order
    return Estimate(mean, math.sqrt(variance), int(total), skew, whole, residual, math.sqrt(spread), denominator, order)


def _refused_stretches(axis: Axis, accepts: Callable[[float], bool]) -> _Stretches:
    def accepts_at(position: float) -> bool:
        return accepts(axis.value(position))

    good = {position: accepts_at(position) for position in np.linspace(0, 1, _VALIDATED_AT).tolist()}
    return _stretches(good, lambda inside, outside: axis.snapped(last_accepted(accepts_at, inside, outside)))


def _stretches(good: Mapping[float, bool], edge: Callable[[float, float], float]) -> _Stretches:
    """The stretches of rising positions that are not `good`. `edge` places an end, from a good and a bad position."""
    pairs = [pair for pair in itertools.pairwise(good) if good[pair[0]] != good[pair[1]]]
    edges = [edge(*(pair if good[pair[0]] else pair[::-1])) for pair in pairs]
    ends = list(good.values()) or [True]
    edges = [-math.inf] * (not ends[0]) + edges + [math.inf] * (not ends[-1])
    return list(zip(edges[::2], edges[1::2], strict=True))


def _outside(stretches: _Stretches, position: float) -> float:
    for low, high in stretches:
        if low < position < high:
            position = low if position - low < high - position else high
    return position
