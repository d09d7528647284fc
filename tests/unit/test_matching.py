"""These tests cover attribute matching (PS3.4 C.2.2.2)."""

import re
from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dimsehub.dicom.query.matching import InvalidKey, Matcher
from dimsehub.dicom.query.models import MatchOptions


def matches(keys, entity, unknown_matches=(), **options):
    return Matcher(keys, MatchOptions(**options), unknown_matches).matches(entity)


@pytest.mark.parametrize(
    ("keyword", "key", "value", "expected"),
    [
        # Single value, universal and wildcard matching
        ("PatientID", "ab", "ab", True),
        ("PatientID", "ab", "AB", False),
        ("PatientID", "ab", "abc", False),
        ("PatientID", "", "", True),
        ("PatientID", "*", "", True),
        ("PatientID", "a?c*", "abc", True),
        ("PatientID", "a?c", "ac", False),
        ("PatientID", "[a]%_.*", "[a]%_.x", True),
        ("PatientID", "[a]*", "a", False),
        ("PatientID", "?", "山", True),
        ("PatientComments", "a\\b", "a", False),
        ("PatientComments", "a*b", "a\r\nb", True),
        ("SeriesNumber", "7", "007", True),
        ("PatientWeight", "70", "7.0E1", True),
        ("SeriesNumber", "7", "seven", False),
        # Lists of UIDs, and several values
        ("StudyInstanceUID", "1.2\\1.3", "1.3", True),
        ("StudyInstanceUID", "1.2\\1.3", "1.23", False),
        ("StudyInstanceUID", "1.*", "1.2", False),
        ("ModalitiesInStudy", "CT", "CT\\PT", True),
        ("ModalitiesInStudy", "CT\\MR", "MR", True),
        ("ModalitiesInStudy", "CT\\MR", "PT\\SR", False),
        # Ranges, by meaning
        ("StudyDate", "20260101-20260131", "20260131", True),
        ("StudyDate", "20260101-20260131", "20260201", False),
        ("StudyDate", "-20260101", "19991231", True),
        ("StudyDate", "20260102-", "20260101", False),
        ("StudyDate", "19940130", "1994.01.30", True),
        ("StudyDate", "19000101-", "unknown", False),
        ("StudyTime", "2230", "223000", True),
        ("StudyTime", "223000", "22:30:00", True),
        ("StudyTime", "10-11", "115959.999", True),
        ("StudyTime", "1000-1100", "1101", False),
        ("StudyTime", "2200-0200", "0130", True),
        ("StudyTime", "2200-0200", "1200", False),
        ("AcquisitionDateTime", "2025-2026", "20261231235959", True),
        ("AcquisitionDateTime", "19980128103000.0000", "19980128103000", True),
        ("AcquisitionDateTime", "19980128103000+0000", "19980128073000-0300", True),
        ("AcquisitionDateTime", "199801280700-0300-199801280800-0300", "19980128103000+0000", True),
        ("AcquisitionDateTime", "199801281000-0300-", "19980128103000+0000", False),
        # Names
        ("PatientName", "doe^JOHN", "Doe^John^^^", True),
        ("PatientName", "Doe", "Doe^John", False),
        ("PatientName", "Doe^*", "Doe", True),
        ("PatientName", "Doe^*", "Doer^Jo", False),
        ("PatientName", "MÜL*", "müller", True),
        ("PatientName", "Müller", "Mu\u0308ller", True),
        ("PatientName", "Muller", "Müller", False),
        ("PatientName", "ΔΙΟΝΥΣ*", "Διονυσιος", True),
        ("PatientName", "山田*", "Yamada^Tarou=山田^太郎", True),
        ("PatientName", "=山田^太郎", "Yamada^Tarou=山田^太郎", True),
        ("PatientName", "Yamada*=田中*", "Yamada^Tarou=山田^太郎", False),
    ],
)
def test_a_single_key_matches_as_the_standard_says(keyword, key, value, expected):
    assert matches({keyword: key}, {keyword: value}) is expected


@given(st.text("ab*?[].\n", min_size=1, max_size=6), st.text("ab[].\n", min_size=1, max_size=6))
def test_wildcards_agree_with_a_plain_regular_expression(key, value):
    plain = "".join({"*": ".*", "?": "."}.get(c) or re.escape(c) for c in key)

    assert matches({"StudyID": key}, {"StudyID": value}) == bool(re.fullmatch(plain, value, re.S))


