"""An output's dimensions as a request's runs label them, with time as days since the model's day 0."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epitune.platform.model.outputs import Floats, Output
from epitune.platform.runner import Runs

TIME_DIMENSIONS = ("day", "days", "date", "dates", "time", "times", "t")
# Times this close, in days, are the same time: a solver's grid is exact only to round-off.
SAME_TIME = 1e-5


@dataclass(frozen=True, eq=False)
class Axis:
    """`is_labelled` is false where the labels are only positions."""

    name: str
    labels: NDArray[Any]
    is_labelled: bool

    @property
    def is_dated(self) -> bool:
        return self.labels.dtype.kind == "M"

    @property
    def is_numbered(self) -> bool:
        return self.labels.dtype.kind in "iufm"

    @property
    def is_time(self) -> bool:
        return self.is_dated or (self.is_numbered and self.name.lower() in TIME_DIMENSIONS)

    def days(self, start: str | None) -> Floats:
        """The labels as numbers; dates count from `start`."""
        if self.labels.dtype.kind not in "mM":
            return self.labels.astype(float) if self.is_numbered else np.arange(float(len(self.labels)))
        elapsed = self.labels - np.datetime64(str(start)) if self.is_dated else self.labels
        return elapsed / np.timedelta64(1, "D")


def axes_of(runs: Runs, output: str) -> list[Axis]:
    shape, model = runs.values[output].shape[1:], runs.model
    names = model.outputs.get(output, Output()).dimensions(output, len(shape)) if shape else ()
    return [
        Axis(name, np.asarray(model.coords[name][:size]), True)
        if name in model.coords
        else Axis(name, np.arange(size), False)
        for name, size in zip(names, shape, strict=True)
    ]
