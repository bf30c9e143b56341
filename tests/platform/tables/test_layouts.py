"""Surveillance files as agencies lay them out: weeks, months, regions, line lists, tall headers, hidden counts."""

import ast
import datetime
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epitune import EpituneError, EpituneWarning, read_case_list, read_series
from epitune.platform.tables.draws import read_draws

pytestmark = pytest.mark.filterwarnings("error")

FILES = Path(__file__).parent / "files"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "cases.csv").write_text(text.replace("|", "\n") + "\n")
        return read_series(tmp_path / "cases.csv", **options)

    return read


def first_day(series):
    return str(series.index[0].date())


@pytest.mark.parametrize(
    ("name", "options", "start", "values"),
    [
        ("iso_weeks", {}, "2021-01-11", [84, 133, 182, 231]),
        ("flu_season", {"week": "mmwr"}, "2017-12-10", [310, 420, 560, 700, 640, 450]),
        ("flu_season", {"week": "iso", "date_column": "WEEK"}, "2017-12-11", [310, 420, 560, 700, 640, 450]),
        ("line_list_from_r", {}, "2021-01-04", [1, 0, 0, 1, 0, 0, 0, 0, 1, 1]),
        ("line_list_onset", {}, "2021-01-04", [2, 0, 1]),
        ("line_list_onset", {"where": {"sex": "f"}}, "2021-01-04", [1, 0, 0]),
        ("wide", {"where": {"Country/Region": "Northland"}}, "2020-01-22", [1, 3, 8]),
        ("wide", {"where": {"country": "southland"}}, "2020-01-22", [0, 2, 2]),
        ("wide", {"column": "Northland"}, "2020-01-22", [1, 3, 8]),
        ("long_with_correction", {"where": {"country": "Southland"}}, "2021-01-04", [5, 7]),
        ("two_row_header", {"column": 3}, "2021-01-04", [10, 20, 30]),
        ("two_row_header", {"column": "Positive"}, "2021-01-04", [10, 20, 30]),
        ("two_row_header", {"column": "Tests Negative"}, "2021-01-04", [90, 180, 270]),
        ("units_row_list", {}, "2021-01-04", [1, 1]),
        ("suppressed", {"suppressed": "*"}, "2021-01-04", [math.nan, math.nan, 6, 9]),
        ("suppressed", {"suppressed": True, "where": {"board": "Northland"}}, "2021-01-04", [math.nan, math.nan, 6, 9]),
    ],
)
def test_files_in_the_shapes_of_real_ones(name, options, start, values):
    series = read_series(FILES / f"{name}.csv", **options)
    np.testing.assert_equal((first_day(series), series.tolist()), (start, values))


@pytest.mark.parametrize(("name", "cases"), [("line_list_onset", 3), ("line_list_from_r", 4), ("units_row_list", 2)])
def test_a_line_list_needs_no_travel(name, cases):
    assert len(read_case_list(FILES / f"{name}.csv")) == cases


@pytest.mark.parametrize(
    ("name", "values"),
    [("wide", [1, 3, 8]), ("suppressed", [math.nan, math.nan, 6, 9]), ("long_with_correction", [12, -2])],
)
def test_the_advice_of_a_refusal_gives_the_right_values(name, values):
    with pytest.raises(EpituneError) as refusal:
        read_series(FILES / f"{name}.csv")
    option, value = re.search(r"(\w+)=(\{.*?\}|'.*?')", str(refusal.value)).groups()
    series = read_series(FILES / f"{name}.csv", allow_negative=True, **{option: ast.literal_eval(value)})
    np.testing.assert_equal(series.tolist(), values)


def test_a_guessed_kind_of_week_is_named():
    with pytest.warns(EpituneWarning, match="taken as MMWR.*2017-12-10.*week='iso'"):
        assert read_series(FILES / "flu_season.csv").tolist() == [310, 420, 560, 700, 640, 450]


