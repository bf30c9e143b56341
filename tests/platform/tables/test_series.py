import datetime
import math
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epitune import EpituneError, EpituneWarning
from epitune.platform.tables import read_series
from tests.support import third_party_file

pytestmark = pytest.mark.filterwarnings("error")

DATES = pd.date_range("2020-03-11", periods=4)
COUNTS = [0, 12, 1234, 1234567]
CLEAN = "date,cases\n2020-03-11,0\n2020-03-12,12\n2020-03-13,1234\n2020-03-14,1234567\n"
BODY = CLEAN.partition("\n")[2]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "cases.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_series(path, **options)

    return read


def assert_clean(series):
    assert series.tolist() == COUNTS and series.dtype == float
    assert isinstance(series.index, pd.DatetimeIndex) and list(series.index) == list(DATES)


def grouped(mark, delimiter=","):
    return CLEAN.replace(",", delimiter).replace("1234567", f'"1{mark}234{mark}567"').replace("1234", f'"1{mark}234"')


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.replace("cases", "Fälle").encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "semicolons and decimal commas": "Cases, daily\nAll ages, all areas\ndate;cases\n"
    + BODY.replace(",", ";").replace("\n", ",0\n"),
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "titles": "Daily cases,\n2020-06-08 09:00,\nDate:,2020-06-08\n,\n\n" + CLEAN,
    "titles and unknown headings": "Source:,Ministry\nVersion,2\n\nwhen,n\n" + BODY,
    "blank rows": CLEAN.replace("\n", "\n\n,\n"),
    "case and spaces": '" DATE ", New  Cases \n' + BODY.replace(",", " , "),
    "no header": BODY,
    "a header of pandas": ",0\n" + BODY,
    "row numbers": pd.DataFrame({"date": DATES, "cases": COUNTS}).to_csv(),
    "other columns": pd.DataFrame({"area": "a;b", "cases": COUNTS, "day": range(4), "date": DATES}).to_csv(index=False),
    "year, month and day": "year,month,day,cases\n" + BODY.replace("-", ","),
    "newest first": "date,cases\n" + "".join(reversed(BODY.splitlines(keepends=True))),
    "total and notes": CLEAN + "Total,1235813\n\nSource: made up,\n* provisional\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "padded with NUL": CLEAN.replace("cases", "cases\0\0"),
    "thousands commas": grouped(","),
    "thousands points": grouped(".", ";"),
    "thousands spaces": grouped("\u202f"),
    "thousands apostrophes": grouped("'"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize(
    "spelling",
    [
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%y", "%m/%d/%y", "%y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d %b %Y"),
        *("%d-%b-%y", "%B %d, %Y", "%a %dth of %B %Y", "%d%b%Y", "%d. März %Y", "%Y年%m月%d日", "%Y-%m-%d 23:59:59"),
        *("%Y-%m-%dT00:30:00+13:00", "%Y-%m-%dT%H:%M:%S.000Z", "%m/%d/%Y 1:05 PM", "%G-W%V-%u"),
    ],
)
def test_spellings_of_dates(read, spelling):
    assert_clean(read(pd.DataFrame({"date": DATES.strftime(spelling), "cases": COUNTS}).to_csv(index=False)))


def test_a_spreadsheets_day_numbers(read):
    assert_clean(read(pd.DataFrame({"Date": range(43901, 43905), "cases": COUNTS}).to_csv(index=False)))


@pytest.mark.parametrize(("heading", "page"), [("Fälle", "cp1252"), ("Případy", "cp1250"), ("Случаи", "cp1251")])
def test_a_named_column_is_found_in_any_code_page(read, heading, page):
    text = pd.DataFrame({"date": DATES, heading: COUNTS, "other": 1}).to_csv(index=False)
    assert_clean(read(text.encode(page), column=heading.upper()))
    assert read(text.encode(page), column=2, encoding=page).name == heading


def test_pandas_objects():
    series = pd.Series(COUNTS, DATES)
    frame = pd.DataFrame({"Date": DATES.strftime("%d/%m/%Y"), "cases": pd.array(COUNTS, "Int64")})
    zoned = series.tz_localize("Pacific/Auckland")
    for source in (series, zoned, series.to_period("D"), frame, frame.set_index("Date"), read_series(series)):
        assert_clean(read_series(source))


@pytest.mark.parametrize("index", [pd.Index([3, 5]), pd.Index([3.0, 5.0]), pd.Index([3, 5], name="step")])
def test_the_numeric_index_of_a_pandas_series_gives_the_days(index):
    assert read_series(pd.Series([7, 8], index)).to_dict() == {3: 7, 5: 8}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("cases\n4\n5\n6\n", {0: 4, 1: 5, 2: 6}),
        ("4\n5\n", {0: 4, 1: 5}),
        ('cases\n4\n""\n6\n', {0: 4, 1: math.nan, 2: 6}),
        ("rate\n0,5\n1,25\n", {0: 0.5, 1: 1.25}),
        ("Day,cases\n7,1\n-1,\n2,NA\n", {-1: math.nan, 2: math.nan, 7: 1}),
        ("day,cases\n0,.\n1,-\n2,3\n", {0: math.nan, 1: math.nan, 2: 3}),
        ("3,10\n5,20\n", {3: 10, 5: 20}),
    ],
)
def test_days_and_blanks(read, text, expected):
    series = read(text)
    assert series.index.dtype == np.int64
    np.testing.assert_equal(series.to_dict(), expected)


