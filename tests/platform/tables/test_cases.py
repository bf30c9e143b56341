import datetime
import io

import openpyxl
import pandas as pd
import pytest

from epitune import EpituneError, EpituneWarning
from epitune.platform.tables import read_case_list, read_series
from tests.support import third_party_file

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = """report_date,overseas_travel,arrival_date
2020-03-04,Yes,2020-03-02
2020-03-04,Yes,2020-03-02
2020-03-06,No,
2020-03-07,Yes,
2020-03-07,Unknown,
"""
EXPECTED = pd.DataFrame(
    {
        "report_date": ["2020-03-04", "2020-03-04", "2020-03-06", "2020-03-07", "2020-03-07"],
        "arrival_date": ["2020-03-02", "2020-03-02", None, None, None],
        "onset_date": None,
        "isolation_date": None,
    }
).astype("M8[us]")
EXPECTED["overseas_travel"] = [True, True, False, True, False]
DAILY = dict(zip(pd.date_range("2020-03-04", periods=4), [2, 0, 1, 2], strict=True))


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        path = tmp_path / "list.csv"
        path.write_bytes(text.encode())
        return path

    return saved


def workbook(path, names=("Confirmed", "Probable"), report="Date of report", travel="International travel"):
    """The one date that shows the order is in another column of the second sheet."""
    arrived = [datetime.datetime(2020, 3, 2), None]
    rows = [
        [["04/03/2020", 31, "Yes", None, arrived[0]]] * 2 + [["06/03/2020", 45, " ", None, None]],
        [["07/03/2020", 60, "Yes", "25/02/2020", None], ["07/03/2020", 8, "Unknown", None, None]],
    ]
    book = openpyxl.Workbook()
    book.active.append(["Notes on these lists"])
    for blank_rows, (name, cases) in enumerate(zip(names, rows, strict=True)):
        sheet = book.create_sheet(name)
        titles = [[f"{name} cases"], [datetime.datetime(2020, 6, 8, 9)], *[[]] * blank_rows]
        for row in [*titles, [report, "Age", travel, "Flight departure date", "Arrival date"], *cases]:
            sheet.append(row)
    book.save(path)
    return path


def test_the_clean_list_and_its_own_output(saved):
    cases = read_case_list(saved(CLEAN))
    for source in (cases, saved(cases.to_csv()), pd.read_csv(io.StringIO(CLEAN))):
        pd.testing.assert_frame_equal(read_case_list(source), EXPECTED)
    assert read_case_list(cases[:0]).dtypes.equals(EXPECTED.dtypes)


@pytest.mark.parametrize("report", ["Date of report", "Date notified of potential case", "Report Date"])
@pytest.mark.parametrize("travel", ["International travel", "Overseas travel"])
def test_workbooks_as_a_ministry_releases_them(tmp_path, report, travel):
    path = workbook(tmp_path / "list.xlsx", report=report, travel=travel)
    pd.testing.assert_frame_equal(read_case_list(path), EXPECTED)
    assert read_series(path).to_dict() == DAILY
    assert len(read_case_list(path, sheet="probable")) == 2


def test_other_sheets_are_added_up_only_on_request(tmp_path):
    path = workbook(tmp_path / "list.xlsx", names=("All", "Hospital"))
    with pytest.raises(EpituneError, match=r"sheet=\['All', 'Hospital'\]"):
        read_case_list(path)
    pd.testing.assert_frame_equal(read_case_list(path, sheet=["All", "Hospital"]), EXPECTED)


def test_a_row_for_several_cases(saved):
    path = saved(
        '\ufeff"Report Date","Age group","Overseas travel","Arrival date","Number of cases reported"\r\n'
        "2020-03-04,20 to 29,Yes,2020-03-02,2\r\n2020-03-06,90+,No,,1\r\n"
        '2020-03-07,0 to 9,Yes,,1\r\n2020-03-07,,"",,1\r\n'
    )
    pd.testing.assert_frame_equal(read_case_list(path), EXPECTED)
    assert read_series(path).to_dict() == read_series(path, column="number of cases reported").to_dict() == DAILY


def test_ages_and_ids_are_not_taken_for_counts(saved):
    rows = [f"{number},{date:%Y-%m-%d},{30 + number}" for number, date in enumerate(EXPECTED["report_date"])]
    assert read_series(saved("\n".join(["ID,Date of report,Age", *rows]))).to_dict() == DAILY


def test_columns_named_by_the_user(saved):
    path = saved("Gemeldet;Reise;Beginn;Date isolated\n04.03.2020;1;01.03.2020;05.03.2020\n")
    names = {"report_date": "gemeldet", "overseas_travel": "Reise", "onset_date": 3}
    case = read_case_list(path, columns=names, date_order="dmy").iloc[0]
    assert [case[name].day for name in ("report_date", "onset_date", "isolation_date")] == [4, 1, 5]
    assert case["overseas_travel"]


def test_travel_is_taken_from_arrival_with_a_warning(saved):
    with pytest.warns(EpituneWarning, match="no column for overseas_travel"):
        cases = read_case_list(saved("report date,arrival date\n2020-03-04,2020-03-02\n2020-03-05,\n"))
    assert cases["overseas_travel"].tolist() == [True, False]


def test_cases_can_be_counted_by_another_date(saved):
    with pytest.warns(EpituneWarning, match="3 of the cases have no date"):
        assert read_series(saved(CLEAN), date_column="arrival_date").tolist() == [2]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CLEAN.replace("No", "Maybe"), {}, "list.csv, row 4, column 'overseas_travel': 'Maybe'"),
        (CLEAN + "some day,Yes,\n", {}, "list.csv, row 7, column 'report_date': 'some day' is not a date"),
        (CLEAN.replace("report_date", "when"), {}, "no column for report_date.*columns="),
        ("date,cases\n2020-03-01,4\n", {}, "no column for overseas_travel or arrival_date"),
        ("report date,overseas travel\n04/03/2020,Yes\n", {}, "ambiguous.*date_order="),
        ("date reported,date notified,travel\n2020-03-01,2020-03-02,No\n", {}, "could each be report_date"),
        ("report date,travel,cases\n2020-03-01,No,1.5\n", {}, "row 2, column 'cases'.*whole number"),
        ("report date,travel,cases\n2020-03-01,No,1e12\n", {}, "row 2, column 'cases'.*limit"),
        ("report_date,overseas_travel\n", {}, "no cases"),
        (CLEAN, {"columns": {"reported": "x"}}, "Did you mean 'report_date'"),
        (CLEAN, {"columns": {"onset_date": "x"}}, "has no column 'x'"),
        (CLEAN, {"date_order": "day"}, "date_order must be"),
    ],
)
def test_bad_lists(saved, text, options, message):
    with pytest.raises(EpituneError, match=message):
        read_case_list(saved(text), **options)


def test_new_zealands_imported_cases():
    path = third_party_file("nz_imported_cases.csv")
    cases = read_case_list(path)
    assert (len(cases), cases["overseas_travel"].sum(), cases["arrival_date"].isna().sum()) == (576, 576, 6)
    imported = read_series(third_party_file("nz_daily_cases.csv"), column="imported")
    assert read_series(path).reindex(imported.index, fill_value=0).tolist() == imported.tolist()
