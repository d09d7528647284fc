"""Reading another system's DICOM JSON, with pydicom as the writer."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.web.json_reader import read_json_data_sets
from tests.support.instances import dataset

NAMES = st.sampled_from(["00100010", "00081199", "vr", "Value", "Alphabetic", "x"])
ANY_JSON = st.recursive(
    st.none() | st.integers() | st.sampled_from(["SQ", "PN", "\ud800", ""]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(NAMES, inner, max_size=3),
)


def test_the_json_of_pydicom_is_read_as_text_by_keyword():
    data_set = dataset(
        PatientName="Yamada^Tarou=山田^太郎",
        ModalitiesInStudy=["CT", "MR"],
        NumberOfStudyRelatedInstances=12,
        StudyDate="",
        ReferencedStudySequence=[dataset(ReferencedSOPInstanceUID="1.2")],
    )
    data_set.add_new(0x00091001, "LO", "private")
    expected = {
        "PatientName": "Yamada^Tarou=山田^太郎",
        "ModalitiesInStudy": "CT\\MR",
        "NumberOfStudyRelatedInstances": "12",
        "StudyDate": "",
        "ReferencedStudySequence": [{"ReferencedSOPInstanceUID": "1.2"}],
    }
    assert read_json_data_sets(data_set.to_json().encode()) == [expected]
    assert read_json_data_sets(f"[{data_set.to_json()}, {{}}]".encode()) == [expected, {}]


@pytest.mark.parametrize("body", [b"", b"<html>", b'["an-id"]', b'{"error": "x"}', b"[" * 2000])
def test_other_text_is_refused(body):
    with pytest.raises(MalformedDataSet):
        read_json_data_sets(body)


@given(st.dictionaries(NAMES, ANY_JSON, max_size=2))
def test_any_json_is_refused_or_gives_text_that_can_be_encoded(value):
    try:
        data_sets = read_json_data_sets(json.dumps(value).encode())
    except MalformedDataSet:
        return
    assert json.dumps(data_sets, ensure_ascii=False).encode().startswith(b"[{")