def test_many_wildcards_do_not_make_matching_slow():
    assert not matches({"PatientID": "*a" * 30 + "b"}, {"PatientID": "a" * 64})


moments = st.datetimes(datetime(2026, 1, 30), datetime(2026, 2, 2))  # noqa: DTZ001


@given(moments, moments, moments)
def test_date_and_time_are_one_period_only_when_negotiated(start, end, moment):
    keys = {
        "StudyDate": f"{start:%Y%m%d}-{end:%Y%m%d}",
        "StudyTime": f"{start:%H%M%S.%f}-{end:%H%M%S.%f}",
    }
    entity = {"StudyDate": f"{moment:%Y%m%d}", "StudyTime": f"{moment:%H%M%S.%f}"}

    assert matches(keys, entity, combined_date_time=True) == (start <= moment <= end)
    if start.time() <= end.time():
        daily = (
            start.date() <= moment.date() <= end.date()
            and start.time() <= moment.time() <= end.time()
        )
        assert matches(keys, entity) == daily


@pytest.mark.parametrize(
    ("key", "name", "expected"),
    [
        ("Smyth", "Smith^John", True),
        ("john smith*", "Smith^John", True),
        ("Mueller^Jurgen", "Müller^Jürgen", True),
        ("mull*", "Müller^Jürgen", True),
        ("ヤマダ", "ﾔﾏﾀﾞ^ﾀﾛｳ", True),
        ("Smith^Mary", "Smith^John", False),
        ("Иванов", "Петров", False),
    ],
)
def test_fuzzy_names_match_only_when_negotiated(key, name, expected):
    assert matches({"PatientName": key}, {"PatientName": name}, fuzzy_names=True) is expected
    assert not matches({"PatientName": key}, {"PatientName": name})


def test_empty_and_multiple_value_matching_when_negotiated():
    assert matches({"StudyDate": '""'}, {}, empty_values=True)
    assert not matches({"StudyID": '""'}, {"StudyID": "1"}, empty_values=True)
    both = {"ModalitiesInStudy": "PT\\CT"}
    assert matches(both, {"ModalitiesInStudy": "CT\\PT\\SR"}, multiple_values=True)
    assert not matches(both, {"ModalitiesInStudy": "CT"}, multiple_values=True)


def test_an_unknown_value_matches_only_where_the_model_says_so():
    assert matches({"AccessionNumber": "7"}, {}, {"AccessionNumber"})
    assert not matches({"AccessionNumber": "7"}, {})


REQUESTS = [
    {"RequestedProcedureID": "P1", "ScheduledProcedureStepID": "S1"},
    {"RequestedProcedureID": "P2", "ScheduledProcedureStepID": "S2"},
]


def test_the_keys_of_a_sequence_must_match_in_one_item():
    def found(**item):
        return matches(
            {"RequestAttributesSequence": [item]}, {"RequestAttributesSequence": REQUESTS}
        )

    assert found(RequestedProcedureID="P2", ScheduledProcedureStepID="S?")
    assert not found(RequestedProcedureID="P2", ScheduledProcedureStepID="S1")
    assert matches({"RequestAttributesSequence": [{"RequestedProcedureID": ""}]}, {})


@pytest.mark.parametrize(
    ("key", "expected"),
    [
        ([], REQUESTS),
        ([{}], REQUESTS),
        (
            [{"RequestedProcedureID": "P2", "AccessionNumber": ""}],
            [{"RequestedProcedureID": "P2", "AccessionNumber": ""}],
        ),
    ],
)
def test_a_sequence_returns_the_matching_items_with_the_requested_keys(key, expected):
    matcher = Matcher({"RequestAttributesSequence": key, "StudyID": ""}, MatchOptions())

    selected = matcher.select({"RequestAttributesSequence": REQUESTS, "Modality": "XA"})

    assert selected == {"RequestAttributesSequence": expected, "StudyID": ""}


@pytest.mark.parametrize(
    "keys",
    [{"StudyDate": "2026-01-02"}, {"StudyDate": "20261301"}, {"StudyTime": "25"}, {"Rows": "NaN"}],
)
def test_an_invalid_key_is_named_in_the_error(keys):
    with pytest.raises(InvalidKey, match=next(iter(keys))):
        Matcher(keys, MatchOptions())
