"""Several scalar targets at once: values that meet them all at 95%, or why there are none."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from epitune.calibration.evaluation.estimates import (
    CHECK_SE,
    FINEST_SE,
    LEAST_CHECK,
    RUNS_FOR_RARE_EVENTS,
    chance_within,
    rare_event_notes,
)
from epitune.calibration.evaluation.evaluator import Evaluator, Sample
from epitune.calibration.evaluation.fit_dataset import MONTE_CARLO_ERROR, NUMERICAL_ERROR, Solution
from epitune.calibration.evaluation.sampler import Result, spent
from epitune.calibration.search.history import MOST_WAVES, HistoryMatching, Wave
from epitune.calibration.search.space import Mask, Region
from epitune.calibration.search.survey import CHI_SQUARE_95
from epitune.calibration.search.target_emulation import CONFIDENCE, SIGMAS, TargetEmulation
from epitune.calibration.search.words import (
    HISTORY_MATCHING,
    Conclusion,
    choices_note,
    listed,
    undefined_error,
    undetermined_note,
    unmet_error,
)
from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats

# With no noise the search goes on to this share of the tolerance, since that costs little; but for so many waves only.
_NOISELESS_ERROR, _NOISELESS_WAVES = 1e-5, 9
# A check fails if it misses by this many of its own standard errors more than the tolerance.
_CHECK_Z = 2.5
# Solutions differ if they are this share of a range apart, yet within this many tolerances of the best.
_APART, _AS_GOOD = 0.3, 0.25
# A parameter is also undetermined if its interval covers this share of its range, or `_APART` up to an end of it.
_MOST_OF_A_RANGE = 0.7
# Solutions closer than this, as on one step of a whole-number output, widen the intervals and need no warning.
_WORTH_A_WARNING = 0.1
_SOLUTIONS = "range of the plausible solutions"
# With no noise, far smaller differences are real.
_NOISELESS_SCALE = 0.04
# Other solutions are believed from the first of these waves if they are this well known, and from the second anyway.
_AMBIGUOUS_FROM, _WELL_KNOWN, _AMBIGUOUS_BY = 3, 0.5, 6
# The search is stuck if a wave takes less than this share off a miss, and that is known to the same share.
_PROGRESS = 0.1
# Each target has its own emulator, so their errors are less alike than their replicates are.
_SHARED_ERROR = 0.9

TargetWave = Wave[TargetEmulation]


class TargetSampler(HistoryMatching[TargetEmulation]):
    _stuck_before = False
    _first_wave = 0

    def usable(self, results: Sequence[Result]) -> Mask:
        known = np.array([[math.isfinite(each.residual) for each in result.estimates] for result in results])
        sizes = np.array([[abs(each.denominator) for each in result.estimates] for result in results])
        quantiles = np.array([each.quantile is not None for each in self.evaluator.estimators])
        # A ratio with nothing in its denominator still counts among the others, or they would be biased.
        return known.all(axis=1) & ((known & (sizes > 0)).any(axis=0) | quantiles).all()

    def failed(self, result: Result) -> bool:
        return any(math.isnan(each.residual) for each in result.estimates)

    def nothing_usable(self, results: Sequence[Result]) -> EpituneError:
        return super().nothing_usable(results) if all(map(self.failed, results)) else undefined_error(self.factors)

    def emulate(self, region: Region, positions: Floats, results: Sequence[Result]) -> TargetEmulation:
        return TargetEmulation(self.evaluator.estimators, region, positions, results)

    def is_settled(self, wave: TargetWave) -> bool:
        emulation, errors = wave.emulation, _at_best(wave)[1]
        if not emulation.noisy.any() and errors.max() > _NOISELESS_ERROR and self._age < _NOISELESS_WAVES:
            return False
        enough = np.all(emulation.least_replicates(wave.best) <= emulation.replicates_made)
        return bool(enough) and (_chance(wave) >= CONFIDENCE or self.is_undecidable(wave))

    def is_undecidable(self, wave: TargetWave) -> bool:
        """Whether the best that can be reached is at the edge of a tolerance."""
        misses, errors = _at_best(wave)
        doubtful = misses + SIGMAS * errors > 1
        at_the_edge = np.all((misses - SIGMAS * errors < 1) & (~doubtful | (errors < FINEST_SE)))
        return bool(at_the_edge and wave.emulation.noisy[doubtful].any() and _chance(wave) < CONFIDENCE)

    def is_ambiguous(self, wave: TargetWave) -> bool:
        if self._age < _AMBIGUOUS_FROM or _at_best(wave)[0].max() > 1:
            return False
        return self.has_spare_parameters or len(self.solutions(wave, self._age < _AMBIGUOUS_BY)) > 0

    def solutions(self, wave: TargetWave, well_known: bool) -> Floats:
        """Positions that meet the targets about as well as the best does, if they differ; otherwise none."""
        emulation, candidates = wave.emulation, wave.candidates
        scale = 1.0 if emulation.noisy.any() else _NOISELESS_SCALE
        worst = np.abs(emulation.misses(candidates)).max(axis=1)
        good = worst <= worst[0] + scale * _AS_GOOD
        if well_known:
            good[1:] &= emulation.errors(candidates[1:]).max(axis=1) <= _WELL_KNOWN
        spreads = np.ptp(candidates[good], axis=0)[~self.space.discrete]
        return candidates[good & (spreads.max(initial=0) > scale * _APART)]

    def is_stuck(self, wave: TargetWave, results: Sequence[Result]) -> bool:
        """The first time that a target is clearly missed, the search starts again. The second time, it is refused."""
        if self._age < _AMBIGUOUS_FROM or wave.on_boundary:
            return False
        (misses, errors), earlier = _at_best(wave), _at_best(self.waves[-2])[0]
        plausible = wave.emulation.implausibility(wave.candidates).min() <= 1
        known = errors[misses.argmax()] <= _PROGRESS * misses.max()
        if plausible or not known or abs(earlier.max() - misses.max()) > _PROGRESS * misses.max():
            return False
        if self._stuck_before or self.budget < 2 * spent(results):
            raise unmet_error(self.evaluator, self.space, results)
        self._stuck_before, self._first_wave = True, len(self.waves)
        return True

    def replicates(self, wave: TargetWave, points: int) -> tuple[Floats, Floats]:
        around, centre = wave.emulation.replicates(wave.best, wave.candidates, points, self._age)
        # Two replicates show noise that the first round missed.
        return np.array(self.evaluator.by_group(around)), np.maximum(self.evaluator.by_group(centre), 2)

    def check_replicates(self, wave: TargetWave) -> Floats:
        emulation = wave.emulation
        wanted = np.maximum((emulation.sds(wave.best) / CHECK_SE) ** 2, emulation.least_replicates(wave.best))
        for_rare_events = emulation.noisy * (RUNS_FOR_RARE_EVENTS - _replicates_near(wave))
        return np.maximum(self.evaluator.by_group(np.maximum(wanted, for_rare_events)), LEAST_CHECK)

    def passes(self, check: Result) -> bool:
        evaluator, wave = self.evaluator, self.waves[-1]
        sds, counts = np.array([(each.sd, max(each.replicates, 1)) for each in check.estimates]).T
        # A rare event that only the check met must not excuse the miss that it causes.
        errors = np.minimum(sds / evaluator.tolerances, 2 * wave.emulation.sds(wave.best)) / np.sqrt(counts)
        return bool(np.all(np.abs(check.means - evaluator.values) / evaluator.tolerances <= 1 + _CHECK_Z * errors))

    @property
    def _age(self) -> int:
        return len(self.waves) - self._first_wave

    @property
    def has_spare_parameters(self) -> bool:
        return bool(np.sum(~self.space.discrete) > len(self.evaluator.estimators))


def conclude_targets(matching: TargetSampler, check: Result, sample: Sample) -> Conclusion:
    space, last = matching.space, matching.waves[-1]
    failure = _failure(matching, check)
    warnings, undetermined, notes = [failure] if failure else [], list[str](), []
    meaning = MONTE_CARLO_ERROR if last.emulation.noisy.any() or failure else NUMERICAL_ERROR
    low, high = _confidence_limits(matching, last, sample)
    wide, ranged = matching.wide or last, space.ranged
    solutions = matching.solutions(wide, well_known=not (matching.wide or matching.has_spare_parameters))
    at_an_end = ~space.discrete & ((low <= 1e-9) | (high >= 1 - 1e-9))
    unbounded = np.any(~space.discrete & (high - low > np.where(at_an_end, _APART, _MOST_OF_A_RANGE)))
    if matching.wide or len(solutions) or matching.has_spare_parameters or unbounded:
        spreads = np.ptp(solutions, axis=0) if len(solutions) else high - low
        # Whatever may be within the tolerances is a solution.
        cutoff = max(1.0, float(_at_best(wide)[0].max()))
        least, most = wide.extent(wide.emulation.implausibility, cutoff, wide.candidates)
        low, high = np.minimum(low, least), np.maximum(high, most)
        meaning = _SOLUTIONS
        if not failure and (matching.has_spare_parameters or (spreads * ranged).max() > _WORTH_A_WARNING):
            note, undetermined = undetermined_note(
                space, spreads * ranged, solutions if len(solutions) else wide.candidates
            )
            warnings.append(note)
    elif ends := [f"{f.name} from {f}" for f, at in zip(space.factors, at_an_end, strict=True) if at and not failure]:
        notes.append(f"The interval ends at the edge of the range, {listed(ends)}, and may go on beyond it.")
    notes += choices_note(space.factors, check.params)
    means = [each.quantile is None and not each.exact for each in matching.evaluator.estimators]
    if any(means) and not space.model.deterministic and not failure:
        runs = _replicates_near(last) + [each.replicates for each in check.estimates]
        notes += rare_event_notes(runs[means].min())
    interval = space.intervals(np.where(ranged, low, last.best), np.where(ranged, high, last.best))
    solution = Solution(check.params, interval, check.estimates, not failure, warnings + notes, meaning)
    return Conclusion(solution, warnings, undetermined, f"{HISTORY_MATCHING} The result was checked on fresh seeds.")


def _failure(matching: TargetSampler, check: Result) -> str:
    last = matching.waves[-1]
    if matching.settled:
        undecidable = matching.is_undecidable(last)
        return "The nearest that can be reached is at the edge of a tolerance." if undecidable else ""
    if not matching.out_of_budget:
        return f"The search did not settle in {MOST_WAVES} rounds. Narrow the ranges, or widen the tolerances."
    lacking = sum(matching.evaluator.by_group(last.emulation.lacking(last.best)))
    enough = max(3 * lacking + matching.budget, 2 * matching.budget)
    return (
        f"The budget of {matching.budget:,.0f} replicates ran out before every target was placed within its "
        f"tolerance. Raise budget= to about {float(f'{enough:.2g}'):,.0f}, or widen the tolerances."
    )


def _confidence_limits(matching: TargetSampler, wave: TargetWave, check: Sample) -> tuple[Floats, Floats]:
    """Where the emulator's error could hide the exact solution: a confidence set, as in Fieller (1954)."""
    emulation, evaluator = wave.emulation, matching.evaluator
    # With no noise, the check shows the emulator's error at the fit.
    shown = np.nan_to_num(evaluator.misses(check) - emulation.misses(wave.best[None])[0])
    # With a little, the search stops on a wide region, where an error finer than it ever seeks rests on the form alone.
    least = np.where(emulation.noisy, FINEST_SE, np.hypot(shown, _NOISELESS_ERROR / 10))
    whiten = np.linalg.inv(np.linalg.cholesky(_correlation(evaluator, check))).T

    errors = np.hypot(emulation.errors(wave.best[None]), least)
    # With more targets than parameters, the likeliest point may still miss, and need not be the fit.
    centre = wave.survey.minimise(lambda at: np.sum((emulation.misses(at) / errors @ whiten) ** 2, axis=1), wave.best)
    left_over = emulation.misses(centre[None])

    def chi_square(positions: Floats) -> Floats:
        standard = (emulation.misses(positions) - left_over) / np.hypot(emulation.errors(positions), least)
        return np.sum((standard @ whiten) ** 2, axis=1)

    return wave.survey.extent(chi_square, CHI_SQUARE_95, np.vstack([wave.best, centre, wave.minima]))