@pytest.mark.parametrize(
    ("text", "options", "start", "period"),
    [
        ("Meldejahr;Meldewoche;Fälle|2020;53;4|2021;1;5", {}, "2020-12-28", "week"),
        ("Jahr;KW;Anzahl|2021;KW 1;4|;KW 2;5", {}, "2021-01-04", "week"),
        ("MMWR Year,MMWR Week,n|2021,1,4|2021,2,5", {}, "2021-01-03", "week"),
        ("year,week,n|2014,53,4|2015,1,5", {}, "2014-12-28", "week"),
        ("year_week,n|2021-01,4|2021-02,5", {"week": "iso"}, "2021-01-04", "week"),
        ("epiweek,n|202101,4|202102,5", {"week": "mmwr"}, "2021-01-03", "week"),
        ("semaine;cas|2021-S01;4|2021-S02;5", {"week": "iso"}, "2021-01-04", "week"),
        ("año,semana epidemiológica,casos|2021,1,4|2021,2,5", {"week": "mmwr"}, "2021-01-03", "week"),
        ("area,2021-W01,2021-W02|North,4,5", {}, "2021-01-04", "week"),
        ("year,month,deaths|2020,12,4|2021,1,5", {}, "2020-12-01", "month"),
        ("année;mois;décès|2020;décembre;4|2021;janvier;5", {}, "2020-12-01", "month"),
        ("date,n|2020-12,4|2021-01,5", {}, "2020-12-01", "month"),
        ("month,n|Dec-20,4|Jan-21,5", {}, "2020-12-01", "month"),
        ("area,Dec 2020,Jan 2021,Total|North,4,5,9", {}, "2020-12-01", "month"),
        ("period,n|2020-12-01 to 2020-12-31,4|2021-01-01 to 2021-01-31,5", {}, "2020-12-01", "month"),
        ("week,n|2021-01-03/2021-01-09,4|2021-01-10/2021-01-16,5", {}, "2021-01-03", "week"),
    ],
)
def test_weeks_and_months_of_a_year_are_dates(read, text, options, start, period):
    series = read(text, **options)
    assert (first_day(series), series.tolist(), series.attrs["period"]) == (start, [4, 5], period)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("date,North,South|2021-01-04,9,2|2021-01-05,9,1", {"where": {"region": "South"}}),
        (
            "Datum;Bundesland;Fälle|2021-01-04;Süd;2|2021-01-04;Nord;9|2021-01-05;Süd;1",
            {"where": {"Bundesland": "süd"}},
        ),
        ("date,fips,cases|2021-01-04,7,2|2021-01-04,8,9|2021-01-05,7,1|2021-01-05,8,9", {"where": {"fips": 7}}),
        (
            "Cases by area||area,X1.4.2021,X1.5.2021|N,9,9|S,2,1|Source: none",
            {"where": {"area": "S"}, "date_order": "mdy"},
        ),
        ("date,2021-01-04,2021-01-05|cases,2,1", {}),
        (
            ",North,,South,|Date,cases,deaths,cases,deaths|2021-01-04,9,9,2,9|2021-01-05,9,9,1,9",
            {"column": "South cases"},
        ),
        ("Datum;Fälle|(JJJJ-MM-TT);Personen|2021-01-04;2|2021-01-05;1", {}),
        ("Date of,Number of|report,cases|2021-01-04,2|2021-01-05,1", {}),
        ("Fall-ID;Erkrankungsbeginn;Station|1;2021-01-04;7|2;2021-01-04;3|3;2021-01-05;3", {}),
        ("fecha,edad,sexo|2021-01-04,31,F|2021-01-05,8,M|2021-01-04,45,M", {}),
        (",onset,age|3,2021-01-04,31|8,2021-01-04,45|9,2021-01-05,8", {}),
        ("date,ward|2021-01-04,7|2021-01-04,3|2021-01-05,3", {"line_list": True}),
        ("date,sex,n|2021-01-04,f,1|2021-01-04,m,1|2021-01-05,f,1", {"line_list": True, "column": "n"}),
        ("date,aged care|2021-01-04,2|2021-01-05,1", {}),
        ("date,case_number|2021-01-04,2|2021-01-05,1", {}),
        ("case,onset,lat|1,2021-01-04,8.4|2,2021-01-04,8.5|3,2021-01-05,8.1", {}),
        ("2021-01-04,2021-01-05,area|n,n,|9,9,N|2,1,S", {"where": {"area": "S"}}),
        ("onset,age|,-|2021-01-04,31|2021-01-04,45|2021-01-05,8", {}),
        ("Jahr,Monat,Tag,Fälle|2021,1,4,2|2021,1,5,1", {}),
        ("area,date,n|N,2021-01-04,9|,2021-01-05,9|S,2021-01-04,2|,2021-01-05,1", {"where": {"area": "S"}}),
    ],
)
def test_other_layouts_of_the_same_two_days(read, text, options):
    series = read(text, **options)
    assert (first_day(series), series.tolist()) == ("2021-01-04", [2, 1])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("week,n|51,4|52,5|1,6", {}, "row 4.*start again"),
        ("week,n|51,4|52,5|1,6", {"date_column": "week"}, "row 4.*start again"),
        ("year,week,n|2017,51,4|2017,52,5|2017,1,6", {"week": "iso"}, "row 4.*season"),
        ("month,day,n|1,30,4|1,31,5|2,1,6", {}, "start again with each 'month'"),
        ("month,n|2021-01,#DIV/0!|2021-02,5|2021-03,6", {}, "row 2.*'#DIV/0!' is not a number"),
        ("week,n|Week 1,about 4|Week 2,5|Week 3,6", {}, "row 2.*'about 4' is not a number"),
        ("week,n|2021-01-03/2021-01-09,4|2021-01-10/2021-01-16,4|2021-01-17/2021-01-19,5", {}, "row 4.*whole week"),
        ("date,cases,date,deaths|2021-01-04,1,2021-02-04,2", {"column": "deaths"}, "columns 1 and 3 could each"),
        ("year,week,n|2021,52,4|2021,53,5", {"week": "iso"}, "2021 has no week 53"),
        ("date,age,sex,deaths|2021-01-04,30,f,4|2021-01-04,30,m,5", {}, "several regions or groups.*'sex'"),
        ("date,sex,ward|2021-01-04,f,7|2021-01-05,m,3", {}, "may not be a count.*line_list=True"),
        ("ID,onset,household|1,2021-01-04,7|2,2021-01-06,3", {}, "may not be a count"),
        ("case_id,date,n_contacts|1,2021-01-04,7|2,2021-01-06,3", {}, "may not be a count"),
        ("area,1/22/20,1/32/20,1/24/20|N,1,2,3", {}, "column 3: '1/32/20' is not a date"),
        ("date,area,share|2021-01-04,N,4%|2021-01-04,S,5%", {}, "no column of counts"),
        ("date,North,South|2021-01-04,*,5|2021-01-05,*,6", {}, "'North', 'South' could each be"),
        ("date,n|2021-01-04,<5|2021-01-05,1-4|2021-01-06,7", {}, r"suppressed=\['<5', '1-4'\]"),
        ("date,area,n|2021-01-04,N,4|2021-01-04,S,5", {"where": {"area": "W"}}, "no label 'W'.*N, S"),
        ("date,area,n|2021-01-04,N,4|2021-01-04,Total,4", {"line_list": True, "column": "n"}, "twice"),
    ],
)
def test_what_would_be_misread_is_refused(read, text, options, message):
    with pytest.raises(EpituneError, match=message):
        read(text, **options)


