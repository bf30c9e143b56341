"""One target by one parameter with no noise: a formula, or a model that gives the same number on every seed."""

from __future__ import annotations

import itertools

from epitune.calibration.evaluation.estimates import rare_event_notes
from epitune.calibration.evaluation.fit_dataset import NUMERICAL_ERROR, Solution
from epitune.calibration.root.response import Point, Response, Steps
from epitune.calibration.root.scan import find_edges_of_failure

EXACT_METHOD = (
    "The target showed no stochastic variation, so the parameter was found by a scan of its range and regula falsi "
    "(Dowell and Jarratt 1971)."
)
# Relative: a few thousand times the round-off of one operation.
_PRECISION = 1e-12
_MOST_STEPS = 200
# Fresh seeds on which a model must repeat itself, unless it is declared deterministic.
_CHECK = 40


def is_noiseless(response: Response) -> bool:
    """Whole numbers do not count: they may be rare events, and are flat in steps."""
    estimates = [point.estimate for point in response.points]
    whole = all(each.counts or (each.order and each.shown % 1 == 0) for each in estimates)
    return not response.random or (all(each.noiseless for each in estimates) and not whole)


def solve_exactly(response: Response) -> Steps[Solution | None]:
    """The root to the last digits. None if fresh seeds show noise after all, or if the budget is too small to tell."""
    axis = response.axis
    checks = int(min(_CHECK, response.left / 3)) if response.random else 0
    if response.random and checks < _CHECK / 5:
        return None
    ends = yield from _closed_in(response, checks)
    best = min(ends or response.points, key=lambda point: abs(response.miss(point.estimate)))
    check, notes = best.estimate, []
    if checks:
        yield [response.trial(best.value, checks, "check", "check")]
        check, notes = response.last[0], rare_event_notes(checks)
        if not check.noiseless or abs(check.mean - best.estimate.mean) > _PRECISION * abs(check.mean):
            return None
    rounding = 0 if axis.integer else _PRECISION * max(abs(best.value), _PRECISION * axis.span) * 10
    interval = max(best.value - rounding, axis.value(0)), min(best.value + rounding, axis.value(1))
    cut_short = ends is not None and not response.estimator.exact and response.left < 1
    if ends and cut_short and response.miss(best.estimate):
        interval = ends[0].value, ends[1].value
    if missed := abs(response.miss(best.estimate)) > 1:
        if not cut_short:
            raise response.skipped(*ends) if ends else response.out_of_reach()
        notes.insert(0, f"The budget of {response.budget:,.0f} replicates ran out. Raise budget= by about 20.")
    elif not ends and response.miss(best.estimate):
        notes.insert(0, f"This is the nearest to the target that {axis} comes.")
    return Solution({axis.name: best.value}, {axis.name: interval}, [check], not missed, notes, NUMERICAL_ERROR)


def _closed_in(response: Response, reserve: int) -> Steps[tuple[Point, Point] | None]:
    """Regula falsi with the Illinois rule (Dowell and Jarratt 1971), and a bisection whenever it lags.

    It gives the points on either side of the root, if there are any.
    """
    yield from find_edges_of_failure(response)
    pairs = itertools.pairwise(response.points)
    crossing = next(([a, b] for a, b in pairs if response.miss(a.estimate) < 0 <= response.miss(b.estimate)), None)
    if crossing is None:
        return None
    axis, ends = response.axis, crossing
    misses, widths, last_side = [response.miss(end.estimate) for end in ends], [], -1
    for _ in range(_MOST_STEPS):
        low, high = (end.value for end in ends)
        widths.append(high - low)
        least = 1 if axis.integer else _PRECISION * max(abs(low), abs(high), _PRECISION * axis.span)
        spent = response.left <= reserve and not response.estimator.exact
        if high - low <= (1 if axis.integer else 2 * least) or response.miss(ends[1].estimate) == 0 or spent:
            break
        lagging = len(widths) > 3 and widths[-1] > widths[-4] / 2
        guess = low + (high - low) * (0.5 if lagging else misses[0] / (misses[0] - misses[1]))
        if (value := response.between(min(max(guess, low + least), high - least), low, high)) is None:
            break
        yield [response.trial(value, 1, "narrow")]
        point = next((point for point in response.points if point.value == value), None)
        if point is None and response.last[0].replicates:
            raise response.no_value(value)
        if point is None:
            return (yield from _closed_in(response, reserve))
        repeated = point.estimate.mean in (end.estimate.mean for end in ends)
        side = int(response.miss(point.estimate) >= 0)
        ends[side], misses[side] = point, response.miss(point.estimate)
        # An output that moves in steps comes no nearer for a hundred more runs.
        if repeated and abs(misses[side]) <= 1 and point.estimate.counts:
            break
        if side == last_side:
            misses[1 - side] /= 2
        last_side = side
    return ends[0], ends[1]