def _correlation(evaluator: Evaluator, check: Sample) -> Floats:
    """Between the targets' errors, which share replicates within a group."""
    correlation = np.eye(len(evaluator.estimators))
    for group in evaluator.groups:
        if all(check.estimates[index].replicates >= LEAST_CHECK for index in group):
            deviations = np.array(
                [evaluator.estimators[i].linearised(check.params, check.columns[i])[1] for i in group]
            )
            unit = deviations / (np.linalg.norm(deviations, axis=1, keepdims=True) + 1e-300)
            correlation[np.ix_(group, group)] = _SHARED_ERROR * unit @ unit.T
    np.fill_diagonal(correlation, 1.0)
    return correlation


def _replicates_near(wave: TargetWave) -> Floats:
    """For each target, the replicates at the best point that would be worth as much as all the runs."""
    emulation = wave.emulation
    worth = (emulation.sds(wave.best) / np.maximum(_at_best(wave)[1], _NOISELESS_ERROR)) ** 2
    return np.where(emulation.noisy, np.minimum(worth, emulation.replicates_made), emulation.replicates_made)


def _at_best(wave: TargetWave) -> tuple[Floats, Floats]:
    """The size of each miss, and its standard error."""
    return np.abs(wave.emulation.misses(wave.best[None])[0]), wave.emulation.errors(wave.best[None])[0]


def _chance(wave: TargetWave) -> float:
    """That every target is met at the best position."""
    return math.prod(
        map(chance_within, *_at_best(wave), wave.emulation.replicates_made * 1.0 + 1e9 * ~wave.emulation.noisy)
    )
