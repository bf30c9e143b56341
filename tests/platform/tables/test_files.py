"""Workbooks, files that are not tables, and the size limits."""

import datetime
import gzip
import zipfile

import openpyxl
import pytest

from epitune import EpituneError
from epitune.platform.tables import read_series
from epitune.platform.tables.formats import workbook

ROWS = [["Date", "Cases"], [datetime.date(2020, 3, 1), 4], ["25/03/2020", "1 234"]]
SHEET = "xl/worksheets/sheet1.xml"


def saved(path, hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def edited(path, change):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, data in parts.items():
            archive.writestr(name, change(data) if name == SHEET else data)
    return path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cases.xlsx"


def test_notes_and_hidden_sheets_are_passed_over_whatever_the_file_is_called(tmp_path):
    path = saved(tmp_path / "cases.csv", hidden=["Old"], Notes=[["About"], ["Version", 2]], Data=ROWS, Old=ROWS)
    series = read_series(path)
    assert series.tolist() == [4, 1234] and series.attrs["source"].endswith("sheet 'Data'")


def test_two_sheets_of_data_need_a_choice(path):
    saved(path, North=ROWS, South=ROWS[:2])
    with pytest.raises(EpituneError, match=r"'North', 'South'.*sheet="):
        read_series(path)
    assert len(read_series(path, sheet="south")) == len(read_series(path, sheet=1)) == 1
    with pytest.raises(EpituneError, match="Did you mean 'South'"):
        read_series(path, sheet="Suoth")


def test_a_wrong_declared_size_loses_no_rows(path):
    edited(saved(path, Data=ROWS), lambda data: data.replace(b'ref="A1:B3"', b'ref="A1:A1"'))
    assert read_series(path).tolist() == [4, 1234]


def test_a_formula_gives_its_saved_value_and_never_a_blank(path):
    saved(path, Data=[*ROWS, ["26/03/2020", "=B2+1"]])
    with pytest.raises(EpituneError, match=r"sheet 'Data', row 4, column 'Cases'.*no saved value"):
        read_series(path)
    edited(path, lambda data: data.replace(b"<v />", b"<v>5</v>").replace(b"<v></v>", b"<v>5</v>"))
    assert read_series(path).tolist() == [4, 1234, 5]


def test_a_workbook_that_unpacks_past_the_limit_is_refused_unread(path, monkeypatch):
    edited(saved(path, Data=ROWS), lambda data: data + b" " * workbook.MOST_UNPACKED_BYTES)
    monkeypatch.delattr(openpyxl, "load_workbook")
    with pytest.raises(EpituneError, match="unpacks to 100 MB, past the size limit"):
        read_series(path)


def test_xml_entities_are_refused(path):
    edited(saved(path, Data=ROWS), lambda data: b'<!DOCTYPE w [<!ENTITY a "4">]>' + data.replace(b">4<", b">&a;<"))
    with pytest.raises(EpituneError, match="EntitiesForbidden"):
        read_series(path)


def test_large_files_are_refused(path):
    with path.open("wb") as file:
        file.truncate(10**10)
    with pytest.raises(EpituneError, match="10,000 MB, past the size limit of 50 MB"):
        read_series(path)
    path.write_text("1,2\n" * 3_000_000)
    with pytest.raises(EpituneError, match="limit of 5,000,000 cells"):
        read_series(path)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (b"", {}, "is empty"),
        (b"PK\x03\x04 cut short", {}, "cannot be read as an xlsx workbook"),
        (b"\xd0\xcf\x11\xe0", {}, "old xls workbook"),
        (gzip.compress(b"cases\n1\n"), {}, "gzip"),
        (bytes(range(256)), {}, "neither text nor"),
        (b"<html><body>Not found</body></html>", {}, "HTML"),
        (b"cases\n" + b"1" * 200_000, {}, "row 2"),
        (b"F\xe4lle\n1\n", {"encoding": "utf-8"}, "not in the encoding utf-8"),
        (b"cases\n1\n", {"encoding": "utf-9"}, "no text encoding"),
        (b"cases\n1\n", {"sheet": "Data"}, "not a workbook"),
        (b"cases\n1\n", {"decimal": ";"}, "decimal must be"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read(path, data, options, message):
    path.write_bytes(data)
    with pytest.raises(EpituneError, match=message):
        read_series(path, **options)


def test_what_is_not_a_file(path):
    for source, message in ((path, "does not exist"), (path.parent, "directory"), (3, "a path or a DataFrame")):
        with pytest.raises(EpituneError, match=message):
            read_series(source)
