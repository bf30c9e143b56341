"""Turns whatever a user passes as data, or as a setting for each value, into records."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from epitune.calibration.data.spans import BARE_INDEX
from epitune.platform.errors import EpituneError
from epitune.platform.tables.cells import label_key
from epitune.platform.tables.series.reader import read_records
from epitune.platform.tables.series.records import Reading, Records

_PLAIN = numbers.Real | list | tuple | range | np.ndarray


def records_of(output: str, data: Any, options: Mapping[str, Any], beside: list[str]) -> Records:
    """`options` are those of `read_series`. `beside` names more columns to read."""
    if isinstance(data, _PLAIN):
        if given := [name for name, value in options.items() if value is not None]:
            raise EpituneError(f"{given[0]}= says how to read a table, but the data for {output!r} are plain numbers.")
        if beside:
            raise EpituneError(f"The data for {output!r} are plain numbers, so they have no column {beside[0]!r}.")
        return _plain(f"the data for {output!r}", data)
    # Whether a negative value is an error depends on the likelihood, so that is checked afterwards.
    table = _as_table(output, data)
    records = read_records(table, Reading(**options, allow_negative=True, by_group=True, beside=beside))
    if isinstance(table, pd.Series | pd.DataFrame):
        times = [table.index.get_level_values(level) for level in range(table.index.nlevels)]
        times += [pd.Index(column) for key, column in pd.DataFrame(table).items() if key == records.date_column]
        records.has_times_of_day = any(isinstance(each, pd.DatetimeIndex) and not each.is_normalized for each in times)
    # The label that was chosen can also say which of the output's groups is meant.
    for key, label in (options.get("where") or {}).items():
        if isinstance(label, str | numbers.Real):
            records.groups.setdefault(str(key), [str(label)] * len(records.values))
    return records


def _as_table(output: str, data: Any) -> Any:
    if type(data).__module__.startswith("xarray"):
        if hasattr(data, "data_vars"):
            if len(data.data_vars) != 1 and output not in data.data_vars:
                raise EpituneError(f"The Dataset has no variable {output!r}. Pass one of {list(data.data_vars)} alone.")
            data = data[output if output in data.data_vars else next(iter(data.data_vars))]
        if not data.ndim:
            return pd.Series([data.item()])
        if "date" in data.coords and data["date"].ndim == 1:
            data = data.swap_dims({data["date"].dims[0]: "date"})
        return data.to_series().rename("value")
    if isinstance(data, Mapping):
        is_nested = any(isinstance(each, Mapping) or np.ndim(each) for each in data.values())
        data = pd.DataFrame({key: pd.Series(each) for key, each in data.items()}) if is_nested else pd.Series(data)
    if isinstance(index := getattr(data, "index", None), pd.PeriodIndex) and index.freqstr[0] in "QYA":
        data = data.set_axis(index.asfreq("D", how="end"))  # an interval's date is its last day
    if isinstance(data, pd.Series) and data.index.name is None and pd.api.types.is_integer_dtype(data.index):
        # A table's index may only number its rows, but a series' index says where each value belongs.
        return data if data.index.equals(pd.RangeIndex(len(data))) else data.rename_axis(BARE_INDEX)
    return data


def _plain(source: str, data: Any) -> Records:
    items: Any = np.ma.atleast_1d(np.ma.asarray(data, dtype=object))
    if items.ndim > 1:
        raise EpituneError(
            f"Plain numbers must be one series, but {source} have the shape {items.shape}. Label them: give a "
            "DataFrame with a row for each day and a column for each group, or a DataArray."
        )
    for day, item in enumerate(items.tolist()):
        if item is not None and not isinstance(item, numbers.Real):
            raise EpituneError(f"{source}, at {day}: {item!r:.40} is not a number. For a missing day, write None.")
    values = [math.nan if item is None else float(item) for item in items.tolist()]
    return Records(source, list(range(len(values))), values, series=[0] * len(values))


def for_each_value(name: str, given: Any, records: Records, options: Mapping[str, Any]) -> list[float]:
    """A setting such as `sd`, given as a column's heading, as a list in the data's order, or labelled like the data."""
    if isinstance(given, str):
        return records.beside[given]
    if isinstance(given, _PLAIN):
        listed = _plain(f"the values of {name}=", given).values
        if len(listed) != len(records.values) or len(set(records.columns)) > 1:
            raise EpituneError(
                f"{name}= has {len(listed)} values for the {len(records.values)} in {records.source}, blanks included. "
                "Give one for each row, or a Series or table labelled like the data."
            )
        order = np.argsort(np.argsort(records.rows, kind="stable")) if records.rows else range(len(listed))
        return [listed[at] for at in order]
    shared = {option: options.get(option) for option in ("date_order", "week", "decimal")}
    other = records_of(name, given, shared, [])
    # One series of settings may serve every group.
    by_label = bool(_varying(other) and _varying(records))
    found = dict(zip(_keys(other, by_label), other.values, strict=True))
    if len(found) < len(other.values):
        raise EpituneError(f"{name}= has several values for one of the data's. {other.several}")
    return [found.get(key, math.nan) for key in _keys(records, by_label)]


def _varying(records: Records) -> list[list[str]]:
    return [labels for labels in records.groups.values() if len(set(labels)) > 1]


def _keys(records: Records, by_label: bool) -> list[tuple[Any, ...]]:
    """What tells each value from the others, whatever the table's layout."""
    groups = _varying(records) if by_label else []
    labels = [tuple(sorted(label_key(each[at]) for each in groups)) for at in range(len(records.values))]
    has_no_times = records.date_column is None and len(set(labels)) == len(labels) > 1
    return labels if has_no_times else list(zip(records.moments, labels, strict=True))
