"""What a fit to observed data can claim: its intervals, and whether it misfits, conflicts or leaves something open."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from epitune.calibration.data.alignment import Panel
from epitune.calibration.data.dataset import noise_size, series_labels
from epitune.calibration.evaluation.estimates import Estimator, t95
from epitune.calibration.search.observed_gauge import Reading
from epitune.calibration.search.observed_local import LocalFit
from epitune.calibration.search.observed_weights import Weights
from epitune.platform.model.outputs import Floats

INTERVAL_MEANING = "95% interval from chance in the data, if the model is right"
# How rare a misfit or a conflict must be by chance before it is reported.
_RARE = 0.002
# An SD above this share of the range gives an interval as wide as the range.
_OPEN_SD = 0.25
_TIED_CORRELATION = 0.995


class Verdict:
    """`failures` are the reasons not to call the fit converged, `cautions` worth a warning, `remarks` worth knowing.

    `check` is a fresh reading at the fit, `weights` its covariance, and `replicated` data drawn from its runs.
    """

    def __init__(
        self,
        panel: Panel,
        estimators: Sequence[Estimator],
        local: LocalFit,
        check: Reading,
        weights: Weights,
        replicated: Floats,
    ) -> None:
        self._panel, self._estimators, self._local = panel, estimators, local
        self._check, self._weights = check, weights
        self._spare = len(local.misses) - len(local.axes)
        self.failures: list[str] = []
        self.cautions: list[str] = []
        self.remarks: list[str] = []
        self.interval = self._intervals(self._misfit(replicated))
        self._judge_scalars()
        self._judge_conflict()
        self._judge_edges()
        self._judge_determination()
        self._describe_noise()

    def _misfit(self, replicated: Floats) -> float:
        """The factor on the variances that the misses call for, where they are too large or run in streaks."""
        weights, blocks, free = self._weights, self._weights.blocks, len(self._local.axes)
        squares = float(weights.squares(self._check, self._panel.values[None])[0])
        factor, reasons = 1.0, []
        if np.mean(weights.squares(self._check, replicated) >= squares) < _RARE and squares > blocks.count:
            factor = squares / max(blocks.count - free, 1)
            reasons.append(f"miss the fit by {math.sqrt(factor):.2g} times what the model and its noise explain")
        misses, streak = weights.misses(self._check), 0.0
        for (matched, columns), rows in zip(self._panel, blocks.rows, strict=True):
            own, left = misses[rows], matched.values - self._check.series[:, columns].mean(axis=0)
            if own @ own > len(own) / 4 and np.linalg.norm(left) > 1e-3 * np.linalg.norm(matched.values):
                correlation = float(own[1:] @ own[:-1] / (own @ own))
                streak = max(streak, correlation if correlation * math.sqrt(len(own)) > 3 else 0.0)
        if streak:
            factor *= (1 + streak) / (1 - streak)
            reasons.append(f"stay above or below it in streaks (correlation {streak:.2f})")
        if reasons:
            self.cautions.append(
                f"The model does not fully account for the data: they {' and '.join(reasons)}. The intervals are "
                f"{math.sqrt(factor):.2g} times wider for it, which is only a rough allowance. Look at fit.plot(), and "
                "try likelihood='negative_binomial' or other parameters."
            )
        return factor

    def _intervals(self, misfit: float) -> dict[str, tuple[Any, Any]]:
        local, runs = self._local, len(self._local.centre.series)
        # Means and weights that come from a finite number of runs add a little error of their own.
        finite = 1.0 if self._panel.deterministic else (runs + 1) / max(runs - self._spare - 2, 1)
        is_estimated = any(self._weights.estimated) or misfit > 1
        reach = (t95(self._spare) if is_estimated else 1.96) * finite * math.sqrt(misfit)
        self._sds = np.sqrt(np.diag(local.covariance))
        intervals = {name: (value, value) for name, value in local.params.items()}
        for axis, at, sd in zip(local.axes, local.position, self._sds, strict=True):
            low, high = (0.0, 1.0) if sd > _OPEN_SD else (at - reach * sd, at + reach * sd)
            low, high = axis.unrounded(low), axis.unrounded(high)
            intervals[axis.name] = (math.floor(low + 0.5), math.ceil(high - 0.5)) if axis.integer else (low, high)
        return intervals

    def _judge_scalars(self) -> None:
        for estimator, check in zip(self._estimators, self._check.estimates, strict=True):
            if not abs(check.mean - estimator.value) <= estimator.tolerance + 1.96 * check.se:
                self.failures.append(
                    f"The target {estimator} ± {estimator.tolerance:g} is not met: the fit gives {check.mean:.4g}. "
                    "It conflicts with the other targets, or is out of reach in these ranges."
                )
            elif 1.96 * check.se > estimator.tolerance:
                self.failures.append(
                    f"{check.replicates:,} replicates place {estimator.name} only within ±{1.96 * check.se:.2g}, not "
                    f"±{estimator.tolerance:g}. Raise budget= or the tolerance."
                )

    def _judge_conflict(self) -> None:
        """Compare the joint fit with fitting each target alone, to first order."""
        local, blocks = self._local, self._weights.blocks
        groups = [*blocks.rows, *np.arange(blocks.count, len(local.misses))[:, None]]

        def explained(rows: Any) -> tuple[float, int]:
            directions, singular, _ = np.linalg.svd(local.slopes[rows], full_matrices=False)
            informative = directions[:, singular > 1 / _OPEN_SD]
            return float(((local.misses[rows] @ informative) ** 2).sum()), informative.shape[1]

        if len(groups) < 2 or not local.axes:
            return
        excess, degrees = np.sum([explained(rows) for rows in groups], axis=0) - explained(slice(None))
        if degrees > 0 and special.chdtrc(degrees, max(excess, 0.0)) < _RARE:
            names = [*series_labels(self._panel), *map(str, self._estimators)]
            self.failures.append(
                f"The targets conflict: {', '.join(names)} would each be met much better alone (chi-square "
                f"{excess:.3g} on {degrees:g} degrees of freedom), so the fit is a compromise. Check them, or "
                "vary more parameters."
            )

    def _judge_edges(self) -> None:
        for axis, at, sd in zip(self._local.axes, self._local.position, self._sds, strict=True):
            if sd <= _OPEN_SD and min(at, 1 - at) <= 0.02 * sd:
                self.failures.append(
                    f"The fit is at the {'low' if at < 0.5 else 'high'} edge of the range of {axis}, and the best "
                    "value may lie beyond it. Widen the range in vary=."
                )

    def _judge_determination(self) -> None:
        names, mend = np.array([axis.name for axis in self._local.axes]), "Fix one, or add a target that differs."
        if (is_open := self._sds > _OPEN_SD).any():
            self.cautions.append(
                f"The targets leave {' and '.join(names[is_open])} undetermined: values across the whole range fit "
                "about as well" + (f", in the right combination. {mend}" if is_open.sum() > 1 else ".")
            )
        correlation = self._local.covariance / np.outer(self._sds, self._sds)
        tied = np.diag(np.linalg.pinv(correlation, rcond=1e-15)) > 1 / (1 - _TIED_CORRELATION**2)
        if tied.sum() > 1 and is_open.sum() < 2:
            self.cautions.append(
                f"The targets fix a combination of {' and '.join(names[tied])} far better than each alone, which is "
                f"nearly undetermined, and the intervals may be too narrow. {mend}"
            )

    def _describe_noise(self) -> None:
        weights = self._weights
        for label, matched, size, estimated in zip(
            series_labels(self._panel), self._panel.series, weights.sizes, weights.estimated, strict=True
        ):
            observed = matched.observed
            if estimated and self._spare < 1:
                self.cautions.append(
                    f"{label} has too few values to show how noisy it is, so the intervals leave that noise out. "
                    "Give likelihood='poisson', or another with its sd= or dispersion=."
                )
            elif estimated and observed.likelihood:
                value, setting = noise_size(observed, size), "dispersion" if observed.counted else "SD"
                shown = "over 1,000, so like Poisson" if observed.counted and value > 1000 else f"{value:.3g}"
                self.remarks.append(f"The {setting} of the noise in {label} is estimated as {shown}.")
        if self._check.surviving < 0.99:
            self.remarks.append(
                f"At the fit, {1 - self._check.surviving:.0%} of runs die out. The data did not, so they are compared "
                "with the other runs."
            )