def test_attrs_say_where_each_value_stands(read, tmp_path):
    series = read("Title\n\nDate,Cases\n2020-03-12,1\n\n2020-03-11,2\n")
    source = str(tmp_path / "cases.csv")
    assert series.attrs == {"source": source, "column": "Cases", "date_column": "Date", "rows": [6, 4]}


def test_the_user_or_another_column_settles_the_order_of_dates(read):
    text = "date,cases\n01/03/2020,1\n02/03/2020,2\n"
    assert read(text, date_order="dmy").index[1] == pd.Timestamp("2020-03-02")
    assert read(text, date_order="mdy").index[1] == pd.Timestamp("2020-02-03")
    assert read("date,cases,updated\n01/03/2020,1,03/25/2020\n").index[0] == pd.Timestamp("2020-01-03")


def test_a_mark_before_three_digits(read):
    assert read("day,n\n0,1.234\n1,5\n").tolist() == [1.234, 5]
    assert read("day;n;share\n0;1,234;0,5\n1;5;1\n", column="n").tolist() == [1.234, 5]
    assert read("day;n\n0;1,234\n1;5\n", decimal=".").tolist() == [1234, 5]
    with pytest.warns(EpituneWarning, match="'1.234' is read as 1234"):
        assert read("day;n\n0;1.234\n1;5\n").tolist() == [1234, 5]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("date,cases\n01/03/2020,1\n02/03/2020,2\n", {}, "row 2, column 'date'.*ambiguous.*date_order='dmy'"),
        ("date,cases\n13/03/2020,1\n03/14/2020,2\n", {}, "row 3, column 'date'.*month first.*row 2"),
        ("date,cases\n13/03/2020,1\n", {"date_order": "mdy"}, "row 2, column 'date'.*date_order='mdy'"),
        ("date,cases,deaths\n2020-03-01,1,0\n", {}, "'cases', 'deaths' could each be the count.*column="),
        ("date,cases,deaths\n2020-03-01,<5,0\n", {}, "could each be the count"),
        ("onset,death,cases\n2020-03-01,2020-03-09,1\n", {}, "could each be the dates.*date_column="),
        ("day;n\n0;1,234\n1;5\n", {}, "row 2, column 'n'.*ambiguous.*decimal="),
        ("day;n\n0;1,5\n1;2.5\n", {}, "row 3, column 'n'.*different decimal marks"),
        (CLEAN.replace(",12\n", ",-12\n"), {}, "row 3, column 'cases': '-12' is negative"),
        (CLEAN.replace(",12\n", ",twelve\n"), {}, "row 3, column 'cases': 'twelve' is not a number"),
        (CLEAN.replace(",12\n", ",12²\n"), {}, "row 3, column 'cases'.*not a number"),
        (CLEAN.replace(",12\n", ",1e999\n"), {}, "row 3, column 'cases'.*not a number"),
        (CLEAN.replace(",0\n", ",none yet\n"), {}, "row 2, column 'cases'"),
        ("cases\n1\n2\nabout 5\n", {}, "row 4, column 'cases'"),
        (CLEAN.replace("03-13", "03-11"), {}, "row 4, column 'date'.*repeated from row 2"),
        (CLEAN.replace("03-13", "02-30"), {}, "row 4, column 'date': '2020-02-30' is not a date"),
        (CLEAN.replace("2020-03-14", "next day"), {}, "row 5, column 'date'"),
        (CLEAN.replace("2020-03-13", ""), {}, "row 4, column 'date'.*has no date"),
        ("when,cases\n13 Mar,1\n14 Mar,2\n", {}, "row 2, column 'when'.*a year"),
        (CLEAN.replace(",1234\n", ",1,234\n"), {}, "row 4 has 3 cells"),
        (CLEAN.replace(",12\n", ',"12\n'), {}, "row 3.*not closed"),
        ("day,cases\n0,1\n1.5,2\n", {}, "row 3, column 'day'.*whole number"),
        ("month,cases\n1,5\n2,6\n", {}, "on which day"),
        ("label,cases\nweek 1,5\nweek 2,6\n", {}, "row 2, column 'label'"),
        ("date,cases\n200313,5\n200314,6\n", {}, "row 2, column 'date'.*neither a date nor"),
        ("area,2020-03-01,2020-03-02\nNorth,1,2\nSouth,3,4\nWest,5,6\n", {}, "several regions.*where="),
        ("date\n2020-03-01\n2020-03-02\n", {}, "no column of counts.*line_list=True"),
        ("cases\n1\n2\n\n3\n", {}, "row 4 is blank"),
        ("date,cases\n", {}, "no rows"),
        ("date,cases\n2020-03-01,\n", {}, "no values"),
        (CLEAN, {"column": "case"}, "no column 'case'. Did you mean 'cases'"),
        ("date,n,n\n2020-03-01,1,2\n", {"column": "n"}, "columns 2 and 3"),
        ("date,ward\n2020-03-01,1\n2020-03-01,2\n", {}, "If instead each row is one case"),
    ],
)
def test_bad_input_names_the_file_and_the_place(read, text, options, message):
    with pytest.raises(EpituneError, match=rf"cases\.csv.*{message}"):
        read(text, **options)


