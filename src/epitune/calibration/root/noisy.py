"""The noise-aware search for one target by one parameter.

While the bracket is wide or the response bends within it, a few cheap points narrow it. Then rounds of growing size
put most replicates at the estimated root, and the rest on two wings that give the slope. Every round starts again from
all the points so far, so an early mistake is never final. A check on fresh seeds ends it.
"""

from __future__ import annotations

import math

import numpy as np

from epitune.calibration.evaluation.estimates import (
    CHECK_SE,
    CONFIDENCE,
    FINEST_SE,
    GOAL_SE,
    LEAST_CHECK,
    chance_within,
    least_replicates,
)
from epitune.calibration.evaluation.fit_dataset import Solution
from epitune.calibration.evaluation.meter import Site
from epitune.calibration.root.curve import CLEAR_Z, Curve, Line
from epitune.calibration.root.response import Response

_MOST_ROUNDS = 80
_GAIN_A_ROUND = 2.5
_WING_SHARE, _MOST_WING_SHARE, _WING_Z = 0.09, 0.3, 5.5
_NEAR, _NARROW_UNTIL = 2.5, 20.0
_OUT_OF_REACH_Z = 4.0


def find_root(response: Response) -> Solution:
    """Continue from a scan to a checked solution, or raise if the target is out of reach."""
    for _ in range(_MOST_ROUNDS):
        state = _State(response)
        if state.met:
            check = state.check()
            if abs(response.miss(check)) <= 1 + 2 * check.estimate.se / response.estimator.tolerance:
                return state.solution(check)
            if response.meter.left < 4 * LEAST_CHECK:
                return state.solution(check, "The check on fresh seeds missed the target, and the budget is spent.")
            response.include(check)
            continue
        state.refuse_if_out_of_reach()
        if state.undecidable:
            return state.solution(state.check(), "The nearest that can be reached is at the edge of the tolerance.")
        stage, positions, counts = state.next_round()
        room = response.meter.left - state.check_size
        if room < sum(counts):
            counts = [int(count * room / sum(counts)) for count in counts]
            if min(counts) < 2:
                return state.solution(state.check(), state.over_budget())
        response.measure(positions, counts, stage)
    state = _State(response)
    return state.solution(state.check(), f"The search did not settle in {_MOST_ROUNDS} rounds.")


