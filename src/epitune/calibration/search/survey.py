"""Explores an emulator, with no runs: its best point, an even sample of what is plausible, and how far that extends."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from epitune.calibration.search.space import Mask, Region
from epitune.platform.model.outputs import Floats

# From positions, one a row, to a number for each.
Score = Callable[[Floats], Floats]

PARTICLES = 400
CHI_SQUARE_95 = 3.841459
# The share of the particles that each level keeps, and the moves that then spread their copies apart.
_KEPT, _MOVES = 0.25, 3
# A sample shrinks by at most this factor along each parameter, since an emulator is less sure than it claims.
_MOST_SHRINKAGE = 16
# Steps in the region's frame. That of a difference is far above an interpolating emulator's rounding error.
_DIFFERENCE, _JITTER = 1e-3, 1e-3
_MOST_STEPS = 40
# An optimisation ends on gaining this share of its loss, or of the half width of an interval.
_FINE, _COARSE = 1e-6, 1e-3
# An integer with this many values in the region is optimised as if it were continuous.
_MANY_VALUES = 12
# An optimiser's answer that is not allowed is drawn back towards its start by these shares of the way.
_RETREATS = np.r_[0.0, np.geomspace(1e-6, 1, 40)]


@dataclass(frozen=True)
class Survey:
    """`allows` rules out positions whatever their score."""

    region: Region
    allows: Callable[[Floats], Mask]
    rng: np.random.Generator

    def scatter(self, positions: Floats) -> Floats:
        """These positions, and copies of them that have wandered over the region."""
        wandering = self.rng.choice(positions, PARTICLES)
        to_cube = np.linalg.inv(self.region.frame)
        for length in np.tile([1.0, 0.3], 8) / math.sqrt(positions.shape[1]):
            moved = wandering + length * self.rng.standard_normal(wandering.shape) @ to_cube
            wandering = np.where(self.region.contains(moved)[:, None], moved, wandering)
        return np.vstack([positions, wandering[self.allows(wandering)]])

    def sample(self, score: Score, cutoff: float, start: Floats) -> Floats:
        """Particles spread evenly where `score` is at most `cutoff`, by subset simulation (Au and Beck 2001).

        Where that is a tiny part of the region, they spread over a larger set around it.
        """
        space, rng = self.region.space, self.rng
        positions, values = start, score(space.snapped(start))
        to_cube = np.linalg.inv(self.region.frame)
        for _ in range(math.ceil(space.size * math.log(_MOST_SHRINKAGE, 1 / _KEPT))):
            finite = np.sort(values[np.isfinite(values)])
            if not finite.size:
                break
            level = max(cutoff, finite[int(_KEPT * len(finite))])
            kept = np.resize(rng.permutation(np.flatnonzero(values <= level)), PARTICLES)
            positions, values = positions[kept], values[kept]
            for _ in range(_MOVES):
                # Differences between particles have the set's own shape and size (ter Braak 2006).
                gaps = rng.permutation(positions) - rng.permutation(positions)
                moved = positions + gaps * np.exp(rng.uniform(math.log(0.1), 0.0, (PARTICLES, 1)))
                moved += _JITTER * rng.standard_normal(moved.shape) @ to_cube
                rows, found = self._within(score, level, moved)
                positions[rows], values[rows] = moved[rows], found
            if level <= cutoff:
                break
        return positions

    def minimise(self, loss: Score, start: Floats, whole_numbers: bool = True) -> Floats:
        """A local minimum of a smooth `loss`, which is at least 0. With `whole_numbers`, they may move too."""
        space = self.region.space
        found = start = space.snapped(start[None])[0]
        if not 0 < (first := float(loss(start[None])[0])) < math.inf:
            return start
        tamed = functools.partial(_tamed, loss, min(first, 1.0))
        if whole_numbers and (self.movable & space.discrete).any():
            found = space.snapped(self._optimise(tamed, start, self.movable, self.region)[None])[0]
        found = self._optimise(tamed, found, ~space.discrete, self.region)
        return space.snapped(self._retreat(loss, first, start, found)[None])[0]

    def neighbours(self, position: Floats) -> Floats:
        """The allowed positions that differ in one choice, or by one in a whole number."""
        space, rows = self.region.space, [np.zeros((0, len(position)))]
        here = space.numbers(position[None])
        for index in np.flatnonzero(space.discrete):
            steps = np.arange(len(space.factors[index].choices)) - here[0, index] if space.unordered[index] else [-1, 1]
            rows.append(here + np.outer(np.setdiff1d(steps, 0), np.eye(space.size)[index]))
        with np.errstate(divide="ignore"):
            found = space.positions(np.vstack(rows))
        found = found[
            ((self.region.low <= found) & (found <= self.region.high) & (found >= 0) & (found <= 1)).all(axis=1)
        ]
        return found[self.allows(found)] if len(found) else found

    def extent(self, score: Score, cutoff: float, start: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest of each parameter where `score` is at most `cutoff`, as a profile interval is.

        The first of `start` always counts.
        """
        space, free = self.region.space, self.movable
        inside = space.snapped(np.vstack([start, self.sample(score, cutoff, self.scatter(start))]))
        inside = inside[self._within(score, cutoff, inside)[0]]
        # Steps suit the set's own shape, where enough particles show it.
        shape = Region.around(space, inside) if len(inside) > PARTICLES / 2 else self.region
        ends = []
        for index in np.flatnonzero(free) if len(inside) else ():
            for sign in (1, -1):
                furthest = inside[np.argmin(sign * inside[:, index])]
                direction = 2 * sign * np.eye(space.size)[index] / (shape.high - shape.low)[index]
                found = self._optimise(direction.__rmatmul__, furthest, free, shape, lambda at: 1 - score(at) / cutoff)
                ends.append(self._retreat(score, cutoff, furthest, found))
        everything = np.vstack([start[:1], inside, *ends])
        return everything.min(axis=0), everything.max(axis=0)

    def _within(self, score: Score, cutoff: float, positions: Floats) -> tuple[Any, Floats]:
        """The rows that are in the region, score at most `cutoff` and are allowed; and their scores."""
        rows = np.flatnonzero(self.region.contains(positions))
        values = score(self.region.space.snapped(positions[rows])) if rows.size else np.zeros(0)
        passed = values <= cutoff
        if passed.any():
            passed[passed] = self.allows(positions[rows[passed]])
        return rows[passed], values[passed]

    def _retreat(self, score: Score, cutoff: float, start: Floats, end: Floats) -> Floats:
        path = np.clip(end + _RETREATS[:, None] * (start - end), 0.0, 1.0)
        rows, _ = self._within(score, cutoff, path)
        return path[rows[0]] if rows.size else start

    @property
    def movable(self) -> Mask:
        """The parameters in which the emulator has a slope."""
        space = self.region.space
        low, high = space.numbers(np.array([self.region.low, self.region.high]))
        return ~space.discrete | (~space.unordered & (high - low >= _MANY_VALUES))

    def _optimise(self, loss: Score, start: Floats, free: Mask, shape: Region, slack: Score | None = None) -> Floats:
        """Minimise over the `free` parameters, inside the region and where `slack` is at least 0."""
        region, count = self.region, int(free.sum())
        if not count:
            return start
        basis = np.zeros((count, len(start)))
        basis[:, free] = np.linalg.inv(np.linalg.qr(shape.frame[free].T, mode="r")).T
        differences = _DIFFERENCE * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])

        def with_slopes(function: Score) -> dict[str, Any]:
            @functools.lru_cache(1)
            def around(steps: tuple[float, ...]) -> Floats:
                return np.nan_to_num(function(start + (steps + differences) @ basis), posinf=1e3, neginf=-1e3)

            return {
                "fun": lambda steps: around(tuple(steps))[0],
                "jac": lambda steps: np.subtract(*around(tuple(steps))[1:].reshape(2, -1)) / (2 * _DIFFERENCE),
            }

        inner, widths = (start - region.centre) @ region.frame, (region.high - region.low)[free]
        low, high = ((np.clip(end, 0, 1) - start)[free] / widths for end in (region.low, region.high))
        walls = np.hstack([basis @ region.frame, basis[:, free] / widths]).T
        constraints: list[Any] = [optimize.LinearConstraint(walls, np.r_[-1 - inner, low], np.r_[1 - inner, high])]
        if slack is not None:
            constraints.append({"type": "ineq", **with_slopes(slack)})
        options = {"maxiter": _MOST_STEPS, "ftol": _FINE if slack is None else _COARSE}
        found = optimize.minimize(
            x0=np.zeros(count), method="SLSQP", constraints=constraints, options=options, **with_slopes(loss)
        )
        return start + np.nan_to_num(found.x) @ basis


def _tamed(loss: Score, size: float, positions: Floats) -> Floats:
    """The logarithm serves a loss that is steep far from its minimum."""
    return np.log1p(np.maximum(loss(positions), 0) / size)
