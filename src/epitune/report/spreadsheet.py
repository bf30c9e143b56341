"""CSV that a spreadsheet opens without running any of it."""

from __future__ import annotations

import csv
import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

from epitune import EpituneError

_FORMULA_START = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]")


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> Path:
    """Save a table as UTF-8 CSV. Text that a spreadsheet would take for a formula gets a leading apostrophe.

    Numbers stay numbers. The index is written too, unless it only numbers the rows.

    Args:
        table: A DataFrame, such as `summary` gives.
        path: The file to write. Its folder is made if need be.

    Returns:
        The file's path.

    Example:
        >>> report.write_csv(report.summary(runs), "tables/outcomes.csv")
    """
    if isinstance(table, pd.Series):
        table = table.to_frame()
    if not isinstance(table, pd.DataFrame):
        raise EpituneError(f"write_csv takes a DataFrame, such as summary(runs), but got a {type(table).__name__}.")
    if table.index.names != [None] or not pd.api.types.is_integer_dtype(table.index):
        table = table.reset_index(allow_duplicates=True)
    header = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else name for name in table.columns]
    path = Path(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        # Excel needs the byte-order mark to recognise UTF-8. Quoting all text keeps a semicolon from opening a cell.
        with path.open("w", encoding="utf-8-sig", errors="replace", newline="") as file:
            writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
            writer.writerow(map(_cell, header))
            writer.writerows(map(_cell, row) for row in table.itertuples(index=False, name=None))
    except OSError as error:
        raise EpituneError(f"Cannot write {path}: {error.strerror}. Close it, or choose another place.") from error
    return path


def _cell(value: Any) -> Any:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if pd.api.types.is_number(value) or pd.api.types.is_bool(value):
        return value
    text = str(value)
    return "'" + text if _FORMULA_START.match(text) else text