class _State:
    """What the points so far show, and what to run next. Misses and errors are in tolerances."""

    def __init__(self, response: Response) -> None:
        self.response, self.axis = response, response.axis
        self.curve = curve = response.curve()
        self.low, self.high = curve.bracket
        self.closed = self._is_closed()
        self.line = self._nearer_end() if self.closed else curve.line(self.axis.snapped)
        self.offset, self.floor = abs(self.line.level), (1.96 * curve.sd) ** 2
        near = np.abs(curve.rising - self.line.level) <= _NEAR + curve.errors * (curve.replicates < self.floor / 8)
        near |= curve.positions == self.line.position
        self.lacking = max(least_replicates(curve.sd, curve.skew), self.floor / 2) - curve.replicates[near].sum()

    def _is_closed(self) -> bool:
        """Whether the parameter can take no value inside the bracket."""
        low, high = (self.axis.value(self.curve.positions[end]) for end in (self.low, self.high))
        return high - low <= (1 if self.axis.integer else 1e-7 * max(abs(high), 1e-9 * self.axis.span))

    def _nearer_end(self) -> Line:
        curve = self.curve
        end = min(self.low, self.high, key=lambda end: abs(curve.misses[end]))
        variance = max(curve.sds[end], curve.sd) ** 2 / curve.replicates[end]
        return Line(curve.positions[end], curve.misses[end], 0.0, np.diag([variance, 0.0]))

    @property
    def met(self) -> bool:
        confident = chance_within(self.offset, self.line.se, self.curve.degrees) >= CONFIDENCE
        return confident and self.lacking <= 0 and not (self.line.bent and self._can_narrow())

    @property
    def undecidable(self) -> bool:
        return self.line.se < FINEST_SE and self.offset > 0.5 and self.lacking <= 0 and not self._can_narrow()

    def refuse_if_out_of_reach(self) -> None:
        response, curve = self.response, self.curve
        beyond = self.offset - 1 > (0 if self.undecidable else _OUT_OF_REACH_Z * self.line.se)
        if not (beyond and self.closed):
            return
        site = response.at(self.line.position)
        gap = self.offset - 1
        if site.estimate.replicates < least_replicates(curve.sd / max(gap, 1.0), curve.skew):
            return
        if self.low < self.high and curve.misses[self.low] < 0 < curve.misses[self.high]:
            if self._undecided_ends():
                return
            raise response.skipped(response.sites[self.low], response.sites[self.high])
        self._measure_ends()
        if _State(response).offset > 1:
            raise response.out_of_reach()

    def _undecided_ends(self) -> list[int]:
        """The ends of the bracket that might yet be within the tolerance."""
        curve = self.curve
        errors = np.maximum(curve.sds, curve.sd) / np.sqrt(curve.replicates)
        undecided = (np.abs(curve.misses) - 1 < _OUT_OF_REACH_Z * errors) & (errors > FINEST_SE)
        return [end for end in {self.low, self.high} if undecided[end]]

    def _measure_ends(self) -> None:
        """Place both ends of the reachable range to about 2%, where that is cheap."""
        ends = self.response.sites[0], self.response.sites[-1]
        size = max(abs(end.estimate.mean) for end in ends) or 1.0
        wanted = [min((50 * end.estimate.sd / size) ** 2, 1000) - end.estimate.replicates for end in ends]
        counts = [int(min(max(count, 0), self.response.meter.left // 4)) for count in wanted]
        if any(counts):
            self.response.meter.measure(ends, counts, "scan")

    def next_round(self) -> tuple[str, list[float], list[int]]:
        curve = self.curve
        ends = [max(abs(curve.misses[end]), CLEAR_Z * curve.errors[end]) for end in (self.low, self.high)]
        wide = max(ends) > min(max(5 * curve.sd, 3.0), _NARROW_UNTIL)
        if self._can_narrow() and (wide or self.line.bent):
            return "narrow", *self._narrowing(min(ends))
        return "refine", *self._refining()

    def _can_narrow(self) -> bool:
        """Not once a point inside the bracket is itself known to the tolerance: the response may be flat there."""
        return not self.closed and not np.any(self.curve.errors[self.low + 1 : self.high] <= 0.5)

    def _narrowing(self, nearer_end: float) -> tuple[list[float], list[int]]:
        curve = self.curve
        positions = np.linspace(curve.positions[self.low], curve.positions[self.high], 5)[1:-1].tolist()
        to_tell_apart = min((4 * curve.sd / nearer_end) ** 2, self.floor / 8)
        # Points inside that are still unclear show that as many replicates as they had are too few.
        count = max(2, to_tell_apart, 1.5 * curve.replicates[self.low + 1 : self.high].max(initial=0))
        if curve.sd < 1:
            positions.append(self.line.position)
        return positions, [math.ceil(count)] * len(positions)

    def _refining(self) -> tuple[list[float], list[int]]:
        line, curve = self.line, self.curve
        if self.offset < 0.05:
            goal = GOAL_SE
        else:
            goal = (1 - self.offset) * GOAL_SE if self.offset < 1 else (self.offset - 1) / (_OUT_OF_REACH_Z + 1)
            goal = min(max(goal, line.se / 1.5 if line.se < 1 else GOAL_SE, 0.9 * FINEST_SE), line.se)
        # Equal steps to the goal, so that the last round is not a sliver.
        steps = max(math.ceil(math.log(line.se / goal) / math.log(_GAIN_A_ROUND)), 1)
        next_se = line.se * (goal / line.se) ** (1 / steps)
        count = max(curve.sd**2 * (next_se**-2 - line.se**-2), 0.05 * min((curve.sd / line.se) ** 2, self.floor), 4)
        if steps == 1 and self.offset < 1:
            count = max(count, min(self.lacking, 4 * curve.replicates.sum()))
        if self.closed and self.offset - 1 > _OUT_OF_REACH_Z * line.se and (ends := self._undecided_ends()):
            return curve.positions[ends].tolist(), [int(2 * curve.replicates[end]) for end in ends]
        if self.closed:
            return [line.position], [math.ceil(max(count, curve.replicates[self.low : self.high + 1].min() / 4))]
        # Wings that must stay close, for lack of room, need more replicates to give the slope.
        room = curve.room_for(line.position, line.slope)
        to_stay_close = min((_WING_Z * curve.sd / room) ** 2, _MOST_WING_SHARE * count)
        wing = max(2, round(max(_WING_SHARE * count, to_stay_close)))
        rise = max(min(_WING_Z * curve.sd / math.sqrt(wing), room), 4 * line.se)
        width = curve.positions[self.high] - curve.positions[self.low]
        reach = rise / line.slope if line.slope > 0 else width / 2
        wings = [line.position - reach, line.position + reach]
        return [line.position, *wings], [math.ceil(count), wing, wing]

    @property
    def check_size(self) -> int:
        meter = self.response.meter
        wanted = max((self.curve.sd / CHECK_SE) ** 2, least_replicates(self.curve.sd, self.curve.skew), LEAST_CHECK)
        return max(int(min(wanted, meter.budget / 5)), 2)

    def check(self) -> Site:
        meter = self.response.meter
        site = meter.site({self.axis.name: self.axis.value(self.line.position)}, f"check {len(meter.evaluations)}")
        meter.measure([site], [max(int(min(self.check_size, meter.left)), 2)], "check")
        return site

    def over_budget(self) -> str:
        meter, estimator = self.response.meter, self.response.estimator
        return (
            f"The budget of {meter.budget:,.0f} replicates ran out with {estimator.name} known to "
            f"± {1.96 * self.line.se * estimator.tolerance:.2g}, for a tolerance of {estimator.tolerance:g}. Raise "
            f"budget= to about {float(f'{max(2.3 * self.floor, 2 * meter.budget):.2g}'):,.0f}, or widen the tolerance."
        )

    def solution(self, check: Site, failure: str = "") -> Solution:
        notes = [failure] if failure else []
        low, high = self._interval(self.curve)
        if low <= 0 or high >= 1:
            notes.append(f"The interval ends at the edge of the range, {self.axis}, and may go on beyond it.")
        interval = {self.axis.name: (self.axis.value(low), self.axis.value(high))}
        return Solution(check.params, interval, check.estimates, converged=not failure, notes=notes)

    def _interval(self, curve: Curve) -> tuple[float, float]:
        """The line's roots within the bracket; the bracket alone where the line is not to be trusted."""
        position, low, high = self.line.position, curve.positions[self.low], curve.positions[self.high]
        if self.closed and self.axis.integer:
            return position, position
        if not self.line.bent:
            roots = self.line.roots(curve.degrees)
            low = max(low, roots[0]) if curve.misses[self.low] < 0 or roots[0] > position else low
            high = min(high, roots[1]) if curve.misses[self.high] > 0 or roots[1] < position else high
        return min(low, position), max(high, position)
