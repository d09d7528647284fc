"""These tests check which patient a message refers to, as docs/guides/patients.md describes."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dimsehub.archive.identity import (
    PatientMatch,
    compare_patients,
    match_adt_message,
    rank_identifiers,
)
from dimsehub.contracts.patient_identity import PatientIdentifier, PatientIdentity
from dimsehub_storage.corrections.dependent_values import age_string

SAME, DIFFERENT, DOUBTFUL = PatientMatch.SAME, PatientMatch.DIFFERENT, PatientMatch.DOUBTFUL


def ids(text):
    return tuple(PatientIdentifier(*each.split("/")) for each in text.split())


def person(identifiers, name="Ash^Ann", born="19500101"):
    return PatientIdentity(ids(identifiers), name, born)


def stranger(identifiers):
    return person(identifiers, "Birch^Bo", "19900909")


PEOPLE = st.builds(
    PatientIdentity,
    st.lists(
        st.builds(PatientIdentifier, st.sampled_from("12"), st.sampled_from(["", "N", "S"])),
        min_size=1,
        max_size=3,
    ).map(tuple),
    st.sampled_from(["", "Ash", "ASH^", "Birch"]),
    st.sampled_from(["", "19500101", "19900909"]),
)


@pytest.mark.parametrize(
    ("message", "record", "expected"),
    [
        (person("5/N", "Ash^Anne"), person("5"), SAME),
        (person("5/N", born="19510101"), person("5/N", "ASH^ANN^^"), SAME),
        (stranger("5/N"), person("5/N", "Unknown", ""), SAME),
        (person("5/N", "Wałęsa^Ann^B", "19510101"), person("5", "WALESA^ANN"), SAME),
        (person("5/S"), person("5/N"), DIFFERENT),
        (stranger("5/N"), person("5/N"), DOUBTFUL),
        (stranger("5/S"), person("5"), DOUBTFUL),
        (person("5/N 7/S", "Oak^Ann"), person("7/S"), SAME),
        (person("5/N 7/S", "Oak^Ann"), person("7"), DOUBTFUL),
        (stranger("5/N 7/S"), person("7"), DIFFERENT),
        (person("5/N 999/SSA"), person("6/N 999/SSA"), DIFFERENT),
    ],
)
def test_an_update_is_matched_to_the_right_patient(message, record, expected):
    assert match_adt_message(message, [], "", [record]) == [expected]


@pytest.mark.parametrize(
    ("prior", "prior_name", "records", "expected"),
    [
        ("5/N", "", [stranger("5/N"), stranger("5/S")], [SAME, DIFFERENT]),
        ("4/N 5/N", "", [stranger("5/N")], [SAME]),
        ("5", "", [stranger("5")], [SAME]),
        ("5/N", "", [stranger("5")], [DOUBTFUL]),
        ("5/N", "birch^bo", [stranger("5")], [SAME]),
        ("5", "", [person("5/S")], [DOUBTFUL]),
        ("5", "", [person("5"), stranger("5")], [SAME, DOUBTFUL]),
    ],
)
def test_a_merge_is_matched_to_the_right_patients(prior, prior_name, records, expected):
    assert match_adt_message(person("9/N"), ids(prior), prior_name, records) == expected


def test_an_update_with_no_issuer_does_not_reach_two_issuers_patients():
    records = [person("5/N"), person("5/S", "Birch^Bo", "")]

    assert match_adt_message(person("5", "Oak^Ann"), [], "", records) == [SAME, DOUBTFUL]


@given(PEOPLE, PEOPLE)
def test_people_are_the_same_only_with_a_shared_id_and_no_two_differences(one, other):
    assert compare_patients(one, other) is compare_patients(other, one)
    if compare_patients(one, other) is SAME:
        pairs = [(a, b) for a in one.identifiers for b in other.identifiers if a.id == b.id]
        assert any({a.issuer, b.issuer} != {"N", "S"} for a, b in pairs)
        names = {each.name.upper().rstrip("^") for each in (one, other)}
        assert names != {"ASH", "BIRCH"} or len({one.birth_date, other.birth_date} - {""}) < 2


def test_the_ranked_issuer_and_then_the_medical_record_number_is_the_patient_id():
    social, north, south = listed = ids("999/SSA/SS 5/N/MR 7/S/MR")

    assert rank_identifiers(listed) == [north, south, social]
    assert rank_identifiers(listed, ["S"]) == [south, north, social]


@pytest.mark.parametrize(
    ("born", "examined", "expected"),
    [
        ("19800131", "20260130", "045Y"),
        ("19800131", "20260131", "046Y"),
        ("20240229", "20260228", "023M"),
        ("20260101", "20260228", "058D"),
        ("20260102", "20260101", ""),
        ("", "20260101", ""),
    ],
)
def test_the_age_is_computed_at_the_study_date(born, examined, expected):
    assert age_string(born, examined) == expected
