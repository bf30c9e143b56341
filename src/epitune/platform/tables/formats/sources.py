"""Turns a path or a pandas object into sheets. A file's kind comes from its content, since names mislead."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from epitune.platform.errors import EpituneError
from epitune.platform.tables.cells import Row, Sheet, to_cell
from epitune.platform.tables.formats.delimited import read_delimited
from epitune.platform.tables.formats.workbook import read_workbook

MOST_BYTES = 50_000_000

SheetChoice = str | int | Sequence[str | int] | None

_UNREAD_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old xls workbook, or one with a password",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
}


def load(source: Any, sheet: SheetChoice, encoding: str | None, *, several_columns: bool = False) -> list[Sheet]:
    """The sheets that are not empty; at least one."""
    wanted = [sheet] if isinstance(sheet, str | int) else None if sheet is None else list(sheet)
    if isinstance(source, pd.DataFrame | pd.Series):
        name, sheets = "The DataFrame", [_from_frame(pd.DataFrame(source))]
    elif isinstance(source, str | os.PathLike):
        name = os.fsdecode(source)
        data = _read_bytes(name)
        if data.startswith(b"PK\x03\x04"):
            sheets = read_workbook(data, name, wanted)
        else:
            sheets = [read_delimited(data, name, encoding, several_columns=several_columns)]
    else:
        raise EpituneError(f"A table must be a path or a DataFrame, but it is {source!r:.80}.")
    if wanted is not None and sheets and not sheets[0].name:
        raise EpituneError(f"{name} is not a workbook, so it has no sheet {sheet!r}. Leave sheet= out.")
    sheets = [each for each in sheets if each.rows or each.header]
    if not sheets:
        raise EpituneError(f"{name} is empty." if wanted is None else f"{name}: the sheet {sheet!r} is empty.")
    return sheets


def _read_bytes(name: str) -> bytes:
    path = Path(name).expanduser()
    try:
        size = path.stat().st_size
        if size <= MOST_BYTES:
            with path.open("rb") as file:
                data = file.read(MOST_BYTES + 1)  # a pipe or a device states no size
            size = len(data)
    except FileNotFoundError:
        raise EpituneError(f"The file {name} does not exist (looked for {path.absolute()}).") from None
    except (OSError, ValueError) as error:
        raise EpituneError(f"The file {name:.200} cannot be read: {getattr(error, 'strerror', error)}.") from None
    if size > MOST_BYTES:
        raise EpituneError(
            f"{name} is too large: {size / 1e6:,.0f} MB, past the size limit of {MOST_BYTES / 1e6:g} MB. "
            "Save only the rows and columns needed, or load it yourself and pass a DataFrame."
        )
    for start, kind in _UNREAD_FORMATS.items():
        if data.startswith(start):
            raise EpituneError(f"{name} is {kind}. Save it as plain CSV or xlsx.")
    return data


def _from_frame(frame: pd.DataFrame) -> Sheet:
    """The index becomes a column, unless it only numbers the rows or repeats a column."""
    index = frame.index
    numbers_rows = index.name is None and pd.api.types.is_integer_dtype(index.dtype)
    if not numbers_rows and (index.name is None or index.name not in frame.columns):
        names = ["" if name is None else name for name in index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    rows = [Row(number, list(map(to_cell, values))) for number, values in enumerate(frame.to_numpy(object), 1)]
    return Sheet("The DataFrame", rows, header=Row(0, list(map(to_cell, frame.columns))))
