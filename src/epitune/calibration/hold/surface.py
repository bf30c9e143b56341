"""Holds simulated targets, by a surface through solutions at some of the design's points, called anchors.

The surface is checked on fresh seeds at points that it has not seen. Where it misses, those points become anchors.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from epitune.calibration.evaluation.axes import Axis
from epitune.calibration.evaluation.estimates import LEAST_CHECK, Estimator, Params, least_replicates
from epitune.calibration.evaluation.meter import Meter
from epitune.calibration.fit import Fit
from epitune.calibration.hold.smoother import Smoother
from epitune.calibration.search.descent import MOST_ROUNDS, Descent, advance
from epitune.calibration.search.joint_verdict import undetermined
from epitune.calibration.search.stencil import Stencil
from epitune.platform.errors import EpituneError, show_params, warn
from epitune.platform.model.outputs import Floats
from epitune.platform.model.seeds import stream_key
from epitune.platform.runner import Runner

_Rows = NDArray[np.int64]

# Standard errors, in tolerances: of the surface at a typical point, of a check, and of a first anchor.
_SURFACE_SE, _CHECK_SE, _ANCHOR_SE = 0.42, 0.5, 1.1
_ANCHORS_A_FACTOR, _MOST_ANCHORS, _CANDIDATES = 6, 400, 2048
_CHECKS, _MOST_PASSES, _PASSES_OUT_OF_REACH = 8, 8, 2
_MOST_STEEPNESS = 100.0
# Refining stops once it has cost this many calibrations, each taken as at least so many replicates.
_MOST_FITS, _LEAST_FIT = 100, 500


class SurfaceHold:
    def __init__(self, runner: Runner, estimators: Sequence[Estimator], axes: Sequence[Axis], fit: Fit) -> None:
        self._meter, self._axes, self._fit = Meter(runner, estimators, label="hold"), axes, fit
        self.parameters = tuple(axis.name for axis in axes)
        self._rng = np.random.default_rng(stream_key(runner.seed, "hold/points"))
        self._points: list[Params] = []
        self._anchors: dict[int, Descent] = {}
        self._guide: Stencil | None = None
        self._goal, self._checked, self._spent_on_guide = _ANCHOR_SE, 0, 0
        self._worst = (0.0, 0.0, 0)  # in tolerances: the miss, its standard error; and which target's

    def __call__(self, points: Sequence[Params]) -> dict[str, Floats]:
        guide = self._guide = self._guide or self._slopes_at_the_fit()
        rows = np.arange(len(self._points), len(self._points) + len(points))
        self._points += points
        features = _features(self._points)
        distinct = rows[np.sort(np.unique(features[rows], axis=0, return_index=True)[1])]
        pool = self._rng.permutation(distinct)[:_CANDIDATES]
        start = np.tile(guide.centre.position, (len(features), 1))
        new = [] if self._anchors else _spread(features, pool, _ANCHORS_A_FACTOR * (len(points[0]) + 1))
        unreached = np.zeros(len(features), dtype=bool)
        limit = self._meter.spent + _MOST_FITS * max(self._fit.replicates, _LEAST_FIT)
        for passes_left in reversed(range(_MOST_PASSES)):
            self._solve(new, start)
            start, errors = self._surface(guide, features, pool)
            if stalled := [row for row, anchor in self._anchors.items() if anchor.stalled]:
                unreached = self._out_of_reach(features, start, stalled)
                if passes_left < _MOST_PASSES - _PASSES_OUT_OF_REACH:
                    break
                to_the_end = np.minimum(np.abs(start), np.abs(1 - start)).min(axis=1)[pool]
                new = [row for row in pool[np.argsort(to_the_end)] if row not in self._anchors][: 4 * _CHECKS : 4]
                continue
            last = not passes_left or self._meter.spent > limit
            unsure = math.sqrt(np.mean(errors**2)) > _SURFACE_SE
            missed = [] if unsure and not last else self._check(start, distinct, pool, errors, last)
            if last or not (unsure or missed):
                break
            new = self._more_anchors(features, pool, errors, missed)
        held = np.array(
            [[axis.value(at) for axis, at in zip(self._axes, row, strict=True)] for row in start[rows]], float
        )
        held[unreached[rows]] = np.nan
        return dict(zip(self.parameters, held.T, strict=True))

    def summary(self) -> dict[str, float | str]:
        miss, error, index = self._worst
        tolerance = float(self._meter.tolerances[index])
        return {
            "hold_target": " and ".join(f"{each} ± {each.tolerance:g}" for each in self._meter.estimators),
            "hold_method": f"surface through {len(self._anchors)} solved points, checked at {self._checked}",
            "hold_worst_miss": miss * tolerance,
            "hold_worst_miss_se": error * tolerance,
            **({"hold_worst_miss_in": self._meter.estimators[index].name} if len(self._axes) > 1 else {}),
            "hold_replicates": self._meter.spent + self._spent_on_guide,
        }

    def _slopes_at_the_fit(self) -> Stencil:
        fit = self._fit
        meter = Meter(self._meter.runner, [Estimator(fit.model, each) for each in fit.targets], label="hold/fit")
        check = fit.dataset
        sds = ((check["achieved_high"] - check["achieved"]) / 1.96 * np.sqrt(check["check_replicates"])).to_numpy()
        start = np.array([axis.position(fit.params[axis.name]) for axis in self._axes])
        descent = Descent(meter, self._axes, {}, start, sds=sds / meter.tolerances, noise=4.0, goal=_ANCHOR_SE)
        while descent.rounds < 6 and (descent.rounds < 3 or not descent.stencil or undetermined(descent.stencil).size):
            advance([descent], [descent.counts()])
        self._spent_on_guide = meter.spent
        if descent.stencil is None or undetermined(descent.stencil).size:
            raise EpituneError(
                f"hold= cannot solve for {', '.join(self.parameters)}: near the fit, the targets leave them "
                "undetermined.\nCalibrate with tighter tolerances, or with parameters that each move a target."
            )
        return descent.stencil

    def _solve(self, rows: Sequence[int], start: Floats) -> None:
        """Add anchors at these rows, and bring them all to the goal."""
        assert self._guide is not None
        for row in rows:
            self._anchors[row] = Descent(
                self._meter, self._axes, self._points[row], start[row],
                sds=self._guide.sds, noise=4 * self._goal, goal=self._goal, guide=self._guide,
            )  # fmt: skip
        for anchor in self._anchors.values():
            anchor.goal = self._goal
        while moving := [anchor for anchor in self._anchors.values() if not _at_rest(anchor)]:
            advance(moving, [anchor.counts() for anchor in moving])

    def _surface(self, guide: Stencil, features: Floats, pool: _Rows) -> tuple[Floats, Floats]:
        """The held positions at every point, unclipped, and the surface's standard error in tolerances at `pool`.

        It is fitted in the guide's linear image of the positions, where each coordinate is about one target's miss.
        """
        images, errors = zip(*(_image(anchor, guide) for anchor in self._anchors.values()), strict=True)
        known = features[list(self._anchors)]
        smoothers = [Smoother(known, *pair) for pair in zip(np.transpose(images), np.transpose(errors), strict=True)]
        positions = np.linalg.solve(guide.slopes, np.array([smoother(features) for smoother in smoothers])).T
        # Where a target is less steep than at the fit, the same error in position misses it by less.
        steepness = np.array([a.error / e.max() for a, e in zip(self._anchors.values(), errors, strict=True)])
        nearest = np.argsort(cdist(features[pool], known), axis=1)[:, :3]
        unsure = np.max([smoother.errors(features[pool]) for smoother in smoothers], axis=0)
        return positions, np.median(np.minimum(steepness[nearest], _MOST_STEEPNESS), axis=1) * unsure

    def _out_of_reach(self, features: Floats, positions: Floats, stalled: Sequence[int]) -> NDArray[np.bool_]:
        """Anchors are known to be in reach or not. Other points are out of it where the surface leaves the range."""
        unreached = np.asarray(((positions < 0) | (positions > 1)).any(axis=1))
        for row in self._anchors:
            unreached[(features == features[row]).all(axis=1)] = row in stalled
        return unreached

    def _check(self, positions: Floats, distinct: _Rows, pool: _Rows, errors: Floats, last: bool) -> list[int]:
        """Fresh runs where the held values are most extreme, where the surface is least sure, and at random."""
        assert self._guide is not None
        meter = self._meter
        ends = [distinct[pick(column)] for column in positions[distinct].T for pick in (np.argmin, np.argmax)]
        unseen = self._rng.permutation([row for row in pool if row not in self._anchors] or pool)
        rows = list(dict.fromkeys(map(int, [*ends, *pool[np.argsort(-errors)[:2]], *unseen])))
        rows = rows[: max(_CHECKS, len(ends) + 4)]
        held = [
            {axis.name: axis.value(at) for axis, at in zip(self._axes, positions[row], strict=True)} for row in rows
        ]
        sites = [meter.site({**self._points[row], **values}) for row, values in zip(rows, held, strict=True)]
        meter.measure(
            sites, [np.maximum(meter.by_group(self._guide.sds**2), LEAST_CHECK).tolist()] * len(rows), "check"
        )
        more = []
        for site in sites:
            pairs = zip(meter.pooled_sds([site]), site.estimates, strict=True)
            wanted = [max((sd / _CHECK_SE) ** 2, least_replicates(sd, 0.0)) - each.replicates for sd, each in pairs]
            more.append(meter.by_group(np.maximum(wanted, 0)))
        meter.measure(sites, more, "check")
        misses = np.nan_to_num(np.abs([meter.misses(site) for site in sites]), nan=math.inf)
        noise = np.array([[each.se for each in site.estimates] for site in sites]) / meter.tolerances
        failed = (misses > 1 + 2 * noise).any(axis=1)
        if last or not failed.any():
            place, target = np.unravel_index(np.argmax(misses), misses.shape)
            self._checked += len(rows)
            self._worst = max(self._worst, (float(misses[place, target]), float(noise[place, target]), int(target)))
            if failed.any():
                estimator = meter.estimators[target]
                warn(
                    f"hold= could not keep {estimator} within {estimator.tolerance:g} everywhere: it is "
                    f"{sites[place].estimates[target]} at {show_params(sites[place].params)}. Narrow the ranges in "
                    "vary=, or calibrate with a wider tolerance."
                )
        return [row for row, fails in zip(rows, failed, strict=True) if fails]

    def _more_anchors(self, features: Floats, pool: _Rows, errors: Floats, missed: Sequence[int]) -> list[int]:
        """The points that missed, and as many more as the error asks. With none left, the anchors get more precise."""
        shortfall = np.mean(errors**2) / _SURFACE_SE**2 - 1
        wanted = math.ceil(len(self._anchors) * np.clip(1.2 * shortfall, 0.3, 1.0))
        free = [row for row in pool[np.argsort(-errors)] if row not in self._anchors and row not in missed]
        count = max(min(wanted, _MOST_ANCHORS - len(self._anchors)), 0)
        new = _spread(features, self._rng.permutation(np.array(free[: max(len(free) // 2, count)], dtype=int)), count)
        if len(new) < wanted or any(row in self._anchors for row in missed):
            self._goal = max(self._goal / 1.5, _SURFACE_SE / 2)
        return [row for row in missed if row not in self._anchors] + new


def _at_rest(anchor: Descent) -> bool:
    solved = anchor.near and anchor.error <= anchor.goal and anchor.offset <= max(anchor.goal, 1.0)
    # With little noise another round is cheap, and makes the anchor as sharp as its replicates allow.
    sharp = anchor.error <= max(2 * float(anchor.sds.max()), 0.1)
    return (solved and sharp) or anchor.stalled or anchor.rounds >= MOST_ROUNDS


def _image(anchor: Descent, guide: Stencil) -> tuple[Floats, Floats]:
    """The anchor's solution and its standard errors, times the guide's slopes. It may lie beyond the range."""
    if anchor.stencil is None:
        return guide.slopes @ anchor.position, np.abs(guide.slopes).sum(axis=1)
    change = np.eye(len(anchor.axes)) if anchor.stencil.flat else guide.slopes @ np.linalg.pinv(anchor.stencil.slopes)
    errors = np.sqrt(change**2 @ (anchor.errors**2 + (0.2 * anchor.misses) ** 2))
    return guide.slopes @ anchor.position - change @ anchor.misses, np.maximum(errors, 0.02)


def _spread(features: Floats, rows: _Rows, count: int) -> list[int]:
    """In turn the furthest row from those before it, for the corners, and the next in order, for the bulk."""
    chosen: list[int] = []
    distances = np.full(len(rows), math.inf)
    for turn in range(min(count, len(rows))):
        chosen.append(int(rows[np.argmax(distances if turn % 2 else distances > 0)]))
        distances = np.minimum(distances, np.linalg.norm(features[rows] - features[chosen[-1]], axis=1))
    return chosen


def _features(points: Sequence[Params]) -> Floats:
    """Columns from -1 to 1: each number, its logarithm if it is positive, and an indicator for each other choice."""
    columns: list[Any] = [np.zeros(len(points))]
    for name in points[0]:
        values = [point[name] for point in points]
        if all(isinstance(value, numbers.Real) and math.isfinite(value) for value in values):
            columns.append(column := np.array(values, dtype=float))
            if column.min() > 0 and len(np.unique(column)) > 2:
                columns.append(np.log(column))
        else:
            levels: dict[Any, int] = {}
            keys = (
                value if isinstance(value, Hashable) and not isinstance(value, tuple) else id(value) for value in values
            )
            codes = np.array([levels.setdefault(key, len(levels)) for key in keys])
            columns += [(codes == level).astype(float) for level in range(len(levels))]
    scaled = [2 * (column - column.min()) / np.ptp(column) - 1 for column in columns if np.ptp(column) > 0]
    return np.column_stack(scaled or columns[:1])
