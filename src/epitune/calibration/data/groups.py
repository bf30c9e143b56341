"""Matches the labels of data by age or region to those of an output's dimensions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epitune.calibration.data.observed import Observed
from epitune.calibration.data.spans import Ints
from epitune.platform.errors import EpituneError, warn
from epitune.platform.model.dimensions import Dimension
from epitune.platform.tables.cells import heading_key, label_key
from epitune.platform.tables.series.layouts import shown
from epitune.platform.tables.table import TOTAL


@dataclass(frozen=True)
class Groups:
    """`axis` is the dimension along which the data run, if any. `rows` has the records of each of the output's cells.

    A cell is a label on each of the other dimensions. Cells are in the output's order, and records in that of time.
    """

    axis: int | None
    rows: dict[tuple[Any, ...], Ints]


def match_groups(observed: Observed, dimensions: Sequence[Dimension]) -> Groups:
    records, unused = observed.records, dict(observed.records.groups)
    places: dict[int, list[int]] = {}
    # A dimension that shares a heading's name chooses first.
    for axis, dimension in sorted(enumerate(dimensions), key=lambda item: item[1].name not in unused):
        if dimension.days is None and (heading := _heading_for(dimension, unused)) is not None:
            labels = unused.pop(heading)
            if not (len(dimensions) == 1 and _only_renamed(observed, dimension, labels)):
                places[axis] = _positions(observed, dimension, heading, labels)
    left = [axis for axis in range(len(dimensions)) if axis not in places]
    if len(left) > 1:
        raise _unmatched(observed, [dimensions[axis] for axis in left])
    if len(dimensions) == 1 and left and dimensions[0].labels.dtype.kind in "UO" and not records.several:
        _question_order(observed, dimensions[0])
    is_timed = records.date_column is not None
    # With no times, each group's rows are its days, unless there is only one of each.
    cells: dict[tuple[int, ...], dict[Any, int]] = {}
    for at, moment in enumerate(records.moments):
        cell = tuple(places[axis][at] for axis in sorted(places))
        if -1 not in cell and cells.setdefault(cell, {}).setdefault(moment if left else None, at) != at:
            raise EpituneError(
                records.several + _why_one(observed, dimensions)
                if records.several and (left or not is_timed)
                else f"{observed.source} has several values for one label, but {observed.output!r} has no time."
            )
    if not places and records.several:
        raise EpituneError(records.several + _why_one(observed, dimensions))
    if places and left and not is_timed and any(len(set(labels)) > 1 for labels in _row_labels(observed)):
        raise EpituneError(
            f"{observed.source} has no times, but {observed.output!r} runs over {dimensions[left[0]].name!r}. Add a "
            "column of dates or days, or give the model an output with one value for each group."
        )
    if not places and records.mixed:
        warn(records.mixed)
    axes = [dimensions[axis].labels for axis in sorted(places)]
    rows = {
        tuple(labels[at] for labels, at in zip(axes, cell, strict=True)): np.array([own[key] for key in sorted(own)])
        for cell, own in sorted(cells.items())
    }
    return Groups(left[0] if left else None, rows)


def _row_labels(observed: Observed) -> list[list[str]]:
    return [labels for heading, labels in observed.records.groups.items() if heading]


def _heading_for(dimension: Dimension, groups: dict[str, list[str]]) -> str | None:
    """The heading whose labels are most like the dimension's."""
    known = set(map(label_key, dimension.labels.tolist()))
    scores = {}
    for heading, labels in groups.items():
        keys = set(map(label_key, set(labels)))
        is_named = bool(heading) and heading_key(heading) == heading_key(dimension.name)
        # A Series with no name has the heading 0, which is no label.
        if keys & known and (heading or len(keys) > 1 or dimension.labels.dtype.kind in "UO"):
            scores[heading] = (is_named, len(keys & known) / len(keys), len(keys))
    return max(scores, key=scores.__getitem__, default=None)


def _positions(observed: Observed, dimension: Dimension, heading: str, labels: list[str]) -> list[int]:
    """Each record's place on the dimension; -1 for a total that the output does not have."""
    exact = {str(label): at for at, label in enumerate(dimension.labels.tolist())}
    loose = {label_key(label): at for label, at in exact.items()}
    found = {label: exact.get(label, loose.get(label_key(label), -1)) for label in dict.fromkeys(labels)}
    strangers = [label for label, at in found.items() if at < 0]
    totals = [label for label in strangers if TOTAL.match(label) or label.lower() in ("all", "all ages")]
    if strangers != totals:
        choice = {heading or dimension.name: [label for label, at in found.items() if at >= 0]}
        raise EpituneError(
            f"{observed.source} has {shown(label for label in strangers if label not in totals)}, but the labels of "
            f"{dimension.name!r} in {observed.output!r} are {shown(exact, 24)}. Write the labels alike, or leave those "
            f"data out with where={choice!r}."
        )
    if totals:
        warn(f"{observed.source}: {shown(totals)} is no label of {dimension.name!r}, and is left out as a total.")
    return [found[label] for label in labels]


def _only_renamed(observed: Observed, dimension: Dimension, labels: list[str]) -> bool:
    """Whether some labels differ from the output's, while all the others stand in the output's own places."""
    known, keys = list(map(label_key, dimension.labels.tolist())), list(map(label_key, labels))
    in_place = len(keys) == len(known) and all(
        key == own or key not in known for key, own in zip(keys, known, strict=True)
    )
    return in_place and keys != known and not observed.records.several and dimension.labels.dtype.kind in "UO"


def _question_order(observed: Observed, dimension: Dimension) -> None:
    for labels in _row_labels(observed):
        if len(set(labels)) > 1:
            warn(
                f"The labels in {observed.source}, {shown(labels)}, are not those of {observed.output!r}, "
                f"{shown(dimension.labels.tolist())}, so they are matched in order. Write them alike."
            )
            return


def _unmatched(observed: Observed, dimensions: list[Dimension]) -> EpituneError:
    described = " and ".join(f"{each.name!r} ({shown(each.labels.tolist(), 4)})" for each in dimensions)
    given = shown(label for labels in observed.records.groups.values() for label in labels if label)
    return EpituneError(
        f"The output {observed.output!r} runs over {described}, but the labels in {observed.source} "
        f"({given or 'none'}) do not say which part each value observes. Give data with a column for each of the "
        "output's labels, or with a column of them. If the output has no labels, declare Output(dims=...) and "
        "coords= in @simulator. If the data are the sum over the groups, add that sum as an output, with model.derive."
    )


def _why_one(observed: Observed, dimensions: Sequence[Dimension]) -> str:
    described = ", ".join(
        repr(each.name) + ("" if each.days is not None else f" ({shown(each.labels.tolist(), 4)})")
        for each in dimensions
    )
    return f"\nThe output {observed.output!r} runs over {described or 'nothing'}, so it cannot be matched to them all."
