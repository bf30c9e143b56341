"""A table of joint draws: a column for each input and a row for each draw."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from typing import Any

import pandas as pd

from epitune.platform.errors import EpituneError
from epitune.platform.tables.cells import Column, as_text, is_missing
from epitune.platform.tables.formats.sources import load
from epitune.platform.tables.numerals import decimal_mark, read_numbers
from epitune.platform.tables.table import find_table, only_sheet

_TRUTHS = {"true": True, "false": False}


def read_draws(path: str | os.PathLike[str], inputs: Sequence[str]) -> pd.DataFrame:
    """`inputs` are names that the header may hold, which tell it from a title."""
    sheets = load(path, None, None)
    sheets = [sheet for sheet in sheets if find_table(sheet, inputs).holding("number")] or sheets[:1]
    only_sheet(sheets, "the draws")
    table = find_table(sheets[0], inputs, is_untimed=True)
    columns = [column for column in table.columns if not _numbers_the_rows(column)]
    if unnamed := [column for column in columns if not column.name]:
        raise EpituneError(f"{table.sheet.place}: column {unnamed[0].position} has no heading. Give its input's name.")
    numeric = [column for column in table.holding("number") if column.name]
    mark = decimal_mark(numeric, [], table.sheet.delimiter)
    values = [_numbers(column, mark) if column in numeric else _choices(column) for column in columns]
    return pd.DataFrame(dict(enumerate(values))).set_axis([column.name for column in columns], axis="columns")


def _numbers_the_rows(column: Column) -> bool:
    """R and pandas write row names first, with no heading."""
    return column.position == 1 and not column.name and all(as_text(cell).isdigit() for cell in column.cells)


def _numbers(column: Column, mark: str) -> Any:
    """Integers if all are, since a path into a config has no annotation to convert them."""
    values = read_numbers(column, mark, allow_negative=True)
    return values.astype(int) if ((values % 1 == 0) & (abs(values) < 2**53)).all() else values


def _choices(column: Column) -> list[Any]:
    """A policy is often called "none", so that is no missing value here."""
    texts = ["" if is_missing(cell) and as_text(cell).lower() != "none" else as_text(cell) for cell in column.cells]
    if all(not text or text.lower() in _TRUTHS for text in texts):
        return [_TRUTHS[text.lower()] if text else math.nan for text in texts]
    return [text or math.nan for text in texts]
