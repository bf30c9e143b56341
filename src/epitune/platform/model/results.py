"""What one replicate returned, whatever its type, as named numbers and the labels along them.

Nothing here looks at a declaration, so a stored run serves whatever is declared later. pandas and xarray are never
imported for a model that does not use them.
"""

from __future__ import annotations

import contextlib
import dataclasses
import datetime
import numbers
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from epitune.platform.errors import EpituneError, show_value
from epitune.platform.model.row_keys import Key, dimension_name, factorized, keys_and_columns, levels_of

TIME_NAMES = ("t", "time", "day", "date")
CLOCKS = dict.fromkeys((*TIME_NAMES, "times", "days", "dates", "Time", "Day", "Date")).keys()
_DAYS_IN = {"second": 1 / 86_400, "minute": 1 / 1440, "hour": 1 / 24, "week": 7, "year": 365.25}
FROM_A_CLOCK = ("clock", "beside")
_SCALARS = frozenset({float, bool, np.float64, np.int64, np.bool_})
_LARGEST_FLOAT = int(sys.float_info.max)
# Stands for an output that is not numbers, and is left out.
TEXT: Any = type("Text", (), {"__repr__": lambda _: "TEXT"})()


class Axis(NamedTuple):
    """A name, if it has one, and labels. They are held as bytes, so that equal axes compare and hash as equal."""

    name: str
    dtype: str
    data: bytes

    @classmethod
    def of(cls, name: str, labels: np.ndarray) -> Axis:
        return cls(name, labels.dtype.str, labels.tobytes())

    @property
    def labels(self) -> np.ndarray:
        return np.frombuffer(self.data, self.dtype)


class Form(NamedTuple):
    """All of one value but its numbers. `source` is where its labels came from.

    It is "pandas", "sparse" (a long table whose only NaNs stand for rows that it lacks), "xarray", "dataset" (along a
    dimension that a Dataset's larger variables share), "clock" (a dict's entry of times, such as `t`), or "beside" (an
    array as long as that entry). A plain array has none.
    """

    shape: tuple[int, ...]
    axes: tuple[Axis | None, ...] = ()
    source: str = ""

    def labels(self, axis: int) -> np.ndarray:
        """Positions, where there are none."""
        own = self.axes[axis] if self.axes else None
        return own.labels if own and self.shape[axis] else np.arange(self.shape[axis])


class Labelled(NamedTuple):
    values: np.ndarray
    form: Form


def as_dict(result: Any, owner: str) -> dict[str, Any]:
    """The outputs by name, each as the model gave it."""
    result = _as_table(result)
    if _is(result, "pandas", "DataFrame"):
        table = _indexed(result)
        named = dict(zip(_column_names(table.columns), (column for _, column in table.items()), strict=True))
    elif isinstance(result, Mapping):
        named = dict(result)
    elif isinstance(result, tuple) and hasattr(result, "_fields"):
        named = dict(zip(result._fields, result, strict=True))
    elif dataclasses.is_dataclass(result):
        named = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    elif _is(result, "pandas", "Series") or _is(result, "xarray", "DataArray"):
        is_named = isinstance(result.name, str)
        named = dict(result) if not is_named and _is_record(result) else {result.name if is_named else "value": result}
    else:
        named = {"value": result} if isinstance(result, numbers.Real | np.generic | np.ndarray | list) else {}
    if not named:
        runs = next((name for name in ("run", "simulate", "step") if callable(getattr(result, name, None))), None)
        raise EpituneError(
            f"{owner} must return a dict of named outputs, such as {{'r0': 2.1}}, or a DataFrame, a Dataset, a named "
            f"tuple, a dataclass or one value, but it returned {show_value(result)}."
            + (f" Write a function that makes this object, calls .{runs}() and returns the outputs." if runs else "")
        )
    return named


def unpack(result: Any, owner: str) -> dict[str, Any]:
    """Each output as a number, an array of its own, `Labelled` or `TEXT`."""
    if type(result) is not dict or not result:
        result = _as_table(result)
        if _is(result, "pandas", "DataFrame") and (outputs := _unpack_table(result)):
            return outputs
        if _is(result, "xarray", "Dataset") and result:
            variables, coords = result.data_vars.variables, result.coords.variables
            shared = {dim for variable in variables.values() if variable.ndim > 1 for dim in variable.dims}
            return {name: _from_xarray(name, variable, coords, shared) for name, variable in variables.items()}
        result = as_dict(result, owner)
    outputs = {name: value if type(value) in _SCALARS else convert(name, value) for name, value in result.items()}
    if not CLOCKS.isdisjoint(outputs):
        _label_by_clock(result, outputs)
    return outputs


