"""These tests cover header rules, and the corrections in PETsyngo's Tables 5.2-9 to 5.2-14."""

import re
import tomllib
from datetime import datetime
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import config

from dimsehub.dicom.attributes import to_elements
from dimsehub.dicom.element_text import text_of
from dimsehub.dicom.reader import parse_data_set
from dimsehub.dicom.writer import encode_data_set
from dimsehub.platform.peers.header_rules import apply_rules
from dimsehub.settings import Rule
from tests.support.instances import dataset, decoded, encoded, instance
from tests.support.peers import EXPLICIT, IMPLICIT

NOW = datetime(2030, 5, 6, 7, 8, 9).astimezone()
PAGE = (Path(__file__).parents[2] / "docs/guides/header-rules.md").read_text()


def documented(peer):
    (block,) = re.findall(rf"```toml\n(\[peers\.{peer}\].*?)```", PAGE, re.DOTALL)
    (rules,) = tomllib.loads(block)["peers"][peer].values()
    return rules


def after(rules, image):
    """Apply the rules, and check that applying them again changes nothing."""
    rules, syntax = [Rule(**each) for each in rules], image.file_meta.TransferSyntaxUID
    elements = parse_data_set(encoded(image), syntax)
    apply_rules(rules, elements, NOW)
    assert not apply_rules(rules, elements, NOW)
    return decoded(encode_data_set(elements, syntax), syntax)


@pytest.mark.parametrize(
    ("keyword", "value", "expected"),
    [
        ("AcquisitionTime", None, "070809"),
        ("AcquisitionTime", "", "070809"),
        ("AcquisitionTime", "1200", "1200"),
        ("PatientAge", "45", "045Y"),
        ("PatientAge", "3 months", "003M"),
        ("PatientAge", "0012 Tage", "012D"),
        ("PatientAge", "000D", "000D"),
        ("PatientAge", "5 hours", ""),
        ("PatientAge", "1000", ""),
        ("PatientAge", None, None),
        ("PatientSex", "w", "F"),
        ("PatientSex", "m", "M"),
        ("PatientSex", "O", "O"),
        ("PatientSex", "unknown", ""),
        ("PatientWeight", "0", None),
        ("PatientWeight", "-0.1", None),
        ("PatientWeight", "0.5", 0.5),
        ("PatientSize", "0.05", None),
        ("PatientSize", "1.8", 1.8),
    ],
)
def test_the_documented_rules_make_their_repairs(keyword, value, expected):
    with config.disable_value_validation():
        image = instance(**{keyword: value})

    assert after(documented("OLD_PET"), image).get(keyword) == expected


@given(
    st.text(st.characters(codec="ascii"), max_size=12) | st.from_regex(r"\A[0-9]{1,4} ?[a-z]*\Z")
)
def test_a_repaired_age_is_valid_or_empty(age):
    elements = to_elements({"PatientAge": age})

    apply_rules([Rule(repair="PatientAge")], elements)

    assert re.fullmatch(r"([0-9]{3}[DWMY])?", text_of(elements, "PatientAge"))


@pytest.mark.parametrize("syntax", [EXPLICIT, IMPLICIT])
def test_the_documented_rules_reach_every_depth(syntax):
    inner = {"PersonName": "Nested^Name", "StudyDate": "20010101", "StationName": "ROOM"}
    image = instance(
        syntax,
        AccessionNumber="A1",
        ContentSequence=[{"ContentSequence": [inner], "PersonName": ""}],
        DeidentificationMethodCodeSequence=[{"CodeValue": "113101"}],
    )
    for group in (0x6000, 0x6002):
        image.add_new((group, 0x3000), "OW", b"ab")
        image.add_new((group, 0x0010), "US", 1)
    image.ContentSequence[0].add_new(0x50000005, "US", 1)

    found = after(documented("OUTSIDE"), image)

    (outer,) = found.ContentSequence
    assert [(e.keyword, e.value) for e in outer.ContentSequence[0]] == [
        ("StudyDate", "20300506"),
        ("PersonName", "Deidentified"),
    ]
    assert [e.keyword for e in outer] == ["PersonName", "ContentSequence"] and not outer.PersonName
    assert "PersonName" not in found and found.AccessionNumber == ""
    assert [e.tag for e in found if e.tag.group >> 8 == 0x60] == [0x60000010, 0x60020010]
    assert [e.CodeValue for e in found.DeidentificationMethodCodeSequence] == ["113101", "113100"]


