"""Headers of more than one row: headings over groups of columns, headings that wrap, and rows of units."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection

from epitune.platform.tables.cells import Cell, Row, as_text, heading_key
from epitune.platform.tables.dates import is_date, is_unknown
from epitune.platform.tables.headings import time_unit
from epitune.platform.tables.numerals import is_number, is_suppressed

_MOST_EXTRA_ROWS = 2
_SAMPLED_ROWS = 200
_UNIT = re.compile(
    r"\(.*\)|\[..+\]|[dmyjta]{1,4}([-/.][dmyjta]{1,4}){2}|(in )?(years?|yrs|days?|jahren?|ans|a[nñ]os)|y(es)?/no?"
    r"|m/f|%|#|n|no\.|counts?|number|persons|people|units?|date|text|integer|numeric|per .*",
    re.IGNORECASE,
)


def joined_header(
    above: Row | None, header: Row, rows: list[Row], expected: Collection[str], *, is_untimed: bool = False
) -> tuple[Row, dict[int, tuple[str, ...]], list[Row]]:
    """The header as one row, each column's other names, and the rows of values. `above` is the row before it.

    A row of dashes may be a day with no value, unless rows have dates or the table `is_untimed`.
    """
    if len(rows) > 1 and all(map(is_rule, rows[0].filled)) and (any(map(is_date, rows[1].cells)) or is_untimed):
        rows = rows[1:]
    levels = [above, header] if above and _completes(above, header) else [header]
    for _ in range(_MOST_EXTRA_ROWS):
        if len(rows) > 1 and _continues(levels[-1], rows[0], rows[1:_SAMPLED_ROWS]):
            levels, rows = [*levels, rows[0]], rows[1:]
    if len(levels) == 1:
        return header, {}, rows
    width = max(len(level.cells) for level in levels)
    texts = [[as_text(level.at(index)) for index in range(width)] for level in levels]
    for index in range(1, width):
        # A heading over several columns is written above the first of them.
        if not texts[0][index] and texts[1][index] and texts[1][index - 1]:
            texts[0][index] = texts[0][index - 1]
    stacks = [[text for text in stack if text] for stack in zip(*texts, strict=True)]
    uses = Counter(text for stack in stacks for text in set(stack))
    names: list[Cell] = [_name(stack, uses, expected) or None for stack in stacks]
    return Row(header.number, names), {at: (" ".join(stack), *stack) for at, stack in enumerate(stacks)}, rows


def _name(stack: list[str], uses: Counter[str], expected: Collection[str]) -> str:
    """The shortest name that tells the column from the others."""
    whole = " ".join(stack)
    if heading_key(whole) in expected:
        return whole
    own = [text for at, text in enumerate(stack) if uses[text] == 1 and not (at and is_unit(text))]
    return next((text for text in own if heading_key(text) in expected), own[0] if own else whole)


def _completes(above: Row, header: Row) -> bool:
    """Whether the row above names columns that the header leaves blank or alike."""
    if len(above.filled) < 2 or above.number + 1 != header.number or any(map(_is_value, above.cells)):
        return False
    repeats = len(set(header.filled)) < len(header.filled)
    return repeats or any(header.at(index) is None and cell is not None for index, cell in enumerate(above.cells))


def _continues(header: Row, row: Row, below: list[Row]) -> bool:
    """Whether `row` is more header. One that might be a spoilt row of values is not: it must be reported."""
    if any(map(_is_value, row.cells)) or is_timed_like(row, below[0]):
        return False
    filled = {index: cell for index, cell in enumerate(row.cells) if not is_unknown(cell)}
    over_values = [index for index in filled if 2 * sum(_is_value(each.at(index)) for each in below) > len(below)]
    units = [index for index, cell in filled.items() if is_unit(cell)]
    if set(units) & set(over_values):
        return True
    if not filled or any(each.at(index) == cell for each in below for index, cell in filled.items()):
        return False
    if len(units) == len(filled):
        return True
    # Without times, a row's place is its day, so dropping one would move all the others.
    is_timed = any(is_date(cell) for cell in below[0].cells) or any(time_unit(as_text(c)) for c in header.cells)
    return is_timed and bool(over_values) and not any(map(is_suppressed, row.cells))


def is_timed_like(row: Row, values: Row) -> bool:
    """Whether the row has a time such as "2021-01" or "Week 3" in the place and the form in which `values` has one."""

    def form(cell: Cell) -> str:
        return re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", cell)) if isinstance(cell, str) else ""

    return any(
        "0" in form(cell) and form(cell) == form(values.at(at)) and not is_number(values.at(at))
        for at, cell in enumerate(row.cells)
    )


def is_rule(cell: Cell) -> bool:
    """Whether the cell is a line under the header, or a dash for no units."""
    return bool(re.fullmatch("[-–—=_]+", as_text(cell)))


def is_unit(cell: Cell) -> bool:
    return bool(_UNIT.fullmatch(as_text(cell)))


def _is_value(cell: Cell) -> bool:
    return is_number(cell) or is_date(cell)
