import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from epitune import EpituneError
from epitune.platform.tables import read_matrix
from tests.support import third_party_file

pytestmark = pytest.mark.filterwarnings("error")

MATRIX = np.array([[3.5, 1.25, 0], [1, 5, 2.125], [0.25, 2, 7]])
BARE = "3.5,1.25,0\n1,5,2.125\n0.25,2,7\n"
AGES = ["0-4", "5-9", "10+"]
LABELLED = pd.DataFrame(MATRIX, AGES, AGES)


def read_text(folder, text):
    path = folder / "contacts.csv"
    path.write_text(text)
    return read_matrix(path)


FORMS = {
    "bare": BARE,
    "labelled": LABELLED.to_csv(),
    "corner": LABELLED.to_csv(index_label="age"),
    "column labels": LABELLED.to_csv(index=False),
    "row labels": LABELLED.to_csv(header=False),
    "numbered": pd.DataFrame(MATRIX).to_csv(),
    "numbered columns": pd.DataFrame(MATRIX).to_csv(index=False),
    "numbered rows": pd.DataFrame(MATRIX).to_csv(header=False),
    "lower ages": pd.DataFrame(MATRIX, [0, 5, 10], [0, 5, 10]).to_csv(index_label="age"),
    "open last age": pd.DataFrame(MATRIX, [0, 5, "10+"], [0, 5, "10+"]).to_csv(),
    "R's write.csv": pd.DataFrame(MATRIX, [1, 2, 3], ["V1", "V2", "V3"]).to_csv(quoting=2),
    "R's write.table": '"V1" "V2" "V3"\n' + pd.DataFrame(MATRIX, [1, 2, 3]).to_csv(sep=" ", header=False),
    "decimal commas": LABELLED.to_csv(sep=";", decimal=","),
    "bare with decimal commas": BARE.replace(",", ";").replace(".", ","),
    "spaces": BARE.replace(",", " "),
    "titles and notes": "Contacts, daily\nYear,2017\n\n" + LABELLED.to_csv() + "\nSource: made up\n",
    "title and no labels": "Contacts\n" + BARE,
    "columns in another order": LABELLED[["10+", "0-4", "5-9"]].to_csv(),
    "totals": LABELLED.assign(Total=MATRIX.sum(axis=1)).to_csv() + "Total,4.75,8.25,9.125,22.125\n",
    "a column of notes": LABELLED.assign(note="checked").to_csv(),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(tmp_path, form):
    np.testing.assert_array_equal(read_text(tmp_path, FORMS[form]), MATRIX)


def test_workbooks_arrays_lists_and_frames(tmp_path):
    LABELLED.to_excel(tmp_path / "contacts.xlsx", startrow=2, startcol=1)
    unindexed = pd.read_csv(io.StringIO(LABELLED.to_csv()))
    for source in (tmp_path / "contacts.xlsx", MATRIX, MATRIX.tolist(), LABELLED, pd.DataFrame(MATRIX), unindexed):
        np.testing.assert_array_equal(read_matrix(source), MATRIX)


@given(
    matrix=st.integers(2, 6).flatmap(lambda size: arrays(float, (size, size), elements=st.floats(0, 1e6))),
    header=st.booleans(),
    index=st.booleans(),
    text_labels=st.booleans(),
    delimiter=st.sampled_from(",\t"),
)
def test_any_saved_matrix_comes_back_exactly(tmp_path_factory, matrix, header, index, text_labels, delimiter):
    labels = [f"{5 * group}-{5 * group + 4}" for group in range(len(matrix))] if text_labels else None
    text = pd.DataFrame(matrix, labels, labels).to_csv(sep=delimiter, header=header, index=index)
    np.testing.assert_array_equal(read_text(tmp_path_factory.getbasetemp(), text), matrix)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5,6\n", "2 rows and 3 columns"),
        (BARE.replace("3.5", "many"), "row 1, column 1: 'many' is not a number"),
        (BARE.replace("1,5", "1,-5"), "row 2, column 2: '-5' is negative"),
        (BARE.replace(",7", ""), "row 3, column 3: the value is missing"),
        (LABELLED.to_csv().replace("2.125", "NaN"), r"row 3, column '10\+': the value is missing"),
        ("a,b\nc,d\n", "no numbers"),
    ],
)
def test_bad_files(tmp_path, text, message):
    with pytest.raises(EpituneError, match=rf"contacts\.csv.*{message}"):
        read_text(tmp_path, text)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([[1, 2], [3]], "one length"),
        ([1, 2], "rows of numbers"),
        ([[0, 1, 2], [1, 2, 3]], "square"),
        ([[-1]], "negative"),
    ],
)
def test_bad_arrays(values, message):
    with pytest.raises(EpituneError, match=message):
        read_matrix(values)


def test_new_zealands_contacts():
    path = third_party_file("nz_contacts_prem2017.csv")
    np.testing.assert_array_equal(read_matrix(path), np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(1, 17)))