@pytest.mark.parametrize("heading", ["Time (days)", "days_since_first_case", "Outbreak day", "Day of epidemic"])
def test_days_are_found_under_longer_headings(read, heading):
    assert read(f"{heading},n|3,5|5,6|9,7", column="n").to_dict() == {3: 5, 5: 6, 9: 7}


@pytest.mark.parametrize("text", ["ill|NA|5|6", "NA|5|6", "ill,dead|NA,NA|5,1|6,0"])
def test_a_first_day_with_no_value_is_no_header(read, text):
    assert read(text, column=1).dropna().to_dict() == {1: 5, 2: 6}


def test_a_column_for_each_year_is_a_series_of_weeks(read):
    assert read("Week,2019,2020|1,5,6|2,8,9", column="2020").to_dict() == {1: 6, 2: 9}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("doy,n|33,5|35,6|39,7", {"column": "n"}, "days 0, 1, 2.*date_column='doy'"),
        ("Weeks ago,n|2,5|1,6|0,7", {"column": "n"}, "'Weeks ago' is not used"),
        ("n|-|5|6", {}, "row 2.*taken as day 0"),
        ("nap,n|3,5|5,6|9,7", {"column": "n"}, "'nap' is not used"),
        ("month,day,n|3,5,1|3,6,2", {"column": "n"}, "days of the month"),
        ("date,sex,AnzahlFall|2021-01-04,f,2|2021-01-04,m,3", {"line_list": True}, "column='AnzahlFall'"),
        ("id,onset,status|a,2021-01-04,confirmed|b,2021-01-05,Not a case", {}, "row 3.*every row is counted"),
    ],
)
def test_a_column_that_would_change_the_series_is_not_passed_over_in_silence(read, text, options, message):
    with pytest.warns(EpituneWarning, match=message):
        read(text, **options)


@pytest.mark.parametrize("text", ["S,n,R|90,5,1|80,6,4|70,7,9", "id,n|1,5|2,6|3,7", "n,7 day mean|5,1|6,2|7,3"])
def test_other_columns_beside_undated_values_get_no_warning(read, text):
    assert read(text, column="n").to_dict() == {0: 5, 1: 6, 2: 7}


def test_draws_keep_their_types(tmp_path):
    (tmp_path / "draws.csv").write_text("beta;size;policy;masks\n-;-;;\n0,5;1 200;none;TRUE\n1;7;closed;false\n")
    rows = read_draws(tmp_path / "draws.csv", ["beta"]).to_dict("records")
    assert rows == [
        {"beta": 0.5, "size": 1200, "policy": "none", "masks": True},
        {"beta": 1.0, "size": 7, "policy": "closed", "masks": False},
    ]
    assert list(map(type, rows[1].values())) == [float, int, str, bool]


@given(start=st.dates(datetime.date(1990, 1, 1), datetime.date(2040, 1, 1)), system=st.sampled_from(["iso", "mmwr"]))
def test_any_run_of_weeks_keeps_its_order_and_its_days(start, system):
    firsts = pd.date_range(start, periods=6, freq="W-MON" if system == "iso" else "W-SUN")
    # A week belongs to the year of its fourth day.
    middles = firsts + pd.Timedelta(days=3)
    frame = pd.DataFrame({"year": middles.year, "week": (middles.day_of_year - 1) // 7 + 1, "cases": range(6)})
    assert read_series(frame[::-1], week=system).to_dict() == dict(zip(firsts, range(6), strict=True))


@pytest.mark.parametrize(("area", "ending"), [("", "has no label 'West'."), ("North", "Choose from: North.")])
def test_blank_cells_are_not_offered_as_labels(read, area, ending):
    with pytest.raises(EpituneError) as refusal:
        read(f"date,area,cases|2021-01-04,,2|2021-01-05,{area},1", where={"area": "West"})
    assert str(refusal.value).endswith(ending)
