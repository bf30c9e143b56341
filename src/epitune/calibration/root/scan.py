"""A first look across one parameter's range. It finds the direction, and refuses a response that is flat or turns."""

from __future__ import annotations

import numpy as np

from epitune.calibration.evaluation.estimates import Z95, least_replicates
from epitune.calibration.root.curve import CLEAR_Z, Curve, isotonic
from epitune.calibration.root.response import SAME_SEEDS, Response, Steps
from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats

# Enough to show a turn within a quarter of the range. A formula costs nothing, so it is looked at more closely.
_POINTS, _POINTS_OF_A_FORMULA = 9, 33
# The fewest replicates that show noise and its skew, and the most by which a round multiplies them.
_PILOT, _GROWTH = 3, 8.0
# The most of a budget that the scan takes; and once the shape is plain, of the budget and of the floor.
_SHARE, _SHARE_IF_PLAIN, _SHARE_OF_THE_FLOOR = 0.6, 1 / 8, 0.05
LEAST_BUDGET = 8
# These are high because the largest of 36 differences is tested, round after round. A suspected turn gets more
# replicates, so many times.
_EFFECT_Z, _TURN_Z, _SUSPECT_Z, _SECOND_LOOKS = 4.5, 4.0, 2.8, 3
# A response whose whole rise is this many standard errors gets no plainer.
_PLAIN_Z = 60.0
# A dip matters if it exceeds the tolerance's whole width, and either this share of the rise or crosses the target.
_WIDTH, _SLIGHT_DIP = 2.0, 0.2
# Replicates a point before a refusal: of any kind; of a flat response; of identical runs; of an event or a denominator
# that is never seen, which may only be rare.
_LEAST_TO_REFUSE, _LEAST_TO_CALL_FLAT, _LEAST_TO_CALL_CONSTANT = 16, 64, 256
_LEAST_TO_CALL_ZERO, _LEAST_TO_CALL_UNDEFINED = 1024, 4096
# A flat response is refused once it is this many standard errors from the target, or known to this many tolerances.
_FAR_Z, _FLAT_SE = 10.0, 0.75


