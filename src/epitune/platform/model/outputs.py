"""What a simulator returns: declared outputs, their dimensions, and the padding of series that end early."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from epitune.platform.errors import EpituneError, unknown_name

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Output:
    """Describes one output, in `simulator(outputs=...)`. Changing it simulates nothing.

    Args:
        meaning: A sentence that describes it.
        label: The few words that go on an axis.
        units: Such as `"people"`. If the model's steps are not days, `"cases/step"` or `"cases/day"` says how to sum
            them.
        dims: The names of an array's dimensions. A plain series runs over `day`.
        pad: How a series goes on after it ends early, and what a label that a replicate lacks stands for: `"zero"`
            for incidence and counts, `"last"` for running totals. By default it is NaN.
        resample: How to put values at irregular times on whole days: `"last"` takes the state at the start of each
            day, `"sum"` adds up each day's events, and `"linear"` interpolates between a solver's steps.

    Examples:
        ```python
        et.simulator(sir, outputs={"cases": et.Output("New cases by day of onset", units="people", pad="zero")})
        ```
    """

    meaning: str = ""
    _: KW_ONLY
    label: str = ""
    units: str = ""
    dims: Sequence[str] | None = None
    pad: Literal["zero", "last"] | None = None
    resample: Literal["last", "sum", "linear"] | None = None

    def __post_init__(self) -> None:
        if self.pad not in (None, "zero", "last"):
            raise unknown_name("padding", self.pad, ("zero", "last"))
        if self.resample not in (None, "last", "sum", "linear"):
            raise unknown_name("way to resample", self.resample, ("last", "sum", "linear"))
        if isinstance(self.dims, Mapping):
            raise EpituneError(f"dims= lists names, such as {list(self.dims)}. Give labels by @simulator(coords=...).")
        if self.dims is not None:
            object.__setattr__(self, "dims", (self.dims,) if isinstance(self.dims, str) else tuple(self.dims))

    def dimensions(self, name: str, ndim: int) -> tuple[str, ...]:
        """The names of the dimensions of a value of this output that has `ndim` of them."""
        if self.dims is None:
            return ("day",) if ndim == 1 else tuple(f"{name}_dim_{axis}" for axis in range(ndim))
        if len(self.dims) != ndim:
            raise EpituneError(
                f"The output {name!r} is declared with the dimensions {tuple(self.dims)}, but its value has {ndim}."
            )
        return tuple(self.dims)

    @property
    def attrs(self) -> dict[str, str]:
        """The attributes of this output's variable in a Dataset."""
        return described(self.meaning, self.label, self.units)


def described(meaning: str, label: str, units: str) -> dict[str, str]:
    return {
        key: text for key, text in (("long_name", meaning), ("label", label), ("units", plain_units(units))) if text
    }


def plain_units(units: str) -> str:
    """xarray takes any units with "since" in them for a calendar: it turns the numbers into dates, or fails to."""
    return units.replace("since", "after")


def padded(values: Floats, shape: Sequence[int], pad: str | None) -> Floats:
    """`values` grown at the end of each axis to `shape`, as `pad` declares."""
    if values.shape == tuple(shape):
        return values
    grown = np.full(shape, np.nan if pad is None else 0.0)
    grown[tuple(map(slice, values.shape))] = values
    if pad == "last" and values.size:
        for axis, length in enumerate(values.shape):
            along = np.moveaxis(grown, axis, 0)
            along[length:] = along[length - 1]
    return grown