def test_negative_values_on_request(read):
    assert read("day,change\n0,−2\n", allow_negative=True).tolist() == [-2]


@given(
    start=st.dates(datetime.date(1990, 1, 1), datetime.date(2060, 1, 1)),
    cents=st.lists(st.integers(0, 10**10), min_size=1, max_size=30),
    order=st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%Y-%m-%d"]),
    delimiter=st.sampled_from(",;\t"),
    marks=st.sampled_from([("", "."), (",", "."), (".", ","), (" ", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    title=st.sampled_from(["", "Région Nord, 2020; daily\n\n"]),
)
def test_a_file_is_read_rightly_or_called_ambiguous(
    tmp_path_factory, start, cents, order, delimiter, marks, encoding, title
):
    dates = pd.date_range(start, periods=len(cents))
    texts = [f"{value / 100:,.2f}".translate({ord(","): marks[0], ord("."): marks[1]}) for value in cents]
    path = tmp_path_factory.getbasetemp() / "drawn.csv"
    table = pd.DataFrame({"date": dates.strftime(order), "n": texts}).to_csv(sep=delimiter, index=False)
    path.write_text(title + table, encoding)
    try:
        series = read_series(path)
    except EpituneError as error:
        assert "ambiguous" in str(error) and (max(dates.day) <= 12 or "%y" in order)
        series = read_series(path, date_order="dmy" if order.startswith("%d") else "mdy")
    assert series.to_dict() == {date: value / 100 for date, value in zip(dates, cents, strict=True)}


@given(st.lists(st.sampled_from([*',,;\t\n\n\n"# -', "date", "day", "cases", "1", "2.5", "x", "13/03/2020", "NA"])))
def test_any_text_is_read_or_refused_with_our_own_error(tmp_path_factory, parts):
    path = tmp_path_factory.getbasetemp() / "drawn.csv"
    path.write_text("".join(parts))
    try:
        with warnings.catch_warnings(action="ignore", category=EpituneWarning):
            series = read_series(path)
    except EpituneError as error:
        assert "drawn.csv" in str(error)
    else:
        assert series.index.is_unique and len(series) == len(series.attrs["rows"])


def test_new_zealands_daily_cases():
    series = read_series(third_party_file("nz_daily_cases.csv"), column="total")
    assert (series.sum(), str(series.index[0].date())) == (1504, "2020-02-26")
