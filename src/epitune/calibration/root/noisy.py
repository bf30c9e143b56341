"""The noise-aware search for one target by one parameter.

While the bracket is wide or the response bends within it, a few cheap points narrow it. Then rounds of growing size
put most replicates at the estimated root, and the rest at two side points that give the slope. Every round fits all
the points so far, so an early mistake is never final. This is Wu's (1985) sequential design, in batches. A check on
fresh seeds ends it.
"""

from __future__ import annotations

import math

import numpy as np

from epitune.calibration.evaluation.estimates import (
    CONFIDENCE,
    FINEST_SE,
    LEAST_CHECK,
    RUNS_FOR_RARE_EVENTS,
    Z95,
    Estimate,
    chance_within,
    least_replicates,
    rare_event_notes,
)
from epitune.calibration.evaluation.fit_dataset import Solution
from epitune.calibration.root.curve import CLEAR_Z, Curve, Line
from epitune.calibration.root.response import Response, Steps
from epitune.calibration.root.scan import find_edges_of_failure
from epitune.platform.errors import EpituneError

_MOST_ROUNDS = 80
# In tolerances: the standard error to aim at. It is just below the 0.487 that gives `CONFIDENCE`, since a round's
# outcome is itself an estimate.
_GOAL_SE = 0.48
# The most by which a round shrinks the standard error: the line must hold where the next round runs.
_GAIN_A_ROUND = 2.5
# A smaller round than this share of the runs so far is not worth waiting for.
_LEAST_ROUND = 0.05
# Each side point's share of a round, and the most that it may have.
_SIDE_SHARE, _MOST_SIDE_SHARE = 0.07, 0.3
# A slope known to this many standard errors widens the root's interval by under a tenth. Side points rise by as many.
_SLOPE_Z = 5.5
# In tolerances: runs this close count as at the root, and a line this close to zero is centred on it.
_NEAR, _CENTRED = 2.5, 0.05
# A bracket is narrowed until its ends are within so many of one run's SDs, held between these two in tolerances.
_WIDE_SDS, _NARROWEST, _WIDEST = 5.0, 3.0, 20.0
# A point that narrows the bracket gets at most this share of the floor, since it says little about the root's place.
_NARROWING_SHARE = 1 / 16
# An end of the bracket is run again once the points inside it get this many times its replicates.
_STALE = 3.0
# A refusal is final, so it takes more evidence than `CLEAR_Z`.
_OUT_OF_REACH_Z = 4.0
# A refusal quotes the ends of the reachable range to this share of their size, if that takes at most so many runs.
_ENDS_TO, _MOST_AT_AN_END = 0.02, 1000
# The check's standard error in tolerances, which takes a third of the floor; and its most of a budget.
_CHECK_SE, _CHECK_SHARE = 0.9, 0.2
# What a fit typically costs, in floors, with a margin.
_FLOORS_ADVISED = 2.2
# Where a quantile's tolerance holds less than this share of the runs, the distribution is straight across it.
_NARROW_WINDOW = 0.2
# A quantile lies in a gap if none of this many runs is within its tolerance, for each 1 / SD of their scores: by the
# rule of three, it would then take over five million runs to place.
_RUNS_FOR_A_GAP = 1700


def find_root(response: Response) -> Steps[Solution]:
    """Continue from a scan to a checked solution, or raise if the target is out of reach."""
    failure = f"The search did not settle in {_MOST_ROUNDS} rounds."
    for _ in range(_MOST_ROUNDS):
        yield from find_edges_of_failure(response)
        state = _State(response)
        room = int(response.left - state.check_size)
        if state.met and (state.unseen <= 0 or room < LEAST_CHECK):
            check = yield from state.check()
            if state.agrees_with(check):
                return state.solution(check)
            if response.left < 4 * LEAST_CHECK:
                return state.solution(check, "The check on fresh seeds missed the target, and the budget is spent.")
            continue
        yield from state.refuse_if_out_of_reach()
        if state.undecidable and not state.met:
            failure = "The nearest that can be reached is at the edge of the tolerance."
            break
        stage, positions, counts = state.next_round()
        if (room := int(response.left - state.check_size)) < sum(counts):
            # Half is kept for a round that knows better where to run, until little is left.
            room = room // 2 if room > state.check_size and not state.met else room
            counts = [int(count * room / sum(counts)) for count in counts]
            if max(counts) < 2:
                failure = state.over_budget()
                break
        yield response.at(positions, [count * (count > 1) for count in counts], stage)
    state = _State(response)
    return state.solution((yield from state.check()), failure)


