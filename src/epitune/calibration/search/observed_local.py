"""The local fit to observed data: damped Gauss-Newton steps, each from slopes measured on fresh seeds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from epitune.calibration.evaluation.axes import Axis
from epitune.calibration.evaluation.estimates import Params
from epitune.calibration.search.observed_gauge import Gauge, Reading, Size
from epitune.platform.model.outputs import Floats

# Lengths are shares of the ranges searched.
_FIRST_REACH, _LEAST_REACH, _MOST_REACH = 0.02, 1e-7, 0.1
_LONGEST_STEP = 0.3
# Slopes are measured this many SDs to each side: far enough to stand out from chance, if there is any.
_REACH_IF_RANDOM, _REACH_IF_EXACT = 1.5, 0.25


class Weighting(Protocol):
    def misses(self, reading: Reading) -> Floats: ...


class LocalFit:
    """One solution on its way. `params` is where it stands, and `covariance` its uncertainty on the axes' scale."""

    weights: Weighting
    centre: Reading
    misses: Floats
    slopes: Floats

    def __init__(self, gauge: Gauge, axes: Sequence[Axis], start: Reading) -> None:
        self._gauge, self.axes, self.params, self.centre = gauge, axes, start.params, start
        self._integer = np.array([axis.integer for axis in axes], dtype=bool)
        self._exact = gauge.panel.deterministic and not start.errors.any()
        self.covariance = np.eye(len(axes)) * _FIRST_REACH**2
        self._radius = _LONGEST_STEP
        self.settled = False

    @property
    def position(self) -> Floats:
        return self.position_of(self.params)

    @property
    def whole_steps(self) -> Floats:
        """A diagonal matrix of the squared length of a step of one in each integer; 0 for the others."""
        lengths = np.zeros(len(self.axes))
        for index in np.flatnonzero(self._integer).tolist():
            axis, value = self.axes[index], self.params[self.axes[index].name]
            lengths[index] = np.diff(axis.position(np.clip([value - 1, value, value + 1], axis.low, axis.high))).max()
        return np.diag(lengths**2)

    def descend(self, weigh: Callable[[Reading], Weighting], size: Size, rounds: int, close: float, stage: str) -> None:
        """Step until the next step would lower the sum of squared misses by less than `close`."""
        self.settled, self._radius = False, _LONGEST_STEP
        for _ in range(rounds):
            stream, widths = self._gauge.fresh_stream(), self._widths()
            self.measure(weigh, size, size, stream, stage)
            if self.gain(self._step(_LONGEST_STEP)) < close:
                # Slopes measured over a far greater reach than the uncertainty may be wrong, so measure them again.
                self.settled = bool((widths <= 4 * self._widths()).all())
            else:
                self.settled = not self._try_steps(size, stream, stage) and self._radius < _LEAST_REACH
            if self.settled:
                return

    def measure(self, weigh: Callable[[Reading], Weighting], centre: Size, arm: Size, stream: str, stage: str) -> None:
        """The misses where the fit stands, and their slopes from a pair of points along each direction."""
        here = self.position
        arms = [self.params_at(here + sign * direction) for direction in self._directions() for sign in (1, -1)]
        self.centre, *around = self._gauge.read([self.params, *arms], [centre] + [arm] * len(arms), stream, stage)
        self.weights = weigh(self.centre)
        self.misses = self.weights.misses(self.centre)
        self.slopes = np.zeros((len(self.misses), 0))
        if arms:
            places = np.array([self.position_of(params) for params in arms])
            misses = np.array([self.weights.misses(reading) for reading in around])
            self.slopes = np.linalg.lstsq(places[::2] - places[1::2], misses[1::2] - misses[::2], rcond=1e-12)[0].T
            # The ranges themselves bound what the data leave open.
            _, singular, directions = np.linalg.svd(np.vstack([self.slopes, np.eye(len(here))]), full_matrices=False)
            self.covariance = (directions.T / singular**2) @ directions

    def take_step(self) -> float:
        """Take the full step on trust, if it is short. Returns by how much it should lower the squared misses."""
        step = self._step(_LONGEST_STEP)
        gain = self.gain(step)
        self.params = self.params_at(self.position + step * min(1.0, 2 / np.sqrt(max(gain, 1e-300))))
        return gain

    def gain(self, step: Floats) -> float:
        return float((self.misses**2).sum() - ((self.misses - self.slopes @ step) ** 2).sum())

    def _try_steps(self, size: Size, stream: str, stage: str) -> bool:
        """Move to the best of a long, a middling and a short step, if it is better than staying."""
        longest = min(float(np.linalg.norm(self._step(self._radius))), self._radius)
        lengths = [self._radius, longest / 3, longest / 10]
        points = [self.params_at(self.position + self._step(length)) for length in lengths]
        readings = self._gauge.read(points, [size] * len(points), stream, stage)
        with np.errstate(over="ignore"):
            squares = [(self.weights.misses(reading) ** 2).sum() for reading in readings]
        best = int(np.argmin(squares))
        if squares[best] >= (self.misses**2).sum():
            self._radius = longest / (30 if self._exact else 3)
            return False
        self.params, self._radius = points[best], min(3 * lengths[best], _LONGEST_STEP)
        return True

    def _step(self, length: float) -> Floats:
        """The best step of at most about this length that stays in range, with whole values for integers."""
        here, count = self.position, len(self.axes)
        if not count:
            return here

        def solve(damping: float, misses: Floats, free: NDArray[np.bool_]) -> Floats:
            system = np.vstack([self.slopes[:, free], damping * np.eye(free.sum())])
            bounds = (-here[free], 1 - here[free])
            return optimize.lsq_linear(system, np.pad(misses, (0, free.sum())), bounds, method="bvls", tol=1e-14).x

        everything = np.ones(count, dtype=bool)
        damping = 1.0
        while np.linalg.norm(step := solve(damping, self.misses, everything)) > length and damping < 1e30:
            damping *= 1.5
        if self._integer.any():
            step = np.where(self._integer, self.position_of(self.params_at(here + step)) - here, 0.0)
            if not self._integer.all():
                step[~self._integer] = solve(damping, self.misses - self.slopes @ step, ~self._integer)
        return step

    def _directions(self) -> Floats:
        """The principal axes of the uncertainty, and at least one whole step for each integer."""
        reach = _REACH_IF_EXACT if self._exact else _REACH_IF_RANDOM
        directions, real = np.zeros_like(self.covariance), ~self._integer
        variances, vectors = np.linalg.eigh(self.covariance[np.ix_(real, real)])
        lengths = np.clip(reach * np.sqrt(np.abs(variances)), _LEAST_REACH, _MOST_REACH)
        directions[np.ix_(real, real)] = (vectors * lengths).T
        wanted = np.minimum(reach * np.sqrt(np.diag(self.covariance)), _MOST_REACH)
        directions += np.diag(self._integer * np.maximum(wanted, np.sqrt(np.diag(self.whole_steps))))
        return directions

    def _widths(self) -> Floats:
        return np.clip(np.sqrt(np.abs(np.linalg.eigvalsh(self.covariance))), _LEAST_REACH, _MOST_REACH)

    def position_of(self, params: Params) -> Floats:
        return np.clip([float(axis.position(params[axis.name])) for axis in self.axes], 0.0, 1.0)

    def params_at(self, position: Floats) -> Params:
        return {**self.params, **{axis.name: axis.value(at) for axis, at in zip(self.axes, position, strict=True)}}
