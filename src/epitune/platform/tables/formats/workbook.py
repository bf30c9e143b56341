"""xlsx workbooks. openpyxl parses them with defusedxml, which refuses XML that expands as it is read."""

from __future__ import annotations

import contextlib
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from epitune.platform.errors import EpituneError, unknown_name
from epitune.platform.tables.cells import MOST_CELLS, Row, Sheet, heading_key, to_cell, too_many_cells

MOST_UNPACKED_BYTES = 100_000_000

_FORMULA_WITHOUT_VALUE = re.compile(rb"</f>\s*(?:<v\s*/>|<v></v>|</c>)")


def read_workbook(data: bytes, source: str, wanted: list[str | int] | None) -> list[Sheet]:
    """The wanted sheets; by default all that are visible."""
    try:
        has_unsaved_formulas = _inspect(data, source)
        with _opened(data, values=True) as book:
            names = _chosen(book, source, wanted)
            rows = _rows(book, names, source)
        if has_unsaved_formulas:
            with _opened(data, values=False) as book:
                formulas = _rows(book, names, source)
            rows = {name: _with_formulas(rows[name], formulas[name]) for name in names}
    except EpituneError:
        raise
    except Exception as error:  # a damaged file fails in zipfile, zlib, the XML parser or anywhere in openpyxl
        cause = error.__cause__ or error
        raise EpituneError(
            f"{source} cannot be read as an xlsx workbook ({type(cause).__name__}: {cause}). "
            "Save it again as xlsx or CSV."
        ) from None
    return [Sheet(source, rows[name], name) for name in names]


def _inspect(data: bytes, source: str) -> bool:
    """Refuse a workbook that unpacks past the limit, and tell whether some formula was never calculated."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # zipfile never unpacks more than a member declares, so a false size cannot get round this.
        size = sum(member.file_size for member in archive.infolist())
        if size > MOST_UNPACKED_BYTES:
            raise EpituneError(
                f"{source} unpacks to {size / 1e6:,.0f} MB, past the size limit of {MOST_UNPACKED_BYTES / 1e6:g} MB. "
                "Save only the sheet and the columns needed."
            )
        if "[Content_Types].xml" not in archive.namelist():
            raise EpituneError(f"{source} is a zip archive or an OpenDocument file. Unpack it, or save it as xlsx.")
        for member in archive.infolist():
            if "worksheets/" in member.filename:
                with archive.open(member) as part:
                    if _FORMULA_WITHOUT_VALUE.search(part.read(member.file_size)):
                        return True
    return False


@contextlib.contextmanager
def _opened(data: bytes, *, values: bool) -> Iterator[Any]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, never about values
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values, keep_links=False)
        with contextlib.closing(book):
            yield book


def _chosen(book: Any, source: str, wanted: list[str | int] | None) -> list[str]:
    if wanted is None:
        return [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
    titles = [sheet.title for sheet in book.worksheets]
    known = {heading_key(title): title for title in titles} | {title: title for title in titles}
    names = []
    for name in wanted:
        if isinstance(name, int) and 0 <= name < len(titles):
            names.append(titles[name])
        elif title := known.get(str(name)) or known.get(heading_key(str(name))):
            names.append(title)
        else:
            raise unknown_name("sheet", name, titles, source)
    return list(dict.fromkeys(names))


def _rows(book: Any, names: list[str], source: str) -> dict[str, list[Row]]:
    rows: dict[str, list[Row]] = {name: [] for name in names}
    cells = 0
    for name in names:
        sheet = book[name]
        sheet.reset_dimensions()  # some programs declare a wrong size, which would cut rows off
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            cells += len(values) or 1
            if cells > MOST_CELLS:
                raise too_many_cells(source)
            row = Row(number, list(map(to_cell, values)))
            if row.filled:
                rows[name].append(row)
    return rows


def _with_formulas(values: list[Row], formulas: list[Row]) -> list[Row]:
    """Put its formula in each cell that has no value, so that it does not pass for a blank."""
    saved = {row.number: row for row in values}
    merged = []
    for number, cells in formulas:
        row = saved.get(number, Row(number, []))
        merged.append(Row(number, [cell if row.at(at) is None else row.at(at) for at, cell in enumerate(cells)]))
    return merged
