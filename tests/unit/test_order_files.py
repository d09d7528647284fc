"""These tests read order files as people save them. Each gives its orders, or a clear error."""

import csv
import io
import json
from contextlib import suppress
from datetime import date

import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dimsehub_worklist.orders.drafts import InvalidOrder
from tests.support import dcmtk
from tests.support.instances import instance, write
from tests.support.order_files import read
from tests.support.workflow import DATE, STEP_SEQUENCE, TIME, write_worklist_file

HEADER = f"PatientID,PatientName,PatientBirthDate,PatientSex,Modality,{DATE},{TIME},PatientWeight"
ROW = "007,Müller^Hélène,19700203,F,CT,20260425,083000,72.5"
CLEAN = f"{HEADER}\n{ROW}\n"
ORDER = dict(zip(HEADER.split(","), ROW.split(","), strict=True))


def column(keyword, *cells, encoding="utf_8", **options):
    lines = [f"PatientID;{keyword}", *(f"1;{cell}" for cell in cells)]
    return [each.get(keyword) for each in read("\n".join(lines).encode(encoding), **options)]


SAVED = {
    "semicolons": CLEAN.replace(",", ";").replace("72.5", "72,5"),
    "tabs": CLEAN.replace(",", "\t"),
    "sep line": "sep=;\r\n" + CLEAN.replace(",", ";"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "marked": CLEAN.encode("utf_8_sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf_16"),
    "utf-16 unmarked": CLEAN.encode("utf_16_be"),
    "decomposed": CLEAN.replace("ü", "u\u0308"),
    "headers": CLEAN.replace("PatientID", " patient_id\u00a0").replace(
        "PatientName", "Patient's Name"
    ),
    "tags": CLEAN.replace("PatientID", '"(0010,0020)"').replace(
        "Modality", f"{STEP_SEQUENCE}.MODALITY"
    ),
    "title": f'"Orders; week 17",,\n\n{HEADER}\n,,,\n{ROW}\n\n{HEADER}\n',
    "padding": f"{HEADER},,\n{ROW.replace(',', ' , ')},,\n",
    "notes": f"Remark,{HEADER}\nphone first,{ROW}",
    "kept zeros": CLEAN.replace("007", '"=""007"""'),
    "words": CLEAN.replace(",F,CT", ",female,ct").replace("083000", "8:30 AM"),
    "one cell": CLEAN.replace("20260425,083000", "2026-04-25T08:30:00+02:00,"),
    "json": json.dumps([ORDER]).replace('"72.5"', "72.5"),
    "json in utf-16": json.dumps({"orders": [ORDER]}).encode("utf_16"),
    "nested json": json.dumps(
        {k: v for k, v in ORDER.items() if k != DATE} | {STEP_SEQUENCE: [{DATE: "25.04.2026"}]}
    ),
    "dicom json": pydicom.Dataset.to_json(instance(**ORDER).group_dataset(0x10))[:-1]
    + f', "00080060": {{"vr": "CS", "Value": ["CT"]}}, "{DATE}": 20260425, "{TIME}": "0830"}}',
}


@pytest.mark.parametrize("form", SAVED)
def test_each_way_of_saving_a_file_gives_the_same_order(form):
    assert read(SAVED[form]) == [ORDER]


@pytest.mark.parametrize(
    ("name", "page"),
    [
        ("Sørensen^Åse", "cp1252"),
        ("O’Neill^Seán", "cp1252"),
        ("WEIß^JÖRG", "cp1252"),
        ("Иванов^Пётр", "cp1251"),
        ("Łukasiewicz^Michał", "cp1250"),
        ("Yılmaz^Ayşe", "cp1254"),
        ("Dvořák^Jiří", "cp1250"),
        ("Παπαδόπουλος^Νίκος", "cp1253"),
        ("山田^太郎", "cp932"),
        ("王^小东", "gbk"),
        ("Müller^André", "cp850"),
        ("Müller^André", "mac_roman"),
    ],
)
def test_a_code_page_is_detected_or_the_user_must_name_it(name, page):
    content = f"PatientID,PatientName\n1,{name}".encode(page)
    try:
        assert column("PatientName", name, encoding=page) == [name]
    except InvalidOrder as error:
        assert page not in ("cp1252", "cp1251")
        assert "row 2, column PatientName" in str(error) and "--encoding" in str(error)
    assert read(content, encoding=page)[0]["PatientName"] == name


@given(
    st.dates(date(1930, 1, 1), date(2060, 12, 31)),
    st.sampled_from(
        ["%Y%m%d", "%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%-d %b %Y", "%A, %B %-d, %Y", "%F 00:00:00"]
    ),
)
def test_an_unambiguous_date_is_read(day, form):
    assert column(DATE, format(day, form)) == [f"{day:%Y%m%d}"]


@given(st.dates(date(1930, 1, 1), date(2060, 12, 31)), st.sampled_from(["dmy", "mdy"]))
def test_a_date_with_slashes_is_never_guessed(day, order):
    cell = format(day, "%d/%m/%Y" if order == "dmy" else "%m/%d/%Y")

    assert column(DATE, cell, date_order=order) == [f"{day:%Y%m%d}"]
    if day.day > 12 or day.day == day.month:
        assert column(DATE, cell) == [f"{day:%Y%m%d}"]
    else:
        with pytest.raises(InvalidOrder, match=f"row 2, column {DATE}: .*--date-order dmy"):
            column(DATE, cell)


def test_one_date_settles_its_column_and_a_short_year_needs_one_century():
    assert column(DATE, "03/04/2026", "25/04/2026") == ["20260403", "20260425"]
    assert column("PatientBirthDate", "03.02.70", "3-Feb-71") == ["19700203", "19710203"]
    with pytest.raises(InvalidOrder, match="mixes"):
        column(DATE, "04/25/2026", "25/04/2026")
    with pytest.raises(InvalidOrder, match="four digits"):
        column("PatientBirthDate", "03.02.20")


@given(st.times(), st.sampled_from(["%H%M%S", "%H:%M:%S", "%-I:%M:%S %p", "%H.%M.%S"]))
def test_a_time_is_read_in_each_usual_format(moment, form):
    assert column(TIME, format(moment, form)) == [f"{moment:%H%M%S}"]


@given(
    st.text(
        st.characters(categories=["L", "N", "P"], max_codepoint=0x24F), min_size=1, max_size=40
    ),
    st.sampled_from(",;\t"),
)
def test_text_that_a_csv_writer_quotes_comes_back(text, delimiter):
    saved = io.StringIO()
    csv.writer(saved, delimiter=delimiter).writerows(
        [["PatientID", "PatientComments"], ["1", text]]
    )

    assert read(saved.getvalue()) == [{"PatientID": "1", "PatientComments": text}]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n1,2", "no header row"),
        (b"PK\x03\x04", "Save the sheet as CSV"),
        (
            CLEAN.replace("PatientSex", "PatientSx"),
            "Rename it to PatientSex, or leave it out with --ignore",
        ),
        (CLEAN.replace("PatientSex", "patient id"), "An earlier column is also PatientID"),
        (CLEAN.replace("72.5", "72,5"), "row 2 has more cells"),
        (CLEAN.replace("Müller", '"Müller'), "row 2: A double quote"),
        (CLEAN.replace("007", "1.23457E+11"), "column PatientID: A spreadsheet has rounded"),
        (CLEAN.replace("007", "7" * 65), "65 characters, and DICOM allows 64"),
        (CLEAN.replace("007", "a\\b"), "backslash"),
        (CLEAN.replace("ü", "\ufffd"), "damaged letter"),
        (CLEAN.replace("20260425", "20260231"), "'20260231' is not a valid date"),
        (CLEAN.replace("083000", "25:00"), "is not a valid time"),
        (CLEAN.encode() + ROW.encode("cp1252"), "row 3, column PatientName: The text is not UTF-8"),
        ('[{"PatientID": "1",}]', "line 1, column 20: This is not valid JSON"),
        ('[{"PatientID": "1", "PatientID": "2"}]', "twice"),
        ('[{"PatientID": "1"}, {"PatientNam": "x"}]', "order 2: .* Did you mean PatientName"),
        ('{"PixelData": "x"}', "cannot have an attribute of VR OB"),
        ("(0010,0010) PN  DOE^JOHN", "dump2dcm"),
    ],
)
def test_an_invalid_file_gets_an_error_that_says_what_is_wrong(content, message):
    with pytest.raises(InvalidOrder, match=message):
        read(content)


