"""These tests check which studies count as priors of an order's patient."""

from datetime import date

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dimsehub.archive.identity import PatientMatch
from dimsehub.contracts.patient_identity import PatientIdentifier, PatientIdentity
from dimsehub.settings import Settings
from dimsehub.settings.priors import PriorRule
from dimsehub_storage.priors import selection

SAME, DOUBTFUL, DIFFERENT = PatientMatch.SAME, PatientMatch.DOUBTFUL, PatientMatch.DIFFERENT


def person(patient_id="7", issuer="", name="Doe^Jane", born="19700101"):
    return PatientIdentity((PatientIdentifier(patient_id, issuer),), name, born)


@pytest.mark.parametrize(
    ("ordered", "archived", "expected"),
    [
        (person(), person(), SAME),
        (person(), person(name="Married^Jane"), SAME),
        (person(), person(born=""), SAME),
        (person(), person(born="19990101"), DOUBTFUL),
        (person(), person(name="Roe^Sam", born=""), DOUBTFUL),
        (person(), person(name="", born=""), DOUBTFUL),
        (person(), person(name="Roe^Sam", born="19990101"), DOUBTFUL),
        (person(issuer="N"), person(issuer="N", born="19700110"), SAME),
        (person(issuer="N"), person(issuer="S"), DIFFERENT),
        (person(), person("70"), DIFFERENT),
        (person(), person("OLD"), SAME),
        (person(), person("OLD", name="Trauma^One", born="19000101"), DOUBTFUL),
    ],
)
def test_a_prior_needs_more_than_an_equal_id(ordered, archived, expected):
    assert selection.match_patient(ordered, [PatientIdentifier("OLD")], archived) is expected


def test_an_id_from_two_issuers_needs_both_name_and_birth_date():
    north, south = person(issuer="N"), person(issuer="S", name="Roe^Sam")
    assert selection.shared_ids([north, south, person("8", "N"), person("8")]) == {"7"}
    assert selection.match_patient(person(), [], north, is_id_shared=True) is SAME
    assert selection.match_patient(person(), [], south, is_id_shared=True) is DOUBTFUL


PEOPLE = st.builds(
    person,
    st.sampled_from("78"),
    st.sampled_from(["", "N", "S"]),
    st.sampled_from(["", "Doe^Jane", "Roe^Sam"]),
    st.sampled_from(["", "19700101", "19990101"]),
)


@settings(max_examples=300, derandomize=True)
@given(PEOPLE, PEOPLE, st.booleans())
def test_the_same_patient_has_the_id_and_one_more_fact(one, other, is_shared):
    if selection.match_patient(one, [], other, is_id_shared=is_shared) is SAME:
        assert one.primary.id == other.primary.id
        assert len({one.primary.issuer, other.primary.issuer} - {""}) <= 1
        assert one.name == other.name != "" or one.birth_date == other.birth_date != ""


def test_candidates_are_earlier_studies_within_the_age_newest_first():
    dates = ["20210228", "20210303", "20260301", "20260303", "", "20240101"]
    studies = [{"StudyInstanceUID": day or "none", "StudyDate": day} for day in dates]
    studies.append({"StudyInstanceUID": "own", "StudyDate": "20260302", "AccessionNumber": "A1"})

    def chosen(**rule):
        rule, order = PriorRule(source="P", **rule), {"AccessionNumber": "A1"}
        found = selection.candidates(rule, order, date(2026, 3, 2), studies)
        return [each["StudyInstanceUID"] for each in found]

    assert chosen(max_age_years=5) == ["20260301", "20240101", "20210303"]
    assert chosen()[3:] == ["20210228", "none"]


@pytest.mark.parametrize(
    ("description", "stated", "expected"),
    [
        ("", "HEAD", True),
        ("CT head", "CHEST", False),
        ("CT_Head w/o", "", True),
        ("Forehead", "", False),
    ],
)
def test_the_description_counts_only_if_no_series_has_a_body_part(description, stated, expected):
    rule = PriorRule(source="P", body_parts=["head"])
    study, series = {"StudyDescription": description}, [{"BodyPartExamined": stated}]
    assert selection.has_body_part(rule, study, series) is expected


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"source": "NOBODY"}, "Set host and port"),
        ({"source": "PACS", "to": ["NOBODY"]}, "Set host and port"),
        ({"source": "PACS", "to": ["PACS"]}, "which is the source"),
        ({"source": "PACS", "keep_days": 3}, "needs `commitment = true`"),
    ],
)
def test_a_rule_that_cannot_work_is_refused(rule, message):
    with pytest.raises(ValueError, match=message):
        Settings.model_validate(
            {"peers": {"PACS": {"host": "pacs", "port": 104}}, "priors": [rule]}
        )
