"""What goes in to an external program, and what comes out of it: JSON, CSV and arguments."""

from __future__ import annotations

import csv
import datetime
import io
import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from epitune.platform.errors import EpituneError, show_value
from epitune.platform.model.outputs import Floats, Output

_WORDS = {"na": math.nan, "": math.nan, "null": math.nan, "true": 1.0, "false": 0.0}
_JSON_START = re.compile(r'^[ \t]*(?=\{\s*["}]|\[\s*\{)', re.MULTILINE)


def to_json(value: Any) -> str:
    """Strict JSON, which has no word for infinity; parsers read a number too large for a double as that."""
    value = _plain(value)
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{json.dumps(str(key))}: {to_json(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple | range):
        return "[" + ", ".join(map(to_json, value)) + "]"
    if isinstance(value, float) and not math.isfinite(value):
        return "null" if math.isnan(value) else "1e999" if value > 0 else "-1e999"
    if value is None or isinstance(value, str | int | float):
        return json.dumps(value)
    raise EpituneError(
        f"{show_value(value)} cannot be sent to a program. Parameters must be numbers, text, paths, lists, dicts, "
        "arrays or DataFrames."
    )


def to_argument(value: Any) -> str:
    value = _plain(value)
    if isinstance(value, float) and math.isinf(value):
        return "Infinity" if value > 0 else "-Infinity"  # the one spelling that R, Java, C and Python all read
    return value if isinstance(value, str) else to_json(value)


def _plain(value: Any) -> Any:
    """The program runs in another folder, so a path, or text that names a file, becomes absolute."""
    if isinstance(value, os.PathLike) or (isinstance(value, str) and _names_file(value)):
        return str(Path(value).absolute())
    if isinstance(value, datetime.date):
        return value.isoformat()
    if hasattr(value, "columns"):
        return value.to_dict("list")
    if hasattr(type(value), "model_fields"):
        return dict(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _names_file(text: str) -> bool:
    return ("." in text or os.sep in text) and os.path.isfile(text)  # noqa: PTH113 (never raises on odd text)


def read_results(data: bytes, declared: Mapping[str, Output], days: Sequence[Any] | None) -> dict[str, Any]:
    """The outputs in a JSON object or a CSV table. Raises ValueError with what is wrong."""
    text = data.decode("utf-8-sig", errors="replace").lstrip()
    if not text:
        raise ValueError("it is empty")
    found = _from_json(text) if _JSON_START.search(text) else _from_csv(text)
    values = {name: _numbers(name, value) for name, value in found.items()}
    is_series = "day" in values and values["day"].ndim == 1
    if is_series:
        _check_days(values.pop("day"), days)
    if not values:
        raise ValueError("it has no outputs")
    return {name: _shaped(name, value, declared.get(name, Output()), is_series) for name, value in values.items()}


def _from_json(text: str) -> Mapping[str, Any]:
    """The last object that starts a line. Whatever else the program printed is passed over."""
    found: Any = {}
    end = 0
    for start in _JSON_START.finditer(text):
        if start.end() >= end:
            try:
                found, end = json.JSONDecoder().raw_decode(text, start.end())
            except json.JSONDecodeError as error:
                raise ValueError(f"its JSON is not valid ({error})") from None
    if isinstance(found, list):  # a data frame, as a record for each row
        if not all(isinstance(record, dict) for record in found):
            raise ValueError("its JSON is a list, but not one of records")
        names = dict.fromkeys(name for record in found for name in record if name != "_row")
        return {name: [record.get(name) for record in found] for name in names}
    return found


def _from_csv(text: str) -> dict[str, list[str]]:
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    try:
        header, *rows = filter(None, csv.reader(io.StringIO(text, newline=None), delimiter=delimiter))
    except csv.Error as error:
        raise ValueError(f"it is neither JSON nor CSV ({error})") from None
    names = [name.strip() for name in header]
    if all(_is_number(name) for name in names) or text.startswith(("[", "{")):
        raise ValueError(f"it starts with {text.splitlines()[0]!r:.80}, not with a JSON object or a CSV header")
    if len(set(names)) < len(names):
        raise ValueError(f"its CSV header repeats a name: {', '.join(names):.200}")
    for number, row in enumerate(rows, 2):
        if len(row) != len(names):
            raise ValueError(f"row {number} of its CSV has {len(row)} cells, but the header has {len(names)}")
    if not rows and "day" not in names:
        raise ValueError(f"it has only one line, {text.strip()!r:.80}, which is not JSON")
    mark = "," if delimiter == ";" else "."  # as R's write.csv2 has it
    # R heads its row names with nothing.
    return {name: [row[at].replace(mark, ".") for row in rows] for at, name in enumerate(names) if name}


def _number(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_number, value))
    if isinstance(value, str) and value.strip().lower() in _WORDS:
        return _WORDS[value.strip().lower()]
    return math.nan if value is None else float(value)


def _is_number(text: str) -> bool:
    try:
        _number(text)
    except ValueError:
        return False
    return True


def _numbers(name: str, value: Any) -> Floats:
    try:
        return np.array(_number(value), dtype=float)
    except (ValueError, TypeError, OverflowError):
        culprits = (
            [item for item in value if isinstance(item, str) and not _is_number(item)] if type(value) is list else []
        )
        shown = show_value(culprits[0] if culprits else value)
        raise ValueError(f"outputs must be numbers or arrays of numbers, but {name!r} has {shown}") from None


def _check_days(found: Floats, declared: Sequence[Any] | None) -> None:
    expected = list(range(len(found)) if declared is None else declared[: len(found)])
    if found.tolist() != expected:
        shown, wanted = (", ".join(map(show_value, days[:4])) for days in (found.tolist(), expected))
        raise ValueError(
            f"its days start {shown}, and they must go {wanted} and so on, with no gap. Number them so, or declare "
            "them, as in coords={'day': range(1, 366)}"
        )


def _shaped(name: str, values: Floats, output: Output, is_series: bool) -> Any:
    """R and CSV write one number and a series of one alike, so what is declared settles which it is."""
    if output.dims == () and values.ndim == 1:
        distinct = np.unique(values[~np.isnan(values)])
        if len(distinct) > 1:
            raise ValueError(f"{name!r} is declared as one number, but its rows hold {len(distinct)} different ones")
        return distinct.item() if len(distinct) else math.nan
    if output.dims or output.pad or (is_series and values.ndim):
        return np.atleast_1d(values)
    return values.item() if values.shape in ((), (1,)) else values