@pytest.mark.parametrize(
    ("conditions", "applies"),
    [
        ({"when": {"Modality": ["MR", "CT"], "Manufacturer": "Mül*"}}, True),
        ({"when": {"Modality": "CT", "Manufacturer": "Other"}}, False),
        ({"when": {"BodyPartExamined": '""'}}, True),
        ({"when": {"SOPClassUID": "1.2.840.10008.5.1.4.1.1.4"}}, False),
        ({"unless": {"Modality": "CT"}}, False),
        ({"when": {"Modality": "CT"}, "unless": {"Modality": "CT", "Manufacturer": "X"}}, True),
    ],
)
def test_a_rule_applies_only_when_its_conditions_match(conditions, applies):
    image = instance(SpecificCharacterSet="ISO_IR 192", Modality="CT", Manufacturer="Müller")

    found = after([{"set": "StationName", "to": "SET", **conditions}], image)

    assert (found.get("StationName") == "SET") == applies


def test_nested_text_that_needs_another_character_set_changes_the_enclosing_one():
    own = {"SpecificCharacterSet": "ISO_IR 100", "PersonName": "A", "CodeMeaning": "Fuß"}
    nested = [own, {"PersonName": "B", "CodeMeaning": "Hüfte"}]
    image = instance(
        SpecificCharacterSet="ISO_IR 100", PatientName="Müller", ContentSequence=nested
    )

    found = after([{"replace": "PersonName", "to": "Иванов", "in_sequences": True}], image)

    assert found.PatientName == "Müller"
    assert [(e.PersonName, e.CodeMeaning) for e in found.ContentSequence] == [
        ("Иванов", "Fuß"),
        ("Иванов", "Hüfte"),
    ]


def test_the_documented_rules_copy_and_rewrite_values():
    image = instance(
        SpecificCharacterSet="ISO_IR 100",
        AccessionNumber="",
        StudyID="S7",
        RequestAttributesSequence=[dataset(), dataset(RequestedProcedureDescription="Hüfte")],
        ImageComments="In Room B2 today",
        OperatorsName=["Müller, Jo", "Doe^Al"],
    )

    result = after(documented("OLD_US"), image)

    assert (result.AccessionNumber, result.StudyDescription) == ("S7", "Hüfte")
    assert (result.StationName, result.OperatorsName) == ("B2", ["Müller^Jo", "Doe^Al"])


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ({"copy": "StudyDescription", "to": "StudyID"}, "007"),  # it is too long for the VR
        ({"copy": "SeriesDescription", "to": "StudyID"}, "007"),  # it is absent
        ({"copy": "StudyDescription", "regex": "z", "to": "StudyID"}, "007"),
        ({"replace": "StudyID", "regex": "^0+", "to": ""}, "7"),
        ({"replace": "StudyID", "regex": ".*", "to": "é"}, "é"),
        ({"replace": "StudyID", "regex": "^0(x)?", "to": r"A\1-\0"}, "A-007"),
        ({"replace": "StudyID", "regex": "0", "to": "123456789"}, "007"),
    ],
)
def test_a_computed_value_is_written_only_if_it_is_valid(rule, expected):
    assert after([rule], instance(StudyID="007", StudyDescription="x" * 17)).StudyID == expected
    assert Rule(**Rule(**rule).model_dump()) == Rule(**rule)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"copy": "StudyID"}, "`copy` needs `to`"),
        ({"copy": "StudyId", "to": "AccessionNumber"}, "Did you mean StudyID"),
        ({"copy": "StudyID", "to": "StudyInstanceUID"}, "no rule may change"),
        ({"copy": "Rows", "to": "StudyID"}, "Rows is not text"),
        ({"set": "StudyID", "regex": "a", "to": "b"}, "only with `replace` or `copy`"),
        ({"replace": "StudyID", "regex": "a", "to": r"\1"}, "has no group 1"),
    ],
)
def test_a_rule_that_cannot_work_is_refused(rule, message):
    with pytest.raises(ValueError, match=message):
        Rule(**rule)