def plain_numbers(result: Any) -> dict[str, Any] | None:
    """As `unpack`, but quicker, for a dict of single numbers. None for any other result."""
    if type(result) is not dict:
        return None
    for value in result.values():
        if type(value) not in _SCALARS and not (type(value) is int and abs(value) <= _LARGEST_FLOAT):
            return None
    return result.copy()


def convert(name: str, value: Any) -> Any:
    """One output, as `unpack` gives it."""
    kind = type(value)
    if kind is int and abs(value) <= _LARGEST_FLOAT:
        return value
    if kind is not np.ndarray and kind is not list:
        if _is(value, "pandas", "Series") or _is(value, "pandas", "DataFrame"):
            return _from_pandas(name, value)
        if _is(value, "xarray", "DataArray"):
            return _from_xarray(name, value.variable, value.coords.variables)
        if isinstance(value, Mapping):
            return _labelled(name, list(value.values()), [Axis.of("", labels_of(value))], "pandas")
    return _numbers(name, value)


def labels_of(index: Any, name: str = "") -> np.ndarray:
    """Labels as netCDF can hold them: numbers, dates or text. Durations become days."""
    if _is(getattr(index, "dtype", None), "pandas", "PeriodDtype"):
        index = index.to_timestamp()
    if getattr(index, "tz", None) is not None:
        index = index.tz_localize(None)
    labels = np.asarray(index) if hasattr(index, "dtype") else np.fromiter(index, object)
    if labels.dtype.kind == "O":
        labels = _typed(labels.tolist())
    if labels.dtype.kind in "US" and name.lower() in CLOCKS and all(str(text)[4:5] == "-" for text in labels):
        with contextlib.suppress(ValueError):
            labels = labels.astype("M8[ns]")
    if labels.dtype.kind == "m":
        return labels / np.timedelta64(1, "D")
    return labels.astype({"M": "<M8[ns]", "f": "<f8", "i": "<i8", "u": "<i8", "b": "?"}.get(labels.dtype.kind, "U"))


def _typed(items: list[Any]) -> np.ndarray:
    if all(isinstance(item, numbers.Real | np.bool_) for item in items):
        return np.array(items)
    if all(isinstance(item, datetime.date | np.datetime64) for item in items):
        local = [item.replace(tzinfo=None) if isinstance(item, datetime.datetime) else item for item in items]
        return np.array(local, dtype="M8[ns]")
    return np.array([str(item) for item in items])


def _numbers(name: str, value: Any) -> Any:
    try:
        array = np.array(value)  # a copy, since a model may reuse its buffer
    except ValueError:
        array = np.array(None)
    if array.dtype.kind in "biuf":
        return array if array.ndim else array.item()
    items = array.ravel().tolist() if array.dtype.kind == "O" else []
    if array.dtype.kind in "USTMm" or any(isinstance(item, str | datetime.date) for item in items):
        return TEXT
    if array.dtype.kind != "O" or not all(isinstance(item, numbers.Real | np.bool_) for item in items):
        advice = " Return NaN for a value that is undefined." if any(item is None for item in items) else ""
        raise EpituneError(f"Outputs must be numbers or arrays of numbers, but {name!r} is {value!r:.80}.{advice}")
    try:
        return _numbers(name, array.astype(float))
    except OverflowError:
        raise EpituneError(
            f"The output {name!r} is larger than a 64-bit float can hold ({sys.float_info.max:.1e}). "
            "Return its logarithm."
        ) from None


def _labelled(name: str, values: Any, axes: Iterable[Axis | None], source: str) -> Any:
    array = _numbers(name, values)
    return Labelled(array, Form(array.shape, tuple(axes), source)) if isinstance(array, np.ndarray) else array


def _axis(index: Any, name: Any) -> Axis:
    name = "" if name is None or index.dtype.kind == "m" else str(dimension_name(name))
    return Axis.of(name, labels_of(index, name))


def _cells(value: Any) -> np.ndarray:
    """pandas' own missing value becomes NaN."""
    if type(value) is np.ndarray and value.dtype.kind != "O":
        return value
    value = sys.modules["pandas"].Series(value) if type(value) is np.ndarray else value
    cells = value.to_numpy()
    return value.to_numpy(na_value=np.nan) if cells.dtype.kind == "O" else cells


def _as_table(result: Any) -> Any:
    """A list of rows, or a record array, as a DataFrame."""
    is_rows = type(result) is list and result and all(type(row) is dict or hasattr(row, "_fields") for row in result)
    if is_rows or (isinstance(result, np.ndarray) and result.dtype.names):
        import pandas as pd

        return pd.DataFrame(result)
    return result


def _indexed(table: Any) -> Any:
    """The table with its keys as its index."""
    import pandas as pd

    _column_names(table.columns)
    keys, columns = keys_and_columns(table)
    if len(columns) == table.shape[1]:
        return table
    index = pd.MultiIndex.from_arrays([key.labels for key in keys], names=[key.name for key in keys])
    return table[list(columns)].set_axis(index if len(keys) > 1 else index.get_level_values(0))


