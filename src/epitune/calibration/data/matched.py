"""One `Observed` once it is lined up with an output: its values, and what a run expects of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from epitune.calibration.data.likelihood import Likelihood, likelihood_of
from epitune.calibration.data.observed import Observed
from epitune.calibration.data.spans import Ints
from epitune.calibration.data.steps import Picker
from epitune.platform.errors import EpituneError
from epitune.platform.model.dimensions import Dimension
from epitune.platform.model.outputs import Floats, Output
from epitune.platform.runner import Runs

# A solver's round-off may leave a count this far below zero, or a probability above one, as a share of the largest.
_ROUND_OFF = 1e-4


@dataclass(frozen=True)
class Matched:
    """One `Observed` as it is compared: its `values`, group by group, each covering the days from `first` to `last`.

    `at` has each one's record. `along` is the output's dimension that they run over, if any, and `start` the date of
    day 0, if known.
    """

    observed: Observed
    picker: Picker
    at: Ints
    values: Floats
    first: Floats
    along: Dimension | None
    start: str | None
    # The name of what the values run over: "day" for time, and empty for a single number.
    dimension: str

    @property
    def declared(self) -> Output:
        return self.picker.declared

    @property
    def last(self) -> Floats:
        return self.picker.last

    @property
    def last_day(self) -> float | None:
        """None unless the values run over time, or over other numbers such as weeks."""
        is_numbered = self.along is not None and (self.along.days is not None or self.along.labels.dtype.kind in "iuf")
        return float(self.last.max()) if is_numbered else None

    @property
    def groups(self) -> NDArray[np.str_]:
        """Each value's labels, such as its age group, as text."""
        return np.array([", ".join(map(str, cell)) for cell in self.picker.cells], dtype=str)[self.picker.cell_of]

    @cached_property
    def likelihood(self) -> Likelihood:
        return likelihood_of(self.observed, self.values, self.at)

    def simulated(self, runs: Runs) -> Floats:
        """What each run expects of the observed values, before any noise of observation. A failed run's row is NaN."""
        observed, values = self.observed, self.picker(runs)
        if not observed.counted:
            return values
        least, most = np.nanmin(values, initial=0.0), np.nanmax(values, initial=1.0)
        if observed.n is not None and not -_ROUND_OFF <= least <= most <= 1 + _ROUND_OFF:
            raise EpituneError(
                f"{runs.model.name} gives {least if least < -_ROUND_OFF else most:g} for {observed.output!r}, but "
                "likelihood='binomial' needs a probability, from 0 to 1. Divide a count by its population."
            )
        if least < -_ROUND_OFF * most:
            raise EpituneError(
                f"{runs.model.name} gives {least:g} for {observed.output!r}, but likelihood="
                f"{observed.likelihood!r} needs counts of at least 0. Use likelihood='normal'."
            )
        if observed.n is None:
            return np.maximum(values, 0.0)
        return np.clip(values, 0.0, 1.0) * (np.array(observed.n)[self.at] if np.ndim(observed.n) else observed.n)
