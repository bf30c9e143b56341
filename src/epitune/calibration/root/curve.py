"""What noisy points on a rising response say about where it crosses zero.

All values are misses in units of the tolerance, with the sign turned so that the response rises.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epitune.calibration.evaluation.estimates import t95
from epitune.platform.model.outputs import Floats

# A point is clearly off the target at this many standard errors: dozens are tested, and a mistake costs rounds.
CLEAR_Z = 3.0
# In tolerances: keeps the weights finite where no noise is seen.
LEAST_SD = 0.01
# A line is trusted to this share of its rise at a distance of `_STRAIGHT_FOR` standard errors, and less beyond. The
# square term's prior SD there is `_CURVATURE` of the rise.
_BEND, _CURVATURE, _STRAIGHT_FOR = 0.2, 0.3, 20.0
# While some point misfits by this many standard errors, that trust is halved, at most so many times.
_MISFIT_Z, _MOST_HALVINGS = 3.5, 4
# Weights and the fit depend on each other, and settle in so many passes.
_PASSES = 5


@dataclass(frozen=True)
class Line:
    """The response near `position`: `level + slope * distance`. `bent` says that the points misfit a gentle curve."""

    position: float
    level: float
    slope: float
    covariance: Floats
    bent: bool = False

    @property
    def se(self) -> float:
        return math.sqrt(self.covariance[0, 0])

    def roots(self, degrees: float) -> tuple[float, float]:
        """Where the line may be zero, at 95% (Fieller 1954); everywhere if it may be flat."""
        (level_variance, cross), (_, slope_variance) = t95(degrees) ** 2 * self.covariance
        a, b, c = self.slope**2 - slope_variance, self.level * self.slope - cross, self.level**2 - level_variance
        if a <= 0:
            return -math.inf, math.inf
        reach = math.sqrt(max(b * b - a * c, 0.0))
        return self.position + (-b - reach) / a, self.position + (-b + reach) / a


@dataclass(frozen=True)
class Curve:
    """Points in order of position.

    `least_sd` is what one replicate's SD must at least be where the miss is zero. `room` is the distance from the
    target to a bound on the output, such as 0 for a count, by which the response must have bent.
    """

    positions: Floats
    misses: Floats
    sds: Floats
    skews: Floats
    replicates: Floats
    least_sd: float = LEAST_SD
    room: float = math.inf

    @cached_property
    def rising(self) -> Floats:
        return isotonic(self.misses, self.replicates)

    @cached_property
    def _nearness(self) -> Floats:
        """Weights that pick out the points near the root, whose noise stands for the noise there."""
        weights = self.replicates / self.replicates.sum()
        for _ in range(_PASSES):
            variance = max(float(weights @ self.sds**2), self.least_sd**2)
            distance = self.rising**2 + CLEAR_Z**2 * variance / self.replicates
            weights = (distance.min() / distance) ** 1.5
            weights /= weights.sum()
        return weights

    @cached_property
    def sd(self) -> float:
        """One replicate's SD at the root."""
        return max(math.sqrt(self._nearness @ self.sds**2), self.least_sd)

    @property
    def skew(self) -> float:
        return float(self._nearness @ (self.skews * self.sds**3)) / self.sd**3

    @property
    def degrees(self) -> float:
        """The degrees of freedom of `sd` (Satterthwaite 1946)."""
        return 1 / float(np.sum(self._nearness**2 / np.maximum(self.replicates - 1, 1)))

    @cached_property
    def errors(self) -> Floats:
        """Standard errors for telling each point from zero. A point's own SD is too small when it missed the tail."""
        return np.sqrt(self.sd * np.maximum(self.sds, self.sd) / self.replicates)

    @cached_property
    def bracket(self) -> tuple[int, int]:
        """The last point that is clearly below zero and the first clearly above, else the ends of the range."""
        split, last = int(np.searchsorted(self.rising, 0.0)), len(self.positions) - 1
        below = _first_clear(-self.misses[:split][::-1], self.errors[:split][::-1])
        above = _first_clear(self.misses[split:], self.errors[split:])
        return max(split - 1 - below, 0), min(split + above, last)

    def line(self, allowed: Callable[[float], float]) -> Line:
        """The line at the best position among those `allowed`, trusted less until it fits the points."""
        low, high = self.bracket
        low, high = (low, high) if low < high else (max(low - 1, 0), min(high + 1, len(self.positions) - 1))
        width = self.positions[high] - self.positions[low]
        slope = max(self.rising[high] - self.rising[low], self.errors[low] + self.errors[high]) / width
        position = allowed(self._crossing())
        for doublings in range(_MOST_HALVINGS + 1):
            line, misfit = self._refitted(position, slope, _BEND * 2**doublings, allowed)
            if misfit < _MISFIT_Z:
                break
        return dataclasses.replace(line, bent=doublings > 0)

    def room_for(self, position: float, slope: float) -> float:
        """How far a line can rise or fall before it meets a bound, or a level at which the response flattens."""
        ends = [(abs(self.rising[end]), abs(slope * (self.positions[end] - position))) for end in (0, -1)]
        return min([self.room, *(max(level, CLEAR_Z) for level, extended in ends if level < extended / 2)])

    def _crossing(self) -> float:
        zeros = self.positions[self.rising == 0]
        if len(zeros):
            return float(zeros[len(zeros) // 2])
        split = int(np.searchsorted(self.rising, 0.0))
        pair = slice(max(split - 1, 0), split + 1)
        return float(np.interp(0.0, self.rising[pair], self.positions[pair]))

    def _refitted(
        self, position: float, slope: float, bend: float, allowed: Callable[[float], float]
    ) -> tuple[Line, float]:
        """A weighted parabola, in which each point's variance includes how far the response may leave it by there.

        So near points set the level and far ones only the slope, and curvature cannot bias the root.
        """
        low, high = self.bracket
        own_variances = np.maximum(self.sds, self.sd) ** 2 / self.replicates
        se = self.sd / math.sqrt(self.replicates[low : high + 1].sum())
        # A point that is plainly far from the root's level is so, however gentle the slope that is assumed.
        seen = np.abs(self.rising - np.clip(0.0, self.rising[low], self.rising[high])) - CLEAR_Z * self.errors
        for step in range(_PASSES):
            distances = self.positions - position
            rises = np.maximum(np.abs(slope * distances), seen)
            # A weak response, whose whole range is a few standard errors, may still bend within that range.
            straight = min(_STRAIGHT_FOR * se, self.room_for(position, slope), float(np.ptp(self.rising)) / 3 + se)
            straight = max(straight, np.sort(rises)[1], min(rises[low], rises[high]))
            slack = (bend * rises**2 / straight * np.maximum(rises / straight, 1) ** 2) ** 2
            # The weights use the pooled SD: a skewed point's own rises and falls with its mean, which would bias them.
            weights = 1 / (self.sd**2 / self.replicates + slack)
            steps = slope * distances / straight
            design = np.column_stack([np.ones_like(steps), steps, steps**2])
            prior = np.diag([0.0, 0.0, (_CURVATURE * straight) ** -2])
            inverse = np.linalg.pinv(design.T * weights @ design + prior, rcond=1e-14, hermitian=True)
            solver = inverse @ design.T * weights
            coefficients = solver @ self.misses
            variances = np.where(rises > CLEAR_Z * self.errors, own_variances + slack, 1 / weights)
            covariance = (solver * variances) @ solver.T + inverse @ prior @ inverse
            units = np.array([1.0, slope / straight])
            level, fitted = coefficients[:2] * units
            line = Line(position, float(level), float(fitted), covariance[:2, :2] * np.outer(units, units))
            misfit = float(np.max(np.abs(self.misses - design @ coefficients) / np.sqrt(own_variances + slack)))
            if fitted <= 0 or step == _PASSES - 1:
                break
            slope, se = fitted, line.se
            position = allowed(min(max(position - level / fitted, self.positions[low]), self.positions[high]))
        return line, misfit


def isotonic(values: Floats, weights: Floats) -> Floats:
    """The nearest non-decreasing sequence, by pooling adjacent violators. SciPy's would cost a replay its import."""
    blocks: list[tuple[float, float, int]] = []
    for mean, weight in zip(values.tolist(), weights.tolist(), strict=True):
        size = 1
        while blocks and blocks[-1][0] > mean:
            before, before_weight, before_size = blocks.pop()
            mean += (before - mean) * before_weight / (before_weight + weight)
            weight, size = weight + before_weight, size + before_size
        blocks.append((mean, weight, size))
    return np.repeat([block[0] for block in blocks], [block[2] for block in blocks])


def _first_clear(values: Floats, errors: Floats) -> int:
    """The first point of a rising run that is clearly positive, alone or pooled with those just before it."""
    weights = errors**-2.0
    for end in range(len(values)):
        if np.max(np.cumsum((values * weights)[end::-1]) / np.sqrt(np.cumsum(weights[end::-1]))) >= CLEAR_Z:
            return end
    return len(values)
