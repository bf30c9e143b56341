"""Gauss-Newton steps towards several noisy targets, within a trust region and on fresh seeds in every round.

A round measures a stencil at the current position. Replicates grow only as the misses shrink. Many descents can go
side by side, in one request a round. Positions and misses are in the units of `stencil`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import lsq_linear

from epitune.calibration.evaluation.axes import Axis
from epitune.calibration.evaluation.estimates import Params, least_replicates
from epitune.calibration.evaluation.meter import Meter, Site
from epitune.calibration.search.stencil import Centre, Stencil
from epitune.platform.model.outputs import Floats

MOST_ROUNDS = 60
_FIRST_WING, _WIDEST_RADIUS = 0.05, 0.4
_GAIN_A_ROUND = 2.5
# A wing's standard error against the centre's, and its rise in standard errors: at least, and where there is room.
_WING_NOISE, _WING_Z, _AMPLE_Z = 2.5, 6.0, 14.0
_NEAR = 1.5
_IDLE_ROUNDS, _MOST_IDLE_ROUNDS, _OUT_OF_REACH_Z = 3, 9, 4.0
_MOST_DETOURS = 6


class Descent:
    """`misses` and `errors` are what is expected at `position`; `goal` is the standard error that it works towards.

    `fixed` holds the parameters that do not move. Where the response is flat, steps follow the slopes of `guide`.
    """

    def __init__(
        self,
        meter: Meter,
        axes: Sequence[Axis],
        fixed: Params,
        start: Floats,
        *,
        sds: Floats,
        noise: float,
        goal: float,
        guide: Stencil | None = None,
        wing: float = _FIRST_WING,
    ) -> None:
        self.meter, self.axes, self.fixed, self.goal, self.sds = meter, axes, fixed, goal, sds
        self.position = self._snapped(start)
        self.misses, self.errors = np.full(len(sds), np.inf), np.full(len(sds), np.inf)
        self.stencil: Stencil | None = None
        self.sites: list[Site] = []
        self.rounds = 0
        self._guide, self._whole = guide, np.array([axis.integer for axis in axes])
        self._frame = wing * np.eye(len(axes)) if guide is None else guide.frame
        self._noise = self._wing_noise = noise
        self._centres: list[Centre] = []
        self._positions = np.empty(0)
        self._radius, self._best = 3 * wing, math.inf
        self._idle = self._rejected = self._detours = 0

    @property
    def offset(self) -> float:
        return float(np.abs(self.misses).max())

    @property
    def error(self) -> float:
        return float(self.errors.max())

    @property
    def near(self) -> bool:
        """Whether `position` is about within the wings, so that `misses` is no extrapolation."""
        return self.stencil is not None and not self._rejected and self.stencil.reach(self.position) <= _NEAR

    @property
    def lacking(self) -> Floats:
        """The replicates that each target still needs near `position` before its standard error can be trusted."""
        assert self.stencil is not None
        have = sum(c.replicates for c in self._centres if self.stencil.reach(c.position) <= 2 * _NEAR)
        skews = [estimate.skew for estimate in self.sites[0].estimates]
        wanted = np.array([least_replicates(*each) for each in zip(self.sds, skews, strict=True)])
        return np.maximum(wanted - have, 0)

    @property
    def stalled(self) -> bool:
        """Whether a target is clearly missed, and no step from here helps."""
        if self._idle < _IDLE_ROUNDS:
            return False
        if (stencil := self.stencil) is None:
            return True
        origin = stencil.centre.position
        misses, errors = stencil.level(origin, self._centres)
        if not np.any(np.abs(misses) - 1 > _OUT_OF_REACH_Z * errors) or (self.near and self.offset < 1):
            return False
        # Slopes that promise a way on, however long and unsure, get more rounds to show it.
        step = best_step(stencil.slopes, misses, 1e-9 * stencil.to_wings, -origin, 1 - origin)
        promising = np.linalg.norm(misses + stencil.slopes @ step) < 0.7 * np.linalg.norm(misses)
        return not promising or self._idle >= _MOST_IDLE_ROUNDS

    def params(self, position: Floats) -> Params:
        return {**self.fixed, **{axis.name: axis.value(at) for axis, at in zip(self.axes, position, strict=True)}}

    def counts(self) -> NDArray[np.int64]:
        """The replicates of the next round: a row for the centre and for each wing, and a column a simulator."""
        if self.stencil is not None:
            self._choose_precision()
        # Doubling when idle finds the events that too few replicates took for a flat, noiseless response.
        least = 2 << min(self._idle, _IDLE_ROUNDS) if self.stencil is None or self.stencil.flat else 2
        centre, wing = (np.maximum((self.sds / noise) ** 2, least) for noise in (self._noise, self._wing_noise))
        if self.near and self.goal < 1 and self.offset < 1 and self.error < _GAIN_A_ROUND * self.goal:
            centre = np.maximum(centre, self.lacking)
        rows = [self.meter.by_group(centre)] + [self.meter.by_group(wing)] * (2 * len(self.axes))
        return np.array(rows, dtype=int).reshape(len(rows), -1)

    def include(self, site: Site) -> None:
        """Count a site that was measured at `position` outside a round."""
        if not np.isnan(site.means).any():
            self._centres.append(Centre.of(self.meter, site, self.position))
            self._step()

    def _lay_out(self) -> list[Site]:
        frame = self._frame.copy()
        for index in np.flatnonzero(self._whole).tolist():
            axis, value = self.axes[index], self.axes[index].value(self.position[index])
            unit = float(axis.position(value + 1) - axis.position(value))
            frame[index, index] = max(abs(frame[index, index]), unit)
        wings = [self._snapped(self.position + sign * wing) for sign in (1, -1) for wing in frame.T]
        self._positions = np.array(positions := [self.position, *wings])
        return [self.meter.site(self.params(position)) for position in positions]

    def _learn(self, sites: Sequence[Site]) -> None:
        self.rounds += 1
        old, new = self.stencil, Stencil.of(self.meter, sites, self._positions)
        if old is None and new is None:
            self._idle, self._frame = self._idle + 1, self._frame / 2
            return
        moved = 0.0 if old is None else float(np.abs(self.position - old.centre.position).max())
        size = math.inf if new is None else float(np.linalg.norm(new.centre.misses))
        if progressed := size < 0.95 * self._best:
            self._best = size
        if new is not None:
            self._centres.append(new.centre)
        if new is not None and (old is None or self._accepts(old, new)):
            # Crossing a plateau in full steps is progress too.
            progressed |= moved >= 0.99 * self._radius > 0.99 * _FIRST_WING
            self.stencil, self.sds, self.sites, self._rejected = new, new.sds, list(sites), 0
            self._radius = min(max(self._radius, 1.6 * moved), _WIDEST_RADIUS)
        else:
            self._rejected += 1
            self._radius = max(moved / 3, self._radius / 10)
        self._idle = 0 if progressed else self._idle + 1
        self._step()

    def _accepts(self, old: Stencil, new: Stencil) -> bool:
        errors = np.concatenate([each.sds / np.sqrt(each.centre.replicates) for each in (old, new)])
        before, after = old.centre.misses, new.centre.misses
        if np.linalg.norm(after) <= np.linalg.norm(before) + 2 * np.linalg.norm(errors) + 1e-9:
            return True
        # In a curved valley a good step can raise the misses, yet shorten the way left to go (Deuflhard's test).
        inverse = np.linalg.pinv(old.slopes)
        shorter = bool(np.linalg.norm(inverse @ after) < 0.8 * np.linalg.norm(inverse @ before))
        self._detours += shorter
        return shorter and self._detours <= _MOST_DETOURS and not new.flat

    def _step(self) -> None:
        stencil = self.stencil
        assert stencil is not None
        origin = position = stencil.centre.position
        slopes, damping = stencil.slopes, (stencil.noise + 1e-9) * stencil.to_wings
        if stencil.flat and self._guide is not None:
            slopes, damping = self._guide.slopes, 1e-9 * stencil.to_wings
        # After two bad steps the slopes themselves are in doubt, so measure them again.
        for _ in range(2 if self._rejected < 2 else 0):
            misses = stencil.level(position, self._centres)[0] - stencil.slopes @ (position - origin)
            low, high = np.maximum(-origin, -self._radius), np.minimum(1 - origin, self._radius)
            step = best_step(slopes, misses, damping, low, high)
            for index in np.flatnonzero(self._whole).tolist():
                low[index] = high[index] = self._whole_step(index, origin[index], step[index])
                step = best_step(slopes, misses, damping, low, high)
            position = self._snapped(origin + step)
        self.position = position
        self.misses, self.errors = stencil.level(position, self._centres)

    def _whole_step(self, index: int, origin: float, step: float) -> float:
        """To the nearest whole number, but to the next one if only the trust region kept the step short of it."""
        axis = self.axes[index]
        target = axis.snapped(origin + step)
        if target == origin and abs(step) >= 0.99 * self._radius and not self._rejected:
            target = float(axis.position(np.clip(axis.value(origin) + np.sign(step), axis.low, axis.high)))
        return target - origin

    def _choose_precision(self) -> None:
        stencil = self.stencil
        assert stencil is not None
        misses, errors = stencil.level(stencil.centre.position, self._centres)
        distance = float(np.abs(misses).max())
        error = max(min(self.error, max(distance / 2, float(errors.max()))), 1e-9)
        # Equal steps to the goal, so that the last round is not a sliver.
        goal = 0.97 * self.goal if error > self.goal else error / 1.3
        steps = max(math.ceil(math.log(error / goal) / math.log(_GAIN_A_ROUND)), 1)
        wanted = error * (goal / error) ** (1 / steps)
        noise = min((wanted**-2 - error**-2) ** -0.5, 3 * wanted)
        if error < self.goal and (not self.near or self.offset > 1 + _OUT_OF_REACH_Z * error or self.offset < error):
            noise = max(noise, self.goal)
        self._noise = max(noise, (self.offset - 1) / 16)
        if self._idle > 1 and distance > 1 + _OUT_OF_REACH_Z * errors.max():
            self._noise = max((distance - 1) / min(8 * self._idle, 48), self.goal / 2)
        least_wing = min(_WING_NOISE * self._noise, float(np.linalg.norm(self.sds)) / math.sqrt(2))
        rise = max(_AMPLE_Z * least_wing / math.sqrt(2), distance / 4, 2.0)
        self._frame = stencil.next_frame(rise, np.abs(self.meter.values) / self.meter.tolerances, self._whole)
        weakest = np.sort(np.linalg.norm(stencil.slopes @ self._frame, axis=0))[::-1][: len(self.sds)].min()
        self._wing_noise = float(np.clip(math.sqrt(2) * weakest / _WING_Z, self._noise, _WING_NOISE * self._noise))

    def _snapped(self, position: Floats) -> Floats:
        pairs = zip(self.axes, np.clip(position, 0, 1), strict=True)
        return np.array([axis.snapped(at) if axis.integer else at for axis, at in pairs])


def advance(descents: Sequence[Descent], counts: Sequence[NDArray[np.int64]]) -> None:
    """One round of each descent, with these of its `counts`."""
    stencils = [descent._lay_out() for descent in descents]
    sites = [site for stencil in stencils for site in stencil]
    descents[0].meter.measure(sites, [row for rows in counts for row in rows.tolist()], "refine")
    for descent, stencil in zip(descents, stencils, strict=True):
        descent._learn(stencil)


def best_step(slopes: Floats, misses: Floats, damping: Floats, low: Floats, high: Floats) -> Floats:
    """The step from `low` to `high` with the least sum of squared misses, shortened by `damping` for unsure slopes.

    If that leaves a target near its tolerance, Lawson's reweighting moves it towards the least worst miss.
    """
    free = low < high
    step, weights = np.where(free, 0.0, low), np.ones(len(misses))
    fixed = np.concatenate([misses + slopes @ step, np.zeros(len(damping))])
    for _ in range(12 if free.any() else 0):
        scale = np.concatenate([np.sqrt(weights), np.ones(len(damping))])
        design = np.vstack([slopes, damping])[:, free] * scale[:, None]
        step[free] = np.linalg.lstsq(design, -fixed * scale, rcond=None)[0]
        if np.any((step < low) | (step > high)):
            step[free] = lsq_linear(design, -fixed * scale, (low[free], high[free]), method="bvls").x
        left = np.abs(misses + slopes @ step)
        if not (0.7 < left.max() < 2 and len(left) > 1):
            break
        weights = np.maximum(weights * left / (weights * left).mean(), 1e-3)
    return step
