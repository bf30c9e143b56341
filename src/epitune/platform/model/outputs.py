"""What a simulator returns: declared outputs, their dimensions, and the padding of series that end early."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from epitune.platform.errors import EpituneError, unknown_name

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Output:
    """Declares one output.

    `dims` names an array's dimensions; a 1-D array's is `day` by default. `pad` says how a series goes on after it
    ends early: "zero" for incidence, "last" for totals. Undeclared, it is padded with NaN.
    """

    meaning: str = ""
    _: KW_ONLY
    label: str = ""
    units: str = ""
    dims: Sequence[str] | None = None
    pad: Literal["zero", "last"] | None = None

    def __post_init__(self) -> None:
        if self.pad not in (None, "zero", "last"):
            raise unknown_name("padding", self.pad, ("zero", "last"))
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
    return {key: text for key, text in (("long_name", meaning), ("label", label), ("units", units)) if text}


def check_result(result: Any, owner: str) -> Mapping[str, Any]:
    if not isinstance(result, Mapping) or not result:
        raise EpituneError(
            f"{owner} must return a dict of named outputs, such as {{'r0': 2.1}}, but it returned {result!r:.80}."
        )
    return result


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


def coordinates(
    sizes: Mapping[str, int], labels: Mapping[str, Sequence[Any]], start_date: str | None
) -> dict[str, Any]:
    """xarray coordinates for outputs' own dimensions: declared labels, else positions, and dates beside days."""
    coords: dict[str, Any] = {}
    for dim, size in sizes.items():
        if dim in labels and len(labels[dim]) < size:
            raise EpituneError(f"coords gives {len(labels[dim])} labels for {dim!r}, but an output has {size} values.")
        coords[dim] = np.asarray(labels[dim][:size]) if dim in labels else np.arange(size)
    if start_date and "day" in coords:
        dates = np.datetime64(start_date, "D") + coords["day"].astype("timedelta64[D]")
        coords["date"] = ("day", dates.astype("datetime64[ns]"))
    return coords
