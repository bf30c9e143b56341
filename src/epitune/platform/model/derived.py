"""Outputs that are computed from one run's other outputs, so that they need no new runs."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np

from epitune.platform.errors import EpituneError, unknown_name
from epitune.platform.model.dimensions import is_time
from epitune.platform.model.results import FROM_A_CLOCK, TEXT, Form, Labelled, as_dict, convert, unpack

Derivations = Mapping[str, Callable[[Any], Any]]


class NotKept(BaseException):
    """A series is needed that an earlier `outputs=` dropped. No `except Exception` in the user's function hides it."""


class Run(Mapping[str, Any]):
    """One run's outputs, as a derived output's function sees them: floats, with the labels that the model gave.

    `stored(name)` gives an output of the model's own, as `results.unpack` does.
    """

    def __init__(self, names: Collection[str], stored: Callable[[str], Any], derived: Derivations) -> None:
        self._names, self._stored, self._derived = names, stored, derived
        self._computed: dict[str, Any] = {}
        self._reading: dict[str, list[Form]] = {}  # for each output being derived, the forms of what it has read
        if clash := [name for name in derived if name in names]:
            raise EpituneError(f"The model returns {clash[0]!r} already. Give the derived output another name.")

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            return self._labels_along(name)
        value = self._value(name)
        if isinstance(value, Labelled) and self._reading:
            next(reversed(self._reading.values())).append(value.form)
        return restored(value, name)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names or (name in self._derived and name not in self._reading)

    def __iter__(self) -> Iterator[str]:
        """The model's own outputs, and those derived before the one that is asking."""
        yield from self._names
        for name in self._derived:
            if name in self._reading:
                return
            yield name

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def _value(self, name: str) -> Any:
        if name not in self._derived:
            return self._stored(name)
        if name not in self._computed:
            self._computed[name] = self._derive(name)
        return self._computed[name]

    def _derive(self, name: str) -> Any:
        read = self._reading[name] = []
        try:
            value = convert(name, self._derived[name](self))
        except Exception as error:
            if isinstance(error, EpituneError):
                raise EpituneError(f"In the derived output {name!r}: {error}") from None
            detail = "".join(traceback.format_exception(type(error), error, error.__traceback__.tb_next))  # type: ignore[union-attr]
            raise EpituneError(f"The derived output {name!r} raised an error.\n\n{detail.rstrip()}") from None
        finally:
            del self._reading[name]
        if value is TEXT:
            raise EpituneError(f"The derived output {name!r} is text or a date, but it must be numbers.")
        if isinstance(value, np.ndarray):
            # np.cumsum of a series at half days is at half days too.
            forms = {form._replace(source=form.source.replace("clock", "beside")) for form in read}
            if len(alike := [form for form in forms if form.shape == value.shape]) == 1:
                return Labelled(value, alike[0])
        return value

    def _labels_along(self, dim: str) -> np.ndarray:
        """A DataFrame's column of times is no output, but is read like one."""
        missing: BaseException = _NoSuchOutput(str(unknown_name("output", dim, list(self), "A run")))
        for name in self._names:
            try:
                value = self._stored(name)
            except NotKept as dropped:
                missing = dropped
                continue
            for axis in filter(None, value.form.axes if isinstance(value, Labelled) else ()):
                if axis.name == dim or (not axis.name and len(value.form.axes) == 1 and is_time(str(dim))):
                    return axis.labels.copy()
        raise missing


class _NoSuchOutput(EpituneError, KeyError, AttributeError):
    __str__ = EpituneError.__str__


def derived_value(run: Run, name: str) -> Any:
    """As `results.unpack` would give it."""
    return run._value(name)


def with_derived(result: Any, derived: Derivations, owner: str) -> dict[str, Any]:
    """One replicate's outputs as the model gave them, and the derived ones as a study would compute them."""
    outputs = as_dict(result, owner)
    if derived:
        stored = {name: value for name, value in unpack(result, owner).items() if value is not TEXT}
        run = Run(stored, stored.__getitem__, derived)
        outputs |= {name: run[name] for name in derived}
    return outputs


def restored(value: Any, name: str) -> Any:
    """A copy in floats: a Series or a DataArray if the model gave labels, else a number or an array."""
    if not isinstance(value, Labelled):
        return value.astype(float) if isinstance(value, np.ndarray) else float(value)
    values, axes = value.values.astype(float), [axis for axis in value.form.axes if axis]
    if value.form.source in FROM_A_CLOCK:
        return values
    if value.form.source in ("pandas", "sparse") and values.ndim <= 2:
        import pandas as pd

        indexes = [pd.Index(axis.labels, name=axis.name or None) for axis in axes]
        return pd.Series(values, *indexes, name=name) if values.ndim == 1 else pd.DataFrame(values, *indexes)
    import xarray as xr

    return xr.DataArray(values, [(axis.name or f"dim_{i}", axis.labels) for i, axis in enumerate(axes)], name=name)
