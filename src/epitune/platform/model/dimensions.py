"""The dimensions of array outputs: their names, their labels, and which of them is time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats, Output

TIME_NAMES = ("t", "time", "day", "date")


class Dimension(NamedTuple):
    """One dimension of an output, with a label for each position along it.

    If it is time, `days` gives each position in days from day 0. They need not be whole or evenly spaced.
    `start_date` is then the date of day 0, if that is known.
    """

    name: str
    labels: np.ndarray
    days: Floats | None = None
    start_date: str | None = None


def declared_dimensions(
    name: str, shape: Sequence[int], output: Output, coords: Mapping[str, Sequence[Any]], start_date: str | None
) -> tuple[Dimension, ...]:
    """The dimensions of an output that came with no labels of its own."""
    found = []
    for dim, size in zip(output.dimensions(name, len(shape)), shape, strict=True):
        if dim in coords and len(coords[dim]) < size:
            raise EpituneError(f"coords gives {len(coords[dim])} labels for {dim!r}, but an output has {size} values.")
        labels = np.asarray(coords[dim][:size]) if dim in coords else np.arange(size)
        is_time = dim in TIME_NAMES and labels.dtype.kind in "iuf"
        found.append(Dimension(dim, labels, labels.astype(float), start_date) if is_time else Dimension(dim, labels))
    return tuple(found)
