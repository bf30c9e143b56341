"""Lines observed data up with a model's output, by time and by label, as one flat vector of values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from epitune.calibration.data.groups import match_groups
from epitune.calibration.data.matched import Matched
from epitune.calibration.data.observed import Observed
from epitune.calibration.data.spans import Ints
from epitune.calibration.data.steps import Picker
from epitune.calibration.data.timeline import Timeline, no_calendar
from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats, Output
from epitune.platform.model.simulator import Simulator
from epitune.platform.runner import Runs

__all__ = ["Matched", "Panel", "outputs_of", "require_calendar"]


class Panel:
    """All the observed values of one analysis, side by side.

    `columns` has the places of each `Observed`, and `strands` those of each time course, of which data by age have
    several.
    """

    def __init__(self, targets: Sequence[Observed], pilot: Runs) -> None:
        self.series = [match(observed, pilot) for observed in targets]
        self.values = np.concatenate([matched.values for matched in self.series])
        ends = np.cumsum([len(matched.values) for matched in self.series])
        self.columns = np.split(np.arange(len(self.values)), ends[:-1])
        self.strands = [
            strand
            for matched, columns in self
            for strand in np.split(
                columns, np.flatnonzero(np.diff(matched.picker.cell_of)) + 1 if matched.along else []
            )
        ]
        # Whether each of the pilot's points gave the same values in every replicate that worked.
        by_point = [rows[~np.isnan(rows[:, 0])] for rows in np.split(self.simulated(pilot), pilot.ends[:-1])]
        self.deterministic = all((rows == rows[:1]).all() for rows in by_point)

    def __iter__(self) -> Iterator[tuple[Matched, Ints]]:
        return zip(self.series, self.columns, strict=True)

    def simulated(self, runs: Runs) -> Floats:
        return np.hstack([matched.simulated(runs) for matched in self.series])

    def log_density(self, simulated: Floats) -> Floats:
        """That of all the data around each row, with unknown sizes of noise integrated out."""
        return np.sum([matched.likelihood.log_density(simulated[:, columns]) for matched, columns in self], axis=0)


def outputs_of(targets: Sequence[Observed]) -> list[str]:
    return list(dict.fromkeys(observed.output for observed in targets))


def require_calendar(model: Simulator, targets: Sequence[Observed]) -> None:
    """Refuse dated data before anything runs, where the model numbers its own days and so cannot return dates."""
    is_numbered = np.asarray(model.coords.get("day", [""])).dtype.kind in "iuf"
    for observed in targets:
        if observed.dates and is_numbered and not (observed.start or model.start_date):
            raise no_calendar(observed, model)


def match(observed: Observed, pilot: Runs) -> Matched:
    """Match the data with the model's output. The longest of the `pilot` runs is taken as the simulated period."""
    name, dimensions = observed.output, pilot.dimensions(observed.output)
    if not dimensions and len(observed.values) > 1:
        raise EpituneError(
            f"The output {name!r} is one number, but there are {len(observed.values)} values in {observed.source}. "
            "Name a series; or, to match the mean of a number, use Target."
        )
    declared, values = pilot.model.outputs.get(name, Output()), np.array(observed.records.values)
    present = np.flatnonzero(~np.isnan(values))
    groups = match_groups(observed, dimensions) if dimensions else None
    rows = {cell: at for cell, at in (groups.rows if groups else {(): present}).items() if np.isin(at, present).any()}
    if groups and groups.axis is not None:
        return Timeline(observed, pilot, groups.axis).matched(rows)
    at, places = np.concatenate(list(rows.values())), np.arange(len(rows))
    picker = Picker(
        name, declared, None, list(rows), places, places.astype(float) - 1, places.astype(float), False, observed.place
    )
    return Matched(observed, picker, at, values[at], picker.last, None, None, ", ".join(d.name for d in dimensions))
