"""Lists of accession numbers, Patient IDs and Study Instance UIDs, as people save them."""

import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dimsehub.util.identifier_lists import read_identifier_list
from dimsehub.util.saved_text import UnreadableFile


def keys_of(text: str, **options: str) -> list[dict[str, str]]:
    return [each.keys for each in read_identifier_list("a.csv", text.encode(), **options).entries]


@given(
    values=st.lists(st.from_regex(r"[A0-9][0-9é,;\"]{0,6}[0-9]", fullmatch=True), unique=True),
    delimiter=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    title=st.sampled_from(["", "Accessions\n\n", "sep=;\r\n"]),
    heading=st.sampled_from(["AccessionNumber", "Accession #", "acc_no", "(0008,0050)"]),
)
def test_what_a_csv_writer_saves_is_read_back(
    values: list[str], delimiter: str, encoding: str, title: str, heading: str
) -> None:
    values = ["007x", *values]
    file = io.StringIO()
    rows = [["Note", heading], *(["a, b; c", value] for value in values)]
    csv.writer(file, delimiter=delimiter).writerows(rows)
    found = read_identifier_list("a.csv", (title + file.getvalue()).encode(encoding))
    assert [each.keys for each in found.entries] == [{"AccessionNumber": each} for each in values]


def test_a_row_without_its_accession_number_does_not_select_the_whole_patient() -> None:
    text = b'MRN,Accession\nP1,\'001\nP2,\nP3,N/A\nP1,="001"\n,A4\n'
    found = read_identifier_list("a.csv", text)
    assert [(each.row, each.keys) for each in found.entries] == [
        (2, {"PatientID": "P1", "AccessionNumber": "001"}),
        (6, {"AccessionNumber": "A4"}),
    ]
    assert found.notes == [
        "a.csv: Left out 2 rows with no AccessionNumber. The first is row 3.",
        "a.csv: Left out 1 repeated row.",
    ]


def test_options_say_what_the_file_does_not() -> None:
    assert keys_of("1.2.3.4\n\n1.2.3.5") == [{"StudyInstanceUID": f"1.2.3.{n}"} for n in (4, 5)]
    assert keys_of("Cases\nP1\n", key="PatientID") == [{"PatientID": "P1"}]
    assert keys_of("```\nMRN\n---\nP1\n```") == [{"PatientID": "P1"}]
    assert keys_of("MRN,Acc,Issuer\nP1,A1,H", key="PatientID") == [
        {"PatientID": "P1", "IssuerOfPatientID": "H"}
    ]
    assert keys_of("MRN;Fall\nP1;A1", key="AccessionNumber", column="fall") == [
        {"AccessionNumber": "A1"}
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A1\nA2", "does not say what it lists"),
        ("x,y\n1,2", "has no column called"),
        ("MRN,Patient ID\n1,2", "two columns for PatientID"),
        ("MRN\n1.23457E+11", "row 2: A spreadsheet has rounded"),
        ("MRN\nP1\n*", "row 3: '\\*' has a wildcard"),
        ("Name,MRN\nDoe, Jo,P1", "row 2 has more cells"),
        ("MRN\n", "no row with a value"),
        (" \n", "is empty"),
        ("PK\x03\x04", "Save the sheet as CSV"),
    ],
)
def test_a_doubtful_list_is_refused(text: str, message: str) -> None:
    with pytest.raises(UnreadableFile, match=message):
        keys_of(text)
