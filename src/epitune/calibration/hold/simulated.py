"""Holds simulated targets, by emulating them and inverting the emulator at every point.

Each round runs a batch around the solutions where the emulator is least sure, with the replicates that its own
variance says will do (sequential design for a contour: Ranjan, Bingham and Michailidis 2008). A check on fresh seeds
ends it: at every point of a small design, or at the extremes of a large one. Where that misses, the rounds go on.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from epitune.calibration.evaluation.axes import Axis
from epitune.calibration.evaluation.estimates import CHECK_SE, LEAST_CHECK, Z95, Estimator, Params
from epitune.calibration.evaluation.evaluator import Evaluator
from epitune.calibration.evaluation.sampler import finished_trials, latest
from epitune.calibration.fit import Fit
from epitune.calibration.hold import achieved
from epitune.calibration.hold.surface import Surface, Trial, features_of, identity_of
from epitune.emulation import one_thread, space_filling, spread_out
from epitune.platform.errors import EpituneError, show_params
from epitune.platform.model.outputs import Floats
from epitune.platform.model.seeds import stream_key
from epitune.platform.model.simulator import Simulator
from epitune.platform.model.space import accepted
from epitune.platform.runner import Runner

_Rows = NDArray[np.intp]

# In tolerances: the emulator's RMS error at which it is done, which is below one fit's since its kernel is itself an
# estimate; the most at any point; and the error of each check where every point has one.
_GOAL, _WORST, _WHOLE_CHECK_SE = 0.40, 1.0, 0.9
# A design up to this size is checked at every point, and a larger one at a few.
_CHECKED_WHOLE, _SAMPLED_CHECKS = 64, 8
# The points at which the rounds follow the emulator's error.
_POOL = 256
_TRIALS_AN_INPUT, _FEWEST_TRIALS, _MOST_TRIALS, _LEAST_BUDGET = 10, 32, 128, 8
_MOST_ROUNDS, _GAIN_A_ROUND = 12, 3.0
# Trials scatter by at least this many tolerances around a solution, for the slope; the first by this share of a range.
_SCATTER, _FIRST_SCATTER = 2.0, 0.12
# The longest step is this many SDs of the scatter.
_SDS_IN_A_STEP = 2.0
# On a small budget a trial may have this share of its usual replicates.
_THINNEST = 0.25
# The most of a budget that a check takes, and how seldom one should fail on a sound emulator.
_CHECK_SHARE, _FALSE_ALARM = 0.2, 0.01
# With no budget, holding stops once it has cost this many calibrations, each taken as at least so many replicates.
_MOST_FITS, _LEAST_FIT = 100, 500


@dataclass(frozen=True)
class _Check:
    """Misses and their errors on fresh seeds, in tolerances. `sound` says that they agree with the emulator."""

    rows: _Rows
    misses: Floats
    errors: Floats
    sound: bool


class SimulatedSolver:
    def __init__(self, runner: Runner, estimators: Sequence[Estimator], axes: Sequence[Axis], fit: Fit) -> None:
        self._evaluator, self._axes = Evaluator(runner, estimators, label="hold"), axes
        self._rng = np.random.default_rng(stream_key(runner.seed, "hold/points"))
        self._start = np.clip([axis.position(fit.params[axis.name]) for axis in axes], 0, 1)
        check = fit.dataset
        widths = (check["achieved_high"] - check["achieved_low"]) * np.sqrt(check["check_replicates"])
        self._usual_sds = np.nan_to_num(widths.to_numpy(), posinf=0) / (2 * Z95 * self._evaluator.tolerances)
        self._most_unasked = max(fit.replicates, _LEAST_FIT)
        self._random = any(each.random for each in estimators)
        self._fewest = max(each.fewest_replicates for each in estimators)
        self._points: list[Params] = []
        self._wanted, self._trials, self._checked = np.empty((0, len(axes))), list[Trial](), 0
        self.notes: list[str] = []
        self.is_corrected = False  # whether the caller corrects for the misses, as `achieved.py` says
        if self._random and _is_fitted_model(self._evaluator.model, fit):
            self._points, self._wanted = [{}], self._evaluator.values[None]
            self._trials = _trials_of(fit, axes, _THINNEST * self._fewest)
        self._first_row, self._inherited = len(self._points), len(self._trials)

    @property
    def spent(self) -> int:
        return self._evaluator.spent

    @property
    def method(self) -> str:
        check = "with the indices corrected for each miss" if self.is_corrected else f"checked at {self._checked}"
        return f"Gaussian process through {len(self._trials) - self._checked} points, {check}"

    @one_thread()
    def solve(self, points: Sequence[Params], wanted: Floats, budget: float) -> Floats:
        """Values, misses and the misses' errors, each with a row for each point. Out of reach, the values are NaN."""
        rows = np.arange(len(self._points), len(self._points) + len(points))
        self._points += points
        self._wanted = np.vstack([self._wanted, wanted])
        self._features = features_of(self._points, self._evaluator.model.params)
        whole = len(rows) <= _CHECKED_WHOLE
        if math.isinf(budget):
            budget = (_MOST_FITS + whole * len(rows)) * self._most_unasked
        # Costs are counted for one simulator, and each that the targets need runs as often.
        groups, end = len(self._evaluator.groups), self.spent + budget
        for_check = _CHECK_SHARE * budget / groups
        pool = self._spread(rows, _POOL)
        size = int(
            np.clip(_TRIALS_AN_INPUT * (len(self._axes) + self._features.shape[1]), _FEWEST_TRIALS, _MOST_TRIALS)
        )
        if len(self._trials) == self._inherited:
            self._pilot(pool, size, budget / groups)
        tilt = np.zeros((self._features.shape[1], len(self._axes)))
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            surface = Surface(
                self._evaluator.estimators, self._trials, self._features, self._wanted, self._usual_sds, tilt
            )
            positions = surface.solve(pool, self._start)
            tilt = surface.tilt(pool, positions)
            errors = _errors_that_matter(surface, pool, positions)
            room = (end - self.spent) / groups - for_check
            last = not rounds_left or room < _LEAST_BUDGET
            sure = _rms(errors) <= _GOAL and errors.max() <= _WORST
            if not (sure or last):
                # Half is kept for a round that knows better where to run, until little is left.
                self._round(surface, pool, positions, errors, size, room if room < 1.5 * for_check else room / 2)
                continue
            positions = surface.solve(rows, self._start)
            positions = np.column_stack(
                [list(map(a.snapped, at)) for a, at in zip(self._axes, positions.T, strict=True)]
            )
            check = self._check(surface, rows, positions, min(for_check, (end - self.spent) / groups))
            if check.sound or last:
                break
        self.surface = surface
        found = self._conclude(surface, rows, positions, check, 0.0 if sure else _rms(errors))
        return self._scatter(found, rows) if self.is_corrected else found

    @one_thread()
    def misses_at(self, numbers: _Rows, values: Floats) -> tuple[Floats, list[Floats]]:
        """The misses with these held values, at points numbered as they were solved, and roots of their covariances."""
        rows, positions = numbers + self._first_row, self._positions(values)
        tolerances, inputs = self._evaluator.tolerances, self.surface.inputs(rows, positions)
        roots = [achieved.error_directions(each, inputs) for each in self.surface.covariances(rows, positions)]
        return self.surface.misses(rows, positions) * tolerances, list(map(np.multiply, roots, tolerances))

    def _scatter(self, found: Floats, rows: _Rows) -> Floats:
        if not np.isnan(found[0]).any():
            positions = achieved.scattered(self.surface, rows, self._positions(found[0]), self._rng)
            params = [self._params(row, position) for row, position in zip(rows, positions, strict=True)]
            allowed = accepted(self._evaluator.model, params)
            found[0, allowed] = np.array([[point[axis.name] for axis in self._axes] for point in params])[allowed]
        return found

    def _positions(self, values: Floats) -> Floats:
        return np.column_stack([axis.position(column) for axis, column in zip(self._axes, values.T, strict=True)])

    def _pilot(self, pool: _Rows, size: int, budget: float) -> None:
        """Half across the ranges of the held parameters, and half near the fit."""
        if budget < _LEAST_BUDGET:
            raise EpituneError(
                f"hold= needs at least {_LEAST_BUDGET} runs of its own to solve for a simulated target, but the budget "
                f"leaves it {budget:.0f}. Raise budget=."
            )
        size, replicates = self._fitted_to(size, self._fewest, budget / 4)
        positions = space_filling(size, len(self._axes), int(self._rng.integers(2**32)))
        positions[size // 2 :] = self._start + _FIRST_SCATTER * special.ndtri(positions[size // 2 :])
        trials = self._run(self._rng.permutation(np.resize(pool, size)), positions, np.full(size, replicates))
        for index, estimator in enumerate(self._evaluator.estimators):
            if all(math.isnan(trial.estimates[index].mean) for trial in trials):
                raise EpituneError(
                    f"hold= found no value of {estimator.label} at any of {size} trials: the model refused them, or "
                    "failed, or the denominator was 0. Check the points, or raise budget=."
                )

    def _round(self, surface: Surface, pool: _Rows, positions: Floats, errors: Floats, size: int, room: float) -> None:
        size, _ = self._fitted_to(size, self._fewest, room)
        # Systematic sampling, in proportion to the variance left at each point.
        shares = np.cumsum(errors.max(axis=1) ** 2)
        chosen = np.searchsorted(shares, (np.arange(size) + self._rng.random()) * shares[-1] / size)
        rows, shape = pool[chosen], (size, len(self._axes))
        scatter = np.maximum(surface.errors(rows, positions[chosen]), _SCATTER if self._random else 0)
        # A step has a longest length. Drawn lengths come after it, or on a shallow slope no trial would be near.
        draws = self._rng.normal(size=shape)
        lengths = np.linalg.norm(draws, axis=1, keepdims=True) / _SDS_IN_A_STEP
        tried = np.clip(
            positions[chosen] + lengths * surface.steps(rows, positions[chosen], scatter * draws / lengths), 0, 1
        )
        variances = surface.sds(rows, tried) ** 2
        # Equal steps to just below the goal, so that the last round is not a sliver.
        gain = max(_rms(errors) / _GOAL, 1.05) / 0.97
        goal = _rms(errors) / gain ** (1 / math.ceil(math.log(gain) / math.log(_GAIN_A_ROUND)))
        covariances = surface.covariances(np.r_[rows, pool], np.vstack([tried, positions]))
        scale = errors / np.maximum(surface.errors(pool, positions), 1e-12)
        # Beyond the replicates at which one trial, or half of a point's, meets the goal, only more trials can help.
        for precision in np.geomspace(1 / size / 4, min(2 * len(pool) / size, 1), 64) / goal**2:
            counts = np.maximum(precision * variances.max(axis=1), self._fewest)
            left = [_left(each, noise / counts) for each, noise in zip(covariances, variances.T, strict=True)]
            if _rms(np.transpose(left) * scale) <= goal:
                break
        self._run(rows, tried, _within(counts, room))

    def _check(self, surface: Surface, rows: _Rows, positions: Floats, room: float) -> _Check:
        chosen, se, predicted = np.arange(len(rows)), _WHOLE_CHECK_SE, surface.misses(rows, positions)
        if len(rows) > min(_CHECKED_WHOLE, room / (1 + self._random)):
            worst = np.argmax(np.abs(predicted).max(axis=1))
            ends = [worst, *positions.argmin(axis=0), *positions.argmax(axis=0)]
            spread = [*self._spread(rows, 2 * _SAMPLED_CHECKS) - rows[0]]
            count = int(min(max(_SAMPLED_CHECKS, len(ends) + 4), room / (1 + 3 * self._random)))
            chosen, se = np.array(list(dict.fromkeys(ends + spread))[:count], dtype=np.intp), CHECK_SE
        if not chosen.size:
            return _Check(chosen, predicted[:0], predicted[:0], True)
        rows, positions, predicted = rows[chosen], positions[chosen], predicted[chosen]
        sds = surface.sds(rows, positions)
        counts = np.maximum((sds.max(axis=1) / se) ** 2, max(LEAST_CHECK * self._random, self._fewest))
        trials = self._run(rows, positions, _within(counts, room))
        self._checked += len(trials)
        found = np.array([[(each.mean, each.sd, each.replicates) for each in trial.estimates] for trial in trials])
        means, own_sds, replicates = np.moveaxis(found, 2, 0)
        misses = (means - self._wanted[rows]) / self._evaluator.tolerances
        errors = np.maximum(own_sds / self._evaluator.tolerances, sds) / np.sqrt(np.maximum(replicates, 1))
        # Only a surprise that matters counts: one beyond the goal, at a point that is not far out of reach anyway.
        allowed = np.maximum(surface.errors(rows, positions), np.maximum(_GOAL, np.abs(predicted) / 4))
        squares = np.nan_to_num((misses - predicted) ** 2 / (errors**2 + allowed**2))
        chances = special.chdtrc(squares.size, squares.sum()), squares.size * special.chdtrc(1, squares.max())
        return _Check(chosen, misses, errors, min(chances) > _FALSE_ALARM / 2)

    def _conclude(self, surface: Surface, rows: _Rows, positions: Floats, check: _Check, error: float) -> Floats:
        estimators, tolerances = self._evaluator.estimators, self._evaluator.tolerances
        found = np.full((3, *positions.shape), np.nan)
        params = [self._params(row, position) for row, position in zip(rows, positions, strict=True)]
        found[0] = [[point[axis.name] for axis in self._axes] for point in params]
        found[1:, check.rows] = check.misses * tolerances, check.errors * tolerances
        # A point is out of reach on the emulator's word only if fresh runs bear that out, there or somewhere worse.
        predicted = surface.misses(rows, positions)
        missed = np.abs(predicted).max(axis=1) > 1
        # Unless the emulator is sure, the check must show the miss by itself.
        short = np.nan_to_num(check.misses * np.sign(predicted[check.rows]))
        seen = (short > 1) & (short - 2 * check.errors > (1 if error else 0))
        confirmed = (seen & (np.abs(predicted[check.rows]) > 1)).any()
        found[0, (missed & confirmed) | ~accepted(self._evaluator.model, params)] = np.nan
        wanted = " and ".join(f"{each.label} within {each.tolerance:g}" for each in estimators)
        if not check.sound or missed.any():
            excess = np.nan_to_num(np.abs(check.misses) - check.errors)
            where = ""
            if excess.size:
                place, target = np.unravel_index(np.argmax(excess), excess.shape)
                miss, se = found[1:, check.rows[place], target]
                where = f": it misses by {miss:.2g} ± {Z95 * se:.2g} at {show_params(params[check.rows[place]])}"
            self.notes.append(
                f"hold= could not keep {wanted} everywhere{where}. Narrow the ranges of the inputs, or calibrate with "
                "a wider tolerance or a wider range."
            )
        elif Z95 * error > 1 and not self.is_corrected:
            self.notes.append(
                f"hold= could not keep {wanted} with the {self.spent:,} runs that it had: at a typical point it holds "
                f"to {Z95 * error:.2g} times that. Raise budget=, or calibrate with a wider tolerance."
            )
        return found

    def _run(self, rows: _Rows, positions: Floats, replicates: Floats) -> list[Trial]:
        evaluator, trials = self._evaluator, []
        samples = [evaluator.sample(self._params(*pair)) for pair in zip(rows, positions, strict=True)]
        evaluator.run(samples, [int(count) for count in replicates])
        for row, sample in zip(rows, samples, strict=True):
            estimates = list(sample.estimates)
            for index, columns in sample.columns.items():
                estimator = evaluator.estimators[index].aimed_at(self._wanted[row, index])
                estimates[index] = estimator.estimate(sample.params, columns)
            trials.append(
                Trial(row, np.array([axis.position(sample.params[axis.name]) for axis in self._axes]), estimates)
            )
        self._trials += trials
        return trials

    def _params(self, row: int, position: Floats) -> dict[str, object]:
        return {
            **self._points[row],
            **{axis.name: axis.value(at) for axis, at in zip(self._axes, position, strict=True)},
        }

    def _spread(self, rows: _Rows, count: int) -> _Rows:
        """In turn a row far from those before it, for the corners, and one at random, for the bulk."""
        rows = self._rng.permutation(rows)
        wanted = self._wanted[rows] / np.maximum(np.ptp(self._wanted[rows], axis=0), 1e-300)
        corners = rows[spread_out(np.hstack([self._features[rows], wanted - wanted[0]]), count)]
        return np.array(list(dict.fromkeys(np.column_stack([corners, rows[:count]]).ravel()))[:count])

    def _fitted_to(self, size: int, replicates: int, room: float) -> tuple[int, int]:
        """A batch that the room allows: with fewer replicates first, unless a quantile needs them."""
        fewest = max(int(replicates * _THINNEST), 1)
        replicates = int(np.clip(room // size, fewest, replicates))
        return int(np.clip(room // replicates, 2, size)), int(min(replicates, max(room // 2, 1)))


def _trials_of(fit: Fit, axes: Sequence[Axis], fewest: float) -> list[Trial]:
    """The fit's best-known points. They give one solution and the slopes there, for no new runs."""
    results = latest(finished_trials(fit.optuna, fit._factors))
    counted = {each: max(estimate.replicates for estimate in each.estimates) for each in results}
    best = sorted((each for each in counted if counted[each] >= fewest), key=counted.__getitem__)[-_FEWEST_TRIALS:]
    positions = [np.array([axis.position(each.params[axis.name]) for axis in axes]) for each in best]
    return [Trial(0, position, each.estimates) for position, each in zip(positions, best, strict=True)]


def _is_fitted_model(model: Simulator, fit: Fit) -> bool:
    own, fitted = (
        {n: identity_of(v) for n, v in each.params.items() if n not in fit.params} for each in (model, fit.model)
    )
    return model.function is fit.model.function and own == fitted


def _errors_that_matter(surface: Surface, rows: _Rows, positions: Floats) -> Floats:
    """A point far out of reach need only be known to be so."""
    return surface.errors(rows, positions) / np.maximum(np.abs(surface.misses(rows, positions)) / 2, 1)


def _rms(errors: Floats) -> float:
    return math.sqrt(np.mean(errors**2, axis=0).max())


def _left(covariance: Floats, noise: Floats) -> Floats:
    """The errors at the later points of `covariance`, once the first have been run with this noise."""
    size = len(noise)
    cross, among = covariance[:size, size:], covariance[:size, :size] + np.diag(noise + 1e-6 * covariance.max())
    return np.sqrt(np.maximum(covariance.diagonal()[size:] - np.sum(cross * np.linalg.solve(among, cross), axis=0), 0))


def _within(counts: Floats, room: float) -> Floats:
    """Whole numbers of at least 1, scaled down if their sum is more than the room."""
    counts = np.ceil(counts)
    return (
        counts
        if counts.sum() <= room
        else 1 + np.floor((counts - 1) * (room - len(counts)) / max((counts - 1).sum(), 1))
    )