def scan(response: Response) -> Steps[list[str]]:
    """Measure evenly spaced points until the shape is plain or the scan's share of the budget is spent. Gives notes."""
    budget, pilot = response.budget, _PILOT if response.random else 1
    count = _POINTS_OF_A_FORMULA if response.estimator.exact else int(min(_POINTS, max(budget // (2 * pilot), 2)))
    positions = sorted(set(map(response.allowed, np.linspace(response.allowed(0), response.allowed(1), count))))
    affordable = max(budget * _SHARE // len(positions), 2) if response.random else 1
    done, wanted, suspicions, compared = 0, int(min(pilot, affordable)), 0, False
    while wanted > done:
        yield response.at(positions, [wanted - done] * len(positions), "scan")
        done = wanted
        if len(response.points) < 2:
            if done >= min(_LEAST_TO_CALL_UNDEFINED, affordable):
                raise _undefined(response)
            wanted = int(min(_GROWTH * done, affordable))
            continue
        shape = _Shape(response)
        certain = not response.random or (shape.noiseless and shape.span > 0)
        if shape.effect_z < _EFFECT_Z and not (certain and shape.span > 0):
            if certain or shape.flat_for_sure(done):
                raise _no_effect(response)
            if done >= _LEAST_TO_REFUSE and not compared and response.left > 4 * _LEAST_TO_CALL_CONSTANT:
                compared = True
                yield from _refuse_if_runs_are_identical(response)
            far_to_go = shape.effect_z < _EFFECT_Z / 2 and shape.curve.errors.min() > 2 * _WIDTH
            need = (4.0 if far_to_go else 2.0) * done
        elif shape.turn_z >= _TURN_Z and (certain or done >= _LEAST_TO_REFUSE):
            raise _not_monotone(response, *shape.turn)
        elif shape.turn_z >= _SUSPECT_Z and suspicions < _SECOND_LOOKS:
            suspicions, need = suspicions + 1, 3.0 * done
        else:
            # The noise at the root is still a rough guess.
            in_all = min(_SHARE_OF_THE_FLOOR * (Z95 * shape.curve.sd) ** 2, _SHARE_IF_PLAIN * budget)
            need = min(in_all / len(positions), _GROWTH * done, shape.enough(done))
            need = need if need > 2 * done else done
        wanted = int(min(need, affordable))
    return shape.notes()


def find_edges_of_failure(response: Response) -> Steps[None]:
    """Where the root may lie beside values at which every run failed, bisect to find how far the failures go."""
    while (edges := response.edges_of_failure()) and response.left >= 2 * _PILOT * len(edges):
        count = _PILOT if response.random else 1
        yield [response.trial(response.axis.value(edge), count, "narrow") for edge in edges]


class _Shape:
    """The scan's points, with the response's direction set to suit them."""

    def __init__(self, response: Response) -> None:
        response.direction = 1
        curve = response.curve()
        errors = np.maximum(curve.sds, max(np.median(curve.sds), curve.least_sd)) / np.sqrt(curve.replicates)
        response.direction = 1 if _misfit(curve.misses, errors) <= _misfit(-curve.misses, errors) else -1
        self._response, self._errors = response, errors
        self.curve: Curve = response.curve()
        misses = self.curve.misses
        self.span = float(np.ptp(misses))
        self.noiseless = all(point.estimate.noiseless for point in response.points) and not self._all_events()
        self._drops = np.triu(misses[:, None] - misses)
        z = (misses[:, None] - misses) / np.hypot(errors[:, None], errors)
        self._drop_z, self.effect_z = np.triu(z), max(float(z.max()), _trend_z(misses, errors))
        crosses_back = (misses > 2 * errors)[:, None] & (misses < -2 * errors)
        matters = (self._drops > _WIDTH) & (crosses_back | (self._drops > _SLIGHT_DIP * self.span))
        self.turn_z = float(np.max(self._drop_z * matters))
        start, end = np.unravel_index(np.argmax(self._drops * matters * (self._drop_z >= _TURN_Z)), z.shape)
        self.turn = int(start), int(end)

    def _all_events(self) -> bool:
        return all(point.estimate.mean in (0, 1) for point in self._response.points)

    def enough(self, done: int) -> float:
        """Replicates a point beyond which the shape gets no plainer, as when the target is far out of reach."""
        return done * (_PLAIN_Z * float(np.median(self._errors)) / max(self.span, 1e-300)) ** 2

    def flat_for_sure(self, done: int) -> bool:
        """Whether the whole range stays far from the target, or is known about as well as the tolerance asks."""
        curve = self.curve
        if done < (_LEAST_TO_CALL_ZERO if self.span == 0 else _LEAST_TO_CALL_FLAT):
            return self.span == 0 and curve.misses[0] != self._miss_of_zero() and done >= _LEAST_TO_REFUSE
        if done < least_replicates(1, np.abs(curve.skews).max()):
            return False
        far = np.all(curve.misses > 1 + _FAR_Z * self._errors) or np.all(curve.misses < -1 - _FAR_Z * self._errors)
        return bool(far or self._errors.max() < _FLAT_SE)

    def _miss_of_zero(self) -> float:
        return -self._response.direction * self._response.estimator.value / self._response.estimator.tolerance

    def notes(self) -> list[str]:
        dips = self._drops * (self._drop_z >= _TURN_Z)
        if dips.max() <= _WIDTH:
            return []
        response = self._response
        start, end = (response.points[index] for index in np.unravel_index(np.argmax(dips), dips.shape))
        return [
            f"{response.estimator.label} turns back slightly, from {response.describe(start)} to "
            f"{response.describe(end)}, but was not seen to cross the target again."
        ]


def _misfit(values: Floats, errors: Floats) -> float:
    return float(np.sum(((values - isotonic(values, errors**-2.0)) / errors) ** 2))


def _trend_z(values: Floats, errors: Floats) -> float:
    contrast = np.linspace(-1, 1, len(values))
    return float(contrast @ values / np.linalg.norm(contrast * errors))


def _refuse_if_runs_are_identical(response: Response) -> Steps[None]:
    """On shared seeds a parameter that is never used shows at once, where independent runs would take very long."""
    axis, label = response.axis, response.estimator.label
    values = sorted({axis.value(response.allowed(position)) for position in (0, 0.4, 1)})
    for count in (_LEAST_TO_REFUSE, _LEAST_TO_CALL_CONSTANT - _LEAST_TO_REFUSE):
        yield [response.trial(value, count, "scan", SAME_SEEDS) for value in values]
        if len({(estimate.mean, estimate.sd) for estimate in response.last}) > 1:
            return
    # Runs that nearly all give one value, as with a rare event, agree whatever the parameter does.
    found = response.last[0]
    if found.sd and not found.order and found.replicates >= least_replicates(1, found.skew):
        raise EpituneError(
            f"{axis.name} has no effect on {label}: on the same seeds, {axis} gives the same value, {found}.\n"
            f"Vary a parameter that {label} depends on."
        )


def _no_effect(response: Response) -> EpituneError:
    estimator, points = response.estimator, response.points
    means = [point.estimate.mean for point in points]
    if min(means) == max(means):
        seen = f"{response.axis} always gives {means[0]:.4g}"
    else:
        seen = f"it is {response.describe(points[0])} and {response.describe(points[-1])}, with only noise between"
    near = any(
        abs(point.estimate.mean - estimator.value) < estimator.tolerance + CLEAR_Z * point.estimate.se
        for point in points
    )
    outcome = "does not determine it" if near else "is out of reach"
    return EpituneError(
        f"{response.axis.name} has no effect on {estimator.label} that can be measured: {seen}. So {estimator} "
        f"{outcome}.\nWiden the range in vary=, or vary a parameter that {estimator.label} depends on."
    )


def _not_monotone(response: Response, start: int, end: int) -> EpituneError:
    points = response.points
    misses = [response.miss(point.estimate) for point in points]
    rise_before = misses[start] - min(misses[: start + 1])
    rise_after = max(misses[end:]) - misses[end]
    if rise_before >= rise_after:
        shown = [int(np.argmin(misses[: start + 1])), start, end]
    else:
        shown = [start, end, end + int(np.argmax(misses[end:]))]
    first, turn, last = (points[index] for index in shown)
    return EpituneError(
        f"{response.estimator.label} is not monotone in {response.axis.name}: it is {response.describe(first)}, "
        f"{response.describe(turn)} and {response.describe(last)}. So {response.estimator} may have several solutions, "
        f"or none.\nNarrow the range in vary= to one side of about {turn.value:.3g}."
    )


def _undefined(response: Response) -> EpituneError:
    estimator = response.estimator
    if len(estimator.outputs) < 2 or not any(estimate.replicates for estimate in response.last):
        return EpituneError(
            f"{estimator.label} has a value at fewer than two points of {response.axis}: elsewhere the runs failed, or "
            "the model refuses the values.\nMove the range in vary=, or run with on_error='raise' to see a failure."
        )
    return EpituneError(
        f"{estimator.label} is undefined for {response.axis}: its denominator, {estimator.outputs[-1]!r}, is 0 in "
        "every replicate.\nMove the range in vary= to where the infection spreads."
    )
