"""What a reader of the indices should be told. Each finding comes first, and its advice in sentences of its own."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from epitune.sensitivity.findings import Findings
from epitune.sensitivity.method import Design, Method, Problem, critical_value
from epitune.sensitivity.running import Observed

# Intervals wider than this on either side cover most of an index's range, so they overlap whatever the order.
_TOO_WIDE = 0.3
# A half-width that is worth a larger budget for holding.
_LARGE_HOLDING_ERROR = 0.1


class Remarks:
    """`poor_fit` and `too_rough` name outputs. The `warnings` are raised, and the `notes` only printed."""

    def __init__(
        self, method: Method, problem: Problem, design: Design, observed: Observed, findings: Mapping[str, Findings]
    ) -> None:
        self._method, self._problem, self._observed = method, problem, observed
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.poor_fit: list[str] = []
        self.too_rough: list[str] = []
        for name, target in design.held.items():
            error = critical_value(np.inf) * np.sqrt(np.mean(np.sum(target.error_root**2, axis=1)))
            scatter = np.std(target.achieved - target.wanted)
            self.notes.append(
                f"The runs were scattered around the held {name} with an SD of {scatter:.2g}, and the indices are "
                f"corrected for each run's miss. {name} is known to ±{error:.2g} at a typical point, and the intervals "
                "include this error. The distribution of single runs includes the scatter."
            )
        for name, found in findings.items():
            if found.is_constant:
                self.too_rough.append(name)
                self.warnings.append(f"{name} is the same in every run, so its indices are undefined.")
                continue
            if found.holding_error > _LARGE_HOLDING_ERROR:
                self.notes.append(
                    f"The error of holding alone gives the indices of {name} intervals of up to "
                    f"±{found.holding_error:.2f}. Raise budget=, or declare a formula for the target."
                )
            self._on_the_fit(name, found)
            self._on_undefined_indices(name, found)
            self._on_the_intervals(name, found)
        if not problem.deterministic:
            self._on_replicates([name for name, found in findings.items() if found.is_stochastic])

    def _on_the_fit(self, name: str, found: Findings) -> None:
        if found.is_poor_fit:
            self.poor_fit.append(name)
            self.warnings.append(
                f"The emulator is a poor fit to {name}: it missed {found.overall('missed_share')[0]:.0%} of the "
                "variance of the mean, as happens at a threshold or with too few runs. The intervals are widened to "
                "allow for that. Raise budget=, or take method='sobol'."
            )
        elif poor := found.poorly_fitted_values:
            self.notes.append(
                f"The emulator is a poor fit at {poor} of the {math.prod(found.shape)} values of {name}, and the "
                "intervals there are widened to allow for it."
            )

    def _on_undefined_indices(self, name: str, found: Findings) -> None:
        method, size = self._method, math.prod(found.shape)
        row = method.measures.index(method.shown[0])
        undefined = int(np.isnan(found.arrays["indices"][row]).any(axis=0).sum()) - found.constant_values
        why = "too little to be told from noise" if found.is_stochastic else "at too few points"
        if method.spends_budget:
            why = "too little or too irregularly for the emulator to predict it"
        more = "a larger budget" if method.spends_budget else "more samples" + " or replicates" * found.is_stochastic
        if np.isnan(found.overall("indices")[row]).any():
            self.warnings.append(
                f"Some changes in {name} are undefined, since the runs that they need failed."
                if method.starts_at_baseline
                else f"The mean of {name} varies {why}, so its indices are undefined. Either these parameters do not "
                f"move it, or it needs {more}."
            )
        elif undefined:
            self.notes.append(
                f"At {undefined} of the {size} values of {name} the mean varies {why}: they have no index."
            )
        if constant := found.constant_values:
            self.notes.append(
                f"{constant} of the {size} values of {name} are the same in every run, and have no index."
            )

    def _on_the_intervals(self, name: str, found: Findings) -> None:
        method, measure = self._method, self._method.shown[0]
        indices, widths = (found.overall("indices")[method.measures.index(m)] for m in (measure, f"{measure}_conf"))
        if np.isnan([indices, widths]).any():  # another remark says why
            self.too_rough.append(name)
        elif (widest := widths.max()) > (np.abs(indices).max() if method.in_output_units else _TOO_WIDE):
            self.too_rough.append(name)
            self.notes.append(
                f"The indices of {name} are too rough to rank the inputs, with intervals up to ±{widest:.2g}. "
                f"Raise {'budget' if method.spends_budget else 'samples'}=."
            )

    def _on_replicates(self, stochastic: list[str]) -> None:
        if self._observed.replicates > 1 or self._method.spends_budget:
            if not stochastic:
                self.notes.append("All replicates agreed. Declare deterministic=True, and one run a point is enough.")
        elif self._problem.draws:
            self.notes.append(
                "Each draw was run once, so the indices describe single runs, noise included, and the noise share is "
                "unknown. With replicates=2 or more they describe each draw's mean; the finished runs are reused."
            )
        elif stochastic:
            self.warnings.append(
                f"{', '.join(stochastic)} changed from run to run, and with one replicate stochastic variation cannot "
                f"be told from the parameters' effects: the noise share is unknown. {self._method.with_one_replicate} "
                "Use replicates=2 or more; the finished runs are reused."
            )
        else:
            repeated = int((self._observed.counts > 1).sum())
            self.notes.append(
                f"A second replicate agreed at each of {repeated:,} points, so the model is taken as deterministic."
            )
