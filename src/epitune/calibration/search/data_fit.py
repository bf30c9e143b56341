"""What a fit to observed data can claim: its intervals, and whether it misfits, conflicts or leaves something open."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from epitune.calibration.data.dataset import replicated_data, series_dataset, series_labels
from epitune.calibration.evaluation.estimates import t95
from epitune.calibration.evaluation.fit_dataset import Solution
from epitune.calibration.search.data_matching import DataMatch, DataWave
from epitune.calibration.search.history import MOST_WAVES
from epitune.calibration.search.survey import CHI_SQUARE_95
from epitune.calibration.search.words import HISTORY_MATCHING, Conclusion, listed
from epitune.platform.errors import EpituneError, show_params, show_value
from epitune.platform.model.outputs import Floats

INTERVAL_MEANING = "95% interval from stochastic variation in the data, if the model is right"
# How rare a misfit or a conflict must be by chance before it is reported.
_RARE = 0.002
# An SD above this share of the range gives an interval as wide as the range; twice it, wherever the fit lies.
_OPEN_SD = 0.25
# A parameter is tied to an open one if leaving the others free multiplies its SD by this.
_TIED = 10.0
# Within this share of an SD, a fit is at the edge of its range.
_AT_THE_EDGE = 0.02
# Streaks count if their correlation is this many standard errors, and the misses are this share of the data.
_STREAK_Z, _VISIBLE = 3.0, 1e-3
# The step of a slope, as a share of the region.
_STEP = 1e-3


def conclude_data(match: DataMatch) -> tuple[Conclusion, xr.Dataset]:
    """The fit, and the data beside the runs of its check."""
    findings, results = _Findings(match), match.search.results
    warnings = findings.failures + findings.cautions
    notes = warnings + findings.remarks
    check = results[-1]
    solution = Solution(
        check.params, findings.interval, check.estimates, not findings.failures, notes, INTERVAL_MEANING
    )
    dataset = series_dataset(match.series.panel, findings.runs, findings.replicated, match.series.sizes)
    dataset["trial_loss"] = ("trial", [result.loss for result in results], {"long_name": "log squared miss"})
    likelihood = "a synthetic likelihood (Wood 2010)" if match.series.synthetic else "the likelihood of the data"
    method = f"{HISTORY_MATCHING} The fit maximised {likelihood}, and its intervals are profile-likelihood intervals."
    return Conclusion(solution, warnings, findings.undetermined, method), dataset


class _Findings:
    """`failures` are the reasons not to call the fit converged, `cautions` worth a warning, `remarks` worth knowing.

    `runs` are the check's, and `replicated` data drawn from them.
    """

    def __init__(self, match: DataMatch) -> None:
        self._sampler, self._wave, self._series = match.sampler, match.wave, match.series
        self._space, self._panel, self._check = match.sampler.space, match.series.panel, match.search.results[-1]
        self.failures: list[str] = []
        self.cautions: list[str] = []
        self.remarks: list[str] = []
        self.undetermined: list[str] = []
        self.runs = self._checked_runs()
        self.replicated = replicated_data(self._panel, self.runs, self._series.sizes, self._wave.survey.rng)
        self._linearise()
        self._spare = len(self._residuals) - self._space.size
        self._judge_search()
        self.interval = self._intervals(self._misfit())
        self._judge_scalars()
        # Of a search that was cut short, these would blame the data or the ranges for what is only not yet known.
        if self._sampler.settled:
            self._judge_conflict()
            self._judge_choices()
            self._judge_parameters()
        self._describe_noise()

    def _checked_runs(self) -> Floats:
        if len(runs := self._sampler.runs(self._check)):
            return runs
        if not self._sampler.finished(self._check):
            raise EpituneError(
                f"Every run failed at the best values found, {show_params(self._check.params)}. Mend the model there, "
                "or keep the ranges in vary= away from them."
            )
        self.failures.append("Every run of the check died out, so the fit is unchecked. Raise budget=.")
        return self._series.runs[0]

    def _linearise(self) -> None:
        """The whitened residuals at the fit, their slopes in each parameter that has one, and the SDs of all."""
        wave, region = self._wave, self._wave.survey.region
        self._sloped = self._space.ranged & wave.survey.movable
        steps = _STEP * np.diag(region.high - region.low)[self._sloped]
        self._residuals, *moved = wave.emulation.residuals(np.vstack([wave.best, wave.best + steps, wave.best - steps]))
        ahead, behind = np.reshape(moved, (2, len(steps), len(self._residuals)))
        self._slopes = (ahead - behind).T / (2 * steps.sum(axis=1))
        # The ranges themselves bound what the data leave open.
        _, singular, axes = np.linalg.svd(np.vstack([self._slopes, np.eye(len(steps))]), full_matrices=False)
        self._sds, self._sds_alone = np.zeros((2, self._space.size))
        self._sds[self._sloped] = np.linalg.norm(axes.T / singular, axis=1)
        self._sds_alone[self._sloped] = 1 / np.hypot(np.linalg.norm(self._slopes, axis=0), 1)

    def _judge_search(self) -> None:
        if self._sampler.out_of_budget:
            self.failures.append(
                f"The budget of {self._sampler.budget:,.0f} replicates ended before the fit had settled. The intervals "
                "allow for the emulator's error, but only roughly. Raise budget=."
            )
        elif not self._sampler.settled:
            self.failures.append(
                f"The fit did not settle in {MOST_WAVES} rounds. Narrow the ranges, or vary fewer parameters."
            )

    def _misfit(self) -> float:
        """The factor on the variances that the misses call for, where they are too large or run in streaks."""
        panel, series, scale = self._panel, self._series, self._series.scale
        if any(each.likelihood.has_density and not each.likelihood.has_draws for each in panel.series):
            return 1.0  # only the user's function knows what its data should look like
        replicated = scale(self.replicated)
        mean = replicated.mean(axis=0)
        misses, others = (
            series.whiten(scale(panel.values) - mean),
            np.sum(series.whiten(replicated - mean) ** 2, axis=1),
        )
        # A mean of few runs has an error of its own.
        squares = float(misses @ misses) / (1 + series.scatter / len(self.runs))
        factor, reasons = 1.0, []
        if np.mean(others >= squares) < _RARE and squares > scale.size:
            factor = max(squares / others.mean(), 1.0) * scale.size / max(scale.size - self._space.size, 1)
            reasons.append(f"miss the fit by {math.sqrt(factor):.2g} times what the model and its noise explain")
        left, streak = np.abs(scale.sums(panel.values - self.runs.mean(axis=0))), 0.0
        for rows in scale.strands:
            own = misses[rows]
            if own @ own > len(own) / 4 and left[rows].sum() > _VISIBLE * np.abs(scale.sums(panel.values)[rows]).sum():
                correlation = float(own[1:] @ own[:-1] / (own @ own))
                streak = max(streak, correlation if correlation * math.sqrt(len(own)) > _STREAK_Z else 0.0)
        if streak:
            factor *= (1 + streak) / (1 - streak)
            reasons.append(f"stay above or below it in streaks (correlation {streak:.2f})")
        if reasons:
            subject = "model" if self._sampler.settled else "fit so far"
            self.cautions.append(
                f"The {subject} does not fully account for the data: they {' and '.join(reasons)}. The intervals are "
                f"{math.sqrt(factor):.2g} times wider for it, which is only a rough allowance. Look at fit.plot(), and "
                "try likelihood='negative_binomial' or other parameters."
            )
        return factor

    def _intervals(self, misfit: float) -> dict[str, tuple[Any, Any]]:
        """Profile-likelihood intervals, widened as Student's are where the size of the noise was estimated."""
        space, best = self._space, self._wave.best
        limits = np.array([_profile(wave) for wave in (self._wave, self._sampler.wide) if wave is not None])
        low, high = limits[:, 0].min(axis=0), limits[:, 1].max(axis=0)
        estimated = any(self._series.sizes) or misfit > 1
        widening = math.sqrt(misfit) * (t95(self._spare) / math.sqrt(CHI_SQUARE_95) if estimated else 1.0)
        return space.intervals(*(best + self._space.ranged * widening * (end - best) for end in (low, high)))

    def _judge_choices(self) -> None:
        emulation, candidates = self._wave.emulation, self._wave.candidates
        risks = emulation.risk(candidates)
        as_good = self._space.numbers(candidates[risks <= risks[0] + CHI_SQUARE_95])
        for factor, numbers in zip(self._space.factors, as_good.T, strict=True):
            if factor.choices and np.ptp(numbers):
                others = [show_value(factor.value(number)) for number in np.unique(numbers)]
                self.undetermined.append(factor.name)
                self.cautions.append(
                    f"The data do not decide {factor.name}: {listed(others)} fit about as well. study.posterior weighs "
                    "the choices."
                )

    def _judge_scalars(self) -> None:
        for estimator, check in zip(self._sampler.evaluator.estimators, self._check.estimates, strict=True):
            if not abs(check.mean - estimator.value) <= estimator.tolerance + 1.96 * check.se:
                self.failures.append(
                    f"The target {estimator} ± {estimator.tolerance:g} is not met: the fit gives {check.shown:.4g}. "
                    "It conflicts with the other targets, or is out of reach in these ranges."
                )
            elif 1.96 * check.se > estimator.tolerance:
                self.failures.append(
                    f"{check.replicates:,} replicates place {estimator.label} only within ±{1.96 * check.se:.2g}, not "
                    f"±{estimator.tolerance:g}. Raise budget= or the tolerance."
                )

    def _judge_conflict(self) -> None:
        """Compare the joint fit with fitting each target alone, to first order."""
        scale = self._series.scale
        groups = [*scale.series, *np.arange(scale.size, len(self._residuals))[:, None]]

        def explained(rows: Any) -> tuple[float, int]:
            directions, singular, _ = np.linalg.svd(self._slopes[rows], full_matrices=False)
            informative = directions[:, singular > 1 / _OPEN_SD]
            return float(((self._residuals[rows] @ informative) ** 2).sum()), informative.shape[1]

        if len(groups) < 2 or not self._sloped.any():
            return
        excess, degrees = np.sum([explained(rows) for rows in groups], axis=0) - explained(slice(None))
        if degrees > 0 and special.chdtrc(degrees, max(excess, 0.0)) < _RARE:
            names = [*series_labels(self._panel), *map(str, self._sampler.evaluator.estimators)]
            self.failures.append(
                f"The targets conflict: {', '.join(names)} would each be met much better alone (chi-square "
                f"{excess:.3g} on {degrees:g} degrees of freedom), so the fit is a compromise. Check them, or "
                "vary more parameters."
            )

    def _judge_parameters(self) -> None:
        factors, sds = self._space.factors, self._sds
        ends = self._space.snapped(np.outer([0.0, 1.0], np.ones(len(factors))))
        at_an_end = np.abs(self._wave.best - ends).min(axis=0) <= _AT_THE_EDGE * sds + 1e-9
        whole = [self.interval[name] == limits for name, limits in self._space.intervals(*ends).items()]
        is_open = self._space.ranged & (whole | (sds > np.where(at_an_end, _OPEN_SD, 2 * _OPEN_SD)))
        for factor, at, flagged in zip(factors, self._wave.best, at_an_end & self._space.ranged, strict=True):
            if flagged and not is_open.any():
                self.failures.append(
                    f"The fit is at the {'low' if at < 0.5 else 'high'} edge of the range of {factor.name}, {factor}, "
                    "and the best value may lie beyond it. Widen the range in vary=."
                )
        if is_open.any():
            involved = is_open | (sds > _TIED * self._sds_alone)
            names = [factor.name for factor, each in zip(factors, involved, strict=True) if each]
            self.undetermined += names
            combined = ", in the right combination. Fix one, or add a target that differs" * (len(names) > 1)
            self.cautions.append(
                f"The targets leave {listed(names)} undetermined: values far apart fit about as well{combined}. The "
                "intervals hold every solution found plausible."
            )

    def _describe_noise(self) -> None:
        for label, matched, size in zip(
            series_labels(self._panel), self._panel.series, self._series.sizes, strict=True
        ):
            likelihood = matched.likelihood
            unknown = likelihood.size_range or not (likelihood.has_density or self._series.stochastic)
            if unknown and self._spare < 1:
                self.cautions.append(
                    f"{label} has too few values to show how noisy it is, so the intervals leave that noise out. "
                    "Give likelihood='poisson', or another with its sd= or dispersion=."
                )
            elif likelihood.size_range:
                value, setting = likelihood.reported(size), "dispersion" if likelihood.counted else "SD"
                shown = "over 1,000, so like Poisson" if likelihood.counted and value > 1000 else f"{value:.3g}"
                self.remarks.append(f"The {setting} of the noise in {label} is estimated as {shown}.")
        if (dead := 1 - len(self._sampler.runs(self._check)) / self._sampler.finished(self._check)) > 0.01:
            self.remarks.append(
                f"At the fit, {dead:.0%} of runs die out. The data did not, so they are compared with the other runs."
            )


def _profile(wave: DataWave) -> tuple[Floats, Floats]:
    """The price of the emulator's error is left out, so that a place is never excluded for being poorly known."""

    def score(positions: Floats) -> Floats:
        return wave.emulation.deviance(positions)[0]

    return wave.extent(score, float(score(wave.best[None])[0]) + CHI_SQUARE_95, wave.candidates)