def _from_pandas(name: str, value: Any) -> Any:
    value = _indexed(value) if value.ndim == 2 and value.columns.is_unique else value
    across = [_axis(value.columns, value.columns.name)] if value.ndim == 2 else []
    axes, places = _rows(name, levels_of(value.index))
    return _placed(name, _cells(value), [*axes, *across], places)


def _unpack_table(table: Any) -> dict[str, Any]:
    """As by way of `as_dict`, without the cost of a Series for each column."""
    names = dict(zip(headings := table.columns.tolist(), _column_names(headings), strict=True))
    keys, columns = keys_and_columns(table)
    if not columns:
        return {}
    axes, places = _rows(names[next(iter(columns))], keys)
    return {names[key]: _placed(names[key], _cells(column), axes, places) for key, column in columns.items()}


def _rows(name: str, keys: Sequence[Key]) -> tuple[list[Axis], tuple[np.ndarray, ...]]:
    """A dimension for each key, and each row's place along them. Rows that stay in order have no places."""
    # Counts come by rank, but categories have an order.
    if len(keys) == 1 and not _is(keys[0].labels.dtype, "pandas", "CategoricalDtype"):
        return [_axis(keys[0].labels, keys[0].name)], ()
    places, labels = zip(*(factorized(key.labels) for key in keys), strict=True)
    is_missing = any((each < 0).any() for each in places)
    if is_missing or len(np.unique(np.ravel_multi_index(places, list(map(len, labels))))) < len(places[0]):
        raise EpituneError(f"The labels of the output {name!r} repeat or are missing. Give each row labels of its own.")
    return [_axis(each, key.name) for each, key in zip(labels, keys, strict=True)], places


def _placed(name: str, column: np.ndarray, axes: Sequence[Axis], places: tuple[np.ndarray, ...]) -> Any:
    if not places:
        return _labelled(name, column, axes, "pandas")
    if (values := _numbers(name, column)) is TEXT:
        return TEXT
    grid = np.full([len(axis.labels) for axis in axes], np.nan)
    grid[places] = values
    is_sparse = values.size < grid.size and not np.isnan(values).any()
    return Labelled(grid, Form(grid.shape, tuple(axes), "sparse" if is_sparse else "pandas"))


def _from_xarray(name: str, variable: Any, coords: Mapping[Any, Any], shared: Any = ()) -> Any:
    axes = []
    for position, (dim, size) in enumerate(variable.sizes.items()):
        key = next((key for key in (dim, *TIME_NAMES) if key in coords and coords[key].dims == (dim,)), None)
        labels = np.arange(size) if key is None else coords[key].values
        if key in CLOCKS and labels.dtype.kind in "iuf":
            labels = labels * _DAYS_IN.get(str(coords[key].attrs.get("units")).lower().removesuffix("s"), 1)
        axes.append(_axis(labels, None if (key or dim) == f"dim_{position}" else key or dim))
    source = "dataset" if variable.ndim == 1 and variable.dims[0] in shared else "xarray"
    return _labelled(name, variable.values, axes, source)


def _column_names(keys: Iterable[Any]) -> list[str]:
    names = ["_".join(map(str, key if isinstance(key, tuple) else [key])).replace("/", "_") for key in keys]
    if len(set(names)) < len(names):
        raise EpituneError(f"The result has two columns called {max(names, key=names.count)!r}. Rename one.")
    return names


def _is_record(series: Any) -> bool:
    """As the last row of a table is: its labels are names of outputs."""
    index = getattr(series, "index", None)
    return index is not None and index.name is None and index.is_unique and all(isinstance(key, str) for key in index)


def _label_by_clock(result: Mapping[str, Any], outputs: dict[str, Any]) -> None:
    """In {"t": times, "infected": counts}, the counts are at those times."""
    key = next((key for key in CLOCKS if key in result and np.ndim(result[key]) == 1), None)
    if key is None or (times := labels_of(np.asarray(result[key]), key)).dtype.kind not in "ifM":
        return
    if times.dtype.kind != "M" and np.array_equal(times, np.arange(len(times))):
        return
    if times.dtype.kind == "M":
        if not (np.all(times[1:] >= times[:-1]) and len(outputs) > 1):
            return
        del outputs[key]  # they become labels, so they are not text that is left out
    axis = Axis.of("", times)
    for name, value in outputs.items():
        if isinstance(value, np.ndarray) and len(times) in value.shape:
            axes = tuple(axis if size == len(times) else None for size in value.shape)
            outputs[name] = Labelled(value, Form(value.shape, axes, "clock" if name == key else "beside"))


def _is(value: Any, module: str, kind: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))
