"""How large a design is: its first size, the checks of budget and memory, and its growth towards a precision."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from epitune.platform.design import Integers
from epitune.platform.errors import EpituneError, whole_number
from epitune.platform.runner import Runner
from epitune.sensitivity.findings import Findings
from epitune.sensitivity.inputs import Hold
from epitune.sensitivity.method import Design, Method, Problem
from epitune.sensitivity.running import replicate_counts

_DOUBLINGS_WITH_NO_BUDGET = 5
# The design's sample, stream and count, and the analysis's means and terms.
_BYTES_A_POINT = 64
# Where the budget covers holding too, the design keeps the other two thirds at least.
_SHARE_FOR_HOLDING = 1 / 3


class Sizing:
    """The `design` at the present number of `samples`, with the `counts` of its runs."""

    def __init__(
        self,
        runner: Runner,
        method: Method,
        problem: Problem,
        hold: Hold | None,
        *,
        samples: Any,
        replicates: Any,
        budget: Any,
        grows: bool,
    ) -> None:
        self._runner, self._method, self._problem = runner, method, problem
        self.budget = math.inf if budget is None else whole_number("budget", budget)
        usual = 1 if problem.deterministic or problem.draws else method.replicates
        self._replicates = usual if replicates is None else whole_number("replicates", replicates)
        if samples is not None:
            samples = whole_number("samples", samples)
        elif method.samples_are_replicates and (replicates is not None or problem.deterministic):
            samples = 1
        elif method.spends_budget and budget is not None:
            samples = min(int(self.budget) // self._replicates, method.samples if grows else budget)
        else:
            samples = len(problem.draws) if problem.draws else method.samples
        self._hold = hold if method.spends_budget and budget is not None else None
        if self._hold is not None:
            self._hold.budget = int(self.budget * _SHARE_FOR_HOLDING)
        if runs := self._resize(samples):
            cheaper = ", or take method='emulator', which gives Sobol indices from a few hundred runs"
            raise EpituneError(
                f"{samples:,} samples and {self._replicates:,} replicates take {runs:,} runs, but the budget is "
                f"{budget:,}. Lower samples= or raise budget={cheaper * (method.name in ('sobol', 'efast'))}."
            )
        if budget is None:
            self.budget = int(self.counts.sum()) << _DOUBLINGS_WITH_NO_BUDGET

    @property
    def reported_samples(self) -> int:
        """For an emulator, its distinct points."""
        if self._method.spends_budget:
            return int(self.design.sample.max()) + 1
        return 1 if self._method.samples_are_replicates else self.samples

    def leave_room_for_holding(self) -> bool:
        """Shorten the design by what holding took of the budget, and say whether it changed."""
        if is_over := self._hold is not None and self._affordable() < self.samples:
            self._resize(max(self._affordable(), 0))
        return is_over

    def double(self) -> str:
        """Grow the design, or say why it cannot."""
        samples, draws = 2 * self.samples, self._problem.draws
        if draws is not None and (samples := min(samples, len(draws))) == self.samples:
            return f"All {len(draws):,} draws are used. Give more to go on."
        if self._method.spends_budget and self._affordable() > self.samples:
            samples = min(samples, self._affordable())
        points = len(self.design.unit)
        if runs := self._resize(samples):
            return (
                f"The next doubling takes {runs:,} runs in all, and the budget is {self.budget:,}. "
                "Raise budget= to go on."
            )
        grew = len(self.design.unit) > points or self._method.samples_are_replicates
        return "" if grew else "The method takes no more points."

    def _affordable(self) -> int:
        return int(self.budget - (self._hold.spent if self._hold else 0)) // self._replicates

    def _resize(self, samples: int) -> int:
        """Take this size; or if it is over the budget, return its runs. Nothing is built before it is known to fit."""
        method, problem = self._method, self._problem
        points = method.points(problem, samples)
        runs = points * self._replicates * (samples if method.samples_are_replicates else 1)
        left = self.budget - (self._hold.spent if self._hold else 0)
        if runs > left:
            return runs
        size = "budget" if method.spends_budget else "samples"
        self._runner.require_room(
            f"A design for {method.name} of {samples:,} samples",
            points=points,
            runs=runs,
            parameters=len(problem.factors),
            extra_bytes=points * _BYTES_A_POINT,
            advice=f"Lower {size}=.",
        )
        design = method.design(problem, samples, self._replicates)
        counts = replicate_counts(method, problem, design)
        if counts.sum() > left:
            return int(counts.sum())
        self.samples = samples
        self.design: Design = design
        self.counts: Integers = counts
        return 0


def widest_interval(method: Method, found: Findings) -> float:
    """The largest half-width; for measures in the output's units, as a share of the largest effect."""
    if found.is_constant:
        return 0.0
    rows = [method.measures.index(name) for shown in method.shown if (name := f"{shown}_conf") in method.measures]
    indices = found.arrays["indices"]
    if np.isnan(found.arrays.get("summary", indices)[rows]).all():
        return math.inf
    widths = [indices[rows]]
    if "summary" in found.arrays:
        widths.append(found.arrays["summary"][rows])
    if "second_order" in found.arrays:
        widths.append(found.arrays["second_order"][1])
    widest = max(float(np.nanmax(width, initial=0.0)) for width in widths)
    if not method.in_output_units or widest == 0:
        return widest
    effects = indices[[method.measures.index(shown) for shown in method.shown if f"{shown}_conf" in method.measures]]
    largest = float(np.nanmax(np.abs(effects)))
    return widest / largest if largest else math.inf