class _State:
    """What the points so far show, and what to run next. Misses and errors are in tolerances.

    `lacking` is how many more runs near the root the normal approximation needs, and `unseen` how many rare events do.
    """

    def __init__(self, response: Response) -> None:
        self.response, self.axis = response, response.axis
        response.by_scores = response.by_scores or _needs_scores(response)
        self.curve = curve = response.curve()
        self.window = response.likely_window() if response.by_scores else None
        self.low, self.high = curve.bracket
        self.closed = response.nothing_between(curve.positions[self.low], curve.positions[self.high])
        self.line = self._nearer_end() if self.closed else curve.line(response.allowed)
        self.offset, self.floor = abs(self.line.level), (Z95 * curve.sd) ** 2
        near = np.abs(curve.rising - self.line.level) <= _NEAR + curve.errors * (curve.replicates < self.floor / 8)
        self.near = curve.replicates[near | (curve.positions == self.line.position)].sum()
        least = least_replicates(curve.sd, curve.skew)
        self.lacking = max(least, self.floor / 2) - self.near
        wanted = max((curve.sd / _CHECK_SE) ** 2, least, RUNS_FOR_RARE_EVENTS / 3)
        self.check_size = max(int(min(wanted, _CHECK_SHARE * response.budget)), 2)
        self.unseen = RUNS_FOR_RARE_EVENTS - self.check_size - self.near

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

    def refuse_if_out_of_reach(self) -> Steps[None]:
        response, curve = self.response, self.curve
        if self.window is not None and curve.misses[self.low] < 0 < curve.misses[self.high]:
            self._refuse_if_in_a_gap()
        beyond = self.offset - 1 > (0 if self.undecidable else _OUT_OF_REACH_Z * self.line.se)
        if not (beyond and self.closed):
            return
        runs = curve.replicates[curve.positions == self.line.position].sum()
        if runs < least_replicates(curve.sd / max(self.offset - 1, 1.0), curve.skew):
            return
        if self.low < self.high and curve.misses[self.low] < 0 < curve.misses[self.high]:
            if self._undecided_ends():
                return
            raise response.skipped(response.points[self.low], response.points[self.high])
        yield from self._measure_ends()
        if _State(response).offset > 1:
            raise response.out_of_reach()

    def _refuse_if_in_a_gap(self) -> None:
        estimator, (share, runs) = self.response.estimator, self.response.window()
        assert estimator.quantile is not None
        if share == 0 and runs * math.sqrt(estimator.quantile * (1 - estimator.quantile)) > _RUNS_FOR_A_GAP:
            below, above = (self.response.describe(self.response.points[end]) for end in (self.low, self.high))
            raise EpituneError(
                f"{estimator} ± {estimator.tolerance:g} is out of reach: the quantile jumps over it, since no run gave "
                f"a value so near. It is {below} and {above}.\nWiden the tolerance, or aim at a value that runs give."
            )

    def _undecided_ends(self) -> list[int]:
        """The ends of the bracket that might yet be within the tolerance."""
        curve = self.curve
        errors = np.maximum(curve.sds, curve.sd) / np.sqrt(curve.replicates)
        undecided = (np.abs(curve.misses) - 1 < _OUT_OF_REACH_Z * errors) & (errors > FINEST_SE)
        return [end for end in {self.low, self.high} if undecided[end]]

    def _measure_ends(self) -> Steps[None]:
        ends = self.response.points[0], self.response.points[-1]
        size = max(abs(end.estimate.mean) for end in ends) or 1.0
        wanted = [
            min((end.estimate.sd / (_ENDS_TO * size)) ** 2, _MOST_AT_AN_END) - end.estimate.replicates for end in ends
        ]
        counts = [int(min(max(count, 0), self.response.left // 4)) for count in wanted]
        if any(counts):
            yield self.response.at(self.curve.positions[[0, -1]].tolist(), counts, "scan")

    def next_round(self) -> tuple[str, list[float], list[int]]:
        curve = self.curve
        if self.met:
            return "refine", [self.line.position], [max(math.ceil(self.unseen), 2)]
        ends = [max(abs(curve.misses[end]), CLEAR_Z * curve.errors[end]) for end in (self.low, self.high)]
        wide = max(ends) > min(max(_WIDE_SDS * curve.sd, _NARROWEST), _WIDEST)
        astray = self.offset > 1 + CLEAR_Z * self.line.se
        if self._can_narrow() and (wide or astray or self.line.bent):
            return "narrow", *self._narrowing(min(ends))
        return "refine", *self._refining()

    def _can_narrow(self) -> bool:
        """Not once the points inside the bracket are known to the tolerance: the response may be flat there."""
        return not self.closed and float(np.sum(self.curve.errors[self.low + 1 : self.high] ** -2.0)) < _GOAL_SE**-2

    def _narrowing(self, nearer_end: float) -> tuple[list[float], list[int]]:
        curve = self.curve
        positions = np.linspace(curve.positions[self.low], curve.positions[self.high], 5)[1:-1].tolist()
        to_tell_apart = ((CLEAR_Z + 1) * curve.sd / nearer_end) ** 2
        # Points inside that are still unclear show that as many replicates as they had are too few.
        more_than_before = 2 * curve.replicates[self.low + 1 : self.high].max(initial=0)
        count = max(2, min(max(to_tell_apart, more_than_before), _NARROWING_SHARE * self.floor))
        if curve.sd < 1:
            positions.append(self.line.position)
        # An end that few runs put there may be luck, and the bracket would then close in on it for ever.
        positions += [curve.positions[end] for end in (self.low, self.high) if curve.replicates[end] < count / _STALE]
        return positions, [math.ceil(count)] * len(positions)

    def _refining(self) -> tuple[list[float], list[int]]:
        line, curve = self.line, self.curve
        if self.closed and self.offset - 1 > _OUT_OF_REACH_Z * line.se and (ends := self._undecided_ends()):
            return curve.positions[ends].tolist(), [int(2 * curve.replicates[end]) for end in ends]
        count, is_last = self._round_size()
        if self.closed:
            return [line.position], [math.ceil(max(count, curve.replicates[self.low : self.high + 1].min() / 4))]
        if is_last and line.slope > _SLOPE_Z * math.sqrt(line.covariance[1, 1]):
            return [line.position], [math.ceil(count)]
        # Side points that must stay close, for lack of room, need more replicates to give the slope.
        room = curve.room_for(line.position, line.slope)
        to_stay_close = min((_SLOPE_Z * curve.sd / room) ** 2, _MOST_SIDE_SHARE * count)
        side = max(2, round(max(_SIDE_SHARE * count, to_stay_close)))
        rise = max(min(_SLOPE_Z * curve.sd / math.sqrt(side), room), (CLEAR_Z + 1) * line.se)
        width = curve.positions[self.high] - curve.positions[self.low]
        reach = rise / line.slope if line.slope > 0 else width / 2
        return [line.position, line.position - reach, line.position + reach], [math.ceil(count), side, side]

    def _round_size(self) -> tuple[float, bool]:
        """The replicates to add at the root, and whether they should be the last."""
        se, sd, goal = self.line.se, self.curve.sd, _GOAL_SE
        if self.offset >= _CENTRED:
            # The best that can be reached is off the target, so it must be shown within the tolerance, or beyond it.
            goal = (1 - self.offset) * _GOAL_SE if self.offset < 1 else (self.offset - 1) / (_OUT_OF_REACH_Z + 1)
            goal = min(max(goal, se / 1.5 if se < 1 else _GOAL_SE, 0.9 * FINEST_SE), se)
        # Equal steps to the goal, so that the last round is not a sliver.
        steps = max(math.ceil(math.log(se / goal) / math.log(_GAIN_A_ROUND)), 1)
        next_se = se * (goal / se) ** (1 / steps)
        count = max(sd**2 * (next_se**-2 - se**-2), _LEAST_ROUND * min((sd / se) ** 2, self.floor), LEAST_CHECK / 2)
        if steps == 1 and self.offset < 1:
            count = max(count, min(self.lacking, 4 * self.curve.replicates.sum()), self.unseen * (se < _NEAR))
        return count, steps == 1

    def check(self) -> Steps[Estimate]:
        response = self.response
        value, count = self.axis.value(self.line.position), max(int(min(self.check_size, response.left)), 2)
        yield [response.trial(value, count, "check", f"check {response.batches}")]
        if not response.last[0].replicates:
            raise response.no_value(value)
        return response.last[0]

    def agrees_with(self, check: Estimate) -> bool:
        """By the search's SD: a large event that only the check met would widen its own error enough to pass."""
        miss = self.response.miss(check) if self.window is None else self.response.score_miss(check, self.window)
        noisier = self.window is None and check.sd > 2 * max(self.curve.sd, 1) * self.response.estimator.tolerance
        return abs(miss) <= 1 + 2 * self.curve.sd / math.sqrt(check.replicates) and not noisier

    def over_budget(self) -> str:
        budget, estimator = self.response.budget, self.response.estimator
        enough = max(_FLOORS_ADVISED * self.floor, 2 * budget)
        return (
            f"The budget of {budget:,.0f} replicates ran out with {estimator.label} known to "
            f"± {Z95 * self.line.se * estimator.tolerance:.2g}, for a tolerance of {estimator.tolerance:g}. Raise "
            f"budget= to about {float(f'{enough:.2g}'):,.0f}, or widen the tolerance."
        )

    def solution(self, check: Estimate, failure: str = "") -> Solution:
        notes, name = [failure] if failure else [], self.axis.name
        low, high = self._interval(self.curve)
        if low <= 0 or high >= 1:
            notes.append(f"The interval ends at the edge of the range, {self.axis}, and may go on beyond it.")
        if self.response.estimator.quantile is None:
            notes += rare_event_notes(self.near + check.replicates)
        interval = {name: (self.axis.value(low), self.axis.value(high))}
        return Solution({name: self.axis.value(self.line.position)}, interval, [check], not failure, notes)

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


def _needs_scores(response: Response) -> bool:
    """Whether a quantile is bracketed to within its noise, and is noisy or moves in steps."""
    if (quantile := response.estimator.quantile) is None:
        return False
    curve = response.curve()
    low, high = curve.bracket
    noisy = 2 * math.sqrt(quantile * (1 - quantile)) / curve.sd < _NARROW_WINDOW
    steps = any(point.estimate.counts for point in response.points)
    return steps or (noisy and curve.rising[high] - curve.rising[low] < 10 * curve.sd)