@given(
    st.sampled_from(list(SAVED.values())),
    st.integers(0, 400),
    st.binary(max_size=3),
    st.integers(0, 9),
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(content, at, junk, cut):
    content = content.encode() if isinstance(content, str) else content

    with suppress(InvalidOrder):
        assert all(
            isinstance(each, dict) for each in read(content[:at] + junk + content[at + cut :])
        )


@pytest.mark.parametrize("options", [["+te"], ["+ti", "-F"], ["+tb"]])
def test_a_worklist_file_written_by_dcmtk_is_read(tmp_path, options):
    write_worklist_file(tmp_path / "a.wl", ORDER | {"SpecificCharacterSet": "ISO_IR 100"})
    dcmtk.run("dcmconv", *options, tmp_path / "a.wl", tmp_path / "b.wl")

    (found,) = read((tmp_path / "b.wl").read_bytes())

    assert found.items() >= ORDER.items()
    with pytest.raises(InvalidOrder, match="not a worklist item"):
        read(write(tmp_path, [instance()])[0].read_bytes())


def test_a_birth_date_may_be_centuries_ago_but_an_exam_may_not():
    assert column("PatientBirthDate", "16780304", "1678-03-04", "4.3.1678") == ["16780304"] * 3
    with pytest.raises(InvalidOrder):
        column(DATE, "16780304")
